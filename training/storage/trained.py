"""Using the model of a checkpoint."""

import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, overload

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ...config.config import Config
from ...config.general import Data, Evaluation
from ...datasets.reading.decoding import (
    POORLY_SCALED,
    PixelScale,
    decode,
    fit,
    fit_array,
    read_image_file,
    to_rgb,
    to_uint8,
)
from ...datasets.reading.file_tree import disk_file
from ...models.utils.features import Batch
from ...utils.errors import UserError
from ...utils.system.console import say, warn
from ...utils.system.hardware import Precision, choose_device, cuda_arithmetic
from ..building.model import place
from .saved_run import SavedRun, saved_config

UNKNOWN = "unknown"
AnyImage = str | Path | Image.Image | np.ndarray | Tensor
_BATCH_SIZE = 64


class Prediction(NamedTuple):
    class_name: str
    probability: float


class TrainedModel:
    """A run's model, ready to predict. `load_model` returns one.

    Attributes:
        model: The `ContinualModel`. It maps normalised inputs to logits, in the order of `class_names`.
        class_names: All classes of the run's tasks.
        learnt_classes: Those that it has met, and can predict.

    Example:
        name, probability = dualhsic.load_model("data/one").predict(["seven.png"])[0]
    """

    def __init__(self, saved: SavedRun, config: Config, device: torch.device, classifier: str | None) -> None:
        self.model = model = saved.trained_model(config).eval()
        place(model, Precision(device))
        self.data_fingerprint, self.calibration = saved.description["data"]["fingerprint"], saved.calibration
        self.may_have_misread = saved.description.get("may_have_misread", False)
        position, problem = saved.position, saved.problem
        n_tasks_seen = max(1, position.task + position.task_begun)
        model.current_task = n_tasks_seen - 1
        if model.JOINT:
            n_tasks_seen = config.of(Data).stop_after or len(problem.task_ends)
        self.class_names = list(problem.class_names)
        self.learnt_classes = self.class_names[: problem.n_seen(n_tasks_seen)]
        self.classifier = classifier or config.of(Evaluation).classifier
        if self.classifier not in model.classifiers:
            raise UserError(
                f"this run has no classifier {self.classifier!r}, only {', '.join(model.classifiers)}."
                " ncm needs a buffer; the others need training with that --classifier. --all_classifiers adds"
                " lda."
            )
        if model.classifiers[self.classifier].IS_FITTED and (position.task_begun or not position.task):
            ready = [name for name, other in model.classifiers.items() if not other.IS_FITTED]
            raise UserError(
                f"{saved.path} is from the middle of a task, and its classifier is fitted at the end. Resume"
                + (f" the run, or use --classifier {ready[0]}." if ready else " the run.")
            )
        with torch.no_grad(), cuda_arithmetic():
            model.classifiers[self.classifier].prepare(model)
        self._least_side = problem.image_size if problem.reduces_jpegs else None

    @torch.no_grad()
    def batch_scores(self, batch: Batch) -> Tensor:
        """A score for each of `learnt_classes`. Their softmax gives the probabilities."""
        scores = self.model.classifiers[self.classifier].scores(self.model, batch)
        return self.calibration.scales.get(self.classifier, 1.0) * scores[:, : len(self.learnt_classes)]

    def scores(self, batches: Iterable[Tensor]) -> Iterator[Tensor]:
        """For uint8 images (n, side, side, 3)."""
        for images in batches:
            with cuda_arithmetic():  # for each batch, so that the caller's own code keeps its switches
                scores = self.batch_scores(Batch(self.model, images.to(self.model.device)))
            yield scores

    @overload
    def predict(self, images: Iterable[AnyImage], *, unknown: bool = ...) -> list[Prediction]: ...

    @overload
    def predict(
        self, images: Iterable[AnyImage], top_k: int, *, unknown: bool = ...
    ) -> list[list[Prediction]]: ...

    @torch.no_grad()
    def predict(
        self, images: Iterable[AnyImage], top_k: int | None = None, *, unknown: bool = False
    ) -> list[Any]:
        """Predict each image's class, among all that were learnt.

        Args:
            images: Paths, PIL images, or arrays or tensors. An array is greyscale or RGB, with whole numbers
                up to 255 or floats up to 1. Each is prepared as the test images were.
            top_k: Give each image a list of this many predictions, the likeliest first.
            unknown: Answer "unknown" for an image that is like none of the classes.

        Returns:
            For each image, its `class_name` and `probability`, or with `top_k` a list of those.
        """
        self._check_request(images, top_k, unknown)
        images, scale = list(images), PixelScale(self.model.problem.pixel_range)
        ranked, is_unfamiliar = [], []
        for start in range(0, len(images), _BATCH_SIZE):
            pixels = np.stack([self.pixels(image, scale) for image in images[start : start + _BATCH_SIZE]])
            batch = Batch(self.model, torch.from_numpy(pixels).to(self.model.device))
            with cuda_arithmetic():
                probabilities, labels = self.batch_scores(batch).softmax(1).sort(stable=True, descending=True)
                if self.calibration.directions is not None:
                    is_unfamiliar += self.calibration.is_unfamiliar(batch).tolist()
            for own, chances in zip(labels[:, : top_k or 1].tolist(), probabilities.tolist(), strict=True):
                ranked.append(
                    [Prediction(self.class_names[n], p) for n, p in zip(own, chances, strict=False)]
                )
        if scale.better_limits():
            warn(POORLY_SCALED)
        if unknown:
            for answers in itertools.compress(ranked, is_unfamiliar):
                answers[0] = answers[0]._replace(class_name=UNKNOWN)
        elif any(is_unfamiliar):
            say(
                f"{sum(is_unfamiliar)} of {len(images)} images looked unfamiliar. --unknown would answer so"
                " for them."
            )
        return ranked if top_k else [answers[0] for answers in ranked]

    def _check_request(self, images: object, top_k: int | None, unknown: bool) -> None:
        is_one_array = isinstance(images, np.ndarray | Tensor) and images.ndim < 4 and images.shape[-1] <= 4
        if is_one_array or isinstance(images, str | Path | Image.Image):
            raise UserError("predict takes a list of images; for one, pass [image].")
        if top_k is not None and top_k < 1:
            raise UserError(f"top_k must be at least 1, not {top_k}.")
        if unknown and UNKNOWN in self.learnt_classes:
            raise UserError(
                f"the model has a class called {UNKNOWN}, which that answer could not be told from."
            )
        if unknown and self.calibration.directions is None:
            raise UserError(
                "this run does not know what is familiar. That takes a finished run that has kept images or"
                " features of every class, and two of some class. Train anew, as with --preset pretrained."
            )

    def pixels(self, image: AnyImage, scale: PixelScale | None) -> np.ndarray:
        side, crops = self.model.problem.image_size, self.model.problem.crops
        if isinstance(image, str | os.PathLike):
            content = read_image_file(disk_file(Path(image)))
            return fit(decode(content, str(image), scale, self._least_side), side, crops)
        if isinstance(image, Image.Image):
            return fit(to_rgb(image, scale), side, crops)
        return fit_array(_as_pixels(image, scale or PixelScale()), side, crops)


def _as_pixels(image: object, scale: PixelScale) -> np.ndarray:
    array = np.asarray(image.detach().cpu() if isinstance(image, Tensor) else image)
    if array.ndim == 3 and array.shape[2] not in (1, 3, 4):
        array = np.moveaxis(array, 0, 2)
    if (
        array.dtype.kind not in "fiu"
        or not array.size
        or array.ndim < 2
        or array.shape[2:] not in ((), (1,), (3,), (4,))
    ):
        raise UserError(
            f"cannot predict from {type(image).__name__} of shape {np.shape(array)}. Pass a path, a PIL"
            " image, or an array of shape (height, width, 3)."
        )
    array = array[..., 0] if array.shape[2:] == (1,) else array
    if array.dtype == np.uint16 or (scale.limits and array.dtype != np.uint8):
        return scale(array)
    return to_uint8(array.reshape(1, len(array), -1), "an array").reshape(array.shape)


def load_model(
    path: str | Path, device: str = "cpu", plugin: Sequence[str] = (), classifier: str | None = None
) -> TrainedModel:
    """Load a trained model. It needs none of the run's data.

    Args:
        path: A run folder, or a checkpoint file.
        device: As for `--device`.
        plugin: The plugin files that the run was trained with. A checkpoint never loads one by itself.
        classifier: Another of the run's classifiers than its own.

    Example:
        trained = dualhsic.load_model("data/one")
        trained.predict(["seven.png"], top_k=3)
    """
    saved = SavedRun.open(path)
    if Path(path).is_dir() and not saved.finished:
        warn(f"the run in {path} has not finished.")
    config = saved_config(saved.description, {"plugin": plugin})
    return TrainedModel(saved, config, choose_device(device), classifier)
