"""`status`: what is finished, running, waiting and failed."""

from collections.abc import Sequence
from pathlib import Path

from ..studies.sweeps.status import status_lines
from ..utils.system.console import tell
from .parsing import Parser

_DESCRIPTION = "Show how far a sweep or a search has come, here or on Slurm, and why runs have failed."


def main(arguments: Sequence[str]) -> None:
    parser = Parser("status [DIR]", _DESCRIPTION)
    parser.add_argument(
        "place", metavar="DIR", nargs="?", default="data/results", help="its --out (default: data/results)"
    )
    tell(*status_lines(Path(parser.read(arguments)["place"][0]).expanduser()))
