"""The paper's t-SNE figure: the pooled features of the evaluation set, for each run after each task."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.manifold import TSNE

from ...datasets.utils.tasks import ImageSet, Problem
from ...models.utils.continual_model import ContinualModel
from ...training.storage import checkpoint, run_files
from ...utils.errors import UserError
from ...utils.seeding import generator
from ...utils.system import console
from ...utils.system.hardware import cuda_arithmetic
from ...utils.system.style import legend_below, line_style, panels
from ..reports.grouping import group_runs
from ..reports.reading import read_result
from .stored_run import StoredRun

_MOST_COLOURED_CLASSES = 10
_BATCH_SIZE = 128


def find_runs(places: Sequence[str]) -> list[Path]:
    folders = [path.parent for place in places for path in sorted(Path(place).rglob(run_files.RESULT))]
    if not folders:
        raise UserError(f"no finished run in {', '.join(places)}.")
    for folder in folders:
        n_tasks = len(read_result(folder / run_files.RESULT).class_il["matrix"])
        if not all((folder / checkpoint.task_name(task + 1)).exists() for task in range(n_tasks)):
            raise UserError(f"{folder} has no checkpoint for each task. Train with --savecheck task.")
    return list(dict.fromkeys(folders))


@torch.no_grad()
@cuda_arithmetic()
def pooled_features(model: ContinualModel, data: ImageSet, positions: np.ndarray) -> np.ndarray:
    batches = (
        data.batch(positions[start : start + _BATCH_SIZE])[0]
        for start in range(0, len(positions), _BATCH_SIZE)
    )
    return (
        torch.cat([model.run_net(model.transform.normalise(b)).features[-1] for b in batches])
        .float()
        .cpu()
        .numpy()
    )


def _scatter(axes: Axes, points: np.ndarray, labels: np.ndarray, problem: Problem) -> dict[str, Any]:
    """Coloured by class, or by task where there are too many classes. Returns the legend's entries."""
    names = list(problem.class_names)
    if len(names) > _MOST_COLOURED_CLASSES and not problem.domains:
        labels = np.searchsorted(problem.task_ends, labels, side="right")
        names = [f"task {task + 1}" for task in range(len(problem.task_ends))]
    handles = {}
    for label in np.unique(labels).tolist():
        style = line_style(label, linestyle="none", markersize=2.5, markeredgewidth=0, alpha=0.8)
        (handles[names[label]],) = axes.plot(*points[labels == label].T, **style)
    return handles


def draw(folders: Sequence[Path], tasks: Sequence[int], n_points: int, given: Mapping[str, Any]) -> Figure:
    """`given` holds what may differ from training time: where the data lies, the plugins, the device."""
    records = [read_result(folder / run_files.RESULT) for folder in folders]
    groups = [group for section in group_runs(records)[0] for group in section.groups]
    rows = [(run, f"{group.label()}, seed {run.seed}") for group in groups for run in group.runs]
    n_tasks = min(len(record.class_il["matrix"]) for record in records)
    tasks = tasks or range(min(2, n_tasks), n_tasks + 1)
    if max(tasks) > n_tasks:
        raise UserError(f"--tasks names task {max(tasks)}, but a run has only {n_tasks}.")
    figure, all_axes = panels(len(rows) * len(tasks), len(tasks), 2.6, 2.6)
    cells = iter(all_axes)
    handles: dict[str, Any] = {}
    for record, title in rows:
        folder = Path(record.path).parent
        run = StoredRun(folder, given)
        for task in tasks:
            console.say(f"{title}: task {task}")
            model = run.model_after(task - 1)
            seen = run.tasks.evaluation.of_tasks(run.problem, run.learnt_tasks(model)).on(model.device)
            positions = generator(0, "t-SNE").permutation(len(seen))[:n_points]
            embedding = TSNE(
                perplexity=min(30, max(1, (len(positions) - 1) / 3)), init="random", random_state=0
            )
            points = embedding.fit_transform(pooled_features(model, seen, positions))
            axes = next(cells)
            handles |= _scatter(axes, points, seen.labels[positions], run.problem)
            axes.set(xticks=[], yticks=[], title=f"after task {task}")
            axes.spines[:].set(visible=True, color="#cccccc")
            if task == tasks[0]:
                axes.set_ylabel(textwrap.fill(title, 30))
    legend_below(figure, handles, 3 * len(tasks), markerscale=3)
    return figure
