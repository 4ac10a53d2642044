"""How far each layer's features of a task's images move while later tasks are learnt."""

from typing import Any

import torch
from torch import Tensor

from ...datasets.utils.tasks import ImageSet
from ...models.utils.continual_model import ContinualModel
from ...utils.hsic import cka, linear_kernel
from ...utils.system.console import progress_bar
from .stored_run import StoredRun, Unmeasurable

_N_IMAGES = 128
_BATCH_SIZE = 32
_LEAST_IMAGES = 4


@torch.no_grad()
def _kernels(model: ContinualModel, data: ImageSet) -> list[Tensor]:
    """Each layer's linear kernel, which is all that CKA needs of it."""
    batches = [
        model.run_net(model.transform.normalise(images)).features for images, _ in data.batches(_BATCH_SIZE)
    ]
    return [linear_kernel(torch.cat(parts)) for parts in zip(*batches, strict=True)]


def measure(run: StoredRun) -> list[dict[str, Any]]:
    """For each task and each checkpoint from its own on: every layer's CKA with itself at the task's end."""
    if run.last_task == run.problem.own_tasks[0]:
        raise Unmeasurable("the run has trained in one stage only")
    if len(run.checkpoints) < 2:
        raise Unmeasurable("it needs a checkpoint for each task, which --savecheck task keeps")
    images = {
        task: run.sample(run.tasks.train.of_task(run.problem, task), _N_IMAGES) for task in run.checkpoints
    }
    images = {task: own for task, own in images.items() if len(own) >= _LEAST_IMAGES}
    if not images.keys() - {run.last_task}:
        raise Unmeasurable(f"it needs an earlier task with {_LEAST_IMAGES} images")
    at_own_end: dict[int, list[Tensor]] = {}
    rows = []
    with progress_bar(len(run.checkpoints), "drift", "checkpoint") as bar:
        for later in run.checkpoints:
            model = run.model_after(later)
            for task in images:
                if task > later:
                    continue
                now = _kernels(model, images[task])
                before = at_own_end.setdefault(task, now)
                similarities = [cka(a, b).item() for a, b in zip(before, now, strict=True)]
                rows.append({"task": task + 1, "after_task": later + 1, "cka": similarities})
            bar.update()
    return rows
