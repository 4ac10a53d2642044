"""Finished runs, read from result.json files and from Mammoth's logs."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...config import history
from ...config.general import GENERAL, without_locations
from ...config.setting import PROBLEM, Setting, declared_in, show
from ...training.building.declarations import all_groups, what_settings_shape
from ...training.building.identity import RunIdentity
from ...training.building.registry import MODELS, Method, method_of
from ...training.building.resolve import settings_taken
from ...training.building.results_version import get_results_version
from ...training.storage import run_files, run_folder
from ...training.storage.run_state import States
from ...utils.errors import UserError
from ...utils.metrics import summarise, undefined_figures
from ...utils.system.files import make_folder, write_json
from .mammoth_logs import read_logs
from .metrics import METRICS
from .problem import UNSET
from .record import Record
from .versions import mark_versions

_OF_A_BEGUN_RUN = (run_files.DESCRIPTION, run_files.LOG)
_NAMES_OF_PARTS = ("model", "addons", "dataset", "backbone", "classifier", "buffer_policy")
_OF_OWN_CLASSIFIER = (*METRICS, "seen_classes", "all_classes")


def shaping_settings(config: Mapping[str, Any]) -> dict[str, str]:
    """Settings that we do not know, such as a plugin's, are taken to matter."""
    known = declared_in(all_groups())
    kept = {name: value for name, value in config.items() if name not in known or known[name].shapes_result}
    return {name: show(value) for name, value in kept.items() if name not in ("seed", "borrowed")}


def _method(result: Mapping[str, Any]) -> Method | None:
    """Where a run has recorded only the model's name, its class tells the rest, if that is known."""
    if result["method"]:
        return Method(result["method"]["base"], tuple(result["method"]["addons"]))
    name = result["config"]["model"]
    return method_of(MODELS[name]) if MODELS.spelling(name) else None


def _declarations(config: Mapping[str, Any], method: Method | None) -> Mapping[str, Setting]:
    """The settings of the run's classes. Without its plugins, those that every run has."""
    with contextlib.suppress(UserError):
        if method:
            return settings_taken({k: config[k] for k in _NAMES_OF_PARTS if k in config})
    return declared_in(GENERAL)


def read_result(path: Path, shapes: Mapping[str, str] | None = None) -> Record:
    """From a result.json, or from the run.json of a run that has diverged."""
    result = run_folder.read_json(path)
    if result["data"].get("evaluated_on") == "nothing":
        raise UserError(f"{path} has no accuracy, as its run learnt every image.")
    try:
        method, data = _method(result), result["data"]
        record = Record(
            str(path),
            _settings(result, method),
            result["config"]["seed"],
            {},
            None,
            result,
            method,
            is_domain_il="domain_il" in result or bool(data.get("domains")),
            shapes={
                **(shapes or what_settings_shape()),
                "scored_by": PROBLEM,
                "class_order": PROBLEM,
                **result.get("plugin_settings_shape", {}),
            },
            has_diverged=path.name == run_files.DESCRIPTION,
            identity=RunIdentity.from_description(result, {}),
            current_results_version=get_results_version(result["config"]),
            accepted_edits=result.get("accepted_edits", ()),
        )
        return record if record.has_diverged else _with_figures(record, result)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise UserError(f"{path} is not a whole result ({error!r}).") from error


def _settings(result: Mapping[str, Any], method: Method | None) -> dict[str, str]:
    settings = shaping_settings(history.completed(result["config"], _declarations(result["config"], method)))
    settings["data"] = result["data"]["fingerprint"]
    if result["config"]["stop_after"] == len(result["data"]["task_ends"]):
        settings["stop_after"] = show(None)
    evaluated_on = result["data"].get("evaluated_on", "test")
    if evaluated_on not in ("test", "validation", "nothing"):
        settings["scored_by"] = evaluated_on
    if "class_order" in result["departures"]:
        settings["class_order"] = result["departures"]["class_order"]
    if result["initial_weights"]:
        settings["pretrained"] = result["initial_weights"]
    return settings


def _with_figures(record: Record, figures: Mapping[str, Any]) -> Record:
    """`figures` holds the matrices. A stored result may lack what follows from them, or have too much."""
    kinds = (run_folder.main_figures(figures), figures.get("task_il"))
    main, task_il = ({**summarise(kind["matrix"]), **kind} if kind else {} for kind in kinds)
    n_classes = run_folder.own_task_ends(record.result["data"])[len(main["matrix"][-1]) - 1]
    undefined = undefined_figures(main["matrix"], n_classes)
    result = {name: value for name, value in record.result.items() if name not in undefined}
    settings = dict(record.settings)
    if "all_classes" in figures:
        main |= figures["all_classes"] | {"matrix": main["matrix"]}  # the plots show the tasks so far
    elif settings.get("blur", "0") not in UNSET and len(main["matrix"]) > 1:
        settings["scored_by"] = "the tasks so far"
    return replace(record, settings=settings, class_il=main, task_il=task_il or None, result=result)


def _files(places: Sequence[str], name: str) -> Iterator[Path]:
    seen = set()
    for place in map(Path, places):
        if not place.exists():
            raise UserError(f"{place} does not exist.")
        for path in sorted(place.rglob(name)) if place.is_dir() else [place]:
            if path.suffix == Path(name).suffix and path.resolve() not in seen:
                seen.add(path.resolve())
                yield path


def find_records(places: Sequence[str], accepts_code_changes: bool = False) -> tuple[list[Record], list[str]]:
    """The runs at or below `places`, and a note for each that had to be left out."""
    shapes = what_settings_shape()
    records, notes = read_logs(
        [path for name in run_files.MAMMOTH_LOGS for path in _files(places, name)], shapes
    )
    folders, states = [place for place in places if Path(place).is_dir()], States()
    begun = {path.parent: None for name in _OF_A_BEGUN_RUN for path in _files(folders, name)}
    paths = list(_files(places, run_files.RESULT))
    for folder in (folder for folder in begun if not run_files.is_finished(folder)):
        try:
            has_diverged = (folder / run_files.DESCRIPTION).exists() and run_folder.has_diverged(folder)
        except UserError as error:
            notes.append(f"Left out: {error}")
            continue
        if has_diverged:
            paths.append(folder / run_files.DESCRIPTION)
        else:
            state = states.of(folder)
            outcome = f"has failed: {state.cause}" if state.name == "failed" else "has not finished."
            notes.append(f"Left out: {folder.name} {outcome}")
    for path in paths:
        try:
            records.append(read_result(path, shapes))
        except UserError as error:
            notes.append(f"Left out: {error}")
    if all(record.has_diverged for record in records):
        notes += [f"{Path(record.path).parent.name} has diverged." for record in records]
        raise UserError(" ".join([f"no finished run in {', '.join(places)}.", *notes]))
    for name in sorted({r.settings["model"] for r in records if r.result and not r.method}):
        notes.append(
            f"Not paired: the results of {name} do not say what it adds to. Give report its --plugin."
        )
    records, version_notes = mark_versions(records, accepts_code_changes)
    return records, notes + version_notes


def scored_by(records: Sequence[Record], classifier: str) -> tuple[list[Record], list[str]]:
    """The runs as if `classifier` had been their own, and a note on those that did not record it."""
    kept, lacking = [], []
    for record in records:
        settings = {**record.settings, "classifier": classifier}
        if record.settings.get("classifier", "linear") == classifier:
            kept.append(record)
        elif classifier in record.result.get("classifiers", {}):
            found = record.result["classifiers"][classifier]
            result = {k: v for k, v in record.result.items() if k not in _OF_OWN_CLASSIFIER}
            kept.append(_with_figures(replace(record, settings=settings, result=result), found))
        elif record.has_diverged:
            kept.append(replace(record, settings=settings))
        else:
            lacking.append(record.path)
    if all(record.has_diverged for record in kept):
        raise UserError(f"no run has recorded the classifier {classifier}. Train with --all_classifiers.")
    return kept, [f"Left out: {path} has not recorded the classifier {classifier}." for path in lacking]


def collect(records: Sequence[Record], folder: Path) -> int:
    """Copy the results, fit to publish: without paths, accounts or checkpoints."""
    ours = {Path(record.path).parent.resolve().name: record for record in records if record.result}
    if len(ours) < sum(bool(record.result) for record in records):
        raise UserError("--collect needs run folders of different names.")
    for name, record in ours.items():
        there = run_folder.read_description(folder / name)
        if there and there["config"].get("run_dir"):  # a copy has no paths
            raise UserError(f"--collect would overwrite the run in {folder / name}. Choose another folder.")
        make_folder(folder / name, "--collect")
        config, data = without_locations(record.result["config"]), record.result["data"]
        data = data | {"skipped": [Path(path).name for path in data.get("skipped", ())]}
        path = Path(record.path)
        # From the file, since a record leaves out the figures that say nothing.
        content = run_folder.read_json(path) | {"config": config, "data": data}
        if record.has_diverged:
            content.setdefault("diverged", run_files.last_words(path.parent))
        write_json(
            folder / name / (run_files.DESCRIPTION if record.has_diverged else run_files.RESULT), content
        )
    return len(ours)
