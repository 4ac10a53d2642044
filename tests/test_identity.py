"""Sweeps, reuse, resuming and reports agree on whether two runs are the same."""

import csv
import json
import random
import shutil
import sys
from pathlib import Path

import pytest
from PIL import Image

import dualhsic
from dualhsic.studies.sweeps import grid
from dualhsic.studies.sweeps.stored_runs import StoredRuns
from dualhsic.training.storage import run_folder
from helpers import flags, result_of, write_classes

SOURCES = {
    "method.py": '''"""A method."""
import os, sys
from dualhsic import register_model
from dualhsic.models.er import Er

sys.path.append(os.path.dirname(__file__))
import identity_scale

@register_model
class Scaled(Er):
    """ER with a scaled loss."""

    NAME = "scaled"
    TITLE = "Scaled ER"

    def compute_loss(self, inputs, labels):
        from identity_package.offset import OFFSET

        step = super().compute_loss(inputs, labels)
        step.terms["ce"] = 1.0 * identity_scale.SCALE * step.terms["ce"] + OFFSET
        return step
''',
    "identity_scale.py": '"""A constant."""\nimport identity_base\n\nSCALE = 1.0 * identity_base.BASE\n',
    "identity_base.py": '"""A constant."""\nBASE = 1.0\n',
    "identity_package/__init__.py": '"""A package."""\nVERSION = 1.0\n',
    "identity_package/offset.py": '"""A constant."""\nOFFSET = 1.0\n',
}
SETTINGS = {"model": "scaled", "plugin": "code/method.py", "data_path": "photos", "image_size": 8, "seed": 0}
SETTINGS |= {"backbone": "mlp", "n_tasks": 2, "n_epochs": 1, "buffer_size": 8, "batch_size": 4}
OTHER_VALUES = {"lr": 0.02, "seed": 1, "buffer_size": 9, "batch_size": 5, "n_epochs": 2, "optim_wd": 0.1}
OTHER_VALUES |= {"holdout": 30, "label_smoothing": 0.1, "mirror": True, "image_size": 16, "n_tasks": 1}


@pytest.fixture
def restart(plugin, monkeypatch):
    """Writes the plugin and the images. Calling it unloads the plugin's modules, as a new process would."""
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, source in {**SOURCES, "unrelated.py": "UNUSED = 1.0\n"}.items():
        Path("code", name).parent.mkdir(parents=True, exist_ok=True)
        Path("code", name).write_text(source)
    write_classes(Path("photos"), dict.fromkeys("abcd", 6))
    search_path = [*sys.path]

    def unload():
        plugin.forget()
        sys.path[:] = search_path
        sys.path_importer_cache.clear()
        for name in [name for name in sys.modules if name.startswith("identity_")]:
            del sys.modules[name]

    yield unload
    unload()


def replace_text(path, old, new):
    assert old in Path(path).read_text()
    Path(path).write_text(Path(path).read_text().replace(old, new, 1))


def plan_run(**overrides):
    axes = {name: [value] for name, value in (SETTINGS | overrides).items()}
    (run,) = grid.plan(StoredRuns(Path("out"), axes))
    return run


def change_setting(rng):
    return dict([rng.choice(sorted(OTHER_VALUES.items()))])


def change_image(rng):
    path = rng.choice(sorted(Path("photos").glob("*/*.png")))
    image, position = Image.open(path), (rng.randrange(8), rng.randrange(8))
    image.putpixel(position, tuple(value ^ 1 for value in image.getpixel(position)))
    image.save(path)


def change_imported_file(rng):
    replace_text(Path("code", rng.choice(sorted(SOURCES))), "1.0", str(2 + rng.random()))


def change_comment(rng):
    path = Path("code", rng.choice(sorted(SOURCES)))
    replace_text(path, '"""A', f'# {rng.random()}\n\n"""Another')


def change_title(rng):
    replace_text("code/method.py", "Scaled ER", str(rng.random()))


def change_unimported_file(rng):
    replace_text("code/unrelated.py", "1.0", str(rng.random()))


def change_path(rng):
    flag, directory = rng.choice([("data_path", "photos"), ("plugin", "code")])
    Path(directory).rename("moved")
    return {flag: SETTINGS[flag].replace(directory, "moved")}


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("change", "is_same_run"),
    [
        *((change, False) for change in (change_setting, change_image, change_imported_file)),
        *((change, True) for change in (change_comment, change_title, change_unimported_file, change_path)),
    ],
)
def test_only_a_change_that_can_affect_the_result_gives_a_new_identity(change, is_same_run, seed, restart):
    directory = plan_run().folder
    dualhsic.run(run_dir=directory, savecheck="never", **SETTINGS)
    restart()
    run = plan_run(**change(random.Random(seed)) or {})
    assert (run.folder == directory, run.finished) == (is_same_run, is_same_run)


def read_report_rows(cli, *arguments):
    status, out, err = cli("report", "out", *arguments)
    assert status == 0, err
    return list(csv.DictReader(Path("out/report/report.csv").read_text().splitlines())), out


def test_an_edit_is_named_and_separates_rows_until_it_is_accepted(
    restart, cli, runs_in_this_process, without_figures
):
    sweep = ["sweep", *flags(**SETTINGS | {"out": "out"})]
    assert cli(*sweep)[0] == 0
    replace_text("code/identity_base.py", "1.0", "1")
    restart()
    assert "identity_base.py has been edited" in cli(*sweep, "--dry_run")[2]
    assert cli("sweep", *flags(**SETTINGS | {"out": "out", "seed": 1}))[0] == 0
    rows, out = read_report_rows(cli)
    assert len(rows) == 2 and "identity_base.py" in out
    assert len(read_report_rows(cli, "--accept_code_changes")[0]) == 1

    assert "1 finished, 0 to do" in "".join(cli(*sweep, "--accept_code_changes")[1:])
    rows, _ = read_report_rows(cli)
    assert len(rows) == 1 and "changes to identity_base.py" in Path("out/report/report.md").read_text()


def test_resuming_a_finished_run_after_an_edit_names_the_file(restart, cli):
    command = flags(**SETTINGS, run_dir="run", resume=1)
    assert cli(*command)[0] == 0
    replace_text("code/identity_package/offset.py", "1.0", "1")
    restart()
    status, _, err = cli(*command)
    assert status == 2 and "identity_package/offset.py has been edited" in err
    assert cli(*command, "--accept_code_changes")[0] == 0
    assert result_of("run")["accepted_edits"] == ["identity_package/offset.py"]


@pytest.mark.parametrize(("model", "is_reused"), [("bic_dualhsic", False), ("er_dualhsic", True)])
def test_a_run_is_reused_unless_its_release_computed_it_wrongly(model, is_reused, capsys):
    settings = {"model": model, "n_epochs": 1, "train_per_class": 12, "stop_after": 1, "buffer_size": 20}
    axes = {name: [value] for name, value in settings.items()}
    (run,) = grid.plan(StoredRuns(Path("old"), axes))
    dualhsic.run(run_dir=run.folder, savecheck="never", **settings)
    for path in (run.folder / "run.json", run.folder / "result.json"):
        content = json.loads(path.read_text()) | {"config_format": 2, "plugin_code": {}}
        content["versions"]["dualhsic"] = "0.6.0"
        path.write_text(json.dumps(content))
    stored = StoredRuns(Path("new"), axes, [Path("old")])
    grid.plan(stored)
    assert bool(stored.sources) == is_reused
    assert ("results version" in capsys.readouterr().err) != is_reused


def test_planning_reads_only_the_stored_runs_that_could_match(restart, monkeypatch):
    directory = plan_run().folder
    dualhsic.run(run_dir=directory, savecheck="never", **SETTINGS)
    for seed in range(1, 30):
        shutil.copytree(directory, str(directory).replace("seed0", f"seed{seed}"))
    read_paths, read = set(), run_folder.read_description
    monkeypatch.setattr(run_folder, "read_description", lambda path: read_paths.add(path) or read(path))
    assert plan_run().finished and read_paths == {directory}


def test_reusing_a_missing_directory_is_refused(cli):
    status, _, err = cli("sweep", "--model", "er", "--reuse", "typo", "--out", "out")
    assert status == 2 and "--reuse typo is not a directory" in err


@pytest.mark.parametrize("flag", ["pretrained", "loadcheck"])
def test_a_sweep_from_a_stored_run_is_not_repeated(flag, cli, runs_in_this_process):
    dualhsic.run(model="er", run_dir="first", n_epochs=1, train_per_class=12, stop_after=1, buffer_size=20)
    arguments = ["sweep", "--model", "er", "sgd", "--n_epochs", 1, "--train_per_class", 12, "--stop_after", 2]
    arguments += [f"--{flag}", "first", "--out", "out"]
    assert cli(*arguments)[0] == 0
    assert "2 finished, 0 to do" in cli(*arguments)[2]
