"""Whether the last layer favours some classes, and which tasks the run's predictions go to."""

import numpy as np
import torch
from torch import nn

from .probes import Answers
from .stored_run import StoredRun, Unmeasurable


@torch.no_grad()
def weights_by_class(run: StoredRun) -> dict[str, list[float]]:
    """The norm of the weights and the bias behind each learnt class's logit."""
    model = run.model_after(run.last_task)
    if not model.takes_steps(run.last_task):
        raise Unmeasurable("the model does not predict with its last layer")
    layer = getattr(model.predicting_net(), "classifier", None)
    if not isinstance(layer, nn.Linear):
        raise Unmeasurable("the network's `classifier` is not one linear layer")
    n_seen = run.problem.n_seen(run.learnt_tasks(model).stop)
    # X-DER-RPC mixes the layer's outputs into logits, so its classes have mixtures of the layer's rows.
    weights = model.class_logits(layer.weight.T)[:, :n_seen]
    bias = torch.zeros_like(layer.weight[:, 0]) if layer.bias is None else layer.bias
    biases = model.class_logits(bias[None])[0, :n_seen]
    return {"weight_norms": weights.norm(dim=0).tolist(), "biases": biases.tolist()}


def task_confusion(run: StoredRun, answers: Answers) -> list[list[float] | None]:
    """Row i: the percentages of task i's images that are given a class of each task. None without images."""
    if run.problem.domains:
        raise Unmeasurable("all tasks have the same classes")
    if answers.own is None:
        raise Unmeasurable("the run stopped within a task, before its classifier was fitted")
    n_tasks = max(run.last_task, int(answers.tasks.max())) + 1
    given = np.searchsorted(run.problem.task_ends, answers.own, side="right")
    counts = [np.bincount(given[answers.tasks == task], minlength=n_tasks) for task in range(n_tasks)]
    return [(100 * row / row.sum()).tolist() if row.any() else None for row in counts]
