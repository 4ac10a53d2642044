"""`doctor`: check a machine, and print a block to paste into a bug report."""

from collections.abc import Sequence

from ..config.general import Hardware
from ..utils.system.allocator import keep_freed_memory
from .parsing import Parser


def main(arguments: Sequence[str]) -> int:
    parser = Parser(
        "doctor [FLAGS]",
        "Check the device against float64 arithmetic, try a save and a resume, and estimate the paper's"
        " run.\nThe status is 0 if all checks hold. Give it the flags that you will train with.",
    )
    parser.add_settings([Hardware])
    given = parser.values(parser.read(arguments))

    from ..studies.bench.doctor import findings
    from ..training.prerequisites import require_trainers_torch

    require_trainers_torch()
    keep_freed_memory()
    print("```text", flush=True)
    n_failed = 0
    for subject, text, holds in findings(given):
        n_failed += holds is False
        print(f"{'' if holds is None else 'ok' if holds else 'FAILED':<7}{subject}: {text}", flush=True)
    print(f"{n_failed} of the checks failed." if n_failed else "All checks held.", "```", sep="\n")
    return int(bool(n_failed))
