"""What --dry_run shows: each run, and what those that are left will cost."""

import json
import shlex
from collections import defaultdict
from collections.abc import Container, Sequence
from pathlib import Path

from ...training.storage.run_state import States
from ...utils.errors import UserError, some
from ...utils.system.console import duration, say, size, tell
from ...utils.system.hardware import device_name
from .estimate import ASSUMED_IMAGES, Cost, Estimator
from .grid import PlannedRun
from .job import Job
from .runner import Runner
from .status import Durations


def show_our_runs(
    runs: Sequence[PlannedRun], elsewhere: Container[Path], runner: Runner, tally: str | None
) -> None:
    to_do = [run for run in runs if not run.finished and run.folder not in elsewhere]
    costs = _costs(to_do, Estimator(runner.own_device))
    _list(runs, elsewhere)
    if not to_do:
        return
    _say_what_is_borrowed(to_do)
    say(f"They need {_summed([[cost.seconds, cost.n_bytes] for cost in costs])}.")
    say(
        f"That is for one run at a time on {device_name(runner.own_device)}. It is the number of images"
        " that pass through each network, times the time that one took here just now. It leaves out"
        " evaluation and start-up, and counts a stopped run in full."
    )
    if any(cost.is_size_assumed for cost in costs):
        say(f"The data was not read, so this takes it to have {ASSUMED_IMAGES:,} training images.")
    if tally:
        _add_to(Path(tally), to_do, costs)


def show_mammoths_runs(runs: Sequence[Job]) -> None:
    """Only a run can tell how long Mammoth takes."""
    _list(runs, ())
    durations = Durations(run.folder for run in runs)
    to_do = [run for run in runs if not run.finished]
    if to_do and durations.n_finished:
        seconds = sum(durations.of(run.folder) or 0 for run in to_do)
        files = [path for run in runs if run.finished for path in run.folder.rglob("*")]
        n_bytes = sum(path.stat().st_size for path in files) * len(to_do) / durations.n_finished
        say(
            f"They need about {duration(seconds)} one at a time, and {size(n_bytes)} of disk, going by the"
            f" {durations.n_finished} finished runs."
        )
    elif to_do:
        say("Their time and disk space can be estimated once a run of this sweep has finished.")


def _list(runs: Sequence[Job], elsewhere: Container[Path]) -> None:
    states, n_to_do = States(), 0
    for run in runs:
        name, cause = states.of(run.folder)
        if run.folder in elsewhere:
            name = "finished"
        elif name == "stopped":
            name = "started" if run.has_begun else "new"
        n_to_do += name != "finished"
        tell(f"{name:<9}{run.folder.name}  {shlex.join(run.flags())}", *[f"  {cause}"] * (name == "failed"))
    say(f"To do: {n_to_do} of {len(runs)}.")


def _costs(runs: Sequence[PlannedRun], estimator: Estimator) -> list[Cost]:
    """A run's seed changes neither its cost nor whether it is refused."""
    keys = [repr({**run.given, "seed": None}) for run in runs]
    by_key = {key: estimator.cost(run.config) for key, run in dict(zip(keys, runs, strict=True)).items()}
    return [by_key[key] for key in keys]


def _say_what_is_borrowed(runs: Sequence[PlannedRun]) -> None:
    by_cell: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for run in runs:
        values = run.config.values
        cell = values["dataset"] + (
            f" with buffer {values['buffer_size']}" if "buffer_size" in values else ""
        )
        for name, source in run.config.borrowed.items():
            by_cell[cell, source][f"--{name} of {values['model']}"] = None
    for (cell, source), flags in by_cell.items():
        say(f"No value is published for {cell}, so these are borrowed from {source}: {some(flags, 8)}.")


def _summed(costs: Sequence[Sequence[float]]) -> str:
    seconds, n_bytes = map(sum, zip(*costs, strict=True))
    time = f"{seconds / 3600:,.1f} hours" if seconds > 3600 else duration(seconds)
    return f"about {time}, and {size(n_bytes)} of disk"


def _add_to(tally: Path, runs: Sequence[PlannedRun], costs: Sequence[Cost]) -> None:
    """A folder's name stands for its experiment, so a run that two sweeps have counts once."""
    try:
        known = dict(json.loads(tally.read_bytes() or "{}")) if tally.exists() else {}
    except (ValueError, TypeError) as error:
        raise UserError(f"{tally} is no tally of sweeps. Give --tally another file.") from error
    known |= {run.folder.name: [cost.seconds, cost.n_bytes] for run, cost in zip(runs, costs, strict=True)}
    tally.write_text(json.dumps(known))
    say(f"In all so far: {len(known)} runs to do, which need {_summed(list(known.values()))}.")
