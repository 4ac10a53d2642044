"""Stacking add-ons on a method. However a combination is spelt, it gets one name and one class."""

import difflib
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...utils.errors import UserError, some
from .registry import ADDONS, MODELS, Method, is_addon, method_of, with_addon
from .term_views import with_term_views


class Incompatible(UserError):
    """An add-on cannot work on a method."""


class Composed(NamedTuple):
    model: str
    addons: tuple[str, ...]
    """Beyond those that `model` has by itself."""
    cls: Any


def compose(model: str, addons: Sequence[str] = ()) -> Composed:
    """One add-on gives the model named after the pair, if there is one; more give the base and a list."""
    model, suffixes = _split_name(model)
    name, root = MODELS.find(model)
    wanted = {ADDONS.find(addon)[0] for addon in (*suffixes, *addons)}
    own = method_of(root)
    if not wanted - set(own.addons):
        return Composed(name, (), root)
    if len(own.addons) == 1 and _named_pair(own.base, own.addons[0]) is root:
        name, root, wanted = own.base, MODELS[own.base], wanted | set(own.addons)
    extra = tuple(sorted(wanted - set(method_of(root).addons)))
    for addon in extra:
        _require_fit(addon, root, [ADDONS[other] for other in extra if other != addon])
    order = _outermost_first(extra)
    pairs = {addon: _named_pair(name, addon) for addon in order}
    if len(extra) == 1 and pairs[extra[0]]:
        return Composed(pairs[extra[0]].NAME, (), pairs[extra[0]])
    classes = tuple(pair or with_addon(root, ADDONS[addon]) for addon, pair in pairs.items())
    plugins = [addon for addon in order if addon in ADDONS.plugins]
    if len(plugins) > 1:
        classes = with_term_views(root, classes, tuple((addon, _all_before(addon)) for addon in plugins))
    return Composed(name, extra, _stacked("_".join([name, *extra]), classes))


def _all_before(addon: str, later: tuple[str, ...] = ()) -> frozenset[str]:
    """The add-ons that its AFTER names, and those that theirs name."""
    if addon in later:
        raise UserError(f"the add-ons {some(later)} each want to come after another. Change one's AFTER.")
    after = getattr(ADDONS[addon], "AFTER", ())
    names = [after] if isinstance(after, str) else after
    for name in names:
        meant = difflib.get_close_matches(name, ADDONS.names(), n=1, cutoff=0.8)
        if meant and not ADDONS.spelling(name):
            raise UserError(f"AFTER of the add-on {addon} names {name!r}. Did you mean {meant[0]}?")
    # One whose plugin is not loaded cannot be in the run.
    direct = set(filter(None, map(ADDONS.spelling, names)))
    return frozenset(direct.union(*(_all_before(name, (*later, addon)) for name in direct)))


def _outermost_first(addons: Sequence[str]) -> tuple[str, ...]:
    """An outer add-on runs after the inner ones. Those of plugins are outside all the bundled ones."""
    plugins = [addon for addon in addons if addon in ADDONS.plugins]
    # One that comes after another has more before it than that one has.
    plugins.sort(key=lambda addon: -len(_all_before(addon)))
    return (*plugins, *(addon for addon in addons if addon not in plugins))


def _split_name(model: str) -> tuple[str, list[str]]:
    """er_lider means er with lider, unless a model has that name."""
    text = model.replace("-", "_")
    for cut in (index for index, char in enumerate(text) if char == "_" and not MODELS.spelling(model)):
        if MODELS.spelling(text[:cut]) and ADDONS.spelling(text[cut + 1 :]):
            return text[:cut], [text[cut + 1 :]]
    return model, []


def _named_pair(base: str, addon: str) -> Any:
    name = MODELS.spelling(f"{base}_{addon}")
    return MODELS[name] if name and method_of(MODELS[name]) == Method(base, (addon,)) else None


def _require_fit(name: str, base: Any, others: Sequence[type]) -> None:
    addon = ADDONS[name]
    reason = addon.why_not_on(base) if hasattr(addon, "why_not_on") else None
    for ancestor in (cls for cls in addon.__mro__[1:] if "NAME" in vars(cls)):
        if is_addon(ancestor) and (ancestor in others or issubclass(base, ancestor)):
            reason = f"it is a variant of {ancestor.NAME}, which is there already"
        elif not is_addon(ancestor) and not issubclass(base, ancestor):
            reason = f"it is written for {ancestor.NAME}"
    if reason:
        raise Incompatible(f"the add-on {name} does not fit the model {base.NAME}: {reason}.")


@functools.cache
def _stacked(name: str, classes: tuple[type, ...]) -> type:
    """The classes come in a fixed order, so the terms add up in one order and round alike."""
    try:
        return type(name, classes, {"NAME": name, "__module__": __name__})
    except TypeError as error:
        raise Incompatible(f"the classes behind {name} cannot be combined: {error}") from error
