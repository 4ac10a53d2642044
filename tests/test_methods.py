"""Each base method against its formula, and the DualHSIC add-on against its base."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

import dualhsic
from dualhsic.models.xder_rpc import implant, regular_simplex
from dualhsic.training.building.registry import BASE_METHODS
from dualhsic.utils import batch_norm
from dualhsic.utils.metrics import summarise
from helpers import QUICK, REHEARSAL_MODELS, make_model, random_task, reach_task, record_draws, saved


def cross_entropy(logits, labels, allowed=None):
    """One row at a time, over the allowed classes."""
    allowed = list(allowed or range(logits.shape[1]))
    return sum(
        row[allowed].exp().sum().log() - row[label] for row, label in zip(logits, labels, strict=True)
    ) / len(labels)


def step_and_twin(name, task=1, task_ends=(2, 4, 6), labels=None, **settings):
    """A step's terms and replay batches, with the network as it was before the step."""
    model = make_model(name, task_ends, **settings)
    inputs, usual_labels, _ = reach_task(model, task)
    labels = usual_labels if labels is None else torch.tensor(labels).repeat(8)
    twin, drawn = copy.deepcopy(model.net), record_draws(model)
    terms = model.compute_loss(inputs, labels).terms
    return terms, lambda x: twin(x).logits, inputs, labels, drawn


def assert_terms(terms, **expected):
    torch.testing.assert_close(terms, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["sgd", "joint"])
def test_plain_loss(name):
    model = make_model(name)
    x, y, _ = reach_task(model, 1)
    assert_terms(model.compute_loss(x, y).terms, ce=cross_entropy(model.net(x).logits, y))


@pytest.mark.parametrize("mask", [False, True])
def test_er_loss(mask):
    terms, net, x, y, [(replay, stored)] = step_and_twin("er", minibatch_size=8, use_cl_mask=mask)
    logits = net(torch.cat([x, replay]))
    stream = cross_entropy(logits[:16], y, [2, 3] if mask else None)
    assert_terms(terms, ce=(16 * stream + 8 * cross_entropy(logits[16:], stored.labels)) / 24)


def test_er_can_pass_replay_apart():
    terms, net, x, y, [(replay, stored)] = step_and_twin("er", preset="online", replay_apart=True)
    assert_terms(terms, ce=cross_entropy(net(x), y), replay_ce=cross_entropy(net(replay), stored.labels))


def test_derpp_can_pass_its_replay_batches_together():
    terms, net, x, y, [(dark, dark_stored), (replay, stored)] = step_and_twin(
        "derpp", alpha=0.3, beta=0.7, replay_together=True, minibatch_size=8
    )
    logits = net(torch.cat([dark, replay]))
    assert_terms(
        terms,
        ce=cross_entropy(net(x), y),
        replay_mse=0.3 * (logits[:8] - dark_stored.logits).square().mean(),
        replay_ce=0.7 * cross_entropy(logits[8:], stored.labels),
    )


def test_er_ace_loss():
    terms, net, x, y, [(replay, stored)] = step_and_twin("er_ace", task_ends=(2, 6, 8), labels=[2, 4])
    assert_terms(
        terms,
        ce=cross_entropy(net(x), y, [2, 4, 5, 6, 7]),
        replay_ce=cross_entropy(net(replay), stored.labels),
    )
    terms, net, x, y, _ = step_and_twin("er_ace", task=0, labels=[1, 1])
    assert_terms(terms, ce=cross_entropy(net(x), y))


@pytest.mark.parametrize("mask", [False, True])
def test_derpp_loss(mask):
    terms, net, x, y, [(dark, dark_stored), (replay, stored)] = step_and_twin(
        "derpp", alpha=0.3, beta=0.7, use_cl_mask=mask, minibatch_size=8
    )
    assert list(dark_stored.slots) != list(stored.slots)
    assert_terms(
        terms,
        ce=cross_entropy(net(x), y, [2, 3] if mask else None),
        replay_mse=0.3 * (net(dark) - dark_stored.logits).square().mean(),
        replay_ce=0.7 * cross_entropy(net(replay), stored.labels),
    )


def test_derpp_stores_unmasked_logits_and_can_start_replay_late():
    model = make_model("derpp_dualhsic")
    batch = reach_task(model, 0)
    expected = copy.deepcopy(model.net)(batch[0]).logits
    model.observe(*batch)
    torch.testing.assert_close(model.buffer.logits[:16], expected)
    assert set(model.observe(*batch)) == {"ce"}


def test_xder_loss():
    terms, raw, x, y, [(dark, dark_stored), (replay, stored)] = step_and_twin(
        "xder_rpc", task_ends=(3, 5, 7), alpha=0.3, beta=0.7, minibatch_size=12, constr_margin=0.05
    )

    def net(inputs):
        return raw(inputs)[:, :6] @ regular_simplex(7)

    rows, seen = list(zip(net(x), y, strict=True)), set()
    for inputs, samples in ((dark, dark_stored), (replay, stored)):
        for slot, logits, label in zip(samples.slots, net(inputs), samples.labels, strict=True):
            if slot not in seen:
                rows.append((logits, label))
            seen.add(slot)
    excess = [row[5:].max() + 0.05 - (row[:3] if label < 3 else row[3:5]).max() for row, label in rows]
    positive = [value for value in excess if value > 0]
    assert 0 < len(positive) < len(excess) < 16 + 24
    assert_terms(
        terms,
        ce=cross_entropy(net(x), y, [3, 4]),
        replay_mse=0.3 * (net(dark) - dark_stored.logits).square().mean(),
        replay_ce=0.7 * cross_entropy(net(replay), stored.labels, [0, 1, 2]),
        future=0.1 * sum(positive) / len(positive),
    )


@pytest.mark.parametrize("n", [2, 3, 10])
def test_simplex_is_regular(n):
    simplex = regular_simplex(n)
    torch.testing.assert_close(simplex.T @ simplex, (n * torch.eye(n) - 1) / (n - 1))


def test_implanted_logits_stay_below_the_true_class():
    stored, fresh = torch.tensor([[2.0, 0, 0], [2, 0, 0]]), torch.tensor([[9.0, 4, 1], [9, 1, -1]])
    expected = torch.tensor([[2, 1, 0.25], [2, 1, -1]])
    torch.testing.assert_close(implant(stored, fresh, torch.tensor([0, 0]), slice(1, None), 0.5), expected)


def test_xder_buffer_is_balanced_refreshed_and_kept_out_of_batch_norm():
    model = make_model("xder_rpc", buffer_size=10)
    batch = reach_task(model, 2)
    assert sorted(np.bincount(model.buffer.labels)) == [2, 2, 3, 3]
    before, twin = model.buffer.logits.clone(), copy.deepcopy(model.net)
    model.observe(*batch)
    assert torch.equal(model.buffer.logits[:, :4], before[:, :4])
    assert (model.buffer.logits[:, 4:] != before[:, 4:]).any(1).all()
    twin(batch[0])
    torch.testing.assert_close(model.net.layers[2][1].running_mean, twin.layers[2][1].running_mean)


@pytest.mark.parametrize("base", BASE_METHODS)
def test_zero_weights_give_the_base_method_bit_for_bit(base):
    recipe = {"use_cl_mask": True, "replay_from_task": 2, "replay_bn_repeats": 3} if base == "derpp" else {}
    plain = dualhsic.run(model=base, run_dir="base", **recipe, **QUICK)
    control = dualhsic.run(
        model=f"{base}_dualhsic", lambda_x=0, lambda_y=0, lambda_ha=0, run_dir="control", **QUICK
    )
    dualhsic.run(model=f"{base}_dualhsic", run_dir="full", **QUICK)
    weights = {name: saved(name)["model"]["weights"] for name in ("base", "control", "full")}
    torch.testing.assert_close(
        {k: weights["control"][k] for k in weights["base"]}, dict(weights["base"]), rtol=0, atol=0
    )
    assert plain["class_il"] == control["class_il"]
    assert not torch.equal(weights["full"]["net.classifier.weight"], weights["base"]["net.classifier.weight"])
    assert torch.equal(
        weights["full"]["buffer.images"], weights["base"]["buffer.images"]
    )  # the runs are paired


@pytest.mark.parametrize("base", BASE_METHODS)
def test_hsic_gradient_reaches_every_layer_and_the_head_without_another_pass(base):
    model = make_model(f"{base}_dualhsic", backbone="resnet18", width=8, image_size=16)
    inputs, labels, _ = reach_task(model, 1, n=32)
    passes = []
    model.net.register_forward_hook(lambda *_: passes.append(1))
    terms = model.compute_loss(inputs, labels).terms
    assert len(passes) == {"er": 1, "er_ace": 2, "derpp": 3, "xder_rpc": 3}[base]

    def norm(term, module):
        gradients = torch.autograd.grad(terms[term], list(module.parameters()), retain_graph=True)
        return torch.cat([gradient.flatten() for gradient in gradients]).norm()

    net = model.net
    for layer in (net.conv1, net.layer1, net.layer2, net.layer3, net.layer4):
        for term, share in (("hbr_x", 1e-5), ("hbr_y", 1e-3), ("ha", 1e-3)):
            assert norm(term, layer) > share * norm("ce", layer), term
    assert norm("ha", model.dualhsic) > 1e-3 * norm("ce", net.classifier)
    head = model.dualhsic.heads[0][0].weight.clone()
    model.observe(*reach_task(model, 1, n=32))
    assert not torch.equal(head, model.dualhsic.heads[0][0].weight)


@pytest.mark.parametrize("layer", range(6))
def test_a_chosen_layer_is_the_deepest_that_the_bottleneck_reaches(layer):
    model = make_model("derpp_dualhsic", backbone="resnet18", width=4, image_size=16, hbr_layers=[layer])
    net = model.net
    inputs, labels, _ = reach_task(model, 1)
    model.zero_grad()
    model.compute_loss(inputs, labels).terms["hbr_y"].backward()
    reached = [
        next(part.parameters()).grad.any().item()
        for part in (net.conv1, net.layer1, net.layer2, net.layer3, net.layer4)
    ]
    assert reached == [index <= layer for index in range(5)]


@pytest.mark.parametrize("name", REHEARSAL_MODELS)
@pytest.mark.parametrize("capacity", [1, 5, 1000])
def test_tiny_and_part_filled_buffers_work_and_replay_alters_no_image(name, capacity):
    model = make_model(name, buffer_size=capacity)
    inputs, labels, _ = reach_task(model, 2)
    before = model.buffer.images.clone()
    step = model.compute_loss(inputs, labels)
    assert len(step.replay.labels) == min(capacity, 32)
    assert sum(step.terms.values()).isfinite()
    assert torch.equal(model.buffer.images, before)
    offered = {image.tobytes() for task in (0, 1) for image in random_task(model, task).images}
    assert {image.tobytes() for image in before[: len(model.buffer)].numpy()} <= offered


def test_learning_rate_and_momentum_restart_with_each_task():
    settings = QUICK | {"n_epochs": 3, "lr": 0.1, "lr_scheduler": "multisteplr", "lr_milestones": [1, 2]}
    used = []
    hook = register_optimizer_step_pre_hook(
        lambda opt, *_: used.append((opt.param_groups[0]["lr"], bool(opt.state)))
    )
    dualhsic.run(model="er", optim_mom=0.9, stop_after=2, run_dir="run", **settings)
    hook.remove()
    assert [rate for rate, _ in used] == pytest.approx(([0.1] * 3 + [0.01] * 3 + [0.001] * 3) * 2)
    assert [has_momentum for _, has_momentum in used] == ([False] + [True] * 8) * 2
    logged = [json.loads(line)["lr"] for line in Path("run/losses.jsonl").read_text().splitlines()]
    assert logged == pytest.approx([0.1, 0.01, 0.001] * 2)


def test_batch_norm_shortcut_equals_three_passes():
    model = make_model("derpp", backbone="resnet18", width=4, replay_bn_repeats=3)
    inputs, labels, _ = reach_task(model, 1)
    twin, drawn = copy.deepcopy(model.net), record_draws(model)
    model.compute_loss(inputs, labels)
    for batch in (inputs, drawn[0][0], *[drawn[1][0]] * 3):
        twin(batch)
    for ours, theirs in zip(batch_norm.batch_norms(model.net), batch_norm.batch_norms(twin), strict=True):
        torch.testing.assert_close(
            (ours.running_mean, ours.running_var), (theirs.running_mean, theirs.running_var)
        )
        assert ours.momentum == 0.1


def test_reestimated_statistics_are_the_weighted_mean():
    layer, first, second = torch.nn.BatchNorm1d(2), torch.randn(9, 2), 3 + torch.randn(9, 2)
    layer(torch.randn(9, 2) - 50)
    batch_norm.reestimate(layer, [(first, 1), (second, 3)])
    torch.testing.assert_close(layer.running_mean, (first.mean(0) + 3 * second.mean(0)) / 4)
    torch.testing.assert_close(layer.running_var, (first.var(0) + 3 * second.var(0)) / 4)


@pytest.mark.parametrize("name", ["sgd", "derpp_dualhsic"])
def test_reestimation_changes_the_statistics_and_nothing_else(name):
    for steps in (0, 3):
        dualhsic.run(model=name, bn_reestimate=steps, run_dir=str(steps), **QUICK)
    plain, changed = (saved(folder)["model"]["weights"] for folder in "03")
    differing = {key for key in plain if not torch.equal(*map(torch.as_tensor, (plain[key], changed[key])))}
    assert {key.rpartition(".")[2] for key in differing} == {
        "running_mean",
        "running_var",
        "num_batches_tracked",
    }


def test_metrics_on_a_worked_example():
    figures = summarise([[80], [90, 70], [60, 75, 99]])
    assert figures["accuracy"] == 78
    assert figures["forgetting"] == ((90 - 60) + (70 - 75)) / 2
    assert figures["backward_transfer"] == ((60 - 80) + (75 - 70)) / 2
    assert summarise([[50, 60]])["forgetting"] is None
