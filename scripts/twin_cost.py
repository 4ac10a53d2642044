"""What each way of a twin costs inside Mammoth: its step over its base's, on ResNet-18 with batches of 64.

    python scripts/twin_cost.py CHECKOUT [REPEATS]

It needs today's layout of Mammoth, the installed package, and an idle machine. The images are noise.
"""

import importlib
import sys
import time
from argparse import Namespace

import numpy as np
import torch
from torch.nn import functional as F

from dualhsic import with_dualhsic
from dualhsic.integrations.mammoth import register

register(sys.argv[1])
Buffer = importlib.import_module("utils.buffer").Buffer
resnet18 = importlib.import_module("backbone.ResNetBlock").resnet18
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
BATCH = 64


class Plain(torch.nn.Module):
    NAME = "plain"

    def __init__(self) -> None:
        super().__init__()
        self.args, self.transform, self.current_task = Namespace(minibatch_size=BATCH), None, 1
        self.net, self.buffer = resnet18(100).to(DEVICE), Buffer(500, DEVICE)
        self.opt = torch.optim.SGD(self.net.parameters(), lr=1e-3)
        self.buffer.add_data(examples=torch.randn(500, 3, 32, 32), labels=torch.arange(500) % 10)

    def replayed(self) -> tuple[torch.Tensor, torch.Tensor]:
        return self.buffer.get_data(BATCH, transform=self.transform)

    def before_step(self) -> None:
        pass

    def observe(self, inputs: torch.Tensor, labels: torch.Tensor, not_aug_inputs: torch.Tensor) -> float:
        old, old_labels = self.replayed()
        loss = F.cross_entropy(self.net(inputs), labels) + F.cross_entropy(self.net(old), old_labels)
        self.opt.zero_grad()
        loss.backward()
        self.before_step()
        self.opt.step()
        self.buffer.add_data(examples=not_aug_inputs, labels=labels)
        return loss.item()


class Mixes(Plain):
    NAME = "mixes_its_replay"

    def replayed(self) -> tuple[torch.Tensor, torch.Tensor]:
        old, old_labels = super().replayed()
        return 0.9 * old + 0.1 * old.roll(1, 0), old_labels


class Clips(Plain):
    NAME = "clips_its_gradient"

    def before_step(self) -> None:
        torch.nn.utils.clip_grad_norm_(self.net.parameters(), 1)


def seconds_of_a_step(model: Plain) -> float:
    inputs, labels = (
        torch.randn(BATCH, 3, 32, 32, device=DEVICE),
        10 + torch.arange(BATCH, device=DEVICE) % 10,
    )
    start = time.perf_counter()
    model.observe(inputs, labels, inputs)
    return time.perf_counter() - start


for model_class in (Plain, Mixes, Clips):
    pair = model_class(), with_dualhsic(model_class)()
    rounds = [
        [seconds_of_a_step(model) for model in pair] for _ in range(2 + int((sys.argv[2:] or ["15"])[0]))
    ]
    of_base, of_twin = np.array(rounds[2:]).T
    low, median, high = np.percentile(of_twin / of_base, [25, 50, 75])
    print(f"{model_class.NAME}: {median:.3f} ({low:.3f}–{high:.3f}) times {1000 * np.median(of_base):.0f} ms")
