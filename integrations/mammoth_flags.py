"""Our flags, on the parser of a Mammoth model."""

import argparse
import inspect
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..config.hsic import Hsic
from ..config.recipe import AUTHORS_RECIPE, ReplayBatchNorm, ReplayStart, StreamMask
from ..config.setting import Setting, Settings, declared_in, setting, show
from ..utils.errors import UserError


@dataclass(frozen=True)
class _Tapping(Settings):
    hsic_layers: tuple[str, ...] = setting(
        (), "modules of the network whose outputs HSIC reads, the pooled feature last", takes_names=True
    )
    hsic_own_passes: bool | None = setting(
        None, "never join the model's backward pass; none: where that is safe"
    )


_SETTINGS = declared_in([Hsic, _Tapping, StreamMask, ReplayStart, ReplayBatchNorm])


class Flags:
    """Where the model has a flag of the same name, such as --sigma, ours is --hsic_sigma.

    Mammoth's DER++ also gets the flags of the authors' recipe, unless its fork has any of them already.
    """

    def __init__(self, model_class: Any) -> None:
        self._is_derpp = model_class.__module__ == "models.derpp"
        # It is a method of the class since 2024, and before that a function beside it.
        # A model that is a package may have the function in another module than the class.
        package = ".".join(model_class.__module__.split(".")[:2])
        owners = model_class, sys.modules.get(model_class.__module__), sys.modules.get(package)
        owner = next((own for own in owners if hasattr(own, "get_parser")), None)
        self._get_parser: Any = getattr(owner, "get_parser", lambda parser: parser)

    @cached_property
    def defaults(self) -> dict[str, Any]:
        defaults = {name: entry.default for name, entry in _SETTINGS.items() if name not in AUTHORS_RECIPE}
        has_recipe = self._is_derpp and self._taken.isdisjoint(AUTHORS_RECIPE)
        return defaults | AUTHORS_RECIPE if has_recipe else defaults

    @cached_property
    def renamed(self) -> dict[str, str]:
        return {name: f"hsic_{name}" for name in self.defaults if name in self._taken}

    def parser(self, given: Any) -> argparse.ArgumentParser:
        """With the model's flags and ours. Today's Mammoth gives a parser to add them to."""
        parser = self._models_parser(given)
        for name, default in self.defaults.items():
            _add_flag(parser, self.renamed.get(name, name), _SETTINGS[name], default)
        return parser

    def values_in(self, args: argparse.Namespace) -> dict[str, Any]:
        """Any that `args` lacks are written into it, so that Mammoth's logs have them all."""
        values = {}
        for name, default in self.defaults.items():
            given = vars(args).setdefault(self.renamed.get(name, name), _storable(default))
            values[name] = _SETTINGS[name].parse(given)
        return values

    @cached_property
    def _taken(self) -> set[str]:
        parser = self._models_parser(None)
        return {name for name in _SETTINGS if not _is_free(parser, name)}

    def _models_parser(self, given: Any) -> argparse.ArgumentParser:
        if not inspect.signature(self._get_parser).parameters:
            return self._get_parser()
        parser = given or argparse.ArgumentParser()
        return self._get_parser(parser) or parser


def _is_free(parser: argparse.ArgumentParser, name: str) -> bool:
    try:
        parser.add_argument(f"--{name}")
    except argparse.ArgumentError:
        return False
    return True


def _add_flag(parser: argparse.ArgumentParser, name: str, entry: Setting, default: Any) -> None:
    def parse(text: Any) -> Any:
        try:
            return _storable(entry.parse(text))
        except UserError as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    parser.add_argument(
        f"--{name}",
        type=parse,
        default=_storable(default),
        help=f"{entry.help} (default: {show(default) or 'none'})",
    )


def _storable(value: Any) -> Any:
    """A list becomes text. Mammoth's checkpoints cannot keep a tuple, or compare a list with None."""
    return show(value) if isinstance(value, tuple) else value
