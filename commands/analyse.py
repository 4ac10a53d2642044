"""`analyse`: what happened inside the networks of some runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..config.setting import Settings, setting
from ..utils.errors import UserError
from ..utils.system.console import say, tell
from ..utils.system.files import make_folder
from .parsing import Parser, take_group

_MOST_RUNS = 24
_DESCRIPTION = """Look inside runs, side by side: what each layer knows of the labels, each loss term's
share of the gradient, linear probes, drift, and the last layer's bias. No run is changed.

  python main.py analyse RUN_DIR OTHER_RUN_DIR --out analysis

Train with --savecheck task to see every task, and not only the last."""


@dataclass(frozen=True)
class Analyse(Settings):
    TITLE = "analyse"
    out: str = setting("analysis", "folder for the page, its figures and analysis.json")
    images: int = setting(5000, "most images that a probe is fitted on, and scored on", minimum=10)
    batches: int = setting(8, "batches on which each task's gradients are measured", minimum=1)
    retrain: tuple[int, ...] = setting(
        (), "train these tasks again, to measure the gradients during them and not at their ends", minimum=2
    )


@dataclass(frozen=True)
class Whereabouts(Settings):
    TITLE = "what may differ from training"
    data_path: str | None = setting(None, "where the data lies now; none: where it lay in training")
    base_path: str | None = setting(None, "folder for caches; none: that of training")
    device: str = setting("auto", "auto, cpu, mps, cuda, cuda:N or N")
    plugin: tuple[str, ...] = setting((), "the plugin files that the runs were trained with")

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


def main(arguments: Sequence[str]) -> None:
    parser = Parser("analyse RUN_DIR... [FLAGS]", _DESCRIPTION)
    parser.add_argument("places", metavar="RUN_DIR", nargs="+", help="run folders, or folders above them")
    parser.add_settings([Analyse, Whereabouts])
    words = parser.read(arguments)
    settings, given = take_group(words, Analyse), take_group(words, Whereabouts).given()

    from ..studies.analysis import measuring, stored_run, writing

    folders = stored_run.find_runs(words["places"])
    if len(folders) > _MOST_RUNS:
        raise UserError(f"a page shows up to {_MOST_RUNS} runs, and these are {len(folders)}. Name fewer.")
    runs = [stored_run.StoredRun(folder, given) for folder in folders]
    for run in runs:
        measuring.check_retraining(run, settings.retrain)
    out = Path(settings.out).expanduser()
    make_folder(out, "--out")
    entries = []
    for number, run in enumerate(runs, 1):
        say(f"[{number}/{len(runs)}] {run.folder}")
        entries.append(measuring.analyse(run, settings.images, settings.batches, settings.retrain))
        for remark in writing.remarks(entries[-1]):
            say(f"  {remark}")
    titles = writing.titles(entries, [run.config.identity() for run in runs])
    writing.write_analysis(
        [{"title": title, **entry} for title, entry in zip(titles, entries, strict=True)], out
    )
    tell(f"Wrote {out / writing.PAGE}, with analysis.json and the figures beside it.")
