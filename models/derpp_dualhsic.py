"""DER++ with the HSIC terms, and with the three changes to DER++ that the authors' release makes."""

from ..config.recipe import AUTHORS_RECIPE
from .addons.dualhsic import DualHSIC
from .derpp import Derpp


class DerppDualHSIC(DualHSIC, Derpp):
    """`DualHSIC.compute_loss` calls that of `Derpp`, and adds its own terms."""

    NAME = "derpp_dualhsic"
    DEFAULTS = AUTHORS_RECIPE
