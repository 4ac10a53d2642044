"""Command lines written for Mammoth or for the authors' release, in our flags."""

import dataclasses
from collections.abc import Container
from typing import Any

from ..config.general import Optimisation
from ..config.setting import declared, declared_in
from ..training.building.declarations import core_groups
from ..utils.errors import UserError
from ..utils.system.console import warn
from .parsing import Words, one_value

_RENAMED = {
    "optim": "optimizer",
    "gpu_id": "device",
    "load_cp": "pretrained",
    "num_filters": "width",
    "use_custom_classifier": "cosine_classifier",
    "hsic_features_to_include": "hbr_layers",
    "eta": "constr_eta",
    "p_eta": "constr_eta",
    "m": "constr_margin",
    "e_lambda": "ewc_lambda",
    "temp": "softmax_temp",
}
# Flags that we accept at the one value that describes what we do anyway.
_FIXED = {
    "k_type_y": ("linear",),
    "hsic_layer_decay": ("1", "1.0"),
    "joint": ("0",),
    "noise_type": ("symmetric", "sym", "symm"),
    "minlr": ("0.0005", "5e-4"),
    "future_constraint": ("1",),
    "distill_after_bic": ("1",),
    "p_steps": ("1",),
    "compute_theoretical_best": ("0", "false"),
    "use_original_icarl_transform": ("0", "false"),
    "distributed": ("no",),
    "fitting_mode": ("epochs",),
    "scheduler_mode": ("epoch",),
    "validation_mode": ("current",),
    "headless_init_act": ("relu",),
    "save_checkpoint_mode": ("safe",),
    "save_after_interrupt": ("1", "true"),
}
_WITHOUT_EFFECT = {
    "num_workers": "batches are made on the training device",
    "enable_other_metrics": "forgetting and backward transfer are always reported; forward transfer is not",
    "bic_epochs": "the correction is fitted until it converges",
    "log_filename": "losses and results go to the run folder",
}
_RELEASE = ("interact_hsic", "buffer_hsic", "current_hsic", "use_siam", "no_projector")
ACCEPTED = (*_RENAMED, *_FIXED, *_WITHOUT_EFFECT, *_RELEASE, "task_free")

_MAMMOTH_ONLY = """
dataset_config label_perc label_perc_by_task label_perc_by_class lpc eval_future custom_task_order
early_stopping_patience early_stopping_metric early_stopping_freq early_stopping_epsilon n_iters
disable_noisy_labels_cache cache_path_noisy_labels checkpoint_path results_path eval_epochs
disable_log inference_only ckpt_name start_from clip_grad align_bn n_rpc_heads grad_iter_step transform_type
efficientnet_type nowand csv_log opt_wd
"""
_RELEASE_ONLY = """
new_batch_for_buffer_hsic debug_x_hsic update_buffer_at_task_end pre_epochs datasetS stop_after_prep
job_number ignore_other_metrics tensorboard
"""
_INSTEAD = {
    "custom_task_order": "--custom_class_order",
    "checkpoint_path": "--run_dir",
    "results_path": "--run_dir",
    "ckpt_name": "--run_dir",
    "start_from": "--resume or --loadcheck",
    "inference_only": "the predict command",
    "joint": "--model joint",
    "opt_wd": "--optim_wd, at twice the value",
    "pre_epochs": "the pretrain command",
    "init_cls": "--task_sizes",
    "increment": "--task_sizes",
}


def _instead(name: str) -> str:
    return f" Use {_INSTEAD[name]}." if name in _INSTEAD else ""


def explain_missing(name: str) -> UserError | None:
    for names, owner in ((_MAMMOTH_ONLY, "Mammoth"), (_RELEASE_ONLY, "the authors' release")):
        if name in names.split():
            return UserError(f"--{name} is a flag of {owner} that dualhsic does not have.{_instead(name)}")
    return UserError(f"unknown flag --{name}.{_instead(name)}") if name in _INSTEAD else None


def translate(words: Words, declared_here: Container[str] = ()) -> Words:
    """A name that a plugin has declared is its own."""
    own = {name: words[name] for name in ACCEPTED if name in words and name in declared_here}
    words = {name: value for name, value in words.items() if name not in own}
    for name, accepted in _FIXED.items():
        if name not in words:
            continue
        value = " ".join(words.pop(name)) or "1"
        if value.lower() not in accepted:
            raise UserError(f"dualhsic has only --{name} {accepted[0]}, not {value}.{_instead(name)}")
    for name, reason in _WITHOUT_EFFECT.items():
        if words.pop(name, None) is not None:
            warn(f"--{name} has no effect: {reason}.")
    if words.get("hsic_features_to_include") == ["0_1_2_3_4"]:  # the default, so reports see it as that
        del words["hsic_features_to_include"]
    for name, ours in _RENAMED.items():
        if name in words:
            _set(words, ours, words.pop(name), name)
    if words.get("model") in (["ewc_on"], ["ewc-on"]) and "gamma" in words:
        _set(words, "ewc_gamma", words.pop("gamma"), "gamma")
    if "task_free" in words:
        switch = dataclasses.replace(declared(Optimisation)["debug_mode"], name="task_free")
        if one_value(switch, words.pop("task_free")):
            for name in ("replay_from_task", "mask_from_task"):
                _set(words, name, ["1"], "task_free")
    if words.get("backbone") in (["mnistmlp"], ["mnist-mlp"]):
        words["backbone"] = ["mlp"]
    if words.get("backbone") in (["reduced-resnet18"], ["reduced_resnet18"]):
        words["backbone"] = ["resnet18"]
        _set(words, "width", ["20"], "backbone reduced-resnet18")
    is_release_model = words.get("model") in (["derpp_hsic"], ["derpp-hsic"])
    if is_release_model:
        words["model"] = ["derpp_dualhsic"]
        # Under its own name, the model has the release's defaults, which are not its script's values.
        words = {
            "lambda_x": ["0.0005"],
            "lambda_y": ["0.005"],
            "use_cl_mask": ["0"],
            "use_siam": ["0"],
            **words,
        }
        words.setdefault("interact_hsic", ["0"])
    if words.keys() & set(_RELEASE):
        _translate_release(words, is_release_model)
    return words | own


def _set(words: Words, name: str, value: list[str], origin: str) -> None:
    if name in words:
        raise UserError(f"--{origin} and --{name} set the same thing. Drop one.")
    words[name] = value


def _translate_release(words: Words, is_release_model: bool) -> None:
    def take(name: str, like: Any, default: Any) -> Any:
        entry = dataclasses.replace(like, name=name, minimum=None, above=None)
        return one_value(entry, words.pop(name)) if name in words else default

    number, switch = declared(Optimisation)["lr"], declared(Optimisation)["debug_mode"]
    weights = {name: take(name, number, None) for name in ("buffer_hsic", "current_hsic", "interact_hsic")}
    siamese, no_projector = take("use_siam", switch, True), take("no_projector", switch, False)
    for name, ours in (("buffer_hsic", "hbr_replay"), ("current_hsic", "hbr_stream")):
        if weights[name] is not None:
            _set(words, ours, [repr(max(0.0, weights[name]))], name)
    has_head = siamese and not no_projector
    if not has_head:
        _set(words, "projection_head", ["0"], "no_projector" if siamese else "use_siam 0")
    if not siamese:  # the release then aligns every layer
        _set(words, "ha_layers", ["0-5"], "use_siam 0")
    interact = weights["interact_hsic"]
    if interact is None:
        return
    if interact > 0:
        raise UserError(
            "--interact_hsic must be 0 or negative: a positive value would push the batches apart."
        )
    # The release computes the alignment inside its branch for the bottleneck on the buffer.
    is_off = interact >= -1e-4 or (is_release_model and words.get("hbr_replay") == ["0.0"])
    lambda_x = declared_in(core_groups())["lambda_x"]
    scale = one_value(lambda_x, words["lambda_x"]) if "lambda_x" in words else lambda_x.default
    _set(words, "lambda_ha", [f"{0 if is_off else -interact * scale * (1 + has_head):.12g}"], "interact_hsic")
