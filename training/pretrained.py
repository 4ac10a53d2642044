"""Starting from saved weights: a run of ours, or another project's state dict."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..backbone.base import Backbone
from ..config.general import without_locations
from ..utils.errors import UserError, some
from ..utils.system.console import warn
from .storage import checkpoint
from .storage.saved_run import SavedRun

_CONTAINER_KEYS = ("state_dict", "model_state_dict", "model", "net", "weights")
_CLASSIFIERS = ("classifier.", "linear.", "fc.")
# Projection heads, old Mammoth's second names for the layers, and LiDER's targets.
_KNOWN_EXTRAS = ("predictor.", "dualhsic.", "_features.", "lip_coeffs")
_WRAPPER_PREFIXES = re.compile(r"^((module|net|_orig_mod)\.)+")
_MAX_WRAPPER_DEPTH = 3


class StoredWeights(NamedTuple):
    path: Path
    tensors: dict[str, Tensor]
    """Without the prefixes of the usual wrappers."""
    outside_keys: set[str]
    """In a model's state dict whose network is `net`, the other keys, such as those of iCaRL's `old_net`."""
    protocol: dict[str, Any] | None
    """For a run of ours, how it was trained."""


def location_of(wanted: str, backbone: Any) -> str:
    """The word hub stands for the backbone's published weights, unless a file has that name."""
    return (
        str(backbone.hub_weights())
        if wanted in ("hub", "imagenet") and not Path(wanted).is_file()
        else wanted
    )


def _advice(saved: Mapping[str, Tensor], net: nn.Module) -> str:
    """What to try when the weights do not fit. Only another library's network has a `body`."""
    if not hasattr(net, "body"):
        is_resnet = "conv1.weight" in saved and saved["conv1.weight"].shape[2:] == (7, 7)
        if is_resnet or "features.0.0.weight" in saved or "class_token" in saved:
            same = getattr(net, "NAME", "").replace("-", "_")
            fits = same == ("resnet18" if is_resnet else "efficientnet_b2")
            return (
                f"They are torchvision's, whose network is --backbone torchvision:{same if fits else 'NAME'}."
            )
        if saved.keys() & {"conv_stem.weight", "cls_token", "patch_embed.proj.weight", "stem.0.weight"}:
            return "They look like timm's, whose networks are --backbone timm:NAME."
        return "Check --backbone and --width."
    if getattr(net, "NAME", "").startswith("hf:"):
        return "Check that they belong with the model's config.json."
    return "Check --backbone, whose library must be the one that saved them, and --input_size."


def _unwrapped(content: Any) -> Any:
    """Many projects save the state dict inside a larger dictionary."""
    for key in _CONTAINER_KEYS:
        if isinstance(content, Mapping) and isinstance(content.get(key), Mapping):
            return _unwrapped(content[key])
    return content


def read_weights(location: str) -> StoredWeights:
    """`location` is a file or a run's directory."""
    path = checkpoint.locate(location)
    content: Any = checkpoint.read_tensors(path)
    protocol = None
    if checkpoint.is_checkpoint(content):
        run = SavedRun.from_content(path, content)
        if not run.finished and Path(location).expanduser().is_dir():
            raise UserError(f"the run of {path} has not finished. Resume it first, or name that file itself.")
        if not run.finished:
            warn(f"the weights in {path} are from a run that had not finished.")
        config, data = run.description["config"], run.description["data"]
        if config["debug_mode"]:
            warn(f"the weights in {path} come from a trial with --debug_mode, and are barely trained.")
        protocol = {"config": without_locations(config), "n_train": data["n_train"]}
    content = _unwrapped(content)
    if protocol:
        content = {key: value for key, value in content.items() if key.startswith("net.")}
    if (
        not isinstance(content, Mapping)
        or not content
        or not all(isinstance(v, Tensor) for v in content.values())
    ):
        raise UserError(f"{path} is not a state dict.")
    weights = {_WRAPPER_PREFIXES.sub("", str(key)): value for key, value in content.items()}
    net_keys = {
        _WRAPPER_PREFIXES.sub("", key)
        for key in map(str, content)
        if re.match(r"((module|_orig_mod)\.)*net\.", key)
    }
    return StoredWeights(path, weights, weights.keys() - net_keys if net_keys else set(), protocol)


def _select_network(stored: StoredWeights, net: nn.Module) -> tuple[dict[str, Tensor], list[str]]:
    """Return the network's tensors under its own names, and the keys that belong to a wrapper around it."""
    required = {
        key for key in net.state_dict() if not key.startswith(_CLASSIFIERS) and "num_batches" not in key
    }

    def select(prefix: str) -> dict[str, Tensor]:
        tensors = {
            key.removeprefix(prefix): own for key, own in stored.tensors.items() if key.startswith(prefix)
        }
        return net.own_names(tensors) if isinstance(net, Backbone) else tensors

    whole = select("")
    if required <= whole.keys():
        outside = sorted((whole.keys() & stored.outside_keys) - net.state_dict().keys())
        return {key: own for key, own in whole.items() if key not in outside}, outside
    key_counts = Counter(
        ".".join(parts[:depth]) + "."
        for parts in (key.split(".") for key in stored.tensors)
        for depth in range(1, min(len(parts), _MAX_WRAPPER_DEPTH + 1))
    )
    prefixes = [
        own for own, count in key_counts.items() if count >= len(required) and required <= select(own).keys()
    ]
    # A library's loader may itself strip a further prefix.
    prefixes = [
        own for own in prefixes if not any(other != own and other.startswith(own) for other in prefixes)
    ]
    if len(prefixes) > 1:
        raise UserError(
            f"{stored.path} holds several such networks: {some(prefixes)}. Save one state dict alone."
        )
    if not prefixes:
        return whole, []
    return select(prefixes[0]), [key for key in stored.tensors if not key.startswith(prefixes[0])]


def weights_fingerprint(weights: Mapping[str, Tensor]) -> str:
    total = hashlib.sha256()
    for key in sorted(weights):
        total.update(key.encode() + weights[key].detach().flatten().view(torch.uint8).numpy().tobytes())
    return total.hexdigest()[:16]


def start_from(model: nn.Module, location: str, fresh_classifier: bool) -> dict[str, Any]:
    """Load the model's network, and each copy of it that the method or an add-on has made."""
    net = model.get_submodule("net")
    twins = (module for module in model.modules() if type(module) is type(net) and module is not net)
    copies = [twin for twin in twins if all(map(torch.equal, twin.parameters(), net.parameters()))]
    found = load_weights(net, location_of(location, type(net)), fresh_classifier)
    for copy in copies:
        copy.load_state_dict(net.state_dict())
    return found


def load_weights(net: nn.Module, location: str, fresh_classifier: bool) -> dict[str, Any]:
    """Returns what a result says of them. Every key is loaded, or named in a warning or an error."""
    stored = read_weights(location)
    path, own, fingerprint = stored.path, net.state_dict(), weights_fingerprint(stored.tensors)
    saved, wrapper_keys = _select_network(stored, net)
    classifier = [key for key in own if key.startswith(_CLASSIFIERS)]
    if not fresh_classifier and any(
        key not in saved or saved[key].shape != own[key].shape for key in classifier
    ):
        warn(f"the classifier in {path} does not fit this dataset, so a fresh one is used.")
        fresh_classifier = True
    skipped = _KNOWN_EXTRAS + (_CLASSIFIERS if fresh_classifier else ())
    left_out = [key for key in saved if key.startswith(skipped) and (key not in own or key in classifier)]
    wanted = [key for key in own if not (fresh_classifier and key in classifier)]
    problems = {
        "missing": [key for key in wanted if key not in saved and not key.endswith("num_batches_tracked")],
        "unknown": [key for key in saved if key not in own and key not in left_out],
        "of another shape": [
            f"{key} {tuple(saved[key].shape)} for {tuple(own[key].shape)}"
            for key in wanted
            if key in saved and saved[key].shape != own[key].shape
        ],
    }
    if any(problems.values()):
        found = "".join(f"\n  {kind}: {some(keys)}" for kind, keys in problems.items() if keys)
        raise UserError(f"the weights in {path} do not fit the network. {_advice(saved, net)}{found}")
    if left_out or wrapper_keys:
        warn(f"not loaded from {path}: {some(left_out + wrapper_keys)}")
    net.load_state_dict({key: saved[key] for key in wanted if key in saved}, strict=False)
    return {"initial_weights": fingerprint, "pretraining": stored.protocol}
