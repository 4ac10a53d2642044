"""Refusing a model that cannot take DualHSIC."""

import contextlib
from collections.abc import Iterator
from typing import Any

from ..utils.errors import UserError


class Unfit(Exception):
    """The message gives the reason. `refusing` puts the model's name before it."""


@contextlib.contextmanager
def refusing(model: Any) -> Iterator[None]:
    try:
        yield
    except Unfit as reason:
        raise UserError(f"{model.NAME} cannot be trained: {reason}.") from None
