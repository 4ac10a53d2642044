"""Choosing a device, and the precision and memory layout of a network on it."""

import contextlib
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import torch
from torch import nn

from ..errors import UserError
from ..seeding import random_state, set_random_state
from .console import warn
from .nvidia import V100_INSTALL, unusable_card

HardwareSettings = Any
"""A run's `Hardware`, which this folder cannot import."""


def choose_device(name: str) -> torch.device:
    name = name.lower()
    if name == "auto":
        name = _best_device()
    if name == "cpu" or (name == "mps" and torch.backends.mps.is_available()):
        return torch.device(name)
    gpu = re.fullmatch(r"cuda|(?:cuda:)?(\d+)", name)
    if not gpu and name != "mps":
        raise UserError(
            f"--device takes auto, cpu, mps, cuda, cuda:N or N, not {name!r}. A run uses one device."
        )
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if not gpu or int(gpu[1] or 0) >= count:
        cause = (gpu and unusable_card()) or f"torch sees {count} CUDA GPUs. Try --device cpu."
        raise UserError(f"--device {name} is not available: {cause}")
    device = torch.device("cuda", int(gpu[1] or 0))
    _require_kernels(device)
    return device


def _best_device() -> str:
    if torch.cuda.is_available():
        return "cuda"
    if torch.backends.mps.is_available():
        return "mps"
    trouble = unusable_card()
    if trouble:
        warn(f"running on the CPU, because {trouble}")
    return "cpu"


def _require_kernels(device: torch.device) -> None:
    """A binary runs on later GPUs of its major version, and PTX ("compute") on all later GPUs."""
    capability = torch.cuda.get_device_capability(device)
    found = [re.fullmatch(r"(sm|compute)_(\d+)(\d)[a-z]?", entry) for entry in torch.cuda.get_arch_list()]
    built = [(match[1], (int(match[2]), int(match[3]))) for match in found if match]
    if not built or any(
        v <= capability and (kind == "compute" or v[0] == capability[0]) for kind, v in built
    ):
        return
    is_too_old = capability < min(version for _, version in built)
    raise UserError(
        f"this build of torch ({torch.__version__}) has no kernels for the {device_name(device)} "
        f"(sm_{capability[0]}{capability[1]}). Install one that has, or pass --device cpu:\n  "
        + (V100_INSTALL if is_too_old else "pip install --upgrade torch torchvision")
    )


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return _cpu_info().get("model name") or platform.processor() or platform.machine()


def device_generation(device: torch.device) -> str:
    """What tells apart processors of one name, which round differently: clouds call them all "AMD EPYC"."""
    if device.type == "cuda":
        return "sm_{}{}".format(*torch.cuda.get_device_capability(device))
    info = _cpu_info()
    parts = [
        f"{name.removeprefix('cpu ')} {info[name]}"
        for name in ("cpu family", "model", "CPU part")
        if name in info
    ]
    return ", ".join([*parts, torch.backends.cpu.get_cpu_capability()])


def _cpu_info() -> dict[str, str]:
    with contextlib.suppress(OSError):
        return dict(re.findall(r"^(\w[\w ]*?)\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE))
    return {}


def is_cpu_with_bf16(device: torch.device) -> bool:
    """By the instructions: torch also answers yes where it would emulate them, slower than float32."""
    return device.type == "cpu" and bool(
        {"avx512_bf16", "amx_bf16"} & set(_cpu_info().get("flags", "").split())
    )


def takes_int8(device: torch.device) -> bool:
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return device.type == "cpu" and is_x86 and torch.backends.mkldnn.is_available()


def takes_bf16(device: torch.device) -> bool:
    # Without the argument, torch answers True on a V100, where bf16 is emulated and slow.
    return device.type != "cuda" or torch.cuda.is_bf16_supported(including_emulation=False)


def _autocast_dtype(amp: str, device: torch.device) -> torch.dtype | None:
    if amp in ("off", "int8") or (amp == "auto" and device.type != "cuda" and not is_cpu_with_bf16(device)):
        return None
    has_bf16 = takes_bf16(device)
    if amp == "bf16" and not has_bf16:
        raise UserError(f"the {device_name(device)} has no bf16 hardware. Use --amp fp16.")
    return torch.bfloat16 if amp != "fp16" and has_bf16 else torch.float16


def _crashes_in_channels_last(layer: nn.Module) -> bool:
    """On a CPU, the backward of a strided 1×1 convolution of few channels corrupts memory (torch 2.14)."""
    is_strided_pointwise = (
        isinstance(layer, nn.Conv2d) and layer.kernel_size == (1, 1) and max(layer.stride) > 1
    )
    return is_strided_pointwise and cast(nn.Conv2d, layer).in_channels < 16


class Precision:
    """Autocast, loss scaling and memory layout for one model."""

    def __init__(self, device: torch.device, settings: HardwareSettings | None = None) -> None:
        self.device = device
        self.dtype = _autocast_dtype(settings.amp if settings else "off", device)
        self._is_int8 = bool(settings and settings.amp == "int8")
        self.scales_loss = self.dtype == torch.float16
        self.scaler = torch.amp.GradScaler(device.type, enabled=self.scales_loss)
        channels_last = settings.channels_last if settings else None
        if channels_last is None:
            channels_last = device.type == "cpu" or self.dtype is not None
        self.memory_format = torch.channels_last if channels_last else torch.contiguous_format

    @property
    def name(self) -> str:
        names = {None: "int8" if self._is_int8 else "fp32", torch.float16: "fp16", torch.bfloat16: "bf16"}
        return names[self.dtype]

    def prepare(self, net: nn.Module) -> None:
        if self.device.type == "cpu" and any(map(_crashes_in_channels_last, net.modules())):
            self.memory_format = torch.contiguous_format
        net.to(memory_format=self.memory_format)

    def autocast(self) -> contextlib.AbstractContextManager[Any]:
        return torch.autocast(self.device.type, self.dtype) if self.dtype else contextlib.nullcontext()


@contextlib.contextmanager
def _override_fp32_precision(backend: Any, precision: str) -> Iterator[None]:
    """Afterwards, a backend that inherited its `fp32_precision` from its parent inherits it again."""
    previous = backend.fp32_precision
    if previous == precision:
        yield
        return
    backend.fp32_precision = precision
    try:
        yield
    finally:
        backend.fp32_precision = "none"
        if backend.fp32_precision != previous:
            backend.fp32_precision = previous


@contextlib.contextmanager
def cuda_arithmetic(tf32: bool = False, is_tuned: bool = False) -> Iterator[None]:
    """Without arguments, IEEE float32 and deterministic cuDNN kernels.

    torch's default is TF32 for convolutions, and NVIDIA's containers enable it for matrix products too. Only
    `fp32_precision` is used: `allow_tf32` and `cudnn.flags` raise an error once a caller has set that.
    """
    cudnn: Any = torch.backends.cudnn
    with contextlib.ExitStack() as stack:
        stack.enter_context(_override_fp32_precision(cudnn, "ieee"))  # the parent of the next two
        stack.enter_context(_override_fp32_precision(torch.backends.cuda.matmul, "ieee"))
        stack.enter_context(_override_fp32_precision(cudnn.conv, "tf32" if tf32 else "ieee"))
        for name, value in (("enabled", True), ("benchmark", is_tuned), ("deterministic", not is_tuned)):
            stack.callback(setattr, cudnn, name, getattr(cudnn, name))
            setattr(cudnn, name, value)
        yield


@contextlib.contextmanager
def torch_configured(device: torch.device, settings: HardwareSettings) -> Iterator[None]:
    """Set torch's global switches for a run; restore them, and its random state, afterwards."""
    with contextlib.ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(settings.threads or torch.get_num_threads())
        if settings.deterministic:
            os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
            stack.callback(torch.use_deterministic_algorithms, torch.are_deterministic_algorithms_enabled())
            torch.use_deterministic_algorithms(True)
            # Filling each new tensor costs a kernel, and no step reads uninitialised memory.
            options: Any = torch.utils.deterministic
            stack.callback(setattr, options, "fill_uninitialized_memory", options.fill_uninitialized_memory)
            options.fill_uninitialized_memory = False
        if device.type == "cuda":
            stack.enter_context(torch.cuda.device(device))
            stack.enter_context(cuda_arithmetic(settings.tf32, is_tuned=not settings.deterministic))
        stack.callback(set_random_state, device, random_state(device))
        yield
