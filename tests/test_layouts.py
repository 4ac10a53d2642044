"""The same images, in every layout that users bring, give the same tasks."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import dualhsic
from dualhsic.training.building.registry import DATASETS
from helpers import assert_same_tasks, load, png, shared, write_parquet


def noise(n_classes, per_class, side, seed):
    """Images and labels, in an order that each layout shuffles further."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(n_classes), per_class))
    return rng.integers(256, size=(len(labels), side, side, 3), dtype=np.uint8), labels


def write(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content)


def write_folders(folder, images, labels, names, inner=""):
    for index, (pixels, label) in enumerate(zip(images, labels, strict=True)):
        write(f"{folder}/{names[label]}/{inner}{index}.png", png(pixels))


def python2_pickle(rows, labels, key):
    """As Toronto wrote them: protocol 2, with str for keys, type codes and pixels."""

    def text(value):
        return b"T" + len(value).to_bytes(4, "little") + value

    def number(value):
        return b"J" + int(value).to_bytes(4, "little", signed=True)

    dtype = (
        b"cnumpy\ndtype\n"
        + text(b"u1")
        + b"K\x00K\x01\x87R(K\x03"
        + text(b"|")
        + b"NNN"
        + 2 * number(-1)
        + b"K\x00tb"
    )
    array = b"cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85" + text(b"b") + b"\x87R(K\x01"
    array += number(len(rows)) + number(3072) + b"\x86" + dtype + b"\x89" + text(rows.tobytes()) + b"tb"
    content = (
        b"\x80\x02}(" + text(b"data") + array + text(key) + b"](" + b"".join(map(number, labels)) + b"eu."
    )
    assert (pickle.loads(content, encoding="bytes")[b"data"] == rows).all()
    return content


def write_toronto(folder, train, test, n_classes):
    key = b"labels" if n_classes == 10 else b"fine_labels"
    names = [f"data_batch_{n}" for n in range(1, 6)] if n_classes == 10 else ["train"]
    parts = zip(names, *(np.array_split(array, len(names)) for array in train), strict=True)
    for name, images, labels in [*parts, ("test_batch" if n_classes == 10 else "test", *test)]:
        write(f"{folder}/{name}", python2_pickle(images.transpose(0, 3, 1, 2).reshape(-1, 3072), labels, key))


def assert_holds(tasks, train, test):
    for ours, (images, labels) in ((tasks.train, train), (tasks.evaluation, test)):
        pairs = sorted(zip(ours.labels, (image.tobytes() for image in ours.images[ours.rows]), strict=True))
        assert pairs == sorted(zip(labels, (image.tobytes() for image in images), strict=True))


@pytest.mark.parametrize("n_classes", [10, 100])
def test_cifar(n_classes):
    dataset, other = f"seq-cifar{n_classes}", f"seq-cifar{110 - n_classes}"
    train, test, names = noise(n_classes, 4, 32, 0), noise(n_classes, 1, 32, 1), DATASETS[dataset].CLASS_NAMES
    write_toronto(f"data/CIFAR{n_classes}/python", train, test, n_classes)
    for split, part in (("train", train), ("test", test)):
        write_parquet("hub/plain_text", split, *part, ("img", "label" if n_classes == 10 else "fine_label"))
        write_folders(f"folders/{split}", *part, names)
    shutil.make_archive("packed/cifar", "gztar", f"data/CIFAR{n_classes}")
    shutil.make_archive("zipped", "zip", ".", "folders")

    assert_holds(first := load(dataset, None), train, test)  # where Mammoth leaves it
    assert list(first.problem.class_names) == list(names)
    subset = {"validation": 25, "train_per_class": 2, "permute_classes": True}
    for path in ("data", "packed", "packed/cifar.tar.gz", "hub", "hub/plain_text", "folders", "zipped.zip"):
        assert_same_tasks(load(dataset, path, **subset), load(dataset, None, **subset))
        with pytest.raises(dualhsic.UserError, match=f"{path} is not {other}"):
            load(other, path)


def test_miniimagenet():
    images, labels = noise(100, 6, 12, 0)
    names = [f"n{label:08}" for label in range(100)]
    for split, classes in (("train", range(36, 100)), ("val", range(16)), ("test", range(16, 36))):
        rows = np.flatnonzero(np.isin(labels, classes))
        by_class = {names[c]: np.flatnonzero(labels[rows] == c).tolist() for c in classes}
        content = {"image_data": images[rows], "class_dict": by_class}
        write(
            f"pickles/mini-imagenet-cache-{split}.pkl",
            pickle.dumps(content, {"train": 2, "val": 4, "test": 5}[split]),
        )
        table = "filename,label\n" + "".join(f"{row}.png,{names[labels[row]]}\n" for row in rows)
        for folder in ("flat", "nested"):
            write(f"{folder}/{split}.csv", table.encode())
            for row in rows:
                write(
                    f"{folder}/images/{names[labels[row]] if folder == 'nested' else '.'}/{row}.png",
                    png(images[row]),
                )

    first = load("seq-miniimg", "pickles", image_size=12)
    assert set(np.bincount(first.train.labels)) == {5} and set(np.bincount(first.evaluation.labels)) == {1}
    train, test = ((part.images[part.rows], part.labels) for part in (first.train, first.evaluation))
    assert sorted(map(bytes, [*train[0], *test[0]])) == sorted(map(bytes, images))
    Path("npy/MINIIMG").mkdir(parents=True)
    for split, hub_split, (x, y) in (("train", "train", train), ("test", "validation", test)):
        np.save(f"npy/MINIIMG/{split}_x.npy", x)
        np.save(f"npy/MINIIMG/{split}_y.npy", y)
        write_parquet("hub/data", hub_split, x, 99 - y, ("image", "label"), names[::-1], shards=3)
    write_parquet("hub/data", "test", *noise(100, 1, 12, 5), ("image", "label"), names)
    for path in ("flat", "nested", "npy", "hub"):
        assert_same_tasks(load("seq-miniimagenet", path, image_size=12), first)

    Path("hub/data/train-00001-of-00003.parquet").unlink()
    with pytest.raises(dualhsic.UserError, match="2 train shards, but there should be 3"):
        load("seq-miniimagenet", "hub")

    clean = Path("flat/val.csv").read_text()
    for content in (
        b"\xef\xbb\xbf" + clean.replace("\n", "\r\n").encode(),
        clean.replace(",", "\t").encode(),
        (
            "sep=;\nMy split;\n\n" + clean.replace(",", " ; ").replace("filename", "File Name") + ";\n"
        ).encode(),
        "".join('"{1}","{0}",\r'.format(*line.split(",")) for line in clean.splitlines()).encode(),
    ):
        write("flat/val.csv", content)
        assert_same_tasks(load("seq-miniimagenet", "flat", image_size=12), first)
    for name in ("train", "val", "test"):
        write(
            f"wide/{name}.csv",
            (clean if name == "val" else Path(f"flat/{name}.csv").read_text()).encode("utf-16"),
        )
    shutil.copytree("flat/images", "wide/images")
    assert_same_tasks(load("seq-miniimagenet", "wide", image_size=12, encoding="utf-16"), first)
    write("flat/val.csv", (clean + "absent.png,n1\n").encode())
    with pytest.raises(dualhsic.UserError, match=r"val.csv, line 98: there is no single image absent.png"):
        load("seq-miniimagenet", "flat")


def test_tiny_imagenet():
    train, val, names = noise(200, 2, 8, 0), noise(200, 1, 8, 1), [f"n{label:08}" for label in range(200)]
    root = "official/tiny-imagenet-200"
    write_folders(f"{root}/train", *train, names, inner="images/")
    write(f"{root}/test/images/test_0.png", png(val[0][0]))
    for index, pixels in enumerate(val[0]):
        write(f"{root}/val/images/val_{index}.png", png(pixels))
    table = "".join(f"val_{index}.png\t{names[label]}\t0\t0\t7\t7\n" for index, label in enumerate(val[1]))
    write(f"{root}/val/val_annotations.txt", table.encode())
    Path("TINYIMG/processed").mkdir(parents=True)
    for split, hub_split, (x, y) in (("train", "train", train), ("val", "valid", val)):
        write_parquet("hub/data", hub_split, x, y, ("image", "label"), names)
        for number, rows in enumerate(np.array_split(np.arange(len(y)), 20), 1):
            np.save(f"TINYIMG/processed/x_{split}_{number:02}.npy", (x[rows] / 255).astype(np.float32))
            np.save(f"TINYIMG/processed/y_{split}_{number:02}.npy", y[rows])

    assert_holds(first := load("seq-tinyimg", "official", image_size=8), train, val)
    for path in ("hub", "TINYIMG", shutil.make_archive("tiny", "zip", "official")):
        assert_same_tasks(load("seq-tinyimg", path, image_size=8), first)
    assert_same_tasks(load("seq-folder", "official", image_size=8, n_tasks=10), first)
    Path(f"{root}/val/val_annotations.txt").unlink()
    with pytest.raises(dualhsic.UserError, match=r"lacks val_annotations\.txt"):
        load("seq-tinyimg", "official")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize("payload", [Trap(), np.array([Trap()])])
def test_dataset_files_run_no_code(payload):
    for name in ("train", "test"):
        write(f"pickles/{name}", pickle.dumps({"data": payload, "fine_labels": [0]}))
        Path("arrays").mkdir(exist_ok=True)
        for part in "xy":
            np.save(f"arrays/{name}_{part}.npy", np.array([payload], dtype=object))
    with pytest.raises(dualhsic.UserError, match="cannot load pickles/train"):
        load("seq-cifar100", "pickles")
    with pytest.raises(dualhsic.UserError, match=r"cannot read arrays/train_y\.npy"):
        load("seq-miniimagenet", "arrays")
    assert not Path("sprung").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dataset", "folder", "n_classes", "train", "test"),
    [
        ("seq-cifar10", "cifar10", 10, 5000, 1000),
        ("seq-cifar100", "cifar100", 100, 500, 100),
        ("seq-tinyimg", "tiny-imagenet", 200, 25, 5),
    ],
)
def test_real_data_has_the_right_counts(dataset, folder, n_classes, train, test):
    tasks = load(dataset, shared(f"data/{folder}"))
    assert np.bincount(tasks.train.labels).tolist() == [train] * n_classes
    assert np.bincount(tasks.evaluation.labels).tolist() == [test] * n_classes
    mean = tasks.train.images[::7].mean((0, 1, 2)) / 255
    assert mean == pytest.approx(tasks.problem.mean, abs=0.02)
    assert tasks.source.has_jpeg == (dataset != "seq-cifar100")
