"""Standing between a model and one of its own objects, for the length of a step."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from types import MethodType
from typing import Any


@contextlib.contextmanager
def wrapped(owner: Any, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Inside, `owner.name(...)` calls `wrapper(original, ...)`. A deep copy of `owner` is not affected."""
    original, had_its_own = getattr(owner, name), name in vars(owner)

    def method(self: Any, *arguments: Any, **named: Any) -> Any:
        if self is owner:
            return wrapper(original, *arguments, **named)
        of_the_copy = MethodType(original.__func__, self) if inspect.ismethod(original) else original
        return of_the_copy(*arguments, **named)

    method.__name__ = name  # pickle finds a method by its name
    vars(owner)[name] = MethodType(method, owner)
    try:
        yield
    finally:
        del vars(owner)[name]
        if had_its_own:
            vars(owner)[name] = original
