"""The settings of the DualHSIC add-on, and the loss that they describe."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..utils.errors import UserError, unknown
from ..utils.hsic import EPSILON, ESTIMATOR, ESTIMATORS, LAMBDA_HA, LAMBDA_X, LAMBDA_Y, SIGMA
from ..utils.hsic_loss import DualHSICLoss
from ..utils.projection_head import channel_dim
from ..utils.seeding import seeded_initialisation
from .config import Config
from .pending import PendingConfig
from .setting import Settings, declared, setting

_MAPS_OF_THE_AUTHORS = 5
"""Their code takes this many maps, even of a network that offers more."""

HSIC_WEIGHTS = ("lambda_x", "lambda_y", "lambda_ha")
"""With all of these at 0, a model is its control."""


@dataclass(frozen=True)
class Hsic(Settings):
    TITLE = "add-on dualhsic"
    lambda_x: float = setting(LAMBDA_X, "weight of HSIC(layer, input)", minimum=0, search=(0.0001, 0.01))
    lambda_y: float = setting(LAMBDA_Y, "weight of -HSIC(layer, label)", minimum=0, search=(0.005, 0.5))
    lambda_ha: float = setting(
        LAMBDA_HA,
        "weight of the alignment loss",
        minimum=0,
        hint="The alignment loss carries its own minus sign, so a negative weight would push the batches "
        "apart. The paper's -0.75 is the authors' --interact_hsic, and equals --lambda_ha 0.0015.",
        search=(0.00015, 0.015),
    )
    sigma: float = setting(SIGMA, "bandwidth of the Gaussian kernel", minimum=1e-6, maximum=1e6)
    epsilon: float = setting(EPSILON, "ridge of the cca estimator", above=0)
    estimator: str = setting(
        ESTIMATOR, "cca: the authors' code; biased: the paper; cka: corrected for chance; or a plugin's"
    )
    scale_bandwidth: bool = setting(True, "multiply sigma^2 by the layer's width; 0: as the paper prints it")
    hbr_layers: tuple[int, ...] | None = setting(
        None, "layers of the bottleneck, from 0; none: the first five feature maps"
    )
    ha_layers: tuple[int, ...] = setting((-1,), "aligned layers, a head for each; -1 is the pooled feature")
    projection_head: bool = setting(True, "align through the projection head")
    symmetric_ha: bool = setting(True, "align in both directions")
    hbr_replay: float = setting(1.0, "weight of the bottleneck on the replay batch", minimum=0)
    hbr_stream: float = setting(0.0, "weight of the bottleneck on the stream batch", minimum=0)
    placebo: bool = setting(False, "shuffle the labels that the HSIC terms see, and change nothing else")

    @property
    def least_rows(self) -> int:
        """On a smaller batch the estimator is zero."""
        return 4 if self.estimator == "cka" else 2

    @property
    def has_a_term(self) -> bool:
        return bool(
            ((self.lambda_x or self.lambda_y) and (self.hbr_replay or self.hbr_stream)) or self.lambda_ha
        )

    @classmethod
    def apply_rules(cls, pending: PendingConfig) -> None:
        pending.derive("estimator", _estimator_name(pending["estimator"]), pending.origins["estimator"])
        pending.need("--estimator cca", pending["estimator"] == "cca", "epsilon")
        own = cls(**{name: pending[name] for name in declared(cls)})
        has_weight, has_batch = own.lambda_x or own.lambda_y, own.hbr_replay or own.hbr_stream
        for is_used, names, cause in (
            (has_batch, ("lambda_x", "lambda_y", "hbr_layers"), "--hbr_replay and --hbr_stream are 0"),
            (has_weight, ("hbr_replay", "hbr_stream", "hbr_layers"), "--lambda_x and --lambda_y are 0"),
            (own.lambda_y and has_batch, ("placebo",), "no HSIC term sees the labels"),
            (own.lambda_ha, ("ha_layers", "projection_head", "symmetric_ha"), "--lambda_ha is 0"),
            (own.projection_head, ("symmetric_ha",), "without a projection head both sides are the same"),
            (own.has_a_term, ("sigma", "epsilon", "estimator", "scale_bandwidth"), "no term is on"),
        ):
            if not is_used:
                pending.note_idle(cause, *names)


def variant_of(values: Mapping[str, Any]) -> str:
    """Whether a run is a "control", a "placebo", or neither. `values` are its settings, perhaps as text."""
    if all(name in values and float(values[name]) == 0 for name in HSIC_WEIGHTS):
        return "control"
    is_placebo = values.get("placebo") in (True, "1") and values.keys() >= set(HSIC_WEIGHTS)
    return "placebo" if is_placebo else ""


def can_have_placebo(config: Config) -> bool:
    """Whether the run has an HSIC term that sees the true labels."""
    if not config.values.keys() >= set(HSIC_WEIGHTS):
        return False
    return not config.of(Hsic).placebo and "placebo" not in config.idle


def _estimator_name(given: str) -> str:
    name = given.lower()
    if name not in ESTIMATORS:
        raise UserError(f"{unknown('--estimator value', given, ESTIMATORS)} For your own, add --plugin FILE.")
    return name


def build_loss(
    settings: Hsic, features: Sequence[Tensor], seed: int, rng: Callable[[str], np.random.Generator]
) -> DualHSICLoss:
    """The loss for a network that gives such features, the pooled one last."""
    n_layers = len(features)
    hbr_layers = settings.hbr_layers
    if hbr_layers is None:
        hbr_layers = tuple(range(min(_MAPS_OF_THE_AUTHORS, max(1, n_layers - 1))))
    for name, layers in (("hbr_layers", hbr_layers), ("ha_layers", settings.ha_layers)):
        if not all(-n_layers <= layer < n_layers for layer in layers):
            raise UserError(
                f"--{name} is {list(layers)}, but this backbone has the layers 0 to {n_layers - 1}, "
                "the pooled feature last."
            )
        if len({layer % n_layers for layer in layers}) < len(layers):
            raise UserError(f"--{name} names a layer twice: {list(layers)}.")
    options: dict = dict(vars(settings), hbr_layers=hbr_layers, estimator=_estimator_name(settings.estimator))
    options["symmetric"] = options.pop("symmetric_ha")
    aligned = [features[layer] for layer in settings.ha_layers]
    widths = [layer.shape[channel_dim(layer)] for layer in aligned]
    with seeded_initialisation(seed, "projection head"):
        return DualHSICLoss(widths, **options, rng=rng, shared_head=False)
