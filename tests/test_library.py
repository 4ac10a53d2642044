"""The Python interface, and the examples of the documentation."""

import re
import runpy
from pathlib import Path

import pytest

import dualhsic
from helpers import QUICK, ROOT, flags, result_of, run_main

EXAMPLES = ROOT / "examples"


def test_every_public_name_exists():
    assert all(callable(getattr(dualhsic, name)) for name in dualhsic.__all__)


def test_own_loop_example(capsys):
    runpy.run_path(str(EXAMPLES / "own_loop.py"))
    lines = re.findall(r"(\w+): loss .* HSIC terms (\S+)", capsys.readouterr().out)
    assert {name for name, _ in lines} == {"ResNet", "VisionTransformer"}
    assert all(float(value) < 0 for _, value in lines)


@pytest.mark.slow
def test_plugins_work_together_in_a_sweep_a_report_and_prediction():
    plugins = [
        "--plugin",
        *(EXAMPLES / f"own_{kind}.py" for kind in ("method", "addon", "backbone", "dataset")),
    ]
    process = run_main(
        "sweep", *plugins, "--model", "weighted_er_dualhsic", "er_ace_shrink", "--backbone", "two-layers",
        "--dataset", "seq-colours", "--replay_weight", 2, "--n_epochs", 10, "--jobs", 2, "--out", "out",
    )  # fmt: skip
    assert process.returncode == 0, process.stdout + process.stderr
    addon, method = sorted(Path("out").iterdir())
    assert (
        result_of(method)["config"]["replay_weight"] == 2 and result_of(method)["class_il"]["accuracy"] > 90
    )
    assert (
        '"hbr_y"' in (method / "losses.jsonl").read_text()
        and '"shrink"' in (addon / "losses.jsonl").read_text()
    )
    with pytest.raises(dualhsic.UserError, match="--plugin"):
        dualhsic.load_model(method)


def test_a_broken_plugin_is_located(cli):
    Path("mine.py").write_text("import dualhsic\n\ndualhsic.nothing\n")
    status, _, err = cli("--plugin", "mine.py", *flags(**QUICK))
    assert status == 2 and "mine.py, line 3" in err
