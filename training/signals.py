"""Turning a signal to stop into a request that the work answers when it is safe."""

import signal
import threading
from types import FrameType
from typing import Any

from ..utils.errors import STOP_SIGNALS, Interrupted


class StopRequest:
    """While entered, the first signal sets `number`. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.number: int | None = None
        self._previous: dict[int, Any] = {}

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self.number == number == signal.SIGINT:
            raise Interrupted(number, "stopped without saving.")
        self.number = self.number or number

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            self._previous = {n: signal.signal(n, self._receive) for n in (signal.SIGINT, *STOP_SIGNALS)}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
