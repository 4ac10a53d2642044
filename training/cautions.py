"""Checks before training, for settings that are valid but do not do what the user probably wants."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from ..config.config import Config
from ..config.general import Evaluation, Hardware, Optimisation
from ..config.layers import FLAG, SAVED
from ..datasets.utils.tasks import Tasks
from ..models.gdumb import GDumb
from ..models.utils.continual_model import ContinualModel
from ..models.utils.rehearsal import RehearsalModel
from ..utils.batch_norm import batch_norms
from ..utils.errors import UserError, some
from .building.execution import supports_cuda_graphs
from .building.resolve import unknown_keys
from .plan import batch_sizes, epochs_of, n_tasks_at_end, task_spans, training_sets

_NOTABLE_SHARE = 0.05


def cautions(config: Config, n_tasks: int | None = None) -> Iterator[str]:
    """`n_tasks` is the number that the run trains in turn, once the data has been read."""
    parts = config.parts
    for table, key, _ in unknown_keys(parts):
        yield f"{table} has the key {key!r}, which is no setting, and has no effect."
    yield from _idle_flags(config)
    yield from parts.dataset.cautions(config)
    yield from parts.model.cautions(config, n_tasks or parts.dataset.planned_tasks(config))


def _idle_flags(config: Config) -> Iterator[str]:
    for name, cause in config.idle.items():
        value = config.values[name]
        asks_for_nothing = value == config.settings[name].default or (isinstance(value, float) and value == 0)
        if config.origins[name].startswith(FLAG) and not asks_for_nothing:
            yield f"--{name} has no effect: {cause}."


def before_training(model: ContinualModel, tasks: Tasks) -> Iterator[str]:
    """All warnings, once the data has been read and the model built."""
    n_tasks = len(task_spans(model))
    yield from cautions(model.config, n_tasks)
    yield from unseen_images(model, tasks)
    yield from lone_classes(model)
    for classifier in model.classifiers.values():
        yield from classifier.cautions(n_tasks)
    yield from _flags_beyond_the_device(model)


def check_model(model: ContinualModel, tasks: Tasks, is_new: bool) -> None:
    """Refuse a model that cannot learn these tasks, or that would later lack memory."""
    _check_batch_sizes(model, tasks)
    if is_new:
        _check_classes_can_be_learnt(model)
        _check_terms_reach_weights(model)
    task_sizes = [len(data) for data in training_sets(model, tasks)]
    for classifier in model.classifiers.values():
        classifier.require_room(task_sizes)


def unseen_images(model: ContinualModel, tasks: Tasks) -> Iterator[str]:
    """Each epoch drops other images, so only short runs miss a notable share altogether."""
    settings = model.config.of(Optimisation)
    if settings.debug_mode:
        return
    for task, data in enumerate(training_sets(model, tasks)):
        dropped = len(data) - sum(batch_sizes(len(data), settings))
        share = (dropped / max(1, len(data))) ** epochs_of(model, task)
        if share > _NOTABLE_SHARE:
            yield (
                f"each epoch of task {task + 1} drops its last batch, {dropped} of {len(data)} images, so"
                f" about {share:.0%} are never trained on. --drop_last 0 keeps them."
            )
            return


def _tasks_without_stream_loss(model: ContinualModel) -> list[int]:
    """A cross-entropy over one class is exactly zero."""
    tasks = model.problem.own_tasks_before(n_tasks_at_end(model))
    return [task for task in tasks if model.takes_steps(task) and model.n_stream_classes(task) == 1]


def lone_classes(model: ContinualModel) -> Iterator[str]:
    tasks = _tasks_without_stream_loss(model)
    if tasks:
        cure = "--use_cl_mask 0 lifts the mask." if model.config.values.get("use_cl_mask") else ""
        yield (
            f"in task {some(task + 1 for task in tasks)}, the mask leaves one class, so the loss on the"
            f" task's own batches is 0, and the network can learn that class only from replay. {cure}"
        ).rstrip()


def _predicts_from_the_buffer(model: ContinualModel) -> bool:
    return model.config.of(Evaluation).classifier == "ncm" or isinstance(model, GDumb)


def _is_ever_replayed(model: ContinualModel, task: int) -> bool:
    if not isinstance(model, RehearsalModel) or not model.REPLAY_BATCHES:
        return False
    is_last = task == n_tasks_at_end(model) - 1
    return not is_last or (model.buffer_policy.fills_each_step and task >= model.first_replay_task)


def _check_terms_reach_weights(model: ContinualModel) -> None:
    """Refuse an add-on that --freeze cuts off from the network. Other terms are checked as they appear."""
    freeze = model.config.of(Optimisation).freeze
    if freeze == "none":
        return
    addons: list[Any] = [cls for cls in type(model).__mro__ if "has_feature_terms" in vars(cls)]
    for addon in addons:
        if addon.has_feature_terms(model.config) and (freeze == "all" or addon.NEEDS_EARLIER_TASKS):
            raise UserError(
                f"the terms of {addon.NAME} act on the layers below the classifier, which --freeze {freeze}"
                " keeps fixed whenever they apply, so they cannot change the result. Drop one of the two."
            )
    model.verified_terms = set()


def _check_classes_can_be_learnt(model: ContinualModel) -> None:
    """Refuses a run in which some class is bound to score 0."""
    for task in _tasks_without_stream_loss(model):
        if model.config.of(Evaluation).classifier == "linear" and not _is_ever_replayed(model, task):
            raise UserError(
                f"task {task + 1} has one class, and {model.NAME} hides the others from its loss, so that"
                " class would never be learnt. Give each task two classes or more, or choose another method."
            )
    n_classes = model.problem.n_seen(n_tasks_at_end(model))
    if (
        isinstance(model, RehearsalModel)
        and _predicts_from_the_buffer(model)
        and model.buffer.capacity < n_classes
    ):
        raise UserError(
            f"this run knows a class only by its stored images, and a buffer of {model.buffer.capacity}"
            f" cannot hold one of each of {n_classes} classes. Raise --buffer_size."
        )


def classes_not_stored(model: ContinualModel) -> Iterator[str]:
    """At a run's end. A reservoir can lose a class by chance."""
    records_ncm = model.config.of(Evaluation).all_classifiers and "ncm" in model.classifiers
    if isinstance(model, RehearsalModel) and (_predicts_from_the_buffer(model) or records_ncm):
        stored = set(model.buffer.labels[: len(model.buffer)].tolist())
        learnt = model.problem.class_names[: model.problem.n_seen(n_tasks_at_end(model))]
        lacking = [name for label, name in enumerate(learnt) if label not in stored]
        if lacking:
            yield (
                f"the buffer has no image of {some(lacking)}, so they score 0 under any prediction from it."
                " Raise --buffer_size, or use --buffer_policy balanced."
            )


def _flags_beyond_the_device(model: ContinualModel) -> Iterator[str]:
    is_gpu = model.device.type == "cuda"
    for name, works, cause in (
        ("cuda_graphs", supports_cuda_graphs(model.device), "this run is not on a CUDA GPU"),
        (
            "tf32",
            is_gpu and torch.cuda.get_device_capability(model.device)[0] >= 8,
            "this device lacks it",
        ),
        ("channels_last", model.precision.memory_format == torch.channels_last, "it would crash torch here"),
    ):
        if model.config.values[name] and not works and model.config.origins[name] in (FLAG, SAVED):
            yield f"--{name} has no effect: {cause}."


def speed_advice(config: Config, device: torch.device) -> Iterator[str]:
    if device.type == "cuda" and config.of(Hardware).amp == "off":
        yield "Training in float32. On a GPU, --amp auto is likely to be much faster."


def _check_batch_sizes(model: ContinualModel, tasks: Tasks) -> None:
    """BatchNorm cannot train on one value a channel, which is all that one small image leaves it."""
    settings = model.config.of(Optimisation)
    sizes = [size for data in training_sets(model, tasks) for size in batch_sizes(len(data), settings)]
    if isinstance(model, RehearsalModel):
        sizes += [model.minibatch_size, model.buffer.capacity]
    if settings.freeze == "all" or min(sizes, default=2) > 1:
        return

    def check(layer: nn.Module, inputs: tuple) -> None:
        if inputs[0][0, 0].numel() == 1:
            raise UserError(
                "a batch would hold one image, and at this --image_size BatchNorm cannot train on one. Raise "
                "--image_size, or --batch_size, --minibatch_size and --buffer_size, or add --drop_last 1."
            )

    hooks = [layer.register_forward_pre_hook(check) for layer in batch_norms(model.net)]
    model.probe()
    for hook in hooks:
        hook.remove()
