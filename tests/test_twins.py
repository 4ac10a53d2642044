"""`with_dualhsic` on a stand-in for Mammoth, whose models take their step in many ways.

The reference is the model's own gradient plus that of `DualHSICLoss`, in a pass that the test makes.
"""

import argparse
import contextlib
import copy
import pickle
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from dualhsic import DualHSICLoss, UserError, with_dualhsic
from dualhsic.utils.seeding import seed_torch
from helpers import ROOT

LR = 0.1
REUSED, OWN_DRAW, OWN_PASSES = "no further pass", "one more pass", "two more passes"


def jitter(images):
    return images + 0.01 * torch.randn_like(images)


def images_of(labels):
    """The first pixel tells the label."""
    images = torch.randn(len(labels), 1, 3, 3)
    images[:, 0, 0, 0] = labels
    return images


class Buffer:
    def __init__(self):
        self.labels = torch.arange(20) % 3
        self.examples, self.num_seen_examples = images_of(self.labels), 20

    def is_empty(self):
        return False

    def get_data(self, size, transform=None, with_plain_view=False):
        slots = np.random.choice(20, size, replace=False)
        return jitter(self.examples[slots]), *[self.examples[slots]] * with_plain_view, self.labels[slots]


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.hidden = nn.Sequential(nn.Flatten(), nn.Linear(9, 12), nn.BatchNorm1d(12), nn.ReLU())
        self.pool, self.out = nn.Linear(12, 8), nn.Linear(8, 6)

    def forward(self, images):
        return self.out(self.pool(self.hidden(images)))


class Er(nn.Module):
    NAME, COMPATIBILITY = "mine", ["class-il"]

    @staticmethod
    def get_parser(parser):
        return parser

    def __init__(self, args):
        super().__init__()
        self.args, self.net, self.buffer, self.transform, self.current_task = args, Net(), Buffer(), jitter, 1
        self.opt = torch.optim.SGD(self.net.parameters(), LR)

    def loss(self, inputs, labels):
        old, old_labels = self.buffer.get_data(6)
        return F.cross_entropy(self.net(torch.cat([inputs, old])), torch.cat([labels, old_labels]))

    def observe(self, inputs, labels):
        self.opt.zero_grad()
        loss = self.loss(inputs, labels)
        loss.backward()
        self.opt.step()
        return loss.item()


class TwoDraws(Er):
    """Of two draws that go through the network, the terms take the later."""

    def loss(self, inputs, labels):
        (old, old_labels), (others, _) = self.buffer.get_data(6), self.buffer.get_data(6)
        replay = F.cross_entropy(self.net(old), old_labels)
        return F.cross_entropy(self.net(inputs), labels) + replay + self.net(others).square().mean()


class Shuffles(Er):
    def loss(self, inputs, labels):
        (old, old_labels), order = self.buffer.get_data(6), torch.arange(6).roll(1)
        stream = F.cross_entropy(self.net(inputs), labels)
        return stream + F.cross_entropy(self.net(old[order]), old_labels[order])


class MixesInPlace(Er):
    def loss(self, inputs, labels):
        old, old_labels = self.buffer.get_data(6)
        old.copy_(old.roll(1, 0))
        return F.cross_entropy(self.net(inputs), labels) + F.cross_entropy(self.net(old), old_labels)


class ReplaysWithoutLabels(Er):
    def loss(self, inputs, labels):
        return (
            F.cross_entropy(self.net(inputs), labels) + self.net(self.buffer.get_data(6)[0]).square().mean()
        )


class MixesTheStream(Er):
    def loss(self, inputs, labels):
        return F.cross_entropy(self.net((inputs + inputs.roll(1, 0)) / 2), labels)


class CallsForward(Er):
    def loss(self, inputs, labels):
        old, old_labels = self.buffer.get_data(6)
        stream = F.cross_entropy(self.net.forward(inputs), labels)
        return stream + F.cross_entropy(self.net.forward(old), old_labels)


class CopiesItsNetwork(Er):
    def loss(self, inputs, labels):
        teacher, (old, _) = copy.deepcopy(self.net), self.buffer.get_data(6)
        for weight in teacher.parameters():
            weight.data *= 2
        target = teacher(old)
        return F.cross_entropy(self.net(inputs), labels) + F.mse_loss(self.net(old), target)


class ScoresCandidates(Er):
    """Its last draw goes through the network, but is no part of its loss."""

    def loss(self, inputs, labels):
        old, old_labels = self.buffer.get_data(6)
        loss = F.cross_entropy(self.net(inputs), labels) + F.cross_entropy(self.net(old), old_labels)
        self.net(self.buffer.get_data(10)[0])
        return loss


class DrawsTwoViews(Er):
    def loss(self, inputs, labels):
        old, _, old_labels = self.buffer.get_data(6, with_plain_view=True)
        return F.cross_entropy(self.net(inputs), labels) + F.cross_entropy(self.net(old), old_labels)


class TrainsAnotherNetworkFirst(Er):
    def observe(self, inputs, labels):
        F.cross_entropy(Net()(inputs), labels).backward()
        return super().observe(inputs, labels)


class TwoBackwards(Er):
    def observe(self, inputs, labels):
        self.opt.zero_grad()
        for _ in range(2):
            self.loss(inputs, labels).backward()
        self.opt.step()
        return 0.0


class RebuildsItsOptimiser(Er):
    def observe(self, inputs, labels):
        self.opt = torch.optim.SGD([{"params": [weight]} for weight in self.net.parameters()], LR)
        return super().observe(inputs, labels)


class ReplacesItsGradient(Er):
    """It keeps only the gradient of its second loss."""

    def observe(self, inputs, labels):
        F.cross_entropy(self.net(inputs), labels).backward()
        return super().observe(inputs, labels)


def built(model_class, *words):
    parser = argparse.ArgumentParser()
    parser.set_defaults(seed=0, batch_size=5, minibatch_size=6, buffer_size=20)
    parser = model_class.get_parser(parser)
    layers = ["--hsic_layers", "hidden,pool"] if model_class.NAME.endswith("_dualhsic") else []
    torch.manual_seed(0)
    return model_class(parser.parse_args([*layers, *map(str, words)]))


def step(model, seed=0):
    torch.manual_seed(seed)
    np.random.seed(seed)
    labels = torch.arange(5) % 3 + 3
    inputs = images_of(labels)
    return inputs, model.observe(inputs.clone(), labels)


@pytest.fixture
def batches(monkeypatch):
    """Receives the arguments of each call of the HSIC terms."""
    calls, terms = [], DualHSICLoss.terms
    monkeypatch.setattr(DualHSICLoss, "terms", lambda *given: calls.append(given[1:]) or terms(*given))
    return calls


def features_of(net, inputs):
    hidden = net.hidden(inputs)
    return [hidden, net.pool(hidden)]


STYLES = [
    (Er, REUSED),
    (TwoDraws, REUSED),
    (TwoBackwards, OWN_PASSES),
    (DrawsTwoViews, REUSED),
    (TrainsAnotherNetworkFirst, REUSED),
    (CallsForward, REUSED),
    (CopiesItsNetwork, REUSED),
    (ScoresCandidates, REUSED),
    (RebuildsItsOptimiser, REUSED),
    (Shuffles, OWN_DRAW),
    (MixesInPlace, OWN_DRAW),
    (ReplaysWithoutLabels, REUSED),
    (MixesTheStream, OWN_PASSES),
    (ReplacesItsGradient, OWN_PASSES),
]


@pytest.mark.parametrize(("base_class", "way"), STYLES)
def test_a_step_has_the_models_gradient_and_ours_once(base_class, way, batches, capsys):
    twin, base = built(with_dualhsic(base_class), "--lambda_y", 3), built(base_class)
    step(twin, seed=1)
    base.net.load_state_dict(twin.net.state_dict())
    net, loss = copy.deepcopy(twin.net), copy.deepcopy(twin.dualhsic.loss)
    net.zero_grad()
    batches.clear()
    inputs, _ = step(twin)
    step(base)

    ((_, old, old_labels, *_),) = batches
    assert len(old) == 6 and torch.equal(old[:, 0, 0, 0].round().long(), old_labels)
    if base_class.loss is Er.loss and way == REUSED:  # one pass of both
        both = features_of(net, torch.cat([inputs, old]))
        stream, replay = [layer[:5] for layer in both], [layer[5:] for layer in both]
    else:
        stream, replay = features_of(net, inputs), features_of(net, old)
    loss(replay, old, old_labels, stream).backward()
    assert net.hidden[1].weight.grad.norm() > 0.01
    for ours, theirs, start in zip(*(m.parameters() for m in (twin.net, base.net, net)), strict=True):
        torch.testing.assert_close(ours, theirs - LR * (0 if start.grad is None else start.grad))
    for ours, start in zip(twin.dualhsic.loss.parameters(), loss.parameters(), strict=True):
        assert start.grad.any()
        torch.testing.assert_close(ours, start - LR * start.grad)
    assert torch.equal(twin.net.hidden[2].running_var, base.net.hidden[2].running_var)
    assert "".join(capsys.readouterr()).count(way) == 1


@pytest.mark.parametrize("base_class", [base_class for base_class, _ in STYLES])
def test_at_weight_zero_a_twin_is_its_base(base_class):
    twin = built(with_dualhsic(base_class), "--lambda_x", 0, "--lambda_y", 0, "--lambda_ha", 0)
    base = built(base_class)
    assert [step(twin, seed)[1] for seed in range(3)] == [step(base, seed)[1] for seed in range(3)]
    torch.testing.assert_close(twin.net.state_dict(), base.net.state_dict(), rtol=0, atol=0)


def test_the_head_has_momentum_and_leaves_no_trace_in_the_optimiser():
    twin = built(with_dualhsic(Er))
    twin.opt = torch.optim.SGD(twin.net.parameters(), LR, momentum=0.9)
    step(twin)
    twin.dualhsic.loss.lambda_ha = 1e-30  # from here on, only momentum moves the head
    weight = next(twin.dualhsic.loss.parameters())
    before = weight.detach().clone()
    step(twin)
    assert (weight - before).norm() > 1e-6
    assert set(twin.opt.state) == set(twin.opt.param_groups[0]["params"]) == set(twin.parameters())


def test_the_head_survives_a_checkpoint_and_a_copy(monkeypatch):
    monkeypatch.setitem(sys.modules, __name__, SimpleNamespace(**globals()))  # for pickle
    twin_class = with_dualhsic(Er)
    twin, loaded = built(twin_class), built(twin_class)
    step(twin)
    torch.save(twin.state_dict(), "model.pt")
    loaded.load_state_dict(torch.load("model.pt", weights_only=True))
    copied, pickled = copy.deepcopy(twin), pickle.loads(pickle.dumps(twin))
    from_keys = built(twin_class)  # as release 0.6 stored the head
    from_keys.load_state_dict(twin.state_dict() | twin.dualhsic.loss.state_dict(prefix="dualhsic."))
    for model in (twin, loaded, copied, pickled, from_keys):
        step(model, seed=1)
    for other in (loaded, copied, pickled, from_keys):
        torch.testing.assert_close(other.state_dict(), twin.state_dict(), rtol=0, atol=0)
        torch.testing.assert_close(other.dualhsic.head_state(), twin.dualhsic.head_state(), rtol=0, atol=0)
    twin.load_state_dict(built(Er).state_dict())
    built(Er).load_state_dict(torch.load("model.pt", weights_only=True))


def test_a_model_without_an_optimiser_step_is_refused_by_name():
    class OnlyStores(Er):
        def observe(self, inputs, labels):
            return 0.0

    twin = built(with_dualhsic(OnlyStores))
    step(twin)
    with pytest.raises(UserError, match=r"mine_dualhsic cannot be trained: .* steps no optimiser"):
        twin.end_task(None)


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda model: delattr(model.buffer, "labels"), "its buffer keeps none"),
        (lambda model: delattr(model, "buffer"), "needs one Buffer"),
        (
            lambda model: [model.net.hidden.requires_grad_(False), model.net.pool.requires_grad_(False)],
            "frozen",
        ),
    ],
)
def test_an_unfit_model_is_refused_with_the_reason(spoil, reason):
    twin = built(with_dualhsic(Er))
    spoil(twin)
    with pytest.raises(UserError, match=f"mine_dualhsic cannot be trained: .*{reason}"):
        step(twin)


def test_batches_of_one_image_do_not_switch_the_terms_off_silently(capsys):
    class OneByOne(Er):
        def __init__(self, args):
            args.batch_size = 1
            super().__init__(args)

    class AllOneByOne(Er):
        def __init__(self, args):
            args.minibatch_size = 1
            super().__init__(args)

    built(with_dualhsic(OneByOne))
    assert "has no alignment term" in capsys.readouterr().err
    with pytest.raises(UserError, match="raise --batch_size"):
        built(with_dualhsic(AllOneByOne))


def test_a_misspelt_layer_gets_a_suggestion():
    with pytest.raises(UserError, match="Did you mean pool"):
        step(built(with_dualhsic(Er), "--hsic_layers", "hidden,pol"))


def in_task(model, n_steps=1, setting="class-il"):
    dataset = SimpleNamespace(SETTING=setting, N_CLASSES_PER_TASK=3)
    model.begin_task(dataset)
    for seed in range(n_steps):
        step(model, seed)
    model.end_task(dataset)


@pytest.mark.parametrize("own_counter", [0, 1])
def test_a_twin_counts_the_tasks_itself(own_counter, batches):
    twin = built(with_dualhsic(Er))
    twin.current_task = own_counter
    in_task(twin)
    assert not batches
    in_task(twin)
    assert len(batches) == 1


def test_a_loop_that_never_ends_a_task_still_gets_the_terms(batches):
    twin = built(with_dualhsic(Er))
    for _ in range(2):
        twin.begin_task(None)
        step(twin)
    assert len(batches) == 1


def test_a_loop_that_tells_of_no_tasks_is_refused_at_its_first_step():
    twin = built(with_dualhsic(Er))
    twin.current_task = 0
    with pytest.raises(UserError, match="has not called begin_task"):
        step(twin)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda model: setattr(model.buffer, "is_empty", lambda: True),
        lambda model: setattr(model, "opt", torch.optim.SGD(model.net.out.parameters(), LR)),
    ],
)
def test_a_twin_is_never_silently_its_base(spoil):
    twin = built(with_dualhsic(Er))
    spoil(twin)
    in_task(twin)
    with pytest.raises(UserError, match="in task 2, no HSIC term has given a gradient"):
        in_task(twin)


def test_training_between_tasks_has_no_terms(batches):
    class FineTunes(Er):
        def end_task(self, dataset):
            step(self)

    twin = built(with_dualhsic(FineTunes))
    for _ in range(3):
        in_task(twin)
    assert len(batches) == 2


def test_what_has_no_second_task_is_refused_before_training():
    class Joint(Er):
        def __init__(self, args):
            args.joint = 1
            super().__init__(args)

    with pytest.raises(UserError, match="--joint has only one"):
        built(with_dualhsic(Joint))
    with pytest.raises(UserError, match="this dataset has no tasks"):
        in_task(built(with_dualhsic(Er)), setting="general-continual")


@pytest.mark.parametrize(
    ("spoil", "lack"),
    [
        (lambda model: delattr(model, "net"), r"a network in self\.net"),
        (lambda model: delattr(model, "transform"), r"self\.transform"),
        (lambda model: setattr(model.buffer, "get_data", lambda size: None), r"get_data\(size, transform="),
        (lambda model: setattr(model, "buffer", SimpleNamespace(get_data=None)), "is_empty"),
    ],
)
def test_a_model_outside_the_contract_is_refused_when_it_is_made(spoil, lack):
    class Departing(Er):
        def __init__(self, args):
            super().__init__(args)
            spoil(self)

    with pytest.raises(UserError, match=f"lacks .*{lack}"):
        built(with_dualhsic(Departing))


def test_a_twin_returns_what_its_base_returns():
    class Tupled(Er):
        def observe(self, inputs, labels):
            return super().observe(inputs, labels), 0, 0

    assert step(built(with_dualhsic(Tupled)))[1] == step(built(Tupled))[1]


def test_a_flag_that_the_model_has_stays_its_own(capsys):
    class Noisy(Er):
        @staticmethod
        def get_parser(parser):
            parser.add_argument("--sigma", type=float, default=0.1)
            return parser

    twin = built(with_dualhsic(Noisy), "--sigma", 0.2)
    assert (twin.args.sigma, twin.dualhsic.settings.sigma) == (0.2, 5)
    assert "That of DualHSIC is --hsic_sigma" in capsys.readouterr().err
    assert built(with_dualhsic(Noisy), "--hsic_sigma", 2).dualhsic.settings.sigma == 2


def test_a_network_with_a_reentrant_checkpoint_around_a_layer_is_refused():
    twin = built(with_dualhsic(Er))
    net = twin.net
    net.forward = lambda x: net.out(checkpoint(net.pool, net.hidden(x), use_reentrant=True))
    with pytest.raises(UserError, match="use_reentrant=False"):
        step(twin)


def test_a_closure_is_refused():
    class WithClosure(Er):
        def observe(self, inputs, labels):
            return self.opt.step(lambda: self.loss(inputs, labels).backward())

    with pytest.raises(UserError, match="hands its optimiser a closure"):
        step(built(with_dualhsic(WithClosure)))


def test_a_draw_of_our_own_takes_only_images_that_the_model_may_learn(batches):
    class Stored(Buffer):
        attributes = ["examples", "labels"]

        def get_data(self, size, transform=None):
            slots = np.random.choice(len(self.labels), min(size, len(self.labels)), replace=False)
            return self.examples[slots], self.labels[slots]

    twin = built(with_dualhsic(MixesTheStream))
    buffer = twin.buffer = Stored()
    buffer.examples, buffer.labels[:8] = torch.rand(20, 1, 3, 3), -1
    held_out = (255 * buffer.examples[8:16, 0]).to(torch.uint8)
    twin.val_loader = SimpleNamespace(dataset=SimpleNamespace(data=held_out))
    step(twin)
    ((_, old, *_),) = batches
    assert sorted(old.flatten(1).tolist()) == sorted(buffer.examples[16:].flatten(1).tolist())
    assert len(buffer.examples) == 20


def stages(name, n_stages, has_stem=True):
    class Staged(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv1 = nn.Conv2d(1, 1, 1) if has_stem else nn.Identity()
            for number in range(1, n_stages + 1):
                self.add_module(f"layer{number}", nn.Conv2d(1, 1, 1))
            self.classifier = nn.Linear(9, 6)

        def forward(self, images):
            for layer in list(self.children())[:-1]:
                images = layer(images)
            return self.classifier(images.flatten(1))

    return type(name, (Staged,), {})()


def twin_on(net):
    twin = built(with_dualhsic(Er))
    twin.net, twin.opt, twin.dualhsic.layer_names = net, torch.optim.SGD(net.parameters(), LR), ()
    return twin


def test_a_network_is_known_by_its_class_and_loses_no_stage(batches):
    step(twin_on(stages("ResNet", 6)))
    assert len(batches[0][0]) == 1 + 6 + 1
    with pytest.raises(UserError, match=r"does not know the layers of Mine\. .* layer6, classifier"):
        step(twin_on(stages("Mine", 6)))
    with pytest.raises(UserError, match="layer1:input is the image itself"):
        step(twin_on(stages("ResNet", 6, has_stem=False)))


def test_the_bottleneck_acts_on_all_named_layers_but_the_last():
    twin = twin_on(stages("Mine", 7))
    twin.dualhsic.layer_names = [*(f"layer{number}" for number in range(1, 8)), "classifier:input"]
    step(twin)
    assert twin.dualhsic.loss.hbr_layers == tuple(range(7))


def test_our_own_random_numbers_seed_the_models_gpu(monkeypatch):
    current, seeded = [0], []

    @contextlib.contextmanager
    def device(chosen):
        current.append(chosen.index)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "device", device)
    monkeypatch.setattr(torch.cuda, "manual_seed", lambda seed: seeded.append(current[-1]))
    seed_torch(torch.device("cuda:1"), 0)
    assert seeded == [1]


def test_the_twins_use_no_mock_and_no_private_name_of_torch():
    files = [*ROOT.glob("integrations/*.py"), ROOT / "utils/layer_tap.py", ROOT / "utils/own_pass.py"]
    private = re.compile(
        r"unittest|torch[\w.]*\._[a-z]|import _[A-Za-z]|(?<!self)(?<!net)(?<!tap)\._(?!replace|actions)[a-z]+"
    )
    assert [(file.name, found) for file in files for found in private.findall(file.read_text())] == []
    assert private.search("node._saved_target") and private.search("from torch.utils._pytree import x")
