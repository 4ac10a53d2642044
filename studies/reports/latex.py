"""Tables to put into a paper as they are: the methods' figures, their gains, and their tuned values."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence

from ...config.hsic import HSIC_WEIGHTS
from .comparison import pairs_of
from .groups import Group, Section, describe, mean_and_deviation
from .metrics import METRICS
from .names import headings, row_names, usual_budget
from .plots import groups_by_buffer

_HEADING_WIDTH = 30
_NOTE_WIDTH = 70
_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # which a preceding \\ would take for its own
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}


def _latex(text: str) -> str:
    """pdfLaTeX stops at letters that it has no font for, so those appear as their code points."""

    def escaped(char: str) -> str:
        is_known = char.isascii() or (char <= "ÿ" and unicodedata.normalize("NFD", char)[0].isascii())
        return _LATEX.get(char, char if is_known else f"(U+{ord(char):04X})") if char.isprintable() else " "

    return re.sub(r"(?<![^ }])-(?=\d)", "$-$", "".join(map(escaped, text)))


def _row(*cells: str) -> str:
    return " & ".join(cells) + r" \\"


def _tabular(columns: str, head: Sequence[str], body: Sequence[str], notes: Sequence[str] = ()) -> str:
    """With booktabs. The notes are a part of it, so that they stay with it in any document."""
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *head, r"\midrule", *body, r"\bottomrule"]
    for note in notes:
        for line in textwrap.wrap(note, _NOTE_WIDTH, break_long_words=False, break_on_hyphens=False):
            lines.append(_row(rf"\multicolumn{{{len(columns)}}}{{l}}{{\footnotesize {_latex(line)}}}"))
    return "\n".join([*lines, r"\end{tabular}", ""])


def _heading(text: str) -> str:
    """A long one has a line for each of its parts."""
    if len(text) <= _HEADING_WIDTH:
        return _latex(text)
    return r"\shortstack{" + r"\\".join(map(_latex, text.split(", "))) + "}"


def _best(section: Section, groups: Sequence[Group]) -> list[Group]:
    """The groups to set in bold.

    Joint training does not compete, since it is a bound. Nor does a row with a diverged run, which has only
    its luckier runs. A control or a placebo is no method.
    """
    means = {}
    for group in groups:
        mean, _ = mean_and_deviation(group.metric(section.metric))
        if mean is not None and group.method.base != "joint" and not (group.diverged or group.variant):
            means[group] = round(mean, 2)
    best = (max if METRICS[section.metric].is_higher_better else min)(means.values(), default=None)
    return [group for group, mean in means.items() if mean == best]


def _shows_accuracy_too(section: Section) -> bool:
    return section.metric not in ("accuracy", "top1")


def _cell(section: Section, group: Group, is_best: bool) -> str:
    mean, deviation = mean_and_deviation(group.metric(section.metric))
    text = "--"
    if mean is not None:
        text = _latex(f"{mean:.2f}" if deviation is None else f"{mean:.2f} ± {deviation:.2f}")
    parts = [rf"\textbf{{{text}}}" if is_best else text]
    accuracy, _ = mean_and_deviation(group.metric(section.accuracy_metric))
    if _shows_accuracy_too(section) and accuracy is not None:
        parts.append(f"({accuracy:.2f})")
    return " ".join([*parts, *(f"({remark})" for remark in group.divergence())])


def _notes(sections: Sequence[Section]) -> list[str]:
    notes = []
    if any(map(_shows_accuracy_too, sections)):
        notes.append(f"Each cell has the {sections[0].metric_title}, and in brackets the accuracy.")
    for section, heading in zip(sections, headings(sections), strict=True):
        usual = usual_budget(section)
        if usual:
            notes.append(f"{heading}: {', '.join(describe(usual))}, unless a row says otherwise.")
    return notes


def table(sections: Sequence[Section]) -> str:
    """Methods are rows. Each problem has a column for each buffer size."""
    heads, rules, sizes = ["Method"], "", list[int]()
    columns: list[dict[str, str]] = []
    rows_by_base: dict[str, dict[str, None]] = {}
    for section, heading in zip(sections, headings(sections), strict=True):
        names, start = row_names(section), len(columns) + 2
        for group, name in names.items():
            rows_by_base.setdefault(group.method.base, {})[name] = None
        for size, groups in groups_by_buffer(section.groups):
            best = _best(section, groups)
            columns.append({names[group]: _cell(section, group, group in best) for group in groups})
            sizes.append(size)
        heads.append(rf"\multicolumn{{{len(columns) + 2 - start}}}{{c}}{{{_heading(heading)}}}")
        rules += rf"\cmidrule(lr){{{start}-{len(columns) + 1}}}"
    head = [_row(*heads)]
    if any(sizes):
        head += [rules, _row("Buffer size", *(str(size or "--") for size in sizes))]
    body = [
        _row(_latex(name), *(column.get(name, "--") for column in columns))
        for own in rows_by_base.values()
        for name in own
    ]
    return _tabular("l" + "c" * len(columns), head, body, _notes(sections))


def _part(heading: str, n_columns: int, rows: Sequence[str]) -> list[str]:
    title = _row(rf"\multicolumn{{{n_columns}}}{{l}}{{\emph{{{_latex(heading)}}}}}")
    return [title, *rows] if rows else []


def gains(sections: Sequence[Section]) -> str | None:
    """A row for each paired comparison. None if there is none."""
    body = []
    for section, heading in zip(sections, headings(sections), strict=True):
        names, rows = row_names(section), []
        for group, other, gain, survives in pairs_of(section):
            pair = (_latex(", ".join([names[own], *own.divergence()])) for own in (group, other))
            text = _latex(gain.text(gain.n)) + ("$^*$" if survives else "")
            rows.append(_row(*pair, str(group.buffer_size or "--"), str(gain.n), text))
        body += _part(f"{heading}: {section.metric_title}", 5, rows)
    note = "Paired gains in points, with 95% t intervals. A star marks those that survive Holm's correction."
    head = [_row("Method", "Over", "Buffer size", "Pairs", "Gain")]
    return _tabular("llccl", head, body, [note]) if body else None


def tuned_values(sections: Sequence[Section]) -> str | None:
    """A row for each method that `tune` has searched. None if there is none."""
    body = []
    for section, heading in zip(sections, headings(sections), strict=True):
        rows = []
        for group, name in row_names(section).items():
            chosen = {key: value for key, value in group.settings.items() if key in group.searched}
            if group.is_control:
                chosen = {key: value for key, value in chosen.items() if key not in HSIC_WEIGHTS}
            if chosen:
                size, values = str(group.buffer_size or "--"), _latex(", ".join(describe(chosen)))
                rows.append(_row(_latex(name), size, str(group.tuned_trials), values))
        body += _part(heading, 4, rows)
    return (
        _tabular("lccl", [_row("Method", "Buffer size", "Trials", "Chosen values")], body) if body else None
    )


def tables(sections: Sequence[Section]) -> dict[str, str | None]:
    """By the names of their files."""
    return {"table.tex": table(sections), "gains.tex": gains(sections), "tuned.tex": tuned_values(sections)}


def document(sections: Sequence[Section]) -> str:
    """Each table on a page of its own, with a caption."""
    counts = sorted({len(group.runs) for section in sections for group in section.measured})
    titles = " or ".join(dict.fromkeys(section.metric_title for section in sections))
    runs = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
    captions = (
        f"{titles[0].upper()}{titles[1:]} in percent: mean ± standard deviation over {runs} runs. The best is"
        " bold.",
        "Gains, paired by seed.",
        "The values that were chosen on validation data.",
    )
    lines = [
        r"\documentclass{article}",
        r"\usepackage[landscape,margin=15mm]{geometry}",
        r"\usepackage{booktabs,graphicx}",
        r"\begin{document}",
    ]
    for caption, tabular in zip(captions, tables(sections).values(), strict=True):
        if tabular:
            lines += [r"\begin{table}\centering", rf"\caption{{{_latex(caption)}}}\smallskip"]
            lines += [r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%", tabular + "}"]
            lines += [r"\end{table}", r"\clearpage"]
    return "\n".join([*lines, r"\end{document}", ""])
