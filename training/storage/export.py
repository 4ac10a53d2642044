"""A trained model in ONNX: from uint8 images of any size to a probability for each learnt class."""

import contextlib
import json
import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from ... import __version__
from ...backbone.base import Backbone
from ...models.utils.features import Batch
from ...utils.errors import RunError
from .plain_operations import PlainOperations
from .trained import TrainedModel

FORMAT = 1
_MOST_FOLDED = 10**7
_TOLERANCE = 0.01
"""Of a probability. A resized pixel may round the other way."""


def _filter(line: Tensor, length: Tensor, side: int) -> Tensor:
    """Weights that crop `line` at its centre to `length`, and resample that as Pillow does.

    `line` is ones along an edge, so that the image's size enters as a tensor and stays open in the graph.
    """
    step = length / side
    centres = line.sum() / 2 + (torch.arange(side) + 0.5 - side / 2) * step
    weights = (1 - (line.cumsum(0) - 0.5 - centres[:, None]).abs() / step.clamp(min=1)).relu()
    return weights / weights.sum(1, keepdim=True)


class _Whole(nn.Module):
    def __init__(self, trained: TrainedModel, size: int | None) -> None:
        super().__init__()
        self.model, self.trained, self.size = trained.model, trained, size
        self.fixed = self._filters(torch.ones(size), torch.ones(size)) if size else None

    def _filters(self, column: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        problem, height, width = self.model.problem, column.sum(), row.sum()
        if problem.crops:
            height = width = torch.minimum(height, width)
        return _filter(column, height, problem.image_size), _filter(row, width, problem.image_size).T

    def forward(self, images: Tensor) -> Tensor:
        pixels = images.float()
        if self.size != self.model.problem.image_size:
            pixels = pixels.permute(0, 3, 1, 2)
            down, across = self.fixed or self._filters(
                torch.ones_like(pixels[0, 0, :, 0]), torch.ones_like(pixels[0, 0, 0])
            )
            pixels = (down @ (pixels @ across + 0.5).floor() + 0.5).floor().permute(0, 2, 3, 1)
        with PlainOperations(pixels) if self.size else contextlib.nullcontext():
            return self.trained.batch_scores(Batch(self.model, pixels.contiguous())).softmax(1)


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """The exporter talks about its own internals."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(logging.NOTSET)


def _save(trained: TrainedModel, path: Path, size: int | None) -> None:
    """torch puts weights that one file could not hold into <path>.data."""
    for module in trained.model.modules():
        if isinstance(module, Backbone):  # its count of the images would fix their number
            module.arithmetic = None
    example = torch.zeros(2, size or 37, size or 41, 3, dtype=torch.uint8)
    try:
        with _hushed():
            program = torch.onnx.export(
                _Whole(trained, size).eval(),
                (example,),
                input_names=["images"],
                output_names=["probabilities"],
                dynamic_shapes=[{0: "n"} if size else {0: "n", 1: "height", 2: "width"}],
                verbose=False,
            )
    except torch.onnx.errors.OnnxExporterError as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise RunError(f"torch cannot export this network: {cause}") from error
    assert program
    if size:  # OpenCV 4 can run fewer operations on constants than on its input
        from onnxscript import optimizer

        optimizer.optimize(program.model, input_size_limit=_MOST_FOLDED, output_size_limit=_MOST_FOLDED)
    model, graph = program.model, program.model.graph
    # The exporter notes each node's source, with this machine's paths.
    nodes = list(graph.all_nodes())
    values = [
        *graph.inputs,
        *graph.initializers.values(),
        *(value for node in nodes for value in node.outputs),
    ]
    parts: list[Any] = [graph, *nodes, *values]
    for part in parts:
        part.metadata_props.clear()
    names = json.dumps(trained.learnt_classes, ensure_ascii=False)
    model.metadata_props.update(class_names=names, format=str(FORMAT), dualhsic=__version__)
    with _hushed():
        program.save(path)


def _trial_batches(trained: TrainedModel, size: int | None) -> Iterator[np.ndarray]:
    """Blurred noise of three shapes and batch sizes, and any images that the model has stored."""
    rng, side = np.random.default_rng(0), trained.model.problem.image_size
    for count, shape in ((3, (side, side)), (1, (2 * side + 3, side + 9)), (4, (side // 2 + 1, side - 1))):
        coarse = rng.integers(256, size=(count, 4, 4, 3), dtype=np.uint8)
        yield np.stack(
            [np.asarray(Image.fromarray(pixels).resize((size, size) if size else shape)) for pixels in coarse]
        )
    stored = getattr(trained.model, "buffer", None)
    if size in (None, side) and stored:
        yield stored.images[: min(8, len(stored))].numpy()


def _largest_difference(trained: TrainedModel, path: Path, size: int | None) -> float:
    import onnxruntime

    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    differences = []
    for images in _trial_batches(trained, size):
        fitted = np.stack([trained.pixels(Image.fromarray(pixels), None) for pixels in images])
        (ours,) = trained.scores([torch.from_numpy(fitted)])
        differences.append(np.abs(session.run(None, {"images": images})[0] - ours.softmax(1).numpy()).max())
    return float(np.max(differences))


def export(trained: TrainedModel, path: Path, size: int | None = None) -> tuple[list[Path], float]:
    """Writes only if onnxruntime agrees with `trained`. Returns the files and the largest difference."""
    with tempfile.TemporaryDirectory(prefix=".export-", dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        _save(trained, draft, size)
        worst = _largest_difference(trained, draft, size)
        if not worst <= _TOLERANCE:
            raise RunError(f"in onnxruntime a probability is off by {worst:.3g}, so {path} was not written.")
        return [file.replace(path.with_name(file.name)) for file in sorted(Path(scratch).iterdir())], worst
