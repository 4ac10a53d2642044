"""`tune`: search each method's settings, run the winners on the test set, and report."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..config.general import Data, Experiment
from ..config.setting import Settings, declared_in, setting, show
from ..studies.reports.metrics import METRICS
from ..studies.sweeps.search_space import Range, Space, describe_space, parse_range
from ..studies.sweeps.settings import Slurm, Sweep
from ..utils.errors import UserError
from ..utils.system.console import say, tell, warn
from ..utils.system.files import make_folder, write_json
from ..utils.system.installed import require_libraries
from .parsing import Parser, take_group
from .report import Report, report
from .sweep import grid_words, out_folder, values_of

if TYPE_CHECKING:
    from ..studies.sweeps.search import Search

_DESCRIPTION = """Give each method as many trials on validation data. Test the best, and report.

  python main.py tune --model er derpp derpp_dualhsic --buffer_size 200 --trials 20 --seed 1 2 3 --out DIR

A setting is searched if it declares a range. --lr 0.03 fixes it, --lr 0.01:0.3 gives it another range, and
--lr 0.01 0.1 offers those values. Several models, datasets or buffer sizes get a search each."""
_REPEATS = ("seed", "class_order_seed")
_VALIDATION_PERCENT = 10.0


@dataclass(frozen=True)
class Tune(Settings):
    TITLE = "tune"
    trials: int = setting(
        20, "trials for each method; the first has its defaults, if allowed", minimum=1, maximum=10_000
    )
    search_tasks: int | None = setting(None, "the trials stop after this many tasks; none: all", minimum=1)
    metric: str | None = setting(
        None, "what the report leads with, as in the report command", choices=tuple(METRICS)
    )
    search_seed: int = setting(
        1000, "seed of the trials, which no final run may have", minimum=0, below=2**32
    )


def main(arguments: Sequence[str]) -> int:
    parser = Parser("tune [FLAGS]", _DESCRIPTION, takes_grids=True)
    parser.add_settings([Tune, Sweep, Slurm])
    words, devices = grid_words(parser, arguments)
    settings, sweep, cluster = (take_group(words, Tune), take_group(words, Sweep), take_group(words, Slurm))
    if cluster.detach:
        raise UserError("tune cannot --detach: each round of trials needs the results of the last.")
    axes, asked = _fixed_and_searched(parser, words)
    out, repeats = out_folder(sweep, axes, "tune"), _repeats(axes)
    trial_flags = _trial_flags(settings, axes, repeats)
    require_libraries("tune", "optuna")

    from ..config.hsic import can_have_placebo
    from ..studies.sweeps import grid, search
    from ..studies.sweeps.runner import Runner, failures
    from ..studies.sweeps.status import TUNING
    from ..studies.sweeps.stored_runs import StoredRuns
    from ..training.cautions import cautions

    searches = search.plan_searches(axes, asked, settings.search_tasks, out / "search")
    runner = Runner(sweep, cluster, devices, axes.get("threads", ()))
    labels = _labels(searches, axes)
    for caution in dict.fromkeys(caution for own in searches for caution in cautions(own.config)):
        warn(caution)
    for label, own in zip(labels, searches, strict=True):
        tell(f"{label}: {', '.join(map(' '.join, describe_space(own.space).items())) or 'nothing to search'}")
    n_trials = sum(own.n_trials(settings.trials) for own in searches)
    n_placebos = sum(sweep.placebos and can_have_placebo(own.config) for own in searches)
    n_final = (len(searches) + n_placebos) * len(repeats)
    tell(
        f"{n_trials + n_final} runs: {n_trials} trials on validation data, and {n_final} on the test set.",
    )
    if sweep.dry_run:
        return 0
    make_folder(out, "--out")
    write_json(out / TUNING, {"format": 1, "n_runs": n_trials + n_final})
    search.Tuner(searches, axes, trial_flags, out / "search").run(settings.trials, runner)

    make_folder(out / "winners", "--out")
    runs, stored = [], StoredRuns(out / "final", axes)
    for label, own in zip(labels, searches, strict=True):
        file = out / "winners" / f"{label}.yaml"
        file.write_text(search.settings_file(own, settings.trials), encoding="utf-8")
        variants = [search.chosen_flags(own, settings.trials)]
        if sweep.placebos and can_have_placebo(own.config):
            variants.append(variants[0] | {"placebo": True})
        for flags in variants:
            runs += [search.planned_run(flags | repeat, stored) for repeat in repeats]
        _show_winner(label, own)
    say(f"The winners are in {out / 'winners'}, as files for --config.")
    grid.check(runs)
    stored.store_matches()
    runner.execute([run for run in runs if not run.finished and not run.diverged], out / "final")
    grid.require_planned_identity(runs, stored)
    if any(run.finished for run in runs):
        report(
            [str(run.folder) for run in runs if run.finished or run.diverged],
            Report(str(out / "report"), settings.metric),
        )
    failed = failures(runs)
    if failed:
        tell(*failed)
    return int(bool(failed))


def _fixed_and_searched(parser: Parser, words: Mapping[str, list[str]]) -> tuple[dict[str, list[Any]], Space]:
    """The values of the fixed flags, and the ranges or choices of those to search.

    A flag that makes a row or a column of the report is never searched. Each of its values gets a search.
    """
    of_the_table = {
        *declared_in([Experiment, Data]),
        "buffer_size",
        "buffer_per_class",
        "classifier",
        "buffer_policy",
    }
    axes, asked = {}, dict[str, Any]()
    for name, own in words.items():
        entry = parser.settings[name]
        is_searchable = entry.shapes_result and name not in of_the_table
        is_one_number = entry.kind in (int, float) and not entry.is_list and len(own) == 1
        if is_searchable and is_one_number and ":" in own[0]:
            asked[name] = parse_range(entry, own[0])
            continue
        values = values_of(entry, own)
        if is_searchable and len(values) > 1:
            asked[name] = list(dict.fromkeys(values))
        else:
            axes[name] = values
    return axes, asked


def _repeats(axes: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """Takes the final runs' seeds and class orders out of `axes`."""
    values = {"seed": [0, 1, 2]} | {
        name: list(dict.fromkeys(axes.pop(name))) for name in _REPEATS if name in axes
    }
    return [dict(zip(values, own, strict=True)) for own in itertools.product(*values.values())]


def _trial_flags(
    settings: Tune, axes: dict[str, list[Any]], repeats: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    """Takes --validation out of `axes`, since the final runs learn all training images."""
    if any(repeat["seed"] == settings.search_seed for repeat in repeats):
        raise UserError(f"--seed {settings.search_seed} is the search's own. Choose another --search_seed.")
    validation, *others = axes.pop("validation", [_VALIDATION_PERCENT])
    if others or not validation:
        raise UserError("tune needs one --validation above 0: the search never uses the test set.")
    flags = {**repeats[0], "seed": settings.search_seed, "validation": validation}
    return flags | {"stop_after": settings.search_tasks} if settings.search_tasks else flags


def _labels(searches: Sequence["Search"], axes: Mapping[str, Sequence[Any]]) -> list[str]:
    """A different name for each search, which can serve as a file's name."""
    varying = [name for name, values in axes.items() if len(values) > 1 and name not in ("model", "addons")]
    labels = [
        "_".join([own.name, *(f"{name}_{show(own.given[name])}" for name in varying if name in own.given)])
        for own in searches
    ]
    names: list[str] = []
    for label in labels:
        name = stem = "".join(char if char.isalnum() or char in "_.-" else "-" for char in label)
        number = 1
        while name.casefold() in map(str.casefold, names):  # some file systems ignore the letter case
            number += 1
            name = f"{stem}_{number}"
        names.append(name)
    return names


def _show_winner(label: str, search: "Search") -> None:
    scores, values = search.scores(), search.trials[search.winner]
    flags = " ".join(f"--{name} {show(value)}" for name, value in values.items())
    first = "the defaults'" if search.trials[0] == search.defaults else "the first trial's"
    tell(
        f"{label}: trial {search.winner + 1} wins with {scores[search.winner]:.2f},"
        f" against {first} {scores[0]:.2f}. {flags}"
    )
    for name, allowed in search.space.items():
        if not isinstance(allowed, Range) or values[name] is None:
            continue
        edge = allowed.edge_at(values[name])
        if edge:
            tell(f"  --{name} is at the {edge} edge of its range, {allowed}. A wider one may do better.")
