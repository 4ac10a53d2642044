"""Captured steps against eager ones, under simulated CUDA graphs. On a GPU, under real ones too:

python -m pytest tests/test_cuda_graphs.py -k "not simulated"
"""

import os
import signal
from dataclasses import replace

import pytest
import torch

import dualhsic
from dualhsic.config.general import Hardware
from dualhsic.models.utils import cuda_graphs
from dualhsic.models.utils.executor import Executor
from dualhsic.studies.bench import doctor
from dualhsic.training.building.registry import ADDONS, BASE_METHODS, MODELS
from dualhsic.utils.errors import Interrupted
from dualhsic.utils.system.hardware import torch_configured
from helpers import (
    QUICK,
    ROOT,
    applicable,
    assert_same_run,
    at_step,
    result_of,
    saved,
    second_task_on,
    slow_except,
    take_step,
)
from simulated_cuda import simulate_cuda

# Each epoch has two full batches and a partial one, and the learning rate changes after the third.
SETTINGS = QUICK | {
    "n_epochs": 4,
    "train_per_class": 20,
    "drop_last": False,
    "lr_scheduler": "multisteplr",
    "lr_milestones": [3],
    "optim_mom": 0.5,
    "eval_every": 7,
    "stop_after": 3,
    "buffer_size": 30,
    "fisher_samples": 8,
    "deterministic": True,
}
STEPS_PER_TASK = 12
EAGER_MODELS = {"gdumb": "GDumb", "xder": "XDer", "derpp_ocm": "OCM", "er_ace_ocm": "OCM"}
FROZEN_MODELS = ["frozen_lda", "ranpac", "refit", "simplecil"]
CASES = {
    **{name: {"model": name} for name in MODELS.bundled() if name not in (*EAGER_MODELS, *FROZEN_MODELS)},
    **{f"derpp_{name}": {"model": f"derpp_{name}"} for name in ADDONS.bundled() if name != "ocm"},
    **{
        f"{base}_dualhsic-{variant}": {"model": f"{base}_dualhsic", **overrides}
        for base in BASE_METHODS
        for variant, overrides in {
            "control": {"lambda_x": 0, "lambda_y": 0, "lambda_ha": 0},
            "placebo": {"placebo": True, "hbr_stream": 1},
        }.items()
    },
    **{
        f"{base}_dualhsic": {"model": f"{base}_dualhsic", "placebo": True} for base in ("der", "icarl", "bic")
    },
    **{f"preset-{name}": {"preset": name, "feature_width": 8} for name in ("fast", "best")},
    **{f"preset-{name}": {"preset": name, "model": "er_ace_dualhsic"} for name in ("cpu", "online")},
    "er_ace_lider": {"model": "er_ace_lider"},
    "replay_apart": {"model": "er", "replay_apart": True},
    "replay_together": {"model": "derpp_dualhsic", "replay_together": True},
    "rotations": {"preset": "best", "feature_width": 8, "rotations": True},
    "blur": {"model": "derpp_dualhsic", "blur": 20},
    "cka": {"model": "derpp_dualhsic", "estimator": "cka"},
    "frozen-later": {"model": "derpp_kd", "freeze": "after_first_task"},
    "fp16": {"model": "derpp_dualhsic", "amp": "fp16"},
    "resnet18": {"model": "derpp_dualhsic", "amp": "auto", "backbone": "resnet18", "width": 16},
}


@pytest.fixture(params=["simulated", "cuda"])
def device(request, monkeypatch):
    if request.param == "simulated":
        simulate_cuda(monkeypatch)
        return "cpu"
    if not torch.cuda.is_available():
        pytest.skip("needs a CUDA GPU")
    return "cuda"


@pytest.fixture
def replayed_tasks(monkeypatch):
    """The task of each replayed step."""
    tasks, replay = [], cuda_graphs._CapturedStep.replay
    monkeypatch.setattr(
        cuda_graphs._CapturedStep,
        "replay",
        lambda step, batch: tasks.append(step.model.current_task) or replay(step, batch),
    )
    return tasks


def train(directory, device, **overrides):
    settings = applicable(overrides.get("model", "no_replay"), **SETTINGS)
    if "model" not in overrides:
        del settings["model"]
    if overrides.get("preset") == "best" or overrides.get("model") == "no_replay":
        del settings["eval_every"]  # their classifier is fitted only at a task's end
    return dualhsic.run(run_dir=directory, device=device, **settings | overrides)


def train_eager_and_captured(device, **settings):
    train("eager", device, cuda_graphs=False, **settings)
    train("captured", device, cuda_graphs=True, **settings)


@pytest.mark.parametrize("name", slow_except(CASES, "derpp_dualhsic", "xder_rpc_dualhsic-placebo"))
def test_a_captured_run_that_is_stopped_and_resumed_equals_an_eager_one(
    name, device, replayed_tasks, monkeypatch
):
    train("eager", device, cuda_graphs=False, **CASES[name])
    assert not replayed_tasks
    at_step(monkeypatch, [STEPS_PER_TASK + 5], lambda _: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(Interrupted):
        train("captured", device, cuda_graphs=True, **CASES[name])
    dualhsic.run(run_dir="captured", device=device, resume=True)
    assert set(replayed_tasks) == ({0} if name == "joint" else {0, 1, 2})
    assert_same_run("captured", "eager")
    assert result_of("captured")["cost"] == result_of("eager")["cost"]
    assert saved("captured")["position"]["during_training"] == saved("eager")["position"]["during_training"]


def test_all_but_the_warmup_steps_of_each_batch_size_are_replayed(device, replayed_tasks):
    train("captured", device, cuda_graphs=True, model="derpp_dualhsic")
    assert replayed_tasks.count(2) == STEPS_PER_TASK - 2 * cuda_graphs.WARMUP_STEP_COUNT


@pytest.mark.parametrize("name", [f"{base}_dualhsic" for base in BASE_METHODS])
def test_parallel_passes_equal_consecutive_ones(name, device):
    overrides = {"replay_apart": True} if name == "er_dualhsic" else {"replay_bn_repeats": 3}
    states = []
    for is_parallel in (False, True):
        model, data = second_task_on(device, name, backbone="resnet18", width=16, **overrides)
        assert model.executor.forward_passes
        if not is_parallel:
            model.executor = Executor()
        with torch_configured(model.device, Hardware(deterministic=True)):
            for _ in range(3):
                take_step(model, data)
        states.append(model.state_dict())
    torch.testing.assert_close(*states, rtol=1e-4, atol=1e-6)


PLUGIN = """
import torch

@register_addon
class Mine(ContinualModel):
    NAME = "mine"
    CAPTURABLE = {is_capturable}

    def sample_step(self, batch_size):
        return super().sample_step(batch_size) | {{"noise": self.rng("noise").random(batch_size, "float32")}}

    def compute_loss(self, inputs, labels):
        step = super().compute_loss(inputs, labels)
        norms = step.stream.logits.square().mean(1)
        self.log("norm", norms.mean())
        step.terms["mine"] = 0.01 * ({factor} * norms).mean()
        return step
"""


def train_plugin(plugin, device, factor, is_capturable=True):
    path = plugin(PLUGIN.format(factor=factor, is_capturable=is_capturable))
    train_eager_and_captured(device, model="er", addons="mine", plugin=path, non_verbose=False)


def test_a_plugin_that_opts_in_is_captured_with_its_samples_and_logs(plugin, device, replayed_tasks):
    train_plugin(plugin, device, 'self.samples["noise"]')
    assert replayed_tasks
    assert_same_run("captured", "eager")


def test_the_comparison_catches_a_frozen_python_value(plugin, device):
    train_plugin(plugin, device, "self.current_step / 36")
    with pytest.raises(AssertionError, match="not equal"):
        assert_same_run("captured", "eager")


def test_the_comparison_catches_a_stale_output(device, monkeypatch):
    replay = cuda_graphs._CapturedStep.replay

    def replay_with_stale_logits(captured, batch):
        logits = captured.step.stream.logits.clone()
        step = replay(captured, batch)
        return replace(step, stream=replace(step.stream, logits=logits))

    monkeypatch.setattr(cuda_graphs._CapturedStep, "replay", replay_with_stale_logits)
    train_eager_and_captured(device, model="derpp", stop_after=1, n_epochs=4)
    with pytest.raises(AssertionError, match="not equal"):
        assert_same_run("captured", "eager")


def test_a_later_replay_does_not_overwrite_the_terms_of_an_earlier_step(device):
    losses = []
    for is_captured in (False, True):
        model, data = second_task_on(device, "er", cuda_graphs=is_captured, width=4)
        with torch_configured(model.device, Hardware(deterministic=True)):
            steps = [take_step(model, data) for _ in range(6)]
        losses.append([terms["ce"].item() for terms in steps])
    assert losses[0] == losses[1] and len(set(losses[0])) == 6


@pytest.mark.parametrize(
    ("factor", "is_capturable", "reason"),
    [
        ("self.current_step / 36", False, "the class Mine is not CAPTURABLE"),
        ('self.rng("mine").random()', True, "samples random numbers on the host"),
        ("labels.max().item()", True, "during capture|waits for the device"),
    ],
)
def test_a_step_that_cannot_be_captured_runs_eagerly_and_logs_why(
    factor, is_capturable, reason, plugin, device, capsys
):
    train_plugin(plugin, device, factor, is_capturable)
    (line,) = (line for line in capsys.readouterr().err.splitlines() if "run eagerly" in line)
    assert any(alternative in line for alternative in reason.split("|"))
    assert_same_run("captured", "eager")


def test_a_run_continues_after_a_failed_capture(plugin, device, monkeypatch, capsys):
    """The value is read only during the capture, so the check of the warmup step does not see it."""
    if device == "cpu":
        monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    factor = "torch.rand_like(norms) * (not torch.cuda.is_current_stream_capturing() or bool(norms[0]))"
    train_plugin(plugin, device, factor)
    assert "the capture failed" in capsys.readouterr().err
    assert_same_run("captured", "eager")


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        *(({"model": name}, f"the class {cls} is not CAPTURABLE") for name, cls in EAGER_MODELS.items()),
        ({"model": "er", "augmentation": "strong"}, "--augmentation strong"),
        ({"model": "der_dualhsic", "addons": "ssgd"}, "samples random numbers on the host"),
        ({"model": "er", "addons": "parity", "plugin": ROOT / "examples/own_hooks.py"}, "class Parity"),
    ],
)
@pytest.mark.slow
def test_the_other_steps_run_eagerly(settings, reason, device, replayed_tasks, capsys):
    if settings["model"].endswith(("xder", "ocm")) or "augmentation" in settings:
        pytest.importorskip("kornia")
    short = {"fitting_epochs": 4} if settings["model"] == "gdumb" else {}
    train("run", device, cuda_graphs=True, non_verbose=False, stop_after=2, **settings, **short)
    (line,) = (line for line in capsys.readouterr().err.splitlines() if "run eagerly" in line)
    assert reason in line and 1 not in replayed_tasks


def test_a_step_that_needs_most_of_the_memory_runs_eagerly(device, replayed_tasks, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "max_memory_allocated", lambda device: 10**13)
    train("run", device, cuda_graphs=True, model="er", stop_after=1, non_verbose=False)
    assert "might not fit" in capsys.readouterr().err and not replayed_tasks


@pytest.mark.slow
def test_the_doctor_fails_a_replay_that_differs_from_an_eager_step(device, monkeypatch):
    arguments = {"device": device}, torch.device(device)
    assert doctor._compare_captured_steps(*arguments) == (
        "10 replayed steps are bitwise identical to eager ones",
        True,
    )
    monkeypatch.setattr(cuda_graphs, "_get_tensors", lambda batch: [batch.inputs, batch.labels])
    assert doctor._compare_captured_steps(*arguments) == ("10 replayed steps differ from eager ones", False)


@pytest.mark.slow
def test_bench_times_the_modes_side_by_side(device, replayed_tasks, cli):
    arguments = "bench --part modes --mode eager graph --dataset seq-digits --model er --repeats 2 --device"
    status, out, err = cli(*arguments.split(), device)
    assert status == 0, err
    assert (
        "with --deterministic" in out
        and "| er | eager |" in out
        and "| er | graph |" in out
        and replayed_tasks
    )
