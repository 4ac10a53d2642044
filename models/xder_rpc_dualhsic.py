"""X-DER-RPC with the HSIC terms."""

from .addons.dualhsic import DualHSIC
from .xder_rpc import XderRpc


class XderRpcDualHSIC(DualHSIC, XderRpc):
    NAME = "xder_rpc_dualhsic"
