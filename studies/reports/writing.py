"""A report's files."""

import base64
import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from ...utils.system.files import make_folder, write_failure, write_text
from ...utils.system.style import save, styled
from . import latex, paper, plots, tables
from .groups import Section
from .names import headings
from .pages import render


def _figures(section: Section, versus: Sequence[str]) -> Iterator[tuple[str, str, Figure | None]]:
    yield "gains", "Paired gains", plots.gains(section)
    yield "accuracy_by_task", "Accuracy on the tasks learnt so far", plots.accuracy_by_task(section)
    for name in dict.fromkeys(["buffer_size", *versus]):
        yield (
            f"accuracy_by_{name}",
            f"Final accuracy by {name.replace('_', ' ')}",
            plots.accuracy_by(section, name),
        )
    yield "accuracy_matrix", "Accuracy on each task after each task", plots.accuracy_matrices(section)
    yield "loss_terms", "Loss terms", plots.loss_terms(section)


def _save_figures(
    section: Section, title: str, stem: str, versus: Sequence[str], out: Path
) -> Iterator[tuple[str, str]]:
    """Each figure's caption and its PNG in base64."""
    for name, caption, figure in _figures(section, versus):
        if figure:
            figure.suptitle(textwrap.fill(title, int(13 * figure.get_figwidth())), size=10)
            png = save(figure, out / re.sub(r"[^\w-]", "_", f"{stem}_{name}"))
            yield caption, base64.b64encode(png.read_bytes()).decode()


def write_report(sections: Sequence[Section], notes: Sequence[str], versus: Sequence[str], out: Path) -> None:
    make_folder(out, "--out")
    stems = [section.dataset + ("_pretrained" if section.initial_weights else "") for section in sections]
    try:
        shown = []
        for number, (section, name, title) in enumerate(
            zip(sections, stems, headings(sections), strict=True), 1
        ):
            stem = name if stems.count(name) == 1 else f"{name}_{number}"
            with styled():
                figures = list(_save_figures(section, title, stem, versus, out)) if section.measured else []
                for size, figure in paper.figures(section) if section.measured else ():
                    save(
                        figure,
                        out / re.sub(r"[^\w-]", "_", f"figure_{stem}" + (f"_buffer{size}" if size else "")),
                    )
            shown.append({"title": section.title, "cells": tables.cells(section), "figures": figures})
        page = render(
            "reports/page.html",
            sections=shown,
            notes=notes,
            legend=tables.legend(sections),
            text_columns=tables.TEXT_COLUMNS,
        )
        for name, text in (
            ("report.md", tables.as_markdown(sections, notes)),
            ("report.csv", tables.as_csv(sections)),
            ("report.html", page),
            ("report.tex", latex.document(sections)),
            *latex.tables(sections).items(),
        ):
            if text is None:  # an earlier report may have left its own
                (out / name).unlink(missing_ok=True)
            else:
                write_text(out / name, text)
    except OSError as error:
        raise write_failure(out, error) from error
