"""What a sweep needs to know of a run in order to start it, whoever trains it."""

import hashlib
import json
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...training.storage import run_files
from ...utils.system.files import make_folder

if TYPE_CHECKING:
    import torch

PROGRAM = (sys.executable, str(Path(__file__).resolve().parents[2] / "main.py"))
"""Through main.py, a worker runs this very code."""


@dataclass(frozen=True)
class Job:
    """`given` holds the run's flags."""

    folder: Path
    given: Mapping[str, Any]

    @property
    def finished(self) -> bool:
        return run_files.is_finished(self.folder)

    @property
    def diverged(self) -> bool:
        return False

    @property
    def has_begun(self) -> bool:
        raise NotImplementedError

    @property
    def takes_any_threads(self) -> bool:
        """Whether the sweep may choose its number of threads."""
        return True

    def flags(self) -> list[str]:
        raise NotImplementedError

    def command(self, *extra: str) -> list[str]:
        """`extra` may be --device and --threads."""
        raise NotImplementedError

    def prepare_folder(self) -> None:
        make_folder(self.folder, "--out")

    def advice(self, device: "torch.device") -> Iterator[str]:
        yield from ()


def short_hash(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:8]
