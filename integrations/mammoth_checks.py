"""What a twin checks before it trains, and after each task."""

import sys
from typing import Any

from torch import nn

from .mammoth_buffers import require_get_data_with_transform, require_labelled_buffer
from .unfit import Unfit


def require_contract(model: Any) -> None:
    if not isinstance(getattr(model, "net", None), nn.Module):
        raise Unfit("it lacks a network in self.net")
    for needed in ("args", "transform"):
        if not hasattr(model, needed):
            raise Unfit(f"it lacks self.{needed}")
    # Some models make their buffer in begin_task. Those have the flag.
    if hasattr(model, "buffer") or not hasattr(model.args, "buffer_size"):
        require_labelled_buffer(model)
        require_get_data_with_transform(model)


def require_tasks_and_rows(model: Any) -> None:
    args, settings = model.args, model.dualhsic.settings
    if getattr(args, "joint", False):
        raise Unfit("the HSIC terms act from the second task on, and --joint has only one")
    if getattr(args, "dataset", None) in getattr(sys.modules.get("datasets"), "GCL_NAMES", ()):
        require_setting(model, "general-continual")
    least, batch_size = settings.least_rows, getattr(args, "batch_size", None)
    if (getattr(args, "minibatch_size", None) or batch_size or least) < least:
        raise Unfit(f"HSIC is zero on fewer than {least} images, so raise --batch_size or --minibatch_size")
    if settings.lambda_ha and (batch_size or least) < least:
        model.dualhsic.say(f"It has no alignment term, since its stream batch has fewer than {least} images.")
    if getattr(args, "stop_after", None) == 1:
        model.dualhsic.say("With --stop_after 1 it has no HSIC terms, which act from the second task on.")


def require_setting(model: Any, setting: str | None) -> None:
    if setting == "general-continual":
        raise Unfit("the HSIC terms act from the second task on, and this dataset has no tasks")
    if setting == "domain-il" and model.dualhsic.recipe.use_cl_mask:
        raise Unfit(
            "its mask hides the other tasks' classes, and in Domain-IL there are none. Add --use_cl_mask 0"
        )


def require_that_the_task_had_terms(model: Any) -> None:
    """A twin is never silently its base."""
    companion, tasks = model.dualhsic, model.dualhsic.tasks
    if not tasks.has_observed:
        return
    require_labelled_buffer(model)
    if not tasks.has_stepped:
        raise Unfit("its observe steps no optimiser of its network, so our gradient would be lost")
    if companion.settings.has_a_term and tasks.n_ended and not tasks.has_had_terms:
        raise Unfit(
            f"in task {tasks.n_ended + 1}, no HSIC term has given a gradient. Its buffer was empty, or its"
            " batches were too small, or no optimiser trains the layers that the terms read"
        )
