"""`sweep`: a grid of runs."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..config.general import Output
from ..config.setting import Setting, declared
from ..studies.sweeps.settings import Slurm, Sweep, SweepOnly
from ..training.storage.run_files import in_use
from ..utils.errors import UserError
from ..utils.system import console
from . import foreign_flags
from .parsing import Parser, Words, one_value, take_group
from .training_flags import add_training_flags

if TYPE_CHECKING:
    from ..studies.sweeps.job import Job
    from ..studies.sweeps.runner import Runner

_DESCRIPTION = """Run every combination of the values given. Finished runs are skipped, broken ones resumed.

  python main.py sweep --model er er_dualhsic --buffer_size 50 200 --seed 0 1 2 --jobs 2 --out DIR

Any training flag takes several values. For a flag whose value is a list, write each list with commas:
--hbr_layers 0, 0,1 0,1,2 or --addons none lider lider,oewc. A model skips the flags that it does not take.

With --mammoth CHECKOUT, that Mammoth trains the runs, and the training flags are its own."""


def values_of(entry: Setting, words: list[str]) -> list[Any]:
    is_paths = entry.kind is str and not entry.takes_names
    is_one_list = entry.is_list and (is_paths or all(word.lstrip("-").isdecimal() for word in words))
    return [one_value(entry, words)] if is_one_list or not words else [entry.parse(word) for word in words]


def grid_words(parser: Parser, arguments: Sequence[str]) -> tuple[Words, list[str]]:
    """The flags of a command that starts several runs, and the devices for them."""
    add_training_flags(parser, arguments)
    words = foreign_flags.translate(parser.read(arguments), parser.settings)
    if "run_dir" in words:
        raise UserError("a sweep names its run folders itself. Use --out, not --run_dir.")
    for name in words:
        reason = parser.settings[name].why_no_sweep
        if reason:
            raise UserError(f"a sweep cannot plan --{name}: {reason}. Start each run by itself.")
    words.pop("resume", None)  # it always does
    return words, _devices(words.pop("device", ()))


def _devices(words: Sequence[str]) -> list[str]:
    return [name for word in words or ["auto"] for name in word.split(",")]


def out_folder(sweep: Sweep, axes: Mapping[str, Sequence[Any]], command: str) -> Path:
    return Path(sweep.out or Path(axes.get("base_path", ["data"])[0]) / "results" / command).expanduser()


def main(arguments: Sequence[str]) -> int:
    parser = Parser("sweep [FLAGS]", _DESCRIPTION, takes_grids=True)
    parser.add_settings([Sweep, SweepOnly, Slurm])
    if any(word.partition("=")[0] == "--mammoth" for word in arguments):
        return _in_mammoth(parser, arguments)
    words, devices = grid_words(parser, arguments)
    sweep, only, cluster = take_group(words, Sweep), take_group(words, SweepOnly), take_group(words, Slurm)
    if only.mammoth:
        raise UserError("give --mammoth on the command line, and not in a file.")
    axes = {name: values_of(parser.settings[name], own) for name, own in words.items()}

    from ..studies.sweeps import dry_run, grid
    from ..studies.sweeps.runner import Runner
    from ..studies.sweeps.stored_runs import StoredRuns
    from ..training.cautions import cautions

    out = out_folder(sweep, axes, "sweep")
    reused = [Path(directory).expanduser() for directory in only.reuse]
    for directory in reused:
        if not directory.is_dir() and directory != out:
            raise UserError(f"--reuse {directory} is not a directory.")
    stored = StoredRuns(out, axes, reused, reads_data=not sweep.dry_run)
    runs = grid.plan(stored, sweep.controls, sweep.placebos)
    for caution in dict.fromkeys(caution for run in runs for caution in cautions(run.config)):
        console.warn(caution)
    runner = Runner(sweep, cluster, devices, axes.get("threads", ()))
    if sweep.dry_run:
        dry_run.show_our_runs(runs, stored.sources, runner, only.tally)
        return 0
    grid.check([run for run in runs if not run.finished and run.folder not in stored.sources])
    stored.store_matches()
    if stored.sources:
        console.say(f"Copied the results of {len(stored.sources)} runs that other sweeps have finished.")
    status = _execute(runs, runner, out)
    grid.require_planned_identity(runs, stored)
    return status


def _in_mammoth(parser: Parser, arguments: Sequence[str]) -> int:
    ours, lists = [], {}
    for flag, words in _by_flag(arguments):
        if flag.lstrip("-").replace("-", "_") in (*parser.settings, "h", "help"):
            ours += [flag, *words]
        else:
            lists[flag] = words
    own = parser.read(ours)
    sweep, only, cluster = take_group(own, Sweep), take_group(own, SweepOnly), take_group(own, Slurm)
    if only.reuse or only.tally:
        raise UserError("--reuse and --tally do not work with --mammoth.")
    flag = "accept_code_changes"
    accepts_code_changes = f"--{flag}" in lists and one_value(
        declared(Output)[flag], list(lists.pop(f"--{flag}"))
    )
    devices, out = _devices(lists.pop("--device", ())), out_folder(sweep, {}, "sweep")

    from ..integrations.mammoth_probe import Probe
    from ..studies.sweeps import dry_run, mammoth_grid
    from ..studies.sweeps.mammoth_stored import StoredMammothRuns
    from ..studies.sweeps.runner import Runner

    with Probe(Path(str(only.mammoth)).expanduser().resolve()) as probe:
        stored = StoredMammothRuns(out, probe, accepts_code_changes)
        runs = mammoth_grid.plan(probe, lists, stored, sweep.controls, sweep.placebos)
        runner = Runner(sweep, cluster, devices)
        if sweep.dry_run:
            dry_run.show_mammoths_runs(runs)
            return 0
        mammoth_grid.check(probe, [run for run in runs if not run.finished])
    stored.store_matches()
    n_begun = sum(run.has_begun and not in_use(run.folder) for run in runs)
    if n_begun:
        console.say(f"{n_begun} runs were cut off or have failed. Each starts again from its first task.")
    return _execute(runs, runner, out)


def _by_flag(arguments: Sequence[str]) -> list[tuple[str, tuple[str, ...]]]:
    """Each flag, with the words that follow it."""
    found: list[tuple[str, tuple[str, ...]]] = []
    for word in arguments:
        if re.match(r"--?[A-Za-z]", word):
            flag, equals, value = word.partition("=")
            found.append((flag, (value,) if equals else ()))
        elif found:
            found[-1] = found[-1][0], (*found[-1][1], word)
        else:
            raise UserError(f"{word!r} belongs to no flag.")
    return found


def _execute(runs: Sequence["Job"], runner: "Runner", out: Path) -> int:
    from ..studies.sweeps.runner import failures

    to_do = [run for run in runs if not run.finished]
    console.say(f"Runs in {out}: {len(runs) - len(to_do)} finished, {len(to_do)} to do.")
    runner.execute(to_do, out)
    if runner.cluster.detach:
        return 0
    failed = failures(to_do)
    console.tell(f"{len(runs) - len(failed)} of {len(runs)} runs finished in {out}.", *failed)
    return int(bool(failed))
