"""What an extension learns, decided image by image."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ...config.general import Experiment, Optimisation
from ...config.own_images import Extension
from ...datasets.utils.splitting import Role
from ...datasets.utils.tasks import ImageSet, Problem, Tasks, task_ends
from ...utils.errors import UserError, some, unknown
from ...utils.system.console import say, warn
from ..image_record import NO_LABEL, ImageRecord, record_of, with_record
from ..known_images import KnowsEachImage
from ..named_images import NamedImages, matching_names
from ..refit import Refit


def learnt_problem(problem: Problem, n_tasks: int) -> Problem:
    """Cut to its first tasks."""
    record, n_classes = record_of(problem), problem.n_seen(n_tasks)
    record = replace(record.where(record.tasks < n_tasks), n_unrecorded=min(record.n_unrecorded, n_classes))
    cut = replace(
        problem,
        class_names=problem.class_names[:n_classes],
        task_ends=problem.task_ends[:n_tasks],
        shared_classes={},
        has_mixed_tasks=False,
    )
    return with_record(cut, record)


def extended_tasks(
    benchmark: KnowsEachImage,
    earlier: Problem,
    revisited: Collection[int] | None = None,
    is_same_folder: bool = False,
) -> Tasks:
    """The new images, after the earlier tasks. They make one task, unless the flags say otherwise.

    A resumed run has `revisited` decided, and `earlier` revised. `is_same_folder` says whether the
    earlier run had this --data_path too.
    """
    data = _load(benchmark, earlier)
    settings = benchmark.config.of(Extension)
    is_resumed = revisited is not None
    if revisited is None:
        unwanted = _unwanted(data, earlier, settings)
        earlier = _revised(earlier, data, unwanted, benchmark, is_same_folder)
    known = matching_names(data.class_names, earlier.class_names)
    if revisited is not None:
        unwanted = {label for label, own in known.items() if own not in revisited}
    unwanted |= set(matching_names(data.class_names, settings.forget)) - set(known)
    kept_out = _forgotten_earlier(data, earlier, settings) - set(known)
    unwanted |= kept_out
    order = benchmark.order_of_classes(data)
    again = [label for label in known if label not in unwanted]
    fresh = [label for label in order if label not in known and label not in unwanted]
    ends = (
        task_ends(len(fresh), replace(benchmark.settings, n_tasks=benchmark.settings.n_tasks or 1))
        if fresh
        else [0]
    )
    problem = replace(
        earlier,
        class_names=[*earlier.class_names, *(data.class_names[label] for label in fresh)],
        task_ends=[*earlier.task_ends, *(earlier.n_classes + end for end in ends)],
        augmentation=benchmark.settings.augmentation,
        flip=benchmark.config.values.get("mirror", earlier.flip),
        first_task=len(earlier.task_ends),
    )
    labels = np.array([*(known[label] for label in again), *range(earlier.n_classes, problem.n_classes)], int)

    def after_the_earlier_tasks(part: ImageSet) -> ImageSet:
        part = ImageSet(part.images, part.rows, labels[part.labels])
        return ImageSet(part.images, part.rows, part.labels, part.tasks(problem).clip(min=problem.first_task))

    tasks = benchmark.assemble(data, problem, again + fresh, after_the_earlier_tasks)
    if not is_resumed:
        if kept_out:
            names = some(data.class_names[label] for label in sorted(kept_out))
            warn(
                f"left out, as --forget removed them before: {names}. --known_classes learn brings them back."
            )
        _announce(
            data, earlier, {data.class_names[label]: earlier.class_names[known[label]] for label in again}
        )
    if not len(tasks.train) and not issubclass(benchmark.config.parts.model, Refit):
        raise UserError("no class is left to learn, and no image: the model has met them all.")
    record = record_of(tasks.problem)
    record = replace(record, forgotten=tuple(dict.fromkeys([*record.forgotten, *settings.forget])))
    if not benchmark.records_images(data):
        record = replace(record, n_unrecorded=problem.n_classes)
    problem = with_record(tasks.problem, record)
    met = {
        label for part in (tasks.train, tasks.evaluation, tasks.calibration) for label in part.labels.tolist()
    }
    met_again = sorted(met & set(known.values()))
    learnt_again = [problem.class_names[label] for label in met_again if label in tasks.train.labels]
    if learnt_again:
        say(f"More images of: {some(learnt_again, 30)}.")
    return replace(tasks, problem=replace(problem, shared_classes={problem.first_task: met_again}))


def _forgotten_earlier(data: NamedImages, earlier: Problem, settings: Extension) -> set[int]:
    """The data's labels of the classes that an earlier extension has removed, and that stay out."""
    if settings.known_classes == "learn":
        return set()
    return set(matching_names(data.class_names, record_of(earlier).forgotten))


def _load(benchmark: KnowsEachImage, earlier: Problem) -> NamedImages:
    benchmark.earlier = earlier
    side = earlier.image_size
    has_data = benchmark.settings.data_path is not None or benchmark.config.values.get("labels")
    if benchmark.config.of(Extension).forget and not has_data:
        nothing = np.zeros((0, side, side, 3), np.uint8), np.zeros(0, np.int64)
        return NamedImages(*nothing, *nothing, [], "no images")
    data = NamedImages.of(benchmark.load())
    if data.class_domains:
        raise UserError("--extend adds classes and images, not domains. Drop --domains or the column domain.")
    return data


def _announce(data: NamedImages, earlier: Problem, names: Mapping[str, str]) -> None:
    respelt = [f"{name} for {own}" for name, own in names.items() if name != own]
    if respelt:
        warn(f"these are taken for classes that the model has: {some(respelt)}. If not, rename them.")
    n_known = record_of(earlier).having(Role.LEARNT).holds(data.digests).sum()
    if n_known:
        say(f"The model has learnt {n_known:,} of these images already. They are passed over.")


def _unwanted(data: NamedImages, earlier: Problem, settings: Extension) -> set[int]:
    """The data's labels of the known classes that are not to be learnt again."""
    known, record = matching_names(data.class_names, earlier.class_names), record_of(earlier)
    if settings.known_classes != "auto":
        return set(known) if settings.known_classes == "skip" else set()
    if known and all(map(str.isdecimal, data.class_names)) and not record.holds(data.digests).any():
        raise UserError(
            f"the model has the classes {some(data.class_names[label] for label in known)}, and a number does"
            " not say whether these are the same. If they are other classes, keep them apart with"
            " --class_prefix second_. If they are the same, add --known_classes learn or skip."
        )
    doubtful = set(known).intersection(record.may_have_learnt(data.digests, data.labels).tolist())
    if doubtful:
        warn(
            "left out, as the model has learnt them already:"
            f" {some(data.class_names[n] for n in sorted(doubtful))}. Its run did not record which of their"
            " images it learnt, so put new ones into another folder."
        )
    return doubtful


def _revised(
    earlier: Problem,
    data: NamedImages,
    unwanted: Collection[int],
    benchmark: KnowsEachImage,
    is_same_folder: bool,
) -> Problem:
    """Without forgotten classes, deleted images, and images that are new because their class has changed."""
    config, learnt, names = benchmark.config, record_of(earlier).having(Role.LEARNT), earlier.class_names
    can_unlearn = issubclass(config.parts.model, Refit)
    digests, labels = data.digests[: len(data.train_labels)], data.train_labels
    before = learnt.look_up(digests, learnt.labels, NO_LABEL)
    known = matching_names(data.class_names, names)
    if can_unlearn:  # a folder whose name has only changed its spelling is renamed too
        known = {
            n: own
            for n, own in known.items()
            if data.class_names[n] == names[own] or own not in before[labels == n]
        }
    now = np.array([known.get(label, NO_LABEL) for label in labels.tolist()], int)
    has_moved = (before != NO_LABEL) & (before != now) & ~np.isin(labels, list(unwanted))
    has_left = has_moved & ~np.isin(digests, digests[before == now])
    moves = some(
        dict.fromkeys(
            f"{names[before[n]]} to {data.class_names[labels[n]]}" for n in np.flatnonzero(has_left)
        )
    )
    forgotten = _forgotten(config.of(Extension).forget, names)
    if forgotten and not (can_unlearn and config.of(Optimisation).freeze == "all"):
        raise UserError(
            "--forget needs a run of --model refit with --freeze all. Others keep traces of a class."
        )
    if moves and not can_unlearn:
        raise UserError(
            f"images that the model has learnt have moved from {moves}, such as"
            f" {data.name_of(has_left.argmax())}. {config.of(Experiment).model} cannot unlearn them, since it"
            " does not keep each image's feature. Put them back, or train anew. --model refit, which"
            " --preset pretrained uses, can."
        )
    missing = _missing(earlier, data, is_same_folder)
    missing = missing.where(~np.isin(missing.labels, list(forgotten)))
    is_deleted = can_unlearn and is_same_folder and not data.skipped
    if len(missing):
        gone = (
            f"{len(missing):,} of the learnt images, of {some(names[n] for n in np.unique(missing.labels))},"
        )
        if is_deleted:
            say(f"{gone} are no longer in the folder, and are unlearnt.")
        else:
            warn(f"{gone} are not in this data, and stay learnt. If you have deleted them, train anew.")
    if not can_unlearn:
        return earlier
    if moves:
        say(f"{has_left.sum():,} of the learnt images have moved, from {moves}.")
    record = record_of(earlier).where(~np.isin(record_of(earlier).digests, digests[has_moved]))
    if is_deleted:
        record = record.where(~np.isin(record.digests, missing.digests))
    remaining = sorted({*record.having(Role.LEARNT).labels.tolist(), *known.values()} - forgotten)
    n_arriving = len(data.class_names) - len(matching_names(data.class_names, config.of(Extension).forget))
    if not remaining and not n_arriving:
        raise UserError("--forget would leave no class.")
    record = record.where(np.isin(record.labels, remaining))
    revised = replace(
        earlier,
        class_names=[names[label] for label in remaining],
        task_ends=np.searchsorted(remaining, earlier.task_ends).tolist(),
    )
    return with_record(revised, replace(record, labels=np.searchsorted(remaining, record.labels)))


def _missing(earlier: Problem, data: NamedImages, is_same_folder: bool) -> ImageRecord:
    """The learnt images that the data lacks, of those earlier runs' data that it mostly has.

    So a folder of new images alone, even in the place of the old one, lacks nothing.
    """
    learnt = record_of(earlier).having(Role.LEARNT)
    is_here = np.isin(learnt.digests, data.digests)
    repeated = [task for task in np.unique(learnt.tasks) if is_here[learnt.tasks == task].mean() > 0.5]
    if repeated and is_same_folder:
        repeated += range(earlier.first_task, len(earlier.task_ends))
    return learnt.where(~is_here & np.isin(learnt.tasks, repeated))


def _forgotten(wanted: Collection[str], class_names: Collection[str]) -> set[int]:
    found = matching_names(list(wanted), list(class_names))
    for position, name in enumerate(wanted):
        if position not in found:
            raise unknown("class to --forget", name, class_names)
    return set(found.values())
