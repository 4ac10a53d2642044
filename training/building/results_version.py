"""The version of this project's own results, for the method and the settings of one run.

When a release changes what some runs compute, add an entry to `RESULT_CHANGES`, and never remove one. That
raises the version of exactly those runs, so that sweeps repeat them and reports keep old and new apart.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from ...config.hsic import HSIC_WEIGHTS
from .registry import ADDONS, MODELS

Values = Mapping[str, Any]
_BACKBONES_WITHOUT_DROPOUT = ("mlp", "smallcnn", "fastnet", "resnet18", "resnet32")
_BASES_WITHOUT_REPLAY_PASS = ("der", "icarl", "bic", "gdumb", "no_replay")


def _has_hsic_terms(values: Values) -> bool:
    return any(values.get(name) for name in HSIC_WEIGHTS)


def _is_plugin_method(values: Values) -> bool:
    return values["model"] not in _get_bundled_models()


@functools.cache
def _get_bundled_models() -> frozenset[str]:
    return frozenset(MODELS.bundled())


def _has_dropout_in_own_pass(values: Values) -> bool:
    has_dropout = values.get("ssgd_dropout") or values["backbone"] not in _BACKBONES_WITHOUT_DROPOUT
    return bool(has_dropout) and values["model"].removesuffix("_dualhsic") in _BASES_WITHOUT_REPLAY_PASS


RESULT_CHANGES: Mapping[str, Callable[[Values], Any]] = {
    "averages": lambda v: "stable_model_alpha" in v and (v.get("pretrained") or v.get("loadcheck")),
    "domain_buffer": lambda v: (
        (v["dataset"] in ("perm-mnist", "rot-mnist") or v.get("domains"))
        and v.get("buffer_policy") in ("balanced", "herding")
    ),
    "layers": lambda v: v["backbone"].startswith(("timm:", "torchvision:")),
    "hf_features": lambda v: v["backbone"].startswith("hf:"),
    "probabilities": lambda v: v.get("classifier") in ("lda", "growing") or "ranpac_width" in v,
    "compiled_settings": lambda v: v.get("compile"),
    "class_order": lambda v: v["dataset"] == "seq-folder" and v.get("class_order_seed") is not None,
    "noisy_test_labels": lambda v: v["model"] == "refit" and v.get("noise_rate"),
    "anytime_accuracy": lambda v: v["model"].startswith("icarl") and v.get("eval_every"),
    "projections": lambda v: v["model"].startswith("agem") and v.get("amp") in ("fp16", "auto"),
    "hsic_terms": lambda v: _has_hsic_terms(v) and _is_plugin_method(v),
    "addon_order": lambda v: any(name not in ADDONS.bundled() for name in v.get("addons", ())),
    "held_out_images": lambda v: _has_hsic_terms(v) and "valset_split" in v,
    "dropout_masks": lambda v: _has_hsic_terms(v) and _has_dropout_in_own_pass(v),
    "blurry_metrics": lambda v: v.get("blur"),
    "old_network_batches": lambda v: (
        v.get("old_statistics") == "batch" and (v.get("replay_together") or _is_plugin_method(v))
    ),
    "cka_values": lambda v: (
        v.get("estimator") == "cka" and _has_hsic_terms(v) and (not v["scale_bandwidth"] or v["sigma"] < 1)
    ),
    "cutmix_bottleneck": lambda v: v.get("cutmix_alpha") and v.get("hbr_stream"),
}
"""For each change, whether it concerns a run with these settings."""


def get_results_version(values: Values) -> int:
    """Today's version for a run with these settings: 1, plus the changes that concern it."""
    return 1 + sum(bool(concerns(values)) for concerns in RESULT_CHANGES.values())
