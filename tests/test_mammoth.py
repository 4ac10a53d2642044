"""Against a real aimagelab/mammoth: set MAMMOTH_CHECKOUT to its folder, and install its requirements."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from helpers import ROOT, run_main

CHECKOUT = os.environ.get("MAMMOTH_CHECKOUT")
needs_mammoth = pytest.mark.skipif(not CHECKOUT, reason="needs MAMMOTH_CHECKOUT")
BASES = ["er", "er_ace", "derpp", "xder_rpc"]


@pytest.fixture(scope="module")
def mammoth_flags(tmp_path_factory):
    """Noise in the files of Mammoth's Tiny ImageNet, so that it downloads nothing."""
    base, rng = tmp_path_factory.mktemp("mammoth"), np.random.default_rng(0)
    (folder := base / "TINYIMG/processed").mkdir(parents=True)
    for split in ("train", "val"):
        for number in range(20):
            np.save(folder / f"x_{split}_{number + 1:02}.npy", rng.random((20, 64, 64, 3), np.float32))
            np.save(folder / f"y_{split}_{number + 1:02}.npy", np.arange(20) % 10 + 10 * number)
    line = "--dataset seq-tinyimg --lr 0.03 --batch_size 8 --n_epochs 1"

    def of(model):
        weights = ["--alpha", "0.1"] * ("der" in model) + ["--beta", "0.5"] * (
            "der" in model and model != "der"
        )
        return [
            "--model",
            model,
            "--seed",
            "0",
            *line.split(),
            *weights,
            *([] if model in ("lwf", "ewc_on") else ["--buffer_size", "30"]),
            "--base_path",
            f"{base}/",
            "--checkpoint_path",
            f"{base}/",
        ]

    of.base = base
    return of


def inside_mammoth(check, *arguments):
    """In a process of its own, because Mammoth takes over its host."""
    command = [
        sys.executable,
        Path(__file__).with_name("inside_mammoth.py"),
        ROOT,
        CHECKOUT,
        check,
        *arguments,
    ]
    process = subprocess.run(command, capture_output=True, text=True, check=False)
    assert process.returncode == 0, process.stderr[-3000:]
    print(process.stdout)


@needs_mammoth
@pytest.mark.parametrize("model", [*BASES, *(f"{base}_dualhsic" for base in BASES)])
def test_losses_and_gradients_equal_ours(model, mammoth_flags):
    linear = ["--use_custom_classifier", "0"] * model.startswith("er_ace")
    inside_mammoth("agrees", *mammoth_flags(model), "--num_filters", "16", *linear)


@needs_mammoth
@pytest.mark.parametrize(
    "line", ["der", "icarl --opt_wd 0", "er_ace", "er_star --p-lam 9", "er_ace_star --p-lam 9"]
)
def test_the_later_baselines_and_the_cosine_classifier_equal_ours(line, mammoth_flags):
    model, *more = line.split()
    inside_mammoth("agrees", *mammoth_flags(model), "--num_filters", "16", *more)


@needs_mammoth
@pytest.mark.parametrize("line", ["xder", "xder --past_constraint 1 --dp_weight 3000", "agem", "bic", "lwf"])
def test_the_usual_baselines_equal_ours(line, mammoth_flags):
    model, *more = line.split()
    inside_mammoth("agrees", *mammoth_flags(model), "--num_filters", "16", *more)


@needs_mammoth
def test_gdumb_and_online_ewc_equal_ours(mammoth_flags):
    inside_mammoth("gdumb_agrees", *mammoth_flags("gdumb"), "--num_filters", "16")
    weights = "--e_lambda", "90", "--gamma", "1"
    inside_mammoth("ewc_agrees", *mammoth_flags("ewc_on"), "--num_filters", "16", *weights)


@needs_mammoth
def test_the_best_args_are_mammoths(mammoth_flags):
    inside_mammoth("has_our_best_args", *mammoth_flags("er"), "--num_filters", "16")


@needs_mammoth
def test_the_command_runs_mammoth_and_we_read_its_log_and_weights(mammoth_flags, cli):
    flags = [*mammoth_flags("derpp_dualhsic"), "--num_filters", 16, "--stop_after", 2, "--lambda_y", 0.1]
    process = run_main("mammoth", CHECKOUT, *flags, "--results_path", "logged/", "--savecheck", "last")
    assert process.returncode == 0, process.stderr[-3000:]
    status, out, _ = cli("report", mammoth_flags.base / "logged")
    assert status == 0 and "derpp_dualhsic" in out and "Left out" not in out
    (weights,) = mammoth_flags.base.glob("*.pt")
    status, _, err = cli(
        "--backbone", "resnet18", "--width", 16, "--pretrained", weights, "--debug_mode", "--n_epochs", 1
    )
    assert status == 0, err


@pytest.mark.slow
def test_a_wrong_checkout_is_refused():
    process = run_main("mammoth", ".", "--model", "er_dualhsic")
    assert process.returncode == 2 and "is not a checkout" in process.stderr
