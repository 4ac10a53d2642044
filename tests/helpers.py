import contextlib
import csv
import io
import json
import os
import re
import subprocess
import sys
import time
import traceback
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten

import dualhsic
from dualhsic.config.general import Hardware
from dualhsic.datasets.utils.tasks import ImageSet, Problem
from dualhsic.models.utils.continual_model import ContinualModel
from dualhsic.models.utils.features import Batch
from dualhsic.training.building.execution import configure_executor
from dualhsic.training.building.model import build_model, place
from dualhsic.training.building.registry import BASE_METHODS
from dualhsic.training.building.resolve import resolve, settings_taken
from dualhsic.training.optimisation import Optimiser
from dualhsic.training.start import load_tasks
from dualhsic.training.storage.migrations import migrated_description
from dualhsic.utils.metrics import summarise
from dualhsic.utils.system.hardware import Precision

ROOT = Path(__file__).resolve().parents[1]
MAIN = [sys.executable, str(ROOT / "main.py")]
REHEARSAL_MODELS = [*BASE_METHODS, *(f"{base}_dualhsic" for base in BASE_METHODS)]
QUICK = {"n_epochs": 2, "train_per_class": 24, "batch_size": 16, "width": 4, "non_verbose": True}


def shared(path):
    """A file of the reference material, which is not part of a clone."""
    full = ROOT / os.environ.get("DUALHSIC_TEST_DATA", "../shared") / path
    if not full.exists():
        pytest.skip(f"needs {path} in the folder that DUALHSIC_TEST_DATA names")
    return full


def slow_except(cases, *quick):
    """Parameters of a test, of which only those whose first value is among `quick` are not marked slow."""
    cases = [case if isinstance(case, tuple) else (case,) for case in cases]
    assert set(quick) <= {case[0] for case in cases}
    return [pytest.param(*case, marks=() if case[0] in quick else pytest.mark.slow) for case in cases]


class NothingWaits(TorchDispatchMode):
    """Fails on an operation that would make the host wait for a GPU. It works on a CPU and on "meta"."""

    READS_VALUES = re.compile("_local_scalar_dense|nonzero|masked_select|unique|bincount|check_errors")

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name, tensors = str(op), [leaf for leaf in tree_flatten(args)[0] if isinstance(leaf, torch.Tensor)]
        assert not self.READS_VALUES.search(name), f"{op} reads values"
        is_masked = name == "aten.index.Tensor" and any(own.dtype == torch.bool for own in tensors[1:])
        assert not is_masked, "a mask decides the shape"
        assert len({own.device.type for own in tensors if own.dim()}) < 2, f"{op} mixes devices"
        result = op(*args, **(kwargs or {}))
        if name == "aten._to_copy.default" and result.device != tensors[0].device:
            callers = [frame.name for frame in traceback.extract_stack()]
            assert "to_device" in callers, "only to_device copies from pinned memory"
        return result


class _NoPlainUploads(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        is_upload = function in (torch.tensor, torch.as_tensor) and (kwargs or {}).get("device")
        assert not is_upload, "a tensor is made on the device from values on the host"
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def no_waits_inside_torch():
    """As `NothingWaits`, but it also sees what an operation does within torch's C++, forward and backward.

    It needs real values, and so a CPU. Two of torch's kernels read a value on a CPU alone: a fused
    optimiser its flag for an overflow, and `lu_solve` its pivots.
    """
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as run, _NoPlainUploads():
        yield
    waits = set()
    for event in run.events():
        chain = [event]
        while chain[0].cpu_parent:
            chain.insert(0, chain[0].cpu_parent)
        names = " > ".join(link.name for link in chain)
        if NothingWaits.READS_VALUES.search(event.name) and not re.search("aten::_fused_|lu_solve", names):
            waits.add(names)
    assert not waits, f"these read values: {sorted(waits)}"


def flags(**settings):
    return [word for name, value in settings.items() for word in (f"--{name}", str(value))]


def applicable(model, **settings):
    """`settings` without those that the model does not take."""
    taken = settings_taken({"model": model})
    settings |= {"ranpac_width": 32} if model == "ranpac" else {}
    return {"model": model, **{name: value for name, value in settings.items() if name in taken}}


def make_model(model, task_ends=(2, 4, 6), device="cpu", **settings):
    config = resolve({"model": model, **settings})
    names = [str(label) for label in range(task_ends[-1])]
    problem = Problem(names, task_ends, config.values["image_size"], [0.5] * 3, [0.25] * 3, 1, True)
    built = build_model(config, problem)
    place(built, Precision(torch.device(device), config.of(Hardware)))
    configure_executor(built)
    Optimiser(built)
    return built


def random_task(model, task, n=16, seed=0):
    rng = np.random.default_rng([seed, task])
    side, classes = model.problem.image_size, model.problem.classes_of(task)
    images = rng.integers(256, size=(n, side, side, 3), dtype=np.uint8)
    return ImageSet(images, np.arange(n), np.resize(np.array(classes), n)).on(model.device)


def batch_of(model, data):
    """The arguments of `observe` for all of `data`."""
    images, labels = data.batch(np.arange(len(data)))
    return model.transform.normalise(images), labels, images


def reach_task(model, task, n=16):
    """Take one step on each earlier task, begin `task`, and return a batch of it."""
    for current in range(task + 1):
        model.current_task, data = current, random_task(model, current, n)
        model.begin_task(data)
        if current < task:
            model.observe(*batch_of(model, data))
            model.finish_task(data)
    return batch_of(model, data)


def second_task_on(device, name, **settings):
    model = make_model(name, device=device, **settings)
    model.buffer.add_data(*batch_of(model, random_task(model, 0, 24))[:0:-1])
    model.current_task = 1
    return model, random_task(model, 1)


def take_step(model, data):
    return model.learn_batch(data, np.arange(len(data)))


@torch.no_grad()
def scores_of(model, classifier, images):
    model.classifiers[classifier].prepare(model.eval())
    return model.classifiers[classifier].scores(model, Batch(model, images))


def record_draws(model):
    """A list that receives the (inputs, stored samples) of each replay batch."""
    drawn, draw = [], model.draw
    model.draw = lambda *args: drawn.append(draw(*args)) or drawn[-1]
    return drawn


def saved(folder):
    return torch.load(Path(folder) / "checkpoint.pt", weights_only=True)


def result_of(folder):
    return json.loads((Path(folder) / "result.json").read_text())


def assert_same_run(folder, other):
    ours, theirs = saved(folder), saved(other)
    torch.testing.assert_close(ours["model"]["weights"], theirs["model"]["weights"], rtol=0, atol=0)
    for kind in ("domain_il",) if "domain_il" in result_of(other) else ("class_il", "task_il"):
        assert result_of(folder)[kind] == result_of(other)[kind]
    assert (Path(folder) / "losses.jsonl").read_text() == (Path(other) / "losses.jsonl").read_text()


def run_main(*words, **options):
    return subprocess.run([*MAIN, *map(str, words)], capture_output=True, text=True, check=False, **options)


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def write_classes(root, counts, side=8, seed=0, colours=None):
    """One folder a class, of noisy images in the colour given for it, or else one drawn from its name."""
    rng = np.random.default_rng(seed)
    for name, count in counts.items():
        (root / name).mkdir(parents=True, exist_ok=True)
        colour = colours[name] if colours else np.random.default_rng(list(name.encode())).integers(40, 216, 3)
        for index in range(count):
            pixels = (colour + rng.integers(-40, 40, (side, side, 3))).astype(np.uint8)
            Image.fromarray(pixels).save(root / name / f"{index}.png")
    return root


def load(dataset, path, **settings):
    return load_tasks(resolve({"dataset": dataset, "data_path": path, **settings}))


def assert_same_tasks(ours, theirs):
    assert (ours.fingerprint, ours.problem.task_ends) == (theirs.fingerprint, theirs.problem.task_ends)
    for one, other in ((ours.train, theirs.train), (ours.evaluation, theirs.evaluation)):
        assert np.array_equal(one.labels, other.labels)
        assert np.array_equal(one.images[one.rows], other.images[other.rows])


def at_step(monkeypatch, steps, action):
    """Call `action(model)` before each of these steps, counted from 1."""
    observe, calls = ContinualModel.observe, []

    def wrapper(model, *batch):
        calls.append(1)
        if len(calls) in steps:
            action(model)
        return observe(model, *batch)

    monkeypatch.setattr(ContinualModel, "observe", wrapper)
    return calls


def png(pixels):
    Image.fromarray(pixels).save(content := io.BytesIO(), "PNG")
    return content.getvalue()


def write_parquet(folder, split, images, labels, columns, names=None, shards=1):
    import pyarrow as pa
    import pyarrow.parquet as pq

    features = {"info": {"features": {columns[1]: {"names": list(names or [])}}}}
    Path(folder).mkdir(parents=True, exist_ok=True)
    for index, rows in enumerate(np.array_split(np.arange(len(labels))[::-1], shards)):
        table = pa.table(
            {columns[0]: [{"bytes": png(images[r]), "path": None} for r in rows], columns[1]: labels[rows]}
        )
        table = table.replace_schema_metadata({"huggingface": json.dumps(features)} if names else {})
        pq.write_table(table, f"{folder}/{split}-{index:05}-of-{shards:05}.parquet")


def wandb_records(folder):
    import wandb
    from wandb.proto.wandb_internal_pb2 import Record

    wandb.teardown()  # until then, its files may be incomplete
    for path in sorted(Path(folder).glob("wandb/offline-run-*/*.wandb")):
        content = path.read_bytes()[7:]
        assert len(content) < 32_000  # one block, in which a record is never split
        while len(content) >= 7:
            length = int.from_bytes(content[4:6], "little")
            yield Record.FromString(content[7 : 7 + length])
            content = content[7 + length :]


def write_digits(root, counts, start=0):
    """Real images: the first of each digit from `start` on, in a folder a digit. Returns their paths."""
    from sklearn.datasets import load_digits

    digits, paths = load_digits(), []
    for digit, count in counts.items():
        Path(root, f"d{digit}").mkdir(parents=True, exist_ok=True)
        for row in np.flatnonzero(digits.target == digit)[start : start + count]:
            paths.append(Path(root, f"d{digit}", f"{row}.png"))
            Image.fromarray((digits.images[row] * 15).astype(np.uint8)).save(paths[-1])
    return paths


def accuracy_and_confidence(folder, paths, **options):
    answers = dualhsic.load_model(folder, **options).predict(paths)
    is_right = [name == path.parent.name for path, (name, _) in zip(paths, answers, strict=True)]
    return 100 * np.mean(is_right), 100 * np.mean([probability for _, probability in answers])


def predictions_csv(cli, run, *words):
    status, _, err = cli("evaluate", run, *words, "--out", "evaluated")
    assert status == 0, err
    return list(csv.DictReader(Path("evaluated/predictions.csv").read_text().splitlines()))


def as_release(content, release):
    """What a run has stored, in the form of "0.4", "0.5" or "0.7". Each of those dates by its settings."""
    switches = ["plain_folders", "ignores_copies", "ignores_near_copies", "addons_by_name"]
    switches = switches[: {"0.4": 2, "0.5": 3, "0.7": 4}[release]]
    kept = {key: value for key, value in content.items() if key not in ("config_format", "departures")}
    return kept | {"config": content["config"] | dict.fromkeys(switches, False)}


def write_runs(accuracies, data=None, extra=None, first_seed=0, lacking=(), recorded=None, **settings):
    """One result a seed, with these final accuracies."""
    for seed, accuracy in enumerate(accuracies, first_seed):
        figures = summarise([[90], [accuracy - 1, accuracy + 1]])
        config = resolve({"dataset": "seq-cifar100", "seed": seed, **settings}).to_json() | (extra or {})
        config = {name: value for name, value in config.items() if name not in lacking}
        folder = Path(f"runs/{len(list(Path().glob('runs/*')))}")
        folder.mkdir(parents=True)
        sizes = {
            "fingerprint": "a" * 16,
            "n_train": 50000,
            "n_evaluation": 10000,
            "task_ends": [10, 20],
            **(data or {}),
        }
        result = {"format": 1, "config": config, "data": sizes, "initial_weights": None}
        result = migrated_description(as_release(result | (recorded or {}), "0.7"), [])
        (folder / "result.json").write_text(json.dumps(result | {"class_il": figures, "task_il": figures}))


def write_checkout(year):
    """The files of tests/stand_in_mammoth behave as the generation that `utils.YEAR` names."""
    root = Path(f"mammoth_{year}").resolve()
    source = ROOT / "tests/stand_in_mammoth"
    for file in (*source.rglob("*.py"), *source.rglob("*.yaml")):
        name = file.relative_to(source)
        copy = root / ("utils/main.py" if name == Path("main.py") and year < 2024 else name)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(file.read_text().replace("YEAR = 2025", f"YEAR = {year}"))
    return root


def mock_program(name, script, monkeypatch):
    """Put a Bash script on the PATH."""
    Path("bin").mkdir(exist_ok=True)
    Path("bin", name).write_text(f"#!/bin/bash\n{script}\n")
    Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}:{os.environ['PATH']}")


def mock_nvidia_smi(monkeypatch, driver, capability):
    cases = (
        f"*name*) echo 'Tesla V100, {driver}, {capability}';; *driver*) echo {driver};; *) echo"
        f" {capability};;"
    )
    mock_program("nvidia-smi", f'case "$1" in {cases} esac', monkeypatch)
