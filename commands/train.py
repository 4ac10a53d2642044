"""The default command. It turns the flags into the keywords of `run`, in training/experiment.py."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .. import __version__
from ..config.setting import Settings, setting, show
from ..utils.system.allocator import keep_freed_memory
from ..utils.system.console import tell, warn
from . import PURPOSES
from .parsing import Parser, take_group
from .training_flags import add_training_flags, given_settings


@dataclass(frozen=True)
class Preview(Settings):
    TITLE = "experiment"
    dry_run: bool = setting(
        False, "print each setting's value and its origin; read no data and train nothing"
    )


def main(arguments: Sequence[str]) -> None:
    others = "\n".join(f"  {name:<9} {purpose}" for name, purpose in PURPOSES.items())
    parser = Parser(
        "[COMMAND] [FLAGS]",
        "Train a continual-learning model. Without flags: DualHSIC on embedded digits.\n"
        "  python main.py --model derpp_dualhsic --dataset seq-cifar100 --buffer_size 500\n"
        "Other commands, each with its own --help:\n" + others,
    )
    parser.add_argument("--version", action="version", version=f"dualhsic {__version__}")
    parser.add_settings([Preview])
    add_training_flags(parser, arguments)
    words = parser.read(arguments)
    if take_group(words, Preview).dry_run:
        show_settings(given_settings(parser, words), parser.from_file)
    else:
        train(given_settings(parser, words))


def train(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Run the experiment, and print its figures."""
    from ..training.experiment import run
    from ..training.summary import result_summary

    keep_freed_memory()
    result = run(**settings)
    tell(*result_summary(result), f"Saved in {result['config']['run_dir']}")
    return result


def show_settings(settings: Mapping[str, Any], from_file: Container[str] = ()) -> None:
    """For --dry_run: print each setting's value, and what decided it."""
    from ..training.cautions import cautions
    from ..training.start import start_of

    config = start_of(settings).config
    for name, value in config.values.items():
        origin = "--config" if name in from_file else config.origins[name]
        tell(f"{name:<25} {show(value) or 'none':<19} {origin}")
    for caution in cautions(config):
        warn(caution)
