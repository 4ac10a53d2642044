"""`--placebo`, and the estimators that a run can have."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import torch
from scipy import stats

import dualhsic
from dualhsic.studies.reports import writing
from dualhsic.utils.hsic_fused import bottleneck_sums
from helpers import (
    QUICK,
    ROOT,
    assert_same_run,
    flags,
    result_of,
    saved,
    second_task_on,
    take_step,
    write_runs,
)


def test_only_the_labels_of_the_hsic_terms_are_shuffled(monkeypatch):
    seen, terms = {}, {}
    for placebo in (False, True):
        model, data = second_task_on("cpu", "er_dualhsic", placebo=placebo, hbr_stream=1)
        given = seen[placebo] = []
        monkeypatch.setattr(
            "dualhsic.utils.hsic_loss.bottleneck_sums",
            lambda *batch, given=given: given.append(batch[2]) or bottleneck_sums(*batch),
        )
        terms[placebo] = take_step(model, data)
    assert [name for name in terms[True] if terms[True][name] != terms[False][name]] == ["hbr_y"]
    assert len(seen[True]) == 2
    for true, shuffled in zip(seen[False], seen[True], strict=True):
        assert not torch.equal(true, shuffled) and torch.equal(true.sort().values, shuffled.sort().values)


def test_a_placebo_sees_the_real_runs_batches_and_resumes_exactly():
    settings = QUICK | {"model": "er_dualhsic", "buffer_size": 20}
    dualhsic.run(run_dir="real", stop_after=3, **settings)
    dualhsic.run(run_dir="whole", stop_after=3, placebo=True, **settings)
    dualhsic.run(run_dir="parts", stop_after=2, placebo=True, **settings)
    dualhsic.run(run_dir="parts", stop_after=3, resume=True)
    assert_same_run("parts", "whole")
    real, placebo = (saved(folder)["model"] for folder in ("real", "whole"))
    assert json.loads(real["generators"]).items() < json.loads(placebo["generators"]).items()
    assert torch.equal(real["weights"]["buffer.images"], placebo["weights"]["buffer.images"])
    assert not torch.equal(
        real["weights"]["net.classifier.weight"], placebo["weights"]["net.classifier.weight"]
    )


def test_a_sweep_adds_a_placebo_where_a_term_sees_the_labels_and_one_control_for_all(cli):
    words = "--model", "er", "er_dualhsic", "--lambda_y", 0, 0.1, "--sigma", 1, 5, "--controls", "--placebos"
    lines = cli("sweep", *words, "--dry_run")[1].splitlines()
    placebos = [line for line in lines if "--placebo 1" in line]
    assert len(placebos) == 2 and all("--lambda_y 0.1" in line for line in placebos)
    assert sum("--lambda_x 0.0" in line for line in lines) == 1 and len(lines) == 1 + 4 + 2 + 1
    out = cli("tune", "--model", "er", "er_dualhsic", "--trials", 2, "--placebos", "--dry_run")[1]
    assert "9 on the test set" in out


def test_the_report_pairs_a_model_with_its_own_placebo(cli, monkeypatch):
    monkeypatch.setattr(writing, "_save_figures", lambda *arguments: ())
    write_runs([20, 21, 22], model="er")
    write_runs([23, 25, 24], model="er_dualhsic", lacking=["placebo"])
    write_runs([22, 25, 22], model="er_dualhsic", placebo=True)
    write_runs([50, 50, 50], model="er_dualhsic", placebo=True, sigma=1)
    status, out, _ = cli("report", "runs")
    interval = stats.ttest_rel([23, 25, 24], [22, 25, 22]).confidence_interval()
    assert status == 0 and "gain over placebo" in out and "+1.00 [{:+.2f}, {:+.2f}]".format(*interval) in out
    rows = list(csv.DictReader(Path("runs/report/report.csv").read_text().splitlines()))
    assert [(row["model"], row["gain_over_placebo"]) for row in rows if row["gain_over_placebo"]] == [
        ("er_dualhsic", "1.0")
    ]
    assert [row["gain_over_base"] for row in rows if row["model"] == "er_dualhsic (placebo)"] == [
        "29.0",
        "2.0",
    ]
    assert "ER + DualHSIC (placebo)" in Path("runs/report/table.tex").read_text()


def test_a_plugins_estimator_trains_and_its_code_is_recorded(cli, plugin):
    shutil.copy(ROOT / "examples/own_estimator.py", "own.py")
    words = "--estimator", "correlation", *flags(**QUICK, stop_after=2, run_dir="run")
    status, _, err = cli(*words)
    assert status == 2 and "unknown --estimator value 'correlation'" in err and "--plugin" in err
    assert cli("--plugin", "own.py", *words)[0] == 0
    assert list(result_of("run")["code"]) == ["own.py"]
    a, b = torch.randn(6, 3), torch.arange(6) % 2
    kernels = (-torch.cdist(a, a).square() / 150).exp(), (b[:, None] == b).float()
    expected = stats.pearsonr(*(kernel.flatten() for kernel in kernels)).statistic
    assert dualhsic.hsic(a, b, kernel_b="linear", estimator="correlation") == pytest.approx(
        expected, abs=1e-4
    )
    plugin.forget()
    Path("own.py").write_text(Path("own.py").read_text() + "EDITED = True\n")
    status, _, err = cli("--plugin", "own.py", *words, "--resume")
    assert status == 2 and "own.py has been edited" in err


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def cka(a, b): return (a * b).sum()", "exists already"),
        ("def mine(a, b): return a * b", "dimensions"),
    ],
)
def test_a_wrong_estimator_is_refused_when_it_is_loaded(code, message, cli, plugin):
    status, _, err = cli("--plugin", plugin(f"@register_estimator\n{code}"), "--dry_run")
    assert status == 2 and message in err


def test_cka_trains_whatever_its_letter_case():
    result = dualhsic.run(model="er_dualhsic", estimator="CKA", run_dir="run", stop_after=2, **QUICK)
    last = json.loads(Path("run/losses.jsonl").read_text().splitlines()[-1])
    assert result["config"]["estimator"] == "cka" and -0.05 * 3 < last["terms"]["hbr_y"] < 0
