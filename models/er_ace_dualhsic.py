"""ER-ACE with the HSIC terms."""

from .addons.dualhsic import DualHSIC
from .er_ace import ErAce


class ErAceDualHSIC(DualHSIC, ErAce):
    NAME = "er_ace_dualhsic"
