"""Machines that lack an optional library, or memory."""

import os
import resource
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from packaging.requirements import Requirement
from PIL import Image

import dualhsic
from dualhsic.backbone.libraries.timm import backbone as timm_backbone
from dualhsic.training.building.declarations import all_groups
from dualhsic.utils.system.installed import EXTRAS
from helpers import QUICK, ROOT, flags, result_of, write_classes, write_parquet

EXTRA_LINES = [Requirement(line) for lines in EXTRAS.values() for line in lines]
OPTIONAL = ("pooch", *(line.name.replace("-", "_") for line in EXTRA_LINES))
FROZEN = {"model": "simplecil", "backbone": "smallcnn", "image_size": 8, "non_verbose": True}
# One new process for all commands, because starting torch takes longer than they do.
SCRIPT = """
import os, runpy, sys, pytest
root, *lines = sys.argv[1:]
runpy.run_path(f"{root}/main.py")["load_package"]()
from dualhsic.studies.bench import doctor
from dualhsic.commands import main
doctor._PAPER["width"], doctor.BASE_METHODS = 4, ["derpp"]
for line in lines:
    assert main(line.split()) == 0, line
os.chdir(root)
sys.exit(pytest.main(["tests/test_gpu.py", "-pno:cacheprovider", "-k", "cpu and (er_dualhsic or ocm)"]))
"""


@pytest.fixture
def bare_machine(monkeypatch):
    """No optional library can be imported, in this process or in one that it starts."""
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({OPTIONAL}))")
    monkeypatch.setenv("PYTHONPATH", str(Path("site").resolve()))
    for name in {*OPTIONAL, *(name for name in sys.modules if name.split(".")[0] in OPTIONAL)}:
        monkeypatch.setitem(sys.modules, name, None)


@pytest.mark.slow
def test_the_work_on_a_gpu_needs_no_optional_library(bare_machine):
    names, rng = [f"class {n}" for n in range(100)], np.random.default_rng(0)
    for split in ("train", "test"):
        images = rng.integers(256, size=(100, 32, 32, 3), dtype=np.uint8)
        write_parquet("cifar", split, images, np.arange(100), ("img", "fine_label"), names)
    paper = "--model derpp_dualhsic --dataset seq-cifar100 --buffer_size 500 --data_path cifar"
    short = "--width 4 --n_epochs 1 --batch_size 8 --stop_after 2"
    lines = (
        f"{paper} {short}",
        f"sweep {paper} {short}",
        "doctor",
        "bench --dataset seq-digits --model er_dualhsic --part step hsic --repeats 2",
    )
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, ROOT, *lines], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0 and "passed" in done.stdout and "skipped" in done.stdout, done


FEATURES = [
    ("--augmentation strong", "kornia"),
    ("--model er_ocm", "kornia"),
    ("--model xder", "kornia"),
    ("--wandb_project tests", "wandb"),
    ("--backbone timm:resnet18", "timm"),
    ("--preset pretrained", "transformers"),
    ("--pretrained weights.safetensors", "safetensors"),
    ("export run", "onnx"),
    ("export run", "onnxscript"),
    ("export run", "onnxruntime"),
    ("tune --model er", "optuna"),
    ("sweep --slurm", "submitit"),
    ("sweep --model er er_ocm", "kornia"),
    ("sweep --wandb_project tests --dry_run", "wandb"),
]


@pytest.mark.parametrize("fault", ["is missing", "0.0.1 is too old"])
@pytest.mark.parametrize(("line", "library"), FEATURES)
def test_a_feature_stops_before_any_work_and_says_what_to_install(line, library, fault, cli, monkeypatch):
    all_groups()  # torch looks at some of these libraries when our models first import it
    for own in EXTRA_LINES:
        stand_in = SimpleNamespace(__version__="0.0.1" if own.name == library else "999")
        is_missing = own.name == library and fault == "is missing"
        monkeypatch.setitem(sys.modules, own.name.replace("-", "_"), None if is_missing else stand_in)
    timm_backbone.cache_clear()
    write_classes(Path("set"), {"a": 5, "b": 5})
    Path("weights.safetensors").touch()
    before = set(Path().rglob("*"))
    status, _, err = cli(*line.split())
    assert status == 2 and f"{library} {fault}" in err, err
    pip, install, requirement = shlex.split(err.split("Run: ")[1])
    assert (pip, install) == ("pip", "install") and Requirement(requirement) in EXTRA_LINES
    assert Requirement(requirement).name == library and set(Path().rglob("*")) == before


def test_custom_images_need_no_optional_library(bare_machine):
    result = dualhsic.run(data_path=write_classes(Path("set"), {"a": 5, "b": 5}), **FROZEN)
    assert result["data"]["n_train"] == 8


@pytest.mark.parametrize("version", [None, "1.5.0"])
@pytest.mark.parametrize("name", ["photo.heic", "photo.jpg"])
def test_heif_content_needs_a_patched_decoder_and_is_not_skipped_as_corrupt(name, version, cli, monkeypatch):
    write_classes(Path("set"), {"a": 5, "b": 5})
    shutil.copy(ROOT / "tests/fixtures/green.heic", f"set/a/{name}")
    arguments = "--data_path", "set", "--skip_corrupt", "--run_dir", "run", *flags(**FROZEN)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pillow_heif", version and SimpleNamespace(__version__=version))
        status, _, err = cli(*arguments)
    assert status == 2 and f"{name} needs the extra heic" in err and "pip install 'pillow-heif>=1.6" in err
    assert cli(*arguments)[0] == 0
    assert result_of("run")["data"]["n_train"] + result_of("run")["data"]["n_evaluation"] == 11


def test_a_workbook_needs_openpyxl(bare_machine, cli):
    write_classes(Path("set"), {"a": 5, "b": 5})
    Path("set/labels.xlsx").write_bytes(b"PK")
    status, _, err = cli("inspect", "set")
    assert status == 2 and "labels.xlsx needs the extra own-images: openpyxl is missing" in err


def test_a_library_without_a_build_for_python_3_15_names_the_version_to_use(bare_machine, monkeypatch):
    monkeypatch.setattr("dualhsic.utils.system.installed.sys", SimpleNamespace(version_info=(3, 15, 1)))
    with pytest.raises(dualhsic.UserError, match=r"kornia is missing\. .* use Python 3\.14"):
        dualhsic.run(augmentation="strong")


def test_a_download_names_a_missing_library(bare_machine, cli):
    status, _, err = cli("--dataset", "seq-mnist")
    assert status == 2 and "pip install pooch" in err


@pytest.mark.parametrize("line", ["", "sweep", "tune", "doctor", "bench", "analyse run", "predict run a.png"])
def test_an_old_torch_neither_trains_nor_opens_a_checkpoint(line, cli, monkeypatch):
    dualhsic.run(run_dir="run", stop_after=1, **QUICK)
    Image.new("L", (8, 8)).save("a.png")
    monkeypatch.setattr(torch, "__version__", "2.9.1+cu126")
    monkeypatch.setattr(torch, "load", None)
    status, _, err = cli(*line.split())
    assert status == 2 and "torch 2.10 or later, and 2.9.1+cu126 is installed" in err, err
    assert not Path("data").exists()


@pytest.fixture
def leave_only():
    """Limits this process as `ulimit -v` does, to what it has now and some more megabytes."""
    limits = resource.getrlimit(resource.RLIMIT_AS)
    dualhsic.run(data_path=write_classes(Path("warm"), {"a": 5, "b": 5}), **FROZEN)

    def limit(megabytes):
        most = limits[0] if megabytes is None else psutil.Process().memory_info().vms + megabytes * 10**6
        resource.setrlimit(resource.RLIMIT_AS, (most, limits[1]))

    yield limit
    limit(None)


@pytest.mark.slow
def test_ranpac_is_refused_before_it_runs_out_of_memory(leave_only, cli):
    write_classes(Path("set"), {"a": 1300, "b": 1300}, side=2)
    leave_only(1200)
    status, _, err = cli("--data_path", "set", "--run_dir", "run", *flags(**FROZEN | {"model": "ranpac"}))
    assert status == 2 and "--ranpac_width" in err and not Path("run").exists()


def test_a_huge_file_is_refused_unread(leave_only, cli):
    write_classes(Path("set"), {"a": 5, "b": 5})
    Path("set/a/film.jpg").touch()
    os.truncate("set/a/film.jpg", 3 * 10**9)
    leave_only(1200)
    for words in (
        ["--data_path", "set", *flags(**FROZEN)],
        ["predict", *Path().glob("data/results/*"), "set/a"],
    ):
        status, _, err = cli(*words)
        assert status and "film.jpg: it has more than 2,000,000,000 bytes" in err


@pytest.mark.slow
def test_a_sound_large_image_is_never_remembered_as_unreadable(leave_only, cli):
    write_classes(Path("set"), {"a": 5, "b": 5})
    Image.new("1", (16_000, 16_000)).save("set/a/large.png")
    words = "--data_path", "set", "--skip_corrupt", *flags(**FROZEN)
    leave_only(600)
    status, _, err = cli(*words)
    assert status == 1 and "out of memory (decoding" in err and "large.png" in err
    leave_only(None)
    assert cli(*words, "--run_dir", "run")[0] == 0
    data = result_of("run")["data"]
    assert data["n_train"] + data["n_evaluation"] == 11


def test_a_checkpoint_that_does_not_fit_is_not_called_damaged(cli, monkeypatch):
    dualhsic.run(run_dir="run", stop_after=1, **QUICK)
    monkeypatch.setattr(torch, "load", lambda *args, **options: torch.empty(2**60, dtype=torch.uint8))
    status, _, err = cli("evaluate", "run")
    assert status == 1 and "out of memory" in err and "damaged" not in err
