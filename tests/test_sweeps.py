import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import submitit

import dualhsic
from dualhsic.studies.sweeps import grid, local, slurm
from dualhsic.studies.sweeps.settings import Sweep
from dualhsic.studies.sweeps.stored_runs import StoredRuns
from dualhsic.training.evaluation import Evaluator
from dualhsic.utils.errors import Interrupted
from helpers import MAIN, QUICK, ROOT, assert_same_run, flags, result_of, saved, wait_until, wandb_records


def planned(cli, *words, command="sweep"):
    status, out, err = cli(command, *words, "--dry_run")
    assert status == 0, err
    return out.splitlines()


def planned_by_script(cli, script, *flags):
    """The script's calls are recorded, and replayed in this process."""
    recorder = Path("record")
    recorder.write_text(f"#!{sys.executable}\nimport json, sys\nprint(json.dumps(sys.argv[2:]))\n")
    recorder.chmod(0o755)
    command = [ROOT / "scripts" / f"{script}.sh", "--dry-run", *flags]
    calls = subprocess.check_output(command, env=os.environ | {"PYTHON": str(recorder.resolve())}, text=True)
    calls = map(json.loads, calls.splitlines())
    return [line for command, *words in calls for line in planned(cli, *words, command=command)]


def test_the_grid_is_every_combination_that_means_something(cli):
    lines = planned(
        cli,
        "--model",
        "sgd",
        "er",
        "er_dualhsic",
        "--buffer_size",
        50,
        200,
        "--lambda-y",
        0,
        1,
        "--seed",
        0,
        1,
    )
    assert len(lines) == 2 * (1 + 2 + 4) == len({line.split()[1] for line in lines})
    assert len(planned(cli, "--hbr_layers", 0, 1, "--ha_layers", "-1,", "-2,-1", "--use_cl_mask", 0, 1)) == 4
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--lr 0.1 nan", "finite"),
        ("--model er sgd --lambda_x 1", "would ignore --lambda_x"),
        ("--n_tasks 5 11", "only 10 classes"),
        ("--hbr_layers 0, 7,", "layers 0 to 3"),
        ("--run_dir x", "--out"),
        ("--slurm_partition gpu", "without --slurm"),
    ],
)
def test_the_whole_grid_is_checked_first(line, words, cli):
    status, _, err = cli("sweep", *line.split(), "--out", "out")
    assert status == 2 and words in err and not Path("out").exists()


def test_runs_are_spread_over_gpus(monkeypatch):
    monkeypatch.setattr(local, "choose_device", lambda name: f"cuda:{name}")
    assert local.slots(["0", "2"], Sweep(runs_per_gpu=2)) == ["cuda:0", "cuda:2"] * 2
    assert local.slots(["0", "2"], Sweep(jobs=3)) == ["cuda:0", "cuda:2", "cuda:0"]


@pytest.mark.slow
def test_a_killed_sweep_finishes_on_a_second_call_and_lists_failures(cli):
    settings = QUICK | {"model": "er", "n_epochs": 30, "notes": "-$(touch x) ; 'quoted'"}
    words = [
        "sweep",
        *flags(**settings)[:-2],
        f"--notes={settings['notes']}",
        "--out",
        "out",
        "--threads",
        "1",
    ]
    process = subprocess.Popen([*MAIN, *words, "--seed", "0", "1"], start_new_session=True)
    wait_until(lambda: list(Path().glob("out/*seed1*/checkpoint.pt")))
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    first, second = sorted(Path("out").iterdir())
    written = (first / "result.json").stat().st_mtime_ns
    assert not (second / "result.json").exists()

    status, out, _ = cli(*words, "--seed", 0, 1, "--lr", 1e30, 0.1, "--jobs", 2)
    assert status == 1 and "2 of 4 runs finished" in out and out.count("No checkpoint was overwritten") == 2
    assert (first / "result.json").stat().st_mtime_ns == written
    assert result_of(second)["config"]["notes"] == settings["notes"]
    dualhsic.run(run_dir="whole", seed=1, **settings)
    assert_same_run(second, "whole")


def test_controls_are_added_for_the_models_that_have_one(cli):
    lines = planned(cli, "--model", "derpp", "derpp_dualhsic", "--lambda_y", 0.1, 0.2, "--controls")
    controls = [line for line in lines if all(f"--lambda_{w} 0.0 " in f"{line} " for w in ("x", "y", "ha"))]
    assert len(lines) == 4 and len(controls) == 1 and "derpp_dualhsic" in controls[0]


@pytest.mark.slow
def test_a_signal_to_the_papers_cell_ends_it_once_its_runs_have_saved():
    settings = QUICK | {"dataset": "seq-digits", "n_epochs": 10**6, "out": "out"}
    command = [ROOT / "scripts" / "paper_cell.sh", *flags(**settings)]
    script = subprocess.Popen(command, env=os.environ | {"PYTHON": sys.executable})
    try:
        wait_until(lambda: sum(log.stat().st_size > 0 for log in Path().glob("out/*/losses.jsonl")) == 3)
        children = psutil.Process(script.pid).children(recursive=True)
    finally:
        script.terminate()
    assert script.wait() == 143 and not any(child.is_running() for child in children)
    assert [saved(folder)["position"]["total_steps"] > 0 for folder in Path("out").iterdir()] == [True] * 3


@pytest.mark.slow
def test_a_job_that_submitit_interrupts_requeues_and_resumes():
    """With submitit's local executor, and the signal that Slurm sends before a job's end."""
    settings = QUICK | {"model": "er", "n_epochs": 60}
    (run,) = grid.plan(
        StoredRuns(
            Path("out"), {name: [value] for name, value in (settings | {"non_verbose": False}).items()}
        )
    )
    executor = submitit.LocalExecutor("jobs", max_num_timeout=3)
    executor.update_parameters(timeout_min=5)
    (job,) = slurm.submit([run], executor, [])
    wait_until((run.folder / "checkpoint.pt").exists)
    (task,) = psutil.Process(int(job.job_id)).children()
    task.send_signal(signal.SIGUSR2)
    wait_until(lambda: run.finished)
    assert "Resuming" in (run.folder / "log.txt").read_text()
    dualhsic.run(run_dir="whole", **settings)
    assert_same_run(run.folder, "whole")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "n_runs"),
    [
        ("ablation", 21),
        ("hbr_target", 18),
        ("layer_count", 39),
        ("tsne", 3),
        ("labels", 2),
        ("table1", 348),
        ("table2", 405),
        ("reproduce", 160),
        ("headline", 6),
        ("recipe_parts", 7),
        ("term_weights", 13),
        ("old_network_terms", 22),
        ("temporal_protocols", 36),
        ("fast_bases", 27),
        ("paper_protocol", 18),
        ("paper_cell", 9),
        ("beside_mammoth", 33),
    ],
)
def test_scripts_plan_their_runs_from_any_folder(script, n_runs, cli):
    lines = planned_by_script(cli, script, "--out=my runs", "--notes", "a b")
    assert len(lines) == n_runs and all("--notes 'a b'" in line for line in lines)


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("search_lambdas", "34 runs: 28 trials"),
        ("search_rivals", "184 runs"),
        ("mnist_study", "200 runs: 160 trials"),
    ],
)
def test_the_search_scripts_tune(script, words, cli):
    assert words in planned_by_script(cli, script)[-1]


@pytest.mark.parametrize("script", sorted({path.parts[-3] for path in ROOT.glob("results/*/*/result.json")}))
def test_each_published_result_is_a_run_of_its_script(script, cli, monkeypatch):
    """Some have an earlier results version, for their probabilities, so only their settings are compared."""
    monkeypatch.setattr("dualhsic.training.storage.migrations._WRONG_RESULTS", {})
    out = ROOT / "results" / script
    published = {path.parent.name for path in out.glob("*/result.json")}
    assert published and published <= {
        line.split()[1] for line in planned_by_script(cli, script, "--out", out)
    }


@pytest.fixture
def wandb_at_home(monkeypatch):
    import wandb

    for name in ("CONFIG", "CACHE", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(Path("wandb_home").resolve()))
    yield wandb
    wandb.teardown()


def test_wandb_logs_and_a_resumed_run_continues_it(wandb_at_home, monkeypatch):
    evaluate = Evaluator.after_task
    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(
            Evaluator, "after_task", lambda *given: (evaluate(*given), os.kill(os.getpid(), signal.SIGTERM))
        )
        dualhsic.run(run_dir="run", wandb_project="tests", stop_after=2, **QUICK)
    first = list(wandb_records("run"))
    for path in Path("run").glob("wandb/offline-run-*"):
        path.rename(path.with_name("earlier"))
    result = dualhsic.run(run_dir="run", resume=True)
    records = first + list(wandb_records("run"))
    runs = [record.run for record in records if record.HasField("run")]
    assert len(runs) == 2 and {run.run_id for run in runs} == {result["run_id"]}
    assert runs[1].resume  # or syncing the second part would overwrite the first
    assert {item.key: item.value_json for item in runs[0].config.update}["lambda_y"] == "0.05"
    logged = {item.key or item.nested_key[0]: item.value_json for r in records for item in r.history.item}
    assert (
        float(logged["class_il/accuracy"]) == result["class_il"]["accuracy"]
        and float(logged["loss/hbr_y"]) < 0
    )


@pytest.mark.parametrize("broken", ["init", "log"])
def test_a_wandb_failure_never_stops_training(broken, wandb_at_home, monkeypatch, cli):
    def fail(*args, **kwargs):
        raise ConnectionError("outage")

    monkeypatch.setattr(wandb_at_home if broken == "init" else wandb_at_home.Run, broken, fail)
    status, _, err = cli("--wandb_project", "tests", *flags(**QUICK))
    assert status == 0 and "Training goes on" in err


@pytest.mark.slow
def test_an_unreachable_wandb_server_means_logging_offline(wandb_at_home, monkeypatch, cli):
    monkeypatch.setattr("dualhsic.training.wandb_logger._INIT_TIMEOUT_SECONDS", 2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{closed.getsockname()[1]}"
        for name, value in {"MODE": "online", "BASE_URL": address, "API_KEY": "0" * 40}.items():
            monkeypatch.setenv(f"WANDB_{name}", value)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        status, _, err = cli(
            "--wandb_project", "tests", "--run_dir", "run", "--stop_after", 1, *flags(**QUICK)
        )
    assert status == 0 and "Logging offline" in err and "without it" not in err
    assert any(record.history.item for record in wandb_records("run"))


def test_wandb_is_off_unless_asked_for(monkeypatch, cli):
    monkeypatch.setitem(sys.modules, "wandb", None)
    status, _, err = cli(*flags(**QUICK))
    assert status == 0 and "W&B" not in err
