"""One run of `sweep --mammoth`: Mammoth's own command line, with its logs in the run's folder."""

import argparse
import importlib
import json
import os
import shutil
import signal
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import torch

from ..integrations import mammoth
from ..integrations.mammoth_inputs import InputRecorder, get_base_path
from ..training.storage import run_files
from ..utils.errors import RunError, UserError
from ..utils.system.console import say
from ..utils.system.files import write_json


def run(checkout: Path, arguments: Sequence[str]) -> None:
    """`arguments` are ours, then --, and then Mammoth's."""
    parser = argparse.ArgumentParser("mammoth CHECKOUT")
    parser.add_argument("--run_dir", type=Path, required=True)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--threads", type=int)
    parser.add_argument("words", nargs="*")
    own = parser.parse_args(arguments)
    device = _use(own.device, own.threads)
    with run_files.claimed(own.run_dir):
        if not run_files.is_finished(own.run_dir):
            _train(checkout.expanduser().resolve(), own.words, own.run_dir.resolve(), device)


def _use(device: str, threads: int | None) -> str | None:
    """The older generations have no flag for either, and take the first GPU that they see.

    Returns the name of the device within this process, if one was chosen.
    """
    kind, _, index = device.partition(":")
    if kind == "cpu":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    elif index:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        os.environ["CUDA_VISIBLE_DEVICES"] = visible.split(",")[int(index)] if visible else index
    if kind == "cuda" and not torch.cuda.is_available():
        raise UserError(f"--device is {device}, but torch finds no GPU here.")
    if threads:
        torch.set_num_threads(threads)
    return {"cpu": "cpu", "cuda": "cuda:0"}.get(kind)


def _exit_on_stop_signals() -> None:
    """Today's Mammoth would catch them, save a checkpoint in its checkout, and exit with status 0."""
    set_handler = signal.signal

    stop_signals = (signal.SIGINT, signal.SIGTERM)
    for number in stop_signals:
        set_handler(number, signal.SIG_DFL)
    vars(signal)["signal"] = lambda number, handler: (
        signal.getsignal(number) if number in stop_signals else set_handler(number, handler)
    )


def _train(checkout: Path, words: Sequence[str], folder: Path, device: str | None) -> None:
    started, unfinished = time.monotonic(), folder / run_files.MAMMOTH_UNFINISHED
    if unfinished.exists():
        say("This run was cut off. It starts again.")
        shutil.rmtree(unfinished)
    unfinished.mkdir()
    sys.dont_write_bytecode = True
    recorder = InputRecorder(checkout, get_base_path(checkout, words), folder)
    _exit_on_stop_signals()
    mammoth.import_mammoth(checkout)
    recorder.add_configured_data_roots()
    # The same function tells the datasets where their files lie, so only the logger gets another.
    vars(importlib.import_module("utils.loggers"))["base_path"] = lambda *_: f"{unfinished}/"
    try:
        mammoth.launch(checkout, words, device)
    except SystemExit as ended:
        if ended.code:
            raise
    if not any(any(unfinished.rglob(name)) for name in run_files.MAMMOTH_LOGS):
        raise RunError(f"Mammoth has ended without writing {' or '.join(run_files.MAMMOTH_LOGS)}.")
    description = folder / run_files.MAMMOTH_DESCRIPTION
    code, data = recorder.stop(words[words.index("--model") + 1])
    recorded = {"code": code, "data": data, "seconds": time.monotonic() - started}
    write_json(description, json.loads(description.read_bytes()) | recorded)
    unfinished.rename(folder / run_files.MAMMOTH_FINISHED)
