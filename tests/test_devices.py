"""The GPU path, as far as a CPU can show it, with stand-ins. test_gpu.py has what runs on a real one."""

import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import dualhsic
from dualhsic.config.general import Hardware
from dualhsic.studies.bench import doctor, measuring
from dualhsic.studies.bench.measuring import peak_bytes
from dualhsic.studies.bench.workload import Workload
from dualhsic.training.building.registry import BASE_METHODS
from dualhsic.training.building.resolve import resolve
from dualhsic.training.experiment import Run
from dualhsic.training.start import Start, load_tasks
from dualhsic.utils.system import hardware, nvidia
from helpers import (
    QUICK,
    REHEARSAL_MODELS,
    ROOT,
    NothingWaits,
    applicable,
    make_model,
    no_waits_inside_torch,
    random_task,
    reach_task,
    second_task_on,
    take_step,
    write_classes,
)


@pytest.mark.parametrize("name", REHEARSAL_MODELS)
def test_a_step_never_waits_for_the_device(name):
    model, data = second_task_on("meta", name, buffer_size=30, optim_mom=0.9)
    with NothingWaits():
        terms = take_step(model, data)
    assert all(term.is_meta for term in terms.values())
    assert ("ha" in terms) == name.endswith("_dualhsic")
    assert all(parameter.grad is not None for parameter in model.parameters())


@pytest.mark.parametrize("base", BASE_METHODS)
def test_the_parts_of_the_fast_recipe_never_wait_either(base):
    parts = {"addons": "temporal_hsic,kd,bfp,ema", "classifier": "lda", "buffer_policy": "herding"}
    model, data = second_task_on("meta", base, preset="fast", **parts)
    with NothingWaits():
        assert {"temporal_hsic", "kd", "bfp"} <= take_step(model, data).keys()


@pytest.mark.parametrize("name", ["ranpac", "frozen_lda"])
def test_a_frozen_model_never_waits_either(name):
    model = make_model(**applicable(name), device="meta")
    data = random_task(model, 0)
    with NothingWaits():
        assert take_step(model, data) == {}


def test_muon_and_rotations_never_wait_either():
    model, data = second_task_on("meta", "no_replay", preset="best", rotations=True)
    with NothingWaits():
        assert take_step(model, data).keys() == {"ce", "turn_ce"}


WAITS = {
    "item": lambda x: x.sum().item(),
    "if": lambda x: 1 if x.sum() > 0 else 0,
    "mask": lambda x: x[x > 0],
    "unique": lambda x: x.unique(),
    "checked factorisation": lambda x: torch.linalg.cholesky(x),
}
WAITS_BETWEEN_DEVICES = {
    "operand on the host": lambda x: x + torch.ones(2),
    "plain copy": lambda x: torch.ones(2).to(x.device),
}


@pytest.mark.parametrize(
    ("device", "mistake"),
    [*(("cpu", name) for name in WAITS), *(("meta", name) for name in WAITS | WAITS_BETWEEN_DEVICES)],
)
def test_that_check_fails_on_a_method_that_waits(device, mistake):
    model, data = second_task_on(device, "er")
    compute_loss = model.compute_loss

    def waiting(inputs, labels):
        (WAITS | WAITS_BETWEEN_DEVICES)[mistake](torch.eye(2, device=device))
        return compute_loss(inputs, labels)

    with NothingWaits():
        take_step(model, data)
        model.compute_loss = waiting
        with pytest.raises(AssertionError):
            take_step(model, data)


WAITS_INSIDE_TORCH = {
    "isin": lambda x: torch.isin(torch.arange(100), torch.arange(40)),
    "prod, backward": lambda x: x.prod().backward(),
    "trace, backward": lambda x: torch.trace(x).backward(),
    "upload": lambda x: torch.tensor([1.0], device=x.device),
}


@pytest.mark.parametrize("mistake", WAITS | WAITS_INSIDE_TORCH)
def test_the_profiler_also_sees_the_waits_inside_torch(mistake):
    matrix = torch.eye(2, requires_grad=True)
    with no_waits_inside_torch():
        matrix.square().sum().backward()
    with pytest.raises(AssertionError), no_waits_inside_torch():
        (WAITS | WAITS_INSIDE_TORCH)[mistake](matrix)


def update_of(name, **settings):
    """One step's terms and weight change, from the same start."""
    model, data = second_task_on("cpu", name, batch_size=16, minibatch_size=24, **settings)
    if model.precision.scales_loss:
        model.precision.scaler = torch.amp.GradScaler("cpu", init_scale=128)
    before = torch.cat([p.detach().flatten() for p in model.parameters()])
    terms = take_step(model, data)
    statistics = model.net.layers[0][1].running_mean
    return terms, torch.cat([p.detach().flatten() for p in model.parameters()]) - before, statistics


def assert_close_to_plain(name, tolerance, **settings):
    plain_terms, plain, plain_statistics = update_of(name, channels_last=False)
    terms, update, statistics = update_of(name, **settings)
    torch.testing.assert_close(terms, plain_terms, rtol=tolerance, atol=tolerance / 10)
    assert (update - plain).norm() < tolerance * plain.norm()
    assert (statistics - plain_statistics).norm() < tolerance * plain_statistics.norm()
    return not torch.equal(update, plain)


@pytest.mark.parametrize("name", [name for name in REHEARSAL_MODELS if name.endswith("_dualhsic")])
def test_precisions_and_layouts_follow_the_plain_path(name):
    assert_close_to_plain(name, 1e-3, channels_last=True)
    assert assert_close_to_plain(name, 0.1, amp="fp16")
    assert assert_close_to_plain(name, 0.25, amp="bf16")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("c++"), reason="torch.compile needs a C++ compiler")
def test_compilation_follows_the_plain_path():
    from torch._dynamo.utils import counters

    assert_close_to_plain("derpp_dualhsic", 1e-3, compile=True)
    assert counters["stats"]["unique_graphs"] > 0


def test_an_overflow_skips_the_step_and_lowers_the_scale():
    model = make_model("er", amp="fp16", optim_mom=0.9, width=4)
    model.precision.scaler = torch.amp.GradScaler("cpu", init_scale=2.0**40, backoff_factor=2.0**-35)
    batch, before = reach_task(model, 0), model.net.classifier.weight.clone()
    model.observe(*batch)
    assert torch.equal(model.net.classifier.weight, before) and model.precision.scaler.get_scale() == 32
    model.observe(*batch)
    assert 0 < (model.net.classifier.weight - before).norm() < 1


def test_mammoths_optimisation_levels():
    levels = [resolve({"code_optimization": level}).of(Hardware) for level in range(4)]
    expected = [(False, "off", False), (True, "off", False), (True, "auto", False), (True, "auto", True)]
    assert [(level.tf32, level.amp, level.compile) for level in levels] == expected


@pytest.fixture
def pretend_v100(monkeypatch):
    for name, value in {
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "get_device_name": lambda device: "Tesla V100",
        "get_device_capability": lambda device: (7, 0),
        "is_bf16_supported": lambda including_emulation=True: including_emulation,
    }.items():
        monkeypatch.setattr(torch.cuda, name, value)
    return lambda built: monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: built)


def test_a_build_without_kernels_for_the_gpu_gets_the_install_command(pretend_v100, cli):
    pretend_v100(["sm_75", "sm_80", "sm_90a", "sm_120", "compute_120"])
    status, _, err = cli()
    assert status == 2 and "sm_70" in err and nvidia.V100_INSTALL in err
    assert nvidia.V100_INSTALL in (ROOT / "docs/cluster.md").read_text()
    for built in (["sm_50", "sm_70", "sm_90"], ["sm_60", "compute_60"]):
        pretend_v100(built)
        assert hardware.choose_device("auto") == torch.device("cuda:0")


def test_a_v100_gets_fp16(pretend_v100):
    assert hardware._autocast_dtype("auto", torch.device("cuda")) == torch.float16
    with pytest.raises(dualhsic.UserError, match="no bf16"):
        hardware._autocast_dtype("bf16", torch.device("cuda"))


@pytest.mark.parametrize("classifier", ["linear", "ncm"])
def test_predict_and_evaluate_switch_tf32_off_and_back_on(classifier, cli, monkeypatch, request):
    def switches():
        return torch.backends.cudnn.conv.fp32_precision, torch.backends.cuda.matmul.fp32_precision

    dualhsic.run(run_dir="run", model="er", stop_after=1, classifier=classifier, **QUICK)
    torch.backends.cuda.matmul.allow_tf32 = True  # as in NVIDIA's containers
    request.addfinalizer(lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", False))
    seen, run_net = set(), dualhsic.ContinualModel.run_net
    monkeypatch.setattr(
        dualhsic.ContinualModel, "run_net", lambda *args: seen.add(switches()) or run_net(*args)
    )
    assert cli("evaluate", "run")[0] == cli("predict", "run", write_classes(Path("set"), {"0": 1}))[0] == 0
    assert seen == {("ieee", "ieee")} and switches() == ("tf32", "tf32")
    assert torch.backends.cudnn.allow_tf32 and torch.backends.cuda.matmul.allow_tf32


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["tf32", "ieee"])
def test_a_callers_fp32_precision_is_overridden_and_restored(precision):
    """In a process of its own, because torch cannot reset these settings to their initial state."""
    code = f"""
import runpy, torch
runpy.run_path({str(ROOT / "main.py")!r})["load_package"]()
from dualhsic.utils.system.hardware import cuda_arithmetic
def get_precisions():
    return torch.backends.cudnn.conv.fp32_precision, torch.backends.cuda.matmul.fp32_precision
torch.backends.fp32_precision = {precision!r}
expected = get_precisions()
for tf32, convolution in ((False, "ieee"), (True, "tf32")):
    with cuda_arithmetic(tf32):
        assert get_precisions() == (convolution, "ieee")
        torch.compile(lambda x: x @ x, backend="aot_eager")(torch.eye(2))
    assert get_precisions() == expected
torch.backends.fp32_precision = "ieee"
assert torch.backends.cuda.matmul.fp32_precision == "ieee"
"""
    completed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert completed.returncode == 0, completed.stderr


def test_float32_on_a_gpu_is_advised_against_once(pretend_v100, cli, monkeypatch):
    pretend_v100(["sm_70"])
    config = resolve(QUICK)
    for device, continued, n_times in (("cuda", None, 1), ("cuda", Path("run"), 0), ("cpu", None, 0)):
        run = Run(Start(config), load_tasks(config), torch.device("cpu"))
        run.model.device, run.continued = torch.device(device), continued
        monkeypatch.setattr("dualhsic.utils.system.console._write", (said := []).append)
        run.introduce()
        assert sum("--amp auto is likely" in line for line in said) == n_times
    monkeypatch.setattr("dualhsic.studies.sweeps.local.execute", lambda *args: None)
    for amp, n_times in (("off", 1), ("auto", 0)):
        said.clear()
        cli("sweep", "--seed", 0, 1, "--amp", amp)
        assert sum("--amp auto is likely" in line for line in said) == n_times


def test_the_doctors_estimate_ignores_the_first_steps_on_a_gpu(monkeypatch):
    """By a made-up clock, in which tuning and recording a graph make the first three steps slow."""
    clock, lengths = [0.0], iter([20, 9, 9])
    workload = Workload(
        {"model": "derpp_dualhsic", "dataset": "seq-cifar100", "width": 4}, torch.device("cpu")
    )
    workload.step = lambda: clock.append(clock[-1] + next(lengths, 0.05))
    monkeypatch.setattr(doctor, "Workload", lambda *args: workload)
    monkeypatch.setattr(measuring, "time", SimpleNamespace(perf_counter=lambda: clock[-1]))
    monkeypatch.setattr(torch.cuda, "synchronize", lambda: None)
    assert "from 50.0 ms a step" in doctor._hours({}, torch.device("cuda"))[0]


@pytest.mark.slow
def test_bench_prints_every_table(cli):
    status, out, _ = cli(
        "bench", "--dataset", "seq-digits", "--model", "er_dualhsic", "--repeats", 2, "--drift_steps", 30
    )
    assert status == 0
    assert all(
        words in out
        for words in ("threads", "| er_dualhsic |", "HSIC terms alone", "50,000", "GFLOP/s", "last third")
    )


def test_hsic_gradients_wait_for_their_layers(monkeypatch):
    """Postponing them lowers the peak of memory, and changes nothing else."""
    peaks, gradients = [], []
    for threshold in (2**40, 1000):
        monkeypatch.setattr("dualhsic.utils.gram._VALUES_IN_CACHE", threshold)
        model, data = second_task_on("cpu", "er_dualhsic", backbone="resnet18", width=16, image_size=32)
        peaks.append(peak_bytes(partial(take_step, model, data), None, model.device))
        gradients.append(torch.cat([parameter.grad.flatten() for parameter in model.parameters()]))
    assert peaks[1] < 0.95 * peaks[0]
    assert (gradients[0] - gradients[1]).norm() < 1e-4 * gradients[0].norm()


def test_bench_counts_the_tensors_that_are_alive_together():
    def work():
        for _ in range(3):
            (torch.empty(1000).view(10, 100).add_(1) * 2).t()

    assert peak_bytes(work, {"state": torch.empty(50)}, torch.device("cpu")) == 4 * (50 + 2000)
