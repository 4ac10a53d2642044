"""The benchmark's tables, line by line."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import psutil
import torch

from ...config.general import Experiment, Hardware
from ...models.addons.dualhsic import DualHSIC
from ...training.building.execution import supports_cuda_graphs
from ...training.building.registry import MODELS, base_method_of
from ...training.building.resolve import resolve
from ...training.cost import cost
from ...training.prerequisites import require_trainers_torch
from ...utils.errors import UserError
from ...utils.system.hardware import choose_device, device_generation, device_name, torch_configured
from .features import feature_rates
from .measuring import interleaved, operations, seconds, spread
from .workload import Workload

_BUFFER_SIZES = (5_000, 50_000)
_RECIPE = {
    "dataset": "seq-cifar100",
    "preset": "fast",
    "model": "er",
    "addons": "kd,bfp",
    "replay_ce_weight": 0.1,
}
_PRODUCT_SIDES = (1024, 2048)
Given = Mapping[str, Any]


def run_benchmark(
    parts: Sequence[str],
    models: Sequence[str],
    datasets: Sequence[str],
    repeats: int,
    task: int,
    drift_steps: int,
    modes: Sequence[str],
    given: Given,
) -> Iterator[str]:
    require_trainers_torch()
    models = [MODELS.find(name)[0] for name in models]
    setups = [{**given, "dataset": resolve({"dataset": name}).values["dataset"]} for name in datasets]
    hardware = resolve(given).of(Hardware)
    device = choose_device(hardware.device)
    with torch_configured(device, hardware):
        yield (
            f"{device_name(device)} ({device_generation(device)}), {torch.get_num_threads()} threads, torch"
            f" {torch.__version__}. Medians (quartiles) of {repeats} interleaved repeats."
        )
        if "step" in parts:
            yield from _header(
                "network", "model", "operations", "step, ms", "over base", "peak memory, MB", "over base"
            )
            for setup in setups:
                yield from _steps(models, setup, device, repeats, task)
        if "modes" in parts:
            yield from _header("network", "model", "mode", "step, ms", "with --deterministic", "its cost")
            for setup in setups:
                for name in models:
                    yield from _compare_modes(modes, {**setup, "model": name}, device, repeats, task)
        if "hsic" in parts:
            yield from _header("network", "operations", "HSIC terms alone, forward and backward, ms")
            yield from (_hsic_terms(setup, device, repeats) for setup in setups)
        if "data" in parts:
            yield from _header(
                "network", *(f"data, augmentation and buffer of {n:,}, ms" for n in _BUFFER_SIZES)
            )
            yield from (_data(setup, device, repeats) for setup in setups)
        if "fast" in parts:
            yield from _header("--preset fast", "step, ms", "GFLOP/s", "matrix products, GFLOP/s", "share")
            yield _fast_recipe(given, device, repeats)
        if "features" in parts:
            yield from _header("--preset pretrained", "plain float32, images/s", "here", "times as fast")
            yield _row(*feature_rates(given, device, repeats))
        if "drift" in parts:
            yield from _header(f"{drift_steps} steps on seq-digits", "step, ms", "process memory, MB")
            yield from _drift(given, device, drift_steps)


def _row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def _header(*names: str) -> list[str]:
    return ["", _row(*names), _row(*["---"] * len(names))]


def _network(workload: Workload) -> str:
    model = workload.model
    return f"{model.config.of(Experiment).backbone}, {model.precision.name}, batch {workload.batch_size}"


def _steps(
    models: Sequence[str], setup: Given, device: torch.device, repeats: int, task: int
) -> Iterator[str]:
    families: dict[str, list[str]] = {}
    for name in models:
        base = base_method_of(name) or name
        family = families.setdefault(base, [base])
        if name != base:
            family.append(name)
    for names in families.values():
        workloads = [Workload({**setup, "model": name}, device, task) for name in names]
        times = interleaved([workload.step for workload in workloads], device, repeats)
        peaks = [workload.peak_bytes() for workload in workloads]
        for index, (name, workload) in enumerate(zip(names, workloads, strict=True)):
            is_base = index == 0
            yield _row(
                _network(workloads[0]),
                name,
                operations(workload.step),
                spread(1000 * times[index], 0 if device.type == "cpu" else 2),
                "" if is_base else spread(times[index] / times[0], 3),
                f"{peaks[index] / 1e6:.0f}",
                "" if is_base else f"{peaks[index] / peaks[0]:.3f}",
            )


def _compare_modes(
    modes: Sequence[str], setup: Given, device: torch.device, repeats: int, task: int
) -> Iterator[str]:
    """One row for each execution mode that the device has."""
    modes = [mode for mode in modes if "graph" not in mode or supports_cuda_graphs(device)]
    if not modes:
        raise UserError(f"every --mode needs a CUDA GPU, and the device is {device}. Add eager or compiled.")
    variants = [
        {"compile": "compiled" in mode, "cuda_graphs": "graph" in mode, "deterministic": deterministic}
        for mode in modes
        for deterministic in (False, True)
    ]
    workloads = [Workload({**setup, **variant}, device, task) for variant in variants]
    times = 1000 * interleaved(
        [workload.step for workload in workloads],
        device,
        repeats,
        configure=lambda index: torch_configured(device, workloads[index].model.config.of(Hardware)),
    )
    for mode, default, deterministic in zip(modes, times[::2], times[1::2], strict=True):
        cells = spread(default, 2), spread(deterministic, 2), spread(deterministic / default, 3)
        yield _row(_network(workloads[0]), setup["model"], mode, *cells)


def _hsic_terms(setup: Given, device: torch.device, repeats: int) -> str:
    workload = Workload({**setup, "model": "derpp_dualhsic"}, device)
    model = workload.model
    assert isinstance(model, DualHSIC)
    with torch.no_grad():
        stream, replay = model.forward_pass(*workload.batch()[:2]), model.labelled_replay_pass()
    leaves = [layer.requires_grad_() for layer in (*replay.features, stream.features[-1])]

    def terms() -> None:
        loss = model.dualhsic(replay.features, replay.inputs, replay.labels, stream.features)
        torch.autograd.grad(loss, [*leaves, *model.dualhsic.parameters()], allow_unused=True)

    return _row(
        _network(workload), operations(terms), spread(1000 * interleaved([terms], device, repeats)[0], 1)
    )


def _data(setup: Given, device: torch.device, repeats: int) -> str:
    workloads = [Workload({**setup, "model": "derpp", "buffer_size": size}, device) for size in _BUFFER_SIZES]
    times = interleaved([workload.data_work for workload in workloads], device, repeats)
    return _row(_network(workloads[0]), *(spread(1000 * own, 2) for own in times))


def _fast_recipe(given: Given, device: torch.device, repeats: int) -> str:
    """The peak is the best rate of square matrix products in the same precision."""
    workload = Workload({**given, **_RECIPE}, device)
    model = workload.model
    before = cost(model, True)["training_flop"]
    workload.step()
    flop = cost(model, True)["training_flop"] - before
    squares = [torch.randn(side, side, dtype=model.precision.dtype, device=device) for side in _PRODUCT_SIDES]
    multiplications = [partial(torch.mm, square, square) for square in squares]
    step, *products = interleaved([workload.step, *multiplications], device, repeats)
    peak = max(2 * side**3 / np.median(times) for side, times in zip(_PRODUCT_SIDES, products, strict=True))
    rate = flop / np.median(step)
    name = f"er + bfp + kd, {model.precision.name}"
    return _row(name, spread(1000 * step, 1), f"{rate / 1e9:.0f}", f"{peak / 1e9:.0f}", f"{rate / peak:.0%}")


def _drift(given: Given, device: torch.device, n_steps: int) -> Iterator[str]:
    workload = Workload({**given, "dataset": "seq-digits", "model": "derpp_dualhsic"}, device)
    for _ in range(n_steps // 30):
        workload.step()
    for third in ("first", "second", "last"):
        times = np.array([seconds(workload.step, device) for _ in range(n_steps // 3)])
        on_gpu = torch.cuda.memory_allocated(device) if device.type == "cuda" else 0
        yield _row(
            f"{third} third",
            spread(1000 * times, 2),
            f"{(psutil.Process().memory_info().rss + on_gpu) / 1e6:.0f}",
        )
