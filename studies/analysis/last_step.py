"""Putting a model back into the state of a task's last step.

A checkpoint is written after the task has ended. By then a method may have refilled its buffer and renewed
what it holds the network to, such as an old copy. A term against such a copy would have no gradient there.
"""

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten

from ...datasets.utils.tasks import ImageSet
from ...models.utils.continual_model import ContinualModel
from ...models.utils.frozen import AveragedCopy
from ...models.utils.rehearsal import RehearsalModel
from ...training.optimisation import Optimiser
from ...training.plan import training_sets
from ...utils.seeding import seed_torch
from .stored_run import StoredRun, Unmeasurable


def at_last_step(run: StoredRun, task: int) -> tuple[ContinualModel, ImageSet]:
    """A model in training mode whose steps change no weight, and the images of the task's epochs."""
    model = run.model_after(task).train()
    if not model.takes_steps(task):
        raise Unmeasurable("the model only gathers statistics, and has no loss")
    data = training_sets(model, run.tasks)[task].on(run.device)
    has_ended = _has_ended(run, task)
    if has_ended and task - 1 in run.checkpoints:
        state = model.state_dict()
        moved = {key: state[key] for key in _moved_by_steps(model)}
        epoch, step = model.current_epoch, model.current_step
        model = run.model_after(task - 1).train()
        model.current_task, model.current_epoch, model.current_step = task, epoch, step
        model.begin_task(data)
        model.load_state_dict(model.state_dict() | moved)
        stream = model.stream_of(data)
    else:
        stream = model.stream_of(data)
        if has_ended:
            _take_task_out_of_buffer(model)
    Optimiser(model).begin_epoch(0)
    for group in model.opt.param_groups:
        group["lr"] = 0.0
    seed_torch(run.device, 0)
    return model, stream


def terms_on_renewed_state(run: StoredRun, task: int) -> list[str]:
    """The terms that cannot be measured, as they read what only the checkpoint before `task` would hold.

    They are those whose value changes when all that the task's end may have renewed is changed.
    """
    if task == 0 or task - 1 in run.checkpoints or not _has_ended(run, task):
        return []
    if not _acts_at_task_end(run.config.parts.model):
        return []
    as_stored, changed = _terms(run, task, offset=0.0), _terms(run, task, offset=0.01)
    if len(as_stored) == 1:  # it has the whole gradient, whatever it reads
        return []
    return [name for name, value in as_stored.items() if not torch.allclose(value, changed[name], atol=0)]


def _has_ended(run: StoredRun, task: int) -> bool:
    return task < run.last_task or not run.ends_within_task


def _acts_at_task_end(method: type) -> bool:
    own = [cls for cls in method.__mro__ if cls not in RehearsalModel.__mro__]
    return any("end_task" in vars(cls) or "finish_task" in vars(cls) for cls in own)


def _moved_by_steps(model: ContinualModel) -> list[str]:
    """The keys of the model's state that training steps change, and that a task's end leaves alone."""
    modules = ["net", *(name for name, module in model.named_modules() if isinstance(module, AveragedCopy))]
    if isinstance(model, RehearsalModel) and model.buffer_policy.fills_each_step:
        modules.append("buffer")
    prefixes = tuple(f"{name}." for name in modules)
    trained = {name for name, weight in model.named_parameters() if weight.requires_grad}
    return [key for key in model.state_dict() if key.startswith(prefixes) or key in trained]


def _take_task_out_of_buffer(model: ContinualModel) -> None:
    """Where the buffer took the task's images only at its end. In Domain-IL, labels do not tell them."""
    if isinstance(model, RehearsalModel) and not (
        model.buffer_policy.fills_each_step or model.problem.domains
    ):
        labels = model.buffer.labels[: len(model.buffer)].cpu().numpy()
        old = model.buffer.at(np.flatnonzero(labels < model.task_classes.start))
        model.buffer.empty()
        model.buffer.add_data(old.images, old.labels, old.logits)


def _terms(run: StoredRun, task: int, offset: float) -> dict[str, Tensor]:
    """Of one step, after adding `offset` to every number that is neither trained nor in the buffer."""
    model, stream = at_last_step(run, task)
    untouched = set(_moved_by_steps(model))
    for key, state in model.state_dict().items():
        if key not in untouched and not key.startswith("buffer."):
            for leaf in tree_flatten(state)[0]:
                if isinstance(leaf, Tensor) and leaf.is_floating_point():
                    leaf.add_(offset)
    return model.learn_batch(stream, np.arange(min(len(stream), model.config.values["batch_size"])))
