"""Reading and writing the folder of one run."""

import contextlib
import itertools
import json
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ...config import history
from ...config.config import Config
from ...config.general import Experiment, Output
from ...utils.errors import DIVERGED, UserError
from ...utils.source_code import CodeDigests
from ...utils.system.files import atomic_write, check_format, make_folder, write_failure, write_json
from ..building.identity import accept_code
from . import checkpoint
from .migrations import migrated_description
from .run_files import DESCRIPTION, LOSSES, RESULT, last_words

FORMAT = 1


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (DESCRIPTION, RESULT, checkpoint.NAME))


def read_description(folder: Path) -> dict[str, Any] | None:
    """What was run in the folder: its settings, data and environment."""
    for name in (DESCRIPTION, RESULT):
        if (folder / name).exists():
            return read_json(folder / name)
    return None


def read_result(folder: Path) -> dict[str, Any] | None:
    return read_json(folder / RESULT) if (folder / RESULT).exists() else None


def has_diverged(folder: Path) -> bool:
    """Its run.json says so. In a sweep, so does its log, which is all that some stored runs have."""
    if (folder / RESULT).exists():
        return False
    return "diverged" in (read_description(folder) or {}) or last_words(folder).endswith(DIVERGED)


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise UserError(f"cannot read {path}: {error}") from error
    check_format(path, content, FORMAT)
    try:
        return migrated_description(content, read_epochs(path.parent))
    except (KeyError, TypeError, AttributeError) as error:
        raise UserError(f"{path} is not whole ({error!r}).") from error


def main_figures(result: Mapping[str, Any]) -> Mapping[str, Any]:
    return result["domain_il" if "domain_il" in result else "class_il"]


def own_task_ends(data: Mapping[str, Any]) -> list[int]:
    """From the entry `data` of a run's files: how many classes it knows after each task that it trains."""
    return data["task_ends"][data.get("first_task", 0) :]


def differences(config: Config, saved: Mapping[str, Any]) -> list[str]:
    """The settings that would make a continued run another experiment."""
    return history.changes(
        {**saved, "stop_after": config.values["stop_after"]}, config.values, config.settings
    )


def accept_stored_code(directory: Path, code: CodeDigests) -> None:
    """Record in a stored run that `code` gives the same results as the code that it ran."""
    for path in filter(Path.exists, (directory / DESCRIPTION, directory / RESULT)):
        write_json(path, accept_code(read_json(path), code))


def new_folder(config: Config) -> Path:
    experiment = config.of(Experiment)
    parent = Path(config.of(Output).base_path).expanduser() / "results"
    make_folder(parent, "--base_path")
    method = "_".join([experiment.model, *experiment.addons])
    dataset = experiment.dataset.replace(":", "-")
    stem = f"{dataset}_{method}_seed{experiment.seed}_{time.strftime('%Y%m%d-%H%M%S')}"
    for attempt in itertools.count(1):
        with contextlib.suppress(FileExistsError):
            folder = parent / (stem if attempt == 1 else f"{stem}_{attempt}")
            folder.mkdir()
            break
    return folder


def _lines(records: list[dict[str, Any]]) -> bytes:
    return "".join(json.dumps({"format": FORMAT, **record}) + "\n" for record in records).encode()


def begin(folder: Path, description: Mapping[str, Any], epochs_so_far: list[dict[str, Any]]) -> None:
    """Write the files of a run that is under way. Losses from after its checkpoint are dropped."""
    write_json(folder / DESCRIPTION, description)
    (folder / RESULT).unlink(missing_ok=True)
    rewrite_losses(folder, epochs_so_far)


def rewrite_losses(folder: Path, records: list[dict[str, Any]]) -> None:
    with atomic_write(folder / LOSSES) as file:
        file.write(_lines(records))


def append_losses(folder: Path, record: dict[str, Any]) -> None:
    try:
        with (folder / LOSSES).open("ab") as file:
            file.write(_lines([record]))
    except OSError as error:
        raise write_failure(folder / LOSSES, error) from error


def read_epochs(folder: Path) -> Iterator[dict[str, Any]]:
    """The lines of losses.jsonl, as far as they are whole. The file is opened only if they are asked for."""
    with contextlib.suppress(OSError, ValueError):
        yield from map(json.loads, (folder / LOSSES).read_bytes().splitlines())
