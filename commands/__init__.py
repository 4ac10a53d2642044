"""The command line. Each command is a module with `main(arguments)`, imported only when it is used."""

import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from types import FrameType, ModuleType

from ..utils import on_demand
from ..utils.errors import STOP_SIGNALS, Interrupted, RunError, UserError, is_out_of_memory, unknown
from ..utils.system.text import printable

PURPOSES = {
    "sweep": "run a grid of experiments, here or on Slurm",
    "tune": "search each method's settings fairly, test the best, and report",
    "status": "what is finished, running, waiting and failed in a sweep",
    "report": "tables and figures from finished runs",
    "analyse": "look inside runs: labels in each layer, gradients, probes, drift",
    "tsne": "draw the features of runs after each task",
    "predict": "label images with a trained model",
    "export": "write a trained model as an ONNX file",
    "pretrain": "pre-train ResNet-18 on Tiny ImageNet",
    "doctor": "check this machine's device, and print a block for a bug report",
    "bench": "measure the time and memory of a step",
    "mammoth": "start Mammoth's command line, with DualHSIC on each of its rehearsal models",
    "evaluate": "score a trained model on labelled images",
    "inspect": "show how a dataset is understood",
}
"""Of each command but the default one, which trains."""
_MEMORY_ADVICE = "Ask for more, raise `ulimit -v`, or lower --batch_size or --image_size."


def _command(name: str) -> ModuleType:
    if name in ("evaluate", "inspect"):
        return on_demand.load("command", name)
    if name == "train" or name in PURPOSES:
        return importlib.import_module(f".{name}", __name__)
    raise unknown("command", name, PURPOSES)


def _terminate(number: int, frame: FrameType | None) -> None:
    raise Interrupted(number, "stopped.")


def _complain(message: str) -> None:
    print(printable(message), file=sys.stderr)


def _use_utf_8() -> None:
    """Under an ASCII locale, as in some containers, Python can neither match nor print an accented name."""
    if sys.getfilesystemencoding() == "ascii" and os.environ.get("PYTHONUTF8") != "1":
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONUTF8": "1"})
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 2 for a user's mistake, 1 for a failure, 128 + n after signal n."""
    if arguments is None:
        _use_utf_8()
    words = list(sys.argv[1:] if arguments is None else arguments)
    previous = {number: signal.signal(number, _terminate) for number in STOP_SIGNALS}
    try:
        name = words.pop(0) if words and not words[0].startswith("-") else "train"
        return _command(name).main(words) or 0
    except (UserError, RunError) as error:
        _complain(f"error: {error}")
        return 2 if isinstance(error, UserError) else 1
    except ModuleNotFoundError as error:
        if (error.name or "dualhsic").startswith("dualhsic"):
            raise
        from ..utils.system.installed import install_advice

        _complain(f"error: {install_advice(error)}")
        return 2
    except KeyboardInterrupt as stopped:
        _complain(str(stopped) or "stopped.")
        return 128 + getattr(stopped, "signal_number", signal.SIGINT)
    except BrokenPipeError:
        return 128 + 13
    except OSError as error:  # a full disk or a missing permission, wherever it strikes
        _complain(f"error: {error}")
        return 1
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        cause = str(error).split(". ")[0] if isinstance(error, MemoryError) else ""
        _complain(f"error: out of memory{f' ({cause})' if cause else ''}. {_MEMORY_ADVICE}")
        return 1
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
