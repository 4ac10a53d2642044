import functools
import importlib
from pathlib import Path

from utils import YEAR


def get_all_models():
    return sorted(file.stem for file in Path("models").glob("[a-z]*.py"))


def _class_in(name):
    members = vars(importlib.import_module(f"models.{name}"))
    return next(value for key, value in members.items() if key.lower() == name.replace("_", ""))


def _classes_or_errors():
    found = {}
    for name in get_all_models():
        try:
            found[name.replace("_", "-")] = _class_in(name)
        except ImportError as error:
            found[name.replace("_", "-")] = error
    return found


if YEAR < 2024:
    names = {name: _class_in(name) for name in get_all_models()}
elif YEAR == 2024:
    get_model_names = functools.cache(_classes_or_errors)
else:
    REGISTERED_MODELS = {}

    def register_model(name):
        return lambda cls: REGISTERED_MODELS.setdefault(name.replace("_", "-"), {"class": cls})["class"]

    def get_model_names():
        return _classes_or_errors() | {name: entry["class"] for name, entry in REGISTERED_MODELS.items()}
