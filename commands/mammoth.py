"""`mammoth`: Mammoth's own command line, with DualHSIC on each of its rehearsal models."""

from collections.abc import Sequence
from pathlib import Path

from ..utils.errors import UserError

_USAGE = """usage: python main.py mammoth CHECKOUT [MAMMOTH'S FLAGS]

Run the aimagelab/mammoth, or the fork of it, at CHECKOUT. Each of its models that keeps labelled images in a
Buffer, your own too, also exists as --model NAME_dualhsic. As always in Mammoth, relative paths start at
CHECKOUT."""


def main(arguments: Sequence[str]) -> None:
    if arguments[:1] in (["-h"], ["--help"]):
        print(_USAGE)
        return
    if not arguments or arguments[0].startswith("-"):
        raise UserError(f"name the Mammoth checkout first.\n{_USAGE}")

    if arguments[1:] and arguments[1].startswith("--run_dir=") and "--" in arguments:
        from . import mammoth_job

        mammoth_job.run(Path(arguments[0]), arguments[1:])
        return

    from ..integrations.mammoth import launch

    launch(arguments[0], arguments[1:])
