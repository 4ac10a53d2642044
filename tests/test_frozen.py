"""Frozen networks, and the models that keep only their statistics."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.covariance import oas
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import cosine_similarity

import dualhsic
from dualhsic.backbone.smallcnn import SmallCnn
from dualhsic.training.building.registry import ADDONS
from dualhsic.training.building.resolve import resolve
from dualhsic.training.optimisation import Optimiser
from dualhsic.training.start import load_tasks
from dualhsic.utils.errors import Interrupted
from dualhsic.utils.random_ridge import RandomRidge
from dualhsic.utils.system import hardware
from helpers import QUICK, assert_same_run, at_step, make_model, reach_task, saved, write_classes

FROZEN = {"model": "ranpac", "ranpac_width": 200, "backbone": "mlp", "width": 24, "non_verbose": True}


def scores_by_name(folder, images, classifier):
    trained = dualhsic.load_model(folder, classifier=classifier)
    scores = next(trained.scores([images])) / trained.calibration.scales[classifier]
    return scores[:, np.argsort(trained.class_names)].numpy()


def test_the_classifiers_are_their_formulas():
    dualhsic.run(run_dir="run", ranpac_ridge=3.0, **FROZEN)
    model, tasks = dualhsic.load_model("run").model, load_tasks(resolve({}))
    (images, labels), (tests, _) = (
        part.batch(np.arange(len(part))) for part in (tasks.train, tasks.evaluation)
    )
    with torch.no_grad():
        known, new = (
            model.net(model.transform.normalise(x)).features[-1].double().numpy() for x in (images, tests)
        )
    means = np.stack([known[labels == label].mean(0) for label in range(10)])
    np.testing.assert_allclose(
        scores_by_name("run", tests, "simplecil"), 20 * cosine_similarity(new, means), atol=1e-3
    )

    def hidden(features):
        return np.maximum(features @ model.classifiers["ranpac"].ridge.projection.double().numpy(), 0)

    expected = Ridge(3.0, fit_intercept=False).fit(hidden(known), np.eye(10)[labels]).predict(hidden(new))
    np.testing.assert_allclose(scores_by_name("run", tests, "ranpac"), 10 * expected, atol=0.1)

    weights = np.linalg.solve(oas(known - means[labels], assume_centered=True)[0], means.T)
    expected = new @ weights - (means.T * weights).sum(0) / 2
    np.testing.assert_allclose(scores_by_name("run", tests, "lda"), expected, atol=0.01 * expected.std())


@pytest.mark.parametrize("width", [150, 900])  # with fewer rows than features, there are no sums yet
@pytest.mark.parametrize("noise", [0.3, 3])
def test_the_ridge_is_the_best_power_of_ten_on_the_held_out_rows(noise, width):
    torch.manual_seed(0)
    labels = torch.arange(300) % 3
    features, held = torch.eye(3, 8)[labels] + noise * torch.randn(300, 8), torch.arange(300) % 5 == 0
    (ridge := RandomRidge(3, 8, width)).add(features, labels, held)
    ridge.fit(None)
    rows, wanted = (features @ ridge.projection).relu().double(), torch.eye(3)[labels]

    def error(size):
        fitted = Ridge(size, fit_intercept=False).fit(rows[~held], wanted[~held])
        return np.square(fitted.predict(rows[held]) - wanted[held].numpy()).sum()

    assert ridge.ridge == min(10.0 ** np.arange(-2, 9), key=error)
    expected = Ridge(ridge.ridge, fit_intercept=False).fit(rows, wanted).predict(rows)
    np.testing.assert_allclose(ridge(features), expected, atol=0.01)
    assert ("grams" in ridge.get_extra_state()) == (width == 150)


def test_order_and_sizes_of_the_tasks_change_no_classifier():
    dualhsic.run(run_dir="one", n_tasks=1, **FROZEN)
    dualhsic.run(
        run_dir="many", task_sizes=[1, 6, 3], custom_class_order="7,3,0-2,9,4-6,8", batch_size=7, **FROZEN
    )
    images, _ = load_tasks(resolve({})).evaluation.batch(np.arange(300))
    for name in ("lda", "simplecil", "ranpac"):
        one, many = (scores_by_name(folder, images, name) for folder in ("one", "many"))
        np.testing.assert_allclose(one, many, atol=0.01 * one.std())
        assert (one.argmax(1) == many.argmax(1)).mean() > 0.99


def test_each_image_passes_once_and_the_state_stops_growing(monkeypatch):
    counts, forward = [], SmallCnn.forward
    monkeypatch.setattr(SmallCnn, "forward", lambda net, x: counts.append(len(x)) or forward(net, x))
    many = dualhsic.run(model="frozen_lda", non_verbose=True)
    assert 0 <= sum(counts) - 1797 <= 3  # blank images give the shapes
    few = dualhsic.run(model="frozen_lda", train_per_class=100, non_verbose=True)
    assert many["cost"]["kept_bytes"] == few["cost"]["kept_bytes"] and many["class_il"]["accuracy"] > 70


@pytest.mark.parametrize(
    "settings",
    [
        FROZEN,
        FROZEN | {"freeze": "after_first_task", "n_epochs": 2, "amp": "bf16"},
        QUICK | {"model": "er_kd", "freeze": "after_first_task", "backbone_lr": 0.01, "optim_mom": 0.9},
    ],
)
def test_a_frozen_run_resumes_exactly(settings, monkeypatch):
    dualhsic.run(run_dir="whole", **settings)
    calls, batch = [], dualhsic.datasets.utils.tasks.ImageSet.batch

    def counted(images, positions):
        if calls.append(1) or len(calls) == (22 if "ranpac_width" not in settings else 75):
            os.kill(os.getpid(), signal.SIGTERM)
        return batch(images, positions)

    monkeypatch.setattr(dualhsic.datasets.utils.tasks.ImageSet, "batch", counted)
    with pytest.raises(Interrupted):
        dualhsic.run(run_dir="parts", **settings)
    assert saved("parts")["position"]["task"] > 0
    dualhsic.run(run_dir="parts", resume=True)
    assert_same_run("parts", "whole")


@pytest.mark.parametrize(
    "name",
    [
        "sgd",
        "der",
        "icarl",
        "clser",
        "xder_rpc",
        "joint",
        *(f"er_ace_{a}" for a in ADDONS.bundled() if a not in ("bfp", "dualhsic", "temporal_hsic")),
    ],
)
def test_only_the_last_layer_learns_while_frozen(name):
    freeze = "all" if name == "joint" else "after_first_task"
    settings = QUICK | {"n_epochs": 1, "stop_after": 3, "savecheck": "task", "bn_reestimate": 2}
    dualhsic.run(run_dir="run", model=name, freeze=freeze, optim_wd=0.1, **settings)
    first = torch.load("run/task_01.pt")["model"]["weights"]
    if freeze == "all":
        first = make_model(name, (10,), width=4).state_dict()
    last = saved("run")["model"]["weights"]
    changed = {key for key in last if key.startswith("net.") and not torch.equal(first[key], last[key])}
    assert changed == {"net.classifier.weight", "net.classifier.bias"}


def test_the_backbone_has_a_rate_of_its_own():
    model = make_model("sgd", lr=0.1, backbone_lr=0.003, lr_scheduler="multisteplr", lr_milestones=[1])
    batch, before = reach_task(model, 0), {name: p.detach().clone() for name, p in model.named_parameters()}
    Optimiser(model).begin_epoch(1)
    model.observe(*batch)
    for name, weight in model.named_parameters():
        rate = 0.01 if "classifier" in name else 0.0003
        torch.testing.assert_close(weight, before[name] - rate * weight.grad, rtol=0, atol=2e-7)


@pytest.mark.skipif(not hardware.takes_int8(torch.device("cpu")), reason="needs an x86 CPU")
def test_auto_is_int8_without_bf16_and_close_to_float32(monkeypatch):
    monkeypatch.setattr(hardware, "_cpu_info", dict)
    results = [dualhsic.run(run_dir=amp, amp=amp, **FROZEN) for amp in ("auto", "off")]
    assert [result["precision"] for result in results] == ["int8", "fp32"]
    ours, exact = (
        saved(amp)["model"]["weights"]["classifiers.lda.discriminant.means"] for amp in ("auto", "off")
    )
    assert 0 < (ours - exact).norm() < 0.02 * exact.norm()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--model ranpac --freeze none", "takes --freeze all"),
        ("--model simplecil --addons kd", "only gathers statistics"),
        ("--model simplecil --ranpac_width 9", "needs --model ranpac"),
        ("--model er --classifier ranpac", "belongs to --model ranpac"),
        ("--model er --amp int8", "--amp int8 needs"),
        ("--freeze all --backbone_lr 0.1", "not frozen"),
    ],
)
def test_what_does_not_fit_is_refused(line, words, cli):
    status, _, err = cli(*line.split())
    assert status == 2 and words in err


OWN = {"backbone": "smallcnn", "image_size": 8, "non_verbose": True}


def test_more_images_of_known_classes_give_the_statistics_of_all():
    for part, counts, seed in (("a", {"elm": 9, "oak": 6}, 0), ("b", {"oak": 12, "ash": 5}, 1)):
        for split in ("train", "test"):
            write_classes(Path(part, split), counts, seed=seed + 2 * (split == "test"))
            for path in Path(part, split).glob("*/*"):
                (target := Path("both", split, path.parent.name)).mkdir(parents=True, exist_ok=True)
                (target / f"{part}{path.name}").write_bytes(path.read_bytes())
    dualhsic.run(run_dir="first", data_path="a", model="frozen_lda", **OWN)
    dualhsic.run(run_dir="second", extend="first", data_path="b")
    dualhsic.run(run_dir="whole", data_path="both", custom_class_order=[1, 2, 0], model="frozen_lda", **OWN)
    ours, theirs = (dualhsic.load_model(f).model.classifiers["lda"].state_dict() for f in ("second", "whole"))
    torch.testing.assert_close(ours, theirs)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["derpp_dualhsic", "er_ace", "icarl"])
@pytest.mark.parametrize("new", [{}, {"ash": 20}])
def test_a_rehearsal_run_learns_more_images_of_known_classes(name, new, monkeypatch):
    """The later oaks look more like elms. No class lies between the two oaks, where iCaRL puts their mean."""
    write_classes(Path("a"), {"elm": 20, "oak": 20}, colours={"elm": (210, 45, 45), "oak": (45, 45, 210)})
    write_classes(Path("b"), {"oak": 20} | new, colours={"oak": (210, 210, 45), "ash": (45, 45, 45)})
    dualhsic.run(run_dir="first", data_path="a", model=name, n_epochs=15, batch_size=8, buffer_size=30, **OWN)
    result = dualhsic.run(run_dir="second", extend="first", data_path="b")
    assert result["data"]["class_names"] == ["elm", "oak", *new] and result["task_il"]["accuracy"] == 100
    assert result["data"]["n_train"] == 16 * (1 + len(new))
    for folder, answer in (("first", "elm"), ("second", "oak")):
        predictions = dualhsic.load_model(folder).predict(Path("b/oak").iterdir())
        assert {prediction.class_name for prediction in predictions} == {answer}
    if name == "icarl":
        assert np.ptp(np.bincount(saved("second")["model"]["weights"]["buffer.labels"])) <= 1
    at_step(monkeypatch, [3], lambda _: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(Interrupted):
        dualhsic.run(run_dir="parts", extend="first", data_path="b")
    dualhsic.run(run_dir="parts", resume=True)
    assert_same_run("parts", "second")


def test_images_that_the_model_had_are_not_learnt_twice():
    write_classes(Path("set"), {"elm": 10, "oak": 10})
    dualhsic.run(run_dir="first", data_path="set", model="simplecil", **OWN)
    with pytest.raises(dualhsic.UserError, match="no class is left"):
        dualhsic.run(extend="first", data_path="set")
    result = dualhsic.run(extend="first", data_path=write_classes(Path("set"), {"ash": 10}))
    assert (result["data"]["n_train"], result["data"]["n_evaluation"]) == (8, 6)


@pytest.mark.parametrize("policy", ["reservoir", "herding"])
@pytest.mark.parametrize("size", [6, 50])
def test_an_extension_takes_another_buffer_size(policy, size):
    write_classes(Path("a"), {"elm": 30, "oak": 30})
    write_classes(Path("b"), {"ash": 30})
    dualhsic.run(
        run_dir="first", data_path="a", model="derpp", n_epochs=2, buffer_size=12, buffer_policy=policy, **OWN
    )
    dualhsic.run(run_dir="second", extend="first", data_path="b", buffer_size=size, n_epochs=1)
    before, after = (dualhsic.load_model(folder).model.buffer for folder in ("first", "second"))
    old = {
        (image.numpy().tobytes(), int(label))
        for image, label in zip(before.images, before.labels, strict=True)
    }
    kept = [(after.images[n].numpy().tobytes(), int(after.labels[n])) for n in range(len(after))]
    assert after.capacity == size and {item for item in kept if item[1] < 2} <= old
    assert {label for _, label in kept} >= {0, 1} and len(kept) >= min(size, 36)


def test_a_second_numbered_dataset_is_never_merged(cli):
    write_classes(Path("a"), dict.fromkeys("012", 10))
    write_classes(Path("b"), dict.fromkeys("01234", 10), seed=1)
    dualhsic.run(run_dir="first", data_path="a", model="simplecil", **OWN)
    status, _, err = cli("--extend", "first", "--data_path", "b")
    assert status == 2 and "--class_prefix second_" in err and "--known_classes learn" in err
    apart = dualhsic.run(run_dir="apart", extend="first", data_path="b", class_prefix="second_")
    assert apart["data"]["class_names"] == [*"012", *(f"second_{n}" for n in range(5))]
    assert "second_4" in cli("evaluate", "apart")[1]
    assert dualhsic.run(extend="first", data_path="b", known_classes="learn")["data"]["class_names"] == [
        *"01234"
    ]
