"""Each loss term's share of the gradient in the network's weights, and its cosine with the other terms'."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from tqdm import tqdm

from ...config.general import Hardware, Optimisation
from ...models.utils.continual_model import ContinualModel
from ...models.utils.executor import Executor
from ...models.utils.step import Step
from ...training.experiment import new_run
from ...training.plan import n_steps
from ...training.start import start_of
from ...utils.seeding import generator
from ...utils.system import console
from ...utils.system.hardware import torch_configured
from .last_step import at_last_step, terms_on_renewed_state
from .stored_run import StoredRun, Unmeasurable

HSIC_TOGETHER = "the HSIC terms together"
_HSIC_TERMS = ("hbr_x", "hbr_y", "ha")
_MEASURED_STEPS = 30
"""Of a task that is trained again."""


class Share(NamedTuple):
    share: float
    """The norm of the term's gradient over that of the whole. Terms can oppose each other, so the shares of a
    step need not add up to one."""
    cosine: float | None
    """With the gradient of all other terms. None where either is zero."""


def shares_of(terms: Mapping[str, Tensor], weights: Sequence[Tensor]) -> dict[str, Share]:
    """Of one step. Empty if its gradient is zero or has overflowed."""
    gradients = {name: _gradient(term, weights) for name, term in terms.items()}
    whole = sum(gradients.values(), torch.zeros(()))
    if not 0 < whole.norm() < torch.inf:
        return {}
    hsic = [gradients[name] for name in _HSIC_TERMS if name in gradients]
    if len(hsic) > 1:
        gradients[HSIC_TOGETHER] = torch.stack(hsic).sum(0)
    shares = {}
    for name, own in gradients.items():
        rest = whole - own
        cosine = F.cosine_similarity(own, rest, dim=0, eps=1e-30).item() if own.any() and rest.any() else None
        shares[name] = Share((own.norm() / whole.norm()).item(), cosine)
    return shares


def _gradient(term: Tensor, weights: Sequence[Tensor]) -> Tensor:
    if not term.requires_grad:
        return torch.cat([torch.zeros_like(weight).flatten() for weight in weights])
    parts = torch.autograd.grad(term, weights, retain_graph=True, materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


class _Watcher:
    """Wraps a model's `compute_loss`, and so sees each step's terms before backward."""

    def __init__(self, model: ContinualModel, bar: tqdm, every: int = 1, ignored: Sequence[str] = ()) -> None:
        self.model, self.bar, self.every, self.ignored = model, bar, every, ignored
        self.n_steps = 0
        self.measured: list[dict[str, Share]] = []
        model.executor = Executor(compute_loss=self)

    def __call__(self, inputs: Tensor, labels: Tensor) -> Step:
        step = self.model.compute_loss(inputs, labels)
        self.n_steps += 1
        if self.n_steps % self.every == 0:
            scaler = self.model.precision.scaler
            terms = {
                name: scaler.scale(term) for name, term in step.terms.items() if name not in self.ignored
            }
            weights = [weight for weight in self.model.net.parameters() if weight.requires_grad]
            self.measured.append(shares_of(terms, weights))
        self.bar.update()
        return step

    def medians(self) -> dict[str, Any]:
        """Each term's, over the steps that have it."""
        shares, cosines = {}, {}
        for name in dict.fromkeys(name for step in self.measured for name in step):
            own = [step[name] for step in self.measured if name in step]
            shares[name] = median(found.share for found in own)
            defined = [found.cosine for found in own if found.cosine is not None]
            cosines[name] = median(defined) if defined else None
        return {"task": self.model.current_task + 1, "shares": shares, "cosines": cosines}


def at_checkpoint(run: StoredRun, task: int, n_batches: int) -> dict[str, Any]:
    """On further batches of `task`, with the weights that it ended with."""
    model, stream = at_last_step(run, task)
    renewed = terms_on_renewed_state(run, task)
    size = model.config.of(Optimisation).batch_size
    rng = generator(0, "gradient shares", task)
    with console.progress_bar(n_batches, f"gradients of task {task + 1}", "batch") as bar:
        watcher = _Watcher(model, bar, ignored=renewed)
        for _ in range(n_batches):
            model.learn_batch(stream, rng.permutation(len(stream))[:size])
    if not any(watcher.measured):
        raise Unmeasurable(f"no loss term gives the network a gradient at the end of task {task + 1}")
    return watcher.medians() | {"retrained": False, "terms_left_out": renewed}


def while_retraining(run: StoredRun, task: int) -> dict[str, Any]:
    """Trains `task` again from the checkpoint before it, which repeats the run's own steps."""
    flags = {
        **run.given,
        **dict.fromkeys(("wandb_project", "wandb_entity", "wandb_name")),
        "loadcheck": run.checkpoints[task - 1],
        "stop_after": len(run.problem.own_tasks_before(task + 1)),
        "savecheck": "never",
    }
    start = start_of(flags)
    config = start.config
    with torch_configured(run.device, config.of(Hardware)), torch.compiler.set_stance("force_eager"):
        again = new_run(start, run.tasks, run.device)
        total = n_steps(again.model, task, run.tasks.train.of_task(run.problem, task))
        with console.progress_bar(total, f"training task {task + 1} again", "step") as bar:
            watcher = _Watcher(again.model, bar, every=max(1, total // _MEASURED_STEPS))
            with tempfile.TemporaryDirectory() as folder, console.quiet():
                again.execute(Path(folder))
    if not any(watcher.measured):
        raise Unmeasurable(f"no loss term gives the network a gradient in task {task + 1}")
    return watcher.medians() | {"retrained": True, "terms_left_out": []}
