"""Scoring, extending and starting a model, and the flags that shape its data."""

import csv
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import torchvision
from safetensors.torch import save_file
from torch.nn import functional as F

import dualhsic
from dualhsic.training.building.resolve import resolve
from dualhsic.training.experiment import Run
from dualhsic.training.start import Start, load_tasks
from dualhsic.utils.errors import Interrupted
from helpers import (
    assert_same_run,
    at_step,
    load,
    saved,
    write_classes,
)

OWN = {"dataset": "seq-folder", "backbone": "smallcnn", "image_size": 8, "batch_size": 8, "non_verbose": True}
FIRST = ["=zèbre", "ant", "cat dog", "bee"]


def train_first(**settings):
    write_classes(Path("first"), dict.fromkeys(FIRST, 20))
    return dualhsic.run(
        run_dir="run", data_path="first", **{"n_epochs": 12, "buffer_size": 40, **OWN, **settings}
    )


def scores(cli, *words):
    status, out, err = cli("evaluate", *words)
    assert status == 0, err
    return {
        name: (int(n), float(value))
        for name, n, value in (line.rsplit(maxsplit=2) for line in out.splitlines()[1:])
    }, err


def test_evaluate_matches_classes_by_name(cli):
    result = train_first(model="er", n_epochs=1, custom_class_order=[2, 0, 3, 1])
    assert scores(cli, "run")[0]["all images (top-1)"] == (16, pytest.approx(result["top1"], abs=0.01))
    write_classes(Path("other"), {"cat dog": 3, "=zèbre": 1, "yak": 2, "bee": 5}, side=12, seed=3)
    Path("other/cat dog").rename("other/Cat_Dog")
    found, err = scores(cli, "run", "--data_path", "other", "--out", "out")
    assert "not learnt them: yak" in err and found["all images (top-1)"][0] == 9
    header, *rows = csv.reader(Path("out/confusion.csv").read_text().splitlines())
    trained = dualhsic.load_model("run")
    for name, *counts in rows:
        folder = Path("other", name.lstrip("'").replace("cat dog", "Cat_Dog"))
        picks = [prediction.class_name for prediction in trained.predict(folder.iterdir())]
        assert list(map(int, counts)) == [picks.count(other.lstrip("'")) for other in header[1:]]
    assert "'=zèbre" in header and len(rows) == 3 and Path("out/confusion.png").stat().st_size > 5000
    status, _, err = cli("evaluate", "run", "--data_path", write_classes(Path("alien"), {"x": 1, "y": 1}))
    assert status == 2 and "learnt none" in err


def test_top1_counts_images_and_the_seen_classes_leave_out_the_rest():
    write_classes(Path("images"), {"a": 100, "b": 100, "c": 10, "d": 10})
    result = dualhsic.run(model="sgd", data_path="images", n_epochs=8, **OWN)
    (first,), (old, new) = result["class_il"]["matrix"]
    assert result["top1"] == pytest.approx((40 * old + 4 * new) / 44) != result["class_il"]["accuracy"]
    assert result["average_incremental_accuracy"] == pytest.approx((first + result["top1"]) / 2)
    assert result["seen_classes"]["matrix"][0] == result["task_il"]["matrix"][0]
    assert result["seen_classes"]["matrix"][1] == [old, new]


def test_predict_names_only_learnt_classes():
    train_first(model="er", n_epochs=1, stop_after=1)
    trained = dualhsic.load_model("run")
    trained.model.net.classifier.bias.data[2:] = 1000
    assert {p.class_name for p in trained.predict(Path("first").glob("*/*"))} <= set(trained.class_names[:2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        {"model": "derpp_dualhsic"},
        {"model": "er", "addons": "kd,oewc,olap", "classifier": "lda", "buffer_policy": "herding"},
    ],
)
def test_a_finished_run_learns_new_classes_without_its_old_data(method, cli, monkeypatch):
    train_first(**method)
    shutil.rmtree("first")
    write_classes(Path("second"), {"yak": 20, "emu": 20, "ant": 5})
    words = {"known_classes": "skip", "extend": "run", "data_path": "second", "n_tasks": 2}
    result = dualhsic.run(run_dir="whole", **words)
    assert result["data"]["class_names"][4:] == ["emu", "yak"] and result["data"]["task_ends"] == [2, 4, 5, 6]
    assert set(saved("whole")["model"]["weights"]["buffer.labels"].tolist()) == set(range(6))

    at_step(monkeypatch, [18], lambda _: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(Interrupted):
        dualhsic.run(run_dir="parts", **words)
    shutil.rmtree("run")
    dualhsic.run(run_dir="parts", resume=True)
    assert_same_run("parts", "whole")

    dualhsic.run(run_dir="third", extend="whole", data_path=write_classes(Path("one"), {"owl": 20}))
    write_classes(Path("all"), dict.fromkeys([*FIRST, "emu", "yak", "owl"], 5), seed=9)
    found, _ = scores(cli, "third", "--data_path", "all", "--classifier", "ncm")
    assert found["all images (top-1)"][0] == 35 and found["all images (top-1)"][1] > 80


def test_an_extension_starts_from_what_was_learnt_and_refuses_another_model(cli):
    train_first(model="derpp", n_epochs=1, stop_after=1, optim_mom=0.9)
    words = ["--extend", "run", "--data_path", write_classes(Path("second"), dict.fromkeys("xyz", 5))]
    assert cli(*words, "--lr", 1e-12, "--optimizer", "adam", "--run_dir", "more")[0] == 0
    before, after = (saved(name)["model"]["weights"]["net.classifier.weight"] for name in ("run", "more"))
    torch.testing.assert_close(after[:2], before[:2])
    assert len(after) == 5
    for flag in ("--width", "--image_size"):
        status, _, err = cli(*words, flag, 7)
        assert status == 2 and f"same model, whose {flag}" in err


def library_net(name):
    library, _, architecture = name.partition(":")
    return (timm.create_model if library == "timm" else torchvision.models.get_model)(architecture).eval()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ending", "side"),
    [
        ("torchvision:resnet18", "pth", 64),
        ("torchvision:efficientnet_b2", "pth", 64),
        ("torchvision:vit_b_32", "pth", 224),
        ("timm:resnet10t", "safetensors", 64),
        ("timm:vit_tiny_patch16_224", "safetensors", 224),
    ],
)
def test_a_librarys_weights_give_the_librarys_features(name, ending, side):
    torch.manual_seed(0)
    theirs = library_net(name)
    (torch.save if ending == "pth" else save_file)(theirs.state_dict(), f"weights.{ending}")
    config = resolve(
        {"model": "er_dualhsic", "backbone": name, "pretrained": f"weights.{ending}", "input_size": side}
    )
    tasks = load_tasks(config)
    model = Run(Start(config), tasks, torch.device("cpu")).model.eval()
    images, labels = tasks.train.batch(np.arange(2))
    assert images.shape[1:] == (8, 8, 3)

    mean, std = ((0.5,) * 3,) * 2 if "timm:vit" in name else ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
    resized = F.interpolate(images.permute(0, 3, 1, 2) / 255, side, mode="bilinear")
    last, read = [m for m in theirs.modules() if isinstance(m, torch.nn.Linear)][-1], []
    last.register_forward_pre_hook(lambda _, inputs: read.append(inputs[0]))
    with torch.no_grad():
        theirs(torchvision.transforms.functional.normalize(resized, mean, std))
        features = model.run_net(model.transform.normalise(images)).features
    assert (features[-1] - read[0]).norm() < 1e-3 * read[0].norm() and 4 <= len(features) <= 6
    model.buffer.add_data(images, labels)
    model.current_task = 1
    assert model.train().observe(model.transform.normalise(images), labels, images)["hbr_x"].isfinite()


def test_library_networks_have_their_own_size_but_cifar_is_cached_at_its_own():
    for dataset, cached in (("seq-cifar100", 32), ("seq-folder", 288)):
        values = resolve({"dataset": dataset, "backbone": "torchvision:efficientnet_b2"}).values
        assert (values["image_size"], values["input_size"]) == (cached, 288)


@pytest.mark.slow
def test_torchvisions_weights_get_the_right_advice_and_come_from_its_cache(cli, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", "home")
    Path("home/hub/checkpoints").mkdir(parents=True)
    torch.save(
        library_net("torchvision:resnet18").state_dict(), path := "home/hub/checkpoints/resnet18-f37072fd.pth"
    )
    status, _, err = cli("--backbone", "resnet18", "--pretrained", path)
    assert status == 2 and "--backbone torchvision:resnet18" in err
    settings = {
        "backbone": "torchvision:resnet18",
        "input_size": 16,
        "n_epochs": 1,
        "train_per_class": 4,
        "buffer_size": 4,
    }
    assert dualhsic.run(pretrained="hub", run_dir="run", stop_after=1, **settings)["initial_weights"]
    shutil.rmtree("home")
    assert dualhsic.load_model("run").model.net.input_size == 16


def test_task_sizes():
    assert load("seq-digits", None, task_sizes="5,1,4").problem.task_ends == [5, 6, 10]
    for settings, words in (({}, "adds up to 9"), ({"n_tasks": 3}, "gives 2 tasks")):
        with pytest.raises(dualhsic.UserError, match=words):
            load("seq-digits", None, task_sizes="5,4", **settings)


def test_augmentation_strengths_draw_from_the_runs_own_stream():
    images = torch.randint(256, (16, 8, 8, 3), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
    outputs = {}
    for strength in ("none", "standard", "strong"):
        transform, state = (
            load("seq-digits", None, augmentation=strength).problem.transform(),
            torch.get_rng_state(),
        )
        outputs[strength], again = (transform.augment(images, np.random.default_rng(0)) for _ in range(2))
        assert torch.equal(outputs[strength], again) and torch.equal(state, torch.get_rng_state())
    assert torch.equal(outputs["none"], transform.normalise(images))
    assert len(outputs["standard"].unique()) <= 256 < len(outputs["strong"].unique())


CONFIG = (
    "# mine\nmodel: er-ace\nlr: 1e-3\nnotes: no, ça va\npermute-classes: yes\ntask_sizes: [4,"
    " 6]\nstop_after:\n"
)


@pytest.mark.parametrize(
    "content",
    [
        CONFIG.encode(),
        CONFIG.replace("\n", "\r\n").encode("utf-8-sig"),
        CONFIG.replace(": ", ":\t").encode(),
        CONFIG.replace("1e-3", "“0.001”").replace("[4, 6]", "\n  - 4\n  - 6").encode(),
    ],
)
def test_a_config_file_gives_flags_and_flags_override_it(content, cli):
    Path("my.yaml").write_bytes(content)
    status, out, _ = cli("--model", "er", "--config", "my.yaml", "--dry_run")
    rows = {line[:25].strip(): (line[26:45].strip(), line[46:]) for line in out.splitlines()}
    assert status == 0 and rows["model"] == ("er", "flag")
    assert [rows[name] for name in ("lr", "notes", "permute_classes", "task_sizes", "stop_after")] == [
        (value, "--config") for value in ("0.001", "no, ça va", "1", "4,6", "none")
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("lr: 1\nlr: 2", "line 2, sets lr a second time"),
        ("bufer_size: 5", "Did you mean buffer_size?"),
        ("lr=0.1", "a space after the colon"),
        ("optimizer:\n  lr: 1", "without indentation"),
        ("plugin: mine.py", "never loads code"),
        ("lr: !!python/object/apply:os.mkdir [sprung]", "finite number"),
        ("lr: [1", "is not YAML"),
    ],
)
def test_mistakes_in_a_config_file_are_named(text, words, cli):
    Path("my.yaml").write_text(text)
    status, _, err = cli("--config", "my.yaml")
    assert status == 2 and words in err and not Path("sprung").exists()


def test_a_sweep_takes_lists_from_a_config_file(cli):
    Path("my.yaml").write_text("seed: [0, 1]\nhbr_layers: [[0], [0, 1]]\naddons: [none, [kd, bfp]]")
    assert len(cli("sweep", "--config", "my.yaml", "--dry_run")[1].splitlines()) == 8
