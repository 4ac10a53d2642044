"""Keeping the add-ons of several plugins from seeing each other's loss terms, unless they ask to.

Add-ons are classes that wrap each other, so an outer one would see the terms of an inner one. Which is the
outer one must not matter. So a thin class between each two hands every add-on only the terms that it may see.
"""

import functools
from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

from ...utils.errors import UserError


class _Ledger:
    """The terms of one step: those that all plugins see, and what each has made of them."""

    def __init__(self, shared: Mapping[str, Any]) -> None:
        self._shared = shared
        self._changes: dict[str, dict[str, Any]] = {}
        """For each add-on, its new and changed terms. A term that it has removed is None."""

    def terms_with(self, addons: Container[str]) -> dict[str, Any]:
        terms = dict(self._shared)
        for addon, changes in self._changes.items():
            if addon in addons:
                terms |= changes
        return {name: term for name, term in terms.items() if term is not None}

    def hand_out(self, before: Container[str]) -> dict[str, Any]:
        """Copies, so that a change in place shows, and reaches no other add-on."""
        self._handed_out = {name: term.clone() for name, term in self.terms_with(before).items()}
        return dict(self._handed_out)

    def take_back(self, addon: str, before: Container[str], terms: Mapping[str, Any]) -> None:
        given = self._handed_out
        changes = {}
        for name, term in terms.items():
            was_changed_in_place = term._version > 0
            if name not in given or term is not given[name] or was_changed_in_place:
                changes[name] = term
        changes |= dict.fromkeys(given.keys() - terms.keys())
        for other, others_changes in self._changes.items():
            contested = sorted(changes.keys() & others_changes.keys())
            if contested and other not in before:
                raise UserError(
                    f"the add-ons {addon} and {other} both set the term {contested[0]}. Say which comes"
                    f" later, as with AFTER = [{other!r}] in {addon}."
                )
        self._changes[addon] = changes


_Addon = tuple[str, frozenset[str]]
"""An add-on's name, and those that it comes after."""


def _between(root: Any, inner: _Addon | None, outer: _Addon | None, every: Container[str]) -> type:
    class TermView(root):
        def compute_loss(self, inputs: Any, labels: Any) -> Any:
            step = super().compute_loss(inputs, labels)
            if inner is None:
                self._ledger = _Ledger(step.terms)
            else:
                self._ledger.take_back(*inner, step.terms)
            if outer is None:
                terms = self._ledger.terms_with(every)
                del self._ledger  # or it would keep the step's graph alive
                return replace(step, terms=terms)
            return replace(step, terms=self._ledger.hand_out(outer[1]))

    return TermView


@functools.cache
def with_term_views(root: Any, classes: tuple[type, ...], plugins: tuple[_Addon, ...]) -> tuple[type, ...]:
    """`classes` begins with one for each of `plugins`, the outermost first. Views go around each."""
    every = {name for name, _ in plugins}
    stack = [_between(root, plugins[0], None, every)]
    for cls, outer, inner in zip(classes, plugins, [*plugins[1:], None], strict=False):
        stack += [cls, _between(root, inner, outer, every)]
    return (*stack, *classes[len(plugins) :])


def is_term_view(cls: type) -> bool:
    return cls.__module__ == __name__
