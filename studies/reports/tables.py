"""One table a section, as text, Markdown and CSV."""

import csv
import io
import re
from collections.abc import Mapping, Sequence

from ...training.building.registry import CLASSIFIERS
from ...utils.system.text import inert
from . import extra_figures
from .comparison import Gain, Row, paired_gain, rows_of
from .groups import Group, Section, describe, mean_and_deviation
from .published import paper_figures

LEGEND = (
    "Percent, as mean ± standard deviation over n seeds. Forgetting is the paper's. Gains are in points of"
    " the first column of figures, paired by seed and class order, with a 95% t interval from three pairs on."
    " The control has every change of a model except the HSIC terms, and the placebo has those terms with"
    " shuffled labels. Learning is the mean accuracy on each task at its own end, and incremental the mean of"
    " the top-1 accuracies after each task. ECE is the calibration error, and newest the share of predictions"
    " that go to the last task. TFLOP is the training arithmetic, and kept MB what is carried from task to"
    " task besides the network."
)
_CREDIT = 'The column "paper" quotes {}; it was not measured here.'
_COLUMNS = {
    "top1": "top-1",
    "task_il": "Task-IL",
    "forgetting": "forgetting",
    "learning_accuracy": "learning",
    "average_incremental_accuracy": "incremental",
    "top5": "top-5",
    "calibration_error": "ECE",
    "newest_task_share": "newest",
    "anytime_accuracy": "anytime",
    "worst_accuracy": "worst",
}
TEXT_COLUMNS = ("model", "settings", "gain from each")


def _spread(values: Sequence[float]) -> str:
    mean, deviation = mean_and_deviation(values)
    if mean is None:
        return ""
    return f"{mean:.2f}" if deviation is None else f"{mean:.2f} ± {deviation:.2f}"


def _gain(gain: Gain | None, n_runs: int) -> str:
    return gain.text(n_runs) if gain else ""


def _telling_views(section: Section) -> dict[str, str]:
    """The further accuracies that get a column, because in some row they differ from the usual one."""
    views = {
        "top-1": ("top1", "accuracy"),
        "seen classes": ("seen_classes_accuracy", "accuracy"),
        "seen forgetting": ("seen_classes_forgetting", "forgetting"),
    }
    figures = {group: extra_figures.accuracies(group) for group in section.groups}
    return {
        title: name
        for title, (name, usual) in views.items()
        if any(_spread(own[name]) not in ("", _spread(group.values(usual))) for group, own in figures.items())
    }


def _further_cells(group: Group, views: Mapping[str, str]) -> dict[str, str]:
    own = extra_figures.accuracies(group)
    shown = {title: _spread(own[name]) for title, name in views.items()}
    shown |= {title: _spread(own[name]) for name, title in _COLUMNS.items() if name in own and name != "top1"}
    return (
        shown
        | {name: _spread(own[f"{name}_accuracy"]) for name in CLASSIFIERS.names()}
        | extra_figures.cost_cells(group)
    )


def _other_gains(section: Section, row: Row) -> dict[str, str]:
    partners = {"base": row.partners.base, "control": row.partners.control, "placebo": row.partners.placebo}
    return {
        f"{title} over {name}": _gain(paired_gain(row.group, other, metric), len(row.group.runs))
        for title, metric in (("Task-IL", "task_il"), ("forgetting", "forgetting"))
        for name, other in (partners.items() if section.has_all_gains else ())
    }


def cells(section: Section) -> list[list[str]]:
    """The header and the rows, without the columns that would be empty."""
    table, views = [], _telling_views(section)
    for row in rows_of(section):
        group, paper = row.group, paper_figures(row.group) or {}
        table.append(
            {
                "model": group.name,
                "buffer": str(group.buffer_size or ""),
                "settings": ", ".join(describe(group.distinction)),
                "n": str(len(group.runs)),
                "diverged": str(len(group.diverged) or ""),
                _COLUMNS.get(section.metric, section.scenario): _spread(group.metric(section.metric)),
                section.scenario: _spread(group.values("accuracy")),
                "forgetting": _spread(group.values("forgetting")),
                "Task-IL": _spread(group.values("accuracy", "task_il")),
                **_further_cells(group, views),
                "gain over base": _gain(row.over_base, len(group.runs)),
                "gain over control": (
                    "as over base" if row.control_is_base else _gain(row.over_control, len(group.runs))
                ),
                "gain over placebo": _gain(row.over_placebo, len(group.runs)),
                "gain from each": "; ".join(
                    f"{name} {_gain(gain, len(group.runs))}" for name, gain in row.from_each.items()
                ),
                "gain over reference": (
                    "reference" if group is section.reference else _gain(row.over_reference, len(group.runs))
                ),
                **_other_gains(section, row),
                "paper": (
                    " ± ".join(filter(None, (paper.get("accuracy"), paper.get("accuracy_error"))))
                    + (f" ({paper['note']})" if paper.get("note") else "")
                ),
                "paper forgetting": paper.get("forgetting", ""),
            }
        )
    header = [name for name in table[0] if any(row[name] for row in table)]
    return [header, *([row[name] for name in header] for row in table)]


def legend(sections: Sequence[Section]) -> str:
    quoted: dict[str, dict[str, None]] = {}
    for group in (group for section in sections for group in section.groups):
        row = paper_figures(group)
        if row:
            quoted.setdefault(row["source"], {})[group.model] = None
    sources = list(quoted)
    if len(quoted) > 1:
        sources = [f"{source} ({', '.join(models)})" for source, models in quoted.items()]
    return f"{LEGEND} {_CREDIT.format(' and '.join(sources))}" if quoted else LEGEND


def one_line(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text)


def aligned(table: list[list[str]]) -> list[list[str]]:
    widths = [max(3, *(len(row[column]) for row in table)) for column in range(len(table[0]))]
    pads = [str.ljust if name in TEXT_COLUMNS else str.rjust for name in table[0]]
    return [[pad(cell, width) for cell, pad, width in zip(row, pads, widths, strict=True)] for row in table]


def as_text(sections: Sequence[Section], notes: Sequence[str]) -> str:
    blocks = [[s.title, *("  ".join(row).rstrip() for row in aligned(cells(s)))] for s in sections]
    return "\n\n".join("\n".join(map(one_line, block)) for block in [*blocks, [legend(sections), *notes]])


def _markdown(text: str) -> str:
    # An underscore within a word and a bracket without a link target have no effect.
    return re.sub(r"[\\`*<>|&~$!]|\](?=\()|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(text))


def as_markdown(sections: Sequence[Section], notes: Sequence[str]) -> str:
    lines = []
    for section in sections:
        header, *rows = aligned([[_markdown(cell) for cell in row] for row in cells(section)])
        rule = ["-" * (len(name) - 1) + ("-" if name.strip() in TEXT_COLUMNS else ":") for name in header]
        lines += [
            f"## {_markdown(section.title)}",
            "",
            *(f"| {' | '.join(r)} |" for r in (header, rule, *rows)),
            "",
        ]
    return (
        "\n".join([*lines, legend(sections), "", *(f"- {_markdown(note)}" for note in notes)]).rstrip() + "\n"
    )


def _gain_fields(name: str, gain: Gain | None) -> dict[str, object]:
    parts = (gain.mean, gain.margin, gain.n) if gain else (None, None, None)
    return dict(zip((name, f"{name}_margin95", f"{name}_n"), parts, strict=True))


def as_csv(sections: Sequence[Section]) -> str:
    table = []
    for section in sections:
        for row in rows_of(section):
            group, paper = row.group, paper_figures(row.group) or {}
            fields: dict[str, object] = {
                "dataset": section.dataset,
                "data": section.data,
                "initial_weights": section.initial_weights,
                "model": group.name,
                "buffer_size": group.buffer_size,
                "settings": ", ".join(describe(section.shared | group.distinction)),
                "n": len(group.runs),
                "seeds": " ".join(str(run.seed) for run in group.runs),
                "diverged_seeds": " ".join(str(run.seed) for run in group.diverged),
            }
            for kind in ("class_il", "task_il"):
                for figure in ("accuracy", "forgetting", "backward_transfer"):
                    is_domains = kind == "class_il" and group.first.is_domain_il
                    name = f"{'domain_il' if is_domains else kind}_{figure}"
                    fields[name], fields[f"{name}_std"] = mean_and_deviation(group.values(figure, kind))
            gains = {"gain_over_base": row.over_base, "gain_over_control": row.over_control}
            for name, gain in gains.items():
                fields |= _gain_fields(name, gain)
            fields |= {f"paper_{name}": paper.get(name) for name in ("accuracy", "forgetting")}
            fields |= {"base": group.method.base, "addons": " ".join(group.method.addons)}
            for name, values in extra_figures.accuracies(group).items():
                fields[name], fields[f"{name}_std"] = mean_and_deviation(values)
            fields |= {
                **extra_figures.costs(group),
                **{f"paper_{key}": paper.get(key) for key in ("source", "note")},
            }
            for name, gain in row.from_each.items():
                fields |= _gain_fields(f"gain_from_{name}", gain)
            if row.over_placebo:
                fields |= _gain_fields("gain_over_placebo", row.over_placebo)
            if section.reference:
                fields |= _gain_fields("gain_over_reference", row.over_reference)
            fields["gain_metric"] = section.metric
            table.append({name: inert(value) for name, value in fields.items()})
    columns = dict.fromkeys(name for fields in table for name in fields)
    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    writer.writerows(table)
    return text.getvalue()
