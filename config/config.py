"""The resolved settings of one run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from .layers import FLAG
from .setting import Setting, Settings

Group = TypeVar("Group", bound=Settings)


@dataclass(frozen=True)
class Config:
    """Every setting of one run. A model, a backbone and a dataset each get it when they are built.

    Attributes:
        values: Each setting's value, by name.
        settings: Each setting's declaration, by name.

    Example:
        weight = self.config.of(MySettings).my_weight
    """

    values: Mapping[str, Any]
    settings: Mapping[str, Setting]
    borrowed: Mapping[str, str] = field(default_factory=dict)
    """For each default without a source of its own, the cell that it was taken from."""
    origins: Mapping[str, str] = field(default_factory=dict, compare=False)
    """For each setting, what decided its value."""
    parts: Any = field(default=None, compare=False, repr=False)
    """The classes that the run is made of."""
    idle: Mapping[str, str] = field(default_factory=dict, compare=False)
    """For each setting that has no effect in this run, the cause."""

    def of(self, group: type[Group]) -> Group:
        """An instance of `group` with this run's values. Settings that the run lacks keep their defaults."""
        # Plain enough for torch.compile to trace, so that a graph is tied to the values that it read.
        values = {name: self.values[name] for name in group.__dataclass_fields__ if name in self.values}
        return group(**values)

    def asked_for(self, *names: str) -> list[str]:
        """Those of `names` that a flag has moved off their default."""
        flagged = (name for name in names if self.origins.get(name) == FLAG)
        return [name for name in flagged if self.values[name] != self.settings[name].default]

    def identity(self) -> dict[str, Any]:
        """The settings that can change the result."""
        return {name: value for name, value in self.values.items() if self.settings[name].shapes_result}

    def to_json(self) -> dict[str, Any]:
        plain = {
            name: list(value) if isinstance(value, tuple) else value for name, value in self.values.items()
        }
        return {**plain, "borrowed": dict(self.borrowed)}
