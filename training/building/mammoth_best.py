"""Mammoth's `--model_config best` and `--load_best_args` (commit e75a491), under our names."""

from typing import Any

from .registry import Method

_BATCH_32 = {"batch_size": 32, "sched_multistep_lr_gamma": 0.2}
_ONE_PASS = {"n_epochs": 1, "batch_size": 10, "width": 20, "augmentation": "none", "cosine_classifier": True}
_BEST: dict[tuple[str, str, int], dict[str, Any]] = {
    ("er", "seq-cifar10", 500): {"lr": 0.1},
    ("er_ace", "seq-cifar10", 200): {"lr": 0.1, "replay_from_task": 1, "mask_from_task": 1, **_ONE_PASS},
    ("der", "seq-cifar100", 500): {"lr": 0.03, "alpha": 0.3, **_BATCH_32},
    ("derpp", "seq-cifar100", 500): {"lr": 0.03, "alpha": 0.3, "beta": 0.5, **_BATCH_32},
    ("xder_rpc", "seq-cifar100", 500): {"lr": 0.03, "alpha": 0.1, "beta": 0.5, **_BATCH_32},
    ("xder", "seq-cifar100", 500): {
        "dp_weight": 3000,
        "simclr_num_aug": 4,
        "constr_eta": 0.1,
        "constr_margin": 0.3,
        **_BATCH_32,
    },
    ("agem", "seq-cifar10", 500): {"lr": 0.03},
    ("lwf", "seq-cifar10", 0): {"lr": 0.03},
    # For these, Mammoth's values are our published ones.
    **{(f"{base}_lider", "seq-cifar100", 500): {} for base in ("er_ace", "derpp")},
    **{(f"{base}_star", "seq-cifar10", 100): {} for base in ("er", "er_ace", "derpp", "xder_rpc")},
}


_FORMS: dict[str, dict[str, Any]] = {"bic": {"bic_weights": "mammoth"}, "xder": {"past_constraint": False}}
"""Where Mammoth's loss is not the paper's. Either flag brings these, on any dataset."""


def _in_mammoths_form(method: Method, values: dict[str, Any] | None) -> dict[str, Any] | None:
    return _FORMS[method.base] | (values or {}) if method.base in _FORMS else values


def best_values(method: Method, dataset: str, buffer_size: int) -> dict[str, Any] | None:
    """An add-on that Mammoth lacks takes its base's. None if Mammoth has no values that apply here."""
    name = "_".join([method.base, *(addon for addon in method.addons if addon in ("lider", "star"))])
    return _in_mammoths_form(method, _BEST.get((name, dataset, buffer_size)))


_SIZES = {
    **dict.fromkeys(("seq-mnist", "perm-mnist", "rot-mnist", "seq-cifar10", "seq-tinyimg"), (200, 500, 5120)),
    "seq-cifar100": (500, 2000),
}
_LWF = {"optim_wd": 5e-4}
_EWC = {"ewc_fisher": "labelled", "fisher_samples": None}
_GDUMB = {"fitting_epochs": 250, "optim_wd": 1e-6}
_BEST_ARGS: dict[str, Any] = {
    **{name: {dataset: {} for dataset in _SIZES} for name in ("er", "der", "derpp")},
    "sgd": {dataset: {} for dataset in _SIZES} | {"seq-cifar10": {"lr": 0.1}},
    "er_ace": {"seq-cifar100": {"lr": 0.03}},
    "agem": {dataset: {} for dataset in _SIZES if dataset != "seq-cifar100"},
    "icarl": {dataset: {} for dataset in _SIZES if dataset.startswith("seq")},
    **{name: {"seq-cifar100": own} for name, own in (("xder", {}), ("bic", {}), ("gdumb", _GDUMB))},
    "lwf": {
        "seq-mnist": {"alpha": 1, **_LWF},
        "seq-cifar10": {"lr": 0.01, "alpha": 3, **_LWF},
        "seq-tinyimg": {"lr": 0.01, "alpha": 1, **_LWF},
        "seq-cifar100": _LWF,
    },
    "sgd_oewc": {
        **{dataset: {"lr": 0.1, "ewc_lambda": 0.7, **_EWC} for dataset in ("perm-mnist", "rot-mnist")},
        "seq-mnist": {"ewc_lambda": 90, **_EWC},
        "seq-cifar10": {"ewc_lambda": 10, **_EWC},
        "seq-tinyimg": {"ewc_lambda": 25, **_EWC},
    },
}
"""Only where they differ from our defaults, which have its published rates and weights."""


def best_args(method: Method, dataset: str, buffer_size: int) -> dict[str, Any] | None:
    """Likewise, from Mammoth's older table."""
    name = "sgd_oewc" if method == ("sgd", ("oewc",)) else "sgd" if method.base == "joint" else method.base
    values = _BEST_ARGS.get(name, {}).get(dataset)
    if values is None or buffer_size not in (0, *_SIZES[dataset]):
        return _in_mammoths_form(method, None)
    if (name, buffer_size) == ("gdumb", 500):
        return values | {"optim_mom": 0.9}
    return _in_mammoths_form(method, values | {"n_epochs": 100} if dataset == "seq-tinyimg" else values)
