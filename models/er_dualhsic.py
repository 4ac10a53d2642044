"""ER with the HSIC terms."""

from .addons.dualhsic import DualHSIC
from .er import Er


class ErDualHSIC(DualHSIC, Er):
    NAME = "er_dualhsic"
