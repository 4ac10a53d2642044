"""Muon, rotations, and the preset that joins them with the growing classifier."""

import copy
import os
import signal

import numpy as np
import pytest
import torch
from torch.nn import functional as F
from torch.utils.flop_counter import FlopCounterMode

import dualhsic
from dualhsic.training.building.registry import ADDONS, DATASETS, MODELS
from dualhsic.training.building.resolve import resolve
from dualhsic.training.cost import cost
from dualhsic.training.optimisation import Optimiser
from dualhsic.utils.errors import Interrupted
from helpers import QUICK, assert_same_run, at_step, make_model, reach_task

NET = {"backbone": "fastnet", "width": 4, "feature_width": 24}


@pytest.mark.parametrize(("task", "share"), [(0, 0.06), (1, 0.03)])
def test_muon_steps_along_torchs_muon_and_keeps_the_norm_and_the_rest_is_sgd(task, share):
    rest = {"lr": 0.1, "optim_mom": 0.9, "optim_wd": 0.01}
    model = make_model("sgd", optimizer="muon", **rest, **NET)
    model.current_task = task
    Optimiser(model).begin_epoch(0)
    weights = dict(model.net.named_parameters())
    hidden = [name for name, weight in weights.items() if weight.dim() == 4][1:]
    twins = {name: weight.detach().clone() for name, weight in weights.items() if name not in hidden}
    probes = {name: torch.zeros(len(weights[name]), weights[name][0].numel()) for name in hidden}
    sgd = torch.optim.SGD(twins.values(), 0.1, momentum=0.9, weight_decay=0.01)
    muon = torch.optim.Muon(list(probes.values()), 1, weight_decay=0, momentum=0.8, ns_steps=3)
    generator = torch.Generator().manual_seed(0)
    for _ in range(3):
        before = copy.deepcopy(model.net.state_dict())
        for name, weight in weights.items():
            weight.grad = torch.randn(weight.shape, generator=generator)
            other = twins[name] if name in twins else probes[name].zero_()
            other.grad = weight.grad.reshape(other.shape).clone()
        for optimizer in (model.opt, sgd, muon):
            optimizer.step()
        torch.testing.assert_close({name: weights[name] for name in twins}, twins)
        for name, probe in probes.items():
            norm = before[name].norm()
            moved = before[name] + share * norm * probe.view_as(before[name]) / probe.norm()
            # torch's own works in bf16.
            assert (weights[name] - moved * norm / moved.norm()).norm() < 0.05 * share * norm
            torch.testing.assert_close(weights[name].norm(), norm)


def test_muon_skips_a_step_that_overflows():
    model = make_model("sgd", optimizer="muon", amp="fp16", **NET)
    batch, before = reach_task(model, 0), copy.deepcopy(list(model.parameters()))
    for scale, is_skipped in ((1e30, True), (1.0, False)):
        model.precision.scaler = torch.amp.GradScaler("cpu", init_scale=scale)
        model.observe(*batch)
        pairs = zip(model.parameters(), before, strict=True)
        assert all(now.isfinite().all() and torch.equal(now, old) == is_skipped for now, old in pairs)


def test_muons_arithmetic_is_counted():
    model = make_model("sgd", optimizer="muon", **NET)
    model.observe(*reach_task(model, 0))
    before = cost(model, True)["training_flop"]
    with FlopCounterMode(display=False) as counter:
        model.opt.step()
    assert cost(model, True)["training_flop"] - before == counter.get_total_flops() > 0


def test_rotations_give_the_cross_entropy_over_pairs_of_class_and_turn():
    model = make_model("sgd", rotations=True, use_cl_mask=True, width=4)
    inputs, labels, images = reach_task(model, 1, n=12)
    turns, net = [0, 1, 0, 2, 0, 3] * 2, copy.deepcopy(model.net)
    turned = [np.rot90(image.numpy(), turn, (1, 2)) for image, turn in zip(inputs, turns, strict=True)]
    pooled = net(torch.from_numpy(np.stack(turned))).features[-1]
    logits = torch.cat([layer(pooled)[:, 2:4] for layer in net.classifier.turns], 1)
    expected = F.cross_entropy(logits, 2 * torch.tensor(turns) + labels - 2)
    expected.backward()
    torch.testing.assert_close(sum(model.observe(inputs, labels, images).values()), expected)
    torch.testing.assert_close(*([weight.grad for weight in n.parameters()] for n in (model.net, net)))


def test_the_buffer_keeps_upright_images():
    model = make_model("er", rotations=True, width=4)
    inputs, labels, images = reach_task(model, 0)
    upright = inputs.clone()
    model.observe(inputs, labels, images)
    assert torch.equal(model.buffer.images[:16], images) and torch.equal(inputs, upright)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        *({"model": name} for name in MODELS.bundled() if "_" not in name and not MODELS[name].WHY_NO_ADDONS),
        {"model": "no_replay", "amp": "fp16"},
        {"model": "xder_rpc", "freeze": "after_first_task"},
        {"model": "er_ace", "cosine_classifier": True, "backbone_lr": 0.01},
        {"model": "derpp", "addons": ADDONS.bundled(), "fisher_samples": 2, "ocm_views": 2, "amp": "off"},
    ],
    ids=lambda method: "-".join([method["model"], *list(method)[1:2]]),
)
def test_the_parts_combine_with_any_method_and_resume_exactly(method, monkeypatch):
    settings = QUICK | NET | {"preset": "best", "rotations": True, "n_epochs": 1, "stop_after": 3} | method
    whole = dualhsic.run(run_dir="whole", **settings)
    at_step(monkeypatch, (8,), lambda _: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(Interrupted):
        dualhsic.run(run_dir="parts", **settings)
    parts = dualhsic.run(run_dir="parts", resume=True)
    assert_same_run("parts", "whole")
    assert (parts["cost"], parts["classifiers"]) == (whole["cost"], whole["classifiers"])


@pytest.mark.slow
def test_the_preset_learns_the_digits_as_users_get_it():
    assert dualhsic.run(preset="best", stop_after=2, non_verbose=True)["class_il"]["accuracy"] > 95


@pytest.mark.parametrize("dataset", DATASETS.bundled())
def test_the_preset_names_the_method_and_turns_only_photographs_that_have_an_upright(dataset):
    values = resolve({"preset": "best", "dataset": dataset}).values
    assert (values["model"], values["classifier"], values["optimizer"]) == ("no_replay", "growing", "muon")
    assert values["rotations"] == any(word in dataset for word in ("cifar", "tinyimg", "imagenet"))
