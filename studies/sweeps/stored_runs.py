"""Where each planned run of our own trainer is stored, or will be."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...config import history
from ...config.config import Config
from ...config.general import Data
from ...config.setting import declared_in
from ...training.building.declarations import groups_of
from ...training.building.identity import Difference, RunIdentity
from ...training.building.plugin_code import get_code_digests
from ...training.building.results_version import get_results_version
from ...training.pretrained import location_of, read_weights, weights_fingerprint
from ...training.start import find_run_to_continue, load_tasks
from ...training.storage import run_files, run_folder
from ...utils.errors import UserError
from ...utils.system.files import atomic_write, make_folder
from .matching import Match, Matcher, find_free_directory

_INPUT_PATHS = ("data_path", "pretrained", "loadcheck", "labels", "encoding")


class _DirectoryIndex:
    """The runs in one directory by their settings. A run is read only if its name could fit."""

    def __init__(self, directory: Path) -> None:
        self._by_stem: dict[str, list[Path]] = defaultdict(list)
        self._by_settings: dict[Hashable, list[Path]] = defaultdict(list)
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for name in sorted(os.listdir(directory)):  # noqa: PTH208
                self._by_stem[name.rpartition("_")[0] + "_"].append(directory / name)

    def find_runs(self, config: Config) -> list[Path]:
        """The stored runs that have these settings."""
        defaults = {name: own.in_older_runs for name, own in config.settings.items() if own.shapes_result}

        def get_key(values: Mapping[str, Any]) -> Hashable:
            shaping = (values.get(name, default) for name, default in defaults.items())
            return *(tuple(own) if isinstance(own, list) else own for own in shaping), *_get_weight_flags(
                values
            )

        stem = _get_stem(config)
        # A backbone or a classifier may bring settings of its own, so runs are indexed under each such set.
        index_key = stem, tuple(defaults)
        if index_key not in self._by_settings:
            self._by_settings[index_key] = []
            for path in self._by_stem.get(stem, ()):
                with contextlib.suppress(UserError):
                    description = run_folder.read_description(path)
                    if description:
                        # A collected result has no paths, but still the digest of its initial weights.
                        has_weights = description["initial_weights"] and not description["config"].get(
                            "loadcheck"
                        )
                        values = description["config"] | ({"pretrained": True} if has_weights else {})
                        self._by_settings[index_key, get_key(values)].append(path)
        return self._by_settings.get((index_key, get_key(config.values)), [])


class StoredRuns:
    """Matches planned runs with those in `out`, and with those that have finished in `reused`.

    Args:
        out: The sweep's directory.
        axes: The values of each of its flags.
        reused: Other sweeps' directories.
        reads_data: False for a dry run, which then compares the paths of the data and not its content.
    """

    def __init__(
        self,
        out: Path,
        axes: Mapping[str, Sequence[Any]],
        reused: Sequence[Path] = (),
        reads_data: bool = True,
    ) -> None:
        self.out, self.axes, self.reads_data = out, axes, reads_data
        self._varying_paths = [name for name in _INPUT_PATHS if len(axes.get(name, ())) > 1]
        self._index = _DirectoryIndex(out)
        self._reused_indexes = list(map(_DirectoryIndex, reused))
        self._matcher = Matcher(any(axes.get("accept_code_changes", ())))
        self._directories: dict[str, Path] = {}
        self._assigned: set[Path] = set()
        self._data_digests: dict[str, dict[str, str | None]] = {}
        self._edited: dict[Path, dict[str, str]] = {}
        self.sources: dict[Path, Path] = {}
        """For a directory in `out` that holds no run yet, the finished run in `reused` to copy into it."""

    def assign_directory(self, config: Config) -> Path:
        """The directory that holds the run with this identity, or else a free one."""
        values = config.values
        # A path counts only if the sweep has several values for it, so that files may move.
        distinction = history.distinctive(values, config.settings) | dict.fromkeys(
            _get_weight_flags(values), True
        )
        distinction |= {name: values.get(name) for name in self._varying_paths}
        key = repr(sorted(distinction.items()))
        if key not in self._directories:
            self._directories[key] = directory = self._find_directory(config, distinction)
            self._assigned.add(directory)
        return self._directories[key]

    def _find_directory(self, config: Config, distinction: Mapping[str, Any]) -> Path:
        match = self._find_match(config, self._index.find_runs(config))
        if match:
            directory = match.directory
        else:
            directory = find_free_directory(
                self.out / _get_stem(config),
                distinction,
                is_taken=lambda path: path in self._assigned or run_folder.holds_run(path),
            )
            candidates = [path for index in self._reused_indexes for path in index.find_runs(config)]
            match = self._find_match(config, list(filter(run_files.is_finished, candidates)))
            if match:
                self.sources[directory] = match.directory
        if match and match.has_edits:
            stored_code = (run_folder.read_description(match.directory) or {})["code"]
            self._edited[directory] = get_code_digests(config, file_names=stored_code)
        return directory

    def _find_match(self, config: Config, directories: Sequence[Path]) -> Match | None:
        return self._matcher.find_match(self._compare(config, directories))

    def _compare(
        self, config: Config, directories: Sequence[Path]
    ) -> Iterator[tuple[Path, list[Difference]]]:
        for directory in directories:
            stored = run_folder.read_description(directory) or {}
            is_other_input = any(
                stored["config"].get(name) != config.values.get(name) for name in self._varying_paths
            )
            if self.reads_data or not is_other_input:
                differences = self.find_differences(stored, config)
                if not (differences and is_other_input):  # it belongs to another value of that flag
                    yield directory, differences

    def find_differences(self, stored: Mapping[str, Any], config: Config) -> list[Difference]:
        """How a new run with these settings would differ from the run whose run.json is `stored`."""
        identity = RunIdentity.from_description(stored, config.settings)
        current = RunIdentity(
            config.identity(),
            self._get_data_digests(config) if self.reads_data else {},
            get_code_digests(config, file_names=identity.code),
            get_results_version(config.values),
        )
        return identity.find_differences(current)

    def _get_data_digests(self, config: Config) -> dict[str, str | None]:
        """The data is read once for all runs that have the same settings for it."""
        values = config.values
        names = (*declared_in([Data, *groups_of(config.parts.dataset)]), "dataset", "base_path", "backbone")
        names += ("model", "addons") if values["loadcheck"] else ()
        key = repr([values.get(name) for name in (*names, *_INPUT_PATHS)])
        if key not in self._data_digests:
            digests: dict[str, str | None] = {"fingerprint": load_tasks(config).fingerprint}
            location = values["pretrained"] or values["loadcheck"]
            if not location:
                digests["initial weights"] = None
            elif values["pretrained"] or not find_run_to_continue(location, values):  # else it inherits them
                stored = read_weights(location_of(location, config.parts.backbone))
                digests["initial weights"] = weights_fingerprint(stored.tensors)
            self._data_digests[key] = digests
        return self._data_digests[key]

    def store_matches(self) -> None:
        """Copy the reused results, and record accepted edits. Planning alone writes nothing."""
        for directory, source in self.sources.items():
            make_folder(directory, "--out")
            # Without the checkpoint. The result comes last, since it marks the run as finished.
            for name in (run_files.DESCRIPTION, run_files.LOSSES, run_files.RESULT):
                if (source / name).exists():
                    with atomic_write(directory / name) as file:
                        file.write((source / name).read_bytes())
        while self._edited:
            run_folder.accept_stored_code(*self._edited.popitem())


def _get_weight_flags(values: Mapping[str, Any]) -> list[str]:
    return [name for name in ("pretrained", "loadcheck") if values.get(name)]


def _get_stem(config: Config) -> str:
    """The name of a run's directory, without the hash at its end."""
    values = config.values
    has_size = "buffer_size" in values and not values.get("buffer_per_class")
    buffer = f"_buffer{values['buffer_size']}" if has_size else ""
    method = "_".join([values["model"], *values["addons"]])
    return f"{values['dataset'].replace(':', '-')}_{method}{buffer}_seed{values['seed']}_"
