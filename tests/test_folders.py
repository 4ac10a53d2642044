"""Users' own images, the cache, and the splits."""

import io
import os
import shutil
import tarfile
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import dualhsic
from dualhsic.datasets.reading import batch_decoding
from dualhsic.datasets.reading.decoding import decode, fit
from dualhsic.training.building.registry import MODELS
from helpers import applicable, assert_same_tasks, load, slow_except, write_classes


def decoded(image, kind, **options):
    image.save(content := io.BytesIO(), kind, **options)
    return np.asarray(decode(content.getvalue(), "image")).astype(int)


@pytest.mark.parametrize(
    ("image", "kind", "colour"),
    [
        (Image.new("L", (4, 4), 90), "PNG", (90, 90, 90)),
        (Image.new("1", (4, 4), 1), "BMP", (255, 255, 255)),
        (Image.new("RGB", (4, 4), (255, 0, 51)).convert("P"), "GIF", (255, 0, 51)),
        (Image.new("RGBA", (4, 4), (10, 20, 30, 255)), "PNG", (10, 20, 30)),
        (Image.new("RGBA", (4, 4), (10, 20, 30, 0)), "PNG", (255, 255, 255)),
        (Image.new("LA", (4, 4), (0, 128)), "PNG", (127, 127, 127)),
        (Image.new("CMYK", (8, 8), (255, 0, 0, 0)), "JPEG", (0, 255, 255)),
        (Image.fromarray(np.full((4, 4), 100 * 257, np.uint16)), "PNG", (100, 100, 100)),
        (Image.fromarray(np.full((4, 4), 100 * 257, np.uint16)), "TIFF", (100, 100, 100)),
        (Image.new("F", (4, 4), 0.2), "TIFF", (51, 51, 51)),
    ],
)
def test_every_kind_of_image_keeps_its_colour(image, kind, colour):
    assert np.abs(decoded(image, kind) - colour).max() <= 2


def test_exif_rotation_and_centre_crop():
    pixels = np.arange(2 * 6 * 3, dtype=np.uint8).reshape(2, 6, 3)
    exif = Image.Exif()
    exif[0x0112] = 6
    assert np.array_equal(decoded(Image.fromarray(pixels), "PNG", exif=exif), np.rot90(pixels, -1))
    assert np.array_equal(fit(Image.fromarray(pixels), 2), pixels[:, 2:4])


def split_folder(root="images", names=("cat", "dog", "emu")):
    write_classes(Path(root, "train"), dict.fromkeys(names, 4))
    write_classes(Path(root, "test"), dict.fromkeys(names, 2), side=11, seed=1)
    return Path(root)


def test_an_untidy_folder_reads_like_a_tidy_one():
    names = ["Zèbre", "ant", "猫"]
    tidy = load("seq-folder", split_folder("tidy", names))
    assert list(tidy.problem.class_names) == ["ant", "Zèbre", "猫"]
    root = shutil.copytree("tidy", Path("above/my set"))
    (root / "test/Zèbre").rename(root / "test" / unicodedata.normalize("NFD", "Zèbre"))
    (root / "train").rename(root / "Train")
    (root / "test").rename(root / "VAL")
    (root / "Train/ant/0.png").rename(root / "Train/ant/näme.PNG")
    (root / "Train/ant/loop").symlink_to("..")
    for junk in (
        "Train/.DS_Store",
        "Train/ant/._0.png",
        "Train/ant/Thumbs.db",
        "Train/.ipynb_checkpoints/x.png",
        "__MACOSX/Train/ant/1.png",
        "README.txt",
    ):
        (root / junk).parent.mkdir(parents=True, exist_ok=True)
        (root / junk).write_text("junk")
    for path in (root, "above"):
        assert_same_tasks(load("seq-folder", path), tidy)
    (root / "Train/ant/loop").unlink()
    for kind in ("zip", "xztar"):
        packed = load("seq-folder", shutil.make_archive("packed", kind, "above"))
        assert_same_tasks(packed, tidy)
        assert packed.problem.class_names == tidy.problem.class_names


def test_a_class_called_train_and_numbered_classes():
    tasks = load("seq-folder", write_classes(Path("vehicles"), {"bus": 5, "train": 10}))
    assert list(tasks.problem.class_names) == ["bus", "train"]
    assert np.bincount(tasks.evaluation.labels).tolist() == [1, 2]
    numbered = load("seq-folder", write_classes(Path("numbers"), {"10": 2, "2": 2, "1": 2}))
    assert list(numbered.problem.class_names) == ["1", "2", "10"]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (
            lambda: Path("images/train/dog/1.png").write_bytes(
                Path("images/train/dog/0.png").read_bytes()[:80]
            ),
            "images/train/dog/1.png",
        ),
        (
            lambda: [path.unlink() for path in Path("images/train/emu").iterdir()],
            "images/train/emu has no images",
        ),
        (lambda: shutil.rmtree("images/train/cat"), "images/train has no folder for the class cat"),
        (lambda: Path("images/test/cat/x.png").symlink_to("nowhere"), "images/test/cat/x.png"),
        (
            lambda: [shutil.rmtree(f"images/{split}") for split in ("train", "test")],
            "images holds no seq-folder",
        ),
    ],
)
def test_faults_name_their_path(spoil, words):
    split_folder()
    spoil()
    with pytest.raises(dualhsic.UserError, match=words):
        load("seq-folder", "images")


def test_several_datasets_are_not_guessed_between():
    split_folder("all/one"), split_folder("all/two")
    with pytest.raises(dualhsic.UserError, match="several datasets"):
        load("seq-folder", "all")


def test_archives_that_escape_or_are_cut_off_are_refused():
    archive = Path(shutil.make_archive("set", "tar", split_folder()))
    with tarfile.open(archive) as tar:
        last_member = tar.getmembers()[-1].offset
    Path("cut.tar").write_bytes(archive.read_bytes()[:last_member])
    with zipfile.ZipFile(shutil.make_archive("escape", "zip", "images"), "a") as zipped:
        zipped.write("images/train/cat/0.png", "x")
        zipped.writestr("train/../../outside.png", b"")
    for name, words in (("cut.tar", "cut off"), ("escape.zip", "points outside")):
        with pytest.raises(dualhsic.UserError, match=words):
            load("seq-folder", name)
    assert not list(Path.cwd().parent.rglob("outside.png"))


def test_data_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr("dualhsic.utils.system.memory.available_memory", lambda: 10**8)
    with pytest.raises(dualhsic.UserError, match="would need 906 MB"):
        load("seq-folder", split_folder(), image_size=4096)


def test_the_cache_decodes_once_and_notices_changes_and_damage(monkeypatch):
    root, decodings = split_folder(), []
    monkeypatch.setattr(batch_decoding, "decode", lambda *args: decodings.append(1) or decode(*args))

    def reload():
        decodings.clear()
        return load("seq-folder", root).fingerprint, len(decodings)

    original, _ = reload()
    assert reload() == (original, 0)
    (images,) = Path("data/cache").glob("*.npy")
    images.write_bytes(images.read_bytes()[:-1] + b"!")
    assert reload() == (original, 1)  # the other images are intact
    changed = root / "train/cat/0.png"
    times = changed.stat()
    changed.write_bytes((root / "train/dog/0.png").read_bytes())
    os.utime(changed, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert reload()[0] != original
    assert write_classes(root / "train", {"cat": 1}, seed=7) and reload()[1] == 1
    assert len(list(Path("data/cache").glob("*.npy"))) == 1


def test_large_images_are_decoded_on_threads_to_the_same_result(monkeypatch):
    root = write_classes(Path("images"), {"a": 70, "b": 70})
    inline = load("seq-folder", root, base_path="one")
    monkeypatch.setattr(batch_decoding, "_LARGE_FILE_BYTES", 0)
    assert_same_tasks(load("seq-folder", root, base_path="two"), inline)


def test_validation_is_stratified_seeded_and_apart_from_training_and_test():
    whole = load("seq-digits", None)
    one, again, other = (load("seq-digits", None, validation=20, seed=seed) for seed in (1, 1, 2))
    assert one.evaluation.images is one.train.images
    assert sorted([*one.train.rows, *one.evaluation.rows]) == list(whole.train.rows)
    assert np.abs(np.bincount(one.evaluation.labels) - 0.2 * np.bincount(whole.train.labels)).max() <= 0.5
    assert list(one.evaluation.rows) == list(again.evaluation.rows) != list(other.evaluation.rows)


def test_class_order_can_be_given_or_permuted():
    plain, given = load("seq-digits", None), load("seq-digits", None, custom_class_order="7,3,0-2,4-6,8,9")
    assert "".join(given.problem.class_names) == "7301245689"
    assert list(given.train.of_classes(range(1)).rows) == list(plain.train.of_classes(range(7, 8)).rows)
    permuted = load("seq-digits", None, permute_classes=True, seed=4).problem.class_names
    assert [permuted.index(str(label)) for label in range(10)] == list(
        np.random.RandomState(4).permutation(10)
    )


@pytest.mark.parametrize(
    "name", slow_except(MODELS.bundled(), "derpp_dualhsic", "xder_rpc", "icarl", "bic", "refit")
)
def test_uneven_tasks_and_unbalanced_classes_work_in_every_model(name):
    counts = dict(zip("abcdefg", (2, 30, 3, 9, 2, 5, 17), strict=True))
    settings = applicable(name, n_tasks=3, image_size=8, n_epochs=1, batch_size=8, buffer_size=7, width=4)
    result = dualhsic.run(
        dataset="seq-folder", data_path=write_classes(Path("images"), counts), backbone="smallcnn", **settings
    )
    assert (result["data"]["class_names"], result["data"]["task_ends"]) == (list(counts), [3, 5, 7])
    assert len(result["class_il"]["matrix"][-1]) == 3
