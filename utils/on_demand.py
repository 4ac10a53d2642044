"""What own_images/ adds to the core, which imports it only for a run that needs it.

own_images/entry_points.json gives, for each kind of thing, the names and where each is defined:

    "model", "dataset", ...   A part of a run, which its flag then accepts.
    "dataset of a path"       The dataset that `--data_path` means without `--dataset`.
    "dataset mixin"           A class that replaces methods of its `MIXES_INTO`.
    "start"                   The function that starts an extension.
    "run"                     A subclass of `Run`.
    "command"                 A module with `main(arguments)`.

The core also works with that folder deleted.
"""

import functools
import json
import pkgutil
from pathlib import Path
from typing import Any

from .errors import UserError

_ENTRY_POINTS = Path(__file__).parents[1] / "own_images" / "entry_points.json"
_PACKAGE = __name__.rsplit(".", 2)[0]


@functools.cache
def _places(kind: str) -> dict[str, str]:
    return json.loads(_ENTRY_POINTS.read_bytes()).get(kind, {}) if _ENTRY_POINTS.exists() else {}


def names(kind: str) -> list[str]:
    return list(_places(kind))


def load(kind: str, name: str) -> Any:
    if name not in _places(kind):
        raise UserError("this needs the folder own_images, which is missing from the project.")
    return pkgutil.resolve_name(f"{_PACKAGE}.own_images.{_places(kind)[name]}")


def load_all(kind: str) -> list[Any]:
    return [load(kind, name) for name in names(kind)]
