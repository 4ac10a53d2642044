"""`analyse`: each measure against something independent, and on cases whose answer is known."""

import hashlib
import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist, squareform

import dualhsic
from dualhsic.commands import main
from dualhsic.config.hsic import Hsic
from dualhsic.studies.analysis import (
    dependence,
    drift,
    gradient_shares,
    last_layer,
    last_step,
    measuring,
    probes,
)
from dualhsic.studies.analysis.stored_run import StoredRun
from dualhsic.training.building.registry import ADDONS, MODELS
from dualhsic.training.storage.saved_run import SavedRun
from helpers import QUICK, ROOT, applicable, result_of, saved, slow_except, write_classes

FIGURES = ("labels", "gradients", "probes", "drift", "last_layer", "task_confusion")
HSIC_TERMS = {"hbr_x", "hbr_y", "ha"}


def opened(folder, **given):
    return StoredRun(Path(folder), {"device": "cpu", "plugin": (), **given})


def analysed(folder, retrained=(), **given):
    entry = measuring.analyse(opened(folder, **given), 60, 2, retrained)
    return json.loads(json.dumps(entry, allow_nan=False))


def digests(folder):
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """`sgd` with a checkpoint for each task, and `er_dualhsic` with its last alone."""
    root = tmp_path_factory.mktemp("analysis")
    settings = {"n_epochs": 4, "non_verbose": True}
    dualhsic.run(model="sgd", savecheck="task", run_dir=root / "runs/a<i>", **settings)
    dualhsic.run(model="er_dualhsic", run_dir=root / "runs/b", **settings)
    before = digests(root / "runs")
    assert main(["analyse", str(root / "runs"), "--out", str(root / "out")]) == 0
    assert digests(root / "runs") == before
    content = json.loads((root / "out/analysis.json").read_text())
    assert content["format"] == 1
    return root, *content["runs"]


@pytest.mark.slow
def test_the_page_has_every_figure_and_says_what_it_left_out(page):
    root, _, twin = page
    html = (root / "out/analysis.html").read_text()
    assert all((root / f"out/{name}.pdf").stat().st_size > 5000 for name in FIGURES)
    assert html.count('src="data:image/png') == len(FIGURES)
    assert "a&lt;i&gt;" in html and "a<i>" not in html
    assert (
        list(twin["left_out"]) == ["drift"]
        and "Left out for er_dualhsic, seed 0: it needs a checkpoint" in html
    )


def test_sgd_forgets_in_its_last_layer_far_more_than_in_its_features(page):
    root, sgd, _ = page
    result = result_of(root / "runs/a<i>")
    assert sgd["own_accuracy"] == pytest.approx(result["top1"]) and sgd["own_accuracy"] < 25
    own = [row["own_accuracy"] for row in sgd["accuracy_by_task"]]
    assert own == pytest.approx(result["class_il"]["matrix"][-1])
    assert all(layer["probe_accuracy"] > 70 for layer in sgd["layers"])
    confusion, sizes = (
        np.array(sgd["task_confusion"]),
        np.bincount(opened(root / "runs/b").tasks.evaluation.labels // 2),
    )
    assert confusion.sum(1) == pytest.approx(100)
    assert np.average(confusion[:, -1], weights=sizes) == pytest.approx(result["newest_task_share"])
    weights = saved(root / "runs/a<i>")["model"]["weights"]
    assert sgd["last_layer"]["weight_norms"] == pytest.approx(
        weights["net.classifier.weight"].norm(dim=1).tolist()
    )
    assert sgd["last_layer"]["biases"] == weights["net.classifier.bias"].tolist()
    assert sgd["gradient_shares"] == {"ce": 1}


def test_the_published_estimator_is_near_its_ceiling_with_any_labels_and_cka_is_not(page):
    _, _, twin = page
    deep, ceiling = twin["layers"][-2], twin["dependence"]["ceiling"]
    assert 0.85 * ceiling < deep["hsic_shuffled_labels"] < deep["hsic_labels"] < ceiling <= 9
    assert deep["cka_labels"] > 0.3 and abs(deep["cka_shuffled_labels"]) < 0.03
    assert twin["gradient_shares"].keys() == {"ce", *HSIC_TERMS}


def numpy_cka(first, second):
    """From the closed form of the unbiased HSIC in Song et al. (2012), which centres nothing."""

    def unbiased(a, b):
        n, a, b = len(a), a - np.diag(np.diag(a)), b - np.diag(np.diag(b))
        return np.trace(a @ b) + a.sum() * b.sum() / ((n - 1) * (n - 2)) - 2 * (a @ b).sum() / (n - 2)

    return unbiased(first, second) / np.sqrt(unbiased(first, first) * unbiased(second, second))


def test_a_layers_dependence_is_its_formula():
    torch.manual_seed(0)
    layer, labels, shuffled = torch.randn(12, 3, 2, 2), torch.arange(12) % 3, torch.arange(12) // 4
    found = dependence.layer_dependence(layer, labels, shuffled, Hsic(estimator="biased", sigma=2))
    distances, centre = squareform(pdist(layer.flatten(1), "sqeuclidean")), np.eye(12) - 1 / 12
    for name, own in (("labels", labels), ("shuffled_labels", shuffled)):
        same = (own[:, None] == own).double().numpy()
        hsic = np.trace(np.exp(-distances / (2 * 4 * 12)) @ centre @ same @ centre) / 11**2
        assert found[f"hsic_{name}"] == pytest.approx(hsic)
        assert found[f"cka_{name}"] == pytest.approx(numpy_cka(np.exp(-distances / distances.mean()), same))
    assert abs(found["gradient_cosine"]) < 0.9
    assert dependence.layer_dependence(layer, labels, labels, Hsic())["gradient_cosine"] == pytest.approx(1)


def test_drift_is_linear_cka_and_a_network_has_not_drifted_from_itself(page):
    root, sgd, _ = page
    run = opened(root / "runs/a<i>")
    images, _ = next(run.sample(run.tasks.train.of_task(run.problem, 1), 128).batches(128))
    kernels = []
    for number in (2, 5):
        model = dualhsic.load_model(run.folder / f"task_0{number}.pt").model
        rows = model.net(model.transform.normalise(images)).features[1].detach().flatten(1).double().numpy()
        kernels.append(rows @ rows.T)
    (row,) = (row for row in sgd["drift"] if (row["task"], row["after_task"]) == (2, 5))
    assert row["cka"][1] == pytest.approx(numpy_cka(*kernels), abs=1e-5) and row["cka"][-1] < 0.99
    run.checkpoints = dict.fromkeys(run.checkpoints, run.checkpoints[2])
    assert [value for row in drift.measure(run) for value in row["cka"]] == pytest.approx([1] * 15 * 4)


def test_a_probe_finds_what_is_there_for_small_classes_too_and_nothing_else():
    rng = np.random.default_rng(0)
    labels, tested = np.repeat([0, 1, 2], [300, 300, 8]), np.repeat([0, 1, 2], 200)
    train, test = (3 * np.eye(6)[own] + rng.normal(size=(len(own), 6)) for own in (labels, tested))
    best = np.mean(test[:, :3].argmax(1) == tested)
    assert np.mean(probes.probe_predictions(1e3 * train, labels, 1e3 * test) == tested) > best - 0.05
    assert np.mean(probes.probe_predictions(train[:, 3:], labels, test[:, 3:]) == tested) < 0.42


def test_a_share_is_a_terms_norm_over_that_of_the_sum():
    weight = torch.zeros(2, requires_grad=True)
    x, y = weight
    terms = {"ce": 3 * x, "hbr_x": -2 * y, "ha": 6 * y, "constant": torch.tensor(1.0)}
    shares = gradient_shares.shares_of(terms, [weight])
    assert {name: own.share for name, own in shares.items()} == pytest.approx(
        {"ce": 3 / 5, "hbr_x": 2 / 5, "ha": 6 / 5, "constant": 0, gradient_shares.HSIC_TOGETHER: 4 / 5}
    )
    assert shares["hbr_x"].cosine == pytest.approx(-6 / 45**0.5) and shares["constant"].cosine is None


def test_retraining_repeats_the_runs_own_steps(monkeypatch):
    dualhsic.run(model="derpp_dualhsic", run_dir="run", savecheck="task", stop_after=3, **QUICK)
    models, watcher = [], gradient_shares._Watcher
    monkeypatch.setattr(
        gradient_shares,
        "_Watcher",
        lambda model, *rest, **more: models.append(model) or watcher(model, *rest, **more),
    )
    row = gradient_shares.while_retraining(opened("run"), 1)
    assert row["shares"].keys() == {
        "ce",
        "replay_mse",
        "replay_ce",
        *HSIC_TERMS,
        gradient_shares.HSIC_TOGETHER,
    }
    stored = SavedRun.open("run/task_02.pt").model["weights"]
    torch.testing.assert_close(models[0].state_dict(), stored, rtol=0, atol=0)


@pytest.mark.parametrize("model", ["er_kd", "er_oewc", "xder_rpc_dualhsic", "clser", "bic"])
def test_the_last_step_is_rebuilt_as_training_left_it(model, monkeypatch):
    """So a term against an old network is measured against the one that the task was trained with."""
    states, finish = [], dualhsic.training.loop.Trainer._finish_task

    def recording(trainer, data):
        states.append({key: v.clone() for key, v in trainer.model.state_dict().items() if torch.is_tensor(v)})
        finish(trainer, data)

    monkeypatch.setattr(dualhsic.training.loop.Trainer, "_finish_task", recording)
    dualhsic.run(model=model, run_dir="run", savecheck="task", stop_after=3, **QUICK)
    rebuilt = last_step.at_last_step(opened("run"), 2)[0].state_dict()
    # X-DER also rewrites stored logits, and counts its draws, within a task.
    apart = ("buffer.logits", "_extra_state") if "xder" in model else ()
    for key in states[2].keys() - set(apart):
        is_unread_in_training = key.endswith("num_batches_tracked") or key.startswith(
            "dualhsic.heads.0.1.run"
        )
        assert is_unread_in_training or torch.equal(rebuilt[key], states[2][key]), key


@pytest.mark.slow
@pytest.mark.parametrize(("model", "term"), [("lwf", "distillation"), ("er_kd", "kd"), ("ewc_on", "ewc")])
def test_a_term_against_a_renewed_copy_is_left_out_and_not_shown_as_nothing(model, term):
    dualhsic.run(model=model, run_dir="run", savecheck="task", stop_after=2, **QUICK)
    assert gradient_shares.at_checkpoint(opened("run"), 1, 2)["shares"][term] > 0
    Path("run/task_01.pt").unlink()
    entry = analysed("run")
    assert list(entry["gradient_shares"]) == ["ce"] and f"leave out {term}," in entry["notes"][-1]


def test_the_simplex_is_part_of_the_last_layer():
    dualhsic.run(model="xder_rpc", run_dir="run", stop_after=2, **QUICK)
    model = dualhsic.load_model("run").model
    units = torch.eye(model.net.classifier.in_features)
    biases = model.class_logits(model.net.classifier(0 * units))[0, :4]
    norms = (model.class_logits(model.net.classifier(units))[:, :4] - biases).norm(dim=0)
    found = last_layer.weights_by_class(opened("run"))
    assert found["weight_norms"] + found["biases"] == pytest.approx(
        norms.tolist() + biases.tolist(), abs=1e-6
    )


PAIRS = {name for name in MODELS.bundled() if name.rpartition("_")[2] in ADDONS.bundled()}
FROZEN = {"frozen_lda", "ranpac", "refit", "simplecil"}


@pytest.mark.parametrize(
    "name",
    slow_except(
        [*sorted({*MODELS.bundled()} - PAIRS), *(f"er_ace_{a}" for a in ADDONS.bundled())],
        "er_ace_dualhsic",
        "simplecil",
    ),
)
def test_every_method_is_analysed_from_all_its_checkpoints_and_from_its_last(name):
    settings = applicable(name, **QUICK, fisher_samples=8, ocm_views=2, stop_after=2, savecheck="task")
    dualhsic.run(run_dir="run", **settings | {"n_epochs": 1})
    logged = json.loads(Path("run/losses.jsonl").read_text().splitlines()[-1])["terms"]
    entry = analysed("run")
    lacking = {"gradients", "last_layer"} if name in FROZEN else {"drift"} if name == "joint" else set()
    assert entry["left_out"].keys() == lacking and entry["gradient_shares"].keys() == logged.keys()
    assert all(value is not None for layer in entry["layers"] for value in layer.values())
    if name not in (*FROZEN, "joint"):
        Path("run/task_01.pt").unlink()
        row = gradient_shares.at_checkpoint(opened("run"), 1, 1)
        assert {*row["shares"], *row["terms_left_out"]} >= logged.keys()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "lacking"),
    [
        ({"cosine_classifier": True, "buffer_size": 3}, {"last_layer"}),
        ({"rotations": True, "classifier": "growing", "optimizer": "muon", "amp": "bf16"}, {"last_layer"}),
        ({"model": "er_kd", "freeze": "after_first_task", "validation": 10}, set()),
    ],
)
def test_other_kinds_of_run(settings, lacking):
    dualhsic.run(run_dir="run", savecheck="task", stop_after=2, **QUICK | {"model": "er_dualhsic"} | settings)
    assert analysed("run")["left_out"].keys() == lacking


def test_a_plugins_method_network_and_estimator(plugin):
    files = [str(ROOT / f"examples/own_{kind}.py") for kind in ("method", "backbone", "estimator")]
    settings = {"model": "weighted_er_dualhsic", "backbone": "two-layers", "estimator": "correlation"}
    dualhsic.run(plugin=files, run_dir="run", n_epochs=1, stop_after=2, non_verbose=True, **settings)
    plugin.forget()
    with pytest.raises(dualhsic.UserError, match="--plugin"):
        opened("run")
    entry = analysed("run", plugin=files)
    assert entry["dependence"]["estimator"] == "correlation" and entry["gradient_shares"].keys() > HSIC_TERMS


@pytest.mark.slow
def test_the_runs_of_earlier_releases():
    with tarfile.open(ROOT / "tests/fixtures/releases.tar.xz") as archive:
        archive.extractall(filter="data")
    folders = [path.parent for path in sorted(Path().glob("0.*/*/checkpoint.pt"))]
    assert len(folders) > 10
    for folder in (ROOT / "tests/fixtures/format_1", *folders):
        entry = analysed(folder)
        assert entry["layers"][-1]["cka_labels"] is not None, folder
        assert entry["gradient_shares"] or entry["method"] in FROZEN, folder


def test_what_is_missing_is_named(cli):
    def refusal(*words):
        status, _, err = cli("analyse", *words, "--out", "out")
        assert status == 2 and not Path("out").exists()
        return err

    write_classes(Path("photos"), {"a": 20, "b": 3, "c": 9, "d": 12})
    settings = {"model": "er", "data_path": "photos", "backbone": "smallcnn", "image_size": 8, **QUICK}
    dualhsic.run(run_dir="bare", savecheck="never", **settings)
    dualhsic.run(run_dir="run", **settings)
    assert "bare has no checkpoint" in refusal("bare") and "no run in photos" in refusal("photos")
    assert "nowhere is no folder" in refusal("nowhere")
    assert "needs the checkpoint after task 1" in refusal("run", "--retrain", 2)
    shutil.move("photos", "moved")
    assert "cannot be read" in (err := refusal("run")) and "photos" in err and "--data_path" in err
    assert analysed("run", data_path="moved")["own_accuracy"] == pytest.approx(result_of("run")["top1"])
    Path("moved/a/0.png").unlink()
    assert "has other data" in refusal("run", "--data_path", "moved")
