"""The table of results/mammoth_twins, against a real aimagelab/mammoth in the folder MAMMOTH_CHECKOUT.

Besides Mammoth's requirements, its models need xitorch and quadprog.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import ROOT

CHECKOUT = os.environ.get("MAMMOTH_CHECKOUT")
pytestmark = pytest.mark.skipif(not CHECKOUT, reason="needs MAMMOTH_CHECKOUT")

_SECTION = (
    (ROOT / "results/mammoth_twins/README.md").read_text().split("## Which models work")[1].split("\n## ")[0]
)
TABLE = {
    name: outcome
    for outcome, names in re.findall(r"(?m)^\| (.*) \| (`.*) \|$", _SECTION)
    for name in re.findall(r"`(\w+)`", names)
}
WAYS = {
    "reuses the model's pass": "reuse the model's own",
    "a draw of its own": "one more pass",
    "two passes of its own": "two more passes",
}
"""Words of the table, and words of what the twin says."""
CASPER = "--knn_laplace 2 --casper_batch 8 --p 2"
FLAGS = {
    "cnll": "--noise_rate 0.1",
    "derpp_casper": CASPER,
    "er_ace_aer_abs": "--noise_rate 0.1 --n_epochs 2",
    "er_ace_casper": CASPER,
    "icarl_casper": CASPER,
    "icarl_cscct": "--buffer_size 8",
    "lucir": "--fitting_epochs 0",
    "puridiver": "--noise_rate 0.1 --buffer_fitting_epochs 2",
    "xder_rpc_casper": CASPER,
}
"""What a base needs to train on so few images."""


def trained(line):
    """The runs of the base, of its twin, and of the twin at weight 0. After a | come the twin's flags."""
    script = Path(__file__).with_name("twins_in_mammoth.py")
    command = [sys.executable, script, ROOT, CHECKOUT, Path("data").resolve(), line]
    process = subprocess.run(command, capture_output=True, text=True, check=False)
    assert process.returncode == 0, process.stderr[-3000:]
    runs = json.loads(process.stdout.splitlines()[-1])
    assert "weights" in runs["base"], runs["base"]
    return runs


def assert_trains(runs, has_alignment=True):
    twin = runs["twin"]
    assert "weights" in twin, twin
    assert runs["control"]["weights"] == runs["base"]["weights"] != twin["weights"]
    assert min(twin["gradients"]) > 0
    assert (twin["head_change"] > 0) == has_alignment


def test_the_table_has_every_model_with_a_buffer():
    files = Path(CHECKOUT, "models").glob("*.py")
    has_buffer = re.compile(r"\bBuffer\b|\((CasperModel|CscCtModel)\)")
    assert TABLE.keys() == {file.stem for file in files if has_buffer.search(file.read_text())}


@pytest.mark.parametrize("name", [name for name, outcome in TABLE.items() if not outcome.startswith("is ")])
def test_a_twin_does_what_the_table_says(name):
    runs = trained(f"{name} {FLAGS.get(name, '')}")
    assert_trains(runs, has_alignment="no alignment term" not in TABLE[name])
    said = " ".join(runs["twin"]["ways"])
    assert [way for way in WAYS if way in TABLE[name]] == [way for way in WAYS if WAYS[way] in said]
    if name != "puridiver":  # its augmentation changes the brightness, which tells an image's class here
        assert runs["twin"]["right_labels"] and all(runs["twin"]["right_labels"])


@pytest.mark.parametrize("name", [name for name, outcome in TABLE.items() if "is refused" in outcome])
def test_a_refusal_names_the_model_and_the_reason(name):
    message = trained(f"{name} {FLAGS.get(name, '')}")["twin"]["refused"]
    reason = "buffer keeps none" if "no labels" in TABLE[name] else "steps no optimiser"
    assert message.startswith(f"{name}_dualhsic cannot be trained") and reason in message


@pytest.mark.parametrize(
    ("flags", "n_layers"),
    [
        ("--dataset seq-mnist", 3),
        ("--backbone resnet32", 5),
        ("--backbone resnet50", 6),
        ("--backbone efficientnet --efficientnet_type b2", 9),
        ("--backbone small_vit", 6),
        ("--backbone unknown | --hsic_layers stem,pool", 2),
        ("--optimizer adam --lr 0.001", 6),
        ("--optim_mom 0.9 | --placebo 1 --estimator cka", 6),
    ],
)
def test_networks_and_optimisers(flags, n_layers):
    runs = trained(f"er {flags}")
    assert_trains(runs)
    assert runs["twin"]["n_layers"] == n_layers


def test_an_unknown_network_is_refused_with_its_modules():
    message = trained("er --backbone unknown")["twin"]["refused"]
    assert "--hsic_layers" in message and "stem, pool" in message
