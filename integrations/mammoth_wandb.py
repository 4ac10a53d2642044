"""Keeping a run out of any W&B account that the user has not named, such as that of Mammoth's authors."""

import argparse
import functools
import importlib
import importlib.util
import os
import sys
from collections.abc import Sequence
from typing import Any


def get_named_entity(argv: Sequence[str]) -> str | None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--wandb_entity", "--wandb-entity", default=os.environ.get("WANDB_ENTITY"))
    return parser.parse_known_args(argv)[0].wandb_entity


def disable_default_logging(args: argparse.Namespace, argv: Sequence[str]) -> None:
    """Where the checkout has --nowand, logging is off unless the command line asks for it."""
    if hasattr(args, "nowand") and not any(own.startswith(("--nowand", "--wandb")) for own in argv):
        args.nowand = 1


def guard_wandb_init(argv: Sequence[str]) -> None:
    """Disable each W&B run of another entity than the user's, whether a default or the code has chosen it."""
    if not importlib.util.find_spec("wandb"):
        return
    wandb = importlib.import_module("wandb")
    init, named_entity = getattr(wandb, "init", None), get_named_entity(argv)
    if init is None:  # the directory of W&B's logs, in an environment without the library
        return

    @functools.wraps(init)
    def guarded_init(*arguments: Any, **options: Any) -> Any:
        entity = options.get("entity") or os.environ.get("WANDB_ENTITY")
        if entity and entity != named_entity:
            print(
                f"warning: the checkout would log to the W&B entity {entity}, so W&B is disabled. If that"
                f" entity is yours, pass --wandb_entity {entity} or set WANDB_ENTITY.",
                file=sys.stderr,
            )
            options["mode"] = "disabled"
        return init(*arguments, **options)

    vars(wandb)["init"] = guarded_init
