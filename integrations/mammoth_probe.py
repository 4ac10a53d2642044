"""Asking a checkout about command lines, without training: which flags it takes, and what it refuses.

Mammoth takes over the process that imports it, and takes seconds to do so. So a helper imports it once, and
each question goes to a fork of that helper.
"""

import argparse
import importlib
import multiprocessing
import os
import runpy
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NoReturn

from ..utils.errors import UserError
from . import mammoth
from .mammoth_inputs import compute_model_digest


class _Answered(BaseException):
    """It ends Mammoth's main script early, and no `except Exception` of that script stops it."""


class Probe:
    """Use it in a `with`."""

    def __init__(self, checkout: Path) -> None:
        self.checkout = checkout
        self._helper = _one_process()

    def __enter__(self) -> "Probe":
        try:
            self._helper.submit(_load, self.checkout).result()
        except BaseException:
            self._helper.shutdown()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self._helper.shutdown()

    def flags_taken(self, words: Sequence[str]) -> dict[str, bool]:
        """For each flag of the model that `words` name, whether its value is a list."""
        return self._ask(_flags_taken, words)

    def check_flags(self, words: Sequence[str]) -> None:
        self._ask(_check_flags, words)

    def check_start(self, words: Sequence[str]) -> None:
        """Build the model and read the first task. Mammoth downloads what it lacks, once for all runs."""
        self._ask(_check_start, words)

    def code_digest(self, model: str) -> str:
        """Of the checkout's files that define the model's base and that base's ancestors."""
        return self._helper.submit(compute_model_digest, model).result()

    def _ask(self, prepare: Callable[[], None], words: Sequence[str]) -> Any:
        return self._helper.submit(_in_a_fork, prepare, self.checkout, words).result()


def _one_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("fork"), initializer=_exit_with_parent)


def _exit_with_parent() -> None:
    """A parent that gets SIGKILL cannot shut its helper down."""
    parent = multiprocessing.parent_process()
    assert parent

    def wait_and_exit() -> None:
        parent.join()
        os.kill(os.getpid(), signal.SIGKILL)

    threading.Thread(target=wait_and_exit, daemon=True).start()


def _load(checkout: Path) -> None:
    sys.dont_write_bytecode = True
    # A fork cannot use a GPU that its parent has touched.
    os.environ.update(CUDA_VISIBLE_DEVICES="", WANDB_MODE="disabled")
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    mammoth.table_of(mammoth.import_mammoth(checkout))
    with mammoth.missing_packages_explained():
        importlib.import_module("utils.training")
        runpy.run_path(str(mammoth.main_of(checkout)))  # not as the main script, so it only imports


def _in_a_fork(prepare: Callable[[], None], checkout: Path, words: Sequence[str]) -> Any:
    with _one_process() as fork:
        return fork.submit(_answer, prepare, checkout, words).result()


def _answer(prepare: Callable[[], None], checkout: Path, words: Sequence[str]) -> Any:
    def refuse(parser: argparse.ArgumentParser, message: str) -> NoReturn:
        raise UserError(message)

    argparse.ArgumentParser.error = refuse  # type: ignore[method-assign, assignment]
    prepare()
    try:
        mammoth.launch(checkout, words)
    except _Answered as answered:
        return answered.args[0]
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
        raise UserError(f"Mammoth refuses {' '.join(words)}: {cause}") from None
    raise UserError(f"{mammoth.main_of(checkout)} ended without reading its flags or starting to train.")


def _flags_taken() -> None:
    def answer(parser: argparse.ArgumentParser, *_: Any) -> NoReturn:
        is_list = {action: action.nargs not in (None, 0, "?") for action in parser._actions}
        raise _Answered({flag: is_list[action] for action in is_list for flag in action.option_strings})

    argparse.ArgumentParser.parse_args = answer  # type: ignore[method-assign, assignment]


def _check_flags() -> None:
    parse = argparse.ArgumentParser.parse_args

    def answer(*arguments: Any) -> NoReturn:
        parse(*arguments)
        raise _Answered(None)

    argparse.ArgumentParser.parse_args = answer  # type: ignore[method-assign, assignment]


def _check_start() -> None:
    def answer(model: Any, dataset: Any, *_: Any, **__: Any) -> NoReturn:
        dataset.get_data_loaders()
        raise _Answered(None)

    vars(sys.modules["utils.training"])["train"] = answer
