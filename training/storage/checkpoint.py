"""The checkpoint file: tensors and plain values only, so that loading it runs no code."""

import io
import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...utils.errors import UserError, reraise_lack
from ...utils.system.files import atomic_write
from ...utils.system.installed import require_libraries, require_safe_torch

FORMAT = 10
NAME = "checkpoint.pt"
PREVIOUS = "checkpoint.previous.pt"


def task_name(task_number: int) -> str:
    return f"task_{task_number:02}.pt"


def save(path: Path, content: dict[str, Any], keep_old_as: Path | None = None) -> None:
    # Through memory, because torch reports a full disk as an unexplained RuntimeError.
    serialised = io.BytesIO()
    torch.save(content, serialised)
    with atomic_write(path, keep_old_as) as file:
        file.write(serialised.getbuffer())


def newest(folder: Path) -> Path | None:
    """The previous one counts when a crash came between the two renames of a save."""
    for name in (NAME, PREVIOUS):
        if (folder / name).exists():
            return folder / name
    return None


def locate(path: str | Path) -> Path:
    """The file itself, or the checkpoint of a run folder."""
    path = Path(path).expanduser()
    found = newest(path) if path.is_dir() else path
    if found is None or not found.exists():
        raise UserError(f"there is no checkpoint at {path}.")
    return found


def read_tensors(path: Path) -> Any:
    """Any file of `torch.save` that holds only tensors and plain values, on the CPU."""
    if path.name.endswith((".safetensors", ".safetensors.index.json")):
        require_libraries(f"opening {path}", "safetensors")
    elif path.suffix != ".npz":
        require_safe_torch(f"opening {path}")
    try:
        if path.suffix == ".safetensors":
            from safetensors.torch import load_file

            return load_file(path)
        if path.name.endswith(".safetensors.index.json"):
            shards = sorted(set(json.loads(path.read_bytes())["weight_map"].values()))
            return {key: v for name in shards for key, v in read_tensors(path.parent / name).items()}
        if path.suffix == ".npz":
            return {key: torch.tensor(array) for key, array in np.load(path, allow_pickle=False).items()}
        # torch does not verify the checksums that it writes.
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                has_checksums = any(member.CRC for member in archive.infolist())
                damaged = archive.testzip() if has_checksums else None
                if damaged:
                    raise ValueError(f"wrong checksum in {damaged}")
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged file can raise almost anything
        reraise_lack(error)
        needed = re.search(r"GLOBAL (\S+)", str(error))
        if isinstance(error, pickle.UnpicklingError) and needed:
            raise UserError(
                f"{path} holds Python objects ({needed[1]}), and loading those could run code. If you "
                "trust the file, save its weights alone: torch.save(net.state_dict(), path)."
            ) from error
        cause = str(error).split(". ")[0].split("\n")[0] or "cut off"
        raise UserError(
            f"{path} is damaged or is no checkpoint ({cause}).{_fallback_advice(path)}"
        ) from error


def _fallback_advice(path: Path) -> str:
    if path.name == NAME and path.with_name(PREVIOUS).exists():
        return f" Delete it and try again, to go on from {PREVIOUS}, the one before it."
    return ""


def is_checkpoint(content: Any) -> bool:
    return isinstance(content, dict) and {"format", "config", "problem"} <= content.keys()
