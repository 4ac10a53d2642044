"""From the settings that a user gave to all the settings of a run.

A flag beats the preset, which beats the default. Among defaults, the more specific class wins: the
declaration, the backbone, the dataset, then the model from its base to its last subclass.
"""

import difflib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ...config.config import Config
from ...config.general import GENERAL, Evaluation, Experiment, Rehearsal
from ...config.layers import FLAG, Layer, deciding, declared_by, published_by, value_in
from ...config.pending import PendingConfig
from ...config.presets import preset_layers
from ...config.setting import Setting, Settings, declared, declared_in
from ...utils import on_demand
from ...utils.errors import UserError, unknown
from . import registry
from .composition import compose
from .declarations import all_groups, groups_of
from .idle import note_idle_settings
from .mammoth_best import best_args, best_values
from .plugin_code import VALUE_TABLES, is_bundled


class Parts(NamedTuple):
    """The classes that a run is made of."""

    model: Any
    dataset: Any
    backbone: Any
    classifier: Any
    buffer_policy: Any
    """None for a model without a buffer."""


def _choose_parts(given: Mapping[str, Any]) -> tuple[dict[str, Any], Parts]:
    """The settings that name classes, in their usual spelling, and those classes."""
    chosen = {
        name: entry.parse(given[name]) if name in given else entry.default
        for name, entry in declared(Experiment).items()
    }
    registry.load_plugins(chosen["plugin"])
    if "dataset" not in given and given.get("data_path") is not None:
        chosen["dataset"] = next(iter(on_demand.names("dataset of a path")), chosen["dataset"])
    chosen["dataset"], dataset = registry.DATASETS.find(chosen["dataset"])
    if "model" not in given:
        chosen["model"] = value_in(preset_layers(chosen["preset"], ()), "model", chosen["model"])
    chosen["model"], chosen["addons"], model = compose(chosen["model"], chosen["addons"])
    classes = [*dataset.__mro__[::-1], *model.__mro__[::-1]]
    layers = [
        *declared_by(classes, "DEFAULTS"),
        *preset_layers(chosen["preset"], classes),
        Layer(FLAG, given),
    ]

    def find(kind: registry.Registry, group: type[Settings], name: str) -> Any:
        entry = declared(group)[name]
        chosen[name], cls = kind.find(entry.parse(value_in(layers, name, entry.default)))
        return cls

    backbone = find(registry.BACKBONES, Experiment, "backbone")
    classifier = find(registry.CLASSIFIERS, Evaluation, "classifier")
    has_buffer = Rehearsal in groups_of(model)
    policy = find(registry.BUFFER_POLICIES, Rehearsal, "buffer_policy") if has_buffer else None
    return chosen, Parts(model, dataset, backbone, classifier, policy)


def _default_layers(parts: Parts, dataset: str, buffer_size: int | None = None) -> list[Layer]:
    """The defaults that the parts bring, from the weakest to the strongest.

    Values that we tuned beat published ones, and a plugin's own DEFAULTS beat both. Without `buffer_size`,
    the published values are left out.
    """
    tuned = declared_by(parts.dataset.__mro__[::-1], "TUNED") + [
        Layer(table.origin, table.values.get(dataset, {}))
        for table in declared_by(parts.model.__mro__[::-1], "TUNED_ON")
    ]
    layers = declared_by([*parts.backbone.__mro__[::-1], *parts.dataset.__mro__[::-1]], "DEFAULTS")
    users_own: list[Layer] = []
    for cls in parts.model.__mro__[::-1]:
        published = [] if buffer_size is None else published_by(cls, dataset, buffer_size or 1)
        if is_bundled(cls):
            layers += declared_by([cls], "DEFAULTS") + published
        else:
            users_own += declared_by([cls], "DEFAULTS")
            users_own += [
                layer._replace(values={k: v for k, v in layer.values.items() if k not in deciding(tuned)})
                for layer in published
            ]
    return layers + tuned + users_own


def _groups(parts: Parts) -> list[type[Settings]]:
    """The groups of settings that the run reads, with those of plugins last."""
    groups = dict.fromkeys([*GENERAL, *(group for cls in parts if cls for group in groups_of(cls))])
    return sorted(groups, key=lambda group: not is_bundled(group))


def _declarations(groups: list[type[Settings]]) -> dict[str, Setting]:
    settings: dict[str, Setting] = {}
    for group in groups:
        taken = sorted(declared(group).keys() & settings.keys())
        if taken:
            raise UserError(
                f"{group.__name__} declares --{taken[0]}, which exists already. Call it my_{taken[0]}."
            )
        settings |= declared(group)
    return settings


def settings_taken(given: Mapping[str, Any]) -> dict[str, Setting]:
    """The settings that the chosen parts read."""
    return _declarations(_groups(_choose_parts(given)[1]))


def unknown_keys(parts: Parts) -> Iterator[tuple[str, str, str | None]]:
    """Keys in the user's tables of values that name no setting: table, key, and what was probably meant."""
    for cls in (cls for part in parts if part for cls in part.__mro__ if not is_bundled(cls)):
        for table in vars(cls).keys() & set(VALUE_TABLES):
            known = declared_in(all_groups())
            for key in sorted(set(_keys(vars(cls)[table])) - known.keys()):
                close = difflib.get_close_matches(key, known, n=1, cutoff=0.8)
                yield f"{cls.__name__}.{table}", key, close[0] if close else None


def _keys(table: Mapping[Any, Any]) -> Iterator[str]:
    for key, value in table.items():
        yield from _keys(value) if isinstance(value, Mapping) else [str(key)]


def _foreign(name: str, chosen: Mapping[str, Any]) -> UserError:
    """The error for a setting that none of the run's parts reads."""
    for kind in registry.REGISTRIES:
        for cls in kind.classes():
            if name not in declared_in(groups_of(cls)):
                continue
            if kind in (registry.CLASSIFIERS, registry.BUFFER_POLICIES):
                flag = kind.what.replace(" ", "_")
                return UserError(f"--{name} would be ignored: it needs --{flag} {vars(cls)['NAME']}.")
            owner = kind.what if kind.what in chosen else "model"
            return UserError(f"the {owner} {chosen[owner]} would ignore --{name}. Drop the flag.")
    return unknown("setting", name, declared_in(all_groups()))


def _buffer_size(layers: list[Layer], parts: Parts) -> int:
    """How many images the buffer holds after the last task. 0 without a buffer."""
    per_class, n_classes = value_in(layers, "buffer_per_class"), getattr(parts.dataset, "N_CLASSES", None)
    return per_class * n_classes if per_class and n_classes else value_in(layers, "buffer_size", 0)


def _check_parts(
    given: Mapping[str, Any], chosen: Mapping[str, Any], parts: Parts, settings: Mapping[str, Setting]
) -> None:
    """Refuse flags that no part reads, and parts that do not fit each other."""
    foreign = sorted(given.keys() - settings.keys())
    if foreign:
        raise _foreign(foreign[0], chosen)
    reason = parts.classifier.why_not_on(parts.model)
    if reason:
        raise UserError(f"--classifier {chosen['classifier']} does not fit {chosen['model']}: {reason}.")
    if given.get("eval_every") and parts.classifier.IS_FITTED:
        raise UserError(
            f"--eval_every needs --classifier linear or ncm: {chosen['classifier']} is fitted at a task's"
            " end."
        )
    # A saved run gives every value itself, and so opens whatever its classes' tables say.
    if any(entry.shapes_result and name not in given for name, entry in settings.items()):
        for table, key, meant in unknown_keys(parts):
            if meant:
                raise UserError(f"{table} has the key {key!r}, which is no setting. Did you mean {meant}?")


def _layers(
    given: Mapping[str, Any], chosen: Mapping[str, Any], parts: Parts, settings: Mapping[str, Setting]
) -> list[Layer]:
    """Every source of values, from the weakest to the strongest."""
    declarations = Layer("default", {name: entry.default for name, entry in settings.items()})
    flags = Layer(FLAG, {name: settings[name].parse(value) for name, value in given.items()})
    classes = [*parts.dataset.__mro__[::-1], *parts.model.__mro__[::-1]]
    overrides = [*preset_layers(chosen["preset"], classes), flags]
    # The buffer's size picks the published values, so it is decided without them.
    size = _buffer_size([declarations, *_default_layers(parts, chosen["dataset"]), *overrides], parts)
    layers = [declarations, *_default_layers(parts, chosen["dataset"], size)]
    if chosen["model_config"] == "best":
        best = best_values(registry.method_of(parts.model), chosen["dataset"], size)
        layers.append(Layer("--model_config best", best or {}))
    if chosen["load_best_args"]:
        best = best_args(registry.method_of(parts.model), chosen["dataset"], size)
        layers.append(Layer("--load_best_args", best or {}))
    return layers + overrides


def resolve(given: Mapping[str, Any]) -> Config:
    """The whole configuration, for the settings that a user gave by name."""
    chosen, parts = _choose_parts(given)
    groups = _groups(parts)
    settings = _declarations(groups)
    _check_parts(given, chosen, parts, settings)

    layer_of = deciding(_layers(given, chosen, parts, settings))
    values = {name: entry.parse(layer_of[name].values[name]) for name, entry in settings.items()} | chosen
    pending = PendingConfig(values, {name: layer_of[name].origin for name in settings}, settings)
    for group in groups:
        group.apply_rules(pending)

    borrowed = {
        name: layer_of[name].borrowed_from for name in sorted(settings) if layer_of[name].borrowed_from
    }
    if parts.buffer_policy:  # a rule may have chosen another
        parts = parts._replace(buffer_policy=registry.BUFFER_POLICIES[values["buffer_policy"]])
    config = Config(values, settings, borrowed, pending.origins, parts, pending.idle)
    note_idle_settings(pending, parts, parts.dataset.planned_tasks(config))
    return config
