"""Layouts that users bring. Each image's red value tells its class, and its green value its split."""

import gzip
import shutil
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import dualhsic
from dualhsic.datasets.utils.tiny_imagenet_classes import ORDER, STANFORD_ID
from dualhsic.own_images.layouts.splits import role_of
from dualhsic.training.overview import omissions
from helpers import QUICK, ROOT, flags, load, result_of, write_parquet

CLASSES = ("fern", "mößs")
SIZES = {"train": 5, "test": 3}
ITEMS = [(split, name, n) for split, size in SIZES.items() for name in CLASSES for n in range(size)]


def pixels(split, name, n):
    return np.full((8, 8, 3), (50 + 100 * CLASSES.index(name), 200 * (split == "test"), n), np.uint8)


def save(path, item):
    Path("set", path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels(*item)).save(Path("set", path))


def folders(pattern, train="train", test="test"):
    for number, (split, name, n) in enumerate(ITEMS):
        fields = {"split": train if split == "train" else test, "name": name, "n": n, "number": number}
        save(pattern.format(**fields), (split, name, n))


def table(path, header, row, only=None, encoding="utf-8"):
    lines = [
        row.format(
            split=split,
            name=name,
            n=n,
            number=number,
            label=CLASSES.index(name),
            other=1 - CLASSES.index(name),
            is_test=int(split == "test"),
        )
        for number, (split, name, n) in enumerate(ITEMS)
        if only in (None, split)
    ]
    Path("set", path).parent.mkdir(parents=True, exist_ok=True)
    Path("set", path).write_bytes("\r\n".join([*filter(None, [header]), *lines, ""]).encode(encoding))


def read(path="set", **settings):
    return load("seq-folder", path, image_size=8, **settings)


def assert_right(tasks, names=CLASSES):
    assert tuple(tasks.problem.class_names) == names
    for split, part in (("train", tasks.train), ("test", tasks.evaluation)):
        found = sorted(
            (label, *image[0, 0]) for label, image in zip(part.labels, part.pixels(slice(None)), strict=True)
        )
        assert found == [(CLASSES.index(item[1]), *pixels(*item)[0, 0]) for item in ITEMS if item[0] == split]


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("training_set", "test_set"),
        ("seg_train/seg_train", "seg_test/seg_test"),
        ("train/train", "test/test"),
        ("train", "eval"),
        ("TrainImages", "Hold-out"),
        ("v2/data/1. Training Data/images", "v2/data/2. Validation Data"),
        ("train2017", "val2017"),
        ("entraînement", "test"),
    ],
)
def test_splits_are_recognised_by_meaning(train, test):
    folders("{split}/{name}/{n}.png", train, test)
    assert_right(read())
    assert_right(read(shutil.make_archive("packed", "zip", "set")))


@pytest.mark.parametrize("name", ["contest", "strain", "valley", "train_test_split", "trainers"])
def test_other_words_are_no_splits(name):
    assert role_of(name) is None


def test_splits_may_lie_inside_the_classes_and_other_folders_are_named():
    folders("{name}/{split}/{n}.png")
    assert_right(read())
    shutil.rmtree("set")
    folders("{split}/{name}/{n}.png")
    for extra in ("val/fern/0.png", "samples/0.png"):
        save(extra, ITEMS[0])
    assert_right(tasks := read())
    assert "not used: val" in (said := " ".join(omissions(tasks))) and "samples/0.png" in said


@pytest.mark.parametrize(
    ("train", "test", "words", "cure"),
    [
        ("fold_0", "fold_1", "fold_0, fold_1.*--class_level 2.*--test_split", {"test_split": "fold_1"}),
        ("lab a", "lab b", "two readings", {"train_split": "lab a", "test_split": "lab b"}),
        ("train", "gallery", "--train_split train", {"test_split": "gallery"}),
    ],
)
def test_two_readings_are_refused_with_the_flags_that_decide(train, test, words, cure):
    folders("{split}/{name}/{n}.png", train, test)
    with pytest.raises(dualhsic.UserError, match=words):
        read()
    assert_right(read(**cure))


def test_nested_classes_are_read_at_the_level_that_the_user_names():
    for index, path in enumerate(("a/airfield", "a/alley", "b/barn", "b/beach")):
        for n in range(3):
            save(f"{path}/{n}.png", ("train", "fern", 3 * index + n))
    with pytest.raises(dualhsic.UserError, match=r"a, b, add --class_level 1.*airfield, alley, barn, beach"):
        read()
    assert [len(read(class_level=level).problem.class_names) for level in (1, 2)] == [2, 4]


@pytest.mark.parametrize("place", ["test", "test/unknown", "Testing/Testing"])
def test_an_unlabelled_test_folder_gives_way_to_held_out_images(place, cli):
    folders("{split}/{name}/{n}.png")
    shutil.rmtree("set/test")
    save(f"{place}/0.png", ITEMS[-1])
    status, out, err = cli("inspect", "set", "--image_size", 8)
    assert status == 0 and "8 training images" in out and "have no labels" in err and "held out" in err


TABLES = {
    "a table a split": (
        "{split}_images/{n}{name}.png",
        [(f"{s}.csv", "filename,label", "{n}{name}.png,{name}", s) for s in SIZES],
    ),
    "the same names in both splits": (
        "{split}_images/{name}/{n}.png",
        [(f"meta/{s}_list.txt", "", "{n}.png {name}", s) for s in SIZES],
    ),
    "no endings, a split column": (
        "img/x{number}.png",
        [("a.csv", "Art;Bild;Teil", "{name};x{number};{split}")],
    ),
    "an index, numbers for names": (
        "img/{number:04}.png",
        [("a.csv", ",image_id,width,class_id,species,is_valid", "{n},{number},8,{label},{name},{is_test}")],
    ),
    "another machine's paths": (
        "{number}.png",
        [("a.tsv", "Export\r\n\r\npath\tcategory\tsubset", "C:\\data\\{number}.PNG\t{name}\t{split}")],
    ),
    "a column a class": (
        "{split}/{number}.png",
        [(f"{s}/_classes.csv", "filename, fern, mößs", "{number}.png, {other}, {label}", s) for s in SIZES],
    ),
    "lists beside class folders": (
        "images/{name}/{number}.png",
        [(f"split/{s}.txt", "", "{name}/{number}", s) for s in SIZES],
    ),
    "splits beside labels": (
        "images/{number}.png",
        [
            ("labels.csv", "id,breed", "{number},{name}"),
            *((f"{s}.txt", "", "{number}.png", s) for s in SIZES),
        ],
    ),
    "a table that labels nothing": (
        "{split}/{name}/{number}.png",
        [("meta.csv", "file,size", "{number}.png,{n}")],
    ),
    "a list of the test images alone": (
        "{name}/{number}.png",
        [("test.txt", "", "{name}/{number}.png", "test")],
    ),
    "a table of some images": (
        "{split}/{name}/{number}.png",
        [("hard.csv", "file,label", "{number}.png,{name}", "test")],
    ),
    "CUB": (
        "images/{name}/{number}.png",
        [
            ("images.txt", "", "{number} {name}/{number}.png"),
            ("train_test_split.txt", "", "{number} {is_test}"),
        ],
    ),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables_give_classes_and_splits(kind):
    pattern, tables = TABLES[kind]
    folders(pattern)
    for arguments in tables:
        table(*arguments)
    if kind == "CUB":  # where 1 means training
        rows = [f"{number} {int(split == 'train')}\n" for number, (split, *_) in enumerate(ITEMS)]
        Path("set/train_test_split.txt").write_text("".join(rows))
    Path("set/sample_submission.csv").write_text("id,label\n0.png,x\n1.png,x\n")
    assert_right(read())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman"])
@pytest.mark.parametrize("mark", [",", ";", "\t"])
def test_a_table_reads_the_same_however_it_was_saved(encoding, mark):
    folders("{number}.png")
    table(
        "a.csv",
        f'"File"{mark}Class {mark}Split',
        f'"{{number}}.png"{mark} {{name}}{mark}{{split}}',
        encoding=encoding,
    )
    if encoding != "utf-8-sig":
        with pytest.raises(dualhsic.UserError, match=r"a.csv is not UTF-8.*--encoding"):
            read("set/a.csv")
    assert_right(read("set/a.csv", encoding=None if encoding == "utf-8-sig" else encoding))


@pytest.mark.parametrize("listed", SIZES)
def test_one_split_may_have_a_table_and_the_other_class_folders(listed):
    for number, item in enumerate(ITEMS):
        save(f"{item[0]}/{item[1] * (item[0] != listed)}/{number}.png", item)
    table(f"{listed}.csv", "file,label", "{number}.png,{name}\u00a0", listed)
    assert_right(read())


def test_another_script_needs_its_encoding_named():
    folders("{number}.png")
    table("a.csv", "file,label,split", "{number}.png,植物{label},{split}", encoding="shift_jis")
    with pytest.raises(dualhsic.UserError, match="--encoding"):
        read()
    assert_right(read(encoding="shift_jis"), ("植物0", "植物1"))


def test_doubts_about_a_table_are_named():
    folders("{number}.png")
    table("a.csv", "file,colour,kind,split", "{number}.png,c{n},{name},{split}")
    with pytest.raises(dualhsic.UserError, match=r"colour, kind.*--label_column"):
        read()
    assert_right(read(label_column="kind"))
    clean = Path("set/a.csv").read_text()
    for row, words in (
        ("0.png,c0,mößs,train", "labelled both"),
        ("0.png,c0,fern,test", "in the split train and"),
        ("0.png,c0,,train", "line 18, has no kind"),
        ("gone.png,c0,fern,train", "line 18 lists it"),
    ):
        Path("set/a.csv").write_text(clean + row)
        with pytest.raises(dualhsic.UserError, match=words):
            read(label_column="kind")
    assert_right(read(label_column="kind", skip_corrupt=True))


def test_a_table_and_folders_that_disagree_are_not_guessed_between():
    folders("{split}/{name}/{number}.png")
    table("a.csv", "file,label", "{number}.png,x{n}")
    with pytest.raises(dualhsic.UserError, match="--labels folders"):
        read()
    assert_right(read(labels="folders"))


def test_few_shot_tables_in_a_split_folder_are_merged():
    for label in range(100):
        for n in range(6):
            save(f"n{label:03}/{label}_{n}.png", ("train", "fern", n))
    Path("set/split").mkdir()
    for split, labels in (("train", range(80)), ("test", range(80, 100))):
        rows = [f"{label}_{n}.png,n{label:03}\n" for label in labels for n in range(6)]
        Path(f"set/split/{split}.csv").write_text("filename,label\n" + "".join(rows))
    tasks = load("seq-miniimagenet", "set", image_size=8)
    assert (len(tasks.train), len(tasks.evaluation)) == (500, 100)


def arrays(split):
    items = [item for item in ITEMS if item[0] == split]
    return np.stack([pixels(*item) for item in items]), np.array([CLASSES.index(item[1]) for item in items])


def idx(values):
    return (
        bytes([0, 0, 8, values.ndim])
        + struct.pack(f">{values.ndim}I", *values.shape)
        + values.astype("u1").tobytes()
    )


def test_arrays_are_read_by_their_names_and_shapes():
    (x, y), (tx, ty) = arrays("train"), arrays("test")
    np.savez(
        "med.npz",
        train_images=x,
        train_labels=y[:, None],
        val_images=tx[:2],
        val_labels=ty[:2],
        test_images=tx,
        test_labels=ty[:, None],
    )
    np.savez(
        "keras.npz",
        x_train=x.transpose(0, 3, 1, 2) / 255,
        y_train=np.eye(2)[y],
        x_test=tx / 255,
        y_test=np.eye(2)[ty],
        classes=CLASSES,
    )
    for folder in ("parts", "idx"):
        Path(folder).mkdir()
    for split, prefix, (images, labels) in (("train", "train", (x, y)), ("test", "t10k", (tx, ty))):
        np.savez(f"parts/{split}.npz", images, np.array(CLASSES)[labels])
        Path(f"idx/{prefix}-images-idx4-ubyte.gz").write_bytes(gzip.compress(idx(images)))
        Path(f"idx/{prefix}-labels.idx1-ubyte").write_bytes(idx(labels))
    for path in ("med.npz", "idx", "idx/train-labels.idx1-ubyte"):
        assert_right(read(path), ("0", "1"))
    for path in ("keras.npz", "parts", "parts/train.npz"):
        assert_right(read(path))
    np.savez("objects.npz", images=x, labels=np.array([{}] * len(x)))
    np.savez("several.npz", images=x, labels=np.ones((len(x), 3)))
    for path, words in (("objects.npz", "could run code"), ("several.npz", "several classes")):
        with pytest.raises(dualhsic.UserError, match=words):
            read(path)


def png_of_16_bit_colour(values):
    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in values)
    header = struct.pack(">IIBBBBB", 8, 8, 16, 2, 0, 0, 0)
    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", header)
        + chunk(b"IDAT", zlib.compress(rows))
        + chunk(b"IEND", b"")
    )


@pytest.mark.parametrize(
    ("kind", "offset", "step"), [("u2", 0, 150), ("u2", 30000, 400), ("f4", -900, 2000), ("rgb", 0, 900)]
)
def test_deep_images_get_one_scale_in_training_and_prediction(kind, offset, step):
    rng = np.random.default_rng(0)
    for label, name in enumerate(CLASSES):
        Path("set", name).mkdir(parents=True)
        for n in range(10):
            values = offset + step * (label + 0.6 * rng.random((8, 8, 3)))
            if kind == "rgb":
                Path("set", name, f"{n}.png").write_bytes(png_of_16_bit_colour(values))
            else:
                Image.fromarray(values[..., 0].astype(kind)).save(f"set/{name}/{n}.tif")
    train = read().train
    dark, bright = (train.of_classes(range(label, label + 1)).pixels(slice(None)) for label in (0, 1))
    assert dark.max() < 110 and bright.min() > 140 and dark.std() > 15
    dualhsic.run(
        model="sgd",
        dataset="seq-folder",
        data_path="set",
        backbone="smallcnn",
        image_size=8,
        run_dir="run",
        n_epochs=40,
    )
    files = sorted(Path("set").glob("*/*"))
    assert [p.class_name for p in dualhsic.load_model("run").predict(files)] == [f.parent.name for f in files]


def test_heic_is_read():
    folders("{split}/{name}/{n}.png")
    shutil.copy(ROOT / "tests/fixtures/green.heic", "set/train/fern/IMG_1.HEIC")
    colours = read().train.pixels(slice(None)).mean((1, 2))
    assert np.abs(colours - (10, 250, 90)).max(1).min() < 5


def test_corrupt_images_are_named_at_once_and_skipped_on_request(cli):
    folders("{split}/{name}/{n}.png")
    broken = ["test/fern/z.jpg", "train/fern/x.jpg", "train/mößs/y.jpg"]
    for name in broken:
        Path("set", name).write_text("<html>")
    words = [
        "--dataset",
        "seq-folder",
        "--data_path",
        "set",
        "--backbone",
        "smallcnn",
        "--run_dir",
        "run",
        *flags(**QUICK),
    ]
    status, _, err = cli(*words)
    assert status == 2 and all(name in err for name in (*broken, "--skip_corrupt"))
    status, _, err = cli(*words, "--skip_corrupt", "--non_verbose", 0)
    assert status == 0 and result_of("run")["data"]["skipped"] == broken
    assert "2 classes: fern, mößs" in err and "6 test images" in err and broken[0] in err
    assert cli(*words[:-10], "--run_dir", "other")[0] == 2


def test_the_held_out_test_set_is_the_same_for_every_seed():
    folders("{name}/{number}.png")
    assert list(read(seed=0).evaluation.rows) == list(read(seed=5).evaluation.rows)


def test_tiny_imagenet_gives_the_same_tasks_from_every_source():
    images, labels = (
        np.random.default_rng(0).integers(256, size=(200, 8, 8, 3), dtype=np.uint8),
        np.arange(200),
    )
    hub_id = {stanford: hub for hub, stanford in STANFORD_ID.items()}
    on_the_hub = sorted(hub_id.get(name, name) for name in ORDER)
    relabelled = np.array([on_the_hub.index(hub_id.get(name, name)) for name in ORDER])
    Path("mammoth").mkdir()
    for split, hub_split in (("train", "train"), ("val", "valid")):
        write_parquet("hub", hub_split, images, relabelled, ("image", "label"), on_the_hub)
        np.save(f"mammoth/x_{split}_01.npy", images / 255)
        np.save(f"mammoth/y_{split}_01.npy", labels)
        for name, image in zip(ORDER, images, strict=True):
            Path("stanford", split, name).mkdir(parents=True)
            Image.fromarray(image).save(f"stanford/{split}/{name}/0.png")
    for path in ("mammoth", "hub", "stanford"):
        tasks = load("seq-tinyimg", path, image_size=8)
        assert tuple(tasks.problem.class_names) == ORDER and np.array_equal(
            tasks.train.pixels(slice(None)), images
        )


def test_the_hubs_cra_is_a_crab():
    from dualhsic.datasets.seq_cifar100 import SeqCifar100

    names = [name.replace("crab", "cra") for name in SeqCifar100.CLASS_NAMES]
    for split in SIZES:
        write_parquet(
            "hub", split, np.zeros((100, 32, 32, 3), np.uint8), np.arange(100), ("img", "fine_label"), names
        )
    assert load("seq-cifar100", "hub").problem.class_names[26] == "crab"


def test_unsorted_labels_stay_with_their_images():
    labels = np.array([1, 0, 1, 0])
    images = np.broadcast_to(labels[:, None, None, None], (4, 8, 8, 3)).astype(np.uint8)
    data = dualhsic.ImageData(images, labels, images[:0], labels[:0], ["a", "b"], "f")
    assert data.train_labels.tolist() == data.train_images[:, 0, 0, 0].tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(("n_epochs", "warns"), [(1, True), (8, False)])
def test_dropping_much_of_a_task_is_announced(n_epochs, warns, capsys):
    dualhsic.run(**QUICK | {"n_epochs": n_epochs, "train_per_class": 15}, model="sgd", stop_after=1)
    assert ("14 of 30 images" in capsys.readouterr().err) == warns


def test_inspect_draws_each_class(cli):
    folders("{split}/{name}/{n}.png")
    status, out, _ = cli("inspect", "set", "--out", "sheets")
    assert status == 0 and "training on train; testing on test" in out and not Path("data/results").exists()
    (sheet,) = Path("sheets").iterdir()
    colours = set(map(tuple, np.asarray(Image.open(sheet).convert("RGB")).reshape(-1, 3)))
    assert {tuple(pixels(*item)[0, 0]) for item in ITEMS} <= colours
