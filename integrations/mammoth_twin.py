"""A subclass of any Mammoth model, with the HSIC terms added. mammoth_step.py has its step."""

import argparse
import copy
import functools
import sys
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from ..config.hsic import HSIC_WEIGHTS
from ..utils.errors import UserError
from . import mammoth_checks
from .mammoth_buffers import LabelledImages
from .mammoth_companion import Companion
from .mammoth_flags import Flags
from .mammoth_names import TwinName, share_with_twin, underscored
from .mammoth_python import restore_python_3_13_behaviour
from .mammoth_step import twins_step
from .unfit import refusing


def with_dualhsic(model_class: Any, name: str | None = None) -> Any:
    """Return a subclass of one of Mammoth's models that also trains on DualHSIC's terms.

    The model must keep labelled images in a `Buffer`, and step an optimiser in its `observe`. Its code
    stays as it is. The subclass has the flags of DualHSIC besides the model's own.

    Args:
        model_class: A subclass of `ContinualModel`, from any generation of Mammoth.
        name: The subclass's `NAME`. By default it is the model's, followed by _dualhsic.

    Example:
        MyMethodDualHSIC = with_dualhsic(MyMethod)
    """
    for needed in ("NAME", "observe"):
        if not getattr(model_class, needed, None):
            raise UserError(f"{model_class.__name__} is no model of Mammoth: it lacks {needed}.")
    restore_python_3_13_behaviour()  # Mammoth's own main.py imports its models before it builds its parser
    twin = _twin_class(model_class, name or f"{underscored(model_class.NAME)}_dualhsic")
    share_with_twin(model_class, twin)
    return twin


@functools.cache
def _twin_class(model_class: Any, name: str) -> Any:
    class Twin(_Twin, model_class):
        NAME = TwinName.of(name, model_class.NAME)
        COMPATIBILITY = [
            own for own in getattr(model_class, "COMPATIBILITY", ()) if own != "general-continual"
        ]
        DUALHSIC_BASE = model_class
        DUALHSIC_FLAGS = Flags(model_class)

        @staticmethod
        def get_parser(parser: Any = None) -> argparse.ArgumentParser:
            return Twin.DUALHSIC_FLAGS.parser(parser)

        @functools.wraps(model_class.observe)  # Mammoth reads from the signature which arguments to pass
        def observe(self, inputs: Tensor, labels: Tensor, *arguments: Any, **named: Any) -> Any:
            with refusing(self), twins_step(self, LabelledImages(inputs, labels)):
                loss = super().observe(inputs, labels, *arguments, **named)
                # For W&B, Mammoth takes the variables of the last function to return. That must be this one.
                if getattr(sys.getprofile(), "__module__", None) == "utils.magic":
                    sys.setprofile(None)
            return loss

    Twin.__name__ = Twin.__qualname__ = f"{model_class.__name__}DualHSIC"
    return Twin


class _Twin:
    """What every twin adds to its base, besides its flags and its step."""

    NAME: ClassVar[str]
    DUALHSIC_BASE: ClassVar[Any]
    DUALHSIC_FLAGS: ClassVar[Flags]
    args: argparse.Namespace

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        with refusing(self):
            mammoth_checks.require_contract(self)
            values = self.DUALHSIC_FLAGS.values_in(self.args)
            self.dualhsic = Companion(str(self.NAME), values, seed=getattr(self.args, "seed", None) or 0)
            _introduce(self.dualhsic, self.DUALHSIC_FLAGS)
            if self.dualhsic.settings.has_a_term:
                mammoth_checks.require_tasks_and_rows(self)
        _log_under_own_name(self.args, str(self.NAME))

    def begin_task(self, *arguments: Any, **named: Any) -> Any:
        dataset = arguments[0] if arguments else named.get("dataset")
        with refusing(self), self.dualhsic.busy():
            mammoth_checks.require_that_the_task_had_terms(self)
            mammoth_checks.require_setting(self, getattr(dataset, "SETTING", None))
            self.dualhsic.tasks.begin(dataset)
            return getattr(super(), "begin_task", _nothing)(*arguments, **named)

    def end_task(self, *arguments: Any, **named: Any) -> Any:
        with refusing(self), self.dualhsic.busy():
            mammoth_checks.require_that_the_task_had_terms(self)
            self.dualhsic.tasks.end()
            return getattr(super(), "end_task", _nothing)(*arguments, **named)

    def autolog_wandb(self, variables: Mapping[str, Any], *others: Any, **named: Any) -> Any:
        terms = {f"loss_{name}": term for name, term in self.dualhsic.latest_terms.items()}
        return super().autolog_wandb({**variables, **terms}, *others, **named)  # type: ignore[misc]

    def state_dict(self, *arguments: Any, **named: Any) -> Any:
        """The head is an attribute of the result and none of its keys, so that the base loads it too."""
        state = super().state_dict(*arguments, **named)  # type: ignore[misc]
        if isinstance(state, OrderedDict) and "dualhsic" in vars(self):  # a model may ask while it is built
            vars(state)["dualhsic"] = self.dualhsic.head_state()
        return state

    def load_state_dict(self, state: Mapping[str, Any], *arguments: Any, **named: Any) -> Any:
        head, state = _head_and_rest(state)
        if head:  # a checkpoint of the base has none
            self.dualhsic.load_head(head)
        return super().load_state_dict(state, *arguments, **named)  # type: ignore[misc]

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Forks save the whole model, and pickle cannot find a class that a function has made."""
        reduced: Any = super().__reduce_ex__(protocol)
        if _Twin not in type(self).__bases__:
            return reduced
        return _blank_twin, (self.DUALHSIC_BASE, str(self.NAME)), *reduced[2:]


def _blank_twin(model_class: Any, name: str) -> Any:
    return object.__new__(_twin_class(model_class, name))


def _nothing(*arguments: Any, **named: Any) -> None:
    """Before 2024, a model need not have `begin_task` and `end_task`."""


def _head_and_rest(state: Any) -> tuple[dict[str, Tensor], Any]:
    """A stored checkpoint may have the head among its keys."""
    keys = [key for key in state if key.startswith("dualhsic.")]
    if not keys:
        return getattr(state, "dualhsic", {}), state
    rest = copy.copy(state)
    return {key.removeprefix("dualhsic."): rest.pop(key) for key in keys}, rest


def _introduce(companion: Companion, flags: Flags) -> None:
    settings = companion.settings
    if settings.has_a_term:
        weights = ", ".join(f"{name} {getattr(settings, name)}" for name in HSIC_WEIGHTS)
        labels = " It is a placebo, whose terms see shuffled labels." if settings.placebo else ""
        companion.say(
            f"It adds the HSIC terms from the second task on ({weights}).{labels} They reuse the model's"
            " passes if its step is plain, and make their own if not. It will say which."
        )
    else:
        companion.say("It is a control, and adds no HSIC terms.")
    changes = "; ".join(companion.recipe.changes())
    companion.say(f"As in the authors' code, {changes}." if changes else "It changes nothing else.")
    for name, ours in flags.renamed.items():
        companion.say(f"--{name} is the model's own flag. That of DualHSIC is --{ours}.")


def _log_under_own_name(args: argparse.Namespace, name: str) -> None:
    """In the older generations, the command starts a twin under the name of its base."""
    started_as = getattr(args, "model", name)
    if underscored(started_as) != underscored(name):
        args.model = name
        if getattr(args, "ckpt_name", None):
            args.ckpt_name = args.ckpt_name.replace(f"{started_as}_{args.dataset}", f"{name}_{args.dataset}")
