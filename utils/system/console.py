"""Messages for the person at the terminal. They go to standard error; results go to standard output."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar

from tqdm import tqdm

from .text import printable

_quiet = ContextVar("quiet", default=False)
# tqdm's default lock is for several processes, and from Python 3.14 on starts a resource tracker process.
tqdm.set_lock(threading.RLock())


@contextlib.contextmanager
def quiet(enabled: bool = True) -> Iterator[None]:
    """Silence progress and `say`, but not `warn`."""
    token = _quiet.set(enabled or _quiet.get())
    try:
        yield
    finally:
        _quiet.reset(token)


def _write(message: str) -> None:
    # A closed pipe or a full disk under the log must not end a run.
    with contextlib.suppress(OSError):
        tqdm.write(printable(message), file=sys.stderr)


def tell(*lines: object) -> None:
    """A result, on standard output."""
    print(*map(printable, lines), sep="\n", flush=True)


def say(message: str) -> None:
    if not _quiet.get():
        _write(message)


def warn(message: str) -> None:
    _write(f"warning: {message}")


def interactive() -> bool:
    return sys.stderr.isatty() and not _quiet.get()


def progress_bar(total: int | None, description: str, unit: str, **options: object) -> tqdm:
    """A bar that shows on a terminal only."""
    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        leave=False,
        dynamic_ncols=True,
        disable=not interactive(),
        **options,
    )


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    if seconds < 48 * 3600:
        return f"{seconds / 3600:.1f} h"
    return f"{seconds / 86400:.1f} days"


def size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"
