"""Trains twins inside Mammoth for two short tasks, and prints a line of JSON about each.

Every run is a fork of this process, because Mammoth keeps global state and takes long to import.
"""

import argparse
import contextlib
import hashlib
import importlib
import io
import itertools
import json
import os
import pickle
import runpy
import signal
import sys
import traceback
from pathlib import Path

import numpy as np
import torch
import torchvision
from torch import nn

root, checkout, data, *lines = sys.argv[1:]
runpy.run_path(f"{root}/main.py")["load_package"]()

from dualhsic import DualHSICLoss, UserError  # noqa: E402
from dualhsic.integrations import mammoth  # noqa: E402

COMMON = "--dataset seq-cifar10 --num_filters 8 --lr 0.03 --batch_size 8 --n_epochs 1 --buffer_size 20"
COMMON += " --stop_after 2 --num_workers 0 --seed 0 --non_verbose 1"
NEEDED = {"alpha": 0.1, "beta": 0.5, "gamma": 0.5, "der_alpha": 0.1, "der_beta": 0.5, "lambda_fp": 0.01}
NO_HSIC = "--lambda_x 0 --lambda_y 0 --lambda_ha 0"
NO_RECIPE = "--use_cl_mask 0 --replay_from_task 1 --replay_bn_repeats 1"
BRIGHTNESS = 20 + 23 * np.arange(10)
"""Of each class's images, so that an image tells its label."""


def write_cifar():
    folder, rng = Path(data, "CIFAR10/cifar-10-batches-py"), np.random.default_rng(0)
    folder.mkdir(parents=True, exist_ok=True)
    for name in (*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"):
        labels = np.arange(30) % 10
        rows = (BRIGHTNESS[labels, None] + rng.integers(-15, 16, (30, 3072))).astype(np.uint8)
        (folder / name).write_bytes(pickle.dumps({"data": rows, "labels": labels.tolist()}))
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": list("abcdefghij")}))
    torchvision.datasets.cifar.check_integrity = lambda *_: True


def write_mnist():
    rng = np.random.default_rng(0)
    for folder in (Path(data, "MNIST", name, "raw") for name in ("MyMNIST", "MNIST")):
        folder.mkdir(parents=True, exist_ok=True)
        for split in ("train", "t10k"):
            images, labels = rng.integers(256, size=(100, 28, 28)), np.arange(100) % 10
            for kind, array in (("images-idx3", images), ("labels-idx1", labels)):
                header = np.array([0x800 + array.ndim, *array.shape], ">u4").tobytes()
                (folder / f"{split}-{kind}-ubyte").write_bytes(header + array.astype(np.uint8).tobytes())


def true_labels(inputs, dataset):
    """No crop reaches the middle of an image."""
    red = 255 * (inputs[:, 0, 8:24, 8:24].mean((1, 2)) * dataset.STD[0] + dataset.MEAN[0])
    return (red[:, None] - torch.tensor(BRIGHTNESS)).abs().argmin(1)


def add_backbones():
    """Mammoth's ViT at a size for the CPU, and a network that DualHSIC does not know."""
    backbone, vit = importlib.import_module("backbone"), importlib.import_module("backbone.vit")

    @backbone.register_backbone("small_vit")
    def small_vit(num_classes: int):
        sizes = {"img_size": 32, "patch_size": 8, "embed_dim": 24, "depth": 6, "num_heads": 2}
        return vit.VisionTransformer(num_classes=num_classes, **sizes)

    class Unknown(backbone.MammothBackbone):
        def __init__(self, num_classes):
            super().__init__()
            self.stem = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU())
            self.pool, self.out = nn.AdaptiveAvgPool2d(1), nn.Linear(8, num_classes)

        def forward(self, x):
            return self.out(self.pool(self.stem(x)).flatten(1))

    @backbone.register_backbone("unknown")
    def unknown(num_classes: int):
        return Unknown(num_classes)


def needed_flags(name):
    parser = argparse.ArgumentParser()
    model = importlib.import_module("models").get_model_names()[name.replace("_", "-")]
    if isinstance(model, type):  # else it lacks a package
        model.get_parser(parser)
    required = (action.dest for action in parser._actions if action.required and action.dest in NEEDED)
    return " ".join(f"--{dest} {NEEDED[dest]}" for dest in required)


def train(name, flags):
    words = f"--model {name} --base_path {data}/ {COMMON} {flags}".split()
    last_values = dict(zip(words[::2], words[1::2], strict=True))  # Mammoth refuses a flag that comes twice
    if "--backbone" in last_values or last_values["--dataset"] != "seq-cifar10":
        del last_values["--num_filters"]
    sys.argv = ["main.py", *itertools.chain(*last_values.items())]
    model, dataset, args = importlib.import_module("main").initialize()
    found = {"gradients": [], "right_labels": []}
    terms, n_layers = DualHSICLoss.terms, []

    def measured(loss, features, inputs, labels, *stream):
        found.setdefault("head", [weight.detach().clone() for weight in loss.parameters()])
        n_layers.append(len(features))
        result = terms(loss, features, inputs, labels, *stream)
        weight = next(weight for weight in model.net.parameters() if weight.requires_grad)
        (gradient,) = torch.autograd.grad(sum(result.values()), weight, retain_graph=True)
        found["gradients"].append(gradient.norm().item())
        if args.dataset == "seq-cifar10":
            found["right_labels"] += (true_labels(inputs, dataset) == labels).tolist()
        return result

    DualHSICLoss.terms = measured
    importlib.import_module("utils.training").train(model, dataset, args)
    state = b"".join(value.numpy().tobytes() for value in model.net.state_dict().values())
    found["weights"] = hashlib.sha256(state).hexdigest()
    if "head" in found:
        pairs = zip(found.pop("head"), model.dualhsic.loss.parameters(), strict=True)
        found["head_change"] = sum((now - then).norm().item() for then, now in pairs)
        found["ways"] = model.dualhsic.ways
        found["n_layers"] = n_layers[0]
    return found


def outcome(name, flags):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as err:
        try:
            return train(name, flags)
        except UserError as error:
            return {"refused": str(error)}
        except SystemExit:
            return {"failed": err.getvalue()[-300:]}
        except Exception:
            return {"failed": traceback.format_exc()[-1500:]}


def forked(name, flags):
    answer = Path(data, "answer.json")
    answer.write_text('{"failed": "it was killed"}')
    if os.fork() == 0:
        signal.alarm(300)
        answer.write_text(json.dumps(outcome(name, flags)))
        os._exit(0)
    os.wait()
    return json.loads(answer.read_text())


write_cifar()
write_mnist()
mammoth.register(checkout)
add_backbones()
# Some models insist on --noise_rate. Their labels stay true here, so that they can be checked.
importlib.import_module("datasets.utils.label_noise").get_symmetric_noise = lambda targets, args: targets
for line in lines:
    base, _, flags = line.partition(" ")
    flags, _, of_twin = f"{needed_flags(base)} {flags}".partition("|")
    runs = {"base": forked(base, flags)}
    if "weights" in runs["base"]:
        runs["twin"] = forked(f"{base}_dualhsic", f"{flags} {of_twin}")
    if "weights" in runs.get("twin", {}):
        recipe = NO_RECIPE if base == "derpp" else ""
        runs["control"] = forked(f"{base}_dualhsic", f"{flags} {of_twin} {NO_HSIC} {recipe}")
    print(json.dumps({"line": line, **runs}), flush=True)
