import csv
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import dualhsic
from dualhsic.studies.reports import comparison, grouping, plots, reading, tables, writing
from dualhsic.utils.system import style
from helpers import QUICK, ROOT, result_of, write_runs

CONTROL = {"model": "derpp_dualhsic", "lambda_x": 0, "lambda_y": 0, "lambda_ha": 0}


def report(place="runs"):
    records, notes = reading.find_records([place])
    sections, more = grouping.group_runs(records)
    notes += more + [note for section in sections for note in comparison.pairing_notes(section)]
    return list(csv.DictReader(tables.as_csv(sections).splitlines())), tables.as_text(sections, notes)


def test_means_and_paired_gains_equal_scipys():
    base, control, full = [30, 34, 29, 31], [36, 37, 33], [37, 39.5, 33.1, 35]
    write_runs(base, model="derpp")
    write_runs(control, **CONTROL)
    write_runs(full, model="derpp_dualhsic")
    rows, text = report()
    assert [row["model"] for row in rows] == ["derpp", "derpp_dualhsic (control)", "derpp_dualhsic"]
    assert f"{np.mean(full):.2f} ± {np.std(full, ddof=1):.2f}" in text
    for name, other in (("base", base), ("control", control)):
        low, high = stats.ttest_rel(full[: len(other)], other).confidence_interval()
        assert f"{(low + high) / 2:+.2f} [{low:+.2f}, {high:+.2f}]" in text
        assert int(rows[2][f"gain_over_{name}_n"]) == len(other)
    assert "derpp_dualhsic (control), buffer 500 lacks 3" in text


@pytest.mark.slow
def test_a_chosen_row_is_the_reference_of_its_own_table(cli):
    whole, without_mask = [40, 44, 41], [30, 37, 33.5]
    write_runs(whole, model="er", use_cl_mask=True)
    write_runs(without_mask, model="er")
    write_runs([20, 21, 22], model="er", validation=10)
    status, out, _ = cli("report", "runs", "--against", "runs/1")
    low, high = stats.ttest_rel(without_mask, whole).confidence_interval()
    assert status == 0 and f"{(low + high) / 2:+.2f} [{low:+.2f}, {high:+.2f}]" in out
    assert "Other defaults" not in out
    rows = csv.DictReader(Path("runs/report/report.csv").read_text().splitlines())
    assert [row["gain_over_reference"] for row in rows] == ["-8.1667", "", ""]
    assert [path.name for path in Path("runs/report").glob("*gains.png")] == ["seq-cifar100_1_gains.png"]
    sections, _ = grouping.group_runs(reading.find_records(["runs"])[0])
    comparison.set_reference(sections, "runs/1")
    (label,) = plots.gains(sections[0]).axes[0].get_yticklabels()
    assert label.get_text() == "er, use_cl_mask 0"
    for place, cause in (("runs", "holds runs of 3 rows"), ("runs/10", "is not among the runs")):
        status, _, err = cli("report", "runs", "--against", place)
        assert status == 2 and cause in err


def test_scoring_by_another_classifier_equals_training_with_it(cli):
    settings = QUICK | {"model": "er", "stop_after": 2}
    dualhsic.run(run_dir="runs/all", all_classifiers=True, **settings)
    dualhsic.run(run_dir="runs/plain", seed=1, **settings)
    own = dualhsic.run(run_dir="own", classifier="ncm", **settings)
    assert own["class_il"] != result_of("runs/all")["class_il"]
    records, (note,) = reading.scored_by(reading.find_records(["runs"])[0], "ncm")
    assert "runs/plain" in note
    (row,) = csv.DictReader(tables.as_csv(grouping.group_runs(records)[0]).splitlines())
    for kind in ("class_il", "task_il"):
        assert float(row[f"{kind}_accuracy"]) == pytest.approx(own[kind]["accuracy"], abs=1e-4)
    assert "classifier ncm" in row["settings"] and not row["top1"]
    status, _, err = cli("report", "runs/plain", "--classifier", "lda")
    assert status == 2 and "--all_classifiers" in err


def test_the_control_is_shown_where_it_is_not_the_base():
    for model in ("er", "er_dualhsic", "derpp", "derpp_dualhsic", "derpp_lider"):
        write_runs([30, 31], model=model)
    rows, text = report()
    assert [(row["model"], row["gain_over_base"], row["gain_over_control"]) for row in rows[1:]] == [
        ("er_dualhsic", "0.0", "0.0"),
        ("derpp", "", ""),
        ("derpp_dualhsic", "0.0", ""),
        ("derpp_lider", "0.0", ""),
    ]
    assert text.count("as over base") == 1 and text.count("No control") == 1


def test_each_control_heads_the_runs_that_it_is_paired_with():
    for lr, control in ((0.1, 30), (0.2, 40)):
        write_runs([control], lr=lr, **CONTROL)
        write_runs([control + 1], lr=lr, model="derpp_dualhsic")
        write_runs([control + 2], lr=lr, model="derpp_dualhsic", epsilon=1e-3, lambda_y=0.5)
    rows, _ = report()
    assert [float(row["class_il_accuracy"]) for row in rows] == [30, 31, 32, 40, 41, 42]
    assert [row["gain_over_control"] for row in rows] == ["", "1.0", "2.0"] * 2


def test_an_experiment_on_fresh_seeds_misses_none():
    write_runs([30, 31], model="er")
    write_runs([30, 31], model="er", lr=0.5, first_seed=5)
    write_runs([30], model="er_dualhsic", lr=0.5, first_seed=5)
    (note,) = [line for line in report()[1].splitlines() if line.startswith("Missing seeds")]
    assert note.endswith("er_dualhsic, buffer 500, lr 0.5 lacks 6.")


def gains(column="gain_over_base"):
    return {(row["model"], row["settings"]): row[column] for row in report()[0] if row[column]}


def test_a_result_says_what_its_model_adds_to():
    write_runs([50], model="er")
    write_runs(
        [30], model="er", extra={"model": "er_seen"}, recorded={"method": {"base": "er_seen", "addons": []}}
    )
    twin = {"model": "er_dualhsic", "extra": {"model": "er_seen_dualhsic"}}
    write_runs([32], **twin, recorded={"method": {"base": "er_seen", "addons": ["dualhsic"]}})
    write_runs([33], model="er_dualhsic", extra={"model": "er_older_dualhsic"})
    assert gains() == {("er_seen_dualhsic", ""): "2.0"}
    assert "Not paired: the results of er_older_dualhsic" in report()[1]


def test_an_exact_match_comes_before_the_bases_defaults():
    write_runs([30], model="er_ace")
    write_runs([35], model="er_ace_lider")
    assert list(gains().values()) == ["5.0"] and "which has lr 0.03 for 0.1" in report()[1]
    write_runs([34], model="er_ace", lr=0.1)
    assert list(gains().values()) == ["1.0"] and "Other defaults" not in report()[1]


def test_each_addon_of_a_stack_is_paired_with_the_stack_without_it():
    for accuracy, addons in ((30, []), (31, ["oewc"]), (33, ["ssgd"]), (37, ["oewc", "ssgd"])):
        write_runs(
            [accuracy], model="er", addons=addons, recorded={"method": {"base": "er", "addons": addons}}
        )
    stack = "er + oewc + ssgd", ""
    assert gains()[stack] == "7.0"
    assert (gains("gain_from_oewc"), gains("gain_from_ssgd")) == ({stack: "4.0"}, {stack: "6.0"})


def test_a_result_from_before_a_setting_is_paired_as_what_it_was():
    write_runs([30], lacking=["bn_reestimate"], **CONTROL)
    write_runs([31], model="derpp_dualhsic")
    write_runs([40], model="derpp_dualhsic", bn_reestimate=20)
    assert gains("gain_over_control") == {("derpp_dualhsic", "bn_reestimate 0"): "1.0"}


def test_mixed_circumstances_get_a_note():
    for seed, (generation, precision) in enumerate((("family 25", "fp32"), ("family 26", "bf16"))):
        device = {"type": "cpu", "name": "AMD EPYC", "generation": generation}
        recorded = {"device": device, "precision": precision, "git_commit": str(seed) * 40}
        write_runs([30], model="er", first_seed=seed, recorded=recorded)
    assert report()[1].endswith(
        "averages over the commits 0000000, 1111111; the processors AMD EPYC (family 25), "
        "AMD EPYC (family 26); the precisions bf16, fp32."
    )


def test_the_csv_gives_a_model_only_its_own_settings():
    write_runs([30], model="er")
    write_runs([31], model="er_dualhsic", lambda_y=0.5)
    assert [row["settings"] for row in report()[0]] == ["", "lambda_y 0.5"]


def sections_of_runs():
    return grouping.group_runs(reading.find_records(["runs"])[0])[0]


def test_validation_and_test_figures_never_share_a_table():
    write_runs([40], model="er", validation=10)
    write_runs([30], model="er")
    write_runs([31], model="derpp")
    assert [(s.title, len(s.groups)) for s in sections_of_runs()] == [
        ("seq-cifar100, data aaaaaaaa", 2),
        ("seq-cifar100, validation 10.0, data aaaaaaaa", 1),
    ]


def test_the_gains_plot_tells_the_hsic_terms_from_other_changes():
    for model, accuracy in (("er", 20), ("er_dualhsic", 21), ("derpp", 30), ("derpp_dualhsic", 37)):
        write_runs([accuracy], model=model)
    write_runs([35], **CONTROL)
    points = {}
    for marker, *_ in plots.gains(sections_of_runs()[0]).axes[0].containers:
        points.setdefault(marker.get_color(), []).append(tuple(marker.get_xydata()[0]))
    assert points == {style.COLOURS[0]: [(5, 1), (7, 1.85)], style.COLOURS[1]: [(1, 0), (2, 2.15)]}


def test_the_legend_of_a_large_search_fits_its_figure():
    for step in range(1, 31):
        write_runs(
            [30], model="derpp_dualhsic", **dict.fromkeys(("lambda_x", "sigma", "hbr_stream"), step / 7)
        )
    with style.styled():
        figure = plots.accuracy_by_task(sections_of_runs()[0])
        figure.draw_without_rendering()
    assert [len(axes.lines) for axes in figure.axes] == [20, 10]
    for axes in figure.axes:
        legend, panel = axes.get_legend().get_window_extent(), axes.get_tightbbox(bbox_extra_artists=[])
        assert legend.y0 >= panel.y0 and axes.get_position().height > 0.5 / len(figure.axes)


def test_runs_that_differ_are_never_averaged_or_paired():
    write_runs([30], model="er")
    write_runs([30], model="er", notes="the same run", data_path="elsewhere")
    write_runs([40], model="er", extra={"some_plugin_setting": 1})
    write_runs([50], model="er_dualhsic", lr=0.5)
    write_runs([60], model="er_dualhsic", data={"fingerprint": "b" * 16})
    rows, _ = report()
    assert sorted((row["n"], float(row["class_il_accuracy"]), row["gain_over_base"]) for row in rows) == [
        ("1", accuracy, "") for accuracy in (30, 40, 50, 60)
    ]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, "41.86"),
        ({"buffer_size": 2000, "device": "cuda:3"}, "53.53"),
        ({"buffer_size": 600}, ""),
        ({"preset": "cpu"}, ""),
        ({"validation": 20}, ""),
        ({"eval_classes": "seen"}, ""),
        ({"data": {"n_train": 900}}, ""),
        ({"data": {"has_jpeg": True}}, ""),
        (CONTROL, ""),
        ({"amp": "auto"}, "41.86"),
    ],
)
def test_the_papers_figure_appears_only_for_its_protocol(settings, expected):
    write_runs([40], **settings)
    rows, text = report()
    assert rows[0]["paper_accuracy"] == expected and ("Wang et al." in text) == bool(expected)


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_the_papers_figure_is_marked_beside_mixed_precision(precision):
    write_runs([40], amp="auto", recorded={"precision": precision})
    assert ("ours in mixed precision" in report()[1]) == (precision == "fp16")


@pytest.mark.parametrize(("apart", "expected"), [(True, "12.01"), (False, "")])
def test_a_published_figure_may_need_flags_besides_the_preset(apart, expected):
    protocol = {"preset": "online", "n_tasks": 20, "validation": 10, "buffer_size": 2000}
    data = {"evaluated_on": "validation", "n_train": 45_000, "n_evaluation": 5000}
    write_runs([12], data, model="er", replay_apart=apart, **protocol)
    assert report()[0][0]["paper_accuracy"] == expected


@pytest.mark.parametrize(("layout", "is_marked"), [("Mammoth's arrays", False), ("Parquet files", True)])
def test_the_papers_figure_is_marked_beside_another_miniimagenet(layout, is_marked):
    write_runs([40], dataset="seq-miniimagenet", data={"layout": layout})
    rows, text = report()
    assert rows[0]["paper_accuracy"] and ("its split may differ" in text) == is_marked


def mammoth_line(seed, last, lr=0.03):
    return (
        f"{{'model': 'er-ace', 'dataset': 'seq-cifar10', 'buffer_size': 200, 'lr': {lr}, 'seed': {seed}, "
        f"'device': device(type='cuda', index={seed}), 'conf_jobnum': 'job{seed}', 'notes': '<b>', "
        f"'loss': <function f at 0x7f{seed}>, 'class_order': array([1, 0,\n       2]), 'conf_x': nan, "
        "'trap': __import__('pathlib').Path('sprung').touch(), 'accuracy_1_task1': np.float64(90.0), "
        f"'accuracy_1_task2': {last}, 'accuracy_2_task2': np.float64(80.0), 'forgetting': None}}\n"
    )


def test_mammoth_logs_are_read_without_eval():
    for setting, shift in (("class-il", 0), ("task-il", 20)):
        (path := Path(f"runs/{setting}/seq-cifar10/er_ace/logs.pyd")).parent.mkdir(parents=True)
        path.write_text(
            mammoth_line(0, 40 + shift) + mammoth_line(1, 60 + shift) + mammoth_line(0, 0, lr=1) + "{'cut"
        )
    rows, text = report()
    assert [
        rows[0][name]
        for name in ("model", "n", "class_il_accuracy", "class_il_forgetting", "task_il_accuracy")
    ] == [
        "er_ace",
        "2",
        "65.0",
        "40.0",
        "75.0",
    ]
    assert rows[1]["settings"] == "lr 1" and "line 7, is not a Mammoth result" in text
    assert not Path("sprung").exists()


def test_mammoth_runs_of_other_protocols_are_set_apart():
    plain = {"validation": None, "stop_after": None, "joint": 0, "n_epochs": 50}
    changes = [{}, {"n_epochs": 1}, {"validation": 10}, {"stop_after": 2}, {"joint": 1}]
    for index, change in enumerate(changes):
        (path := Path(f"runs/class-il/seq-cifar10/m{index}/logs.pyd")).parent.mkdir(parents=True)
        path.write_text(mammoth_line(0, 40).replace("'er-ace'", f"'m{index}', {str(plain | change)[1:-1]}"))
    sections = sections_of_runs()
    assert [group.label() for group in sections[0].groups] == [
        "m0, buffer 200, n_epochs 50",
        "m1, buffer 200, n_epochs 1",
    ]
    assert [s.title.split(", ")[1] for s in sections[1:]] == ["validation 10", "stop_after 2", "joint 1"]


@pytest.mark.slow
def test_users_text_stays_text_in_every_file(cli):
    nasty = r"=<script>x</script> | $\frac{ 100% a_b & #1 ~^ é ð 猫"
    write_runs([30, 31], model="er", extra={"model": nasty})
    write_runs([30, 32], model="er", extra={"mine": nasty})
    write_runs([20, 22], model="er")
    assert cli("report", "runs", "--out", "out")[0] == 0
    page = Path("out/report.html").read_text()
    assert (
        "<script>" not in page
        and "&lt;script&gt;" in page
        and "http" not in page.replace("base64", " ").split("<img")[0]
    )
    assert r"\<script\>x\</script\> \|" in Path("out/report.md").read_text()
    assert f"'{nasty}" in [
        row["model"] for row in csv.DictReader(Path("out/report.csv").read_text().splitlines())
    ]
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex for its last part")
    latex = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "report.tex"], cwd="out", capture_output=True, check=False
    )
    assert latex.returncode == 0, latex.stdout


def test_real_runs_give_every_file_and_can_be_published(cli):
    for model in ("er", "er_dualhsic"):
        dualhsic.run(
            model=model, run_dir=Path(f"runs/{model}").resolve(), stop_after=3, savecheck="task", **QUICK
        )
    Path("runs/broken").mkdir()
    Path("runs/broken/result.json").write_text("{")
    status, out, _ = cli("report", "runs")
    assert status == 0 and "Left out: cannot read runs/broken/result.json" in out
    figures = ("gains", "accuracy_by_task", "accuracy_matrix", "loss_terms")
    stems = ["figure_seq-digits_buffer200", *(f"seq-digits_{name}" for name in figures)]
    expected = {
        "table.tex",
        "gains.tex",
        *(f"{stem}.{ending}" for stem in stems for ending in ("png", "pdf")),
    }
    assert {path.name for path in Path("runs/report").iterdir()} == expected | {
        f"report.{e}" for e in ("md", "csv", "tex", "html")
    }
    assert Path("runs/report/report.html").read_text().count('src="data:image/png') == len(figures)

    assert cli("report", "runs", "--collect", "public")[0] == 0
    assert str(Path.cwd()) not in json.dumps(result_of("public/er"))
    assert report("public")[0] == report("runs")[0]

    assert cli("tsne", "runs/er", "runs/er_dualhsic", "--points", 20, "--out", "figure.png")[0] == 0
    assert Path("figure.png").stat().st_size > 5000 and Path("figure.pdf").exists()
    status, _, err = cli("tsne", "public")
    assert status == 2 and "--savecheck task" in err


def test_all_gains_pairs_task_il_and_forgetting_too(cli, monkeypatch):
    monkeypatch.setattr(writing, "write_report", lambda *arguments: None)
    found = {
        (r["config"]["model"], r["config"]["seed"]): r
        for r in (result_of(path.parent) for path in ROOT.glob("results/fast_bases/*_er_*/result.json"))
    }
    out = cli("report", ROOT / "results/fast_bases", "--all_gains", "--out", "out")[1]
    (line,) = (line for line in out.splitlines() if line.startswith("er_dualhsic"))
    for kind, figure in (("task_il", "accuracy"), ("class_il", "forgetting")):
        pair = ([found[model, seed][kind][figure] for seed in range(3)] for model in ("er_dualhsic", "er"))
        assert "[{:+.2f}, {:+.2f}]".format(*stats.ttest_rel(*pair).confidence_interval()) in line


@pytest.mark.slow
def test_the_docs_report_commands_run(cli, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(writing, "write_report", lambda *arguments: None)
    pages = "".join(
        path.read_text() for path in [Path("docs/results.md"), *Path().glob("results/*/README.md")]
    )
    for command in re.findall(r"python main.py (report [^`\n]*)", pages):
        status, out, err = cli(*command.split("#")[0].split())
        assert status == 0 and "Class-IL" in out, err


def test_the_published_results_name_no_folder():
    texts = [path.read_text() for path in (ROOT / "results").rglob("result.json")]
    assert texts and not any(re.search(r'"(\w+:)?[/~.]', text) for text in texts)


def test_report_alone_reads_the_default_folder(cli):
    write_runs([40], model="er")
    Path("data").mkdir()
    Path("runs").rename("data/results")
    status, out, _ = cli("report")
    assert status == 0 and "40.00" in out


def test_collected_results_hold_no_local_path(cli):
    write_runs([40], {"skipped": ["/home/ann/set/a/1.png"]}, extra={"backbone": "hf:/home/ann/net"})
    assert cli("report", "runs", "--collect", "public")[0] == 0
    text = Path("public/0/result.json").read_text()
    assert "ann/" not in text and "hf:net" in text and "1.png" in text
