"""The figures of a group besides its main accuracy: other views of it, other classifiers, and the cost."""

from statistics import fmean

from ...training.building.registry import CLASSIFIERS
from .groups import Group
from .metrics import METRICS

_KEPT = ("images", "logits", "statistics", "old_networks")


def accuracies(group: Group) -> dict[str, list[float]]:
    """By the name of the CSV column, one value a seed."""
    kind = "domain_il" if group.first.is_domain_il else "class_il"
    return {
        **{name: group.metric(name) for name in METRICS if name not in ("accuracy", "task_il", "forgetting")},
        "seen_classes_accuracy": group.recorded("seen_classes", "accuracy"),
        "seen_classes_forgetting": group.recorded("seen_classes", "forgetting"),
        **{
            f"{name}_accuracy": group.recorded("classifiers", name, kind, "accuracy")
            for name in CLASSIFIERS.names()
        },
    }


def costs(group: Group) -> dict[str, float | None]:
    found = {
        "training_flop": group.recorded("cost", "training_flop"),
        **{f"kept_bytes_{kind}": group.recorded("cost", "kept_bytes", kind) for kind in _KEPT},
        "prediction_flop": group.recorded("cost", "prediction_flop"),
    }
    return {name: fmean(values) if values else None for name, values in found.items()}


def cost_cells(group: Group) -> dict[str, str]:
    found = costs(group)
    kept = [found[f"kept_bytes_{kind}"] for kind in _KEPT]
    return {
        "TFLOP": _in_teraflop(found["training_flop"]),
        "kept MB": "" if None in kept else f"{sum(part or 0 for part in kept) / 1e6:.2f}",
    }


def _in_teraflop(flop: float | None) -> str:
    if flop is None:
        return ""
    teraflop = flop / 1e12
    return f"{teraflop:,.0f}" if teraflop >= 100 else f"{teraflop:.3g}"
