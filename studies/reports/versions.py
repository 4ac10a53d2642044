"""Keeping runs apart whose code, data files or results version differ, by marking them as settings."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...config.setting import PROBLEM
from ...training.building.identity import find_changed_data
from ...utils.errors import some
from ...utils.source_code import CodeDigests, compute_digest, find_changed_files
from .record import CODE_OF, Record

VERSION_SETTING = "results_version"
_COMPONENT_NAMES = ("model", "addons", "dataset", "backbone", "classifier", "buffer_policy", "estimator")


def mark_versions(records: Sequence[Record], accepts_code_changes: bool) -> tuple[list[Record], list[str]]:
    """Return the records with those marks, and a note on each edit that the user has accepted."""
    code_marks = _find_code_marks(records)
    accepted = {name for record in records for name in record.accepted_edits}
    if accepts_code_changes:
        accepted.update(name for marks in code_marks for name in marks)
        code_marks = [{} for _ in records]
    marked = []
    for record, code, data, version in zip(
        records, code_marks, _find_data_marks(records), _find_version_marks(records), strict=True
    ):
        marks = {f"{CODE_OF}{name}": digest for name, digest in code.items()} | data | version
        shapes = {**record.shapes, **dict.fromkeys(data, PROBLEM)} if data else record.shapes
        marked.append(replace(record, settings={**record.settings, **marks}, shapes=shapes))
    note = (
        f"Accepted edits: runs from before and after changes to {some(sorted(accepted), 20)} count as the"
        " same, by --accept_code_changes."
    )
    return marked, [note] * bool(accepted)


def _get_components(record: Record) -> tuple[str | None, ...]:
    return tuple(map(record.settings.get, _COMPONENT_NAMES))


def _find_code_marks(records: Sequence[Record]) -> list[dict[str, str]]:
    """For each record, a label for its version of each file that has several versions."""
    keys = [(_get_components(record), tuple(sorted(record.identity.code.items()))) for record in records]
    # Code that is the same under other file names or comments gets one representative: the most complete.
    clusters: dict[tuple[str | None, ...], list[list[CodeDigests]]] = defaultdict(list)
    representatives = {}
    for key in sorted(dict.fromkeys(keys), key=lambda key: -sum(digest[0] != "/" for _, digest in key[1])):
        components, code = key[0], dict(key[1])
        matching = (
            own for own in clusters[components] if any(not find_changed_files(other, code) for other in own)
        )
        cluster = next(matching, None) if code else [code]
        if cluster is None:
            cluster = []
            clusters[components].append(cluster)
        cluster.append(code)
        representatives[key] = cluster[0]
    changed: set[str] = set()
    versions = [(components, cluster[0]) for components, own in clusters.items() for cluster in own]
    for (components, first), (other_components, second) in itertools.permutations(versions, 2):
        names = find_changed_files(first, second)
        # Other methods have other files, and only those that both import can differ.
        changed.update(names if components == other_components else first.keys() & names)
    return [
        {name: _get_label(digest) for name, digest in representatives[key].items() if name in changed}
        for key in keys
    ]


def _get_label(digest: str) -> str:
    tree_digest, _, bytes_digest = digest.partition("/")
    return (tree_digest if len(tree_digest) > 1 else bytes_digest)[:8]


def _find_data_marks(records: Sequence[Record]) -> Iterator[dict[str, str]]:
    """For runs of Mammoth, whose data is a set of files. The data of our own runs is among their settings."""
    versions: dict[str, list[dict[str, str | None]]] = defaultdict(list)
    for record in records:
        data = {} if record.result else dict(record.identity.data)
        if data not in versions[record.settings["dataset"]]:
            versions[record.settings["dataset"]].append(data)
    changed = {
        dataset: sorted(
            {name for pair in itertools.combinations(own, 2) for name in find_changed_data(*pair)}
        )
        for dataset, own in versions.items()
    }
    for record in records:
        names = [] if record.result else changed[record.settings["dataset"]]
        digests = repr([record.identity.data.get(name) for name in names])
        yield {"data files": compute_digest(digests.encode())[:8]} if names else {}


def _find_version_marks(records: Sequence[Record]) -> Iterator[dict[str, str]]:
    """A run is marked if it is below today's version for its settings, even when it is alone."""
    for record in records:
        is_outdated = record.identity.results_version != record.current_results_version
        yield {VERSION_SETTING: record.identity.version_label} if is_outdated else {}
