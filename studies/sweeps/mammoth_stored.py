"""Where each planned run of Mammoth is stored, or will be."""

import contextlib
import functools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...integrations.mammoth_inputs import MODEL_CLASSES, compute_data_digest, get_base_path
from ...integrations.mammoth_probe import Probe
from ...training.building.identity import Difference, RunIdentity, accept_code
from ...training.storage import mammoth_run, run_files
from ...utils.errors import UserError
from ...utils.source_code import compute_source_digest
from ...utils.system.files import write_json
from .job import short_hash
from .matching import Matcher, find_free_directory

Flags = Mapping[str, Sequence[str]]


class StoredMammothRuns:
    """A finished run counts if each file that it read is unchanged. Any other run starts again."""

    def __init__(self, out: Path, probe: Probe, accepts_code_changes: bool) -> None:
        self.out, self.checkout = out, probe.checkout
        self._matcher = Matcher(accepts_code_changes)
        self._get_model_digest = functools.cache(probe.code_digest)
        self._get_source_digest = functools.cache(
            lambda path: compute_source_digest(path) if path.is_file() else "/missing"
        )
        self._get_data_digest = functools.cache(compute_data_digest)
        self._by_settings: dict[str, dict[Path, dict[str, Any]]] = defaultdict(dict)
        self._edited: dict[Path, dict[str, Any]] = {}
        for finished in sorted(out.glob(f"*/{run_files.MAMMOTH_FINISHED}")):
            with contextlib.suppress(UserError):
                description = mammoth_run.read_description(finished.parent)
                key = short_hash(mammoth_run.get_settings(description["flags"]))
                self._by_settings[key][finished.parent] = description

    def assign_directory(self, flags: Flags, has_several_base_paths: bool) -> Path:
        settings = mammoth_run.get_settings(flags)
        candidates = self._by_settings[short_hash(settings)]
        match = self._matcher.find_match(self._compare(candidates, flags))
        if match is None:
            distinction = [settings, flags["--base_path"]] if has_several_base_paths else settings
            return find_free_directory(self.out / _get_stem(flags), distinction, run_files.is_finished)
        if match.has_edits:
            stored = candidates[match.directory]
            self._edited[match.directory] = accept_code(
                stored, self._get_current_identity(stored, flags).code
            )
        return match.directory

    def _compare(
        self, candidates: Mapping[Path, dict[str, Any]], flags: Flags
    ) -> Iterator[tuple[Path, list[Difference]]]:
        for directory, stored in candidates.items():
            current = self._get_current_identity(stored, flags)
            yield directory, mammoth_run.get_identity(stored).find_differences(current)

    def _get_current_identity(self, stored: Mapping[str, Any], flags: Flags) -> RunIdentity:
        """Today's digests of the files that the stored run has read."""
        base_path = get_base_path(self.checkout, [word for flag in flags for word in (flag, *flags[flag])])
        code = {name: self._get_source_digest(self.checkout / name) for name in stored["code"]}
        return RunIdentity(
            mammoth_run.get_settings(flags),
            {name: self._get_data_digest(base_path / name) for name in stored["data"]},
            code | {MODEL_CLASSES: self._get_model_digest(flags["--model"][0])},
            mammoth_run.get_results_version(flags),
        )

    def store_matches(self) -> None:
        """Record accepted edits. Planning alone writes nothing."""
        for directory, description in self._edited.items():
            write_json(directory / run_files.MAMMOTH_DESCRIPTION, description)


def _get_stem(flags: Flags) -> str:
    dataset, model, size, seed = (
        "".join(flags.get(f"--{name}", ())) for name in ("dataset", "model", "buffer_size", "seed")
    )
    return re.sub(r"[^\w.-]", "-", f"{dataset}_{model}{size and '_buffer'}{size}_seed{seed}_")
