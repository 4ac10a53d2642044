"""DER, iCaRL, CLS-ER and STAR against their formulas; Domain-IL; the online protocol."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn import functional as F
from torchvision.transforms.functional import rotate

import dualhsic
from dualhsic.training.building.resolve import resolve
from helpers import (
    assert_same_run,
    load,
    make_model,
    random_task,
    reach_task,
    record_draws,
    shared,
    write_classes,
)


def test_der_is_its_formula():
    model = make_model("der", alpha=0.7, width=4)
    inputs, labels, _ = reach_task(model, 1)
    drawn = record_draws(model)
    terms = model.compute_loss(inputs, labels).terms
    ((replayed, stored),) = drawn
    expected = {
        "ce": F.cross_entropy(model(inputs), labels),
        "replay_mse": 0.7 * (model(replayed) - stored.logits).square().mean(),
    }
    torch.testing.assert_close(terms, expected)


def test_icarl_is_its_formula_and_trains_on_the_buffer_too():
    model = make_model("icarl", buffer_size=6, width=4)
    inputs, labels, images = reach_task(model, 1)
    old = copy.deepcopy(model.net).eval()
    model.observe(inputs, labels, images)
    targets = torch.cat([old(inputs).logits[:, :2].sigmoid(), F.one_hot(labels, 6)[:, 2:]], 1)
    p = model(inputs).sigmoid()
    expected = -(targets * p.log() + (1 - targets) * (1 - p).log()).mean()
    torch.testing.assert_close(model.compute_loss(inputs, labels).terms, {"bce": expected})
    assert np.bincount(model.stream_of(random_task(model, 1)).labels).tolist() == [3, 3, 8, 8]


def test_clser_is_its_formula():
    rates = {
        "stable_model_update_freq": 1,
        "plastic_model_update_freq": 1,
        "stable_model_alpha": 0.7,
        "plastic_model_alpha": 0.2,
    }
    model = make_model("clser", reg_weight=3, width=4, lr=0.5, **rates)
    batch = reach_task(model, 0)
    slow, fast = copy.deepcopy(model.net), copy.deepcopy(model.net)
    for step in range(1, 6):
        model.observe(*batch)
        for net, decay in ((slow, 0.7), (fast, 0.2)):
            kept = min(decay, step / (step + 1))
            for average, weight in zip(net.parameters(), model.net.parameters(), strict=True):
                average.data = kept * average.data + (1 - kept) * weight.data
    drawn = record_draws(model)
    term = model.compute_loss(*batch[:2]).terms["consistency"]
    ((replayed, stored),) = drawn
    rows = zip(slow(replayed).logits, fast(replayed).logits, stored.labels, strict=True)
    picks = [(max((a, b), key=lambda logits: logits.softmax(0)[label]), a) for a, b, label in rows]
    targets = torch.stack([pick for pick, _ in picks])
    torch.testing.assert_close(term, 3 * (model(replayed) - targets).square().mean())
    assert 0 < sum(pick is a for pick, a in picks) < len(picks)
    torch.testing.assert_close(model.eval()(replayed), model.stable.net(replayed).logits)


def test_star_is_its_formula():
    model = make_model("er", addons="star", p_lam=2, p_gamma=0.1, width=4)
    batch = reach_task(model, 0)
    for _ in range(5):
        model.observe(*batch)
    model.double()
    drawn, draw = [], model.draw
    model.draw = lambda *purpose: drawn.append(draw(*purpose)) or drawn[-1]
    torch.manual_seed(0)
    term = model.compute_loss(batch[0].double(), batch[1]).terms["star"]
    inputs, stored = drawn[-1]

    torch.manual_seed(0)
    net, before = copy.deepcopy(model.net), model.net(inputs).logits.softmax(1).detach()
    correct = before.argmax(1) == stored.labels
    weights = [weight for weight in net.parameters() if weight.dim() > 1]
    lengths = [weight.norm().item() for weight in weights]

    def divergence():
        return (before * (before / net(inputs).logits.softmax(1)).log()).sum(1)[correct].mean()

    for weight, length in zip(weights, lengths, strict=True):
        weight.data += 1e-3 * length * (noise := torch.randn_like(weight)) / noise.norm()
    for weight, length, gradient in zip(
        weights, lengths, torch.autograd.grad(divergence(), weights), strict=True
    ):
        weight.data += 0.1 * length * gradient / gradient.norm()
    ours, theirs = (
        torch.autograd.grad(term, [*model.net.parameters()]),
        torch.autograd.grad(2 * divergence(), [*net.parameters()]),
    )
    assert 1 < correct.sum() < len(correct) and term.item() == pytest.approx(
        2 * divergence().item(), rel=1e-6
    )
    torch.testing.assert_close(ours, theirs)


def test_dualhsic_stacks_with_star_on_clser():
    model = make_model("clser", addons="dualhsic,star", width=4)
    assert {"consistency", "hbr_y", "ha", "star"} <= model.observe(*reach_task(model, 1)).keys()


def test_online_er_ace_has_a_cosine_classifier_and_masks_from_the_start():
    model = make_model("er_ace", task_ends=(4, 6), preset="online", width=4)
    inputs, _, _ = reach_task(model, 0)
    step = model.compute_loss(inputs, labels := torch.tensor([0, 3] * 8))
    cosines = F.cosine_similarity(step.stream.features[-1][:, None], model.net.classifier.weight, dim=2)
    torch.testing.assert_close(step.stream.logits, 10 * cosines, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(
        step.terms["ce"], F.cross_entropy(step.stream.logits[:, [0, 3, 4, 5]], labels // 3)
    )


def test_model_config_best_gives_mammoths_values_or_says_that_there_are_none(cli):
    cell = {"dataset": "seq-cifar100", "model_config": "best"}
    for model in ("derpp", "derpp_dualhsic"):
        values = resolve({"model": model, "beta": 2, **cell}).values
        names = ("alpha", "batch_size", "minibatch_size", "sched_multistep_lr_gamma", "beta")
        assert [values[name] for name in names] == [0.3, 32, 32, 0.2, 2]
    words = ["--dataset", "seq-cifar100", "--model_config", "best", "--dry_run"]
    assert "warning" not in cli(*words)[2] and "Mammoth has no values" in cli(*words, "--buffer_size", 200)[2]


@pytest.fixture
def digits():
    """Noise in the file that Keras calls mnist.npz."""
    images, labels = (
        np.random.default_rng(0).integers(256, size=(60, 28, 28), dtype=np.uint8),
        np.arange(60) % 10,
    )
    Path("files").mkdir()
    np.savez(
        "files/mnist.npz", x_train=images[:40], y_train=labels[:40], x_test=images[40:], y_test=labels[40:]
    )
    return "files"


def test_each_task_has_its_own_permutation_or_angle(digits):
    plain = load("seq-mnist", digits).evaluation.pixels(slice(None))
    permuted, rotated = (load(name, digits, n_tasks=3) for name in ("perm-mnist", "rot-mnist"))
    seen = {plain.tobytes()}
    for task, name in enumerate(rotated.problem.domains):
        shuffled, turned = (
            t.evaluation.of_task(t.problem, task).pixels(slice(None)) for t in (permuted, rotated)
        )
        # As columns, the pixels of all images move together.
        assert sorted(map(bytes, shuffled[..., 0].reshape(20, -1).T.copy())) == sorted(
            map(bytes, plain[..., 0].reshape(20, -1).T.copy())
        )
        assert (turned[0] == np.asarray(rotate(Image.fromarray(plain[0]), float(name[:-1])))).mean() > 0.95
        seen |= {shuffled.tobytes(), turned.tobytes()}
    assert (
        len(seen) == 7
        and rotated.problem.domains != load("rot-mnist", digits, n_tasks=3, seed=1).problem.domains
    )


@pytest.mark.slow
def test_a_domain_il_run_resumes_and_is_reported(digits, cli):
    settings = {
        "model": "derpp_dualhsic",
        "dataset": "perm-mnist",
        "data_path": digits,
        "n_tasks": 3,
        "buffer_size": 120,
    }
    result = dualhsic.run(run_dir="runs/whole", **settings)
    assert "class_il" not in result and [len(row) for row in result["domain_il"]["matrix"]] == [1, 2, 3]
    held = dualhsic.load_model("runs/whole").model.buffer.images.numpy()
    assert sorted(map(bytes, held)) == sorted(
        map(bytes, load("perm-mnist", digits, n_tasks=3).train.pixels(slice(None)))
    )
    dualhsic.run(run_dir="parts", stop_after=2, **settings)
    assert "Domain-IL" in cli("--run_dir", "parts", "--resume")[1]
    assert_same_run("parts", "runs/whole")
    assert (
        len(
            dualhsic.run(
                run_dir="runs/joint", model="joint", dataset="perm-mnist", data_path=digits, n_tasks=3
            )["domain_il"]["matrix"][0]
        )
        == 3
    )
    header = cli("report", "runs")[1].splitlines()[1]
    assert "Domain-IL" in header and "Task-IL" not in header and "paper" not in header
    assert "domain_il_accuracy" in Path("runs/report/report.csv").read_text()


@pytest.mark.parametrize(
    "line", ["--model er_ace", "--model xder_rpc_dualhsic", "--model icarl", "--model er --use_cl_mask"]
)
def test_a_method_that_needs_class_ranges_refuses_domains(line, digits, cli):
    status, _, err = cli(*line.split(), "--dataset", "rot-mnist", "--data_path", digits)
    assert status == 2 and "whose tasks all have the same classes: " in err


@pytest.mark.parametrize("pattern", ["{domain}", "{domain}/{split}", "{split}/{domain}", "{domain}/images"])
def test_own_folders_can_be_domains(pattern):
    for index, domain in enumerate(("sketch", "photo")):
        for split, count in (("test", 2), ("train", 5)):
            write_classes(
                Path("set", pattern.format(domain=domain, split=split)),
                {"b": count + index, "a": count},
                seed=index,
            )
    tasks = load("seq-folder", "set", domains=True, image_size=8)
    assert (tasks.problem.domains, tasks.problem.class_names) == (["photo", "sketch"], ["a", "b"])
    counts = [np.bincount(tasks.train.of_task(tasks.problem, task).labels).tolist() for task in (0, 1)]
    assert counts == ([[5, 6], [5, 5]] if "split" in pattern else [[4, 5], [4, 4]])


def test_mammoths_domain_il_logs_are_read(cli):
    (path := Path("runs/domain-il/perm-mnist/der/logs.pyd")).parent.mkdir(parents=True)
    accuracies = {"accuracy_1_task1": 90.0, "accuracy_1_task2": 70.0, "accuracy_2_task2": 92.0}
    path.write_text(repr({"model": "der", "dataset": "perm-mnist", "seed": 0, **accuracies}))
    header, row = cli("report", "runs")[1].splitlines()[1:3]
    assert header.split()[2:] == ["Domain-IL", "forgetting", "learning"]
    assert row.split()[2:] == ["81.00", "20.00", "91.00"]


@pytest.mark.slow
def test_real_mnist_is_read_and_gets_the_published_figure(cli):
    result = dualhsic.run(
        model="sgd", dataset="seq-mnist", data_path=shared("data/mnist"), run_dir="runs/one"
    )
    assert (result["data"]["n_train"], result["data"]["n_evaluation"]) == (60_000, 10_000)
    assert 19 < result["class_il"]["accuracy"] < 20.5
    out = cli("report", "runs")[1]
    assert "19.60 ± 0.04" in out and "Buzzega et al." in out and "Wang" not in out
