"""Whole runs on the embedded digits."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
import torch

import dualhsic
from dualhsic.training import progress
from dualhsic.training.building.registry import MODELS
from dualhsic.training.building.resolve import resolve
from dualhsic.training.start import load_tasks
from helpers import QUICK, REHEARSAL_MODELS, assert_same_run, flags, result_of, saved

RIVALS = [name for name in MODELS.bundled() if name.endswith(("lider", "ocm", "oewc", "olap", "ssgd"))]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), list(enumerate(REHEARSAL_MODELS)))
def test_rehearsal_models_remember(name, seed):
    assert dualhsic.run(model=name, seed=seed, buffer_size=200, non_verbose=True)["class_il"]["accuracy"] > 70


@pytest.mark.slow
@pytest.mark.parametrize("name", ["der", "icarl", "clser", "er_ema", "er_star", "er_kd"])
def test_the_later_baselines_remember_at_their_defaults(name):
    assert dualhsic.run(model=name, non_verbose=True)["class_il"]["accuracy"] > 70


def test_sgd_forgets_and_joint_does_not():
    forgetful, joint = (dualhsic.run(model=name, n_epochs=8)["class_il"] for name in ("sgd", "joint"))
    assert forgetful["accuracy"] < 25 and forgetful["forgetting"] > 90
    assert joint["accuracy"] > 85 and joint["forgetting"] is None and len(joint["matrix"][0]) == 5


@functools.cache
def accuracy_and_last_layer(name):
    result = dualhsic.run(model=name, run_dir=name, n_epochs=8, stop_after=3, non_verbose=True)
    return result["class_il"]["accuracy"], saved(name)["model"]["weights"]["net.classifier.weight"]


@pytest.mark.slow
@pytest.mark.parametrize("name", RIVALS)
def test_rivals_learn_and_change_training(name):
    (accuracy, rival), (_, base) = map(accuracy_and_last_layer, (name, name.rpartition("_")[0]))
    assert accuracy > 70 and (rival - base).norm() > 1e-3 * base.norm()


def test_a_run_reports_and_writes_its_folder(cli):
    status, out, err = cli("--run_dir", "run", "--notes", "a note", *flags(**QUICK | {"non_verbose": 0}))
    result = result_of("run")
    assert status == 0
    assert f"{result['class_il']['accuracy']:.2f}" in out and f"{result['task_il']['forgetting']:.2f}" in out
    assert " left " in err and "ce " in err and "\r" not in err
    assert (result["format"], result["config"]["notes"], result["config"]["lambda_y"]) == (1, "a note", 0.05)
    assert {"versions", "device", "git_commit", "seconds"} <= result.keys() and result["data"]["fingerprint"]
    assert [len(row) for row in result["class_il"]["matrix"]] == [1, 2, 3, 4, 5]
    epochs = [json.loads(line) for line in Path("run/losses.jsonl").read_text().splitlines()]
    assert len(epochs) == 10 and {"ce", "replay_mse", "hbr_x", "hbr_y", "ha"} <= epochs[-1]["terms"].keys()
    assert {path.name for path in Path("run").glob("*.pt")} == {"checkpoint.pt"}


@pytest.mark.parametrize("seen_only", [False, True])
def test_accuracies_are_those_of_the_saved_model(seen_only):
    choice = "seen" if seen_only else "all"
    result = dualhsic.run(
        model="er", run_dir="run", stop_after=2, lr=1e-3, seed=3, eval_classes=choice, **QUICK
    )
    model, data = dualhsic.load_model("run").model, load_tasks(resolve({})).evaluation
    images, labels = data.batch(np.arange(len(data)))
    logits = model(model.transform.normalise(images))
    for task in (0, 1):
        own = labels // 2 == task
        class_il = logits[own][:, : 4 if seen_only else 10].argmax(1) == labels[own]
        task_il = logits[own][:, 2 * task : 2 * task + 2].argmax(1) == labels[own] % 2
        assert result["class_il"]["matrix"][1][task] == pytest.approx(100 * class_il.float().mean().item())
        assert result["task_il"]["matrix"][1][task] == pytest.approx(100 * task_il.float().mean().item())


@pytest.mark.slow
def test_a_seed_decides_everything_and_global_state_is_left_alone():
    for folder, seed, outer_seed in (("a", 1, 10), ("b", 1, 20), ("c", 2, 10)):
        torch.manual_seed(outer_seed)
        before = torch.get_rng_state()
        dualhsic.run(model="derpp_ssgd", seed=seed, run_dir=folder, deterministic=True, **QUICK)
        assert torch.equal(before, torch.get_rng_state()) and not torch.are_deterministic_algorithms_enabled()
    assert_same_run("a", "b")
    assert Path("a/losses.jsonl").read_text() != Path("c/losses.jsonl").read_text()


def test_a_long_cpu_run_says_so_early(cli, monkeypatch):
    monkeypatch.setattr(progress, "_LONG_RUN_SECONDS", 0)
    _, _, err = cli(*flags(**QUICK))
    assert "will take about" in err and "--preset cpu" in err
