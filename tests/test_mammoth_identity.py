"""What counts for a run in Mammoth, and what a run must not leave behind or send elsewhere."""

import csv
import hashlib
import json
import os
import signal
import subprocess
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from dualhsic.integrations.mammoth_wandb import guard_wandb_init
from helpers import MAIN, run_main, wait_until, write_checkout


def edit_source(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def get_sweep_arguments(checkout, *arguments, model="er"):
    return [
        "sweep",
        "--mammoth",
        str(checkout),
        "--model",
        model,
        "--buffer_size",
        "20",
        "--out",
        "out",
        *arguments,
    ]


def read_row_counts(directory):
    return [row["n"] for row in csv.DictReader(Path(directory, "report/report.csv").read_text().splitlines())]


@pytest.mark.parametrize(("flag", "expected"), [("conf_threshold", ["1", "1"]), ("conf_host", ["2"])])
def test_only_the_listed_flags_are_bookkeeping(flag, expected, cli, without_figures):
    Path("results/class-il/seq-mnist/er").mkdir(parents=True)
    common = {"model": "er", "dataset": "seq-mnist", "accuracy_1_task1": 50}
    entries = [f"{common | {'seed': seed, flag: seed}}\n" for seed in (0, 1)]
    Path("results/class-il/seq-mnist/er/logs.pyd").write_text("".join(entries))
    assert cli("report", "results")[0] == 0 and read_row_counts("results") == expected


@pytest.mark.slow
def test_a_sweep_of_format_1_continues_in_one_row(cli, without_figures):
    checkout = write_checkout(2025)
    arguments = get_sweep_arguments(checkout, "--seed", "0", model="er_dualhsic")
    assert run_main(*arguments).returncode == 0
    (path,), (log,) = Path("out").glob("*/mammoth.json"), Path("out").rglob("logs.pyd")
    stored = json.loads(path.read_text())
    files = (checkout / "models" / name for name in ("er.py", "utils/continual_model.py"))
    code = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
    path.write_text(
        json.dumps({"format": 1, "checkout": stored["checkout"], "flags": stored["flags"], "code": code})
    )
    edit_source(log, "'hsic_own_passes': None, ", "")
    assert "1 finished, 1 to do" in run_main(*arguments, 1).stderr
    assert cli("report", "out")[0] == 0 and read_row_counts("out") == ["2"]


@pytest.mark.slow
@pytest.mark.parametrize("data_path", ["data", "../elsewhere"])
def test_a_sweep_seeds_its_runs_forwards_the_device_and_repeats_a_run_on_other_data(
    data_path, cli, without_figures
):
    checkout = write_checkout(2023)
    (checkout / data_path).mkdir()
    images = checkout / data_path / "images.txt"
    images.write_text("first")
    (checkout / "utils/conf.py").write_text(f"def base_path_dataset():\n    return '{data_path}'\n")
    (checkout / "utils/__init__.py").write_text("from . import conf\n\nYEAR = 2023\n")
    edit_source(
        checkout / "datasets/__init__.py",
        "= setting\n",
        f"= setting\n        open('{data_path}/images.txt').close()\n",
    )
    edit_source(
        checkout / "utils/main.py",
        '"--seed", type=int, default=0)',
        '"--seed", type=int)\n    parser.add_argument("--device", default="cuda:0")',
    )
    arguments = get_sweep_arguments(checkout, "--device", "cpu")
    assert run_main(*arguments).returncode == 0
    args = json.loads(next(Path("out").glob("*/log.txt")).read_text().splitlines()[-1])["args"]
    assert (args["seed"], args["device"]) == (0, "cpu")
    images.write_text("other")
    log = run_main(*arguments, "--seed", 0).stderr
    assert "other data" in log and "images.txt" in log and "0 finished, 1 to do" in log
    assert cli("report", "out")[0] == 0 and read_row_counts("out") == ["1", "1"]


@pytest.mark.slow
def test_a_model_that_is_a_package_has_a_twin_and_wandb_is_off_by_default():
    checkout = write_checkout(2023)
    source = (checkout / "models/er.py").read_text()
    (checkout / "models/er.py").write_text("")
    (checkout / "models/er").mkdir()
    (checkout / "models/er/method.py").write_text(source)
    (checkout / "models/er/__init__.py").write_text("from .method import *\n")
    process = run_main("mammoth", checkout, "--model", "er_dualhsic", "--buffer_size", 20)
    assert process.returncode == 0, process.stderr
    args = json.loads(process.stdout.splitlines()[-1])["args"]
    assert (args["buffer_size"], args["nowand"]) == (20, 1)


@pytest.mark.parametrize(
    ("arguments", "entity", "expected_mode"),
    [
        ([], "authors", "disabled"),
        (["--wandb_entity", "mine"], "authors", "disabled"),
        (["--wandb_entity=mine"], "mine", None),
        ([], None, None),
    ],
)
def test_wandb_logs_only_to_an_entity_that_the_user_has_named(arguments, entity, expected_mode, monkeypatch):
    wandb = SimpleNamespace(__spec__=ModuleSpec("wandb", None), init=lambda **options: options)
    monkeypatch.setitem(sys.modules, "wandb", wandb)
    monkeypatch.delenv("WANDB_ENTITY", raising=False)
    guard_wandb_init(arguments)
    assert wandb.init(entity=entity).get("mode") == expected_mode


def has_exited(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "number"), [("utils/training.py", signal.SIGTERM), ("models/er.py", signal.SIGKILL)]
)
def test_a_signal_leaves_no_process_and_no_failed_run(file, number, cli):
    """SIGTERM comes while the run trains under a handler like Mammoth's, and SIGKILL during planning."""
    checkout = write_checkout(2025)
    blocking = "import os, signal, sys, time; signal.signal(15, lambda *_: sys.exit()); "
    blocking += "open(os.environ['MARKER'], 'w').close(); time.sleep(600)\n"
    if number == signal.SIGTERM:
        edit_source(checkout / file, "matrix = []\n", blocking)
    else:
        (checkout / file).write_text(blocking)
    environment = os.environ | {"MARKER": str(Path("marker").resolve())}
    sweep = subprocess.Popen([*MAIN, *get_sweep_arguments(checkout)], env=environment)
    try:
        wait_until(Path("marker").exists)
        children = psutil.Process(sweep.pid).children(recursive=True)
    finally:
        sweep.send_signal(number)
        sweep.wait()
    assert children
    wait_until(lambda: all(map(has_exited, children)), 30)
    assert number == signal.SIGKILL or "1 stopped, 0 failed" in cli("status", "out")[1]
