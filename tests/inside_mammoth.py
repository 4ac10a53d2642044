"""The checks of test_mammoth.py that run in Mammoth's process."""

import copy
import importlib
import runpy
import sys
from unittest import mock

import numpy as np
import torch

root, checkout, check, *flags = sys.argv[1:]
runpy.run_path(f"{root}/main.py")["load_package"]()

from dualhsic.datasets.utils.tasks import ImageSet, Problem  # noqa: E402
from dualhsic.integrations import mammoth  # noqa: E402
from dualhsic.training.building.model import build_model, place  # noqa: E402
from dualhsic.training.building.resolve import resolve, settings_taken  # noqa: E402
from dualhsic.training.optimisation import Optimiser  # noqa: E402
from dualhsic.utils.system.hardware import Precision  # noqa: E402

sys.argv = ["main.py", *flags]
mammoth.register(checkout)
theirs, dataset, args = importlib.import_module("main").initialize()


def start_as_we_do(net):
    """Mammoth's STAR starts its ascent 1e-20 away, so that rounding alone would pick the direction."""
    torch.manual_seed(1)
    for weight in (weight.data for weight in net.parameters() if weight.dim() > 1):
        noise = torch.randn_like(weight)
        weight += noise * (1e-3 * weight.norm() / noise.norm())


def our_model(name, **settings):
    config = resolve({"model": name, "dataset": "seq-tinyimg", "width": 16, "batch_size": 8, **settings})
    ours = build_model(config, Problem(range(200), range(20, 201, 20), 64, [0.5] * 3, [0.25] * 3, 0, False))
    place(ours, Precision(torch.device("cpu")))
    Optimiser(ours)
    ours.precision.memory_format = torch.contiguous_format
    ours.net.to(memory_format=torch.contiguous_format)
    return ours


def gradient_error(ours):
    ours_flat, theirs_flat = (
        torch.cat([p.grad.flatten() for p in m.net.parameters() if p.grad is not None])
        for m in (ours, theirs)
    )
    return ((ours_flat - theirs_flat).norm() / theirs_flat.norm()).item()


def flat(module):
    return torch.nn.utils.parameters_to_vector(module.parameters()).detach()


def agrees():
    """One step of the second task, from the same weights, on the same stream and replay batches."""
    name = args.model.replace("-", "_")
    has_star = name.endswith("_star")
    shared = "lr alpha beta p_lam p_gamma optim_wd constr_eta constr_margin simclr_num_aug"
    shared += " past_constraint dp_weight"
    settings = {key: getattr(args, key) for key in shared.split() if key in settings_taken({"model": name})}
    settings |= {"cosine_classifier": getattr(args, "use_custom_classifier", False)}
    settings |= {"buffer_size": 30} if name != "lwf" else {}
    settings |= {"bic_weights": "mammoth"} if name == "bic" else {}
    ours = our_model(name, **settings)
    if has_star:  # it needs replayed images that are classified correctly
        ours.net.classifier.bias.data[3] = 2
    state = {k: v for k, v in ours.state_dict().items() if k.startswith(("net.", "dualhsic."))}
    if settings["cosine_classifier"]:
        state["net.classifier.L.weight"] = state.pop("net.classifier.weight")
    theirs.load_state_dict(state)
    head_before = flat(ours.dualhsic) if name.endswith("_dualhsic") else None

    torch.manual_seed(0)
    images = torch.randint(256, (38, 64, 64, 3), dtype=torch.uint8)
    old_labels, labels, logits = (
        torch.randint(20, (30,)),
        torch.randint(20, 35, (8,)),
        torch.randn(30, 200) / 3,
    )
    inputs = ours.transform.normalise(images).contiguous()
    ours.current_task = theirs._current_task = 1
    if name in ("icarl", "bic", "lwf"):
        theirs.old_net, theirs.begin_task = copy.deepcopy(theirs.net).eval(), lambda dataset: None
        theirs.lamda = 1 / 2  # BiC's, which begin_task would set
    if has_star:
        old_labels[::2], theirs.pert.init_rand = 3, start_as_we_do
        for net in (ours.net, theirs.net, theirs.pert.proxy):  # the ascent magnifies float32's rounding
            net.double().register_forward_pre_hook(lambda _, batch: batch[0].double())
    theirs.meta_begin_task(dataset)
    drawn, more = [], {}
    if name == "lwf":
        more["logits"] = theirs.old_net(inputs[30:]).detach()
    else:
        ours.buffer.add_data(images[:30], old_labels, logits if ours.STORES_LOGITS else None)
        extra = {"logits": logits.clone()} if ours.STORES_LOGITS else {}
        extra |= {"task_labels": torch.zeros(30)} if "xder" in name else {}
        theirs.buffer.add_data(
            examples=inputs[:30], **extra, **({} if name == "der" else {"labels": old_labels})
        )
        read_slots = ours.buffer.at
        ours.buffer.at = lambda slots: drawn.append(read_slots(slots)) or drawn[-1]
    if name == "xder":  # the same views for both
        views, distort = [], ours.transform.distort
        ours.transform.distort = lambda *given: views.append(distort(*given).contiguous()) or views[0]
        theirs.gpu_augmentation = lambda _: views[0]
    torch.manual_seed(1)
    terms = ours.observe(inputs[30:], labels, images[30:])
    if has_star:  # Mammoth draws its batch first, and leaves its term out of the loss that it returns
        assert terms.pop("star") > 0.1
        drawn.insert(0, drawn.pop())
    if name == "agem":  # it returns the stream's loss
        assert terms.pop("replay_ce") > 0
    our_loss = sum(terms.values()).item()
    slots = iter(np.asarray(samples.slots) for samples in drawn)
    np.random.choice, theirs.transform = lambda *_, **__: next(slots), None
    if name.endswith("_dualhsic"):  # after a task's first step, .grad would hold the base's gradient alone
        theirs.dualhsic.tasks.has_had_terms = True
    their_loss = theirs.observe(inputs[30:], labels, inputs[30:], **more)
    if name.endswith("_dualhsic"):  # a twin returns its base's loss
        their_loss += sum(theirs.dualhsic.latest_terms.values()).item()

    error = gradient_error(ours)
    print(f"{name}: loss {our_loss:.6f} and {their_loss:.6f}, relative gradient error {error:.1e}")
    assert abs(our_loss - their_loss) < 1e-5 * abs(their_loss) and error < 1e-4
    if not has_star:
        torch.testing.assert_close(ours.net.bn1.running_var, theirs.net.bn1.running_var)
    if name.endswith("_dualhsic"):  # both heads have taken the step
        our_step, their_step = (flat(head) - head_before for head in (ours.dualhsic, theirs.dualhsic.loss))
        assert (our_step - their_step).norm() < 0.01 * their_step.norm()
    if "xder" in name:
        torch.testing.assert_close(ours.buffer.logits, theirs.buffer.logits, rtol=1e-3, atol=1e-4)


def same_start(ours):
    theirs.net.load_state_dict(ours.net.state_dict())
    torch.manual_seed(0)
    images = torch.randint(256, (8, 64, 64, 3), dtype=torch.uint8)
    return ours.transform.normalise(images).contiguous(), torch.randint(20, 35, (8,)), images


def assert_same_step(ours):
    print(f"{args.model}: relative gradient error {gradient_error(ours):.1e}")
    assert gradient_error(ours) < 1e-4
    torch.testing.assert_close(ours.net.state_dict(), theirs.net.state_dict())


def gdumb_agrees():
    """The first step on the buffer, with the same patch from the same partners, at each one's own rate."""
    ours, partners, area = our_model("gdumb", buffer_size=30), np.roll(np.arange(8), 3), 0.3
    inputs, labels, images = same_start(ours)
    draws = {"random": 0, "beta": area, "integers": np.array([50, 9]), "permutation": partners}
    ours.rng = lambda _: mock.Mock(**{f"{name}.return_value": value for name, value in draws.items()})
    Optimiser(ours).begin_epoch(0)
    ours.observe(inputs, labels, images)
    theirs.buffer = mock.Mock(examples=inputs, get_data=lambda *_, **__: (inputs.clone(), labels))
    np.random.rand, np.random.beta = lambda: 0, lambda *_: 1 - area
    np.random.randint, torch.randperm = mock.Mock(side_effect=[50, 9]), lambda _: torch.tensor(partners)
    importlib.import_module("models.gdumb").fit_buffer(theirs, 1)
    assert_same_step(ours)


def ewc_agrees():
    """The Fisher information of one batch, and a step under its penalty."""
    ours = our_model("ewc_on", lr=args.lr, ewc_lambda=args.e_lambda)
    _, labels, images = batch = same_start(ours)
    ours.end_task(ImageSet(images.numpy(), np.arange(8), labels.numpy()))
    theirs.net.eval()  # it would otherwise normalise each image by its own statistics
    theirs.end_task(mock.Mock(train_loader=[batch]))
    theirs.net.train()
    assert (ours.fisher - theirs.fish).norm() < 1e-4 * theirs.fish.norm()
    theirs.checkpoint = ours.anchor = ours.anchor + 30 * torch.randn_like(ours.anchor)
    ours.current_task = 1
    terms = ours.observe(*batch)
    assert abs(terms["ewc"] - theirs.penalty()) < 1e-4 * terms["ewc"] and terms["ewc"] > 1
    assert abs(terms["ce"] - theirs.observe(*batch)) < 1e-5 * terms["ce"]
    assert_same_step(ours)


def has_our_best_args():
    table = importlib.import_module("utils.best_args").best_args
    ours = {
        "e_lambda": "ewc_lambda",
        "m": "constr_margin",
        "eta": "constr_eta",
    }
    for name in (
        "sgd",
        "er",
        "er_ace",
        "der",
        "derpp",
        "icarl",
        "lwf",
        "agem",
        "ewc_on",
        "gdumb",
        "bic",
        "xder",
    ):
        for dataset in table.keys() - {"mnist-360"}:
            for size, best in table[dataset].get(name, {}).items():
                given = {"model": name, "dataset": dataset, "load_best_args": True}
                values = resolve(given | ({"buffer_size": size} if size > 0 else {})).values
                best = {ours.get(key, key): value for key, value in best.items()}
                best = {
                    key: v
                    for key, v in best.items()
                    if key in values
                    and (name, key)
                    not in (("icarl", "minibatch_size"), ("gdumb", "lr"), ("gdumb", "n_epochs"))
                }
                assert {key: values[key] for key in best} == best, (given, size)


globals()[check]()
