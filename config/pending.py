"""A run's values while each group of settings applies its own rules to them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..utils.errors import UserError
from .layers import FLAG
from .setting import Setting


@dataclass(frozen=True)
class PendingConfig:
    values: dict[str, Any]
    origins: dict[str, str]
    settings: Mapping[str, Setting]
    idle: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def derive(self, name: str, value: Any, origin: str) -> None:
        """Set a value that follows from others. `origin` is what --dry_run shows as its cause."""
        self.values[name], self.origins[name] = value, origin

    def note_idle(self, cause: str, *names: str) -> None:
        """Say that these settings have no effect. A flag for one gets a warning, and no search tries it."""
        for name in names:
            self.idle.setdefault(name, cause)

    def need(self, what: str, is_there: object, *names: str) -> None:
        """Say that the settings `names` are idle without `what`, which the run has if `is_there`.

        Without it, a flag for one of them is refused, and a value from elsewhere is reset.
        """
        if is_there:
            return
        self.note_idle(f"it needs {what}", *names)
        for name in names:
            if self[name] == self.settings[name].default:
                continue
            if self.origins[name] == FLAG:
                raise UserError(f"--{name} would be ignored: it needs {what}.")
            self.derive(name, self.settings[name].default, f"unused without {what}")

    def exclude(self, name: str, *others: str) -> None:
        """Refuse a run in which `name` is set together with one of the others."""
        for other in others:
            if self[name] and self[other]:
                raise UserError(f"--{name} and --{other} exclude each other. Drop one.")
