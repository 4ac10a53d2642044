"""mammoth.json, which describes a run that a sweep has had a checkout of Mammoth train."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...config.mammoth_bookkeeping import BOOKKEEPING
from ...utils.errors import UserError
from ...utils.system.files import check_format
from ..building.identity import RunIdentity
from .migrations import migrate_mammoth_description
from .run_files import MAMMOTH_DESCRIPTION

FORMAT = 2
_TWIN_RESULTS_VERSION = 1
"""Raise it when a release changes what a twin computes. The results of a base are Mammoth's own."""


def read_description(directory: Path) -> dict[str, Any]:
    path = directory / MAMMOTH_DESCRIPTION
    try:
        content = json.loads(path.read_bytes())
        check_format(path, content, FORMAT)
        return migrate_mammoth_description(content)
    except (OSError, ValueError, KeyError) as error:
        raise UserError(f"cannot read {path}: {error}") from error


def get_settings(flags: Mapping[str, Sequence[str]]) -> dict[str, tuple[str, ...]]:
    """The flags that count. The defaults of the others are part of the checkout's code."""
    names = {flag: flag.lstrip("-").replace("-", "_") for flag in flags}
    return {name: tuple(flags[flag]) for flag, name in names.items() if name not in BOOKKEEPING}


def get_results_version(flags: Mapping[str, Sequence[str]]) -> int:
    return _TWIN_RESULTS_VERSION if flags["--model"][0].endswith("dualhsic") else 1


def get_identity(description: Mapping[str, Any]) -> RunIdentity:
    settings = get_settings(description["flags"])
    return RunIdentity(settings, description["data"], description["code"], description["results_version"])
