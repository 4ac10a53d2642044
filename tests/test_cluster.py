"""Slurm's signals and options, file systems without flock, cards that torch cannot use, and W&B agents."""

import errno
import fcntl
import os
import signal
from pathlib import Path

import psutil
import pytest
import submitit
import torch
import yaml

import dualhsic
from dualhsic.studies.bench import doctor
from dualhsic.studies.sweeps import grid, slurm
from dualhsic.studies.sweeps.stored_runs import StoredRuns
from dualhsic.training.storage import run_files
from dualhsic.utils import gram
from dualhsic.utils.errors import Interrupted
from dualhsic.utils.system import hardware, nvidia
from helpers import (
    QUICK,
    ROOT,
    at_step,
    mock_nvidia_smi,
    mock_program,
    result_of,
    run_main,
    saved,
    wait_until,
    wandb_records,
    write_classes,
)


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGUSR2])
def test_the_trainer_saves_on_the_user_signals(number, monkeypatch):
    at_step(monkeypatch, [2], lambda _: os.kill(os.getpid(), number))
    with pytest.raises(Interrupted):
        dualhsic.run(run_dir="run", **QUICK)
    assert saved("run")["position"]["step"] == 2


@pytest.mark.slow
@pytest.mark.parametrize(("number", "children_too"), [(signal.SIGTERM, False), (signal.SIGUSR2, True)])
def test_a_jobs_signal_reaches_its_training(number, children_too):
    settings = QUICK | {"model": "sgd", "n_epochs": 10**6}
    (run,) = grid.plan(StoredRuns(Path("out"), {name: [value] for name, value in settings.items()}))
    executor = submitit.LocalExecutor("jobs", max_num_timeout=0)
    executor.update_parameters(timeout_min=5)
    (job,) = slurm.submit([run], executor, [])
    controller = psutil.Process(int(job.job_id))
    try:
        wait_until(lambda: (log := run.folder / "losses.jsonl").exists() and log.stat().st_size)
        (task,) = controller.children()
        for process in [*task.children() * children_too, task]:
            process.send_signal(number)
        wait_until((run.folder / "checkpoint.pt").exists, seconds=60)
    finally:
        for process in [controller, *controller.children(recursive=True)]:
            process.kill()
    assert saved(run.folder)["position"]["total_steps"] > 0


@pytest.fixture
def sbatch(monkeypatch, cli):
    """Submits through the real submitit to stand-ins. Returns each array's options, and the jobs."""
    mock_program(
        "sbatch",
        'n=$(ls script_* 2>/dev/null | wc -l); cp "$1" script_$n; env >environment;'
        " echo Submitted batch job 7$n",
        monkeypatch,
    )
    mock_program("scontrol", "echo 'MaxArraySize            = 2'", monkeypatch)
    for name in ("squeue", "srun"):
        mock_program(name, "true", monkeypatch)

    def submit(*words):
        status, _, err = cli("sweep", "--slurm", "--detach", "--out", "out", *words)
        assert status == 0, err
        scripts = [path.read_text().splitlines() for path in sorted(Path().glob("script_*"))]
        pickles = sorted(Path("out/.slurm").glob("*_submitted.pkl"))
        jobs = [submitit.core.utils.DelayedSubmission.load(path).function for path in pickles]
        return [[line[10:] for line in lines if line.startswith("#SBATCH")] for lines in scripts], jobs

    return submit


@pytest.mark.parametrize(
    ("words", "resources", "device"),
    [
        ("", ["cpus-per-task=4", "gres=gpu:1", "mem=16GB"], "cuda"),
        (
            "--slurm_option mem-per-cpu=2G gpus-per-node=v100:1 cpus-per-task=9",
            ["cpus-per-task=9", "gpus-per-node=v100:1", "mem-per-cpu=2G"],
            "cuda",
        ),
        ("--slurm_option gres=tmp:5G c=2", ["cpus-per-task=2", "gres=gpu:1,tmp:5G", "mem=16GB"], "cuda"),
        ("--slurm_gpus 0", ["cpus-per-task=4", "mem=16GB"], "auto"),
        ("--slurm_gpus 0 --slurm_option gpus=1", ["cpus-per-task=4", "gpus=1", "mem=16GB"], "cuda"),
        ("--device cpu", ["cpus-per-task=4", "mem=16GB"], "cpu"),
    ],
)
def test_each_resource_is_asked_for_once(words, resources, device, sbatch):
    (options,), (job,) = sbatch(*words.split())
    assert sorted(line for line in options if line.startswith(("cpus", "gres", "gpus", "mem"))) == resources
    assert job.command[job.command.index("--device") + 1] == device


@pytest.mark.parametrize(("arguments", "cpu_count"), [((), 4), (("--slurm_option", "c=2"), 2)])
def test_srun_gets_the_cpu_count(arguments, cpu_count, sbatch):
    sbatch(*arguments)
    (srun,) = (line for line in Path("script_0").read_text().splitlines() if line.startswith("srun"))
    assert f" --cpus-per-task={cpu_count} " in srun


def test_sbatch_gets_the_users_variables_but_not_those_of_an_enclosing_job(sbatch, monkeypatch):
    variables = {"SLURM_MEM_PER_CPU": "1", "SLURM_JOB_ID": "5", "SLURM_CONF": "c", "SBATCH_ACCOUNT": "lab"}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    sbatch()
    exported = {line.partition("=")[0] for line in Path("environment").read_text().splitlines()}
    assert exported & variables.keys() == {"SLURM_CONF", "SBATCH_ACCOUNT"}
    assert variables.items() <= os.environ.items()


def test_a_job_that_squeue_hides_by_default_is_not_submitted_again(sbatch, monkeypatch):
    sbatch()
    monkeypatch.setenv("SQUEUE_PARTITION", "other")
    script = '[[ -z $SQUEUE_PARTITION && " $* " == *" --all "* ]] && echo 70 PENDING; true'
    mock_program("squeue", script, monkeypatch)
    arrays, _ = sbatch()
    assert len(arrays) == 1


def test_arrays_are_split_and_runs_share_a_gpu(sbatch):
    arrays, jobs = sbatch("--seed", *range(7), "--runs_per_gpu", 2, "--jobs", 1)
    assert [1 + len(job.others) for job in jobs] == [2, 2, 2, 1]
    assert all("array=0-1%1" in options for options in arrays) and "dependency=afterany:70" in arrays[1]


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def no_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, "no locks here")

    monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:flock")
def test_without_flock_a_second_process_is_still_kept_out(no_flock):
    with run_files.claimed(Path("run")):
        assert run_files.in_use(Path("run"))
        with pytest.raises(dualhsic.UserError, match="another process is using run"):
            dualhsic.run(run_dir="run", **QUICK)
    assert not run_files.in_use(Path("run"))
    write_classes(Path("set"), {"a": 5, "b": 5})
    dualhsic.run(run_dir="run", data_path="set", backbone="mlp", **QUICK)


def test_a_card_that_torch_cannot_use_is_noticed(monkeypatch, capsys):
    mock_nvidia_smi(monkeypatch, "535.104.05", "7.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert hardware.choose_device("auto").type == "cpu"
    assert "too old for its CUDA 13.0" in (said := capsys.readouterr().err) and nvidia.V100_INSTALL in said
    with pytest.raises(dualhsic.UserError, match="cu126"):
        hardware.choose_device("cuda")
    assert next(finding for finding in doctor.findings({}) if finding.holds is not None).holds is False
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert nvidia.unusable_card() is None


@pytest.mark.parametrize("optimizer", [{"optim_mom": 0.9}, {"optimizer": "adam", "lr": 0.001}])
@pytest.mark.parametrize("dtypes", [(torch.bfloat16, torch.float16), (torch.float16, torch.bfloat16)])
def test_a_run_goes_on_mid_task_on_a_card_of_another_precision(dtypes, optimizer, monkeypatch, capsys):
    at_step(monkeypatch, [8], lambda _: os.kill(os.getpid(), signal.SIGTERM))
    monkeypatch.setattr(hardware, "_autocast_dtype", lambda *_: dtypes[0])
    with pytest.raises(Interrupted):
        dualhsic.run(run_dir="run", amp="auto", stop_after=2, **QUICK, **optimizer)
    monkeypatch.setattr(hardware, "_autocast_dtype", lambda *_: dtypes[1])
    assert len(dualhsic.run(run_dir="run", resume=True)["class_il"]["matrix"]) == 2
    assert "precision: " in capsys.readouterr().err


@pytest.mark.slow
def test_reestimating_batch_norm_compiles_nothing(monkeypatch):
    graphs, compile_ = [], torch.nn.Module.compile
    monkeypatch.setattr(
        torch.nn.Module,
        "compile",
        lambda net: compile_(net, backend=lambda graph, _: graphs.append(1) or graph),
    )
    counts = []
    for steps in (0, 6):
        torch.compiler.reset()
        graphs.clear()
        dualhsic.run(model="er_lider", compile=True, bn_reestimate=steps, stop_after=1, **QUICK)
        counts.append(len(graphs))
    torch.compiler.reset()
    assert counts[0] == counts[1] > 0


@pytest.mark.slow
def test_the_doctor_passes_a_sound_device_and_fails_a_wrong_step(cli, monkeypatch):
    monkeypatch.setattr(doctor, "_PAPER", doctor._PAPER | {"width": 4})
    status, out, _ = cli("doctor")
    assert (
        status == 0
        and out.count("\nok ") == 7
        and all(word in out for word in ("driver:", "build:", "ms a step"))
    )
    shifted = gram._shifted
    monkeypatch.setattr(
        gram,
        "_shifted",
        lambda rows, shift: shifted(rows, shift) * (1 if rows.dtype == torch.float64 else 0.7),
    )
    status, out, _ = cli("doctor")
    assert status == 1 and out.count("FAILED") == 4


@pytest.mark.slow
def test_a_sweep_agents_run_is_logged_under_its_id(monkeypatch):
    """The flags and the file of parameters are made by the agent's own code."""
    from wandb.sdk.launch.sweeps.utils import create_sweep_command_args
    from wandb.sdk.lib.config_util import save_config_file_from_dict

    sweep = yaml.safe_load((ROOT / "scripts/wandb_sweep.yaml").read_text())
    values = {name: entry.get("value", entry.get("max")) for name, entry in sweep["parameters"].items()}
    values |= QUICK | {
        "dataset": "seq-digits",
        "stop_after": 2,
        "hbr_layers": [0, 1],
        "addons": ["kd", "ema"],
        "lr_scheduler": None,
    }
    arguments = {name: {"value": value} for name, value in values.items()}
    save_config_file_from_dict("agent/config.yaml", arguments)
    agent = {
        "SWEEP_ID": "sweep1",
        "RUN_ID": "trial1",
        "PROJECT": "tests",
        "SWEEP_PARAM_PATH": "agent/config.yaml",
    }
    agent |= dict.fromkeys(("CONFIG_DIR", "CACHE_DIR", "DATA_DIR"), str(Path("wandb_home").resolve()))
    variables = os.environ | {f"WANDB_{name}": value for name, value in agent.items()}
    process = run_main(
        *create_sweep_command_args({"args": arguments})["args"], "--run_dir", "run", env=variables
    )
    assert process.returncode == 0, process.stderr
    records = list(wandb_records("run"))
    run = next(record.run for record in records if record.HasField("run"))
    assert (run.run_id, run.sweep_id, run.project) == ("trial1", "sweep1", "tests")
    assert sweep["metric"]["name"] in {
        item.key or item.nested_key[0] for r in records for item in r.history.item
    }
    assert result_of("run")["config"]["hbr_layers"] == [0, 1] and result_of("run")["run_id"] == "trial1"
