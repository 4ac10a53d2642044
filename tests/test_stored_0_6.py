"""Runs that release 0.6 really wrote. It did not know the mirror images in their folder for copies.

expected.json has what it predicted with them, and what it reached by resuming the two stopped ones.
"""

import csv
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import dualhsic
from helpers import ROOT, load, predictions_csv


@pytest.fixture(autouse=True)
def unpacked(in_scratch_folder):
    with tarfile.open(ROOT / "tests/fixtures/release_0_6.tar.xz") as archive:
        archive.extractall(filter="data")


@pytest.mark.parametrize("folder", ["0.6/folder", "0.6/digits", "0.6/blurry", "0.6/refit"])
def test_a_stored_run_keeps_its_split_and_ends_as_its_release_did(folder):
    expected = json.loads(Path("expected.json").read_text())[folder]
    result = dualhsic.run(run_dir=folder, resume=True)
    assert result["data"]["fingerprint"] == expected["fingerprint"]
    assert np.concatenate(result["class_il"]["matrix"]) == pytest.approx(
        np.concatenate(expected["matrix"]), abs=1.5
    )
    found = dualhsic.load_model(folder).predict(sorted(Path("mirrored").glob("*/[0-7].jpg")))
    assert [(name, pytest.approx(chance, abs=2e-3)) for name, chance in found] == list(
        map(tuple, expected["predictions"])
    )


def test_a_new_run_gets_another_split_and_changed_images_are_still_refused(cli):
    stored = json.loads(Path("0.6/folder/run.json").read_text())["data"]["fingerprint"]
    assert load("seq-folder", "mirrored", image_size=16).fingerprint != stored
    Path("mirrored/class_1/1.jpg").unlink()
    status, _, err = cli("--run_dir", "0.6/folder", "--resume")
    assert status == 2 and "has other data" in err


@pytest.mark.parametrize("has_checkpoints", [True, False])
def test_a_stored_run_whose_split_leaks_is_repeated_and_reported_apart(
    has_checkpoints, cli, runs_in_this_process, without_figures
):
    for path in [] if has_checkpoints else Path("0.6/sweep").glob("*/*.pt"):
        path.unlink()
    arguments = "--model er --data_path mirrored --image_size 16 --n_tasks 2 --n_epochs 1 --drop_last 1"
    arguments += " --width 2 --buffer_size 12 --seed 0 1 --out 0.6/sweep"
    status, out, err = cli("sweep", *arguments.split())
    assert status == 0 and "0 finished, 2 to do" in out + err and "other data" in err
    assert cli("report", "0.6/sweep")[0] == 0
    rows = csv.DictReader(Path("0.6/sweep/report/report.csv").read_text().splitlines())
    assert sorted(row["n"] for row in rows) == ["1", "2"]


def test_the_stored_hashes_still_find_copies_of_images_that_are_gone(cli):
    for path in Path("mirrored").glob("*/*_mirrored.jpg"):
        (folder := Path("web", path.parent.name)).mkdir(parents=True, exist_ok=True)
        Image.open(path).resize((30, 30), Image.Resampling.BICUBIC).save(folder / f"{path.stem}.png")
    Image.effect_mandelbrot((16, 16), (-2, -1, 1, 1), 20).save("web/class_0/new.png")
    assert 1 <= len(predictions_csv(cli, "0.6/refit", "--data_path", "web")) <= 4


def test_stored_blurry_figures_are_not_pooled_with_those_of_bang_et_al(cli, without_figures):
    config = json.loads(Path("0.6/blurry/run.json").read_text())["config"]
    names = "model", "blur", "train_per_class", "n_epochs", "batch_size", "width", "buffer_size"
    dualhsic.run(run_dir="new", seed=1, **{name: config[name] for name in names})
    assert "the tasks so far" in cli("report", "0.6/blurry", "new")[1]
