"""Whether runs solve the same problem. Only those that do share a column, a gain or a bold face."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ...config.setting import PROBLEM
from ...training.storage.run_folder import own_task_ends
from ...utils.metrics import summarise
from .record import ORDERS, Record

UNSET = ("", "none", "0", "0.0")
_ANYTIME = ("anytime_accuracy", "worst_accuracy")
_FOUND_FACTS = ("data", "pretrained")
"""What a record has among its settings though no flag gives it."""

Problem = frozenset[tuple[str, str]]


def problem_of(record: Record) -> Problem:
    """Equal for two runs exactly if they solve the same problem, in some order of the classes."""
    facts = {
        name: value
        for name, value in record.settings.items()
        if name in _FOUND_FACTS or (record.shapes.get(name) == PROBLEM and name not in ORDERS)
    }
    data = record.result.get("data")
    if data:
        # Several spellings give the same tasks, and --holdout acts only on data without a test split.
        n_tasks = len(own_task_ends(data))
        facts["n_tasks"] = facts["n_tasks"] if facts.get("n_tasks", "") not in UNSET else str(n_tasks)
        facts["task_ends"] = str(data["task_ends"])
        if len(set(facts.get("task_sizes", "").split(","))) == 1:
            facts.pop("task_sizes", None)
        if data.get("evaluated_on") != "validation":
            facts["holdout"] = str(data.get("n_evaluation"))
        elif data["has_test_split"]:  # the validation set's size is no guide, since it can follow the seed
            facts.pop("holdout", None)
    return frozenset((name, value) for name, value in facts.items() if value not in UNSET)


def same_problem(record: Record, settings: Mapping[str, str]) -> bool:
    """Whether the run would solve the same problem if it had these settings."""
    return problem_of(record) == problem_of(replace(record, settings={**record.settings, **settings}))


def on_one_footing(records: Sequence[Record]) -> tuple[list[Record], list[str]]:
    """Where some methods predict among the seen classes, the others are scored so too, with a note.

    Every run has recorded those figures. A method that was run in both ways keeps the two apart.
    """
    alike: dict[Problem, list[Record]] = defaultdict(list)
    for record in records:
        alike[problem_of(_among_seen_classes(record) or record)].append(record)
    scored, notes = [], []
    for own in alike.values():
        seen = {run.settings["model"] for run in own if run.settings.get("eval_classes") == "seen"}
        others = {run.settings["model"] for run in own if run.settings.get("eval_classes") != "seen"}
        if not seen or not others or seen & others:
            scored += own
            continue
        scored += [_among_seen_classes(run) or run for run in own]
        notes.append(
            f"Seen classes: on {own[0].settings['dataset']}, all rows are scored among the classes learnt so"
            f" far, as {' and '.join(sorted(seen))} must be."
        )
    return scored, notes


def whenever_evaluated(records: Sequence[Record]) -> tuple[list[Record], list[str]]:
    """--eval_every does not change the training, so it parts no runs.

    The figures that it adds do depend on it. They are dropped where one problem has several intervals.
    """
    plain, intervals = [], defaultdict(set)
    for record in records:
        settings = {name: value for name, value in record.settings.items() if name != "eval_every"}
        plain.append(replace(record, settings=settings))
        if record.settings.get("eval_every", "") not in UNSET:
            intervals[problem_of(plain[-1])].add(record.settings["eval_every"])
    mixed = {problem for problem, own in intervals.items() if len(own) > 1}
    kept = [
        replace(record, result={name: value for name, value in record.result.items() if name not in _ANYTIME})
        if mixed and problem_of(record) in mixed
        else record
        for record in plain
    ]
    # Of two runs that repeat a seed, the first counts.
    kept.sort(key=lambda record: _ANYTIME[0] not in record.result)
    return kept, ["The anytime figures are left out where --eval_every differs between runs."] * bool(mixed)


def _among_seen_classes(record: Record) -> Record | None:
    """The run as if it had had --eval_classes seen. None if it did, or has not recorded those figures."""
    seen = record.result.get("seen_classes")
    if record.settings.get("eval_classes") != "all" or not (seen or record.has_diverged):
        return None
    record = replace(record, settings={**record.settings, "eval_classes": "seen"})
    if not seen or "all_classes" in record.result:  # those figures are among the classes met in any case
        return record
    result = dict(record.result)
    for name in ("top1", "average_incremental_accuracy"):
        if name in result:
            result[name] = seen[name]
    # These were measured among all classes alone. After the last task, that is the same.
    for name in _ANYTIME:
        result.pop(name, None)
    if record.settings["stop_after"] != "none":
        result.pop("classifiers", None)
    return replace(record, class_il={**summarise(seen["matrix"]), **seen}, result=result)
