"""Which precision `--amp` gives a run on its device."""

from dataclasses import replace

import torch

from ..config.config import Config
from ..config.general import Hardware
from ..models.utils.closed_form import ClosedFormModel
from ..utils.errors import UserError
from ..utils.system.hardware import Precision, is_cpu_with_bf16, takes_bf16, takes_int8
from .storage.saved_run import SavedRun


def choose_precision(config: Config, device: torch.device, continued: SavedRun | None = None) -> Precision:
    hardware = config.of(Hardware)
    amp, can_round = hardware.amp, issubclass(config.parts.model, ClosedFormModel) and takes_int8(device)
    if amp == "int8" and not can_round:
        raise UserError("--amp int8 needs an x86 CPU, and the model refit, frozen_lda, simplecil or ranpac.")
    if amp == "bf16" and continued and not takes_bf16(device):
        amp = "fp16"
    elif amp == "auto" and device.type == "cpu":
        if continued and continued.description["precision"] in ("fp32", None):
            amp = "off"
        elif can_round and not is_cpu_with_bf16(device):
            amp = "int8"
    return Precision(device, replace(hardware, amp=amp))
