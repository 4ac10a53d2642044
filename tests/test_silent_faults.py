"""Ways in which a run could go wrong without a word."""

import copy
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn import functional as F

import dualhsic
from dualhsic.datasets.utils.tasks import ImageSet, Problem
from dualhsic.training.building.model import build_model
from dualhsic.training.building.resolve import resolve
from dualhsic.training.experiment import Run
from dualhsic.training.start import Start, load_tasks
from dualhsic.utils.errors import Interrupted
from dualhsic.utils.system import hardware
from helpers import QUICK, assert_same_run, at_step, flags, make_model, reach_task, write_classes

OWN = {"dataset": "seq-folder", "backbone": "smallcnn", "image_size": 8, "n_epochs": 1, "non_verbose": True}


def stop_at(monkeypatch, step):
    at_step(monkeypatch, [step], lambda _: os.kill(os.getpid(), signal.SIGTERM))


@pytest.mark.parametrize("start", ["pretrained", "loadcheck"])
def test_every_copy_of_the_network_starts_from_the_loaded_weights(start):
    torch.save(weights := make_model("sgd", (10,), seed=5).net.state_dict(), "weights.pt")
    config = resolve({"model": "clser", "addons": "ema,kd,ocm", "classifier": "lda", start: "weights.pt"})
    model = Run(Start(config), load_tasks(config), torch.device("cpu")).model
    nets = [module for module in model.modules() if type(module) is type(model.net)]
    assert len(nets) == 7
    assert all(torch.equal(net.layers[0][0].weight, weights["layers.0.0.weight"]) for net in nets)


COUNTER = """
@register_addon
class {0}(ContinualModel):
    NAME = "{0}"
    {0} = 0
    def observe(self, *batch):
        self.{0} += 1
        self.opt.param_groups[0]["lr"] = 0.1 / self.{0} ** 0.1 + 0.01 / getattr(self, "first")
        return super().observe(*batch)
    def get_extra_state(self): return self.{0}
    def set_extra_state(self, state): self.{0} = state
"""


@pytest.mark.parametrize("base", ["clser", "xder_rpc", "er"])
def test_an_add_ons_state_hides_no_other(base, plugin, monkeypatch):
    file = plugin(COUNTER.format("first") + COUNTER.format("second"))
    settings = QUICK | {"model": base, "addons": "first,second", "plugin": file, "stop_after": 2}
    dualhsic.run(run_dir="whole", buffer_size=20, **settings)
    stop_at(monkeypatch, 9)
    with pytest.raises(Interrupted):
        dualhsic.run(run_dir="parts", buffer_size=20, **settings)
    dualhsic.run(run_dir="parts", resume=True, plugin=file)
    assert_same_run("parts", "whole")


@pytest.mark.parametrize("policy", ["herding", "balanced"])
@pytest.mark.parametrize("size", [200, 12])
def test_the_buffer_keeps_every_domain(policy, size):
    """An image's first pixel is its domain. Each task is taken by a model that resumes the last one's."""
    config = resolve({"model": "er", "buffer_policy": policy, "buffer_size": size, "width": 2})
    problem = Problem(list("abcde"), [5] * 4, 8, [0.5] * 3, [0.25] * 3, 1, False, domains=list("wxyz"))
    state, rng = None, np.random.default_rng(0)
    for task in range(4):
        model = build_model(config, problem)
        if state:
            model.load_state_dict(state[0])
            model.load_generator_states(state[1])
        images = rng.integers(256, size=(400, 8, 8, 3), dtype=np.uint8)
        images[:, 0, 0, 0], model.current_task = task, task
        model.finish_task(ImageSet(images, np.arange(400), np.arange(400) % 5))
        state = copy.deepcopy(model.state_dict()), model.generator_states()
    counts = np.zeros((4, 5), int)
    np.add.at(counts, (model.buffer.images[:, 0, 0, 0], model.buffer.labels), 1)
    assert counts.sum(1).tolist() == [size // 4] * 4 and np.ptp(counts) <= 1


@pytest.fixture
def scored(cli, monkeypatch):
    """Runs `evaluate`, and returns the images that it scored."""

    def call(*words):
        seen, scores = [], dualhsic.TrainedModel.scores

        def watched(self, batches):
            seen.extend(batches := list(batches))
            return scores(self, batches)

        with monkeypatch.context() as patch:
            patch.setattr(dualhsic.TrainedModel, "scores", watched)
            status, _, err = cli("evaluate", *words)
        assert status == 0, err
        return sorted(image.numpy().tobytes() for batch in seen for image in batch)

    return call


def contents(images):
    return sorted(pixels.tobytes() for pixels in images.pixels(slice(None)))


@pytest.mark.slow
@pytest.mark.parametrize("folders", [["set"], ["set/train", "set/test"]])
def test_evaluate_scores_the_validation_set_of_a_run_that_has_one(folders, scored):
    for seed, folder in enumerate(folders):
        write_classes(Path(folder), {"elm": 20, "oak": 20}, seed=seed)
    settings = OWN | {"data_path": "set", "seed": 3}
    dualhsic.run(run_dir="run", validation=30, train_per_class=7, **settings)
    tasks = load_tasks(resolve(settings | {"validation": 30, "train_per_class": 7}))
    assert scored("run") == scored("run", "--data_path", "set") == contents(tasks.evaluation)
    assert scored("run", "--split", "train") == contents(tasks.train)
    assert scored("run", "--split", "test") == contents(load_tasks(resolve(settings)).evaluation)


@pytest.mark.slow
def test_evaluate_scores_no_image_that_an_earlier_run_trained_on(scored):
    write_classes(Path("old"), {"elm": 20, "oak": 20})
    write_classes(Path("new"), {"ash": 10, "yew": 10}, seed=1)
    dualhsic.run(run_dir="first", data_path="old", **OWN)
    dualhsic.run(run_dir="second", extend="first", data_path="new", seed=1)
    old, new = (contents(load_tasks(resolve(OWN | {"data_path": p})).evaluation) for p in ("old", "new"))
    shutil.rmtree("first")
    assert (scored("second", "--data_path", "old"), scored("second")) == (old, new)
    shutil.copytree("new", "old", dirs_exist_ok=True)
    assert scored("second", "--data_path", "old") == sorted(old + new)


def test_a_sweep_takes_no_run_that_has_gone_past_its_stop(cli):
    words = ["sweep", *flags(**QUICK), "--stop_after", 2, "--out", "out", "--dry_run"]
    folder = f"out/{cli(*words)[1].split()[1]}"
    dualhsic.run(run_dir=folder, stop_after=2, **QUICK)
    assert cli(*words)[1].startswith("finished")
    dualhsic.run(run_dir=folder, resume=True)
    assert cli(*words)[1].startswith("new")


def test_a_sweep_tells_tables_of_labels_apart(cli):
    words = ["sweep", "--dataset", "seq-folder", "--labels", "fine.csv", "coarse.csv", "--dry_run"]
    assert len({line.split()[1] for line in cli(*words)[1].splitlines()}) == 2


def test_a_sweep_sees_an_edited_import(plugin, cli):
    code = """
from torch.nn.functional import {} as distance
@register_model
class Mine(Er):
    NAME = "mine"
"""
    words = ["sweep", "--model", "mine", *flags(**QUICK), "--stop_after", 1, "--out", "out", "--dry_run"]
    folder = cli(*words, "--plugin", file := plugin(code.format("mse_loss")))[1].split()[1]
    dualhsic.run(run_dir=f"out/{folder}", model="mine", plugin=file, stop_after=1, **QUICK)
    assert cli(*words, "--plugin", file)[1].startswith("finished")
    assert cli(*words, "--plugin", plugin(code.format("l1_loss")))[1].startswith("new")


@pytest.mark.parametrize(
    ("model", "dataset", "size", "values"),
    [
        ("icarl", "seq-tinyimg", 500, {"lr": 0.03}),
        ("der", "seq-tinyimg", 200, {"alpha": 0.1}),
        ("derpp", "seq-tinyimg", 200, {"beta": 1}),
        ("er", "seq-tinyimg", 500, {"lr": 0.03}),
        ("clser", "seq-tinyimg", 500, {"lr": 0.05, "stable_model_update_freq": 0.05}),
        ("clser", "seq-cifar10", 5120, {"stable_model_update_freq": 0.8, "plastic_model_update_freq": 1}),
        ("clser", "perm-mnist", 5120, {"stable_model_update_freq": 0.9}),
    ],
)
def test_published_cells_borrow_nothing(model, dataset, size, values):
    config = resolve({"model": model, "dataset": dataset, "buffer_size": size})
    assert not config.borrowed and values.items() <= config.values.items()


@pytest.mark.parametrize("flag", ["--eta", "--p-eta"])
def test_mammoths_flags_of_star(flag, cli):
    out = cli("--model", "xder_rpc_star", flag, 0.25, "--m", 0.5, "--p-steps", 1, "--dry_run")[1]
    assert "constr_eta 0.25 flag constr_margin 0.5 flag" in " ".join(out.split())


def test_a_plugins_setting_is_not_taken_for_mammoths(plugin, cli):
    file = plugin("""
        @dataclass(frozen=True)
        class Own(Settings):
            eta: float = setting(1.0, "")
        @register_model
        class Mine(Er):
            NAME, SETTINGS = "mine", [Own]
    """)
    assert "\neta " in cli("--plugin", file, "--model", "mine", "--eta", 2, "--dry_run")[1]


@pytest.mark.parametrize(
    ("settings", "flag"),
    [
        ({"compile": True, "cuda_graphs": True}, "--cuda_graphs"),
        ({"tf32": True}, "--tf32"),
        ({"channels_last": True, "backbone": "resnet18"}, "--channels_last"),
        ({"code_optimization": 1}, None),
    ],
)
def test_an_idle_hardware_flag_is_named(settings, flag, capsys):
    config = resolve(QUICK | settings)
    Run(Start(config), load_tasks(config), torch.device("cpu")).introduce()
    err = capsys.readouterr().err
    assert f"{flag} has no effect" in err if flag else "has no effect" not in err


def test_a_bf16_run_goes_on_in_fp16_on_a_v100(monkeypatch, capsys):
    stop_at(monkeypatch, 4)
    with pytest.raises(Interrupted):
        dualhsic.run(run_dir="run", amp="bf16", stop_after=1, **QUICK)
    # The choice of precision sees a V100, and the arithmetic stays on the CPU.
    card, dtype = torch.device("cuda"), hardware._autocast_dtype
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda **_: False)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "V100")
    monkeypatch.setattr("dualhsic.training.precision.takes_bf16", lambda _: hardware.takes_bf16(card))
    monkeypatch.setattr(hardware, "_autocast_dtype", lambda amp, _: dtype(amp, card))
    assert dualhsic.run(run_dir="run", resume=True)["precision"] == "fp16"
    assert "precision: bf16 to fp16" in capsys.readouterr().err


@pytest.mark.parametrize("side", [10, 14])
def test_pooling_needs_no_sizes_that_divide(side, monkeypatch):
    """As on MPS."""
    from dualhsic.models.utils.features import selected

    maps = torch.randn(2, 3, side // 2, 6)
    expected = F.adaptive_avg_pool2d(maps, (4, 1)).flatten(1)
    for name in ("adaptive_avg_pool1d", "adaptive_avg_pool2d"):
        monkeypatch.delattr(F, name)
    model = make_model("er_lider", image_size=side, classifier="lda", lda_layers=[1])
    torch.testing.assert_close(selected(model, [dualhsic.BackboneOutput(None, [None, maps])]), expected)
    assert model.observe(*reach_task(model, 1))["lip_lower"].isfinite()
