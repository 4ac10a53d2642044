"""The files of `analyse`."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...config.setting import show
from ...utils.system.files import write_json, write_text
from ...utils.system.style import save, styled
from ..reports.pages import render
from .figures import CHARTS, Entry, figures

FORMAT = 1
PAGE = "analysis.html"


def titles(entries: Sequence[Entry], settings: Sequence[Mapping[str, Any]]) -> list[str]:
    """Each run's method and seed, and the `settings` in which it differs from another run of its method."""
    has_several_datasets = len({entry["dataset"] for entry in entries}) > 1
    found = []
    for entry, own in zip(entries, settings, strict=True):
        peers = [
            theirs
            for other, theirs in zip(entries, settings, strict=True)
            if (other["method"], other["dataset"]) == (entry["method"], entry["dataset"])
        ]
        parts = [entry["method"], *([entry["dataset"]] if has_several_datasets else [])]
        for name, value in own.items():
            if name == "seed" or any(theirs.get(name) != value for theirs in peers):
                parts.append(_in_words(name, value))
        found.append(", ".join(parts))
    return [
        title if found.count(title) == 1 else f"{title}, in {entry['run']}"
        for title, entry in zip(found, entries, strict=True)
    ]


def _in_words(name: str, value: Any) -> str:
    if name == "stop_after":
        return f"up to task {value}" if value else "all tasks"
    return f"{name} {show(value) or 'none'}"


def remarks(entry: Entry) -> Iterator[str]:
    """What was left out of a run's analysis, and what limits the rest."""
    for name, reason in entry["left_out"].items():
        yield f'"{CHARTS[name].question}" is left out: {reason}.'
    yield from entry["notes"]


def write_analysis(entries: Sequence[Entry], out: Path) -> None:
    write_json(out / "analysis.json", {"format": FORMAT, "runs": entries})
    sections = []
    with styled():
        for name, figure in figures(entries):
            png = None
            if figure:
                png = base64.b64encode(save(figure, out / name).read_bytes()).decode()
            else:  # an earlier analysis may have left its own
                (out / f"{name}.pdf").unlink(missing_ok=True)
                (out / f"{name}.png").unlink(missing_ok=True)
            sections.append({"name": name, "chart": CHARTS[name], "png": png})
    page = render("analysis/page.html", entries=entries, sections=sections)
    write_text(out / PAGE, page)
