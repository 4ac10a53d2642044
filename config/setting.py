"""Declaring a setting once: flags, help, validation and the saved configuration all follow from it."""

import contextlib
import dataclasses
import functools
import math
import numbers
import os
import re
import typing
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

from ..utils.errors import UserError, unknown

_BOOLEANS = dict.fromkeys(("1", "true", "yes", "on"), True) | dict.fromkeys(
    ("0", "false", "no", "off"), False
)
PROBLEM, BUDGET, METHOD = "problem", "budget", "method"
"""What a setting can shape."""
_THE_DEFAULT: Any = object()
_EXPECTED = {bool: "0, 1, true or false", int: "a whole number", float: "a finite number", str: "text"}


@dataclass(frozen=True)
class Setting:
    """One declared setting. `setting` explains the fields; `kind` is the type of a value or of its items."""

    name: str
    kind: type
    is_list: bool
    is_optional: bool
    default: Any
    help: str
    minimum: float | None
    above: float | None
    maximum: float | None
    below: float | None
    choices: tuple[Any, ...]
    shapes_result: bool
    hint: str
    older: Any = _THE_DEFAULT
    takes_names: bool = False
    search: tuple[Any, ...] = ()
    shapes: str = ""
    why_no_sweep: str = ""

    @property
    def in_older_runs(self) -> Any:
        """The value that a run had if its files do not mention this setting."""
        return self.default if self.older is _THE_DEFAULT else self.parse(self.older)

    @property
    def flag(self) -> str:
        return f"--{self.name}"

    def parse(self, value: Any) -> Any:
        """The checked value for text from a command line, or for a Python or JSON value."""
        if self.is_optional and (value is None or self._spells_none(value)):
            return None
        if not self.is_list:
            return self._checked(value)
        items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        if self.kind is int or self.takes_names:  # a W&B agent writes lists as Python prints them
            items = [
                re.sub(r"""^\s*[\[(]|[\])]\s*$|['"]""", "", item) if _is_printed(item) else item
                for item in items
            ]
        if self.kind is int:
            items = [part for item in items for part in _split_numbers(item)]
        if self.takes_names:
            names = (name.strip() for item in items for name in str("" if item is None else item).split(","))
            items = [name for name in names if name.lower() not in ("", "none")]
        return tuple(self._checked(item) for item in items)

    def _spells_none(self, value: Any) -> bool:
        is_free_text = self.kind is str and not self.choices
        return isinstance(value, str) and value.lower() == "none" and not is_free_text

    def _checked(self, given: Any) -> Any:
        value = self._converted(given)
        if self.choices and value not in self.choices:
            raise unknown(f"{self.flag} value", str(given), map(str, self.choices))
        for bound, words, holds in (
            (self.minimum, "at least", lambda bound: value >= bound),
            (self.above, "above", lambda bound: value > bound),
            (self.maximum, "at most", lambda bound: value <= bound),
            (self.below, "below", lambda bound: value < bound),
        ):
            if bound is not None and not holds(bound):
                raise UserError(f"{self.flag} must be {words} {bound}, not {given}. {self.hint}".strip())
        return value

    def _converted(self, value: Any) -> Any:
        with contextlib.suppress(ValueError, KeyError, OverflowError):
            if self.kind is bool:
                return _BOOLEANS[str(value).lower()]
            if self.kind is str and isinstance(value, str | os.PathLike):
                text = os.fspath(value)
                return text.lower() if self.choices else text
            is_number = isinstance(value, str | numbers.Real) and not isinstance(value, bool)
            if self.kind is int and is_number and float(value).is_integer():
                return int(value)
            if self.kind is float and is_number and math.isfinite(float(value)):
                return float(value)
        raise UserError(f"{self.flag} takes {_EXPECTED[self.kind]}, not {value!r}.")

    def spell(self, value: Any) -> list[str]:
        """Command-line words that `parse` reads back as `value`."""
        if self.takes_names:
            return [self.flag, show(value) or "none"]
        if self.is_list and self.kind is str:
            return [f"{self.flag}={item}" for item in value]
        text = show(value)
        return [f"{self.flag}={text}"] if text.startswith("-") or not text else [self.flag, text]


def _is_printed(item: Any) -> bool:
    return isinstance(item, str) and bool(re.fullmatch(r"\s*(\[.*\]|\([-\d, ]*\))\s*", item))


def _split_numbers(item: Any) -> list[Any]:
    """Lists are written 0,1,2 or 0_1_2; 0-2 is a range."""
    if not isinstance(item, str):
        return [item]
    parts: list[Any] = []
    for part in filter(None, re.split(r"[\s,_]+", item)):
        span = re.fullmatch(r"(\d{1,6})-(\d{1,6})", part)
        is_range = span is not None and int(span[1]) <= int(span[2])
        parts += range(int(span[1]), int(span[2]) + 1) if span and is_range else [part]
    return parts


def show(value: Any) -> str:
    """A value as one would type it after its flag."""
    if isinstance(value, tuple | list):
        return ",".join(map(str, value))
    if isinstance(value, bool):
        return str(int(value))
    return "none" if value is None else str(value)


def setting(
    default: Any,
    help: str,
    *,
    minimum: float | None = None,
    above: float | None = None,
    maximum: float | None = None,
    below: float | None = None,
    choices: tuple[Any, ...] = (),
    shapes_result: bool = True,
    hint: str = "",
    older: Any = _THE_DEFAULT,
    takes_names: bool = False,
    search: tuple[Any, ...] = (),
    shapes: str = "",
    why_no_sweep: str = "",
) -> Any:
    """Declare a field of a `Settings` dataclass. Its flag, its help and its checks follow from that.

    Args:
        default: The value without a flag.
        help: What `--help` says.
        minimum, maximum: The value may equal these bounds.
        above, below: The value must differ from these bounds.
        choices: The only values allowed, if any are listed.
        shapes_result: False for what may differ between runs that are averaged or resumed, such as a path.
        hint: Follows the message for a value out of range.
        older: The value that describes runs from before the setting existed. Never change it.
        takes_names: Makes a tuple of text a list of names, which is written a,b or none.
        search: What `tune` tries: a number's lowest and highest value, or else the values to choose among.
        shapes: How a report treats runs that differ in the setting. With "problem", they solve different
            problems and are never compared. With "budget", they are compared, and the table says that they
            spent unequally. "method" is for anything else. By default, a dataset's setting shapes the
            problem, a backbone's the budget, and any other the method.
        why_no_sweep: If a sweep cannot take the flag, the reason.

    Example:
        my_weight: float = setting(0.1, "weight of my term", minimum=0, search=(0.01, 1))
    """
    if shapes not in ("", PROBLEM, BUDGET, METHOD):
        raise unknown("value of shapes", shapes, (PROBLEM, BUDGET, METHOD))
    return dataclasses.field(default=default, metadata={"setting": dict(locals())})


class Settings:
    """A group of settings, written as a frozen dataclass. A class that reads it lists it in `SETTINGS`.

    A field is bool, int, float, str, a tuple of one of them, or any of these `| None`.

    Example:
        @dataclass(frozen=True)
        class MySettings(Settings):
            my_weight: float = setting(0.1, "weight of my term", minimum=0)
    """

    TITLE: ClassVar[str] = "plugin"
    NEEDS_OLD_IMAGES: ClassVar[bool] = False
    """Whether its settings act only once there is a buffer to replay, or else an earlier task."""
    __dataclass_fields__: ClassVar[dict[str, Any]]

    @classmethod
    def apply_rules(cls, pending: Any) -> None:
        """Fill in what follows from other settings, and note what they leave idle. See `PendingConfig`."""


def declared(group: type) -> dict[str, Setting]:
    """The group's settings, by name."""
    return _declared(group)


@functools.cache
def _declared(group: type) -> dict[str, Setting]:
    if "__dataclass_fields__" not in vars(group):
        raise UserError(f"{group.__name__} needs the decorator @dataclass(frozen=True).")
    hints = typing.get_type_hints(group)
    settings = {}
    for field in dataclasses.fields(group):
        kind = hints[field.name]
        is_optional = type(None) in typing.get_args(kind)
        if is_optional:
            kind = typing.get_args(kind)[0]
        is_list = typing.get_origin(kind) is tuple
        if is_list:
            kind = typing.get_args(kind)[0]
        if kind not in _EXPECTED or "setting" not in field.metadata:
            raise UserError(
                f"declare {group.__name__}.{field.name} as bool, int, float or str, with setting()."
            )
        settings[field.name] = Setting(field.name, kind, is_list, is_optional, **field.metadata["setting"])
    return settings


def declared_in(groups: Iterable[type[Settings]]) -> dict[str, Setting]:
    return {name: entry for group in groups for name, entry in declared(group).items()}
