"""Stopped runs that earlier releases really wrote, on folders that they read otherwise than a new run does.

expected.json has what each release predicted with its stopped run, and what its own unbroken run reached.
"""

import csv
import json
import re
import shlex
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

import dualhsic
from helpers import ROOT, flags, load, predictions_csv, result_of

ARCHIVE = ROOT / "tests/fixtures/untidy_runs.tar.xz"
with tarfile.open(ARCHIVE) as _archive:
    EXPECTED = json.load(_archive.extractfile("expected.json"))
MISREAD_AND_UNRECORDED = ["0.1/untagged", "0.2/thousands"]
SETTINGS = {"model": "er", "backbone": "smallcnn", "width": 2, "image_size": 8, "n_tasks": 2}
SETTINGS |= {"n_epochs": 2, "batch_size": 8, "buffer_size": 12}


@pytest.fixture(autouse=True)
def unpacked(in_scratch_folder):
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(filter="data")


def delete_caches():
    for folder in Path().glob("0.*/data"):
        shutil.rmtree(folder)


def assert_predicts(folder, expected, chances=True):
    found = dualhsic.load_model(folder).predict(sorted(Path("large").glob("*/?.jpg")))
    assert [name for name, _ in found] == [name for name, _ in expected]
    if chances:
        assert [p for _, p in found] == pytest.approx([p for _, p in expected], abs=2e-4)


def assert_ends_as_its_release_did(folder):
    expected, result = EXPECTED[folder], dualhsic.run(run_dir=folder, resume=True)
    for key in ("fingerprint", "class_names", "n_evaluation"):
        assert result["data"][key] == expected[key]
    assert np.concatenate(result["class_il"]["matrix"]) == pytest.approx(np.concatenate(expected["matrix"]))
    assert_predicts(folder, expected["whole"])


@pytest.mark.parametrize("folder", sorted(EXPECTED.keys() - MISREAD_AND_UNRECORDED))
def test_a_stopped_run_goes_on_from_its_files_and_what_it_recorded(folder):
    delete_caches()
    # 0.1 gave some probability to the classes that a run had not learnt.
    assert_predicts(folder, EXPECTED[folder]["stopped"], chances=not folder.startswith("0.1"))
    assert_ends_as_its_release_did(folder)
    assert dualhsic.run(run_dir=folder, resume=True) == result_of(folder)


@pytest.mark.parametrize("folder", MISREAD_AND_UNRECORDED)
def test_a_run_that_misread_its_files_goes_on_from_its_cache(folder, cli):
    learnt = json.loads(Path(folder, "run.json").read_text())["data"]["class_names"][:2]
    rows = predictions_csv(cli, folder)
    assert {row["label"] for row in rows} <= set(learnt) and 0 < len(rows) < EXPECTED[folder]["n_evaluation"]
    assert_ends_as_its_release_did(folder)


@pytest.mark.parametrize("folder", MISREAD_AND_UNRECORDED)
def test_without_that_cache_the_message_says_how_to_carry_the_weights_on(folder, cli):
    delete_caches()
    before = Path(folder, "checkpoint.pt").read_bytes()
    status, _, err = cli("evaluate", folder)
    assert status == 2 and "has not recorded which of its images it learnt" in err
    status, _, err = cli("--run_dir", folder, "--resume")
    assert status == 2 and "recorded too little" in err
    advice = shlex.split(re.search(r"--pretrained \S+\.pt", err)[0])
    assert cli(*flags(**SETTINGS, data_path=Path(folder).name, run_dir="new"), *advice)[0] == 0
    assert result_of("new")["initial_weights"] and Path(folder, "checkpoint.pt").read_bytes() == before


def test_a_cache_of_the_same_images_under_other_names_is_passed_over(cli):
    """The folders numbered and untagged have the same pictures, in the same order of classes."""
    for path in Path("0.3/data/cache").glob("*.json"):
        if json.loads(path.read_text())["class_names"] == ["1", "2", "10", "20"]:
            path.unlink()
    assert {row["label"] for row in predictions_csv(cli, "0.3/numbered")} < {"1", "2", "10", "20"}


def test_a_run_that_has_recorded_its_images_is_refused_once_one_is_gone(cli):
    delete_caches()
    Path("copies/c1/1.png").unlink()
    assert "has other data" in cli("--run_dir", "0.4/copies", "--resume")[2]


def test_an_image_that_has_changed_its_class_stops_a_run_that_read_as_today(cli):
    Path("copies/c1/1.png").rename("copies/c2/1.png")
    status, _, err = cli("--run_dir", "0.5/copies", "--resume")
    assert status == 2 and "has other data" in err and "recorded too little" not in err


def test_a_test_set_that_followed_the_seed_is_the_one_that_is_scored(cli):
    assert len(predictions_csv(cli, "0.1/large")) == 4
    stored = {row["file"] for row in predictions_csv(cli, "0.1/large")}
    dualhsic.run(run_dir="0.1/large", resume=True)
    assert stored < {row["file"] for row in predictions_csv(cli, "0.1/large")}
    assert load("seq-folder", "large", image_size=8).fingerprint != EXPECTED["0.1/large"]["fingerprint"]


def test_another_order_of_the_classes_keeps_a_run_apart(cli, without_figures, runs_in_this_process):
    settings = SETTINGS | {"data_path": "numbered", "class_order_seed": 1993}
    assert "Reports keep it apart" in cli("--run_dir", "0.4/numbered", "--resume")[2]
    new = dualhsic.run(run_dir="new", seed=1, **settings)
    assert new["data"]["fingerprint"] == EXPECTED["0.4/numbered"]["fingerprint"]
    assert new["data"]["class_names"] != EXPECTED["0.4/numbered"]["class_names"]
    assert cli("report", "0.4/numbered", "new", "--out", "report")[0] == 0
    assert [row["n"] for row in csv.DictReader(Path("report/report.csv").read_text().splitlines())] == [
        "1",
        "1",
    ]

    # Nor does a sweep take it for one of its own, even in the folder of that name.
    words = "sweep", *flags(**settings), "--out", "out", "--dry_run"
    shutil.copytree("0.4/numbered", Path("out", cli(*words)[1].split()[1]))
    assert cli(*words)[1].split()[0] == "new"
