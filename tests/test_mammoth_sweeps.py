"""`sweep --mammoth` on a stand-in for each generation, and reports on Mammoth's logs."""

import csv
import json
import shutil
from pathlib import Path
from statistics import fmean

import pytest

from helpers import run_main, write_checkout


def rows_of(folder):
    return {row["model"]: row for row in csv.DictReader(Path(folder, "report.csv").read_text().splitlines())}


def swept(checkout, *words):
    return run_main("sweep", "--mammoth", checkout, "--buffer_size", 20, "--out", "paper", *words)


@pytest.mark.slow
@pytest.mark.parametrize("year", [2020, 2023, 2024, 2025])
def test_a_sweep_gives_a_table_with_gains_and_leaves_the_checkout_alone(year, cli, without_figures):
    checkout = write_checkout(year)
    before = {file: file.stat().st_mtime_ns for file in checkout.rglob("*")}
    done = swept(
        checkout, "--model", "er", "er_dualhsic", "--lambda_y", 5, "--controls", "--placebos", "--seed", 1
    )
    assert done.returncode == 0 and "4 of 4 runs finished" in done.stdout, done.stderr
    assert {file: file.stat().st_mtime_ns for file in checkout.rglob("*")} == before
    assert not Path("logs").exists() and cli("report", "paper")[0] == 0
    rows = rows_of("paper/report")
    assert rows.keys() == {"er", "er_dualhsic", "er_dualhsic (control)", "er_dualhsic (placebo)"}
    assert float(rows["er_dualhsic (control)"]["gain_over_base"]) == 0
    assert float(rows["er_dualhsic"]["gain_over_control"]) and float(rows["er_dualhsic"]["gain_over_placebo"])
    said = json.loads(next(Path("paper").glob("*/log.txt")).read_text().splitlines()[-1])
    assert said["args"].get("nowand", 1) == 1


@pytest.mark.slow
def test_repeating_a_sweep_starts_what_was_cut_off_or_edited_and_names_what_fails(cli):
    checkout, words = write_checkout(2025), ["--model", "er", "--seed", 0, "--lr", 0.1, 200]
    done = swept(checkout, *words)
    assert done.returncode == 1 and "ValueError: the loss is not finite" in done.stdout
    assert "1 finished, 0 running, 0 waiting, 0 stopped, 1 failed" in cli("status", "paper")[1]
    finished = next(Path("paper").glob("*/mammoth"))
    finished.rename(finished.with_name("unfinished"))
    assert "2 runs were cut off or have failed" in swept(checkout, *words).stderr
    assert len(next(finished.rglob("logs.pyd")).read_text().splitlines()) == 1
    assert "To do: 1 of 2" in swept(checkout, *words, "--dry_run").stderr
    with (checkout / "models/er.py").open("a") as file:
        file.write("# A comment.\n")
    assert "To do: 1 of 2" in swept(checkout, *words, "--dry_run").stderr
    with (checkout / "datasets/__init__.py").open("a") as file:
        file.write("EDITED = True\n")
    log = swept(checkout, *words, "--dry_run").stderr
    assert "To do: 2 of 2" in log and "datasets/__init__.py has been edited" in log
    assert "To do: 1 of 2" in swept(checkout, *words, "--dry_run", "--accept_code_changes").stderr


@pytest.mark.slow
def test_mammoths_flags_are_checked_before_the_first_run():
    checkout = write_checkout(2023)
    for words, message in (
        ("--model er --lr 0.1 fast", "invalid float value: 'fast'"),
        ("--model er --lamda_y 1", "--lamda_y"),
        ("--model err", "invalid choice"),
        ("--model er --results_path here", "Use --out"),
    ):
        done = swept(checkout, *words.split())
        assert done.returncode == 2 and message in done.stderr and not Path("paper").exists()
    for lists, n_runs in (("3 4", 1), ("3,4 5,", 2)):
        done = swept(checkout, "--model", "er", "--lr_milestones", *lists.split(), "--dry_run")
        assert len(done.stdout.splitlines()) == n_runs and "--lr_milestones 3 4" in done.stdout


ACCURACIES = {"base": [50, 52, 54], "twin": [52, 53, 58], "control": [50, 52, 54], "placebo": [60, 61, 64]}
WEIGHTS = {"twin": (0.1, False), "control": (0, False), "placebo": (0.1, True)}


@pytest.mark.parametrize("log", ["logs.pyd", "mean_accs.csv"])
def test_a_users_own_logs_are_paired_and_no_placebo_is_bold(log, cli):
    for kind, accuracies in ACCURACIES.items():
        model = "my_method" if kind == "base" else "my_method_dualhsic"
        (folder := Path("results/class-il/seq-mnist", model)).mkdir(parents=True, exist_ok=True)
        for seed, accuracy in enumerate(accuracies):
            entry = {"lr": 0.03, "buffer_size": 500, "seed": seed}
            if kind in WEIGHTS:
                entry |= dict.fromkeys(("lambda_x", "lambda_y", "lambda_ha"), WEIGHTS[kind][0])
                entry["placebo"] = WEIGHTS[kind][1]
            with (folder / log).open("a", newline="") as file:
                if log == "logs.pyd":
                    entry |= {"model": model, "dataset": "seq-mnist", "accuracy_1_task1": 99}
                    print(entry | {"accuracy_1_task2": accuracy, "accuracy_2_task2": accuracy}, file=file)
                else:
                    entry = {"task1": 99, "task2": accuracy, "backward_transfer": -9} | entry
                    csv.writer(file).writerows([entry, entry.values()][bool(file.tell()) :])
    assert cli("report", "results")[0] == 0
    twin = rows_of("results/report")["my_method_dualhsic"]
    for partner in ("base", "control", "placebo"):
        expected = fmean(ACCURACIES["twin"]) - fmean(ACCURACIES[partner])
        assert float(twin[f"gain_over_{partner}"]) == pytest.approx(expected, abs=1e-3)
    (bold,) = (line for line in Path("results/report/table.tex").read_text().splitlines() if "textbf" in line)
    assert bold.startswith(r"my\_method + DualHSIC &")
    status, _, err = cli("analyse", "results")
    assert status == 2 and "from Mammoth" in err


def test_a_row_with_other_columns_is_named_and_left_out(cli, without_figures):
    (folder := Path("results/class-il/seq-mnist/er")).mkdir(parents=True)
    (folder / "mean_accs.csv").write_text("task2, task1, lr, seed\n50, 99, 0.1, 0\n70, 99, 0.1, 0.5, 1\n")
    status, out, _ = cli("report", "results")
    assert status == 0 and "50.00" in out and "line 3" in out and "other columns" in out
    shutil.copy(folder / "mean_accs.csv", ".")
    assert "name a model and a dataset" in cli("report", "mean_accs.csv")[2]
