"""Terms, initial weights and checkpoints in combinations that are easy to get silently wrong."""

from pathlib import Path

import pytest
import torch

import dualhsic
from dualhsic.studies.sweeps.search import plan_searches
from dualhsic.training.building.resolve import resolve
from dualhsic.training.pretrained import load_weights
from dualhsic.utils.errors import UserError
from helpers import QUICK, ROOT, assert_same_run, make_model, reach_task, saved


@pytest.mark.parametrize("freeze", ["all", "after_first_task"])
@pytest.mark.parametrize("addon", ["dualhsic", "temporal_hsic", "bfp"])
def test_an_addon_that_reaches_no_trainable_weight_is_refused_before_training(addon, freeze):
    with pytest.raises(UserError, match=f"the terms of {addon} .* --freeze {freeze}"):
        dualhsic.run(model="er", addons=addon, freeze=freeze, run_dir="run", **QUICK)
    assert not Path("run").exists()


def test_a_plugins_term_that_reaches_no_trainable_weight_is_refused(plugin):
    file = plugin("""
        @register_model
        class Sparse(Er):
            NAME = "sparse"

            def compute_loss(self, inputs, labels):
                step = super().compute_loss(inputs, labels)
                step.terms["sparsity"] = step.stream.features[-1].abs().mean()
                return step
    """)
    settings = QUICK | {"model": "sparse", "plugin": file, "stop_after": 2}
    dualhsic.run(freeze="after_first_task", **settings)
    with pytest.raises(UserError, match="the term sparsity has no gradient"):
        dualhsic.run(freeze="all", **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "derpp", "replay_together": True},
        {"model": "derpp"},
        {"model": "er"},
        {"model": "er_mir", "plugin": ROOT / "examples/own_replay.py"},
    ],
)
def test_the_old_network_agrees_with_the_new_one_at_equal_weights(settings):
    model = make_model(**settings, addons="bfp,kd", backbone="resnet18", width=4)
    inputs, labels, _ = reach_task(model, 1)
    terms = model.compute_loss(inputs, labels).terms
    assert terms["bfp"].item() == pytest.approx(0, abs=1e-6) == terms["kd"].item()


def test_the_bottleneck_gets_the_images_and_labels_that_cutmix_has_mixed(monkeypatch):
    model = make_model("gdumb", addons="dualhsic", hbr_stream=1, width=4)
    inputs, labels, _ = reach_task(model, 1)
    calls, network_inputs = [], []
    monkeypatch.setattr(model.dualhsic, "terms", lambda *arguments, **_: calls.append(arguments[4:]) or {})
    model.net.register_forward_pre_hook(lambda _, arguments: network_inputs.append(arguments[0]))
    for _ in range(8):
        network_inputs.clear()
        model.compute_loss(inputs, labels)
        images, targets = calls[-1]
        assert torch.equal(images, network_inputs[0])
        if targets.dim() == 2:
            mixed_share = (images != inputs).any(1).float().mean((1, 2)).max().item()
            assert targets[range(len(labels)), labels].min().item() == pytest.approx(
                1 - mixed_share, abs=0.02
            )
    assert any(targets.dim() == 2 for _, targets in calls)


@pytest.mark.parametrize("scale", [1, 255, 10**5])
def test_cka_of_a_batch_with_itself_is_one_at_any_scale(scale):
    torch.manual_seed(0)
    images = (scale * torch.rand(32, 3, 8, 8)).requires_grad_()
    value = dualhsic.hsic(images, images, estimator="cka")
    assert value.item() == pytest.approx(1) and torch.autograd.grad(value, images)[0].isfinite().all()


@pytest.mark.parametrize(
    ("prefix", "other_prefix"),
    [("net.", "old_net."), ("module.net.", "module.old_net."), ("encoder.", ""), ("model.backbone.", "")],
)
def test_pretrained_weights_are_found_inside_a_wrapper(prefix, other_prefix):
    source, other, target = (make_model("sgd", backbone="resnet18", width=4, seed=n).net for n in range(3))
    state = source.state_dict(prefix=prefix) | (other.state_dict(prefix=other_prefix) if other_prefix else {})
    torch.save({"model": state | {"classes_so_far": torch.arange(4)}}, "weights.pt")
    load_weights(target, "weights.pt", fresh_classifier=False)
    torch.testing.assert_close(target.state_dict(), source.state_dict())


def test_a_file_with_two_fitting_networks_is_refused():
    net = make_model("sgd", backbone="resnet18", width=4).net
    torch.save(net.state_dict(prefix="student.") | net.state_dict(prefix="teacher."), "weights.pt")
    with pytest.raises(UserError, match=r"several such networks: student\., teacher\."):
        load_weights(net, "weights.pt", fresh_classifier=True)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"backbone": "torchvision:vit_b_16", "pretrained": "hub"}, 3e-5),
        ({"backbone": "hf:facebook/dinov2-small"}, 3e-5),
        ({"backbone": "hf:facebook/dinov2-small", "lr": 1e-4}, None),
        ({"backbone": "hf:facebook/dinov2-small", "backbone_lr": None}, None),
        ({"backbone": "torchvision:vit_b_16"}, None),
        ({"backbone": "resnet18", "pretrained": "run"}, None),
    ],
)
def test_a_librarys_pretrained_layers_get_a_fine_tuning_rate(settings, expected):
    values = resolve({"model": "er", **settings}).values
    assert values["backbone_lr"] == expected and (values["lr"] == 1e-3) == bool(expected)


def test_a_search_keeps_the_fine_tuning_rate():
    axes = {"model": ["er"], "backbone": ["torchvision:vit_b_16"], "pretrained": ["hub"]}
    (search,) = plan_searches(axes, {}, None, Path("out"))
    assert resolve({**search.given, "lr": 0.1}).values["backbone_lr"] == 3e-5


def test_a_checkpoint_holds_only_the_used_rows_of_the_buffer():
    settings = QUICK | {"model": "derpp", "buffer_size": 5000}
    dualhsic.run(run_dir="resumed", stop_after=1, **settings)
    assert len(saved("resumed")["model"]["weights"]["buffer.images"]) == 96  # two epochs of 48 images
    dualhsic.run(run_dir="resumed", resume=True, stop_after=2)
    dualhsic.run(run_dir="whole", stop_after=2, **settings)
    assert_same_run("resumed", "whole")
