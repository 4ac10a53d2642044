"""Checks of a machine before its first long run."""

import platform
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten

from ...config.general import Hardware
from ...models.utils.cuda_graphs import CudaGraphs
from ...training.building.execution import supports_cuda_graphs
from ...training.building.registry import BASE_METHODS
from ...training.building.resolve import resolve
from ...training.experiment import run
from ...training.plan import epochs_of
from ...training.provenance import environment
from ...training.storage.saved_run import SavedRun
from ...utils.errors import UserError
from ...utils.system import nvidia
from ...utils.system.hardware import choose_device, torch_configured
from .measuring import STEPS_TO_WARM_UP, interleaved
from .workload import Workload

_SMALL = {"dataset": "seq-cifar100", "width": 16, "batch_size": 16, "buffer_size": 64}
_SHORT = {"n_epochs": 1, "train_per_class": 32, "optim_mom": 0.9, "deterministic": True, "non_verbose": True}
_PAPER = {"model": "derpp_dualhsic", "dataset": "seq-cifar100", "buffer_size": 500}
_IMAGES_A_TASK = 5000
_COMPARED_STEP_COUNT = 12
# Of the loss terms, and of the gradient: rounding flips a few ReLUs, which moves the gradient far more.
TOLERANCES = {"fp32": (1e-3, 0.05), "fp16": (0.02, 0.3), "bf16": (0.05, 0.5)}
Given = Mapping[str, Any]


class Finding(NamedTuple):
    subject: str
    text: str
    holds: bool | None = None
    """None for a fact that is no check."""


def findings(given: Given) -> Iterator[Finding]:
    """`given` holds the flags of the hardware."""
    hardware = resolve(given).of(Hardware)
    device = torch.device("cpu")  # the checks run there if the wanted device is unusable
    trouble = nvidia.unusable_card() if hardware.device == "auto" else None
    if not trouble:
        try:
            device = choose_device(hardware.device)
        except UserError as error:
            trouble = str(error)
    given = {**given, "device": str(device)}
    with torch_configured(device, hardware):
        yield from _facts(device)
        yield Finding("device usable", trouble or str(device), not trouble)
        for base in BASE_METHODS:
            yield _checked(f"{base}_dualhsic", partial(_compare_step, f"{base}_dualhsic", given, device))
        if supports_cuda_graphs(device):
            yield _checked("CUDA graph", partial(_compare_captured_steps, given, device))
        yield _checked("save and resume", partial(_resume, given))
        yield _checked("the paper's CIFAR-100 run", partial(_hours, given, device))


def _facts(device: torch.device) -> Iterator[Finding]:
    found = environment(device)
    yield Finding("versions", ", ".join(f"{name} {version}" for name, version in found["versions"].items()))
    yield Finding("commit", found["git_commit"] or "an installed copy")
    yield Finding("system", platform.platform())
    yield Finding("device", "{name} ({generation}), {threads} threads".format(**found["device"]))
    yield Finding(
        "driver", "; ".join(f"{card.driver} for {card.name}" for card in nvidia.cards()) or "no NVIDIA driver"
    )
    kernels = f", kernels for {' '.join(torch.cuda.get_arch_list())}" if torch.cuda.is_available() else ""
    yield Finding("build", f"CUDA {torch.version.cuda}{kernels}" if torch.version.cuda else "without CUDA")


def _checked(subject: str, check: Callable[[], tuple[str, bool]]) -> Finding:
    try:
        return Finding(subject, *check())
    except Exception as error:  # whatever it is, it belongs in the report
        return Finding(subject, f"{type(error).__name__}: {error}", False)


def _last_step(workload: Workload, n_steps: int) -> tuple[Tensor, Tensor]:
    """Its loss terms and its gradient."""
    model = workload.model
    for _ in range(n_steps):
        terms = model.observe(*workload.batch())
    gradients = [parameter.grad.flatten() for parameter in model.parameters() if parameter.grad is not None]
    return torch.stack([term.cpu().double() for term in terms.values()]), torch.cat(gradients).cpu().double()


def _compare_step(model: str, given: Given, device: torch.device) -> tuple[str, bool]:
    ours = Workload({**given, **_SMALL, "model": model}, device)
    precision = ours.model.precision
    # A run's first steps overflow on purpose, to find the scale of the loss.
    precision.scaler = torch.amp.GradScaler(device.type, init_scale=256, enabled=precision.scales_loss)
    exact = Workload({**_SMALL, "model": model}, torch.device("cpu"))
    exact.model.double()
    n_steps = STEPS_TO_WARM_UP if ours.model.executor.compute_gradients else 1
    terms, gradient = _last_step(ours, n_steps)
    true_terms, true_gradient = _last_step(exact, n_steps)
    term_error = ((terms - true_terms) / true_terms).abs().max().item()
    gradient_error = ((gradient - true_gradient).norm() / true_gradient.norm()).item()
    term_limit, gradient_limit = TOLERANCES[precision.name]
    text = (
        f"a step in {precision.name} is off float64 by {term_error:.1e} in its terms and"
        f" {gradient_error:.1e} in its gradient"
    )
    return text, term_error <= term_limit and gradient_error <= gradient_limit


def _compare_captured_steps(given: Given, device: torch.device) -> tuple[str, bool]:
    """With deterministic kernels, replayed steps must give the loss terms and the state of eager ones."""
    settings = {**given, **_SMALL, "model": _PAPER["model"], "lr": 0.03, "deterministic": True}
    results = []
    for cuda_graphs in (False, True):
        workload = Workload({**settings, "cuda_graphs": cuda_graphs}, device)
        model = workload.model
        with torch_configured(device, model.config.of(Hardware)):
            terms = [model.observe(*workload.batch()) for _ in range(_COMPARED_STEP_COUNT)]
        results.append(
            [leaf for leaf in tree_flatten((terms, model.state_dict()))[0] if isinstance(leaf, Tensor)]
        )
    graphs = model.executor.compute_gradients
    assert isinstance(graphs, CudaGraphs)
    if graphs.eager_reason:
        return f"no step was captured: {graphs.eager_reason}", False
    is_identical = all(torch.equal(*pair) for pair in zip(*results, strict=True))
    verdict = "are bitwise identical to" if is_identical else "differ from"
    return f"{graphs.replay_count} replayed steps {verdict} eager ones", is_identical


def _resume(given: Given) -> tuple[str, bool]:
    with tempfile.TemporaryDirectory() as scratch:
        whole, parts = Path(scratch, "whole"), Path(scratch, "parts")
        settings = {**given, **_SHORT}
        run(run_dir=whole, stop_after=3, **settings)
        run(run_dir=parts, stop_after=2, **settings)
        run(run_dir=parts, stop_after=3, resume=True, **settings)
        one, other = (SavedRun.open(folder).model["weights"] for folder in (whole, parts))
    is_same = all(torch.equal(value, other[key]) for key, value in one.items() if isinstance(value, Tensor))
    return f"a resumed run has {'the same' if is_same else 'other'} weights", is_same


def _hours(given: Given, device: torch.device) -> tuple[str, bool]:
    workload = Workload({**given, **_PAPER}, device)
    model = workload.model
    step_seconds = np.median(interleaved([workload.step], device, repeats=3, least_seconds=1))
    # The step was timed in the second task. Those of other tasks count by their cost beside it.
    tasks = range(len(model.problem.task_ends))
    n_epochs = sum(epochs_of(model, task) * model.step_cost(task) for task in tasks) / model.step_cost(1)
    hours = n_epochs * (_IMAGES_A_TASK // workload.batch_size) * step_seconds / 3600
    duration = f"{hours:.1f} hours" if hours >= 1 else f"{60 * hours:.1f} minutes"
    return f"about {duration}, from {1000 * step_seconds:.1f} ms a step of derpp_dualhsic", True
