"""The two behaviours of Python 3.13 that Mammoth depends on, and that Python 3.14 has removed."""

import argparse
import multiprocessing
import sys
from functools import partial

import torch.multiprocessing


def restore_python_3_13_behaviour() -> None:
    """Allow nested argument groups, and make fork the default start method on Linux, in this process."""
    if sys.version_info < (3, 14):
        return
    # Mammoth passes a group to each model's get_parser, which adds groups to it. This override raises.
    if "add_argument_group" in vars(argparse._ArgumentGroup):
        del argparse._ArgumentGroup.add_argument_group
    # Under forkserver, a data loader's workers import all of Mammoth's datasets again, and fail on those that
    # lack a package.
    if sys.platform == "linux" and multiprocessing.get_start_method() == "forkserver":
        set_start_method = partial(multiprocessing.set_start_method, force=True)
        set_start_method("fork")
        for module in (multiprocessing, torch.multiprocessing):  # the checkout may still choose another
            vars(module)["set_start_method"] = set_start_method
