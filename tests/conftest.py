"""Loads this checkout as `dualhsic`, as main.py does, and keeps every test inside its own folder."""

import contextlib
import functools
import gc
import importlib.util
import json
import os
import re
import runpy
import shutil
import socket
import sys
import tempfile
import textwrap
from pathlib import Path
from types import SimpleNamespace

import pytest

TESTS = Path(__file__).resolve().parent

_PLUGIN_IMPORTS = """
from dataclasses import dataclass
from dualhsic import *
from dualhsic.models.addons.dualhsic import DualHSIC
from dualhsic.models.derpp import Derpp
from dualhsic.models.er import Er
"""

# The networks are tiny, so more threads would only contend. Child processes inherit all of this.
os.environ.update(OMP_NUM_THREADS="1", WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
# No test uses its user's token or cache, and only one reaches the real hub, in a process of its own.
_hub_home = tempfile.TemporaryDirectory()
os.environ.update(HF_HOME=_hub_home.name, HF_HUB_OFFLINE="1")
os.environ.pop("HF_TOKEN", None)
# Every HTTP request to another host goes to a proxy that refuses it, so a failing mock reaches no real site.
_refusing_proxy = socket.socket()
_refusing_proxy.bind(("127.0.0.1", 0))
_NETWORK_OVERRIDES = {
    **dict.fromkeys(
        ("http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"),
        f"http://127.0.0.1:{_refusing_proxy.getsockname()[1]}",
    ),
    **dict.fromkeys(("no_proxy", "NO_PROXY"), "127.0.0.1,localhost"),
    **dict.fromkeys(("HF_HUB_ETAG_TIMEOUT", "HF_HUB_DOWNLOAD_TIMEOUT"), "30"),
}
# The workers of pytest-xdist inherit the overrides, so the user's values are passed on in a variable.
os.environ.setdefault(
    "DUALHSIC_TEST_NETWORK",
    json.dumps({name: os.environ[name] for name in _NETWORK_OVERRIDES if name in os.environ}),
)
os.environ.update(_NETWORK_OVERRIDES)
runpy.run_path(str(TESTS.parent / "main.py"))["load_package"]()

for _name in ("helpers", "simulated_cuda"):
    _spec = importlib.util.spec_from_file_location(_name, TESTS / f"{_name}.py")
    sys.modules[_name] = importlib.util.module_from_spec(_spec)
    _spec.loader.exec_module(sys.modules[_name])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """kornia has no build for Python 3.15. Where it is not installed, a test that needs it is skipped."""
    report = yield
    is_missing = report.failed and re.search(
        "kornia is missing|No module named 'kornia'", report.longreprtext
    )
    if is_missing and not importlib.util.find_spec("kornia"):
        report.outcome, report.longrepr = "skipped", (*report.location[:2], "needs kornia")
    return report


@pytest.fixture(autouse=True, scope="session")
def shared_digits():
    """Hundreds of runs read the same digits, so each size is prepared once. No run may change them."""
    from dualhsic.datasets.seq_digits import SeqDigits

    load, by_size = SeqDigits.load, {}

    @functools.wraps(load)
    def load_once(benchmark):
        size = benchmark.settings.image_size
        if benchmark.settings.data_path is not None:
            return load(benchmark)
        if size not in by_size:
            by_size[size] = load(benchmark)
            by_size[size].train_images.flags.writeable = by_size[size].test_images.flags.writeable = False
        return by_size[size]

    SeqDigits.load = load_once
    gc.freeze()  # or each collection would walk through all of torch


@pytest.fixture
def online_environment():
    """The environment for a child process that may reach the real Hugging Face hub."""
    environment = {name: value for name, value in os.environ.items() if name not in _NETWORK_OVERRIDES}
    return environment | json.loads(os.environ["DUALHSIC_TEST_NETWORK"]) | {"HF_HUB_OFFLINE": "0"}


@pytest.fixture
def runs_in_this_process(monkeypatch):
    """A sweep's runs get their real command lines, but save the seconds in which a process imports torch."""
    from dualhsic.commands import main
    from dualhsic.studies.sweeps import local

    def start(command, stdin, stdout, stderr):
        with (
            Path(stdout.name).open("a") as log,
            contextlib.redirect_stdout(log),
            contextlib.redirect_stderr(log),
        ):
            status = main(command[2:])
        return SimpleNamespace(pid=os.getpid(), returncode=status, poll=lambda: status)

    monkeypatch.setattr(local, "subprocess", SimpleNamespace(Popen=start, DEVNULL=None))
    monkeypatch.setattr(local, "POLL_SECONDS", 0)


@pytest.fixture
def without_figures(monkeypatch):
    """Drawing takes most of a report's time."""
    monkeypatch.setattr("dualhsic.studies.reports.writing._figures", lambda *_: ())
    monkeypatch.setattr("dualhsic.studies.reports.paper.figures", lambda *_: ())


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """The command line, in this process. Returns the status, standard output and standard error."""
    from dualhsic.commands import main

    def call(*words):
        capsys.readouterr()
        try:
            status = main([str(word) for word in words])
        except SystemExit as exit_:
            status = exit_.code
        return status, *capsys.readouterr()

    return call


def forget_plugins():
    from dualhsic.training.building import registry
    from dualhsic.utils.hsic import ESTIMATORS

    registry._loaded_plugins.clear()
    for name in ESTIMATORS.keys() - {"cca", "biased", "cka"}:
        del ESTIMATORS[name]
    for kind in registry.REGISTRIES:
        kind.plugins.clear()


@pytest.fixture(autouse=True)
def no_plugin_outlives_its_test():
    yield
    forget_plugins()


@pytest.fixture
def plugin():
    """Writes mine.py and returns its name. Each call starts afresh, as a new process would."""

    def write(code):
        forget_plugins()
        Path("mine.py").write_text(_PLUGIN_IMPORTS + textwrap.dedent(code))
        shutil.rmtree("__pycache__", ignore_errors=True)
        return "mine.py"

    write.forget = forget_plugins
    return write
