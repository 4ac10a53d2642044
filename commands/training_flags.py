"""The flags of a training run, shared by the commands that start runs."""

import argparse
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from ..config.general import GENERAL, Rehearsal
from ..config.setting import declared_in, show
from ..training.building import registry
from ..training.building.declarations import all_groups, core_groups, groups_of
from ..training.building.resolve import resolve
from . import foreign_flags
from .config_file import ConfigFile, read_config
from .parsing import Parser, Words

# What the bundled datasets and methods set. A test holds this list to their declarations.
VARYING = frozenset(
    """backbone n_tasks image_size lr n_epochs batch_size lr_scheduler lr_milestones sched_multistep_lr_gamma
    width buffer_size alpha beta use_cl_mask replay_from_task replay_bn_repeats lambda_y alpha_lip_lambda
    beta_lip_lambda augmentation drop_last greyscale optim_wd classifier buffer_policy reg_weight
    stable_model_alpha stable_model_update_freq plastic_model_alpha plastic_model_update_freq
    freeze lda_shrinkage holdout eval_classes constr_margin constr_eta
    ewc_fisher fisher_samples ewc_lambda calibration""".split()  # noqa: SIM905
)


_COMMON = """model dataset buffer_size addons backbone preset seed data_path n_tasks validation lr n_epochs
batch_size device amp run_dir resume"""


def add_training_flags(
    parser: Parser, arguments: Sequence[str], implied: Mapping[str, Any] | None = None
) -> None:
    """Plugins are loaded first, since they add flags."""
    early = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for name in ("plugin", "model", "addons", "dataset", "backbone", "classifier", "preset", "buffer_size"):
        early.add_argument(f"--{name}", nargs="*", action="extend", default=[])
    early.add_argument("-h", "--help", nargs="*")
    chosen = vars(early.parse_known_args(arguments)[0])
    registry.load_plugins(chosen.pop("plugin"))
    topics = chosen.pop("help")
    if topics is not None:
        given = {**(implied or {}), **{name: words[0] for name, words in chosen.items() if words}}
        _add_help(parser, given, "all" in topics)
        return
    parser.add_settings([ConfigFile, *core_groups()])
    named = {word[2:].partition("=")[0].replace("-", "_") for word in arguments if word.startswith("--")}
    if "config" in named or not named <= parser.settings.keys():
        parser.add_settings(all_groups())
    parser.read_config = read_config
    parser.add_hidden(foreign_flags.ACCEPTED)
    parser.explain_unknown = foreign_flags.explain_missing


def _add_help(parser: Parser, given: Mapping[str, Any], shows_all: bool) -> None:
    """The common flags, which need no torch, and those of the parts that the user named."""
    groups, shown = all_groups() if shows_all else [*GENERAL, Rehearsal], set(_COMMON.split())
    settings = declared_in(groups)
    varying = VARYING & settings.keys()
    defaults = {name: f"{show(settings[name].default) or 'none'}*" for name in varying}
    if given:
        config = resolve(given)
        named = {"model" if name == "addons" else name for name in given}
        parts = [cls for kind, cls in config.parts._asdict().items() if kind in named]
        own = [group for cls in parts for group in groups_of(cls)]
        groups += own
        shown = shown & config.values.keys() | declared_in(own).keys()
        defaults |= {name: show(value) or "none" for name, value in config.values.items()}
    parser.add_settings([ConfigFile, *groups], defaults, None if shows_all else shown)
    parser.epilog = "\n".join(
        [
            *map(_listing, registry.REGISTRIES),
            "From other libraries: torchvision:NAME; as backbones also hf:NAME, timm:NAME.\n",
            "* Datasets and models set their own defaults.",
            "--model M --dataset D --help adds their flags. --help all shows every flag.",
        ]
    )


def _listing(kind: registry.Registry) -> str:
    text = f"{kind.what}s: {', '.join(kind.names())}".replace("policys", "policies")
    return textwrap.fill(text, 78, subsequent_indent="  ", break_on_hyphens=False)


def given_settings(parser: Parser, words: Words) -> dict[str, Any]:
    return parser.values(foreign_flags.translate(words, parser.settings))
