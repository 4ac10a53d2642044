"""Published figures, for the runs that followed a paper's protocol on the whole of its data."""

import csv
import functools
from collections.abc import Mapping
from importlib import resources
from typing import Any

from ...config.setting import PROBLEM
from ...datasets.reading.layouts.arrays import MAMMOTH_ARRAYS
from ...training.building.registry import DATASETS
from .groups import Group, defaults_of
from .problem import same_problem
from .reading import shaping_settings
from .record import ORDERS

DUALHSIC_PAPER = "Wang et al., ICML 2023"
_ROUNDING_ONLY = ("channels_last", "compile", "amp", "tf32")
_PRETRAINING_SIZE = 100_000
_MNIST_FINGERPRINT = "9bd04e188215b7dd"


@functools.cache
def _rows() -> dict[tuple[str, str, bool, str, str], dict[str, str]]:
    rows = [
        {"source": DUALHSIC_PAPER, "preset": "", "pretraining": "", "flags": "", **row}
        for name in ("paper_results.csv", "baseline_results.csv")
        for row in csv.DictReader(
            (resources.files(__package__) / name).read_text(encoding="utf-8").splitlines()
        )
    ]
    return {
        (r["model"], r["dataset"], bool(r["pretraining"]), r["buffer_size"], r["preset"]): r for r in rows
    }


def _has_values(settings: Mapping[str, str], published: Mapping[str, str]) -> bool:
    return all(settings.get(name, v) == v for name, v in published.items() if name not in _ROUNDING_ONLY)


def _follows(group: Group, preset: str | None, flags: str) -> bool:
    """`flags` are those that the published protocol needs besides the preset, as name=value."""
    published = defaults_of(group.settings, preset, **dict(flag.split("=") for flag in flags.split()))
    if published is None or not same_problem(group.first, published):
        return False
    rest = {
        name: value for name, value in published.items() if group.shapes(name) != PROBLEM or name in ORDERS
    }
    return _has_values(group.settings, rest)


def _is_at_defaults(settings: Mapping[str, str]) -> bool:
    defaults = defaults_of(settings, None)
    return defaults is not None and _has_values(settings, defaults)


def _is_whole(dataset: str, data: Mapping[str, Any]) -> bool:
    """Fashion-MNIST has MNIST's file names and sizes, so there the pixels decide."""
    if "mnist" in dataset:
        return data["fingerprint"] == _MNIST_FINGERPRINT
    if data.get("evaluated_on") == "validation":
        return data["n_train"] + data["n_evaluation"] == 50_000
    return (data["n_train"], data["n_evaluation"]) == (50_000, 10_000)


@functools.lru_cache(maxsize=4096)
def paper_figures(group: Group) -> dict[str, str] | None:
    """The published row. It has a `note` where the data or the precision may differ."""
    result, settings = group.first.result, group.settings
    preset = "online" if group.preset == "online" else ""
    dataset = settings["dataset"]
    row = _rows().get(
        (group.model, dataset, "pretrained" in settings, settings.get("buffer_size", ""), preset)
    )
    if not row or not result or settings.get("addons") or result.get("code"):
        return None
    data, pretraining = result["data"], result.get("pretraining")
    if not _follows(group, preset or None, row["flags"]) or not _is_whole(dataset, data):
        return None
    if "pretrained" in settings and not (
        pretraining
        and (pretraining["config"]["dataset"], pretraining["n_train"])
        == ("tinyimg-pretraining", _PRETRAINING_SIZE)
        and _is_at_defaults(shaping_settings(pretraining["config"]))
    ):
        return None
    if DATASETS[dataset].NATIVE_SIDE and data.get("has_jpeg"):
        return {**row, "note": "on lossless images"} if preset else None
    if dataset == "seq-miniimagenet" and data.get("layout") != MAMMOTH_ARRAYS:
        return {**row, "note": "its split may differ"}
    if result.get("precision") not in ("fp32", None):
        return {**row, "note": "ours in mixed precision"}
    return row
