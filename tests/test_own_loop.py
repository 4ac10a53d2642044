"""The loss and the tap in a user's own loop. These tests also run under torch 2.1."""

import copy
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import dualhsic
from dualhsic import DualHSICLoss, LayerTap
from helpers import ROOT

LOAD = f"import runpy; runpy.run_path({str(ROOT / 'main.py')!r})['load_package']()"


def modules_brought_in_by(statement):
    code = f"""
import json, os, sys, numpy.random, torch
{LOAD}
def state(): return os.getcwd(), dict(os.environ), list(sys.path), torch.get_rng_state().tolist()
modules, before = set(sys.modules), state()
{statement}
assert state() == before
print(json.dumps(sorted(set(sys.modules) - modules)))
"""
    names = json.loads(subprocess.check_output([sys.executable, "-c", code], text=True))
    return [name for name in names if name.split(".")[0] not in sys.stdlib_module_names]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statement", "folders"),
    [
        ("from dualhsic import DualHSICLoss, LayerTap, hsic", {"utils"}),
        ("from dualhsic import with_dualhsic", {"utils", "config", "integrations"}),
        (
            "import dualhsic.commands.mammoth, dualhsic.integrations.mammoth",
            {"utils", "commands", "integrations"},
        ),
    ],
)
def test_importing_brings_in_no_library_but_torch_and_numpy(statement, folders):
    found = {tuple(name.split(".")[:2]) for name in modules_brought_in_by(statement)}
    assert found == {("dualhsic", folder) for folder in folders}


def test_layer_tap_survives_in_place_layers_and_explains_mistakes():
    net, inputs = nn.Sequential(nn.Linear(3, 9), nn.ReLU(inplace=True)), torch.randn(4, 3)
    with dualhsic.LayerTap(net, ["1", "0"]) as tap:
        net(inputs)
        after, before = tap.take()
        with pytest.raises(RuntimeError, match="run the network"):
            tap.take()
    assert torch.equal(before, net[0](inputs)) and torch.equal(after, before.relu()) and before.min() < 0
    assert not net[0]._forward_hooks
    with pytest.raises(ValueError, match="unknown layer '2'"):
        dualhsic.LayerTap(net, ["2"])


def tapped_net():
    net = nn.Sequential(nn.Linear(3, 9), nn.Linear(9, 2))
    return net, dualhsic.LayerTap(net, ["0"]), torch.randn(4, 3)


def test_a_copy_of_a_tapped_network_does_not_record_in_the_tap():
    net, tap, inputs = tapped_net()
    net(inputs)
    teacher = copy.deepcopy(net)
    teacher(inputs + 1)
    (hidden,) = tap.take()
    hidden.sum().backward()
    assert torch.equal(hidden, net[0](inputs)) and net[0].weight.grad.any() and teacher[0].weight.grad is None


def test_a_copy_of_a_network_and_its_tap_has_a_tap_of_its_own():
    net, tap, inputs = tapped_net()
    net(inputs)
    other_net, other_tap = copy.deepcopy((net, tap))
    other_net(inputs + 1)
    assert torch.equal(tap.take()[0], net[0](inputs)) and torch.equal(other_tap.take()[0], net[0](inputs + 1))


def test_layer_tap_never_loses_a_gradient_to_checkpointing():
    net, tap, inputs = tapped_net()
    checkpoint(net, inputs.requires_grad_(), use_reentrant=True)
    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        tap.take()
    checkpoint(net, inputs, use_reentrant=False)
    tap.take()[0].sum().backward()
    torch.testing.assert_close(net[0].weight.grad, inputs.sum(0).expand(9, 3))
    with torch.no_grad():  # as for a teacher
        net(inputs)
    assert not tap.take()[0].requires_grad


def test_layer_tap_names_a_layer_that_returns_a_dictionary():
    net = nn.Sequential(nn.Identity())
    dualhsic.LayerTap(net, ["0"])
    with pytest.raises(dualhsic.UserError, match="the layer 0 returns a dictionary of out, aux"):
        net({"out": torch.ones(2), "aux": torch.ones(2)})


@pytest.fixture
def loop():
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 4))
    new, old, labels = torch.randn(16, 8), torch.randn(16, 8), torch.arange(16) % 4
    return net, LayerTap(net, ["1", "3"]), DualHSICLoss(16), new, old, labels


def test_calling_the_tap_gives_the_features_of_that_very_pass(loop):
    net, tap, dual, new, old, labels = loop
    net(new)
    logits, replay = tap(old)
    with torch.no_grad():
        net(new)
    _, current = tap(new)
    torch.testing.assert_close([logits, *replay], [net(old), net[:2](old), net[:4](old)], rtol=0, atol=0)
    dual(replay, old, labels, current).backward()
    assert net[0].weight.grad.any()


def test_a_tap_reads_the_input_of_a_module(loop):
    net, _, _, new, _, _ = loop
    _, (before, after) = LayerTap(net, ["1:input", "1"])(new)
    assert torch.equal(before, net[0](new)) and torch.equal(after, before.relu())


@pytest.mark.parametrize("batch", ["replay", "stream"])
def test_the_loss_refuses_features_of_a_pass_without_gradient(batch, loop):
    net, tap, dual, new, old, labels = loop
    features = {}
    for name, images in (("stream", new), ("replay", old)):
        net(images)
        if name == batch:
            with torch.no_grad():
                net(images)
        features[name] = tap.take()
    with pytest.raises(ValueError, match=f"the {batch} features come from a pass under no_grad"):
        dual(features["replay"], old, labels, features["stream"])
    with torch.no_grad():
        assert dual(features["replay"], old, labels, features["stream"]) < 0


def test_the_loss_refuses_the_features_of_another_replay_batch(loop):
    net, tap, dual, new, old, labels = loop
    _, current = tap(new)
    expected = dual(tap(old)[1], old, labels, current)
    net(old.flip(0))
    net(old.clone())
    assert dual(tap.take(), old, labels, current) == expected
    net(old)
    net(old.flip(0))
    with pytest.raises(ValueError, match="last on other images than replay_inputs"):
        dual(tap.take(), old, labels, current)


def test_a_pickled_network_is_not_tapped_and_one_that_holds_its_tap_is(loop):
    net, tap, _, new, old, _ = loop
    net(new)
    pickle.loads(pickle.dumps(net))(old)
    assert torch.equal(tap.take()[0], net[:2](new))
    net.tap = tap
    other = copy.deepcopy(net)
    other(old)
    assert torch.equal(other.tap.take()[0], net[:2](old))


def test_a_checkpoint_inside_the_network_is_refused_but_a_part_without_gradient_is_not(loop):
    net, tap, _, new, _, _ = loop
    net.forward = lambda images: net[2:](checkpoint(net[:2], images.requires_grad_(), use_reentrant=True))
    with pytest.raises(RuntimeError, match="no gradient would reach 1, which"):
        tap(new)
    net.forward = lambda images: net[2:](torch.no_grad()(net[:2].forward)(images))
    assert [layer.requires_grad for layer in tap(new)[1]] == [False, True]


LATE_TAP = """
import torch, dualhsic
net, inputs = torch.nn.Sequential(torch.nn.Linear(3, 9), torch.nn.Linear(9, 2)), torch.randn(4, 3)
compiled = torch.compile(net, backend="eager")
compiled(inputs)
_, (hidden,) = dualhsic.LayerTap(compiled, ["0"])(inputs)
print(torch.equal(hidden, net[0](inputs)))
"""


@pytest.mark.slow
def test_a_tap_that_came_too_late_for_compiled_code_says_so():
    """In a process of its own, since compiling switches off the hooks of torch 2.1's optimisers."""
    done = subprocess.run(
        [sys.executable, "-c", LOAD + LATE_TAP], capture_output=True, text=True, check=False
    )
    is_compiled_anew = done.stdout == "True\n"
    assert is_compiled_anew or "Under torch.compile, make the tap before" in done.stderr


@pytest.mark.parametrize("shape", [(16,), (16, 1)])
@pytest.mark.parametrize("fused", [True, False])
def test_class_numbers_may_be_floats(shape, fused, loop):
    _, tap, _, new, old, labels = loop
    dual, replay, current = DualHSICLoss(16, hbr_stream=1, fused=fused), tap(old)[1], tap(new)[1]
    as_floats = labels.float().view(shape)
    expected = dual(replay, old, labels, current, new, labels)
    assert dual(replay, old, as_floats, current, new, as_floats) == expected
    with pytest.raises(ValueError, match="replay_labels must be whole class numbers"):
        dual(replay, old, as_floats / 3, current, new, labels)


@pytest.mark.parametrize("shape", [(16, 2, 2, 32), (16, 2, 3, 32)])
def test_maps_may_have_their_channels_last(shape, loop):
    *_, old, labels = loop
    dual, last = DualHSICLoss(32), [torch.randn(shape), torch.randn(shape)]
    first = [layer.movedim(-1, 1) for layer in last]
    torch.testing.assert_close(
        dual.terms(last[:1], old, labels, last[1:]), dual.terms(first[:1], old, labels, first[1:])
    )
    with pytest.raises(ValueError, match=r"pass feature_dim=(32|2, or 32 if its channels come last)"):
        DualHSICLoss(5)(last, old, labels, last)


def test_the_side_of_such_a_map_does_not_pass_for_its_width(loop):
    *_, old, labels = loop
    maps = [torch.randn(16, 2, 2, 32)]
    with pytest.raises(ValueError, match="pass feature_dim=32"):
        DualHSICLoss(2)(maps, old, labels, maps)


def test_the_placebo_shuffles_afresh_and_leaves_torchs_numbers_alone(loop):
    _, tap, dual, new, old, labels = loop
    replay, current = tap(old)[1], tap(new)[1]
    true = dual.terms(replay, old, labels, current)
    values = []
    for _ in range(2):
        torch.manual_seed(1)
        placebo = DualHSICLoss(16, placebo=True)
        placebo.load_state_dict(dual.state_dict())
        state = torch.get_rng_state()
        values.append([placebo.terms(replay, old, labels, current) for _ in range(2)])
        assert torch.equal(state, torch.get_rng_state())
    first, second = values[0]
    assert values[0] == values[1] and first["hbr_y"] != second["hbr_y"]
    assert [name for name in true if true[name] != first[name]] == ["hbr_y"]


ON_EACH_RANK = """
import copy, sys, torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel
from dualhsic import DualHSICLoss, LayerTap

rank = int(sys.argv[1])
distributed.init_process_group("gloo", init_method=sys.argv[2], rank=rank, world_size=2)
torch.manual_seed(rank)
net = nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 16), nn.Linear(16, 4))
dual, alone = DualHSICLoss(16), DualHSICLoss(16, shared_head=False)
alone.load_state_dict(dual.state_dict())
tap = LayerTap(DistributedDataParallel(net, broadcast_buffers=False), ["2", "3"])
by_torch = DistributedDataParallel(alone)
optimiser = torch.optim.SGD([*net.parameters(), *dual.parameters(), *alone.parameters()], lr=0.1)
for _ in range(3):
    new, old, labels = torch.randn(16, 8), torch.randn(16, 8), torch.randint(4, (16,))
    (logits, current), (old_logits, replay) = tap(new), tap(old)
    optimiser.zero_grad()
    (logits.sum() + old_logits.square().mean() + dual(replay, old, labels, current)).backward()
    by_torch([own.detach() for own in replay], old, labels, [own.detach() for own in current]).backward()
    for ours, theirs in zip(dual.parameters(), alone.parameters()):
        torch.testing.assert_close(ours.grad, theirs.grad, atol=1e-9, rtol=1e-4)
    optimiser.step()
torch.save([weight.data for weight in (*net.parameters(), *dual.parameters())], f"{rank}.pt")
distributed.destroy_process_group()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_under_distributed_data_parallel_the_head_is_the_same_on_all_ranks():
    store, environment = Path("store").resolve().as_uri(), os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    ranks = [
        subprocess.Popen([sys.executable, "-c", LOAD + ON_EACH_RANK, rank, store], env=environment)
        for rank in "01"
    ]
    assert [rank.wait(120) for rank in ranks] == [0, 0]
    torch.testing.assert_close(torch.load("0.pt"), torch.load("1.pt"), rtol=0, atol=0)
