import pytest
import torch

import dualhsic
from dualhsic.training.building.registry import BASE_METHODS
from dualhsic.training.pretrained import load_weights
from helpers import QUICK, flags, make_model, reach_task, result_of, saved, shared


def resnet(classes, seed, width=4):
    return make_model("sgd", (classes,), backbone="resnet18", width=width, seed=seed).net


@pytest.mark.slow
def test_pretraining_on_the_sample_then_a_continual_run(cli):
    command = [
        "pretrain",
        "--data_path",
        shared("data/tiny-imagenet"),
        "--width",
        4,
        "--n_epochs",
        1,
        "--debug_mode",
    ]
    status, out, _ = cli(*command)
    assert status == 0 and "--pretrained data/pretrained/resnet18-4" in out
    assert "finished already" in cli(*command)[2]
    assert (
        cli(
            "--backbone",
            "resnet18",
            "--pretrained",
            "data/pretrained/resnet18-4",
            "--lr",
            1e-9,
            "--stop_after",
            2,
            "--run_dir",
            "run",
            *flags(**QUICK),
        )[0]
        == 0
    )
    before, after = (saved(folder)["model"]["weights"] for folder in ("data/pretrained/resnet18-4", "run"))
    torch.testing.assert_close(after["net.layer3.0.conv1.weight"], before["net.layer3.0.conv1.weight"])
    assert (len(before["net.classifier.bias"]), len(after["net.classifier.bias"])) == (200, 10)
    assert result_of("run")["pretraining"]["config"]["lr_milestones"] == [20, 30, 40, 45]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda weights: weights | {"predictor.0.weight": torch.ones(1)},
        lambda weights: {f"module.{key}": value for key, value in weights.items()},
        lambda weights: {"model": {f"net.{key}": value for key, value in weights.items()}, "args": {"lr": 1}},
    ],
)
@pytest.mark.parametrize("classes", [10, 200])
def test_foreign_state_dicts_load_with_a_fresh_classifier(wrap, classes, capsys):
    source, net = resnet(classes, 1), resnet(10, 2)
    fresh = net.classifier.weight.clone()
    torch.save(wrap(dict(source.state_dict())), "weights.pt")
    load_weights(net, "weights.pt", fresh_classifier=True)
    assert torch.equal(net.layer4[1].conv2.weight, source.layer4[1].conv2.weight)
    assert torch.equal(net.classifier.weight, fresh) and "classifier.weight" in capsys.readouterr().err


def test_keys_that_do_not_fit_are_named():
    weights = dict(resnet(10, 1).state_dict())
    weights["stem.weight"] = weights.pop("conv1.weight")
    weights["bn1.bias"] = torch.zeros(9)
    torch.save(weights, "weights.pt")
    with pytest.raises(
        dualhsic.UserError, match=r"(?s)missing: conv1.weight.*unknown: stem.weight.*bn1.bias \(9,\)"
    ):
        load_weights(resnet(10, 2), "weights.pt", fresh_classifier=True)


@pytest.mark.slow
@pytest.mark.parametrize("base", BASE_METHODS)
def test_dualhsic_steps_on_efficientnet_at_84_pixels(base):
    model = make_model(f"{base}_dualhsic", dataset="seq-miniimagenet", buffer_size=4)
    assert [tuple(layer.shape[1:3]) for layer in model.probe().features] == [
        (32, 42),
        (16, 42),
        (24, 21),
        (48, 11),
        (88, 6),
        (120, 6),
        (208, 3),
        (1408, 3),
        (1408,),
    ]
    terms = model.observe(*reach_task(model, 1, n=4))
    assert all(terms[name].isfinite() and terms[name] != 0 for name in ("hbr_x", "hbr_y", "ha"))
