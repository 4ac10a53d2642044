"""Flags and help from declared settings."""

import argparse
import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, NoReturn, TypeVar

from ..config.setting import Setting, Settings, declared, show
from ..utils.errors import UserError, unknown

Group = TypeVar("Group", bound=Settings)
Words = dict[str, list[str]]
"""For each flag given, the words after it."""

_SHORT_FLAGS = {"code_optimization": ["-O"]}


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=24)

    def _format_args(self, action: argparse.Action, default_metavar: str) -> str:
        return str(action.metavar)


class Parser(argparse.ArgumentParser):
    """Collects each flag's words unparsed, so that a sweep can read several values where a run reads one."""

    def __init__(self, usage: str, description: str, epilog: str = "", takes_grids: bool = False) -> None:
        super().__init__(
            usage=f"python main.py {usage}",
            description=description,
            epilog=epilog,
            formatter_class=_Formatter,
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
        )
        # argparse would take -1e-3 and -2,-1 for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$|nan$)")
        self.settings: dict[str, Setting] = {}
        self._sections: dict[str, Any] = {}
        self.takes_grids = takes_grids
        self.read_config: Callable[[Sequence[str]], Words] | None = None
        self.from_file: set[str] = set()
        self._hidden: set[str] = set()
        self.explain_unknown: Callable[[str], UserError | None] = lambda name: None

    def add_settings(
        self,
        groups: Iterable[type[Settings]],
        defaults: Mapping[str, str] | None = None,
        shown: Container[str] | None = None,
    ) -> None:
        """`defaults` replaces the declared defaults in the help, and `shown` limits it to those flags."""
        for group in groups:
            if group.TITLE not in self._sections:
                self._sections[group.TITLE] = self.add_argument_group(group.TITLE)
            for name, entry in declared(group).items():
                if name in self.settings:
                    continue
                self.settings[name] = entry
                default = (defaults or {}).get(name) or show(entry.default) or "none"
                text = f"{entry.help} (default: {default})".replace("%", "%%")
                is_paths = entry.is_list and entry.kind is str and not entry.takes_names
                is_switch = entry.kind is bool and not self.takes_grids
                is_shown = shown is None or name in shown
                self._sections[group.TITLE].add_argument(
                    *_SHORT_FLAGS.get(name, []),
                    entry.flag,
                    dest=name,
                    nargs="?" if is_switch else "*",
                    const=[] if is_switch else None,
                    action="extend" if is_paths else "store",
                    metavar=_placeholder(entry),
                    help=text if is_shown else argparse.SUPPRESS,
                )

    def add_hidden(self, names: Iterable[str]) -> None:
        for name in sorted(set(names) - self.settings.keys()):
            self._hidden.add(name)
            self.add_argument(f"--{name}", nargs="*", help=argparse.SUPPRESS)

    def read(self, arguments: Sequence[str]) -> Words:
        namespace, rest = self.parse_known_args([_with_underscores(word) for word in arguments])
        flags = [word for word in rest if word.startswith("-")]
        if flags:
            name = flags[0].partition("=")[0]
            known = [entry.flag for entry in self.settings.values()]
            raise self.explain_unknown(name.lstrip("-")) or unknown("flag", name, known)
        if rest:
            raise UserError(f"{rest[0]!r} belongs to no flag. Put paths before the flags.")
        given = {
            name: [words] if isinstance(words, str) else words for name, words in vars(namespace).items()
        }
        if self.read_config and "config" in given:
            paths = given.pop("config")
            return self._checked(self.read_config(paths), paths[0], given) | given
        return given

    def values(self, words: Words) -> dict[str, Any]:
        return {name: one_value(self.settings[name], own) for name, own in words.items()}

    def _checked(self, words: Words, path: str, overridden: Words) -> Words:
        """A file's words, as flags would have given them. An empty value means none, or an empty list."""
        for name, own in words.items():
            if name not in self.settings and name not in self._hidden:
                raise UserError(
                    f"{path}: {self.explain_unknown(name) or unknown('setting', name, self.settings)}"
                )
            entry = self.settings.get(name)
            if entry and not own:
                if not (entry.is_list or entry.is_optional):
                    raise UserError(f"{path}: {name} needs a value.")
                is_free_text = entry.kind is str and not entry.choices
                words[name] = [] if is_free_text else ["none" if entry.is_optional else ""]
        self.from_file = words.keys() - overridden.keys()
        return {name: own for name, own in words.items() if own}

    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message}. See --help.")


def _with_underscores(word: str) -> str:
    if not re.match(r"--[\w-]+(=|$)", word):
        return word
    name, equals, value = word[2:].partition("=")
    return f"--{name.replace('-', '_')}{equals}{value}"


def _placeholder(entry: Setting) -> str:
    if entry.choices:
        return "{" + ",".join(map(str, entry.choices)) + "}"
    return {bool: "[0|1]", int: "N", float: "X", str: "TEXT"}[entry.kind] + (" ..." if entry.is_list else "")


def one_value(entry: Setting, words: Sequence[str]) -> Any:
    """What the words after a flag mean outside a sweep."""
    if not words and entry.kind is bool:
        return True
    if not words:
        raise UserError(f"{entry.flag} needs a value.")
    if len(words) > 1 and not entry.is_list:
        raise UserError(
            f"{entry.flag} takes one value, not {' '.join(words)}. The sweep command takes several."
        )
    return entry.parse(words[0] if len(words) == 1 else words)


def take_group(words: Words, group: type[Group]) -> Group:
    """Remove one group's flags from `words`, and return their values."""
    entries = declared(group)
    return group(**{name: one_value(entries[name], words.pop(name)) for name in entries if name in words})
