"""The gradient hooks that a model has registered on its weights. They must not see the terms' gradient."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_hook_tables = WeakIdKeyDictionary()


def _get_hook_tables(weights: Iterable[Tensor]) -> Iterator[dict[int, Any]]:
    """torch's dictionaries of each trainable weight's hooks, found through a temporary hook's handle."""
    for weight in weights:
        if weight.requires_grad:
            if weight not in _hook_tables:
                with (
                    weight.register_hook(id) as before,
                    weight.register_post_accumulate_grad_hook(id) as after,
                ):
                    _hook_tables[weight] = before.hooks_dict_ref(), after.hooks_dict_ref()
            yield from _hook_tables[weight]


def has_gradient_hooks(weights: Iterable[Tensor]) -> bool:
    return any(_get_hook_tables(weights))


@contextlib.contextmanager
def suspend_gradient_hooks(weights: Iterable[Tensor]) -> Iterator[None]:
    saved = [(table, dict(table)) for table in _get_hook_tables(weights) if table]
    for table, _ in saved:
        table.clear()
    try:
        yield
    finally:
        for table, hooks in saved:
            table.update(hooks)
