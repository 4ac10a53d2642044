"""All that a run's next step depends on, besides its data and torch's generators."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..datasets.utils.tasks import Tasks
from ..models.utils import hook_state
from ..models.utils.continual_model import ContinualModel
from .building.plugin_code import is_bundled
from .optimisation import Optimiser
from .plan import training_sets
from .storage.position import Position


def training_state(optimiser: Optimiser) -> dict[str, Any]:
    model = optimiser.model
    # Our own methods keep their state in buffers. A plugin's author may not have thought of that.
    has_plugin = not all(is_bundled(cls) for cls in type(model).__mro__ if issubclass(cls, ContinualModel))
    return {
        "weights": model.state_dict(),
        "attributes": hook_state.plain_attributes(model) if has_plugin else {},
        "switches": hook_state.switches_of(model),
        "generators": model.generator_states(),
        **optimiser.state(),
    }


def load_training_state(
    optimiser: Optimiser, state: Mapping[str, Any], tasks: Tasks, position: Position
) -> None:
    model = optimiser.model
    n_tasks_begun = position.task + position.task_begun
    try:
        hook_state.load_grown(model, state["weights"])
    except RuntimeError:
        _add_what_the_hooks_made(optimiser, tasks, position)
        hook_state.load_grown(model, state["weights"])
    model.current_task = max(0, n_tasks_begun - 1)
    optimiser.load_state(state)
    hook_state.set_plain_attributes(model, state["attributes"])
    if state["switches"]:
        hook_state.set_switches(model, state["switches"])
    elif position.step:
        optimiser.begin_epoch(position.epoch)
    model.load_generator_states(state["generators"])


def _add_what_the_hooks_made(optimiser: Optimiser, tasks: Tasks, position: Position) -> None:
    """Such as a head for each task. Tasks of one step give it its shape, and the checkpoint then fills it."""
    model = optimiser.model
    all_data, batch_size = training_sets(model, tasks), optimiser.settings.batch_size
    for task in model.problem.own_tasks_before(position.task + position.task_begun):
        model.current_task, data = task, all_data[task].on(model.device)
        model.train().begin_task(data)
        optimiser.restart()
        stream = model.stream_of(data)
        model.learn_batch(stream, np.arange(len(stream))[:batch_size])
        if task < position.task:
            model.finish_task(data)
    model.take_logged()
