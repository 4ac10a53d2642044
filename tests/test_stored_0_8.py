"""Runs that release 0.8 really wrote. expected.json has what it reached by resuming the stopped ones."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest

import dualhsic
from helpers import ROOT

ARGUMENTS = "--model mine --plugin mine.py --n_epochs 1 --train_per_class 20 --stop_after 1 --savecheck never"


@pytest.fixture(autouse=True)
def unpack_runs(in_scratch_folder):
    with tarfile.open(ROOT / "tests/fixtures/release_0_8.tar.xz") as archive:
        archive.extractall(filter="data")


@pytest.mark.parametrize("name", ["sessions", "shared_subjects", "partial_buffer", "frozen"])
def test_a_stopped_run_keeps_its_split_and_ends_as_its_release_did(name):
    """A new run would split the first two otherwise, and the last would be refused."""
    expected = json.loads(Path("expected.json").read_text())[name]
    result = dualhsic.run(run_dir=f"0.8/{name}", resume=True)
    assert result["data"]["fingerprint"] == expected["fingerprint"]
    assert result["data"]["n_evaluation"] == expected["n_evaluation"]
    assert np.concatenate(result["class_il"]["matrix"]) == pytest.approx(
        np.concatenate(expected["matrix"]), abs=1.5
    )


@pytest.mark.parametrize("name", ["sessions", "shared_subjects"])
def test_evaluate_does_not_score_the_subjects_that_a_stored_run_has_trained_on(name, cli):
    dualhsic.run(run_dir=f"0.8/{name}", resume=True)
    status, _, err = cli("evaluate", f"0.8/{name}")
    assert status == 2 and "no image is left that the model has not learnt" in err


def test_a_stored_run_with_groups_still_refuses_a_changed_label(cli):
    path = Path("photos/labels.csv")
    path.write_text(path.read_text().replace("0_0.png,a", "0_0.png,b", 1))
    status, _, err = cli("--run_dir", "0.8/sessions", "--resume")
    assert status == 2 and "has other data" in err


def test_a_stored_sweep_repeats_no_run(cli):
    assert "1 finished, 0 to do" in cli("sweep", *ARGUMENTS.split(), "--out", "0.8/sweep")[2]


def test_a_stored_sweep_notices_an_edit(cli):
    with Path("mine.py").open("a") as file:
        file.write("    DEFAULTS = {}\n")
    err = cli("sweep", *ARGUMENTS.split(), "--out", "0.8/sweep", "--dry_run")[2]
    assert "To do: 1 of 1" in err and "mine.py has been edited" in err


def test_a_stored_search_repeats_no_run(cli, without_figures):
    pytest.importorskip("optuna")
    before = {path: path.read_bytes() for path in Path("0.8/search").rglob("*.json")}
    assert cli("tune", *ARGUMENTS.split(), "--trials", 1, "--out", "0.8/search")[0] == 0
    assert {path: path.read_bytes() for path in Path("0.8/search").rglob("*.json")} == before
