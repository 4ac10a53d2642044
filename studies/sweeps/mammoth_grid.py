"""From lists of values of Mammoth's flags to checked runs, which a checkout of Mammoth trains."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...config.hsic import HSIC_WEIGHTS, Hsic
from ...config.setting import declared
from ...integrations.mammoth_probe import Probe
from ...training.storage import mammoth_run, run_files
from ...utils.errors import UserError, unknown
from ...utils.system.files import write_json
from .job import PROGRAM, Job
from .mammoth_stored import StoredMammothRuns

Given = dict[str, tuple[str, ...]]
"""For each flag, with its dashes, the words after it."""

_DECIDE_THE_OTHERS = ("--model", "--dataset", "--backbone")
_FOLDERS = ("--checkpoint_path", "--output_dir")


@dataclass(frozen=True)
class MammothRun(Job):
    checkout: Path
    taken: Mapping[str, bool]

    @property
    def has_begun(self) -> bool:
        return (self.folder / run_files.MAMMOTH_UNFINISHED).exists()

    def flags(self) -> list[str]:
        return _words(self.given)

    def all_flags(self) -> list[str]:
        """With those that make this generation write a log, in the run's folder and nowhere else."""
        own = f"{self.folder.resolve() / run_files.MAMMOTH_UNFINISHED}/"
        added: Given = {"--csv_log": (), **dict.fromkeys(_FOLDERS, (own,))}
        return _words({flag: words for flag, words in added.items() if flag in self.taken} | dict(self.given))

    def command(self, *extra: str) -> list[str]:
        ours = [f"--run_dir={self.folder.resolve()}", *extra]
        return [*PROGRAM, "mammoth", str(self.checkout), *ours, "--", *self.all_flags()]

    def prepare_folder(self) -> None:
        super().prepare_folder()
        description = {
            "format": mammoth_run.FORMAT,
            "checkout": str(self.checkout),
            "flags": self.given,
            "results_version": mammoth_run.get_results_version(self.given),
            "code": {},  # the run itself records these two
            "data": {},
        }
        write_json(self.folder / run_files.MAMMOTH_DESCRIPTION, description)


def plan(
    mammoth: Probe, lists: Given, stored: StoredMammothRuns, with_controls: bool, with_placebos: bool
) -> list[MammothRun]:
    """Every combination, seed by seed. A model skips the flags that it does not take."""
    for flag in (*_FOLDERS, "--results_path", "--run_dir"):
        if flag in lists:
            raise UserError(f"a sweep names its run folders itself. Use --out, not {flag}.")
    if not lists.get("--model"):
        raise UserError("name the models to run with --model.")
    # Without a seed, Mammoth's runs could be neither repeated nor paired, so the default is 0.
    runs: dict[Path, MammothRun] = {}
    checked, known = set(), set[str]()
    for choice in _combinations(lists, dict.fromkeys(_DECIDE_THE_OTHERS, False)):
        taken = mammoth.flags_taken(_words({flag: words[:1] for flag, words in lists.items()} | choice))
        known |= taken.keys()
        for asked in _combinations({"--seed": ("0",)} | lists | choice, taken):
            for given in _variants(asked, taken, with_controls, with_placebos):
                directory = stored.assign_directory(given, len(lists.get("--base_path", ())) > 1)
                run = MammothRun(directory, given, mammoth.checkout, taken)
                runs.setdefault(run.folder, run)
                but_for_the_seed = repr(given | {"--seed": ()})
                if but_for_the_seed not in checked:
                    mammoth.check_flags(run.all_flags())
                    checked.add(but_for_the_seed)
    for flag in lists.keys() - known:
        raise unknown("flag of these models", flag, known)
    seeds = list(lists.get("--seed", ["0"]))
    return sorted(runs.values(), key=lambda run: [seeds.index(seed) for seed in run.given.get("--seed", ())])


def check(mammoth: Probe, runs: Sequence[MammothRun]) -> None:
    """Build each model once on each dataset."""
    kinds = {tuple(map(run.given.get, _DECIDE_THE_OTHERS)): run for run in reversed(runs)}
    for run in kinds.values():
        mammoth.check_start(run.flags())


def _words(given: Mapping[str, Sequence[str]]) -> list[str]:
    return [word for flag, words in given.items() for word in (flag, *words)]


def _combinations(lists: Given, is_list: Mapping[str, bool]) -> Iterator[Given]:
    flags = [flag for flag in lists if flag in is_list]
    for values in itertools.product(*(_values(lists[flag], is_list[flag]) for flag in flags)):
        yield dict(zip(flags, values, strict=True))


def _values(words: tuple[str, ...], is_list: bool) -> list[tuple[str, ...]]:
    """Where a value is itself a list, 35 45 is one value, and 35,45 20,30 are two."""
    if not words or (is_list and not any("," in word for word in words)):
        return [words]
    return [tuple(filter(None, word.split(","))) if is_list else (word,) for word in words]


def _variants(given: Given, taken: Mapping[str, bool], controls: bool, placebos: bool) -> Iterator[Given]:
    yield given
    if not given["--model"][0].endswith("dualhsic"):
        return
    # Ours has a prefix where the model has a flag of the same name.
    flag_of = {
        name: f"--hsic_{name}" if f"--hsic_{name}" in taken else f"--{name}" for name in declared(Hsic)
    }
    if controls:
        others = {flag: words for flag, words in given.items() if flag not in flag_of.values()}
        yield others | {flag_of[name]: ("0",) for name in HSIC_WEIGHTS}
    if placebos and float(given.get(flag_of["lambda_y"], ("1",))[0]):
        yield given | {flag_of["placebo"]: ("1",)}
