"""What a run is, and what it was computed with."""

import contextlib
import platform
import subprocess
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import __version__
from ..config.config import Config
from ..datasets.utils.tasks import Tasks
from ..utils.system.hardware import Precision, device_generation, device_name
from .building import plugin_code
from .building.declarations import what_plugin_settings_shape
from .building.registry import MODELS, method_of
from .building.results_version import get_results_version
from .storage import run_folder
from .storage.migrations import CONFIG_FORMAT
from .wandb_logger import agent_run_id

_ROOT = Path(__file__).parents[1]


def git_commit() -> str | None:
    """Of this code's own checkout, with "-dirty" after edits. None for an installed copy."""
    if (_ROOT / ".git").exists():
        command = ["git", "-C", str(_ROOT), "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            return subprocess.run(
                command, capture_output=True, text=True, check=True, timeout=20
            ).stdout.strip()
    return None


def environment(device: torch.device) -> dict[str, Any]:
    return {
        "versions": {
            "dualhsic": __version__,
            "python": platform.python_version(),
            "torch": str(torch.__version__),
            "numpy": np.__version__,
        },
        "device": {
            "type": device.type,
            "name": device_name(device),
            "generation": device_generation(device),
            "threads": torch.get_num_threads(),
        },
        "git_commit": git_commit(),
    }


def describe_run(
    config: Config, tasks: Tasks, precision: Precision, evaluation: Mapping[str, Any]
) -> dict[str, Any]:
    """The content of run.json. `evaluation` says on what, and on how many images, the run is scored."""
    method, problem = method_of(config.parts.model), tasks.problem
    description = {
        "format": run_folder.FORMAT,
        "run_id": agent_run_id() or uuid.uuid4().hex[:12],
        "config_format": CONFIG_FORMAT,
        "config": config.to_json(),
        "method": {"base": method.base, "addons": list(method.addons), **_for_tables(config.parts.model)},
        "code": plugin_code.get_code_digests(config),
        "results_version": get_results_version(config.values),
        "plugin_settings_shape": what_plugin_settings_shape(config.parts),
        **environment(precision.device),
        "precision": precision.name,
        "data": {
            "fingerprint": tasks.fingerprint,
            "has_jpeg": tasks.source.has_jpeg,
            "has_test_split": bool(len(tasks.source.test_labels)),
            "n_train": len(tasks.train),
            **evaluation,
            "class_names": list(problem.class_names),
            "task_ends": list(problem.task_ends),
            "first_task": problem.first_task,
            "domains": list(problem.domains),
            "layout": tasks.source.layout,
            "skipped": list(tasks.source.skipped),
        },
        "initial_weights": None,
        "pretraining": None,
        "extends": None,
        "departures": {},
    }
    files = getattr(config.parts.backbone, "described", None)
    if files:
        description["backbone_files"] = {name: files[name] for name in files if "index" not in name}
    return description


def environment_changes(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    changes = [
        f"{part} {key}: {before[part].get(key)} to {value}"
        for part in ("device", "versions")
        for key, value in now[part].items()
        if before[part].get(key, value) != value
    ]
    if before["precision"] not in (None, now["precision"]):
        changes.append(f"precision: {before['precision']} to {now['precision']}")
    return changes


def _for_tables(model: type) -> dict[str, Any]:
    """What a plugin's classes say of how a report is to name and to pair them."""
    named = [vars(cls) for cls in model.__mro__ if "NAME" in vars(cls)]
    titles = {own["NAME"]: own["TITLE"] for own in named if own.get("TITLE")}
    bases = {own["NAME"]: MODELS.find(own["BASE"])[0] for own in named if own.get("BASE")}
    return {key: found for key, found in (("titles", titles), ("bases", bases)) if found}
