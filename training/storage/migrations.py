"""Bringing what an earlier release stored into today's form. No other module knows of those releases.

Each step leaves today's form as it is. A bundled setting that a run does not mention had its declared
default, so when you change a default, fill in the old one here.
"""

import copy
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch

from ...config.hsic import HSIC_WEIGHTS
from ...datasets.reading.image_data import as_numbers
from ...datasets.reading.layouts.source import sorted_names
from ...utils.source_code import UNKNOWN_DIGEST, compute_digest
from ..building.registry import ADDONS, BACKBONES, DATASETS, MODELS
from ..building.results_version import RESULT_CHANGES, get_results_version

CONFIG_FORMAT = 3
"""The version of the settings in a run's files. Those without it are migrated."""
_SWITCHES = """plain_folders lenient_reading exact_jpegs test_set_by_seed ignores_copies ignores_near_copies
permutes_own_order loose_columns addons_by_name raw_layers fixed_scale dualhsic_never_draws forgotten"""
_NAMES_OF_0_1 = """sgd joint er er_ace derpp xder_rpc dualhsic lider ocm oewc olap ssgd efficientnet-b2
resnet18 smallcnn seq-cifar10 seq-cifar100 seq-digits seq-folder seq-miniimagenet seq-tinyimg
tinyimg-pretraining"""
_GENERAL_SETTINGS_AFTER = {
    "0.1": """model_config addons task_sizes augmentation first_task_factor cosine_classifier extend
        classifier all_classifiers lda_layers test_flip cuda_graphs""",
    "0.2": """class_order_seed known_classes muon_lr muon_later_factor rotations freeze backbone_lr
        lda_shrinkage""",
    "0.3": "load_best_args tuned_trials holdout calibration noise_rate forget eval_every",
}
_DEPARTURES = {
    "dualhsic_never_draws": ("hsic_terms", "absent at first"),
    "addons_by_name": ("addon_order", "by name at first"),
    "permutes_own_order": ("class_order", "not PyCIL's"),
    "raw_layers": ("layers", "as the library gives them"),
}
"""For a switch, how its run differs from a new one with the same settings."""
_WRONG_RESULTS = {
    "averages": ((0, 3), "began at random"),
    "domain_buffer": ((0, 3), "lost whole domains"),
    "hf_features": ((0, 4), "not those of transformers"),
    "probabilities": ((0, 4), "too high"),
    "compiled_settings": ((0, 4), "perhaps those of an earlier run"),
    "noisy_test_labels": ((0, 5), "scored as true"),
    "anytime_accuracy": ((0, 5), "0 on the current task"),
    "projections": ((0, 5), "skipped in fp16"),
    "held_out_images": ((0, 7), "trained on"),
    "dropout_masks": ((0, 7), "changed by DualHSIC's pass"),
    "blurry_metrics": ((0, 7), "not those of Bang et al."),
    "old_network_batches": ((0, 9), "not the method's"),
    "cka_values": ((0, 9), "0 for distant samples"),
    "cutmix_bottleneck": ((0, 9), "on the unmixed images"),
}
"""For a change of `RESULT_CHANGES` that the changelog lists: the release that made it, and the fault."""
_PARTIAL = "partial:"
_DIGITS_OF_A_FILE_DIGEST = 12
_SKETCH_BYTES = 304
_CLASSIFIER_KEYS = {"class_statistics.": "classifiers.lda.", "_growing.": "classifiers.growing."}


def migrated_description(stored: Mapping[str, Any], epochs: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Of run.json, result.json, or the same part of a checkpoint. `epochs` are the lines of losses.jsonl."""
    description = dict(stored)
    if "config_format" not in description:
        description = _migrate_to_format_2(copy.deepcopy(description), epochs)
    if description["config_format"] == 2:
        _add_identity(description)
    return description


def _add_identity(description: dict[str, Any]) -> None:
    """Up to 0.8, a run had no results version, and knew its plugins by a digest of their files' bytes."""
    config = description["config"]
    version = description.get("versions", {}).get("dualhsic", "0.8")
    release = tuple(map(int, version.split(".")[:2]))
    description["departures"] = description["departures"] | {
        name: how
        for name, (fixed_in, how) in _WRONG_RESULTS.items()
        if release < fixed_in and RESULT_CHANGES[name](config) and not _was_unaffected(name, description)
    }
    description["results_version"] = get_results_version(config) - len(description["departures"])
    description["code"] = {name: _migrate_digest(own) for name, own in description.pop("plugin_code").items()}
    description.pop("may_have_other_split", None)
    if config["dataset"] == "seq-folder":  # its split may part subjects, and its test split include them
        description["may_have_other_groups"] = True
    if "images" in description["data"].get("class_names", ()):  # of Tiny ImageNet with a sorted val/
        description["may_have_misread"] = True
    description["config_format"] = CONFIG_FORMAT


def _was_unaffected(change: str, description: Mapping[str, Any]) -> bool:
    if change == "projections":
        return description["precision"] != "fp16"
    model_type = description.get("backbone_files", {}).get("config.json", {}).get("model_type")
    return change == "hf_features" and model_type in ("dinov2", "vit", "clip", "clip_vision_model")


def _migrate_digest(digest: str) -> str:
    """A run that was resumed after an edit has the digests of both versions, joined by a plus."""
    if digest.startswith(_PARTIAL):
        return UNKNOWN_DIGEST
    return f"/{compute_digest(digest.encode()) if '+' in digest else digest}"


def migrate_mammoth_description(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Of mammoth.json. Format 1 has a digest of the bytes of the model's classes, and nothing on the data."""
    if stored["format"] > 1:
        return dict(stored)
    return {
        **stored,
        "format": 2,
        "code": {"models/": f"/{stored['code']}"},
        "data": {},
        "results_version": 1,
    }


def _migrate_to_format_2(description: dict[str, Any], epochs: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    # Each release until 0.6 added a switch for the behaviour before it. Their presence dates a run.
    config = description["config"]
    if "plain_folders" not in config:
        _migrate_0_3(description)
    if "ignores_copies" not in config and config["dataset"] == "seq-folder":
        config["mirror"] = config["centre_crop"] = True
    if "ignores_near_copies" not in config:
        _migrate_0_4(description)
    if "addons_by_name" not in config:  # from before 0.6
        config["addons_by_name"] = _has_addons_in_another_order(config)
        config["dualhsic_never_draws"] = _trained_without_its_hsic_terms(config, epochs)
    _retire_switches(description)
    description["data"].setdefault("has_test_split", config["dataset"] != "seq-folder")
    files = description.get("backbone_files", {})
    if "preprocessor_config.json" in files and "preparation" not in files:
        files.update(_as_0_3_guessed(files["preprocessor_config.json"]))
    if "precision" not in description:
        description["precision"] = _precision_of_0_1(description)
    later_keys: dict[str, Any] = {"method": None, "pretraining": None, "extends": None, "plugin_code": {}}
    return later_keys | description | {"config_format": 2}


def advice_after_misreading(checkpoint: Path | None) -> str:
    """For a run that `may_have_misread` its files, and cannot find its images in them again."""
    cause = (
        "If the files have not changed, the release before 0.5 that began this run read them wrongly, and"
        " recorded too little to go on from."
    )
    if not checkpoint:
        return f"{cause} Repeat the run in a new folder."
    return (
        f"{cause} The run still predicts. To carry its weights on, start a new run with the same network and"
        f" --pretrained {shlex.quote(str(checkpoint))}. Those weights may have learnt some of its test"
        " images."
    )


def migrated_checkpoint(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Of the parts besides its description. The problem and the position may lack fields with defaults."""
    content = {"arithmetic": None, "calibration": {}, **stored}
    if content["format"] < 4:
        _migrate_weights(content)
    if content["format"] < 5:
        _record_held_out_images(content)
        if "ranpac_width" in content["config"]:  # a model on a frozen network, which kept no features
            content["model"]["weights"]["kept._extra_state"] = []
    if content["format"] < 6:
        record = content["problem"]["record"]
        unhashed = {"hashes": record["digests"] * 0, "originals": record["digests"]}
        content["problem"] = content["problem"] | {"record": record | unhashed}
    if content["format"] < 7:
        problem = content["problem"] = dict(content["problem"])
        problem["extras"] = {"record": problem.pop("record")}
        revisited = problem.pop("revisited", ())
        problem["shared_classes"] = {problem["first_task"]: revisited} if revisited else {}
    if content["format"] < 8:
        content["model"] = {"groups": None, "attributes": {}, "switches": None} | content["model"]
        record = content["problem"]["extras"].get("record")
        if record:
            unsketched = record | {
                "sketches": torch.zeros(len(record["digests"]), _SKETCH_BYTES, dtype=torch.uint8)
            }
            content["problem"] = content["problem"] | {"extras": {"record": unsketched}}
    if content["format"] < 9:
        _move_switches_into_the_problem(content)
    if content["format"] < 10:  # it has every row of the buffer, used or not
        content["model"] = content["model"] | {"unused_buffer_rows": 0}
    return content


def _move_switches_into_the_problem(content: dict[str, Any]) -> None:
    config, problem = content["config"], dict(content["problem"])
    reading = config.get("data_reading", 1)
    has_exact_jpegs = config.get("exact_jpegs", reading < 3)
    problem["reduces_jpegs"] = config["dataset"] == "seq-folder" and not has_exact_jpegs
    record = problem["extras"].get("record")
    if record:
        has_noted_its_split = bool((record["roles"] == 0).any())
        followed_the_seed = config.get("test_set_by_seed", reading == 1)
        test_seed = config["seed"] if followed_the_seed and not has_noted_its_split else 0
        forgotten = (
            (*config.get("forgotten", ()), *config.get("forget", ())) if problem.get("first_task") else ()
        )
        problem["extras"] = {"record": record | {"test_seed": test_seed, "forgotten": forgotten}}
    content["problem"] = problem


def _retire_switches(description: dict[str, Any]) -> None:
    """What they said of a run becomes a fact about it, where that still matters."""
    config = description["config"]
    was_on = {name for name in _SWITCHES.split() if config.pop(name, False)}
    if description.pop("began_without_hsic_terms", False):
        was_on.add("dualhsic_never_draws")
    if "ignores_near_copies" in was_on:
        description["may_have_misread"] = True
    if "raw_layers" in was_on:  # its classifiers and heads were fitted to the layers in that form
        description["backbone_files"] = {"keeps_class_token": False, "moves_channels_first": False}
    description["departures"] = {what: how for switch, (what, how) in _DEPARTURES.items() if switch in was_on}


def _trained_without_its_hsic_terms(config: Mapping[str, Any], epochs: Iterable[Mapping[str, Any]]) -> bool:
    """Up to 0.5, DualHSIC added nothing to a plugin's method that had no labelled replay pass."""
    if config["model"] in MODELS.bundled() or not any(config.get(name) for name in HSIC_WEIGHTS):
        return False
    later_terms = {term for line in epochs if line["task"] > 1 for term in line["terms"]}
    return bool(later_terms) and later_terms.isdisjoint({"hbr_x", "hbr_y", "ha"})


def _migrate_0_3(description: dict[str, Any]) -> None:
    _rename_plugins_settings(description)
    _rename_shadowing_plugins(description)
    _migrate_config(description["config"], is_extension=bool(description["data"].get("first_task")))
    # 0.2 took its digests of a part of the code.
    for name, digest in description.get("plugin_code", {}).items():
        if len(digest.partition("+")[0]) != _DIGITS_OF_A_FILE_DIGEST:
            description["plugin_code"][name] = _PARTIAL + digest


def _migrate_0_4(description: dict[str, Any]) -> None:
    config, data = description["config"], description["data"]
    config["ignores_near_copies"] = True
    if "valset_split" in config:  # BiC
        config.setdefault("bic_weights", "mammoth")
    if "simclr_temp" in config:  # X-DER
        config.setdefault("past_constraint", False)
    if config["backbone"] == "resnet32":
        config.setdefault("he_initialisation", False)
    if config["dataset"] == "seq-folder" and config.get("class_order_seed") is not None:
        names = data["class_names"]
        may_hide_its_names = bool(data.get("first_task") or config.get("class_prefix"))
        config["permutes_own_order"] = may_hide_its_names or sorted(names) != sorted_names(names)
    if "cutmix_alpha" in config:  # GDumb
        config.update(fitting_epochs=config["n_epochs"], maxlr=config["lr"])
    if data.get("evaluated_on") == "validation" and "calibration_error" in description:
        # The probabilities had been fitted to the very images that it was measured on.
        description["calibration_error_after_fitting"] = description.pop("calibration_error")


def _has_addons_in_another_order(config: Mapping[str, Any]) -> bool:
    """Up to 0.5, all add-ons were sorted by name. That is today's order only if a lone plugin came first."""
    return any(name not in ADDONS.bundled() for name in sorted(config.get("addons", ()))[1:])


def _record_held_out_images(content: dict[str, Any]) -> None:
    """Such a run knows at most the digests of the images that it held out."""
    digests = torch.tensor(as_numbers(map(bytes.fromhex, content.pop("held_out", []))))
    no_label, for_testing = -1, 1
    record = {
        "digests": digests,
        "labels": torch.full_like(digests, no_label),
        "groups": torch.zeros_like(digests),
        "tasks": torch.zeros_like(digests),
        "roles": torch.full_like(digests, for_testing),
        "n_unrecorded": len(content["problem"]["class_names"]),
    }
    content["problem"] = content["problem"] | {"record": record}


def _migrate_weights(content: dict[str, Any]) -> None:
    config, state = content["config"], content["model"]
    prefixes = _CLASSIFIER_KEYS | (
        {"ridge.": "classifiers.ranpac.ridge."} if "ranpac_width" in config else {}
    )
    weights = state["weights"]
    for key in list(weights):
        for old, new in prefixes.items():
            if key.startswith(old):
                weights[new + key.removeprefix(old)] = weights.pop(key)
    if config.get("buffer_policy", "reservoir") != "reservoir" or "constr_margin" in config:
        weights["buffer_policy._extra_state"] = state.get("domains", [])


def _migrate_config(config: dict[str, Any], is_extension: bool) -> None:
    config.pop("data_reading", None)
    layer_format = config.pop("layer_format", 1)
    if config["backbone"].startswith(("timm:", "torchvision:")):
        config["raw_layers"] = layer_format == 1 and any(BACKBONES[config["backbone"]].described.values())
    config["known_classes"] = config.get("known_classes", "skip") if is_extension else "auto"
    if config.get("classifier") != "growing":
        for name in ("growing_components", "growing_buffer_weight", "growing_ridge"):
            config.pop(name, None)
    is_xder = "constr_margin" in config
    if is_xder and config.get("buffer_policy", "reservoir") == "reservoir":
        config["buffer_policy"] = "balanced"


def _precision_of_0_1(description: Mapping[str, Any]) -> str | None:
    """On a CPU, its --amp auto meant float32. What it chose on a GPU was not recorded."""
    amp, is_gpu = description["config"]["amp"], description.get("device", {}).get("type") == "cuda"
    return {"off": "fp32", "auto": None if is_gpu else "fp32"}.get(amp, amp)


def _as_0_3_guessed(processor: Mapping[str, Any]) -> dict[str, Any]:
    """How it prepared images for an hf: network, and pooled the network's tokens."""
    normalises = processor.get("do_normalize", True)
    preparation = {
        "mean": processor["image_mean"] if normalises else [0.0] * 3,
        "std": processor["image_std"] if normalises else [1.0] * 3,
        "is_bgr": False,
        "is_bicubic": processor.get("resample") == 3,
    }
    return {"preparation": preparation, "averages_tokens": False}


def _rename_plugins_settings(description: dict[str, Any]) -> None:
    """A setting that every run has now, but that the run's release lacked, was a plugin's. It is my_NAME."""
    config, release = description["config"], description.get("versions", {}).get("dualhsic", "")[:3]
    if release in _GENERAL_SETTINGS_AFTER and (config.get("plugin") or description.get("plugin_code")):
        later = " ".join(names for before, names in _GENERAL_SETTINGS_AFTER.items() if before >= release)
        config.update({f"my_{name}": config.pop(name) for name in later.split() if name in config})


def _rename_shadowing_plugins(description: dict[str, Any]) -> None:
    """Up to 0.3, a plugin could have a name that is bundled now. Such a run asks for my_NAME instead."""
    config, method = description["config"], description.get("method")
    bundled = {name for kind in (MODELS, ADDONS, BACKBONES, DATASETS) for name in kind.bundled()}
    if "plugin_code" in description:
        taken = bundled & description["plugin_code"].keys()
    else:
        known = _NAMES_OF_0_1.split()
        taken = bundled - {*known, *(f"{base}_{addon}" for base in known for addon in known)}

    def renamed(name: str) -> str:
        return f"my_{name}" if name in taken else name

    for key in ("model", "dataset", "backbone"):
        config[key] = renamed(config[key])
    config["addons"] = list(map(renamed, config.get("addons", ())))
    if method:
        for addon in taken.intersection(method["addons"]):
            if config["model"].endswith(f"_{addon}"):
                config["model"] = config["model"].removesuffix(addon) + renamed(addon)
        method.update(base=renamed(method["base"]), addons=list(map(renamed, method["addons"])))
