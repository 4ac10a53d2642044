"""Mammoth looks much up by a model's name. These make it find for a twin what it would find for its base."""

import functools
import importlib
import importlib.util
import sys
from typing import Any

_CONFIGURATIONS_OF_BASES: dict[str, str] = {}


class TwinName(str):
    """It is written as the twin's name, but also passes for its base's in a comparison.

    Training loops branch on `model.NAME`, as in `NAME != "icarl"` or `"hsic" in NAME`.
    """

    base: str
    __hash__ = str.__hash__

    @classmethod
    def of(cls, twin: str, base: str) -> "TwinName":
        name = cls(twin)
        name.base = base
        return name

    def __eq__(self, other: object) -> bool:
        return other == str(self) or other == self.base

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __contains__(self, part: Any) -> bool:
        return part in (str(self) if "dualhsic" in part else self.base)


def underscored(name: str) -> str:
    return name.replace("-", "_")


def share_with_twin(base_class: Any, twin_class: Any) -> None:
    """The base's module, its best arguments and its configuration file. What the twin has of its own wins."""
    if "models.utils.continual_model" not in sys.modules:  # outside Mammoth
        return
    base, twin = underscored(base_class.NAME), underscored(twin_class.NAME)
    _share_module(base_class, twin_class)
    if importlib.util.find_spec("utils.best_args"):
        for by_model in importlib.import_module("utils.best_args").best_args.values():
            for known in [known for known in by_model if underscored(known) == base]:
                by_model.setdefault(twin, by_model[known])
                by_model.setdefault(twin.replace("_", "-"), by_model[known])
    if hasattr(sys.modules["models.utils"], "find_file_ignore_underscores"):
        _CONFIGURATIONS_OF_BASES[f"{twin}.yaml"] = f"{base}.yaml"
        _fall_back_on_configurations_of_bases(sys.modules["models.utils"])


def _share_module(base_class: Any, twin_class: Any) -> None:
    """Mammoth asks the module of a model's name whether it has a `Buffer`, and before 2024 for its parser."""
    of_base, twin = sys.modules[base_class.__module__], underscored(twin_class.NAME)
    users_own = sys.modules.get(f"models.{twin}")
    if users_own:
        vars(users_own).setdefault("get_parser", twin_class.get_parser)
        if hasattr(of_base, "Buffer"):
            vars(users_own).setdefault("Buffer", of_base.Buffer)
    if "_" in twin:  # today's Mammoth imports the name with hyphens, which no file has
        sys.modules.setdefault(f"models.{twin.replace('_', '-')}", of_base)


@functools.cache
def _fall_back_on_configurations_of_bases(helpers: Any) -> None:
    find = helpers.find_file_ignore_underscores

    def find_or_that_of_base(file: str, *others: Any, **named: Any) -> Any:
        of_base = _CONFIGURATIONS_OF_BASES.get(underscored(file), file)
        return find(file, *others, **named) or find(of_base, *others, **named)

    helpers.find_file_ignore_underscores = find_or_that_of_base
