"""From a configuration to a model."""

import functools
import inspect
import itertools
from typing import Any

from torch import nn

from ...backbone.base import Backbone
from ...config.config import Config
from ...config.general import Experiment, Optimisation
from ...datasets.utils.tasks import Problem
from ...models.utils.continual_model import ContinualModel
from ...models.utils.frozen import FrozenCopy
from ...models.utils.rotations import Rotations
from ...utils.cosine import CosineClassifier
from ...utils.errors import UserError
from ...utils.seeding import seeded_initialisation
from ...utils.system.hardware import Precision
from ...utils.system.installed import require_libraries_of
from .registry import CLASSIFIERS, is_addon

_HOOKS = ("begin_task", "remember", "end_task", "after_evaluation", "parameter_groups")


def build_model(config: Config, problem: Problem) -> ContinualModel:
    """On the CPU. The network's weights depend on the seed alone, whatever the method."""
    method = config.parts.model
    require_libraries_of(method)
    require_libraries_of(config.parts.backbone)
    _require_chained_hooks(method)
    if problem.domains:
        _require_domain_il(config)
    if problem.has_mixed_tasks:
        _require_mixed_tasks(config)
    if config.of(Optimisation).rotations:
        method = _with_rotations(method)
    net = _network(config, problem)
    with seeded_initialisation(config.of(Experiment).seed, "method"):
        model = method(net, config, problem)
        for classifier in _classifiers(config):
            model.classifiers[classifier.NAME] = classifier(model)
    return model


def place(model: ContinualModel, precision: Precision) -> None:
    """Move the model to its device and memory layout."""
    model.precision, model.device = precision, precision.device
    model.to(model.device)
    precision.prepare(model.net)
    for module in model.modules():
        if isinstance(module, FrozenCopy):
            module.to(memory_format=precision.memory_format)


def _require_chained_hooks(method: type) -> None:
    """An add-on that ends the chain of a hook would silently switch off a part of the method."""
    for hook in _HOOKS:
        owners = [cls for cls in method.__mro__ if hook in vars(cls) and cls is not ContinualModel]
        for cls, hidden in itertools.pairwise(owners):
            code = getattr(inspect.unwrap(vars(cls)[hook]), "__code__", None)
            if is_addon(cls) and code and "super" not in code.co_names:
                raise UserError(
                    f"{cls.__name__}.{hook} would replace that of {hidden.__name__}. Call super().{hook}."
                )


def _require_domain_il(config: Config) -> None:
    experiment, reason = config.of(Experiment), config.parts.model.WHY_CLASSES_NEED_ONE_TASK
    if config.values.get("use_cl_mask") and config.asked_for("use_cl_mask"):
        reason = "--use_cl_mask hides the other tasks' classes, and there are none"
    if reason:
        raise UserError(
            f"{experiment.model} cannot run on {experiment.dataset}, whose tasks all have the same classes:"
            f" {reason}."
        )


def _require_mixed_tasks(config: Config) -> None:
    method = config.parts.model
    reason = method.WHY_CLASSES_NEED_ONE_TASK or method.WHY_NO_MIXED_TASKS
    if reason:
        raise UserError(
            f"{config.of(Experiment).model} needs each class to come in one task alone, which it does not"
            f" here: {reason}. Choose another method, such as er or derpp."
        )


@functools.cache
def _with_rotations(method: type) -> type:
    """Outermost, so that every other add-on sees the turned images."""
    return type(method.__name__, (Rotations, method), {"__module__": __name__})


def _network(config: Config, problem: Problem) -> Backbone:
    experiment = config.of(Experiment)
    with seeded_initialisation(experiment.seed, "network"):
        net = config.parts.backbone(problem.n_classes, config)
    if config.asked_for("freeze", "backbone_lr") and not hasattr(net, "classifier"):
        raise UserError(f"--freeze and --backbone_lr need a `classifier`, which {experiment.backbone} lacks.")
    for flag in ("cosine_classifier", "rotations"):
        if config.values[flag] and not isinstance(getattr(net, "classifier", None), nn.Linear):
            raise UserError(f"--{flag} needs a linear `classifier`, which {experiment.backbone} lacks.")
    if config.of(Optimisation).cosine_classifier:
        net.classifier = CosineClassifier(net.classifier)
    return net


def _classifiers(config: Config) -> list[Any]:
    """The run's own, and the bundled ones that come with it."""
    found = {config.parts.classifier}
    for name in CLASSIFIERS.in_folder():
        if CLASSIFIERS[name].comes_unasked(config) and not CLASSIFIERS[name].why_not_on(config.parts.model):
            found.add(CLASSIFIERS[name])
    return sorted(found, key=lambda cls: (cls.IS_FITTED, cls.NAME))
