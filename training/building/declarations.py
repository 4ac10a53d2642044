"""Every group of settings that exists, whichever model, dataset and backbone a run has."""

from collections.abc import Iterable

from ...config.general import GENERAL
from ...config.setting import BUDGET, METHOD, PROBLEM, Settings, declared_in
from .plugin_code import is_bundled
from .registry import BACKBONES, DATASETS, REGISTRIES


def groups_of(cls: type) -> list[type[Settings]]:
    """Bases first, so that mixins add up."""
    return [group for base in reversed(cls.__mro__) for group in vars(base).get("SETTINGS", ())]


def all_groups() -> list[type[Settings]]:
    """The bundled groups, then those of loaded plugins. This imports torch."""
    return _groups_of_all(cls for registry in REGISTRIES for cls in registry.classes())


def core_groups() -> list[type[Settings]]:
    """As `all_groups`, without importing the parts in own_images/."""
    return _groups_of_all(cls for registry in REGISTRIES for cls in registry.core_classes())


def _groups_of_all(classes: Iterable[type]) -> list[type[Settings]]:
    groups = [group for cls in classes for group in groups_of(cls)]
    return sorted(dict.fromkeys([*GENERAL, *groups]), key=lambda group: not is_bundled(group))


def what_settings_shape() -> dict[str, str]:
    """For each setting that can change a result: the problem, the budget or the method."""
    unless_declared = {}
    for registry, shapes in ((BACKBONES, BUDGET), (DATASETS, PROBLEM)):
        groups = [group for cls in registry.classes() for group in groups_of(cls)]
        unless_declared.update(dict.fromkeys(declared_in(groups), shapes))
    return {
        name: entry.shapes or unless_declared.get(name, METHOD)
        for name, entry in declared_in(all_groups()).items()
        if entry.shapes_result
    }


def what_plugin_settings_shape(parts: Iterable[type | None]) -> dict[str, str]:
    """A run records these, so that a report knows them without the plugin."""
    own = declared_in(group for cls in parts if cls for group in groups_of(cls) if not is_bundled(group))
    if not own:
        return {}
    return {name: shapes for name, shapes in what_settings_shape().items() if name in own}
