"""Comparing the settings that a run saved with those of another."""

from collections.abc import Mapping
from typing import Any

from .setting import Setting, show

Declarations = Mapping[str, Setting]


def completed(saved: Mapping[str, Any], settings: Declarations) -> dict[str, Any]:
    """`saved`, with the value that the run had for each setting that it does not mention."""
    unmentioned = {name: entry.in_older_runs for name, entry in settings.items() if entry.shapes_result}
    return {**unmentioned, **saved}


def identity(saved: Mapping[str, Any], settings: Declarations) -> dict[str, Any]:
    """The checked value of each setting that can change the result."""
    values = completed(saved, settings)
    return {name: entry.parse(values[name]) for name, entry in settings.items() if entry.shapes_result}


def distinctive(saved: Mapping[str, Any], settings: Declarations) -> dict[str, Any]:
    """The part of `identity` that a new setting does not change."""
    return {name: v for name, v in identity(saved, settings).items() if v != settings[name].in_older_runs}


def changes(saved: Mapping[str, Any], now: Mapping[str, Any], settings: Declarations) -> list[str]:
    """How each setting that makes `now` another experiment differs."""
    return describe_changes(identity(saved, settings), identity(now, settings))


def describe_changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    return [
        f"--{name} was {show(before.get(name)) or 'none'}, and is now {show(now.get(name)) or 'none'}"
        for name in {**now, **before}
        if before.get(name) != now.get(name)
    ]
