"""NVIDIA cards as the driver sees them, which is also where torch sees none."""

import contextlib
import os
import subprocess
from typing import NamedTuple

import torch

# torch 2.14 is the last with kernels for Volta. --force-reinstall would also downgrade torch's dependencies.
V100_INSTALL = (
    'pip uninstall -y torch torchvision && pip install "torch<2.15" torchvision --index-url'
    " https://download.pytorch.org/whl/cu126  # needs Python 3.14 or older"
)
_OLDEST_DRIVER = {12: 525, 13: 580}
_OLDEST_CARD_OF_CUDA_13, _FIRST_CARD_AFTER_CUDA_12_6 = 7.5, 10


class Card(NamedTuple):
    name: str
    driver: str
    capability: float | None


def cards() -> list[Card]:
    """Drivers before 510 do not know the field compute_cap."""
    for fields in ("name,driver_version,compute_cap", "name,driver_version"):
        with contextlib.suppress(OSError, subprocess.SubprocessError, ValueError):
            command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
            lines = subprocess.run(
                command, capture_output=True, text=True, check=True, timeout=20
            ).stdout.splitlines()
            rows = (line.split(", ") for line in lines if line.strip())
            return [Card(name, driver, float(rest[0]) if rest else None) for name, driver, *rest in rows]
    return []


def unusable_card() -> str | None:
    """If there is a card that torch cannot use and the user has not hidden: why, and the cure."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
    found = [] if is_hidden or torch.cuda.is_available() else cards()
    if not found:
        return None
    card, build = found[0], torch.version.cuda
    driver, start = int(card.driver.partition(".")[0]), f"torch cannot use the {card.name}"
    if build and driver >= _OLDEST_DRIVER.get(int(build.partition(".")[0]), 10_000):
        return (
            f"{start}, although driver {card.driver} fits its CUDA {build}. Check CUDA_VISIBLE_DEVICES, and"
            " that your job has asked for a GPU."
        )
    cause = (
        f"driver {card.driver} is too old for its CUDA {build}" if build else "this is a build without CUDA"
    )
    capability = card.capability or 0
    if driver >= _OLDEST_DRIVER[13] and capability >= _OLDEST_CARD_OF_CUDA_13 and not build:
        return f"{start}: {cause}. Install one with it:\n  pip install --force-reinstall torch torchvision"
    if driver < _OLDEST_DRIVER[12] or capability >= _FIRST_CARD_AFTER_CUDA_12_6:
        return f"{start}: {cause}, and no other build that we know fits. Have the driver updated."
    return f"{start}: {cause}. Install a build that fits:\n  {V100_INSTALL}"
