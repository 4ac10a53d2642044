"""No table or figure sets side by side what cannot be compared, or says more than the runs show."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import dualhsic
from dualhsic.config.setting import declared_in
from dualhsic.studies.reports import comparison, grouping, latex, reading, tables, writing
from dualhsic.studies.reports.pairing import Pairing
from dualhsic.training.building.declarations import all_groups, groups_of, what_settings_shape
from dualhsic.training.building.registry import REGISTRIES
from helpers import QUICK, ROOT, as_release, flags, result_of, write_classes, write_runs

SHAPES = what_settings_shape()
SETTINGS = declared_in(all_groups())


@pytest.fixture
def report(cli, without_figures):
    """Without the figures. Returns what was printed, and table.tex."""

    def call(*words):
        status, out, err = cli("report", "runs", *words)
        assert status == 0, err
        return out, Path("runs/report/table.tex").read_text()

    return call


def sections():
    return grouping.group_runs(reading.find_records(["runs"])[0])[0]


def rows():
    return list(csv.DictReader(tables.as_csv(sections()).splitlines()))


def flags_that_bring(name):
    """Those of a run that has this setting."""
    if name in dualhsic.training.building.resolve.settings_taken({"model": "er"}):
        return {"model": "er"}
    if name in ("kernel_ridge", "landmarks"):
        return {"model": "refit"}
    for registry, flag in zip(
        REGISTRIES, ("model", "addons", "classifier", "buffer_policy", "backbone", "dataset"), strict=True
    ):
        for cls in registry.classes():
            if name in declared_in(groups_of(cls)):
                return {"model": "er", flag: getattr(cls, "NAME", "torchvision:resnet18")}
    raise AssertionError(name)


def another_value(name, value):
    entry = SETTINGS[name]
    named = {"backbone": "fastnet", "classifier": "ncm", "buffer_policy": "herding", "dataset": "seq-cifar10"}
    if name in named:
        return named[name]
    if entry.choices:
        return next(choice for choice in entry.choices if choice != value)
    if entry.is_list:
        return [1, 3] if entry.kind is int else ["other"]
    return {bool: not value, str: "other"}.get(entry.kind, entry.kind is not str and (value or 0) + 1)


@pytest.mark.parametrize("name", sorted(SHAPES.keys() - {"seed", "model", "addons", "eval_every"}))
def test_two_runs_that_differ_in_a_setting_never_look_alike(name):
    given = flags_that_bring(name)
    write_runs([30], **given)
    value = another_value(name, result_of("runs/0")["config"][name])
    write_runs([40], **given, extra={name: value})
    found = sections()
    table, text = latex.table(found).replace("\\_", "_"), tables.as_text(found, [])
    if name in ("class_order_seed", "custom_class_order"):  # repeats of one experiment, as seeds are
        assert "35.00" in table and name in table and name in text
        return
    assert "30.00" in table and "40.00" in table
    word = {"dataset": "CIFAR-10,", "buffer_size": "501", "placebo": "(placebo)"}.get(name, name)
    assert word in table and (word in text or name == "dataset")
    # --holdout acts through the number of test images alone, which is the same here.
    is_another_problem = SHAPES[name] == "problem" and name != "holdout"
    assert len(found) == 1 + is_another_problem
    assert table.count("textbf") == 1 + (is_another_problem or name == "buffer_size")


@pytest.mark.parametrize(
    ("name", "value"), [("n_tasks", 2), ("noise_rate", 0.4), ("train_per_class", 9), ("class_order_seed", 7)]
)
def test_methods_on_different_problems_share_no_column_and_no_gain(name, value, report):
    write_runs([90, 91, 93], model="er", **{name: value})
    write_runs([30, 31, 32], model="er_dualhsic")
    out, table = report()
    assert table.count("multicolumn") == table.count("textbf") == 2 and "gain over" not in out
    assert f"{name} {value}" in table.replace("\\_", "_")


def test_the_same_tasks_are_one_problem_however_they_are_spelt():
    write_runs([30], model="er", n_tasks=2)
    write_runs([31], model="er_dualhsic", task_sizes=[10, 10], holdout=0)
    assert [row["gain_over_base"] for row in rows()] == ["", "1.0"]


def test_a_plugins_settings_say_what_they_shape_even_without_the_plugin(plugin, report):
    code = """
        @dataclass(frozen=True)
        class Mine(Settings):
            fog: float = setting(0.0, "help", shapes="problem")
            knack: float = setting(0.0, "help")

        @register_model
        class Foggy(Er):
            NAME, SETTINGS = "foggy", [Mine]
        """
    for folder, changes in enumerate(({}, {"fog": 1}, {"knack": 1})):
        dualhsic.run(
            plugin=plugin(code), model="foggy", run_dir=f"runs/{folder}", stop_after=1, **QUICK | changes
        )
    plugin.forget()
    assert sorted(len(section.groups) for section in sections()) == [1, 2]
    assert "fog 1.0" in report()[1] and "knack 1.0" in report()[1]
    with pytest.raises(dualhsic.UserError, match="value of shapes"):
        dualhsic.setting(1, "help", shapes="data")


def test_the_table_names_unequal_budgets_and_other_flags(report):
    for model in ("er", "er_ace", "gdumb"):
        write_runs([30], model=model)
    write_runs([31], model="derpp", backbone="resnet32", classifier="ncm")
    table = report()[1].replace("\\_", "_")
    assert "\nER &" in table and "GDumb, n_epochs 256" in table
    (derpp,) = (line for line in table.splitlines() if line.startswith("DER++"))
    assert "backbone resnet32" in derpp and "classifier ncm" in derpp
    assert "backbone resnet18" in table and "n_epochs 50" in table and "unless" in table


def test_a_method_is_not_paired_with_its_base_under_another_preset():
    write_runs([30], model="derpp")
    write_runs([50], model="derpp_dualhsic", preset="fast")
    assert [row["gain_over_base"] for row in rows()] == ["", ""]


@pytest.mark.parametrize(
    "other", [{"n_epochs": 1}, {"optimizer": "adam"}, {"tuned_trials": 50}, {"noise_rate": 0.2}]
)
def test_tuned_methods_are_paired_only_after_the_same_search(other):
    write_runs([30], **{"model": "er", "lr": 0.2, "tuned_trials": 5, **other})
    write_runs([57], model="er_dualhsic", lr=0.01, lambda_y=0.3, tuned_trials=5)
    assert not any(row["gain_over_base"] or row["gain_over_control"] for row in rows())


def test_a_fixed_rate_is_not_paired_with_a_searched_one():
    write_runs([30], model="er", lr=0.0001, optimizer="sgd", tuned_trials=5, tuned_settings="label_smoothing")
    write_runs([57], model="er_dualhsic", lr=0.01, tuned_trials=5, tuned_settings="lr")
    assert not any(row["gain_over_base"] for row in rows())


def test_each_classifiers_tuned_pair_has_its_gain_and_all_is_written_as_latex(report):
    for classifier, start in (("linear", 30), ("ncm", 40)):
        tuned = {"classifier": classifier, "tuned_trials": 5}
        write_runs([start, start + 1, start + 2], model="er", lr=start / 100, **tuned)
        write_runs([start + 9, start + 10.1, start + 11], model="er_dualhsic", lr=0.01, lambda_y=0.3, **tuned)
    assert [row["gain_over_base"] for row in rows() if "dualhsic" in row["model"]] == ["9.0333"] * 2
    assert "lr " not in report()[1]
    gains, tuned = (Path(f"runs/report/{name}.tex").read_text() for name in ("gains", "tuned"))
    assert gains.count("+9.03") == gains.count("$^*$") == 2
    assert "lr 0.4" in tuned and "lambda\\_y 0.3" in tuned
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex for its last part")
    subprocess.run(
        ["pdflatex", "-halt-on-error", "report.tex"], cwd="runs/report", capture_output=True, check=True
    )


def test_a_diverged_seed_stays_visible_and_its_row_is_never_bold(cli, report):
    settings = QUICK | {"stop_after": 2}
    dualhsic.run(model="sgd", run_dir="runs/sgd", **settings)
    dualhsic.run(model="er", run_dir="runs/er", **settings)
    assert "\\textbf" in next(line for line in report()[1].splitlines() if line.startswith("ER"))
    with pytest.raises(dualhsic.RunError):
        dualhsic.run(model="er", lr=1e30, seed=1, run_dir="runs/failed", **settings)
    assert "ER, lr 1e+30 & -- (1 of 1 diverged)" in report()[1]
    description = json.loads(Path("runs/failed/run.json").read_text())
    description["config"]["lr"] = 0.1
    Path("runs/failed/run.json").write_text(json.dumps(description))
    out, table = report()
    (line,) = (line for line in table.splitlines() if line.startswith("ER"))
    assert "1 of 2 diverged" in line and "textbf" not in line and table.count("textbf") == 1
    assert "at the seeds 1" in out and rows()[0]["diverged_seeds"] == "1"
    assert (
        cli("report", "runs", "--collect", "public")[0] == 0
        and "at the seeds 1" in cli("report", "public")[1]
    )


@pytest.mark.parametrize("gains", [[1, 1.01], [1, 1, 1]])
def test_two_pairs_or_equal_gains_are_never_significant(gains, report):
    write_runs([30] * len(gains), model="er")
    write_runs([30 + gain for gain in gains], model="er_dualhsic")
    out, _ = report()
    assert (
        "0 of 1 gains survive" in out
        and "[+" not in out
        and "^*" not in Path("runs/report/gains.tex").read_text()
    )


def test_a_run_that_learnt_nothing_shows_it_beside_its_forgetting(report):
    result = dualhsic.run(model="derpp", lr=1e-9, run_dir="runs/a", stop_after=3, **QUICK)
    figures = result["class_il"]
    assert figures["learning_accuracy"] == pytest.approx(np.mean([row[-1] for row in figures["matrix"]]))
    out, table = report("--metric", "forgetting")
    assert f"({figures['accuracy']:.2f})" in table and "in brackets the accuracy" in table
    assert "learning" in out.splitlines()[1] and f"{figures['learning_accuracy']:.2f}" in out


def test_lwf_and_the_others_are_scored_among_the_same_classes(report):
    settings = QUICK | {"stop_after": 3}
    masked = dualhsic.run(model="sgd", use_cl_mask=True, run_dir="runs/sgd", lr=1e-4, **settings)
    dualhsic.run(model="lwf", run_dir="runs/lwf", **settings)
    assert masked["seen_classes"]["accuracy"] != masked["class_il"]["accuracy"]
    (row,) = (row for row in rows() if row["model"] == "sgd")
    assert float(row["class_il_accuracy"]) == pytest.approx(masked["seen_classes"]["accuracy"], abs=1e-3)
    out, table = report()
    assert len(sections()) == 1 and "eval\\_classes seen" in table and "Seen classes:" in out


def test_a_figure_that_says_nothing_is_absent_also_from_stored_results():
    sequential = {"average_incremental_accuracy", "anytime_accuracy", "worst_accuracy", "newest_task_share"}
    joint = dualhsic.run(model="joint", eval_every=10, run_dir="runs/joint", **QUICK)
    assert (
        not sequential & joint.keys() and joint["class_il"]["learning_accuracy"] is None and "top5" in joint
    )
    assert "top5" not in dualhsic.run(model="sgd", stop_after=2, **QUICK)
    Path("runs/joint/result.json").write_text(json.dumps(joint | dict.fromkeys(sequential, 50)))
    assert [rows()[0][name] for name in sequential] == [""] * 4


def test_icarls_current_task_is_scored_while_it_is_learnt():
    result = dualhsic.run(model="icarl", eval_every=5, stop_after=2, **QUICK | {"n_epochs": 8})
    assert min(point["accuracies"][-1] for point in result["during_training"]) > 40


def test_the_calibration_error_is_not_measured_on_images_that_it_was_fitted_to():
    result = dualhsic.run(model="sgd", validation=30, run_dir="run", **QUICK | {"n_epochs": 8})
    assert result["top1"] < 25 and result["calibration_error"] > 30
    assert dualhsic.load_model("run").calibration.scales["linear"] < 0.5
    Path("run/result.json").write_text(json.dumps(as_release(result, "0.4")))
    assert "calibration_error" not in reading.read_result(Path("run/result.json")).result


def test_no_figures_title_has_a_hash(monkeypatch):
    titles = []
    monkeypatch.setattr(
        writing, "save", lambda figure, stem: titles.append(figure.get_suptitle()) or ROOT / "docs/labels.png"
    )
    write_runs([30, 31], model="er", noise_rate=0.2)
    writing.write_report(sections(), [], [], Path("out"))
    assert set(titles) == {"CIFAR-100, noise_rate 0.2", ""}


def test_the_work_of_pairing_grows_linearly(monkeypatch):
    calls, value = [], Pairing._value
    monkeypatch.setattr(Pairing, "_value", lambda *arguments: calls.append(1) or value(*arguments))
    counts = []
    for rates in (range(1, 11), range(11, 41)):
        for rate in rates:
            write_runs([30], model="er", lr=rate)
            write_runs([31], model="er_dualhsic", lr=rate)
        calls.clear()
        assert sum(bool(row.over_base) for row in comparison.rows_of(*sections())) == rates[-1]
        counts.append(len(calls))
    assert counts[1] == 4 * counts[0]


@pytest.mark.slow
def test_no_name_steers_the_terminal(cli):
    write_classes(Path("set"), {"a\x1b[2J": 6, "b\x9b0m": 6})
    train = "--data_path", "set", "--run_dir", "r\x1bun", *flags(backbone="mlp", image_size=8, n_epochs=1)
    for words in (
        train,
        train,
        ("inspect", "set"),
        ("predict", "r\x1bun", "set"),
        ("evaluate", "r\x1bun"),
        ("report", "r\x1bun"),
        ("sweep", "--notes", "\x1b", "--dry_run"),
    ):
        shown = "".join(cli(*words)[1:])
        assert "\\x1b" in shown and "\x1b" not in shown and "\x9b" not in shown, words
