"""run.sh, with mock interpreters that log their arguments."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from helpers import ROOT, mock_nvidia_smi, mock_program

TARGET_VERSION = (ROOT / ".python-version").read_text().strip()
MOCK_PYTHON = """
case "$*" in
    *version_info*) echo VERSION ;;
    *_base_executable*) echo "$BIN/pythonVERSION-base" ;;
    "-m venv --clear"*) rm -rf "$4"; mkdir -p "$4/bin"; touch "$4/pyvenv.cfg"; cp "$0" "$4/bin/python" ;;
    *cu126*) mkdir -p "$DUALHSIC_VENV/lib/python3/site-packages/torch-2.14.1+cu126.dist-info"; echo "$*" ;;
    "-m pip"*) echo "$*"; sleep "${PIP_SECONDS:-0}"; exit "${PIP_STATUS:-0}" ;;
    *) echo "VERSION runs $*" ;;
esac
"""


@pytest.fixture
def install_python(monkeypatch):
    """The machine starts with no GPU, and with python3 as Python 3.15 alone."""

    def install(command, version):
        for name in (command, f"python{version}-base"):
            mock_program(name, MOCK_PYTHON.replace("VERSION", version), monkeypatch)

    for name in ("PYTHON", "DUALHSIC_CUDA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("BIN", str(Path("bin").resolve()))
    monkeypatch.setenv("DUALHSIC_VENV", str(Path("venv").resolve()))
    for name in ("nvidia-smi", f"python{TARGET_VERSION}"):
        mock_program(name, "exit 127", monkeypatch)
    install("python3", "3.15")
    return install


def run_script(**variables):
    return subprocess.run(
        [ROOT / "run.sh"], env=os.environ | variables, capture_output=True, text=True, check=False
    )


def test_the_target_version_is_preferred_and_replaces_a_venv_of_another(install_python):
    first = run_script()
    assert first.stdout == f"3.15 runs {ROOT}/main.py\n"
    assert f"pip install -r {ROOT}/requirements.txt --editable {ROOT}" in first.stderr
    assert run_script().stderr == ""
    install_python(f"python{TARGET_VERSION}", TARGET_VERSION)
    second = run_script()
    assert second.stdout.startswith(f"{TARGET_VERSION} runs") and "it has Python 3.15" in second.stderr
    assert "pip install -r" in second.stderr


def test_a_venv_of_the_target_version_is_kept_on_a_node_without_that_command(install_python):
    install_python(f"python{TARGET_VERSION}", TARGET_VERSION)
    run_script()
    Path(f"bin/python{TARGET_VERSION}").write_text("#!/bin/bash\nexit 127\n")
    completed = run_script()
    assert completed.stdout.startswith(f"{TARGET_VERSION} runs") and completed.stderr == ""


def test_an_incomplete_venv_is_rebuilt(install_python):
    failed = run_script(PIP_STATUS="1")
    assert failed.returncode == 1 and failed.stdout == ""
    Path("venv/leftover").touch()
    completed = run_script()
    assert completed.returncode == 0 and "it is incomplete" in completed.stderr
    assert not Path("venv/leftover").exists()


def test_changed_requirements_are_installed_into_the_existing_venv(install_python):
    run_script()
    Path("venv/requirements.txt").write_text("torch\n")
    Path("venv/users_package").touch()
    assert "pip install -r" in run_script().stderr and Path("venv/users_package").exists()


def test_a_directory_that_is_not_a_venv_is_never_cleared(install_python):
    Path("venv").mkdir()
    Path("venv/thesis.tex").touch()
    completed = run_script()
    assert completed.returncode == 2 and "is not a venv" in completed.stderr
    assert Path("venv/thesis.tex").exists()


def test_a_python_that_is_too_old_is_refused(install_python):
    install_python("python3", "3.11")
    completed = run_script()
    assert completed.returncode == 2 and "is Python 3.11" in completed.stderr and not Path("venv").exists()


@pytest.mark.skipif(not shutil.which("flock"), reason="needs flock")
def test_concurrent_starts_install_once(install_python):
    options = {"env": os.environ | {"PIP_SECONDS": "0.3"}, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([ROOT / "run.sh"], **options) for _ in range(3)]
    assert sum(process.communicate()[1].count("pip install") for process in processes) == 1
    assert [process.returncode for process in processes] == [0, 0, 0]


@pytest.mark.parametrize(
    ("driver", "capability", "expects_cuda_12"),
    [("580.65", "7.0", True), ("550.1", "8.0", True), ("580.65", "8.0", False)],
)
def test_the_gpu_is_checked_at_every_start(driver, capability, expects_cuda_12, install_python, monkeypatch):
    install_python(f"python{TARGET_VERSION}", TARGET_VERSION)
    assert "cu126" not in run_script().stderr
    mock_nvidia_smi(monkeypatch, driver, capability)
    assert run_script(DUALHSIC_CUDA="keep").stderr == ""
    installs = [line for line in run_script().stderr.splitlines() if line.startswith("-m pip")]
    assert ["cu126" in line for line in installs] == ([True, False] if expects_cuda_12 else [])
    assert not any("--force-reinstall" in line for line in installs) and run_script().stderr == ""


def test_cuda_12_is_not_requested_for_a_python_without_a_build(install_python):
    completed = run_script(DUALHSIC_CUDA="12")
    assert completed.returncode == 0 and "no build for Python 3.15" in completed.stderr
    assert "cu126" not in completed.stderr
