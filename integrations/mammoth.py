"""Starting a checkout of aimagelab/mammoth, or of a fork of any generation, with twins of its models.

Importing Mammoth changes the working directory and claims the names `utils`, `models` and `datasets`,
so nothing of it is imported until `register` or `launch` is called.
"""

import argparse
import contextlib
import importlib
import os
import runpy
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from ..utils.errors import UserError
from .mammoth_names import underscored
from .mammoth_python import restore_python_3_13_behaviour
from .mammoth_wandb import disable_default_logging, guard_wandb_init

_CLAIMED_NAMES = ("utils", "models", "datasets", "backbone")
_SUFFIX = "_dualhsic"
_twins: dict[str, type] = {}


def register(checkout: str | Path) -> dict[str, type]:
    """Import the Mammoth at `checkout`, and make a twin called NAME_dualhsic of each of its models.

    Returns the twins' classes by name. Where Mammoth has `register_model`, they are registered too. A twin
    whose model cannot take DualHSIC says so when it is trained.

    Example:
        twins = register("~/mammoth")
        model_class = twins["er_tricks_dualhsic"]
    """
    from .mammoth_twin import with_dualhsic

    models = import_mammoth(Path(checkout).expanduser().resolve())
    if not _twins:
        known = {underscored(name): cls for name, cls in table_of(models).items()}
        for base, cls in known.items():
            name = base + _SUFFIX
            if name in known or base.endswith(_SUFFIX):  # the user has made a twin already
                continue
            if isinstance(cls, type):
                _twins[name] = with_dualhsic(cls, name)
            if hasattr(models, "register_model") and name in _twins:
                models.register_model(name)(_twins[name])
            elif hasattr(models, "register_model"):  # Mammoth raises a failed import when it is asked for
                models.REGISTERED_MODELS[name.replace("_", "-")] = {"class": cls, "parsable_args": {}}
    return dict(_twins)


def launch(checkout: str | Path, arguments: Sequence[str], device: str | None = None) -> None:
    """Run Mammoth's own command line. `device` replaces a fork's default of a particular GPU."""
    root = Path(checkout).expanduser().resolve()
    main = main_of(root)
    sys.argv = [str(main), *arguments]
    guard_wandb_init(arguments)
    _adjust_parsed_arguments(arguments, device)
    models = import_mammoth(root)
    if hasattr(models, "register_model"):
        register(root)
    else:
        _put_twin_in_place_of_base(models)
    with missing_packages_explained():
        runpy.run_path(str(main), run_name="__main__")


def _adjust_parsed_arguments(argv: Sequence[str], device: str | None) -> None:
    parse_args = argparse.ArgumentParser.parse_args

    def parse_and_adjust(*arguments: Any, **options: Any) -> argparse.Namespace:
        args = parse_args(*arguments, **options)
        disable_default_logging(args, argv)
        if device and str(getattr(args, "device", "")).startswith("cuda"):
            args.device = torch.device(device) if isinstance(args.device, torch.device) else device
        return args

    argparse.ArgumentParser.parse_args = parse_and_adjust  # type: ignore[method-assign, assignment]


def _put_twin_in_place_of_base(models: ModuleType) -> None:
    """The older generations know a model only by its file. Asked for the base, they now find its twin."""
    from .mammoth_twin import with_dualhsic

    table = table_of(models)
    key_of = {underscored(key): key for key in table}
    for position, word in enumerate(sys.argv):
        flag, _, asked = word.rpartition("=")
        is_model = flag == "--model" or sys.argv[position - 1] == "--model"
        name = underscored(asked)
        if not (is_model and name.endswith(_SUFFIX)) or name in key_of:
            continue
        base = name.removesuffix(_SUFFIX)
        sys.argv[position] = word.removesuffix(asked) + base
        base_class = table.get(key_of.get(base, ""))
        if isinstance(base_class, type):  # else Mammoth says what is wrong with the base
            twin = table[key_of[base]] = with_dualhsic(base_class, name)
            # The twin renames args.model, by which a fork may import the model's module later.
            module = sys.modules[f"models.{name}"] = importlib.import_module(f"models.{base}")
            if not hasattr(base_class, "get_parser"):  # before 2024, the module has it
                vars(module)["get_parser"] = twin.get_parser


def table_of(models: ModuleType) -> dict[str, Any]:
    """Each model's class by its name, or the error that importing it has raised."""
    if hasattr(models, "get_model_names"):
        models.get_model_names()  # this imports the files, some of which only then register their models
        return models.get_model_names()
    if not isinstance(getattr(models, "names", None), dict):
        raise UserError(
            f"{models.__file__} lacks a table of the models: Mammoth has the dictionary `names` there, or the"
            " function `get_model_names`."
        )
    return models.names


def main_of(root: Path) -> Path:
    lacking = [] if (root / "models/__init__.py").is_file() else ["models/__init__.py"]
    scripts = [script for script in (root / "main.py", root / "utils/main.py") if script.is_file()]
    lacking += [] if scripts else ["main.py or utils/main.py"]
    if lacking:
        raise UserError(
            f"{root} is not a checkout of Mammoth or of a fork: it lacks {', and '.join(lacking)}."
        )
    return scripts[0]


def import_mammoth(root: Path) -> ModuleType:
    main = main_of(root)
    for name in _CLAIMED_NAMES:
        origin = getattr(sys.modules.get(name), "__file__", None)
        if origin and root not in Path(origin).resolve().parents:
            raise UserError(f"Mammoth needs the module name {name}, which {origin} has. Use a fresh process.")
    sys.path[:0] = dict.fromkeys([str(root), str(main.parent)])
    os.chdir(root)
    restore_python_3_13_behaviour()
    with missing_packages_explained():
        utils = importlib.import_module("utils")
        if hasattr(utils, "setup_logging"):
            utils.setup_logging()
        with _datasets_that_lack_a_package_left_out():
            importlib.import_module("datasets")
        return importlib.import_module("models")


@contextlib.contextmanager
def _datasets_that_lack_a_package_left_out() -> Iterator[None]:
    """Mammoth imports every dataset at its start, and some need packages outside its requirements."""
    import_module, left_out = importlib.import_module, []

    def tolerant_import(name: str, package: str | None = None) -> ModuleType:
        try:
            return import_module(name, package)
        except ImportError as error:
            if not name.startswith("datasets.seq_"):
                raise
            left_out.append(f"{name.removeprefix('datasets.')} ({error.name or error})")
            return sys.modules.setdefault(name, ModuleType(name))

    importlib.import_module = tolerant_import
    try:
        yield
    finally:
        importlib.import_module = import_module
    if left_out:
        names = ", ".join(left_out)
        print(
            f"warning: these datasets of Mammoth lack a package, and are left out: {names}", file=sys.stderr
        )


@contextlib.contextmanager
def missing_packages_explained() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        is_its_own = str(error.name).partition(".")[0] in _CLAIMED_NAMES
        cure = "The checkout lacks that file." if is_its_own else "Install the package that has it."
        raise UserError(f"Mammoth needs the module {error.name}. {cure}") from error
