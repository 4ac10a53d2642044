"""X-DER, GDumb, BiC, LwF, A-GEM and ResNet-32, against their formulas. test_mammoth.py has Mammoth's."""

import functools
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch.nn import functional as F

import dualhsic
from dualhsic.config.general import Optimisation
from dualhsic.models.xder import supervised_contrast
from dualhsic.training.building.resolve import resolve
from dualhsic.training.optimisation import scheduled_rate
from dualhsic.training.storage.migrations import migrated_description
from dualhsic.training.storage.saved_run import saved_config
from helpers import QUICK, ROOT, as_release, batch_of, flags, make_model, random_task, reach_task


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bic", "gdumb", "xder"])
def test_those_that_replay_learn_the_digits(name):
    shorter = {"n_epochs": 8, "simclr_batch_size": 8} if name == "xder" else {}
    assert dualhsic.run(model=name, non_verbose=True, **shorter)["class_il"]["accuracy"] > 70


def test_agem_takes_the_projected_gradient():
    found = set()
    for seed in range(6):
        model = make_model("agem", backbone="mlp", width=8, seed=seed)
        inputs, labels, _ = reach_task(model, 1)
        labels = labels if seed % 2 else labels - 2
        step = model.compute_loss(inputs, labels)
        own, reference, ours = (
            torch.cat(
                [
                    part.flatten()
                    for part in torch.autograd.grad(loss, list(model.net.parameters()), retain_graph=True)
                ]
            )
            for loss in (
                step.terms["ce"],
                F.cross_entropy(step.replay.logits, step.replay.labels),
                sum(step.terms.values()),
            )
        )
        found.add(is_against := bool(own @ reference < 0))
        torch.testing.assert_close(
            ours, own - (own @ reference) / (reference @ reference) * reference if is_against else own
        )
    assert found == {True, False}


def test_lwf_distils_the_old_classes():
    model = make_model("lwf", backbone="mlp", width=8, alpha=3)
    inputs, labels, _ = reach_task(model, 2)
    old = model(inputs).detach()
    model.net.classifier.weight.data *= 2
    step = model.compute_loss(inputs, labels)
    smoothed = [F.normalize(logits[:, :4].softmax(1).sqrt(), p=1) for logits in (old, step.stream.logits)]
    torch.testing.assert_close(
        step.terms["distillation"], -3 * (smoothed[0] * smoothed[1].log()).sum(1).mean()
    )


def test_bic_fits_its_line_to_balanced_images_that_it_has_not_trained_on():
    model = make_model("bic", backbone="mlp", width=8, buffer_size=40, valset_split=0.25)
    reach_task(model, 1, n=60)
    data = random_task(model, 1, 60)
    trained, held = model._split(data)
    assert (
        np.bincount(held.labels).tolist() == [5] * 4
        and len(trained) == 80
        and not set(trained.rows) & set(held.rows)
    )
    model.net.classifier.bias.data[2:4] += 3
    model.stream_of(data)
    logits = model(batch_of(model, held)[0]).detach().numpy()[:, :4]

    def loss(line):
        corrected = np.hstack([logits[:, :2], line[0] * logits[:, 2:] + line[1]])
        return (
            -log_softmax(corrected, 1)[np.arange(20), held.labels].mean()
            + 1e-3 * ((line - [1, 0]) ** 2).sum()
        )

    model.finish_task(data)
    assert loss(np.array([model.slopes[2], model.offsets[3]])) == pytest.approx(
        minimize(loss, [1, 0]).fun, abs=1e-4
    )
    assert 0.2 < (model(batch_of(model, held)[0])[:, :4].softmax(1)[:, 2:].sum(1)).mean() < 0.8


def test_ewc_on_weighs_each_images_gradient_by_the_probability_of_its_label():
    model = make_model("ewc_on", backbone="mlp", width=8)
    model.finish_task(data := random_task(model, 0, 20))
    expected = 0
    for image, label in zip(*batch_of(model, data)[:2], strict=True):
        chance = model(image[None]).softmax(1)[0, label]
        gradient = torch.cat([g.flatten() for g in torch.autograd.grad(chance.log(), model.net.parameters())])
        expected += chance.detach() * gradient**2 / 20
    torch.testing.assert_close(model.fisher, expected)


def test_gdumb_starts_afresh_on_a_balanced_buffer():
    model = make_model("gdumb", width=4, buffer_size=12)
    start = model.net.classifier.weight.detach().clone()
    reach_task(model, 2)
    assert torch.equal(model.net.classifier.weight, start)
    assert np.bincount(model.stream_of(random_task(model, 2)).labels).tolist() == [2] * 6


def test_restarts_are_torchs_after_an_epoch_of_warming_up():
    optimiser, settings = (
        torch.optim.SGD([torch.zeros(1)], 0.05),
        Optimisation(lr=0.05, lr_scheduler="restarts"),
    )
    theirs = torch.optim.lr_scheduler.CosineAnnealingWarmRestarts(optimiser, 1, 2, 5e-4)
    for epoch in range(1, 256):
        assert scheduled_rate(settings, epoch) == pytest.approx(theirs.get_last_lr()[0])
        optimiser.step(), theirs.step()
    assert scheduled_rate(settings, 0) == pytest.approx(0.005)


def test_the_contrast_is_its_sum_over_pairs():
    torch.manual_seed(0)
    rows, labels = F.normalize(torch.randn(9, 4)), torch.arange(9) % 3
    weights = (rows @ rows.T / 0.5).exp()
    slow = [
        -(weights[i, j] / (weights[i].sum() - weights[i, i])).log()
        for i in range(9)
        for j in range(9)
        if i != j and labels[i] == labels[j]
    ]
    torch.testing.assert_close(supervised_contrast(3 * rows, labels, 0.5), torch.stack(slow).mean())


@pytest.mark.parametrize("name", ["xder", "agem", "bic"])
def test_dualhsic_stacks_on_those_with_a_buffer(name):
    model = make_model(f"{name}_dualhsic", width=4)
    assert model.observe(*reach_task(model, 1))["hbr_y"] != 0


def test_dualhsic_needs_a_buffer():
    with pytest.raises(dualhsic.UserError, match="does not fit"):
        make_model("lwf_dualhsic")


def test_resnet32_has_the_published_size():
    net = make_model("icarl", (10,), backbone="resnet32", image_size=32).net
    assert sum(weight.numel() for weight in net.parameters()) == 464_154
    assert dualhsic.run(
        model="derpp", addons="lider,ssgd,dualhsic", backbone="resnet32", stop_after=2, **QUICK
    )


def test_mammoths_names_and_best_args(cli):
    best = {"dataset": "seq-mnist", "load_best_args": True}
    ours, theirs = (resolve(best | {"model": name}).values for name in ("sgd_oewc", "ewc_on"))
    assert {name for name in ours if ours[name] != theirs[name]} == {"model", "addons"}
    out = cli("--model", "ewc_on", "--e_lambda", 7, "--gamma", 0.5, "--dry_run")[1].split()
    assert [out[out.index(name) + 1] for name in ("ewc_lambda", "ewc_gamma")] == ["7.0", "0.5"]
    cell = {"model": "icarl", "dataset": "seq-tinyimg", "buffer_size": 200}
    assert [resolve(cell | {"load_best_args": given}).values["n_epochs"] for given in (True, False)] == [
        100,
        50,
    ]
    assert "has no effect" in cli("--model", "clser", "--load_best_args", "--dry_run")[2]


def test_bic_weighs_its_distillation_by_the_share_of_old_classes():
    model = make_model("bic", (2, 5, 6), backbone="mlp", width=8, buffer_size=40)
    inputs, labels, _ = reach_task(model, 2)
    old = (model.slopes * model.previous.net(inputs).logits + model.offsets)[:, :5]
    model.net.classifier.weight.data *= 2
    step = model.compute_loss(inputs, labels)
    distilled = -((old / 2).softmax(1) * (step.stream.logits[:, :5] / 2).log_softmax(1)).sum(1).mean()
    expected = {"ce": F.cross_entropy(step.stream.logits, labels) / 6, "distillation": 5 / 6 * distilled}
    torch.testing.assert_close(step.terms, expected)


def test_xder_has_its_past_constraint():
    model = make_model("xder", backbone="mlp", width=8, constr_margin=0.05, constr_eta=2, lambd=0)
    inputs, labels, _ = reach_task(model, 1)
    step = model.compute_loss(inputs, labels)
    chances = step.stream.logits[:, :4].softmax(1).tolist()
    excess = [max(row[:2]) + 0.05 - max(row[2:]) for row in chances]
    assert step.terms["past"].item() == pytest.approx(
        2 * np.mean([own for own in excess if own > 0]), rel=1e-5
    )


@pytest.mark.parametrize("flag", [{"load_best_args": True}, {"model_config": "best"}])
def test_mammoths_forms_come_with_its_flags_and_stored_runs_keep_theirs(flag):
    assert resolve({"model": "bic", **flag}).values["bic_weights"] == "mammoth"
    assert not resolve({"model": "xder", **flag}).values["past_constraint"]
    for given, name, stored in (
        ({"model": "bic"}, "bic_weights", "mammoth"),
        ({"model": "xder"}, "past_constraint", False),
        ({"backbone": "resnet32"}, "he_initialisation", False),
    ):
        config = resolve(given).to_json()
        assert config.pop(name) != stored
        description = migrated_description(as_release({"config": config, "data": {}}, "0.4"), [])
        assert saved_config(description, {}).values[name] == stored


def test_xder_misses_kornia_before_it_makes_a_folder(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "kornia", None)
    status, _, err = cli("--model", "xder", "--run_dir", "run")
    assert status == 2 and "pip install 'kornia" in err and not Path("run").exists()


def test_resnet32_starts_as_he_et_al_say():
    net = make_model("er", backbone="resnet32", image_size=32).net
    for layer in [layer for layer in net.modules() if isinstance(layer, torch.nn.Conv2d)][1:]:
        assert layer.weight.std().item() == pytest.approx((2 / (9 * layer.out_channels)) ** 0.5, rel=0.06)
    assert not net.classifier.bias.any()


def test_the_streams_flags_leave_gdumbs_fitting_alone_except_in_a_stored_run(cli):
    values = resolve({"model": "gdumb", "dataset": "seq-mnist", "n_epochs": 1, "lr": 0.5}).values
    assert (values["n_epochs"], values["lr"]) == (256, 0.05)
    assert "--n_epochs has no effect: gdumb" in cli("--model", "gdumb", "--n_epochs", 1, "--dry_run")[2]
    assert resolve({"model": "gdumb", "fitting_epochs": 3, "maxlr": 0.2}).values["lr"] == 0.2
    stored = json.loads(next(ROOT.glob("results/beside_mammoth/*gdumb*/result.json")).read_text())
    stored["config"].update(n_epochs=7, lr=0.3)
    values = saved_config(migrated_description(stored, []), {}).values
    assert (values["n_epochs"], values["lr"]) == (7, 0.3)


def test_agem_takes_no_step_whose_projection_has_overflowed():
    model = make_model("agem", backbone="mlp", width=8, amp="fp16")
    batch, gradient = reach_task(model, 1), model._gradient
    model.precision.scaler.update(64.0)
    overflows = iter([1, torch.inf, 1, 1])
    model._gradient = lambda loss: gradient(loss) * next(overflows)
    before = model.net.classifier.weight.clone()
    assert all(term.isfinite() for term in model.observe(*batch).values())
    assert torch.equal(model.net.classifier.weight, before) and model.precision.scaler.get_scale() == 32
    model.observe(*batch)
    assert not torch.equal(model.net.classifier.weight, before)


@pytest.mark.slow
def test_agem_compiles(monkeypatch):
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="aot_eager"))
    plain, compiled = (make_model("agem", width=4, compile=value) for value in (False, True))
    torch.testing.assert_close(*(model.observe(*reach_task(model, 1)) for model in (plain, compiled)))
    torch.compiler.reset()


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("--model derpp_dualhsic --task_sizes 8,1,1", 0, "in task 2, 3, the mask leaves one class"),
        ("--model er_ace --task_sizes 8,1,1", 0, "in task 3, the mask leaves one class"),
        ("--model xder_rpc --task_sizes 9,1", 2, "would never be learnt"),
        ("--model icarl --buffer_size 6", 2, "cannot hold one of each of 10 classes"),
        ("--model gdumb --buffer_size 6", 2, "cannot hold one of each of 10 classes"),
        ("--model er --classifier ncm --buffer_size 6", 2, "cannot hold one of each of 10 classes"),
        ("--model er --classifier ncm --buffer_size 10", 0, "the buffer has no image of"),
    ],
)
def test_a_class_that_cannot_be_learnt_is_named(words, status, message, cli):
    found, _, err = cli(*words.split(), *flags(**QUICK))
    assert found == status and message in err


def test_only_arithmetic_that_is_done_is_billed():
    def flop(**settings):
        return dualhsic.run(stop_after=2, **QUICK | settings)["cost"]

    control = flop(model="er_dualhsic", lambda_x=0, lambda_y=0, lambda_ha=0)
    assert (
        control["training_flop"]
        == flop(model="er")["training_flop"]
        < flop(model="er_dualhsic")["training_flop"]
    )
    plain = flop(model="sgd")
    # The Fisher estimate takes each of the 96 images forward and backward, which counts as three passes.
    assert flop(model="ewc_on")["training_flop"] == plain["training_flop"] + 96 * 3 * plain["prediction_flop"]
