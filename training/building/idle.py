"""The settings that a run's method or its few tasks leave without effect.

Those that other settings leave so are noted by their own group, in `apply_rules`.
"""

from typing import Any

from ...config.pending import PendingConfig
from ...config.setting import declared, declared_in
from .declarations import groups_of
from .mammoth_best import best_args, best_values
from .registry import is_addon, method_of


def note_idle_settings(pending: PendingConfig, parts: Any, n_tasks: int | None) -> None:
    """`n_tasks` is how many tasks the model will have learnt, if the settings alone tell."""
    model = parts.model
    _note_missing_best_values(pending, model)
    if parts.buffer_policy and not (model.REPLAY_BATCHES or pending["addons"] or pending["bn_reestimate"]):
        pending.note_idle(f"{model.NAME} draws no replay batches", "minibatch_size")
    if n_tasks == 1:
        for addon in model.__mro__:
            if is_addon(addon) and getattr(addon, "NEEDS_EARLIER_TASKS", False):
                own = declared_in(vars(addon).get("SETTINGS", ()))
                pending.note_idle("it acts from the second task on, and this run has one", *own)
    if n_tasks and n_tasks < _first_task_with_old_images(pending, parts.buffer_policy):
        for group in groups_of(model):
            if group.NEEDS_OLD_IMAGES:
                pending.note_idle(
                    "this run ends before it uses anything of an earlier task", *declared(group)
                )


def _note_missing_best_values(pending: PendingConfig, model: type) -> None:
    dataset, buffer_size = pending["dataset"], pending.values.get("buffer_size", 0)
    cell = f"{pending['model']} on {dataset}" + (f" with a buffer of {buffer_size}" if buffer_size else "")
    for name, is_asked_for, values_of in (
        ("model_config", pending["model_config"] == "best", best_values),
        ("load_best_args", pending["load_best_args"], best_args),
    ):
        if is_asked_for and values_of(method_of(model), dataset, buffer_size) is None:
            pending.note_idle(
                f"Mammoth has no values for {cell} that apply here, so the defaults are used", name
            )


def _first_task_with_old_images(pending: PendingConfig, buffer_policy: Any) -> int:
    """Counted from 1."""
    from ...models.buffer_policies.base import BufferPolicy  # --help needs no torch

    if not buffer_policy:
        return 2
    first = pending.values.get("replay_from_task", 1)
    fills_each_step = buffer_policy.offer is not BufferPolicy.offer
    return first if fills_each_step else max(first, 2)
