"""What a run spends: its arithmetic, and the bytes that it keeps from task to task."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten
from torch.utils.flop_counter import FlopCounterMode

from ..config.general import Evaluation
from ..models.utils.continual_model import ContinualModel
from ..models.utils.features import is_mirrored


def forward_flop(model: ContinualModel) -> int:
    """Of one image through the network: two for each multiplication in a convolution or a product."""
    # Here, so that a torch without it gets as far as the message that it is too old for our trainer.
    from torch.nn.attention import SDPBackend, sdpa_kernel

    with torch.compiler.set_stance("force_eager"), FlopCounterMode(display=False) as counter:
        # The counter does not see into attention's fused kernels.
        was_fused = torch.backends.mha.get_fastpath_enabled()
        torch.backends.mha.set_fastpath_enabled(False)
        with sdpa_kernel(SDPBackend.MATH):
            model.probe()
        torch.backends.mha.set_fastpath_enabled(was_fused)
    return counter.get_total_flops()


def kept_bytes(model: ContinualModel) -> dict[str, int]:
    """The state of the model, by kind. The network that is being trained is listed too."""
    copies = [name for name, module in model.named_modules() if type(module) is type(model.net)]
    kinds = {
        "net.": "network",
        "buffer.logits": "logits",
        "buffer.": "images",
        **{f"{name}.": "old_networks" for name in copies if name != "net"},
    }
    kept = dict.fromkeys(("images", "logits", "statistics", "old_networks", "network"), 0)
    for key, state in model.state_dict().items():
        kind = next((kind for start, kind in kinds.items() if key.startswith(start)), "statistics")
        kept[kind] += sum(leaf.nbytes for leaf in tree_flatten(state)[0] if isinstance(leaf, Tensor))
    return kept


def cost(model: ContinualModel, is_counted: bool) -> dict[str, Any]:
    """`is_counted` says whether the count of arithmetic covers the whole run."""
    one_pass, n_views = forward_flop(model), 2 if is_mirrored(model) else 1
    n_networks = model.classifiers[model.config.of(Evaluation).classifier].cost()
    flop = model.arithmetic.forward_images * one_pass + model.arithmetic.other_flop
    return {
        "training_flop": flop if is_counted else None,
        "prediction_flop": one_pass * n_views * n_networks,
        "kept_bytes": kept_bytes(model),
    }
