"""Reading the outputs of named layers of any network."""

import traceback
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .compiling import is_compiling
from .errors import UserError, some, unknown

INPUT = ":input"
"""After a module's name, it means what the module gets. Many activations have no module of their own."""
_NETWORK = ""
"""In place of a layer's name, for the hook that sees a pass begin."""


class LayerDidNotRun(RuntimeError):
    pass


class LayerWithoutGradient(UserError, RuntimeError):
    pass


class Features(list[Tensor]):
    """The layers' outputs in one pass, with what the loss needs to know of that pass."""

    def __init__(
        self, layers: Iterable[Tensor] = (), has_gradient: bool = True, inputs_in_doubt: Tensor | None = None
    ) -> None:
        super().__init__(layers)
        self.has_gradient = has_gradient
        self.inputs_in_doubt = inputs_in_doubt
        """The pass's images, if `take` had several passes to choose from."""

    def require_usable_with(self, images: Tensor | None, batch: str) -> None:
        """Refuse features through which no gradient would flow, or which belong to other images."""
        cure = "Use `logits, features = tap(images)`, which ties the features to their pass."
        if torch.is_grad_enabled() and not self.has_gradient:
            raise ValueError(
                f"the {batch} features come from a pass under no_grad, so the HSIC terms would lose their"
                f" gradient. {cure} If you want no gradient, pass a list of detached features."
            )
        got = self.inputs_in_doubt
        if got is None or images is None or got is images:
            return
        if not torch.equal(got, images.to(got)):
            raise ValueError(
                f"the network ran several times before take(), and last on other images than {batch}_inputs."
                f" {cure}"
            )


def _tensor_in(name: str, output: Any) -> Tensor:
    if hasattr(output, "to_tuple"):  # an output of transformers
        output = output.to_tuple()
    if isinstance(output, Mapping) and len(output) == 1:
        output = list(output.values())
    if isinstance(output, tuple | list) and output:
        output = output[0]
    if not isinstance(output, Tensor):
        kind = f"a dictionary of {some(output)}" if isinstance(output, Mapping) else type(output).__name__
        raise UserError(f"the layer {name} returns {kind}, not one tensor. Name a layer inside it instead.")
    return output


def _is_in_reentrant_checkpoint() -> bool:
    """Such a checkpoint runs its layers inside the `forward(ctx, ...)` of an autograd function."""
    if torch.is_grad_enabled() or is_compiling():
        return False
    callers = (frame.f_code for frame, _ in traceback.walk_stack(None))
    return any(code.co_name == "forward" and code.co_varnames[:1] == ("ctx",) for code in callers)


def _module_of(net: nn.Module, layer: str) -> nn.Module:
    name = layer.removesuffix(INPUT)
    try:
        return net.get_submodule(name)
    except AttributeError:
        if isinstance(net, DistributedDataParallel):
            return _module_of(net.module, layer)
        raise unknown("layer", name, (own for own, _ in net.named_modules() if own)) from None


class _Hook:
    """A copy of a network copies its hooks. Those copies have no tap, unless the tap is copied too."""

    def __init__(self, layer: str = _NETWORK, tap: "LayerTap | None" = None) -> None:
        self.layer = layer
        self.tap = tap

    def __call__(self, module: nn.Module, *inputs_and_output: Any) -> None:
        """Before a module runs, the last argument is its inputs. Afterwards it is its output."""
        if self.tap:
            self.tap._record(self.layer, inputs_and_output[-1])

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return _Hook, (self.layer,)


class LayerTap:
    """Runs a network, and returns the outputs of some of its layers too.

    A layer that runs twice in a pass gives its last output, and one that returns a tuple gives the first
    element. A copy of the network alone is not tapped; a copy of both has a tap of its own. Use `with`, or
    `remove`, to detach the hooks.

    Args:
        net: Any module.
        layers: Names from `net.named_modules()`. "fc:input" means the input of the module fc.
        copies: False saves a copy of each output. It is right only if no later layer works in place.

    Example:
        tap = LayerTap(net, ["layer3", "layer4", "avgpool"])
        logits, features = tap(images)
    """

    # What has been recorded of the latest pass.
    _outputs: dict[str, Tensor]
    _checkpointed: list[str]
    _has_gradient: bool
    _inputs_in_doubt: Tensor | None

    def __init__(self, net: nn.Module, layers: Sequence[str], copies: bool = True) -> None:
        self.net = net
        self.layers = list(layers)
        self.copies = copies
        modules = {layer: _module_of(net, layer) for layer in layers}
        self._hooks = [_Hook(layer, self) for layer in (_NETWORK, *modules)]
        self._handles = [net.register_forward_pre_hook(self._hooks[0])]
        for hook in self._hooks[1:]:
            module = modules[hook.layer]
            is_input = hook.layer.endswith(INPUT)
            register = module.register_forward_pre_hook if is_input else module.register_forward_hook
            self._handles.append(register(hook))
        self._forget()

    def __call__(self, *arguments: Any, **named: Any) -> tuple[Any, Features]:
        """Run the network on these arguments. Returns its output, and the features of this very pass."""
        self._forget()
        return self.net(*arguments, **named), self.take()

    def take(self) -> Features:
        """The features of the latest pass, for code that has called the network itself."""
        missing = [layer for layer in self.layers if layer not in self._outputs]
        if missing:
            raise LayerDidNotRun(
                f"no output from {', '.join(missing)}: run the network before each take(), and check that it"
                " calls these layers. Under torch.compile, make the tap before the network's first pass,"
                " since compiled code ignores later hooks."
            )
        outputs = [self._outputs[layer] for layer in self.layers]
        features = Features(outputs, self._has_gradient, self._inputs_in_doubt)
        checkpointed = self._checkpointed
        self._forget()
        if checkpointed and torch.is_grad_enabled():
            raise LayerWithoutGradient(
                f"no gradient would reach {', '.join(checkpointed)}, which ran inside a reentrant"
                " checkpoint: pass use_reentrant=False to torch.utils.checkpoint"
            )
        return features

    def remove(self) -> None:
        """Detach the hooks from the network."""
        for handle in self._handles:
            handle.remove()
        self._forget()

    def _record(self, layer: str, value: Any) -> None:
        if layer == _NETWORK:
            is_in_doubt = bool(self._outputs) and bool(value) and isinstance(value[0], Tensor)
            self._forget()
            self._inputs_in_doubt = value[0] if is_in_doubt else None
            return
        output = _tensor_in(layer, value)
        self._outputs[layer] = output.clone() if self.copies else output
        self._has_gradient = self._has_gradient or torch.is_grad_enabled()
        if _is_in_reentrant_checkpoint():
            self._checkpointed.append(layer)

    def _forget(self) -> None:
        self._outputs, self._checkpointed = {}, []
        self._has_gradient, self._inputs_in_doubt = False, None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_outputs": {}, "_inputs_in_doubt": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()
        for hook in self._hooks:
            hook.tap = self

    def __enter__(self) -> "LayerTap":
        return self

    def __exit__(self, *exception: object) -> None:
        self.remove()
