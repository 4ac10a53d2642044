"""The parts of the fast recipe, each against its formula written the slow way."""

import copy
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.neighbors import NearestCentroid
from torch.nn import functional as F
from torch.utils.flop_counter import FlopCounterMode

import dualhsic
from dualhsic.models.utils.balancing import herded_choice, herding
from dualhsic.models.utils.masking import cross_entropy, hide
from dualhsic.training.building.registry import BASE_METHODS, DATASETS
from dualhsic.training.building.resolve import resolve
from dualhsic.training.cost import cost
from dualhsic.training.start import load_tasks
from dualhsic.utils.discriminant import Discriminant
from dualhsic.utils.errors import Interrupted
from dualhsic.utils.system import hardware
from helpers import (
    QUICK,
    as_release,
    assert_same_run,
    at_step,
    make_model,
    random_task,
    reach_task,
    record_draws,
    saved,
    scores_of,
)

OLD_NETWORK = "temporal_hsic,kd,bfp"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def slow_temporal(new, old):
    def operator(features):
        rows = torch.stack([row / row.norm() for row in features.double()])
        n = len(rows)
        centre = torch.eye(n).double() - 1 / n
        gram = centre @ rows @ rows.T @ centre
        gram = n * gram / gram.trace()
        return gram @ torch.linalg.inv(gram + torch.eye(n))

    ours, theirs = operator(new), operator(old)
    return 1 - (ours @ theirs).trace() / (ours.norm() * theirs.norm())


def test_temporal_hsic_is_its_formula():
    new, old = torch.rand(12, 30, requires_grad=True), torch.rand(12, 7, requires_grad=True)
    ours, theirs = dualhsic.temporal_hsic(new, old), slow_temporal(new, old)
    torch.testing.assert_close(ours, theirs.float())
    gradient, to_old = torch.autograd.grad(ours, [new, old], allow_unused=True)
    torch.testing.assert_close(gradient, torch.autograd.grad(theirs, new)[0])
    assert to_old is None
    assert dualhsic.temporal_hsic(new, 3 * new @ torch.linalg.qr(torch.randn(30, 30))[0]) < 1e-5


@pytest.mark.parametrize("rows", [torch.ones(5, 3), torch.zeros(5, 3), torch.ones(1, 3)])
def test_temporal_hsic_stays_finite(rows):
    value = dualhsic.temporal_hsic(rows.requires_grad_(), torch.rand(len(rows), 3))
    assert value.isfinite() and torch.autograd.grad(value, rows)[0].isfinite().all()


@pytest.mark.parametrize("base", BASE_METHODS)
def test_an_unchanged_network_agrees_with_its_old_copy(base):
    model = make_model(base, addons=OLD_NETWORK, width=4)
    terms = model.compute_loss(*reach_task(model, 1)[:2]).terms
    assert all(abs(terms[name]) < 1e-4 for name in OLD_NETWORK.split(","))


def test_the_three_terms_are_their_formulas_and_share_one_pass():
    model = make_model("er", addons=OLD_NETWORK, width=4, kd_weight=3, bfp_weight=7, temporal_weight=4)
    inputs, labels, images = reach_task(model, 1)
    old_net, statistics = copy.deepcopy(model.net), copy.deepcopy(model.old_network.state_dict())
    for _ in range(3):
        model.observe(inputs, labels, images)
    drawn, passes = record_draws(model), []
    model.old_network.register_forward_hook(lambda *_: passes.append(1))
    terms = model.compute_loss(inputs, labels).terms

    both = torch.cat([inputs, drawn[0][0]])
    now, old = model.net(both), old_net(both)
    p, q = ((output.logits[:, :2] / 2).softmax(1) for output in (old, now))
    h, projection = now.features[-1], model.backward_projection
    projected = h @ (torch.eye(16) + projection.weight).T + projection.bias
    expected = {
        "kd": 3 * (p * (p / q).log()).sum(1).mean(),
        "bfp": 7 * (projected - old.features[-1]).square().mean(1).sqrt().mean(),
        "temporal_hsic": 4 * slow_temporal(h, old.features[-1]).float(),
    }
    torch.testing.assert_close({name: terms[name] for name in expected}, expected, rtol=1e-2, atol=1e-6)
    assert passes == [1] and projection.weight.any() and min(expected.values()) > 1e-5
    torch.testing.assert_close(model.old_network.state_dict(), statistics, rtol=0, atol=0)


def test_ema_predicts_with_the_weighted_mean_of_the_steps():
    model = make_model("sgd", addons="ema", ema_decay=0.5, width=4)
    batch, history = reach_task(model, 0), []
    for _ in range(3):
        model.observe(*batch)
        history.append(copy.deepcopy(model.net.state_dict()))
    mean = copy.deepcopy(model.net).eval()
    mean.load_state_dict(
        {key: sum(w * s[key] for w, s in zip((1, 2, 4), history, strict=True)) / 7 for key in history[0]}
    )
    torch.testing.assert_close(model.eval()(batch[0]), mean(batch[0]).logits)


@pytest.mark.parametrize("side", [8, 22])
def test_fastnet_gives_the_same_outputs_without_gradients(side):
    net, inputs = (
        make_model("sgd", backbone="fastnet", width=4, image_size=side).net,
        torch.randn(3, 3, side, side),
    )
    expected = net(inputs)
    with torch.no_grad():
        torch.testing.assert_close(net(inputs).features, expected.features)
    torch.testing.assert_close(expected.features[-1], expected.features[-2].mean((2, 3)))


def test_label_smoothing_is_torchs_on_the_visible_classes():
    logits, labels = torch.randn(6, 5, requires_grad=True), torch.tensor([2, 3, 4, 2, 2, 3])
    ours = cross_entropy(make_model("sgd", label_smoothing=0.2), hide(logits, torch.arange(5) < 2), labels)
    theirs = F.cross_entropy(logits[:, 2:], labels - 2, label_smoothing=0.2)
    torch.testing.assert_close(
        [ours, *torch.autograd.grad(ours, logits)], [theirs, *torch.autograd.grad(theirs, logits)]
    )


def test_ers_flags_give_replay_a_loss_of_its_own():
    model = make_model("er", use_cl_mask=True, replay_ce_weight=0.25, replay_seen_only=True, width=4)
    step = model.compute_loss(*reach_task(model, 1)[:2])
    expected = {
        "ce": F.cross_entropy(step.stream.logits[:, 2:4], step.stream.labels - 2),
        "replay_ce": 0.25 * F.cross_entropy(step.replay.logits[:, :4], step.replay.labels),
    }
    torch.testing.assert_close(step.terms, expected)


def test_the_rate_rises_and_falls_within_each_task_and_the_first_is_longer(monkeypatch):
    rates = []
    at_step(monkeypatch, range(99), lambda model: rates.append(model.opt.param_groups[0]["lr"]))
    dualhsic.run(
        **QUICK | {"n_epochs": 5},
        model="sgd",
        lr=0.1,
        lr_scheduler="triangle",
        first_task_factor=2,
        stop_after=2,
    )
    expected = [np.interp((np.arange(n) + 0.5) / n, [0, 0.1, 1], [0, 0.1, 0]) for n in (30, 15)]
    np.testing.assert_allclose(rates, np.concatenate(expected))


def test_herding_follows_its_definition_and_keeps_the_best_when_it_shrinks():
    features, chosen = np.random.default_rng(0).random((40, 6)), []
    for _ in range(9):
        rest = [row for row in range(40) if row not in chosen]
        chosen.append(
            min(rest, key=lambda row: np.linalg.norm(features[[*chosen, row]].mean(0) - features.mean(0)))
        )
    assert herding(features, 9) == chosen
    found = herded_choice(np.array([0] * 6 + [1] * 2), np.full(40, 2), features, 10)
    assert found.tolist() == [0, 1, 2, 3, 6, 7, *(8 + row for row in chosen[:4])]


@pytest.mark.parametrize("policy", ["balanced", "herding"])
@pytest.mark.parametrize("base", BASE_METHODS)
def test_the_classes_get_equal_shares(base, policy):
    model = make_model(base, buffer_policy=policy, buffer_size=13, width=4)
    reach_task(model, 2)
    assert sorted(model.buffer.labels.bincount().tolist()) == [3, 3, 3, 4]
    assert model.buffer.logits.any(1).all() == model.STORES_LOGITS


def test_lda_is_scikit_learns_also_after_an_affine_drift():
    labels = torch.arange(4).repeat(100)
    features = torch.randn(400, 6) @ torch.randn(6, 6) + torch.randn(4, 6)[labels]
    drifted = features @ (torch.eye(6) + 0.1 * torch.randn(6, 6)) + 1
    ours, old = Discriminant(5, 6), labels < 2
    ours.add(features[old], labels[old])
    ours.follow_drift(features[~old], drifted[~old])
    ours.add(drifted[~old], labels[~old])
    theirs = LinearDiscriminantAnalysis("lsqr", shrinkage=0.15).fit(drifted.numpy(), labels.numpy())
    weights, biases = ours.linear_rule(0.15)
    np.testing.assert_allclose(weights[:4], theirs.coef_, atol=0.02, rtol=0.02)
    np.testing.assert_allclose(biases[:4], theirs.intercept_ - np.log(0.25), atol=0.05, rtol=0.02)
    assert biases[4] == -torch.inf


def test_ncm_is_the_nearest_centroid_of_the_buffer():
    model = make_model("er", width=4)
    reach_task(model, 2)
    held, images = model.buffer.at(np.arange(len(model.buffer))), random_task(model, 0, 50, seed=1).images
    ours = scores_of(model, "ncm", torch.from_numpy(images)).argmax(1)
    known, asked = (
        F.normalize(model.run_net(model.transform.normalise(part)).features[-1]).detach().double()
        for part in (held.images, torch.from_numpy(images))
    )
    centroids = F.normalize(
        torch.from_numpy(NearestCentroid().fit(known.numpy(), held.labels.numpy()).centroids_)
    )
    assert (ours == torch.cdist(asked, centroids).argmin(1)).float().mean() > 0.95 and len(ours.unique()) > 1


def test_classifiers_and_averaging_leave_training_alone_and_are_loaded_again():
    settings = QUICK | {"model": "derpp", "buffer_policy": "herding", "stop_after": 3}
    plain = dualhsic.run(run_dir="plain", **settings)
    result = dualhsic.run(run_dir="lda", classifier="lda", **settings)
    dualhsic.run(run_dir="ema", addons="ema", **settings)
    assert len({Path(f"{name}/losses.jsonl").read_text() for name in ("plain", "lda", "ema")}) == 1
    assert result["classifiers"]["linear"]["class_il"] == plain["class_il"]
    assert result["class_il"] == result["classifiers"]["lda"]["class_il"]
    assert result["class_il"]["accuracy"] > plain["class_il"]["accuracy"] + 10
    for folder, name in (("lda", None), ("plain", "ncm")):
        trained = dualhsic.load_model(folder, classifier=name)
        images, labels = next(load_tasks(trained.model.config).evaluation.of_classes(range(2)).batches(999))
        accuracy = 100 * (next(trained.scores([images])).argmax(1) == labels).float().mean().item()
        assert accuracy == pytest.approx(result["classifiers"][name or "lda"]["class_il"]["matrix"][-1][0])
    with pytest.raises(dualhsic.UserError, match="--all_classifiers"):
        dualhsic.load_model("plain", classifier="lda")
    with pytest.raises(dualhsic.UserError, match="needs a buffer"):
        dualhsic.run(model="sgd", classifier="ncm")


@pytest.mark.slow
@pytest.mark.parametrize("base", ["er", "xder_rpc_dualhsic"])
def test_all_parts_together_resume_exactly(base, monkeypatch):
    settings = QUICK | {"model": base, "addons": f"ema,{OLD_NETWORK}", "preset": "fast", "stop_after": 3}
    settings |= {"classifier": "lda", "buffer_policy": "herding", "feature_width": 16, "bn_reestimate": 1}
    whole = dualhsic.run(run_dir="whole", **settings)
    at_step(monkeypatch, (8, 14, 20), lambda _: os.kill(os.getpid(), signal.SIGTERM))
    for _ in range(3):
        with pytest.raises(Interrupted):
            dualhsic.run(run_dir="parts", resume=True, **settings)
    with pytest.raises(dualhsic.UserError, match="middle of a task"):
        dualhsic.load_model("parts")
    parts = dualhsic.run(run_dir="parts", resume=True)
    assert_same_run("parts", "whole")
    assert (parts["cost"], parts["classifiers"]) == (whole["cost"], whole["classifiers"])


@pytest.mark.parametrize(
    ("name", "addons"), [("er", OLD_NETWORK), ("derpp_dualhsic", ""), ("er_ace", "olap")]
)
def test_the_arithmetic_is_what_torch_counts(name, addons):
    model = make_model(name, addons=addons, backbone="resnet18", width=8, image_size=16)
    batch = reach_task(model, 1)
    before = cost(model, True)["training_flop"]
    with FlopCounterMode(display=False) as counter:
        model.observe(*batch)
    assert cost(model, True)["training_flop"] - before == pytest.approx(counter.get_total_flops(), rel=0.03)


def test_the_kept_bytes_are_sorted_by_kind():
    model = make_model("derpp", addons="kd", classifier="lda", buffer_size=10, width=4)
    network = sum(tensor.nbytes for tensor in model.net.state_dict().values())
    assert cost(model, True)["kept_bytes"] == {
        "images": 10 * (8 * 8 * 3 + 8),
        "logits": 10 * 6 * 4,
        "statistics": 4 * (6 + 6 * 16 + 16 * 16),
        "old_networks": 2 * network,
        "network": network,
    }


@pytest.mark.parametrize("dataset", DATASETS.bundled())
def test_the_fast_preset_leaves_the_method_alone(dataset):
    plain, fast = (
        resolve({"model": "derpp", "dataset": dataset, "preset": p}).values for p in (None, "fast")
    )
    assert fast["backbone"] == "fastnet" and fast["lr_scheduler"] == "triangle"
    assert all(plain[name] == fast[name] for name in ("addons", "classifier", "buffer_policy", "use_cl_mask"))


def test_auto_takes_bf16_where_the_cpu_has_it_but_not_for_a_run_that_began_without(monkeypatch):
    settings = QUICK | {"model": "er", "amp": "auto"}
    monkeypatch.setattr(hardware, "_cpu_info", lambda: {"flags": "avx2 avx512f"})
    assert dualhsic.run(run_dir="old", stop_after=1, **settings)["precision"] == "fp32"
    torch.save(
        {k: v for k, v in as_release(saved("old"), "0.4").items() if k not in ("precision", "arithmetic")},
        "old/checkpoint.pt",
    )
    monkeypatch.setattr(hardware, "_cpu_info", lambda: {"flags": "avx512_bf16"})
    assert dualhsic.run(run_dir="new", stop_after=1, **settings)["precision"] == "bf16"
    resumed = dualhsic.run(run_dir="old", resume=True, stop_after=2)
    assert (resumed["precision"], resumed["cost"]["training_flop"]) == ("fp32", None)


def test_a_plugin_cannot_take_the_name_of_a_setting(plugin, cli):
    code = """
    @dataclass(frozen=True)
    class Own(Settings):
        classifier: int = setting(3, "")
    @register_model
    class Mine(Er):
        NAME, SETTINGS = "mine", [Own]
    """
    status, _, err = cli("--plugin", plugin(code), "--model", "mine")
    assert status == 2 and "Own declares --classifier, which exists already" in err
