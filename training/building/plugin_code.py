"""Which of the user's source files a run is made of, with their digests."""

import contextlib
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...config.config import Config
from ...utils.source_code import compute_source_digest, find_import_closure, get_module_files, is_source_in

VALUE_TABLES = ("DEFAULTS", "PUBLISHED", "PUBLISHED_ON", "TUNED", "TUNED_ON")
"""Class attributes that give values to settings."""

_PACKAGE = __name__.rsplit(".", 3)[0]


@dataclass
class _Source:
    """A file and those that it imports from its directory, as they were when it was executed."""

    path: Path
    root: Path
    digests: dict[str, str] = field(default_factory=dict)

    def add_files(self, paths: Iterable[Path]) -> None:
        own_paths = [path for path in paths if is_source_in(path, self.root)]
        for path in sorted(find_import_closure(own_paths, self.root)):
            self.digests.setdefault(path.relative_to(self.root).as_posix(), compute_source_digest(path))


_sources: dict[Any, _Source] = {}
"""By the class, or the estimator's name, that the file defines."""
_plugin_sources: dict[Path, _Source] = {}


def is_bundled(definition: Any) -> bool:
    """Whether a class or a function is the project's own."""
    return definition.__module__.startswith(f"{_PACKAGE}.")


def get_plugin_classes(cls: type) -> list[type]:
    return [
        c
        for c in cls.__mro__
        if not is_bundled(c) and c.__module__.split(".")[0] not in ("torch", "builtins")
    ]


@contextlib.contextmanager
def record_plugin(path: Path) -> Iterator[None]:
    """The plugin file is executed inside. Modules that it imports dynamically are recorded too."""
    source = _plugin_sources[path] = _Source(path, path.parent)
    known_modules = set(sys.modules)
    yield
    source.add_files([path, *get_module_files(sys.modules.keys() - known_modules)])


def _remember(key: Any, definition: Any) -> None:
    """When a definition is registered, its file still holds the code that will run."""
    with contextlib.suppress(OSError, TypeError):  # a notebook has no file
        path = Path(inspect.getfile(definition)).resolve()
        source = _plugin_sources.get(path)
        if source is None:
            package_depth = definition.__module__.count(".") + (path.name == "__init__.py")
            source = _Source(path, path.parents[package_depth])
            source.add_files([path])
        _sources[key] = source


def remember_source(cls: type) -> None:
    for plugin_class in get_plugin_classes(cls):
        if plugin_class not in _sources:
            _remember(plugin_class, plugin_class)


def remember_estimator(name: str, function: Callable[..., Any]) -> None:
    _remember(name, function)


def _get_sources(config: Config) -> list[_Source]:
    """Those of the run's classes and its estimator. A plugin that registers nothing may patch any run."""
    keys = [cls for component in config.parts if component for cls in get_plugin_classes(component)]
    sources = [_sources.get(key) for key in (*keys, config.values.get("estimator"))]
    for file in config.values["plugin"]:
        plugin = _plugin_sources.get(Path(file).expanduser().resolve())
        if plugin and not any(plugin.path == source.path for source in _sources.values()):
            sources.append(plugin)
    return list(filter(None, sources))


def get_code_digests(
    config: Config, module_names: Iterable[str] = (), file_names: Iterable[str] = ()
) -> dict[str, str]:
    """The digests of the user's files that a run with these settings executes.

    Args:
        config: The run's settings.
        module_names: Further modules that the run has imported while it trained.
        file_names: The files that a stored run has recorded, which may include such modules.
    """
    digests: dict[str, str] = {}
    for source in _get_sources(config):
        further = _Source(source.path, source.root)
        unknown_files = [source.root / name for name in file_names if name not in source.digests]
        further.add_files([*get_module_files(module_names), *unknown_files])
        for name, digest in (further.digests | source.digests).items():
            # Plugins in two directories may have files of one name.
            digests[name if digests.get(name, digest) == digest else f"{source.root.name}/{name}"] = digest
    return digests
