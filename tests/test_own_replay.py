"""DualHSIC on methods without a labelled replay pass."""

import copy
import csv
import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import dualhsic
from dualhsic.config.recipe import AUTHORS_RECIPE
from dualhsic.models.bic import BiC
from dualhsic.training.building.registry import ADDONS
from dualhsic.utils.errors import Interrupted
from helpers import (
    QUICK,
    applicable,
    as_release,
    assert_same_run,
    at_step,
    make_model,
    reach_task,
    record_draws,
    result_of,
    saved,
    slow_except,
)

NO_HSIC = {"lambda_x": 0, "lambda_y": 0, "lambda_ha": 0}
WITHOUT_REPLAY = """
@register_model
class Keeper(RehearsalModel):
    NAME = "keeper"
    def compute_loss(self, inputs, labels):
        stream = self.forward_pass(inputs, labels)
        return Step({"ce": -stream.logits.log_softmax(1).gather(1, labels[:, None]).mean()}, stream)
"""


def network_of(folder):
    weights = saved(folder)["model"]["weights"]
    return {key: value for key, value in weights.items() if key.startswith(("net.", "buffer."))}


@pytest.mark.parametrize("base", slow_except(["der", "icarl", "bic", "keeper"], "der", "keeper"))
def test_the_twin_is_its_base_at_weight_zero_and_differs_otherwise(base, plugin, capsys):
    settings = QUICK | {"buffer_size": 40, "stop_after": 2, "non_verbose": False}
    settings["plugin"] = plugin(WITHOUT_REPLAY)
    dualhsic.run(run_dir="base", model=base, **settings)
    dualhsic.run(run_dir="control", model=f"{base}_dualhsic", **settings, **NO_HSIC)
    torch.testing.assert_close(network_of("control"), network_of("base"), rtol=0, atol=0)
    assert "one of its own" not in "".join(capsys.readouterr())
    dualhsic.run(run_dir="twin", model=f"{base}_dualhsic", **settings)
    assert "".join(capsys.readouterr()).count("one of its own") == 1
    assert not torch.equal(*(network_of(run)["net.classifier.weight"] for run in ("base", "twin")))


@pytest.mark.parametrize("base", ["der", "icarl", "bic"])
def test_the_terms_are_those_of_a_fresh_draw_and_leave_batch_norm_alone(base):
    twin, control = (make_model(f"{base}_dualhsic", width=4, **weights) for weights in ({}, NO_HSIC))
    inputs, labels, images = reach_task(twin, 1)
    reach_task(control, 1)
    net, loss, drawn = copy.deepcopy(twin.net), copy.deepcopy(twin.dualhsic), record_draws(twin)
    terms = twin.observe(inputs, labels, images)
    control.observe(inputs, labels, images)

    old, stored = drawn[-1]
    expected = loss.terms(net(old).features, old, stored.labels, net(inputs).features)
    torch.testing.assert_close({name: terms[name] for name in ("hbr_x", "hbr_y", "ha")}, expected)
    for ours, theirs in zip(twin.batch_norms, control.batch_norms, strict=True):
        assert torch.equal(ours.running_mean, theirs.running_mean)
        assert torch.equal(ours.running_var, theirs.running_var)


@pytest.mark.parametrize("base", slow_except(["der", "icarl", "gdumb"], "der"))
def test_the_own_draw_resumes_exactly(base, monkeypatch):
    settings = applicable(f"{base}_dualhsic", **QUICK, buffer_size=40, stop_after=2, fitting_epochs=3)
    dualhsic.run(run_dir="whole", **settings)
    last_step = saved("whole")["position"]["total_steps"]
    at_step(monkeypatch, [last_step - 2], lambda _: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(Interrupted):
        dualhsic.run(run_dir="parts", **settings)
    dualhsic.run(run_dir="parts", resume=True)
    assert_same_run("whole", "parts")


def test_a_stored_run_that_never_had_the_terms_gains_them_and_is_reported_apart(plugin, cli, without_figures):
    settings = QUICK | {"model": "keeper_dualhsic", "plugin": plugin(WITHOUT_REPLAY), "buffer_size": 40}
    dualhsic.run(run_dir="runs/new", stop_after=3, **settings)
    for seed, folder in enumerate(("runs/finished", "runs/stopped"), 1):
        dualhsic.run(run_dir=folder, seed=seed, stop_after=4 - seed, **settings, **NO_HSIC)
        as_0_5_stored_it(Path(folder), result_of("runs/new")["config"])
    dualhsic.run(run_dir="runs/stopped", resume=True, stop_after=3, plugin="mine.py")
    assert "ha" in saved("runs/stopped")["position"]["epochs"][-1]["terms"]
    assert cli("report", "runs", "--plugin", "mine.py", "--out", "report")[0] == 0
    rows = csv.DictReader(next(Path("report").glob("*.csv")).read_text().splitlines())
    assert sorted(row["n"] for row in rows) == ["1", "2"]


def as_0_5_stored_it(folder, weights):
    """A run with these weights, in whose losses no term shows."""
    contents = {name: json.loads((folder / name).read_text()) for name in ("run.json", "result.json")}
    for content in (*contents.values(), checkpoint := saved(folder)):
        content["config"].update({name: weights[name] for name in NO_HSIC})
    checkpoint["model"]["attributes"] = {}
    torch.save(as_release(checkpoint, "0.5"), folder / "checkpoint.pt")
    for name, content in contents.items():
        (folder / name).write_text(json.dumps(as_release(content, "0.5")))


FAINT = dict.fromkeys(NO_HSIC, 1e-30)
WITH_DROPOUT = """
from torch import nn


@register_backbone
class Leaky(Backbone):
    NAME = "leaky"

    def __init__(self, n_classes, config):
        super().__init__(n_classes, config)
        self.first = nn.Sequential(nn.Conv2d(3, 4, 3, stride=2), nn.BatchNorm2d(4), nn.Dropout(0.2))
        self.second = nn.Sequential(nn.Conv2d(4, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.Dropout(0.2))
        self.classifier = nn.Linear(8, n_classes)

    def dropout_sites(self):
        return [self.first]

    def forward(self, inputs):
        first = self.first(inputs)
        second = self.second(first)
        pooled = second.mean((2, 3))
        return BackboneOutput(self.classifier(pooled), [first, second, pooled])
"""
_BASES = ["agem", "bic", "clser", "der", "derpp", "er", "er_ace", "gdumb", "icarl", "xder", "xder_rpc"]
_ADDONS = [name for name in ADDONS.bundled() if name != "dualhsic"]
_CASES = [(base, base, []) for base in _BASES]
_CASES += [(f"{base}+{addon}", base, [addon]) for base in ("der", "derpp") for addon in _ADDONS]


@pytest.mark.parametrize(("name", "base", "addons"), slow_except(_CASES, "der+ssgd", "bic"))
def test_a_twin_changes_nothing_but_its_terms(name, base, addons, plugin):
    settings = applicable(base, **QUICK, buffer_size=40, stop_after=3, fitting_epochs=2)
    settings |= {"plugin": plugin(WITH_DROPOUT), "backbone": "leaky"}
    del settings["width"]
    if base == "derpp":  # its twin and that twin's control follow the authors' recipe
        settings |= AUTHORS_RECIPE
    dualhsic.run(run_dir="base", addons=addons, **settings)
    dualhsic.run(run_dir="twin", addons=[*addons, "dualhsic"], **settings, **FAINT)
    # A further term may change the order in which gradients are summed.
    torch.testing.assert_close(network_of("twin"), network_of("base"), rtol=0, atol=1e-5)


def test_the_terms_do_not_train_on_what_bic_holds_out(monkeypatch):
    held, drawn = set(), set()
    split, draw = BiC._split, BiC.draw

    def noting_split(model, data):
        parts = split(model, data)
        held.update(
            (model.current_task, image.tobytes()) for image in parts[1].pixels(np.arange(len(parts[1])))
        )
        return parts

    def noting_draw(model, *purpose):
        batch = draw(model, *purpose)
        drawn.update((model.current_task, image.numpy().tobytes()) for image in batch[1].images)
        return batch

    monkeypatch.setattr(BiC, "_split", noting_split)
    monkeypatch.setattr(BiC, "draw", noting_draw)
    dualhsic.run(model="bic_dualhsic", buffer_size=40, stop_after=3, **QUICK)
    assert held and len(drawn) > 40 and not held & drawn
