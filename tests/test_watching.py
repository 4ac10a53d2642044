"""Planning a sweep with --dry_run, watching it with `status`, and reading its report in a terminal."""

import copy
import csv
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.nn import functional as F

import dualhsic
from dualhsic.studies.sweeps import estimate
from dualhsic.training.storage import run_state
from helpers import (
    MAIN,
    QUICK,
    ROOT,
    batch_of,
    flags,
    make_model,
    random_task,
    result_of,
    wait_until,
    write_runs,
)

FAILING = """
@register_model
class Failing(Er):
    NAME = "failing"
    def end_task(self, data):
        raise UserError("no luck today.")
"""


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_failure_has_its_cause_everywhere(cli, plugin, runs_in_this_process, without_figures):
    words = [
        "sweep",
        "--model",
        "er",
        "failing",
        "--plugin",
        plugin(FAILING),
        "--out",
        "out",
        *flags(**QUICK),
    ]
    assert cli(*words)[0] == 1
    before = contents("out")
    shown = cli("status", "out")[1]
    assert "1 finished, 0 running, 0 waiting, 0 stopped, 1 failed" in shown and contents("out") == before
    for text in (shown, cli(*words, "--dry_run")[1], cli("report", "out")[1]):
        assert re.search(r"(?s)failed.*no luck today", text)


def test_the_time_left_follows_the_finished_runs_of_each_kind(cli):
    for name, seconds in (("a_seed0", 100), ("b_seed0", 1000), *((f"{kind}_seed1", 0) for kind in "abc")):
        (folder := Path("out", name)).mkdir(parents=True)
        run_state.note_waiting(folder, n_at_once=1)
        if seconds:
            (folder / "result.json").write_text(json.dumps({"seconds": seconds}))
    assert f"About {(100 + 1000 + 550) / 60:.0f} min left" in cli("status", "out")[1]
    Path("out/planned.json").write_text('{"n_runs": 7}')
    shown = cli("status", "out")[1]
    assert "yet to choose 2 more" in shown and f"About {(1650 + 2 * 550) / 60:.0f} min left" in shown


def test_status_asks_slurm(cli, monkeypatch):
    for number in range(3):
        (folder := Path(f"out/run{number}")).mkdir(parents=True)
        (folder / "slurm_job_id").write_text(f"7_{number}")
        (folder / "log.txt").write_text("error: out of memory.\n" * (number == 2))
    monkeypatch.setattr(run_state, "slurm_queue", lambda: {"7_0": "RUNNING", "7_1": "PENDING"})
    shown = cli("status", "out")[1]
    assert "1 running, 1 waiting, 0 stopped, 1 failed" in shown and "run2: error: out of memory" in shown


@pytest.mark.slow
def test_status_follows_a_real_sweep_until_it_is_killed_and_needs_no_torch(cli):
    words = ["sweep", "--model", "er", "--seed", "0", "1", "--n_epochs", "5000", "--out", "out"]
    sweep = subprocess.Popen([*MAIN, *words], stderr=subprocess.DEVNULL, start_new_session=True)
    try:
        wait_until(lambda: "left, going by the running ones" in cli("status", "out")[1])
        assert "1 running, 1 waiting" in cli("status", "out")[1]
    finally:
        os.killpg(sweep.pid, signal.SIGKILL)
        sweep.wait()
    wait_until(lambda: "0 running, 0 waiting, 2 stopped" in cli("status", "out")[1])
    command = [sys.executable, "-X", "importtime", MAIN[1], "status", "out"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "psutil" in done.stderr and "torch" not in done.stderr


def test_a_dry_run_counts_the_images_and_the_bytes_of_the_real_run(cli, monkeypatch):
    monkeypatch.setattr(estimate, "_seconds_a_pass", lambda model, inputs: float(len(inputs)))
    settings = QUICK | {"model": "derpp", "replay_from_task": 2, "buffer_size": 2000, "image_size": 16}
    dualhsic.run(run_dir="run", **settings)
    steps = [json.loads(line) for line in Path("run/losses.jsonl").read_text().splitlines()]
    n_first, n_all = max(line["total_steps"] for line in steps if line["task"] == 1), steps[-1]["total_steps"]
    minutes = 2 * 16 * (n_first + 3 * (n_all - n_first)) / 60
    megabytes = 2 * Path("run/checkpoint.pt").stat().st_size / 1e6
    status, _, err = cli("sweep", *flags(**settings), "--seed", 0, 1, "--dry_run")
    assert status == 0 and f"about {minutes:.0f} min, and {megabytes:.0f} MB of disk" in err
    assert not Path("data").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--model er_ace_dualhsic --blur 0 10", "needs each class to come in one task"),
        ("--model er_ace --blur 10 --data_path nowhere", "needs each class to come in one task"),
        (
            "--model icarl --dataset seq-cifar100 --buffer_size 50 --backbone smallcnn",
            "cannot hold one of each",
        ),
        ("--model er_ace --dataset perm-mnist", "cannot run on perm-mnist"),
    ],
)
def test_a_dry_run_refuses_what_the_sweep_would(words, message, cli):
    status, out, err = cli("sweep", *words.split(), "--dry_run")
    assert status == 2 and message in err and not out


def test_a_dry_run_says_what_is_borrowed_and_adds_up_several_sweeps(cli):
    cell = [
        "--model",
        "derpp",
        "--dataset",
        "seq-cifar10",
        "--backbone",
        "smallcnn",
        "--dry_run",
        "--tally",
        "sum",
    ]
    assert re.search(
        r"buffer 100, so these are borrowed .*--alpha of derpp", cli("sweep", *cell, "--buffer_size", 100)[2]
    )
    assert "In all so far: 2 runs" in cli("sweep", *cell, "--buffer_size", 100, 500)[2]


def test_a_run_that_another_sweep_has_finished_is_not_trained_again(cli, runs_in_this_process):
    words = ["sweep", *flags(**QUICK), "--reuse", "first", "--model", "er"]
    assert cli(*words, "--out", "first")[0] == 0
    assert "To do: 1 of 2" in cli(*words, "sgd", "--out", "second", "--dry_run")[2]
    assert "1 finished, 1 to do" in cli(*words, "sgd", "--out", "second")[2]
    (run,) = Path("first").iterdir()
    assert result_of(run) == result_of(Path("second", run.name))


@pytest.mark.parametrize("width", [80, 100])
def test_in_a_terminal_the_table_fits_and_keeps_its_gains(width, cli, monkeypatch, without_figures):
    words = "report", ROOT / "results/paper_protocol", "--out", "report"
    whole = cli(*words)[1]
    monkeypatch.setenv("COLUMNS", str(width))
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    fitted = cli(*words)[1]
    assert max(map(len, fitted.splitlines())) <= width < max(map(len, whole.splitlines()))
    gains = re.findall(r"[+-][\d.]+ \[.*?\]", whole)
    assert gains and all(gain in fitted for gain in gains)


def test_runs_that_differ_in_eval_every_share_a_row(cli, without_figures):
    write_runs([50, 52], model="er", recorded={"anytime_accuracy": 60})
    write_runs([54], model="er", first_seed=2, eval_every=5, recorded={"anytime_accuracy": 70})
    write_runs([56], model="er", first_seed=3, eval_every=9, recorded={"anytime_accuracy": 80})
    out = cli("report", "runs", "--out", "report")[1]
    (row,) = csv.DictReader(Path("report/report.csv").read_text().splitlines())
    assert row["n"] == "4" and not row["anytime_accuracy"] and "--eval_every differs" in out


def test_a_plugin_chooses_what_it_replays_and_names_its_base(cli, plugin, without_figures):
    mir = str(ROOT / "examples/own_replay.py")
    settings = QUICK | {"plugin": mir, "buffer_size": 60, "n_epochs": 4}
    for model in ("er", "er_mir"):
        dualhsic.run(run_dir=f"runs/{model}", model=model, **settings)
    plugin.forget()
    assert cli("report", "runs")[0] == 0
    gain = result_of("runs/er_mir")["class_il"]["accuracy"] - result_of("runs/er")["class_il"]["accuracy"]
    assert (
        f"ER-MIR & ER & 60 & 1 & {gain:+.2f}".replace("& -", "& $-$")
        in Path("runs/report/gains.tex").read_text()
    )


def test_the_interference_of_mir_is_that_of_a_real_step():
    model = make_model("er_mir", plugin=str(ROOT / "examples/own_replay.py"), width=4, lr=0.3)
    (inputs, labels, _), (old, old_labels, _) = (batch_of(model, random_task(model, task)) for task in (1, 0))
    net = copy.deepcopy(model.net)
    before = F.cross_entropy(net(old).logits, old_labels, reduction="none")
    F.cross_entropy(net(inputs).logits, labels).backward()
    torch.optim.SGD(net.parameters(), lr=0.3).step()
    after = F.cross_entropy(net(old).logits, old_labels, reduction="none")
    state = copy.deepcopy(model.net.state_dict())
    torch.testing.assert_close(
        model.interference(inputs, labels, old, old_labels), after - before, atol=1e-4, rtol=0
    )
    changed = [name for name, own in model.net.state_dict().items() if not torch.equal(own, state[name])]
    assert all(name.endswith("num_batches_tracked") for name in changed)


def test_a_plugin_reads_the_rate_and_how_far_the_task_has_come(plugin):
    code = """
    @register_model
    class Watcher(Er):
        NAME = "watcher"
        def remember(self, step, not_aug_inputs):
            self.log("rate", self.current_lr)
            self.log("progress", self.task_progress)
            self.log("drawn", len(self.draw("watching", size=20)[0]))
    """
    settings = {"lr": 0.1, "lr_scheduler": "multisteplr", "lr_milestones": 1, "stop_after": 1}
    dualhsic.run(run_dir="run", model="watcher", plugin=plugin(code), **settings, **QUICK)
    first, second = (json.loads(line)["logged"] for line in Path("run/losses.jsonl").read_text().splitlines())
    assert first == pytest.approx({"rate": 0.1, "progress": (0 + 1 + 2) / 3 / 6, "drawn": (16 + 20 + 20) / 3})
    assert second == pytest.approx({"rate": 0.01, "progress": (3 + 4 + 5) / 3 / 6, "drawn": 20})


@pytest.mark.slow
def test_analyse_leaves_out_a_diverged_run_and_keeps_its_figures_on_a_full_disk(cli):
    dualhsic.run(run_dir="runs/sound", model="er", stop_after=2, **QUICK)
    assert cli("--run_dir", "runs/diverged", "--model", "er", "--lr", 1e30, *flags(**QUICK))[0] == 1
    status, _, err = cli("analyse", "runs", "--out", "page")
    assert status == 0 and "as they have diverged" in err
    figure = next(Path("page").glob("*.pdf"))
    before = figure.read_bytes()
    Path(f"{figure}.partial").symlink_to("/dev/full")
    status, _, err = cli("analyse", "runs", "--out", "page")
    assert status == 1 and "No space left" in err and figure.read_bytes() == before
