"""Failures that the command line reports in a sentence, without a traceback."""

import difflib
import errno
import re
import signal
from collections.abc import Iterable

STOP_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)
)
"""What schedulers send before they end a job."""
DIVERGED = "No checkpoint was overwritten. Try a lower --lr or lower loss weights."
"""The last words of a run whose numbers are no longer finite."""
# How torch, its libraries and Python's threads word it.
_NO_MEMORY = re.compile(r"out of memory|can't allocate memory|bad_alloc|can't start new thread")


class UserError(ValueError):
    """A mistake in the settings or the input. The message names the cause and the cure.

    The command line prints the message without a traceback, and exits with status 2.

    Example:
        raise UserError("--my_weight needs a buffer. Choose a rehearsal method.")
    """


class WrongFlag(UserError):
    """A flag names something that is not there, so trying another file would not help."""


class MissingLibrary(UserError):
    """A library is missing or too old, so the input that needs it is not at fault."""


class RunError(RuntimeError):
    """A run that was set up correctly could not go on, as when it has diverged.

    Example:
        try:
            result = dualhsic.run(lr=10)
        except RunError as error:
            print(error)
    """


class Diverged(RunError):
    """A loss or a weight is no longer finite."""

    def __init__(self, what: str) -> None:
        super().__init__(f"{what}. {DIVERGED}")


class Interrupted(KeyboardInterrupt):
    """A signal stopped the work, which can be resumed."""

    def __init__(self, signal_number: int, message: str) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error)))
    )


def reraise_lack(error: BaseException) -> None:
    """Call it before blaming a file for an error: the machine may lack memory, or a library."""
    if is_out_of_memory(error) or isinstance(error, ModuleNotFoundError | MissingLibrary):
        raise error


def first_cause(error: BaseException) -> str:
    """Libraries wrap an error in several others, and the innermost says what happened."""
    inner = error.__cause__ or error.__context__
    if inner:
        return first_cause(inner)
    return str(error).split(". ")[0].strip(". ") or type(error).__name__


def unknown(what: str, name: str, known: Iterable[str]) -> UserError:
    """The error for a name that does not exist, with the nearest one that does."""
    known = sorted(known)
    message = f"unknown {what} {name!r}."
    bare = {other.lstrip("-"): other for other in known}  # any two flags have their dashes in common
    close = difflib.get_close_matches(name.lower().lstrip("-"), bare, n=1)
    if close:
        message += f" Did you mean {bare[close[0]]}?"
    if len(known) <= 30:
        message += f" Choose from: {', '.join(known)}."
    return UserError(message)


def some(names: Iterable[object], most: int = 8) -> str:
    """A list for a message, cut short if it is long."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
