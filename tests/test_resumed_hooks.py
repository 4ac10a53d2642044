"""A run with a plugin resumes exactly, whatever the plugin's hooks do."""

import os
import signal

import numpy as np
import pytest

import dualhsic
from dualhsic.utils.errors import Interrupted
from helpers import QUICK, assert_same_run, at_step, slow_except

RESTLESS = """
import torch
from torch import nn


@register_addon
class Restless(ContinualModel):
    NAME = "restless"

    def __init__(self, net, config, problem):
        super().__init__(net, config, problem)
        self.width = self.probe().features[-1].shape[1]
        self.heads = nn.ModuleList(nn.Linear(self.width, 2) for _ in problem.task_ends)
        self.added = nn.ModuleList()
        self.dropout = nn.Dropout(0.0)
        self.register_buffer("means", torch.zeros(0, self.width))
        self.strength, self.n_steps, self.latest = 1.0, 0, None

    def begin_task(self, data):
        super().begin_task(data)
        self.added.append(nn.Linear(self.width, 2))
        self.dropout.p = 0.1 * self.current_task
        self.strength = 0.5 + self.rng("strength").random()
        next(self.net.parameters()).requires_grad_(self.current_task != 2)

    def parameter_groups(self):
        task = self.current_task
        own = [{"params": self.heads[task].parameters(), "lr": 0.01 * (task + 1)}]
        if task % 2:
            own.append({"params": self.net.classifier.parameters(), "lr": 0.02})
        return [*super().parameter_groups(), *own]

    def compute_loss(self, inputs, labels):
        step = super().compute_loss(inputs, labels)
        pooled = self.dropout(step.stream.features[-1]) - 0.1 * self.means.sum(0)
        logits = self.heads[self.current_task](pooled) + self.added[-1](pooled)
        step.terms["head"] = self.strength * nn.functional.cross_entropy(logits, labels % 2)
        return step

    def remember(self, step, not_aug_inputs):
        super().remember(step, not_aug_inputs)
        self.n_steps += 1
        self.latest = step.stream.features[-1].detach().mean(0, keepdim=True)
        self.log("n_steps", self.n_steps)
        if self.n_steps % 4 == 0:
            self.net.train(not self.net.training)

    def end_task(self, data):
        super().end_task(data)
        self.means = torch.cat([self.means, self.latest + torch.rand(1)])

    def after_evaluation(self, accuracies):
        super().after_evaluation(accuracies)
        self.strength *= 0.9
"""
_N_STEPS = 24
_OPTIMISERS = [{"optim_mom": 0.9}, {"optimizer": "adam", "lr": 0.001}]


@pytest.mark.parametrize("seed", slow_except(range(8), 0))
def test_a_run_that_is_stopped_at_random_steps_ends_as_one_that_is_not(seed, plugin, monkeypatch):
    settings = QUICK | _OPTIMISERS[seed % 2] | {"model": "er", "addons": "restless", "buffer_size": 40}
    settings |= {"plugin": plugin(RESTLESS), "stop_after": 4, "eval_every": 5}
    dualhsic.run(run_dir="whole", **settings)
    stops = np.random.default_rng(seed).choice(np.arange(1, _N_STEPS - 1), 3, replace=False).tolist()

    def stop_if_due(model):
        if model.current_step in stops:
            os.kill(os.getpid(), signal.SIGTERM)

    at_step(monkeypatch, range(1000), stop_if_due)
    for _ in stops:
        with pytest.raises(Interrupted):
            dualhsic.run(run_dir="parts", resume=True, **settings)
    dualhsic.run(run_dir="parts", resume=True, **settings)
    assert_same_run("whole", "parts")
