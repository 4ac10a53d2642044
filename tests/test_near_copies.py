"""Near copies, and the other ways in which a user's own files could give a wrong figure."""

import csv
import gzip
import io
import os
import runpy
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from PIL import Image
from torchvision.datasets import ImageFolder

import dualhsic
from dualhsic.own_images.image_record import ImageRecord, record_of
from dualhsic.own_images.named_images import NamedImages
from dualhsic.own_images.near_copies import with_near_copies
from helpers import (
    QUICK,
    load,
    png,
    predictions_csv,
    result_of,
    run_main,
    saved,
    shared,
    write_classes,
    write_digits,
    write_parquet,
)

REFIT = {"model": "refit", "backbone": "mlp", "width": 256, "image_size": 32, "non_verbose": True}


def blotches(seed):
    coarse = np.random.default_rng(seed).integers(0, 256, (6, 6, 3), dtype="uint8")
    return Image.fromarray(coarse).resize((96, 96), Image.Resampling.BICUBIC)


def write_pictures(root, numbers, for_the_web=False):
    """The labels have nothing to do with the pictures, so chance is a quarter."""
    for number in numbers:
        (folder := Path(root, f"class_{number % 4}")).mkdir(parents=True, exist_ok=True)
        if for_the_web:
            blotches(number).resize((40 + number % 30,) * 2).save(folder / f"web_{number}.jpg", quality=70)
        else:
            blotches(number).save(folder / f"{number}.png")


def test_near_copies_do_not_vote_for_each_other_and_none_is_dropped():
    write_pictures("set", range(60))
    write_pictures("set", range(60), for_the_web=True)
    result = dualhsic.run(data_path="set", **REFIT)
    assert result["top1"] < 45 and result["data"]["n_train"] == 120
    assert dualhsic.run(data_path="set", group_column="off", **REFIT)["top1"] > 90
    tasks = load("seq-folder", "set", validation=20, calibration=10)
    parts = [
        {Path(tasks.source.files[row]).stem.removeprefix("web_") for row in part.rows}
        for part in (tasks.train, tasks.evaluation, tasks.calibration, load("seq-folder", "set").evaluation)
    ]
    assert all(parts) and sum(map(len, parts)) == 60


@pytest.mark.slow
def test_an_extension_and_evaluate_know_near_copies_of_images_that_are_gone(cli):
    write_pictures("set", range(60))
    dualhsic.run(data_path="set", run_dir="first", **REFIT)
    shutil.rmtree("set")
    for number in range(60):
        (folder := Path(f"web/class_{number % 4}")).mkdir(parents=True, exist_ok=True)
        altered(blotches(number), np.random.default_rng(number)).save(folder / f"web_{number}.png")
    assert dualhsic.run(extend="first", data_path="web")["top1"] < 45
    write_pictures("web", range(60, 80))
    assert 20 <= len(predictions_csv(cli, "first", "--data_path", "web")) < 24


def test_different_images_get_no_groups():
    write_pictures("set", range(200))
    assert len(set(record_of(load("seq-folder", "set").problem).originals.tolist())) == 200


def altered(picture, rng):
    """Cropped by up to a tenth of each side, perhaps mirrored or turned, resized and compressed."""
    kept = rng.uniform(0.9, 1, 2) * picture.size
    corner = rng.random(2) * (picture.size - kept)
    copy = picture.resize((int(rng.integers(40, 70)),) * 2, box=(*corner, *(corner + kept)))
    way = rng.integers(8)
    (copy.transpose(way) if way < 7 else copy).save(file := io.BytesIO(), "JPEG", quality=80)
    return Image.open(file)


def originals_of(pictures):
    images = np.stack([np.asarray(picture.convert("RGB").resize((32, 32))) for picture in pictures])
    data = NamedImages(images, np.zeros(len(images), int), images[:0], np.zeros(0, int), ["a"], "")
    return with_near_copies(data, ImageRecord())[0]


def sides_of_each_picture(tasks):
    sides = {}
    for side, part in enumerate((tasks.train, tasks.evaluation, tasks.calibration)):
        for row in part.rows:
            sides.setdefault(Path(tasks.source.files[row]).stem.split("_")[0], set()).add(side)
    return sides


@pytest.mark.parametrize("n_copies", [2, 13, 70])
def test_any_number_of_altered_copies_stay_on_one_side_of_each_split(n_copies):
    rng = np.random.default_rng(n_copies)
    for number in range(12):
        (folder := Path(f"set/class_{number % 2}")).mkdir(parents=True, exist_ok=True)
        for copy in range(n_copies):
            altered(blotches(number), rng).save(folder / f"{number}_{copy}.png")
    for settings in ({}, {"validation": 20, "calibration": 20}):
        sides = sides_of_each_picture(load("seq-folder", "set", **settings))
        assert all(len(own) == 1 for own in sides.values()) and {1} in sides.values()


def test_two_bursts_of_one_picture_are_joined():
    """Within each burst, all of an image's nearest neighbours are of that burst."""
    views = blotches(0), blotches(0).crop((0, 8, 88, 96))
    pictures = [view.resize((40 + n,) * 2) for view in views for n in range(40)]
    originals = originals_of([*pictures, *map(blotches, range(1, 30))])
    assert len(set(originals[:80])) == 1 and len(set(originals)) == 30


def test_a_class_that_is_one_burst_is_named():
    write_pictures("set", range(0, 40, 4))
    Path("set/burst").mkdir()
    for copy in range(20):
        blotches(1).resize((40 + copy,) * 2).save(f"set/burst/{copy}.png")
    tasks = load("seq-folder", "set")
    assert any("of burst look like copies of one picture" in note for note in tasks.notes)


@pytest.mark.slow
def test_handwritten_digits_form_no_large_group():
    content = gzip.decompress(shared("data/mnist/t10k-images-idx3-ubyte.gz").read_bytes())
    digits = np.frombuffer(content, np.uint8, offset=16).reshape(-1, 28, 28)[:5000]
    sizes = np.unique(originals_of(map(Image.fromarray, digits)), return_counts=True)[1]
    assert sizes.max() <= 25 and len(sizes) > 4500


def resized(picture, rng):
    picture.resize((int(rng.choice([16, 24, 48])),) * 2).save(file := io.BytesIO(), "JPEG")
    return Image.open(file)


@pytest.mark.slow
@pytest.mark.parametrize("copy_of", [resized, altered])
def test_on_cifar_the_copies_are_found_and_the_rest_left_alone(copy_of):
    rows = next(pq.ParquetFile(shared("data/cifar100/train-00000-of-00001.parquet")).iter_batches(1500))
    pictures = [Image.open(io.BytesIO(row["bytes"])).convert("RGB") for row in rows.column("img").to_pylist()]
    rng = np.random.default_rng(0)
    originals = originals_of([*pictures, *(copy_of(picture, rng) for picture in pictures)])
    assert np.mean(originals[:1500] == originals[1500:]) > 0.98 and len(set(originals[:1500].tolist())) > 1490


def test_runs_whose_validation_sets_differ_in_size_share_a_row(cli, without_figures):
    subjects = np.sort(np.random.default_rng(0).integers(12, size=48))
    write_table("file,label,patient", [f"class{own % 2},p{own}" for own in subjects])
    settings = QUICK | {"data_path": "set", "model": "er", "image_size": 8, "validation": 20}
    results = [dualhsic.run(seed=seed, run_dir=f"runs/{seed}", **settings) for seed in range(3)]
    assert len({result["data"]["n_evaluation"] for result in results}) > 1
    assert cli("report", "runs", "--out", "report")[0] == 0
    rows = csv.DictReader(Path("report/report.csv").read_text().splitlines())
    assert [row["n"] for row in rows] == ["3"]


@pytest.mark.slow
def test_accented_names_are_read_under_an_ascii_locale():
    rows = [f"day{n % 2}/é{n}.png,thé{n % 3}" for n in range(18)]
    for number, row in enumerate(rows):
        (path := Path("set", row.split(",")[0])).parent.mkdir(parents=True, exist_ok=True)
        blotches(number).save(path)
    Path("set/labels.csv").write_text("\n".join(["file,label", *rows]), encoding="utf-8")
    done = run_main("inspect", "set", env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0"})
    assert "3 classes" in done.stdout and "thé2" in done.stdout


def write_table(header, cells):
    Path("set").mkdir()
    for number in range(len(cells)):
        blotches(number).save(f"set/{number}.png")
    Path("set/labels.csv").write_text("\n".join([header, *(f"{n}.png,{c}" for n, c in enumerate(cells))]))


def test_thousands_are_not_units():
    write_table("file,label", ["1", "1.0", '"1,000"', "10.000", "10"] * 4)
    assert sorted(load("seq-folder", "set").problem.class_names) == ["1", "1,000", "10", "10.000"]


@pytest.mark.parametrize(
    ("column", "values", "is_split"),
    [
        ("pcr_test", "01", False),
        ("prediction", "01", False),
        ("lab", ["pcr test", "blood test"], False),
        ("is_test_image", "01", True),
        ("test", "01", True),
    ],
)
def test_a_column_is_a_split_only_if_its_whole_name_says_so(column, values, is_split):
    write_table(f"filename,diagnosis,{column}", [f"d{n // 10},{values[n % 2]}" for n in range(20)])
    tasks = load("seq-folder", "set")
    assert (len(tasks.train), len(tasks.evaluation)) == ((10, 10) if is_split else (16, 4))
    if column == "pcr_test":
        assert "--split_column pcr_test." in tasks.source.notes[0]
        assert len(load("seq-folder", "set", split_column=column).evaluation) == 10


@pytest.mark.parametrize("names", [list(map(str, range(12))), ["ant", "Bee", "cat", "Dog"]])
def test_a_seeded_order_is_pycils(names):
    write_classes(Path("set"), dict.fromkeys(names, 5))
    theirs, order = ImageFolder("set").classes, np.random.RandomState(1993).permutation(len(names))
    settings = REFIT | {"image_size": 8, "data_path": "set", "class_order_seed": 1993}
    assert dualhsic.run(**settings)["data"]["class_names"] == [theirs[label] for label in order]


def test_the_shared_cases(cli):
    cases = runpy.run_path(str(shared("cases/label_cases.py")))
    for case in cases["CASES"]:
        case(Path(case.__name__))
    assert "4 classes" in cli("inspect", "thousands_in_labels")[1]
    for name in ("result_of_a_medical_test", "column_of_earlier_predictions"):
        tasks = load("seq-folder", name)
        assert len(tasks.source.train_labels) == 32 and not len(tasks.source.test_labels)
    assert dualhsic.run(data_path="copies_saved_for_the_web", **REFIT)["top1"] < 45


@pytest.mark.slow
def test_label_noise_is_scored_against_the_true_labels():
    write_digits("set", dict.fromkeys(range(3), 60))
    result = dualhsic.run(data_path="set", noise_rate=0.3, **REFIT | {"image_size": 8})
    assert result["data"]["evaluated_on"] == "test" and result["top1"] > 85
    assert (
        dualhsic.run(data_path="set", noise_rate=0.3, holdout=0, **REFIT)["data"]["evaluated_on"] == "nothing"
    )


def test_a_forgotten_class_stays_out_until_it_is_asked_back(capsys):
    write_classes(Path("set"), {"elm": 6, "oak": 6, "rose": 6})
    dualhsic.run(data_path="set", run_dir="a", **REFIT)
    dualhsic.run(extend="a", forget="rose", run_dir="b")
    for earlier, folder in ("bc", "cd"):
        assert dualhsic.run(extend=earlier, data_path="set", run_dir=folder)["data"]["class_names"] == [
            "elm",
            "oak",
        ]
        assert "removed them before: rose" in capsys.readouterr().err
    result = dualhsic.run(extend="d", data_path="set", known_classes="learn", non_verbose=False)
    assert result["data"]["class_names"][-1] == "rose" and "1 classes: rose" in capsys.readouterr().err


def test_a_deleted_file_is_unlearnt_but_a_folder_of_new_images_deletes_nothing(capsys):
    write_classes(Path("set"), {"elm": 8, "oak": 8})
    dualhsic.run(data_path="set", run_dir="a", **REFIT | {"non_verbose": False})
    Path("set/oak/0.png").unlink()
    dualhsic.run(extend="a", data_path="set", run_dir="b")
    assert "1 of the learnt images, of oak, are no longer in the folder" in capsys.readouterr().err
    dualhsic.run(data_path="set", run_dir="anew", **REFIT)
    ours, theirs = (dualhsic.load_model(folder).model.kept.rows for folder in ("b", "anew"))
    assert len(ours.labels) == 15 and torch.equal(ours.features, theirs.features)
    shutil.copytree("set", "elsewhere")
    dualhsic.run(extend="a", data_path="elsewhere", run_dir="c")
    assert "are not in this data, and stay learnt" in capsys.readouterr().err
    shutil.rmtree("set")
    write_classes(Path("set"), {"elm": 3}, seed=5)
    dualhsic.run(extend="a", data_path="set", run_dir="d")
    assert [len(saved(folder)["problem"]["extras"]["record"]["digests"]) for folder in "cd"] == [16, 19]


def test_own_parquet_files_give_the_run_of_their_folders(cli):
    images, labels = np.stack([np.asarray(blotches(n).resize((8, 8))) for n in range(30)]), np.arange(30) % 3
    names = ["oak", "elm", "ash"]
    for split, rows in (("train", slice(21)), ("test", slice(21, None))):
        write_parquet("hub/data", split, images[rows], labels[rows], ("image", "label"), names, shards=2)
        for number, (pixels, label) in enumerate(zip(images[rows], labels[rows], strict=True)):
            (folder := Path("folders", split, names[label])).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(folder / f"{number}.png")
    ours, theirs = (load("seq-folder", place) for place in ("hub", "folders"))
    assert (ours.fingerprint, ours.problem.class_names) == (theirs.fingerprint, ["ash", "elm", "oak"])
    assert "21 training images" in cli("inspect", "hub")[1]
    table = {"photo": [png(pixels) for pixels in images], "species": [names[label] for label in labels]}
    pq.write_table(pa.table(table), "one.parquet")
    assert "it has photo, species. See --label_column" in cli("inspect", "one.parquet")[2]
    dualhsic.run(data_path="one.parquet", label_column="species", run_dir="run", **REFIT)
    assert result_of("run")["data"]["n_train"] == 30
    Path("saved").mkdir()
    Path("saved/data-00000-of-00001.arrow").touch()
    assert "save_to_disk" in cli("inspect", "saved")[2]
