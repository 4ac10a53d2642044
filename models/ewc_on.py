"""Online EWC (Schwarz et al., 2018) with Mammoth's estimate of the Fisher, so that its λ means the same."""

from .addons.oewc import OnlineEWC
from .sgd import Sgd


class EwcOn(OnlineEWC, Sgd):
    NAME = "ewc_on"
    DEFAULTS = {"ewc_fisher": "labelled", "fisher_samples": None, "ewc_lambda": 10}
