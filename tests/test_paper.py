"""What reviewers ask for, and what goes into a paper."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import top_k_accuracy_score

import dualhsic
from dualhsic.studies.reports import grouping, paper, plots, reading
from helpers import QUICK, ROOT, load, saved, write_runs


def test_top_5_calibration_and_the_newest_tasks_share_are_their_definitions():
    result = dualhsic.run(model="er", run_dir="run", **QUICK)
    images, labels = (test := load("seq-digits", None).evaluation).batch(np.arange(len(test)))
    chances, labels = next(dualhsic.load_model("run").scores([images])).softmax(1).numpy(), labels.numpy()
    confidence, is_right = chances.max(1), chances.argmax(1) == labels
    bins = [(confidence > n / 15) & (confidence <= (n + 1) / 15) for n in range(15)]
    error = sum(own.mean() * abs(confidence[own].mean() - is_right[own].mean()) for own in bins if own.any())
    expected = 100 * np.array(
        [top_k_accuracy_score(labels, chances, k=5), error, (chances.argmax(1) >= 8).mean()]
    )
    assert [result[key] for key in ("top5", "calibration_error", "newest_task_share")] == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "derpp_ssgd"},
        {"model": "clser"},
        {"model": "bic"},
        {"model": "icarl", "freeze": "after_first_task"},
    ],
)
def test_looking_during_training_changes_nothing(settings):
    plain, watched = (
        dualhsic.run(run_dir=str(n), eval_every=n, stop_after=3, **QUICK | settings) for n in (None, 4)
    )
    torch.testing.assert_close(
        saved("None")["model"]["weights"], saved("4")["model"]["weights"], rtol=0, atol=0
    )
    assert plain["cost"] == watched["cost"] and "anytime_accuracy" not in plain
    rows = [point["accuracies"] for point in watched["during_training"]]
    assert len(rows) > 5 and all(row in rows for row in plain["class_il"]["matrix"])
    assert watched["anytime_accuracy"] == pytest.approx(np.mean([np.mean(row) for row in rows]))
    lowest = (
        min(row[0] for row in rows if len(row) > 1),
        min(row[1] for row in rows if len(row) > 2),
        rows[-1][2],
    )
    assert watched["worst_accuracy"] == pytest.approx(np.mean(lowest))


def test_a_classifier_that_is_fitted_later_cannot_be_watched(cli):
    assert "needs --classifier linear or ncm" in cli("--classifier", "lda", "--eval_every", 5)[2]


def test_noise_changes_that_share_of_each_class_and_no_held_out_label():
    clean, noisy = (load("seq-digits", None, validation=10, noise_rate=rate) for rate in (0, 0.4))
    assert np.array_equal(clean.train.rows, noisy.train.rows)
    assert np.array_equal(clean.evaluation.labels, noisy.evaluation.labels)
    changed = clean.train.labels != noisy.train.labels
    assert (
        np.bincount(clean.train.labels[changed]).tolist()
        == np.round(0.4 * np.bincount(clean.train.labels)).tolist()
    )
    assert len(set(noisy.train.labels[clean.train.labels == 0])) == 10
    assert set(noisy.train.of_task(noisy.problem, 0).labels) == {0, 1}


@pytest.mark.slow
def test_the_table_has_published_names_and_the_best_in_bold(cli):
    for size, gain in ((200, 0), (500, 10)):
        write_runs([30, 32], model="er_ace", buffer_size=size)
        write_runs([25 + gain, 27 + gain], model="derpp_dualhsic", buffer_size=size)
    write_runs([70, 72], model="joint")
    write_runs([50, 54], model="xder", dataset="seq-cifar10")
    assert cli("report", "runs")[0] == 0
    lines = Path("runs/report/table.tex").read_text().splitlines()
    assert r"Method & \multicolumn{1}{c}{CIFAR-10} & \multicolumn{2}{c}{CIFAR-100} \\" in lines
    assert r"Buffer size & 500 & 200 & 500 \\" in lines
    assert r"ER-ACE & -- & \textbf{31.00 $\pm$ 1.41} & 31.00 $\pm$ 1.41 \\" in lines
    assert r"DER++ + DualHSIC & -- & 26.00 $\pm$ 1.41 & \textbf{36.00 $\pm$ 1.41} \\" in lines
    assert r"Joint & -- & 71.00 $\pm$ 1.41 & 71.00 $\pm$ 1.41 \\" in lines
    assert "aaaa" not in Path("runs/report/report.tex").read_text()
    assert len(list(Path("runs/report").glob("figure_*.pdf"))) == 3
    cli("report", "runs", "--metric", "forgetting")
    assert (
        r"ER-ACE & -- & \textbf{60.00 $\pm$ 1.41} (31.00) & 60.00"
        in Path("runs/report/table.tex").read_text()
    )
    assert "no row has recorded worst_accuracy" in cli("report", "runs", "--metric", "worst_accuracy")[2]


def test_all_methods_share_one_axis_and_differ_without_colour():
    for n, model in enumerate(
        [
            "er",
            "er_dualhsic",
            "er_ace",
            "derpp",
            "derpp_dualhsic",
            "er_ace_lider",
            "agem",
            "xder_rpc_dualhsic",
        ]
    ):
        write_runs([30 + n, 31 + n], model=model)
    (section,) = grouping.group_runs(reading.find_records(["runs"])[0])[0]
    ((_, figure),) = paper.figures(section)
    for (axes,) in (figure.axes, plots.accuracy_by_task(section).axes):
        assert (
            len({line.get_marker() for line in axes.get_lines()})
            == len({line.get_color() for line in axes.get_lines()})
            == 8
        )
    figure.draw_without_rendering()
    assert figure.legends[0].get_window_extent().width <= figure.bbox.width
    assert plots.accuracy_by(section, "buffer_size") is None


@pytest.mark.slow
def test_class_orders_are_pooled_and_paired(cli):
    base, twin = [[30, 34], [40, 45]], [[31, 36], [40.5, 48]]
    for order, ours, theirs in zip((1993, 1994), base, twin, strict=True):
        write_runs(ours, model="er", class_order_seed=order)
        write_runs(theirs, model="er_dualhsic", class_order_seed=order)
    out = cli("report", "runs")[1]
    low, high = stats.ttest_rel(np.ravel(twin), np.ravel(base)).confidence_interval()
    assert (
        re.findall(r"^er\S* +500 +(\d)", out, re.MULTILINE) == ["4", "4"]
        and f"[{low:+.2f}, {high:+.2f}]" in out
    )


@pytest.mark.slow
def test_a_row_at_the_default_says_so(cli):
    for lr in (0.03, 0.1):
        write_runs([30], model="er", lr=lr)
    assert re.findall(r"^er +500 +(lr \S+)", cli("report", "runs")[1], re.MULTILINE) == ["lr 0.03", "lr 0.1"]
    assert "ER, lr 0.1 &" in Path("runs/report/table.tex").read_text()


@pytest.mark.slow
def test_unequal_tasks_lead_with_top_1(cli):
    for model, top1 in (("er", 60), ("er_dualhsic", 65)):
        write_runs([40], model=model, data={"task_ends": [6, 7]}, recorded={"top1": top1})
    header, _, twin = cli("report", "runs")[1].splitlines()[1:4]
    assert header.index("top-1") < header.index("Class-IL") and "+5.00" in twin
    assert r"\textbf{65.00}" in Path("runs/report/table.tex").read_text()


@pytest.mark.slow
def test_holms_correction(cli):
    base, noise = np.array([30, 34, 29, 31]), np.array([1, -1, 0.5, -0.5])
    write_runs(base.tolist(), model="er")
    shifts = {"kd": 9, "bfp": 2.1, "ema": 1.6, "star": 0.1}
    for addon, shift in shifts.items():
        write_runs(
            (base + shift + noise).tolist(),
            model="er",
            addons=addon,
            recorded={"method": {"base": "er", "addons": [addon]}},
        )
    p_values = [stats.ttest_1samp(shift + noise, 0).pvalue for shift in shifts.values()]
    assert 4 * p_values[0] < 0.05 < 3 * p_values[1] and p_values[2] < 0.05
    assert (
        "1 of 4 gains survive: er + kd, buffer 500 over er, buffer 500 (+9.00)." in cli("report", "runs")[1]
    )


def test_the_published_table_is_what_the_report_writes(cli, monkeypatch):
    monkeypatch.setattr("dualhsic.studies.reports.writing._figures", lambda *_: ())
    study = ROOT / "results/mnist_study"
    assert cli("report", study / "all_tasks", "--out", "out")[0] == 0
    assert Path("out/table.tex").read_text() == (study / "table.tex").read_text()
