"""A run that is stopped, killed or damaged is never lost and never silently becomes another."""

import errno
import multiprocessing
import os
import shlex
import shutil
import signal
import warnings
from pathlib import Path
from unittest.mock import MagicMock, Mock

import pytest
import torch
from PIL import Image

import dualhsic
from dualhsic.training.building.registry import MODELS
from dualhsic.training.evaluation import Evaluator
from dualhsic.training.start import load_tasks
from dualhsic.training.storage import checkpoint, run_files
from dualhsic.utils.errors import Interrupted
from helpers import (
    QUICK,
    ROOT,
    assert_same_run,
    at_step,
    flags,
    result_of,
    run_main,
    saved,
    slow_except,
    write_classes,
)

SETTINGS = QUICK | {"optim_mom": 0.9, "lr": 0.03, "lr_scheduler": "cosine", "checkpoint_minutes": 0}

# Three steps an epoch, two epochs a task. The process signals itself on the nth call of a function.
SABOTEUR = """
import os, runpy, sys
os.dup2(os.open("stderr", os.O_WRONLY | os.O_CREAT), 2)
runpy.run_path(script)["load_package"]()
from pathlib import Path
from dualhsic.commands import main
from dualhsic.models.utils.continual_model import ContinualModel
owner = {"observe": ContinualModel, "end_task": ContinualModel, "begin_task": ContinualModel, "fsync": os,
         "replace": Path}[target]
original, calls = getattr(owner, target), []
def wrapper(*args):
    calls.append(1)
    if len(calls) == nth:
        if target == "fsync":
            os.ftruncate(args[0], 1000)
        os.kill(os.getpid(), number)
    return original(*args)
setattr(owner, target, wrapper)
sys.exit(main(words))
"""


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    dualhsic.run(run_dir=folder, **SETTINGS)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "target", "nth"),
    [
        (signal.SIGKILL, "observe", 17),
        (signal.SIGKILL, "end_task", 3),
        (signal.SIGKILL, "begin_task", 3),
        (signal.SIGKILL, "fsync", 6),  # half a checkpoint is on the disk
        (signal.SIGKILL, "replace", 9),  # between the two renames of a save
        (signal.SIGTERM, "observe", 17),
        (signal.SIGTERM, "end_task", 3),
        (signal.SIGTERM, "replace", 8),  # during a save
        (signal.SIGINT, "observe", 8),
    ],
)
def test_a_killed_process_resumes_exactly(number, target, nth, uninterrupted, cli):
    # A fork of a process that has imported these starts in a fraction of the time.
    forks = multiprocessing.get_context("forkserver")
    forks.set_forkserver_preload(["torch._dynamo", "sklearn.datasets"])
    given = {"script": str(ROOT / "main.py"), "target": target, "nth": nth, "number": number}
    given["words"] = ["--run_dir", "my run", *flags(**SETTINGS)]
    process = forks.Process(target=exec, args=(SABOTEUR, given))
    process.start()
    process.join()
    said = Path("stderr").read_text()
    assert not Path("my run/result.json").exists()
    if number == signal.SIGKILL:
        assert process.exitcode == -number
        words = ["--run_dir", "my run", "--resume"]
    else:
        assert process.exitcode == 128 + number and "Traceback" not in said
        words = shlex.split(said.splitlines()[-1])[1:]
    status, _, err = cli(*words, "--non_verbose", 0)
    assert status == 0 and "Resuming" in err
    assert_same_run("my run", uninterrupted)
    assert {path.name for path in Path("my run").glob("checkpoint*")} == {"checkpoint.pt"}


@pytest.mark.parametrize(
    ("name", "extra"),
    slow_except(
        [
            *((name, {}) for name in MODELS.bundled() if not MODELS[name].WHY_NO_ADDONS),
            ("er", {"addons": "star"}),
            ("derpp_dualhsic", {"amp": "fp16", "bn_reestimate": 2}),
        ],
        "derpp_dualhsic",
        "xder_rpc",
        "bic",
    ),
)
def test_every_model_resumes_exactly(name, extra, monkeypatch):
    settings = {"model": name, "stop_after": 3, **SETTINGS, **extra}
    dualhsic.run(run_dir="whole", **settings)
    calls = at_step(monkeypatch, (2, 6, 14), lambda _: os.kill(os.getpid(), signal.SIGTERM))
    for _ in range(3):
        with pytest.raises(Interrupted):
            dualhsic.run(run_dir="parts", resume=True, **settings)
    dualhsic.run(run_dir="parts", resume=True)
    assert len(calls) == saved("whole")["position"]["total_steps"] >= 18
    assert_same_run("parts", "whole")
    assert saved("parts")["model"]["scaler"] == saved("whole")["model"]["scaler"]
    if not extra:
        model = dualhsic.load_model("parts").model
        name, evaluator = model.config.values["classifier"], Evaluator(model, load_tasks(model.config))
        class_il = evaluator.measure({name: model.classifiers[name]}, 3).accuracies[name]["class_il"]
        assert class_il == result_of("whole")["class_il"]["matrix"][-1]


@pytest.mark.slow
def test_a_stopped_run_goes_on_in_place_or_from_its_checkpoint(uninterrupted):
    dualhsic.run(run_dir="run", stop_after=2, savecheck="task", **SETTINGS)
    dualhsic.run(run_dir="branch", loadcheck="run/task_01.pt")
    dualhsic.run(run_dir="run", resume=True)
    assert_same_run("run", uninterrupted)
    assert_same_run("branch", uninterrupted)


@pytest.fixture
def stopped(monkeypatch):
    """A run that a signal stopped in its third task."""
    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        at_step(patch, [14], lambda _: os.kill(os.getpid(), signal.SIGTERM))
        dualhsic.run(run_dir="run", **SETTINGS)
    return Path("run")


def test_other_settings_are_named(stopped, cli):
    before = {path: path.read_bytes() for path in stopped.iterdir()}
    status, _, err = cli("--run_dir", stopped, "--resume", "--lr", 0.5, "--seed", 3)
    assert status == 2 and "--lr was 0.03, and is now 0.5" in err and "--seed was 0" in err
    status, _, err = cli("--run_dir", stopped, "--resume", "--model", "er")
    assert status == 2 and "--model was derpp_dualhsic" in err
    status, _, err = cli("--run_dir", stopped, *flags(**SETTINGS))
    assert status == 2 and "--resume" in err
    assert before == {path: path.read_bytes() for path in stopped.iterdir()}


def test_other_data_is_named_and_moved_data_is_fine(cli):
    write_classes(Path("images"), dict.fromkeys("abcd", 6))
    common = [
        "--dataset",
        "seq-folder",
        "--backbone",
        "smallcnn",
        "--run_dir",
        "run",
        "--resume",
        *flags(**QUICK),
    ]
    assert cli(*common, "--data_path", "images", "--stop_after", 1)[0] == 0
    shutil.copytree("images", "moved")
    Path("images/a/0.png").unlink()
    status, _, err = cli(*common, "--stop_after", 2)
    assert status == 2 and "other data" in err
    assert cli(*common, "--stop_after", 2, "--data_path", "moved")[0] == 0


def test_another_thread_count_is_pointed_out(stopped, cli):
    assert "threads: 1 to 2" in cli("--run_dir", stopped, "--resume", "--threads", 2, "--stop_after", 3)[2]


@pytest.mark.slow
def test_two_processes_cannot_share_a_folder(stopped):
    with run_files.claimed(stopped):
        process = run_main("--run_dir", stopped, "--resume")
    assert process.returncode == 2 and "another process" in process.stderr


@pytest.mark.parametrize("damage", ["cut", "flip", "empty"])
def test_a_damaged_checkpoint_leaves_the_one_before(damage, stopped, uninterrupted, cli):
    path = stopped / "checkpoint.pt"
    content = bytearray(path.read_bytes())
    content[content.index(saved(stopped)["model"]["weights"]["net.classifier.bias"].numpy().tobytes())] ^= 1
    path.write_bytes({"cut": content[:5000], "flip": content, "empty": b""}[damage])
    status, _, err = cli("--run_dir", stopped, "--resume")
    assert status == 2 and "damaged" in err and "checkpoint.previous.pt" in err
    path.unlink()
    assert cli("--run_dir", stopped, "--resume")[0] == 0
    assert_same_run(stopped, uninterrupted)


def test_a_full_disk_keeps_the_last_checkpoint(stopped, uninterrupted, cli, monkeypatch):
    before = (stopped / "checkpoint.pt").read_bytes()

    def full(descriptor):
        if os.fstat(descriptor).st_size > 20_000:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        status, _, err = cli("--run_dir", stopped, "--resume")
    assert status == 1 and "No space left" in err and "checkpoint.pt" in err
    assert (stopped / "checkpoint.pt").read_bytes() == before and not list(stopped.glob("*.partial"))
    assert cli("--run_dir", stopped, "--resume")[0] == 0
    assert_same_run(stopped, uninterrupted)


def test_a_non_finite_loss_names_term_and_step_and_spares_the_checkpoint(uninterrupted, cli, monkeypatch):
    with monkeypatch.context() as patch:
        at_step(patch, [11], lambda model: model.buffer.logits.fill_(torch.inf))
        status, _, err = cli("--run_dir", "run", *flags(**SETTINGS))
    assert status == 1 and "replay_mse is inf at task 2, epoch 2, step 2" in err
    assert cli("--run_dir", "run", "--resume")[0] == 0
    assert_same_run("run", uninterrupted)


def test_weights_ruined_by_the_last_step_are_not_saved(cli, monkeypatch):
    at_step(monkeypatch, [6], lambda model: model.net.classifier.bias.register_hook(lambda g: g * torch.nan))
    status, _, err = cli("--run_dir", "run", *flags(**SETTINGS))
    assert status == 1 and "classifier.bias is not finite" in err
    assert saved("run")["position"]["total_steps"] == 3


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_loading_runs_no_code_and_refuses_newer_formats(stopped, cli):
    content = saved(stopped)
    torch.save({**content, "extra": Trap()}, "trap.pt")
    torch.save({**content, "format": checkpoint.FORMAT + 1}, "newer.pt")
    Path("plugin.py").write_text("open('sprung', 'w')")
    torch.save({**content, "config": content["config"] | {"plugin": ["plugin.py"]}}, "plugin.pt")
    assert "could run code" in cli("--loadcheck", "trap.pt")[2]
    assert "Upgrade" in cli("--loadcheck", "newer.pt")[2]
    assert cli("--loadcheck", "plugin.pt")[0] == 0
    assert not Path("sprung").exists()


def test_version_1_files_still_open(cli):
    """The fixture is a derpp_dualhsic run on seq-digits, stopped after its second task."""
    shutil.copytree(ROOT / "tests/fixtures/format_1", "old")
    before = result_of("old")
    assert f"{before['class_il']['accuracy']:.2f}" in cli("report", "old")[1]
    assert dualhsic.load_model("old").class_names == list("0123456789")
    assert cli("--run_dir", "old", "--resume", "--stop_after", 3)[0] == 0
    assert result_of("old")["class_il"]["matrix"][:2] == before["class_il"]["matrix"]


@pytest.mark.slow
def test_predict_labels_images_by_class_name(cli):
    names = ["zèbre", "ant", "cat dog", "bee"]
    write_classes(Path("images"), dict.fromkeys(names, 20))
    write_classes(Path("new"), dict.fromkeys(names, 2), side=20, seed=1)
    dualhsic.run(
        model="er_dualhsic", dataset="seq-folder", data_path="images", backbone="smallcnn", image_size=16,
        custom_class_order=[2, 0, 3, 1], n_epochs=25, batch_size=8, run_dir="run", bn_reestimate=10,
    )  # fmt: skip
    shutil.rmtree("images")
    status, out, _ = cli("predict", "run", "new")
    rows = [line.split("\t") for line in out.splitlines()]
    assert status == 0 and len(rows) == 8
    assert [name for _, name, _ in rows] == [Path(path).parent.name for path, _, _ in rows]
    assert dualhsic.load_model("run").predict([rows[0][0]])[0].class_name == rows[0][1]
    Path("bad.png").write_text("no image")
    for words in (("run", "bad.png"), ("run", "absent.png"), ("nowhere", rows[0][0])):
        status, _, err = cli("predict", *words)
        assert status == 2 and ("nowhere" in err or words[1] in err)


def test_an_extension_knows_which_run_it_extends_and_reads_it_once(cli, monkeypatch):
    own = {"model": "simplecil", "backbone": "smallcnn", "image_size": 8}
    for name, classes in (("A", "ab"), ("B", "cd"), ("more", "ef")):
        write_classes(Path(f"{name} images"), dict.fromkeys(classes, 5))
    monkeypatch.setattr("dualhsic.training.experiment.WandbLogger", MagicMock())
    dualhsic.run(run_dir="A", data_path="A images", wandb_project="theirs", wandb_entity="lab", **own)
    dualhsic.run(run_dir="B", data_path="B images", **own)
    monkeypatch.setattr(checkpoint, "read_tensors", read := Mock(wraps=checkpoint.read_tensors))
    words = "--data_path", "more images", "--run_dir", "out", "--resume", "--extend"
    assert cli(*words, "A")[0] == 0 and read.call_count == 1
    assert {result_of("out")["config"][f"wandb_{name}"] for name in ("project", "entity")} == {None}
    status, _, err = cli(*words, "B")
    assert status == 2 and "--extend B is not the run that it extends" in err
    assert "has finished already" in cli(*words, Path("A").rename("moved"))[2]


def test_predicting_by_ncm_passes_only_the_new_images_and_leaves_pillow_alone():
    dualhsic.run(run_dir="run", model="er", classifier="ncm", stop_after=1, **QUICK)
    trained, limit = dualhsic.load_model("run"), Image.MAX_IMAGE_PIXELS
    before, filters = trained.model.arithmetic.forward_images, list(warnings.filters)
    trained.predict(write_classes(Path("new"), {"a": 3}).glob("*/*.png"))
    assert trained.model.arithmetic.forward_images - before == 3
    assert (Image.MAX_IMAGE_PIXELS, warnings.filters) == (limit, filters) and limit < 100e6
