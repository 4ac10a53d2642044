"""Each optimiser step of a twin carries the terms' gradient once, however its model writes the step.

The reference is the same model in a plain loop, which adds the terms by hand just before it steps.
"""

import copy
import random
from argparse import Namespace
from typing import NamedTuple

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from dualhsic import DualHSICLoss, with_dualhsic
from dualhsic.integrations.mammoth_step import REUSED
from dualhsic.utils.errors import UserError

WEIGHTS = {"lambda_x": 0.1, "lambda_y": 1.0, "lambda_ha": 0.3}
RATE, MOMENTUM, N_STEPS = 0.05, 0.5, 6


class Style(NamedTuple):
    factor: float = 1
    """On the loss, for good."""
    scale: str = ""
    """On the loss, and undone on the gradients."""
    n_accumulated: int = 1
    passes: str = "apart"
    clipping: str = ""
    optimisers: str = "one"
    checkpoint: str = ""
    clears: str = "before"
    first_odd_step: int = 0
    """Until this step of the second task, it neither scales nor clips."""


CHOICES = {
    "factor": [0.25],
    "scale": ["by hand", "GradScaler", "fused GradScaler"],
    "n_accumulated": [3],
    "passes": ["joined", "split", "split, replay first", "by autograd.grad", "by autograd.backward"],
    "clipping": ["norm", "value", "through data"],
    "optimisers": ["body first", "classifier first", "halves", "subclass"],
    "checkpoint": ["whole", "whole, reentrant", "inner", "inner, reentrant"],
    "clears": ["after", "with zeros"],
    "first_odd_step": [2],
}


def styles():
    rng = random.Random(0)
    yield Style()
    yield from (Style(**{name: value}) for name, values in CHOICES.items() for value in values)
    yield from (Style(clipping="norm", first_odd_step=2), Style(scale="by hand", first_odd_step=2))
    for _ in range(60):
        yield Style(**{name: rng.choice(values) for name, values in CHOICES.items() if rng.random() < 0.4})


class Net(nn.Module):
    def __init__(self, checkpointing):
        super().__init__()
        self.stem = nn.Sequential(nn.Linear(8, 12), nn.Tanh())
        self.inner, self.pool, self.out = nn.Linear(12, 12), nn.Linear(12, 8), nn.Linear(8, 4)
        self.checkpointing = checkpointing

    def forward(self, images):
        hidden = self.stem(images)
        if self.checkpointing.startswith("inner"):
            return self.out(self.pool(checkpointed(self.inner, hidden, self.checkpointing)))
        return self.out(self.pool(self.inner(hidden)))

    def features(self, images):
        hidden = self.stem(images)
        return [hidden, self.pool(self.inner(hidden))]


def checkpointed(module, inputs, how):
    inputs = inputs if inputs.requires_grad else inputs.clone().requires_grad_()
    return checkpoint(module, inputs, use_reentrant="reentrant" in how)


class Buffer:
    """Every draw is the same, so that the reference knows ours."""

    def __init__(self):
        self.examples, self.labels = torch.randn(10, 8).double(), torch.arange(10) % 2

    def is_empty(self):
        return False

    def get_data(self, size, transform=None):
        return self.examples.clone(), self.labels.clone()


class Subclassed(torch.optim.SGD):
    def step(self):
        return super().step()


class Model(nn.Module):
    NAME = "mine"

    def __init__(self, style):
        super().__init__()
        torch.manual_seed(0)
        self.args = Namespace(seed=0, hsic_layers="stem,pool", **WEIGHTS)
        self.style, self.n_batches, self.is_odd = style, 0, False
        self.net, self.buffer, self.transform = Net(style.checkpoint).double(), Buffer(), None
        *body, weight, bias = self.net.parameters()
        groups = {
            "body first": [body, [weight, bias]],
            "classifier first": [[weight, bias], body],
            "halves": [body[:2], [*body[2:], weight, bias]],
        }.get(style.optimisers, [[*body, weight, bias]])
        kind = Subclassed if style.optimisers == "subclass" else torch.optim.SGD
        fused = {"fused": True} if style.scale == "fused GradScaler" else {}
        self.optimisers = [kind(group, RATE, MOMENTUM, **fused) for group in groups]
        self.scaler = torch.amp.GradScaler("cpu", init_scale=64) if "GradScaler" in style.scale else None

    def logits(self, images):
        if self.style.checkpoint.startswith("whole"):
            return checkpointed(self.net, images, self.style.checkpoint)
        return self.net(images)

    def losses(self, inputs, labels):
        old, old_labels = self.buffer.get_data(10, transform=None)
        if self.style.passes == "joined":
            return [F.cross_entropy(self.logits(torch.cat([inputs, old])), torch.cat([labels, old_labels]))]
        parts = [F.cross_entropy(self.logits(inputs), labels), F.cross_entropy(self.logits(old), old_labels)]
        if self.style.passes.startswith("split"):
            return parts[::-1] if "first" in self.style.passes else parts
        return [sum(parts)]

    def backward(self, loss):
        if self.style.passes == "by autograd.backward":
            torch.autograd.backward([loss])
        elif self.style.passes == "by autograd.grad" and "reentrant" not in self.style.checkpoint:
            weights = list(self.net.parameters())
            for weight, gradient in zip(weights, torch.autograd.grad(loss, weights), strict=True):
                weight.grad = gradient if weight.grad is None else weight.grad + gradient
        else:
            loss.backward()

    def clip(self):
        if self.style.clipping == "norm":
            nn.utils.clip_grad_norm_(self.net.parameters(), 0.1)
        elif self.style.clipping == "value":
            nn.utils.clip_grad_value_(self.net.parameters(), 0.01)
        else:
            for weight in self.net.parameters():
                weight.grad.data.clamp_(-0.01, 0.01)

    def observe(self, inputs, labels, not_aug_inputs):
        style = self.style
        if self.n_batches % style.n_accumulated == 0 and style.clears != "after":
            self.net.zero_grad(set_to_none=style.clears == "before")
        scaler = self.scaler if self.is_odd else None
        scale = 8 if self.is_odd and style.scale == "by hand" else 1
        for loss in self.losses(inputs, labels):
            loss = loss * style.factor * scale / style.n_accumulated
            self.backward(scaler.scale(loss) if scaler else loss)
        self.n_batches += 1
        if self.n_batches % style.n_accumulated == 0:
            self.update(inputs, scaler, scale)
        return loss.item()

    def update(self, inputs, scaler, scale):
        if scale != 1:
            for weight in self.net.parameters():
                weight.grad /= scale
        clips = self.is_odd and self.style.clipping
        if scaler and (clips or self.adds_terms):
            for optimiser in self.optimisers:
                scaler.unscale_(optimiser)
        if clips:
            self.clip()
        if self.adds_terms:
            self.add_terms(inputs)
        for optimiser in self.optimisers:
            scaler.step(optimiser) if scaler else optimiser.step()
            if self.style.clears == "after":
                optimiser.zero_grad()
        if scaler:
            scaler.update()

    adds_terms = False

    def add_terms(self, inputs):
        old, old_labels = self.buffer.get_data(10)
        self.head_optimiser.zero_grad()
        self.dual(self.net.features(old), old, old_labels, self.net.features(inputs)).backward()
        self.head_optimiser.step()


def train_task(model, task):
    """The batches of one optimiser step are the same, so it does not matter which of them the terms see."""
    for step in range(N_STEPS if task else 1):
        model.is_odd = step >= model.style.first_odd_step
        inputs = torch.randn(10, 8, generator=torch.Generator().manual_seed(step)).double()
        for _ in range(model.style.n_accumulated):
            model.observe(inputs, 2 * task + torch.arange(10) % 2, inputs)


def trained_twin(style):
    twin = with_dualhsic(Model)(style)
    twin.begin_task(None)
    train_task(twin, 0)
    twin.end_task(None)
    first_head = copy.deepcopy(twin.dualhsic.loss.double().state_dict())
    twin.begin_task(None)
    train_task(twin, 1)
    twin.end_task(None)
    return twin, first_head


def trained_by_hand(style, first_head):
    model = Model(style)
    train_task(model, 0)
    if first_head:
        model.adds_terms, model.dual = True, DualHSICLoss(8, **WEIGHTS).double()
        model.dual.load_state_dict(first_head)
        model.head_optimiser = torch.optim.SGD(model.dual.parameters(), RATE, MOMENTUM)
    train_task(model, 1)
    return model


def flat(module):
    return nn.utils.parameters_to_vector(module.parameters()).detach()


def name_of(style):
    return ", ".join(
        f"{name}={value}" for name, value in style._asdict().items() if value != getattr(Style(), name)
    )


@pytest.mark.parametrize("style", dict.fromkeys(styles()), ids=name_of)
def test_a_twin_ends_with_the_weights_of_a_loop_that_adds_the_terms_by_hand(style):
    if "GradScaler" in style.scale and not hasattr(torch.amp, "GradScaler"):
        pytest.skip("this torch has no GradScaler for a CPU")
    twin, first_head = trained_twin(style)
    by_hand, base = trained_by_hand(style, first_head), trained_by_hand(style, None)
    assert (flat(by_hand.net) - flat(base.net)).norm() > 0.01
    torch.testing.assert_close(flat(twin.net), flat(by_hand.net), rtol=0, atol=1e-8)
    torch.testing.assert_close(flat(twin.dualhsic.loss), flat(by_hand.dual), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "style",
    [
        Style(),
        Style(factor=0.25),
        Style(passes="joined"),
        Style(clears="after"),
        Style(clears="with zeros"),
        Style(optimisers="subclass"),
    ],
    ids=name_of,
)
def test_a_plain_model_makes_no_further_pass(style, monkeypatch):
    counts, forward = [], Net.forward
    monkeypatch.setattr(Net, "forward", lambda *given: counts.append(1) or forward(*given))
    trained_by_hand(style, None)
    n_of_base = len(counts)
    trained_twin(style)
    assert len(counts) - n_of_base == n_of_base + 1  # one pass shows the layers' widths


def test_two_optimisers_share_one_computation_of_the_terms(monkeypatch):
    calls, terms = [], DualHSICLoss.terms
    monkeypatch.setattr(DualHSICLoss, "terms", lambda *given: calls.append(1) or terms(*given))
    trained_twin(Style(optimisers="halves", clears="after"))
    assert len(calls) == N_STEPS + 1  # the first attempt to join


@pytest.mark.parametrize("clears", [True, False])
def test_each_of_two_steps_in_one_observe_carries_the_terms_once(clears):
    """The loss has a gradient in the last bias alone, so the stem's gradient is that of the terms."""
    found = []

    class Watching(torch.optim.SGD):
        def step(self):
            found.append(self.param_groups[0]["params"][0].grad.clone())

    class StepsTwice(Model):
        def observe(self, inputs, labels, not_aug_inputs):
            self.net.zero_grad()
            for _ in range(2):
                (0 * self.losses(inputs, labels)[0] + [*self.net.parameters()][-1].sum()).backward()
                self.opt.step()
                if clears:
                    self.net.zero_grad()

    twin = with_dualhsic(StepsTwice)(Style())
    twin.opt, twin.current_task = Watching(twin.net.parameters(), RATE), 1
    inputs = torch.randn(10, 8).double()
    for _ in range(3):
        twin.observe(inputs, torch.arange(10) % 2, inputs)
    old, old_labels = twin.buffer.get_data(10)
    terms = twin.dualhsic.loss(twin.net.features(old), old, old_labels, twin.net.features(inputs))
    (expected,) = torch.autograd.grad(terms, twin.net.stem[0].weight)
    torch.testing.assert_close(found, [expected] * 6)


@pytest.mark.parametrize("placebo", [False, True])
@pytest.mark.parametrize("draws", [False, True])
def test_a_model_that_reads_its_gradients_finds_only_its_own_even_with_dropout(placebo, draws):
    found = []

    class Reads(Model):
        def observe(self, inputs, labels, not_aug_inputs):
            torch.manual_seed(0)
            loss = self.losses(inputs, labels)[0] if draws else F.cross_entropy(self.net(inputs), labels)
            loss.backward()
            found.append([weight.grad.clone() for weight in self.net.parameters()])

    class Placebo(Reads):
        def __init__(self, style):
            super().__init__(style)
            self.args.placebo = placebo

    for model in (Reads(Style()), with_dualhsic(Placebo)(Style())):
        model.net.stem.append(nn.Dropout(0.5))
        model.current_task, inputs = 1, torch.arange(80).double().view(10, 8).sin()
        model.observe(inputs, torch.arange(10) % 2, inputs)
    assert model.dualhsic.latest_terms["hbr_y"] < 0
    torch.testing.assert_close(*found, rtol=0, atol=1e-10)


def observe_steps(model, step_count=4):
    """Return the gradient that the first weight has in each optimiser step of the second task."""
    gradients, weight = [], model.net.stem[0].weight
    model.optimisers[0].register_step_post_hook(lambda *_: gradients.append(weight.grad.clone()))
    model.current_task, inputs = 1, torch.arange(80).double().view(10, 8).sin()
    for _ in range(step_count):
        model.observe(inputs, torch.arange(10) % 2, inputs)
    return gradients


def build_own_passes_twin(model_class):
    class OwnPasses(model_class):
        def __init__(self, style):
            super().__init__(style)
            self.args.hsic_own_passes = True

    return with_dualhsic(OwnPasses)(Style())


class ClipsByHook(Model):
    def __init__(self, style):
        super().__init__(style)
        for weight in self.net.parameters():
            weight.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01))


class ClipsAfterAccumulation(Model):
    def __init__(self, style):
        super().__init__(style)
        for weight in self.net.parameters():
            weight.register_post_accumulate_grad_hook(lambda own: self.clip_weight(own))

    @staticmethod
    def clip_weight(weight):
        weight.grad.clamp_(-0.01, 0.01)


@pytest.mark.parametrize("model_class", [ClipsByHook, ClipsAfterAccumulation])
def test_a_gradient_hook_acts_on_the_models_gradient_alone(model_class):
    twins = with_dualhsic(model_class)(Style()), with_dualhsic(Model)(Style(clipping="value"))
    twins[1].is_odd = True
    found, expected = map(observe_steps, twins)
    assert expected[0].abs().max() > 0.02
    torch.testing.assert_close(found, expected)


class DecaysWeights(Model):
    def update(self, *arguments):
        if self.n_batches > 2:
            for weight in self.net.parameters():
                weight.data.mul_(0.9)
        super().update(*arguments)


class ReadsInEvaluationMode(Model):
    def __init__(self, style):
        super().__init__(style)
        self.net.stem.append(nn.BatchNorm1d(self.net.stem[0].out_features).double())

    def update(self, *arguments):
        if self.n_batches > 2:
            self.norm = self.net.eval().stem[0].weight.grad.norm()
            self.net.train()
        super().update(*arguments)


@pytest.mark.parametrize("model_class", [DecaysWeights, ReadsInEvaluationMode])
def test_the_first_step_that_is_not_plain_has_the_right_gradient(model_class):
    twins = with_dualhsic(model_class)(Style()), build_own_passes_twin(model_class)
    torch.testing.assert_close(*map(observe_steps, twins))


@pytest.mark.parametrize("first_reading_step", [1, 3])
def test_a_model_never_finds_our_gradient_after_its_step(first_reading_step):
    class ReadsAfterStep(Model):
        def update(self, inputs, *arguments):
            weight = self.net.stem[0].weight
            super().update(inputs, *arguments)
            if self.n_batches >= first_reading_step:
                self.read_gradients.append(weight.grad.clone())

    twins = with_dualhsic(ReadsAfterStep)(Style()), build_own_passes_twin(ReadsAfterStep)
    for twin in twins:
        twin.read_gradients = []
    observe_steps(twins[1])
    if first_reading_step == 1:
        observe_steps(twins[0])
        torch.testing.assert_close(*(twin.read_gradients for twin in twins))
    else:
        with pytest.raises(UserError, match=r"reads the gradients .* --hsic_own_passes 1"):
            observe_steps(twins[0])


def test_reading_the_gradient_of_a_further_backward_pass_keeps_the_terms_joined():
    class ScoresSamples(Model):  # as GSS does
        def update(self, inputs, *arguments):
            super().update(inputs, *arguments)
            self.net.zero_grad()
            self.net(inputs).sum().backward()
            self.score = self.net.stem[0].weight.grad.norm()

    twin = with_dualhsic(ScoresSamples)(Style())
    observe_steps(twin)
    assert twin.dualhsic.ways == [REUSED]


def test_a_network_whose_forward_needs_a_second_argument_is_refused():
    twin = with_dualhsic(Model)(Style())
    twin.net.forward = lambda images, prior: images
    with pytest.raises(UserError, match=r"Net\.forward with the images alone"):
        observe_steps(twin)
