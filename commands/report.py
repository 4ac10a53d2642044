"""`report`: tables and figures from finished runs."""

import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..config.setting import Settings, setting
from ..studies.reports.metrics import METRICS
from ..training.building.registry import load_plugins
from ..utils.errors import UserError, unknown
from ..utils.system.console import say, tell
from .parsing import Parser, take_group


@dataclass(frozen=True)
class Report(Settings):
    TITLE = "report"
    out: str | None = setting(None, "folder for the Markdown, CSV, LaTeX, HTML and plots; none: <DIR>/report")
    metric: str | None = setting(
        None,
        "what the gains and the paper's table give; none: accuracy, or top1 with unequal tasks",
        choices=tuple(METRICS),
    )
    versus: tuple[str, ...] = setting((), "also plot accuracy against these settings")
    classifier: str | None = setting(None, "score every run by this classifier; none: by its own")
    against: str | None = setting(None, "a run's folder: also give each row's gain over that run's row")
    all_gains: bool = setting(False, "also give the paired changes in Task-IL accuracy and in forgetting")
    plugin: tuple[str, ...] = setting((), "the plugin files that the runs were trained with, if any")
    accept_code_changes: bool = setting(
        False, "pool runs that differ only in edits to your code, with a note"
    )
    collect: str | None = setting(None, "only copy each result.json to this folder, without local paths")


def main(arguments: Sequence[str]) -> None:
    parser = Parser(
        "report [DIR...] [FLAGS]", "Group runs by their settings, compare them, and write a report."
    )
    searched = "searched for result.json and Mammoth's logs (default: data/results)"
    parser.add_argument("places", metavar="DIR", nargs="*", default=["data/results"], help=searched)
    parser.add_settings([Report])
    words = parser.read(arguments)
    report(words["places"], take_group(words, Report))


def report(places: Sequence[str], settings: Report) -> None:
    from ..studies.reports import comparison, grouping, reading, tables, terminal, writing

    load_plugins(settings.plugin)
    records, notes = reading.find_records(places, settings.accept_code_changes)
    if settings.collect:
        tell(f"Copied {reading.collect(records, Path(settings.collect))} results to {settings.collect}.")
        return
    if settings.classifier:
        records, lacking = reading.scored_by(records, settings.classifier)
        notes += lacking
    known = {name for record in records for name in record.settings}
    for name in set(settings.versus) - known:
        raise unknown("--versus setting", name, known)
    sections, more_notes = grouping.group_runs(records)
    for section in sections:
        section.has_all_gains, section.chosen_metric = settings.all_gains, settings.metric
    if not any(group.metric(section.metric) for section in sections for group in section.groups):
        raise UserError(f"no row has recorded {settings.metric} in all its runs. See docs/runs.md.")
    if settings.against:
        comparison.set_reference(sections, settings.against)
    notes += more_notes + [
        note
        for section in sections
        for note in comparison.holm_note(section) + comparison.pairing_notes(section)
    ]
    if sys.stdout.isatty():
        tell(terminal.fitted(sections, notes, shutil.get_terminal_size().columns))
    else:
        tell(tables.as_text(sections, notes))
    first = Path(places[0])
    out = Path(settings.out) if settings.out else (first if first.is_dir() else first.parent) / "report"
    writing.write_report(sections, notes, settings.versus, out)
    say(f"Wrote {out / 'report.html'}, with report.md, report.csv, table.tex and the figures beside it.")
