"""When a run needs the folder own_images/. A plain run on a bundled benchmark imports nothing of it."""

import functools
from pathlib import Path
from typing import Any

from ...config.config import Config
from ...config.general import Data
from ...config.own_images import Extension, LayoutChoices
from ...config.setting import declared_in
from ...datasets.utils.file_benchmark import is_archive
from ...utils import on_demand
from .registry import DATASETS, MODELS


def is_asked_for(config: Config) -> bool:
    """Whether the settings tell so. The data may yet turn out to need it."""
    flags = declared_in([LayoutChoices, Extension]).keys() & config.values.keys()
    if any(config.values[name] != config.settings[name].default for name in flags):
        return True
    path = Path(config.of(Data).data_path or "").expanduser()
    may_be_a_manifest = path.is_file() and not is_archive(path)
    # A plugin's model may inherit from one that is there.
    models = [vars(cls).get("NAME") for cls in config.parts.model.__mro__]
    return (
        may_be_a_manifest
        or config.values["dataset"] not in DATASETS.in_folder()
        or any(name in on_demand.names(MODELS.what) for name in models)
    )


def full_benchmark(config: Config) -> Any:
    """The run's dataset, made to read any layout and to know each image."""
    return _with_mixins(config.parts.dataset)(config)


@functools.cache
def _with_mixins(dataset: type) -> type:
    """The dataset's own methods win over those of the mixins."""
    mixins = [
        mixin
        for mixin in on_demand.load_all("dataset mixin")
        if issubclass(dataset, mixin.MIXES_INTO) and not issubclass(dataset, mixin)
    ]
    return type(dataset.__name__, (dataset, *mixins), {"__module__": __name__})
