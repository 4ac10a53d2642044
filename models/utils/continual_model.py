"""The base class of every method. `learn_batch` and `observe` are the training step."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ...backbone.base import Backbone, BackboneOutput
from ...config.config import Config
from ...config.general import Experiment, Optimisation
from ...config.published import Cells
from ...config.setting import Settings
from ...datasets.utils.tasks import ImageSet, Problem
from ...utils import batch_norm
from ...utils.arithmetic import Arithmetic
from ...utils.errors import UserError
from ...utils.float_types import at_least_float32
from ...utils.system.hardware import Precision
from ...utils.system.transfer import upload_arrays
from .executor import Executor
from .resumable import Resumable
from .step import ForwardPass, Step, StepInputs


class ContinualModel(Resumable):
    """A continual-learning method. It implements `compute_loss`, and this class does the rest of a step.

    Its submodules, parameters and registered buffers are moved to the device, trained and saved without
    further code. So are the random streams of `rng`.

    Args:
        net: The network.
        config: The run's settings.
        problem: The classes, the tasks and the images' size.

    Example:
        @register_model
        class FineTuning(ContinualModel):
            NAME = "fine_tuning"

            def compute_loss(self, inputs, labels):
                stream = self.forward_pass(inputs, labels)
                return Step({"ce": F.cross_entropy(stream.logits, labels)}, stream)
    """

    NAME: ClassVar[str]
    """The value of `--model`, or for an add-on of `--addons`."""
    TITLE: ClassVar[str] = ""
    """Its name in a paper's table, if that is not `NAME`. It is not inherited."""
    BASE: ClassVar[str] = ""
    """The `NAME` of the method over which a report gives its gain. It is not inherited."""
    SETTINGS: ClassVar[list[type[Settings]]] = []
    """The groups of settings that this class reads, besides those of its bases."""
    DEFAULTS: ClassVar[Mapping[str, Any]] = {}
    """Other defaults for existing settings. They beat whatever the class inherits."""
    PUBLISHED: ClassVar[Cells]
    """Published values of settings, by dataset and buffer size."""
    PUBLISHED_ON: ClassVar[Mapping[str, Cells]]
    """The same for an add-on, by the name of the base method."""
    TUNED_ON: ClassVar[Mapping[str, Mapping[str, Any]]]
    """Values that were chosen on validation data, by the name of the dataset."""
    JOINT: ClassVar[bool] = False
    """Whether it trains once, on all tasks together."""
    TRACEABLE: ClassVar[bool] = True
    """Whether `--compile` can take `compute_loss` whole. Each class that defines that method must say so."""
    CAPTURABLE: ClassVar[bool] = True
    """Whether a CUDA graph can replay `compute_loss`. A graph freezes each Python value until the task ends.
    Each class that defines that method must say so, and so must each plugin class that defines any method."""
    AFTER: ClassVar[Sequence[str]] = ()
    """For a plugin's add-on: the other plugins' add-ons that run before it, and whose terms it sees."""
    NEEDS_EARLIER_TASKS: ClassVar[bool] = False
    """Whether it is an add-on that does nothing in the first task."""
    NEEDS_LIBRARIES: ClassVar[Sequence[str]] = ()
    """The libraries of the extras that this class uses, such as kornia for `transform.distort`."""
    LEAST_EVALUATION_BATCH: ClassVar[int] = 64
    WHY_NO_ADDONS: ClassVar[str] = ""
    """If it takes no add-ons, the reason."""
    WHY_CLASSES_NEED_ONE_TASK: ClassVar[str] = ""
    """If it cannot learn a class that comes in several tasks, the reason."""
    WHY_NO_MIXED_TASKS: ClassVar[str] = ""
    """If it takes Domain-IL, but no tasks that are blurred or that repeat classes, the reason."""

    opt: torch.optim.Optimizer
    """The optimiser. The run makes a new one for each task."""

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(config.of(Experiment).seed)
        self.net = net
        self.config = config
        self.problem = problem
        self.arithmetic = net.arithmetic = Arithmetic()
        self.transform = problem.transform()
        self.classifiers: Any = nn.ModuleDict()
        self.device = torch.device("cpu")
        self.register_buffer("_outside_task", None, persistent=False)
        self.current_task = 0
        self.current_epoch = 0
        """Within the task, from 0."""
        self.current_step = 0
        """How many steps the run has finished, over all tasks."""
        self.current_lr = config.of(Optimisation).lr
        """The rate of this step: --lr, as the schedule has scaled it."""
        self.task_progress = 0.0
        """The share of the task's steps that are done, from 0 to 1."""
        self._logged: dict[str, Tensor | float] = {}
        self.precision = Precision(self.device)
        self.batch_norms = batch_norm.batch_norms(net)
        self.executor = Executor()
        self.verified_terms: set[str] | None = None
        """In a new run with --freeze, the terms that have had a gradient."""
        self.samples: dict[str, Any] = {}
        """Within `compute_loss`, the result of `sample_step`, with each array as a tensor on the device."""

    # The training step.

    def learn_batch(self, data: ImageSet, positions: np.ndarray) -> dict[str, Tensor]:
        """Augment the images at these positions of `data`, and take a step on them."""
        images, labels = data.batch(positions)
        inputs = self.transform.augment(images, self.rng("stream augmentation"))
        return self.observe(inputs, labels, images)

    def observe(self, inputs: Tensor, labels: Tensor, not_aug_inputs: Tensor) -> dict[str, Tensor]:
        """Take one step of the optimiser.

        Args:
            inputs: An augmented and normalised batch of the current task, of shape (n, 3, side, side).
            labels: Its classes, of shape (n,).
            not_aug_inputs: The same images as they are stored: uint8, of shape (n, side, side, 3).

        Returns:
            The loss terms. They stay on the device, since reading them would make the host wait.
        """
        batch = StepInputs(inputs, labels, upload_arrays(self.sample_step(len(labels)), self.device))
        step = (self.executor.compute_gradients or self.compute_gradients)(batch)
        self.precision.scaler.step(self.opt)
        self.precision.scaler.update()
        self.finish_step(step, not_aug_inputs)
        return {name: term.detach() for name, term in step.terms.items()}

    def sample_step(self, batch_size: int) -> dict[str, Any]:
        """Make the step's random decisions on the host. `compute_loss` finds them in `self.samples`.

        Args:
            batch_size: The number of images in the stream batch.

        Returns:
            NumPy arrays by purpose, added to those of `super()`. A CUDA graph needs their shapes to recur.

        Example:
            return super().sample_step(batch_size) | {"mixup": self.rng("mixup").permutation(batch_size)}
        """
        return {}

    def compute_gradients(self, batch: StepInputs) -> Step:
        """The step's work on the device: the loss and its backward pass. A CUDA graph replays this."""
        self.opt.zero_grad()
        self.samples.update(batch.samples)
        try:
            with self.executor.allow_repeated_backward():
                step = (self.executor.compute_loss or self.compute_loss)(batch.inputs, batch.labels)
                if self.verified_terms is not None:
                    self._verify_terms(step.terms, self.verified_terms)
                # The scaler acts only under --amp fp16, where it keeps small gradients from underflowing.
                self.precision.scaler.scale(step.loss).backward()
        finally:
            self.samples.clear()
        return step

    def _verify_terms(self, terms: Mapping[str, Tensor], verified: set[str]) -> None:
        for name in terms.keys() - verified:
            if terms[name].requires_grad:
                verified.add(name)
            elif self.is_frozen and terms[name].item():
                raise UserError(
                    f"the term {name} has no gradient in any weight that --freeze leaves trainable. Drop"
                    " --freeze, or report the value with `self.log`."
                )

    def get_step_signature(self) -> Hashable:
        """The Python values that `compute_loss` may depend on. A change triggers a new capture."""
        return self.current_task

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        """Compute the method's loss on a batch of the current task, which is called the stream.

        Args:
            inputs: Augmented and normalised images, of shape (n, 3, side, side).
            labels: Their classes, of shape (n,).

        Returns:
            A `Step`. It has the weighted loss terms by name, whose sum is the loss. It also has the forward
            passes of the stream and of the labelled replay batch, to which add-ons add their terms.
        """
        raise NotImplementedError

    # Hooks. An add-on that defines one must call super().

    def begin_task(self, data: ImageSet) -> None:
        """Called before a task's first step, with its training images. A resumed task skips it."""

    def stream_of(self, data: ImageSet) -> ImageSet:
        """Return the images that the task's epochs run over. A resumed task calls it again."""
        return data

    def remember(self, step: Step, not_aug_inputs: Tensor) -> None:
        """Called after each step, with its `Step` and the stream's uint8 images (n, side, side, 3)."""

    def end_task(self, data: ImageSet) -> None:
        """Called after a task's last step and before the evaluation, with the task's training images."""

    def after_evaluation(self, accuracies: Mapping[str, Sequence[float]]) -> None:
        """Called after each evaluation: at a task's end, and with --eval_every also within a task.

        Args:
            accuracies: Under "class_il", "task_il" and "seen_classes", the percentage on each task so far.
                They come from the test set, unless the run has --validation.
        """

    def parameter_groups(self) -> list[dict[str, Any]]:
        """Return the parameters that have a learning rate of their own. The schedule scales it like --lr.

        Example:
            return [*super().parameter_groups(), {"params": self.head.parameters(), "lr": 0.1}]
        """
        return []

    # The loop calls these two. A base class does its own work in them, so that no hook can skip that work.

    def finish_step(self, step: Step, not_aug_inputs: Tensor) -> None:
        self.remember(step, not_aug_inputs)

    def finish_task(self, data: ImageSet) -> None:
        self.end_task(data)

    # Logging.

    def log(self, name: str, value: Tensor | float) -> None:
        """Record a number that is no loss term. Its mean over each epoch goes to losses.jsonl and to W&B.

        Args:
            name: Its name. Of several values under one name in one step, the last counts.
            value: A number, or a tensor of one element. A tensor is read later, so the step does not wait.

        Example:
            self.log("stream_accuracy", (stream.logits.argmax(1) == labels).float().mean())
        """
        if isinstance(value, Tensor) and value.numel() != 1:
            raise UserError(f"log takes one number, but {name} has the shape {tuple(value.shape)}.")
        self._logged[name] = value.detach() if isinstance(value, Tensor) else float(value)

    def take_logged(self) -> dict[str, Tensor | float]:
        """What `log` has got since the last call. Tensors are copied, since later steps may change them."""
        logged = {name: own.clone() if isinstance(own, Tensor) else own for name, own in self._logged.items()}
        self._logged.clear()
        return logged

    # Running the network.

    def forward_pass(self, inputs: Tensor, labels: Tensor, bn_repeats: int = 1) -> ForwardPass:
        """Run the network, and return the batch with its logits and each layer's features.

        Args:
            inputs: Normalised images, of shape (n, 3, side, side).
            labels: Their classes, of shape (n,). They are only handed on.
            bn_repeats: How many times BatchNorm's running statistics count this batch. With 0 they stay.
        """
        output = self.run_net(inputs, bn_repeats)
        logits = self.class_logits(at_least_float32(output.logits))
        return ForwardPass(inputs, labels, logits, output.features, output.preactivations)

    def forward_passes(self, *batches: tuple[Any, ...]) -> list[ForwardPass]:
        """Run `forward_pass` on independent batches. On a GPU, they run on parallel streams.

        Args:
            *batches: The arguments of each pass. BatchNorm's running statistics count them in this order.

        Example:
            stream, replay = self.forward_passes((inputs, labels), (replay_inputs, stored.labels))
        """
        if self.executor.forward_passes and len(batches) > 1:
            return self.executor.forward_passes(batches)
        return [self.forward_pass(*arguments) for arguments in batches]

    def forward(self, inputs: Tensor) -> Tensor:
        """The logits (n, classes) of normalised images (n, 3, side, side)."""
        return self.class_logits(at_least_float32(self.run_net(inputs).logits))

    def run_net(self, inputs: Tensor, bn_repeats: int = 1) -> BackboneOutput:
        """The network's own output, computed in the run's precision."""
        net = self.net if self.training else self.predicting_net()
        with batch_norm.counted(self.batch_norms, bn_repeats), self.precision.autocast():
            return net(inputs.contiguous(memory_format=self.precision.memory_format))

    def predicting_net(self) -> Backbone:
        """The network that evaluation uses. A method may return another, such as an average of weights."""
        return self.net

    def class_logits(self, outputs: Tensor) -> Tensor:
        """Turn the network's outputs into one logit for each class. In most methods they are the same."""
        return outputs

    @torch.no_grad()
    def probe(self) -> BackboneOutput:
        """The network's outputs for one blank image, from which to read their shapes."""
        was_training, side = self.net.training, self.problem.image_size
        blank = torch.zeros(1, 3, side, side, device=next(self.net.parameters()).device)
        with self.arithmetic.paused():
            output = self.net.eval()(blank)
        self.net.train(was_training)
        return output

    # Where training stands.

    @property
    def current_task(self) -> int:
        """Counted from 0."""
        return self._current_task

    @current_task.setter
    def current_task(self, task: int) -> None:
        # Compiled code that reads only the derived values serves later tasks too, without recompiling.
        self._current_task = task
        self._reached_tasks = {other: task >= other for other in range(len(self.problem.task_ends))}
        self._outside_task = self.problem.outside(task, self.device)

    @property
    def task_classes(self) -> range:
        """The labels of the current task's classes."""
        return self.problem.classes_of(self.current_task)

    def outside_task(self) -> Tensor:
        """A mask of shape (classes,), True for each class that the current task has no images of."""
        return self._outside_task.clone()

    def has_reached(self, task: int) -> bool:
        """Whether the current task is `task`, counted from 0, or a later one."""
        return self._reached_tasks.get(task, False)

    @property
    def is_frozen(self) -> bool:
        """Whether only the network's last layer learns in this task."""
        return self.config.of(Optimisation).is_frozen_in(self.current_task)

    # What the run asks a method, to plan and to check its training.

    @classmethod
    def why_not_on(cls, base: type["ContinualModel"]) -> str:
        """For an add-on: why it cannot work on the method `base`, if it cannot."""
        if cls.NEEDS_EARLIER_TASKS and base.JOINT:
            return "it acts from the second task on, and joint training has only one"
        return base.WHY_NO_ADDONS

    @classmethod
    def has_feature_terms(cls, config: Config) -> bool:
        """For an add-on: whether it has terms, and all of them act on the layers below the classifier."""
        return False

    @classmethod
    def cautions(cls, config: Config, n_tasks: int | None) -> Iterator[str]:
        """Warnings about what the method cannot do in a run of `n_tasks` tasks."""
        if cls.NEEDS_EARLIER_TASKS and n_tasks == 1:
            yield "terms that act from the second task on have no effect: this run has one task."

    def masks_other_tasks(self) -> bool:
        """Whether the stream's cross-entropy sees only the classes that the task has images of."""
        return bool(self.config.values.get("use_cl_mask"))

    def n_stream_classes(self, task: int) -> int:
        """How many classes the stream's cross-entropy tells apart in that task."""
        if self.masks_other_tasks():
            return int((~self.problem.outside(task, torch.device("cpu"))).sum())
        return self.problem.n_classes

    def takes_steps(self, task: int) -> bool:
        """Whether it trains in that task. If not, it sees each image once."""
        return True

    def rate_factor(self) -> float:
        """The scheduled learning rate is multiplied by this."""
        return 1.0

    def step_cost(self, task: int) -> float:
        """Roughly how many batches pass through the network in a step, to estimate the time left."""
        return 1
