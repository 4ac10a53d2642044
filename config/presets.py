"""The values of each `--preset`. A flag beats them, and they beat every default."""

from collections.abc import Iterable, Mapping
from typing import Any

from .layers import Layer

_ALL = "all"
_FAST = {
    "backbone": "fastnet",
    "n_epochs": 8,
    "first_task_factor": 2,
    "batch_size": 64,
    "minibatch_size": 16,
    "optimizer": "sgd",
    "lr": 0.07,
    "optim_mom": 0.9,
    "optim_nesterov": True,
    "optim_wd": 5e-4,
    "lr_scheduler": "triangle",
    "label_smoothing": 0.1,
    "amp": "auto",
    "test_flip": True,
    "all_classifiers": True,
}
_UPRIGHT = ("seq-cifar10", "seq-cifar100", "seq-miniimagenet", "seq-tinyimg")

PRESETS: Mapping[str, Mapping[str, Mapping[str, Any]]] = {
    "best": {
        _ALL: {
            **_FAST,
            "model": "no_replay",
            "classifier": "growing",
            "all_classifiers": False,
            "optimizer": "muon",
            "n_epochs": 30,
        },
        **{dataset: {"rotations": True} for dataset in _UPRIGHT},
    },
    "fast": {_ALL: _FAST},
    "cpu": {
        "FileBenchmark": {
            "backbone": "resnet18",
            "width": 16,
            "image_size": 32,
            "batch_size": 32,
            "lr": 0.03,
            "alpha": 0.1,
            "beta": 0.5,
            "lr_scheduler": None,
        },
        "Mnist": {"backbone": "mlp", "width": 100, "image_size": 28},
        "seq-cifar10": {"train_per_class": 500, "n_epochs": 6},
        "seq-cifar100": {"train_per_class": 100, "n_epochs": 4},
        "seq-folder": {"train_per_class": 500, "n_epochs": 6},
        "seq-miniimagenet": {"train_per_class": 100, "n_epochs": 3},
        "seq-tinyimg": {"train_per_class": 50, "n_epochs": 3},
        "tinyimg-pretraining": {"n_epochs": 6},
        "ocm": {"ocm_views": 4},
    },
    "online": {
        _ALL: {
            "n_epochs": 1,
            "batch_size": 10,
            "minibatch_size": 10,
            "drop_last": False,
            "lr": 0.1,
            "lr_scheduler": None,
            "augmentation": "none",
        },
        "FileBenchmark": {"backbone": "resnet18", "width": 20},
        "Mnist": {"backbone": "mlp", "width": 100},
        "er": {"replay_ce_weight": 1.0},
        "er_ace": {"cosine_classifier": True, "replay_from_task": 1, "mask_from_task": 1},
    },
    "pretrained": {
        _ALL: {
            "model": "refit",
            "backbone": "hf:facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056",
            "pretrained": "hub",
            "amp": "auto",
            "drop_last": False,
        }
    },
}
"""For all runs, and for a dataset or method with its subclasses. A class with no NAME goes by its own."""


def preset_layers(preset: str | None, classes: Iterable[type]) -> list[Layer]:
    """Of two classes that set one value, the later wins."""
    tables = PRESETS[preset] if preset else {}
    names = [_ALL, *(vars(cls).get("NAME", cls.__name__) for cls in classes)]
    return [Layer(f"--preset {preset}", tables[name]) for name in names if name in tables]
