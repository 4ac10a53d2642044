"""`tune`. Its runs are made in this process; test_sweeps.py covers the processes and Slurm."""

import json
import math
import shutil
from pathlib import Path

import pytest

import dualhsic
from dualhsic.config.general import Optimisation
from dualhsic.config.setting import declared
from dualhsic.studies.sweeps import local
from dualhsic.studies.sweeps.search_space import Range, proposals, without_repeats
from helpers import ROOT, flags, result_of, write_digits, write_runs

TINY = flags(backbone="mlp", width=16, n_epochs=1, batch_size=16, buffer_size=20, n_tasks=2, image_size=8)
TINY += flags(drop_last=1)


@pytest.fixture
def started(monkeypatch, without_figures):
    """The folder of each run that was started. The run of the number `killed_at` ends the command."""

    class Started(list):
        killed_at = None

    def execute(runs, devices, ended):
        for run in runs:
            if len(folders) == folders.killed_at:
                raise KeyboardInterrupt
            folders.append(run.folder)
            try:
                dualhsic.run(**run.given, run_dir=run.folder, resume=True, non_verbose=True)
            except dualhsic.RunError as error:
                (run.folder / "log.txt").write_text(f"error: {error}\n")
            ended(run)

    folders = Started()
    monkeypatch.setattr(local, "execute", execute)
    (
        write_digits("set/train", dict.fromkeys(range(4), 20)),
        write_digits("set/test", dict.fromkeys(range(4), 8), 20),
    )
    return folders


def tune(cli, *words, out="out"):
    return cli("tune", "--data_path", "set", *TINY, "--seed", 1, 2, "--out", out, *words)


def trials(out="out"):
    return list(json.loads(Path(out, "search/trials.json").read_text())["searches"].values())


def test_from_a_plugin_to_a_table(started, cli):
    plugin = "--plugin", ROOT / "examples/own_addon.py"
    status, out, err = tune(cli, "--model", "er", "er_dualhsic", "er_shrink", *plugin, "--trials", 3)
    assert status == 0 and "15 runs: 9 trials on validation data, and 6 on the test set" in out, err
    searched = [sorted(own[0]) for own in trials()]
    assert searched == [["lr"], ["lambda_ha", "lambda_x", "lambda_y", "lr"], ["lr", "shrink_weight"]]
    assert [len(own) for own in trials()] == [3] * 3 and trials()[2][0] == {"lr": 0.1, "shrink_weight": 0.01}
    tried = [result_of(folder) for folder in started[:9]]
    assert {(r["data"]["evaluated_on"], r["config"]["seed"]) for r in tried} == {("validation", 1000)}
    best = max(tried[6:], key=lambda result: result["top1"])["config"]
    assert f"--lr {best['lr']} --shrink_weight {best['shrink_weight']}" in out
    assert cli("--config", "out/winners/er_shrink.yaml", *plugin, "--seed", 2, "--run_dir", "again")[0] == 0
    assert result_of("again")["class_il"] == result_of(started[-1])["class_il"]
    assert result_of(started[-1])["data"]["evaluated_on"] == "test"
    table = Path("out/report/table.tex").read_text()
    assert "ER + DualHSIC &" in table and "ER + shrink &" in table and "lr" not in table.replace("(lr)", "")
    assert "0 of 2 gains survive" in out and "as over base" in out
    assert "Other defaults" not in out and "No control" not in out


@pytest.mark.parametrize(
    ("models", "has_control"),
    [
        ("er er_dualhsic", False),
        ("er_dualhsic", True),
        ("er_ace er_dualhsic", True),
        ("derpp derpp_dualhsic", True),
    ],
)
def test_a_control_is_tuned_unless_it_is_one_of_the_methods(models, has_control, cli):
    assert ("_control:" in cli("tune", "--model", *models.split(), "--dry_run")[1]) == has_control


@pytest.mark.slow
@pytest.mark.parametrize(("base", "is_control"), [("er", True), ("derpp", False)])
def test_a_tuned_base_is_the_control_only_if_the_rest_of_their_settings_agree(base, is_control, cli):
    write_runs([30, 31], model=base, lr=0.2, tuned_trials=5)
    write_runs([32, 34], model=f"{base}_dualhsic", lr=0.01, lambda_y=0.3, tuned_trials=5)
    out = cli("report", "runs")[1]
    assert ("as over base" in out, "No control" in out) == (is_control, not is_control)


@pytest.mark.slow
def test_a_killed_search_goes_on_to_the_same_trials_and_repeats_none(started, cli):
    words = "--model", "er", "--trials", 10, "--lr", "0.01:1e30"
    assert tune(cli, *words, out="whole")[0] == 0
    whole, started.killed_at = len(started), len(started) + 9
    assert tune(cli, *words)[0] == 130
    started.killed_at = None
    status, out, _ = tune(cli, *words)
    assert status == 0 and trials() == trials("whole") and len(started) == len(set(started)) == 2 * whole
    assert any(not (folder / "result.json").exists() for folder in started), "none has diverged"
    assert "--lr is at the lower edge of its range" in out


@pytest.mark.slow
def test_the_search_reads_no_test_label(started, cli):
    words = "--model", "derpp", "--trials", 9, "--search_tasks", 1, "--alpha", 0.2, "--beta", 0.5, 1
    tune(cli, *words, out="first")
    assert (
        len(result_of(started[0])["class_il"]["matrix"]) == 1
        and len(result_of(started[-1])["class_il"]["matrix"]) == 2
    )
    aside = Path("set/test/d0").rename("aside")
    Path("set/test/d1").rename("set/test/d0"), aside.rename("set/test/d1")
    tune(cli, *words, out="second")
    assert trials("first") == trials("second") and {own["beta"] for own in trials("first")[0]} == {0.5, 1}
    assert Path("first/winners/derpp.yaml").read_text() == Path("second/winners/derpp.yaml").read_text()
    assert "alpha" not in trials("first")[0][0]


def test_later_trials_go_where_earlier_ones_did_well():
    space, settings, later = {"lr": Range(1e-4, 1)}, declared(Optimisation), []
    for seed in range(0, 500, 100):
        history = []
        for count in (8, 4, 4, 4):
            asked = proposals(space, settings, history, count, seed + len(history))
            history += [(values, -abs(math.log10(values["lr"]) + 2)) for values in asked]
        later += [score for _, score in history[8:]]
    assert sum(score > -0.5 for score in later) > 0.45 * len(later)  # by chance, a quarter


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--seed 1000", "the search's own"),
        ("--validation 0", "never uses the test set"),
        ("--lr 0.3:0.1", "is no range"),
        ("--lr 0:1", "must be above 0"),
        ("--model er --alpha 0.1:1", "none of these methods takes --alpha"),
        ("--slurm --detach", "cannot --detach"),
    ],
)
def test_mistakes_are_named_before_any_run(words, message, cli):
    status, _, err = cli("tune", *words.split())
    assert status == 2 and message in err and not Path("data").exists()


@pytest.mark.slow
def test_a_real_process_that_diverges_is_a_bad_trial(cli):
    words = (
        "--model",
        "sgd",
        "--backbone",
        "mlp",
        "--n_epochs",
        1,
        "--trials",
        2,
        "--seed",
        1,
        "--lr",
        0.1,
        1e20,
    )
    status, _, err = cli("tune", *words, "--out", "out")
    assert status == 0 and err.count("diverged") == 1, err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "allowed"), [(["0.0001:0.001"], None), ([0.003, 0.01, 0.03], {0.003, 0.01, 0.03})]
)
def test_no_trial_has_a_value_that_was_ruled_out(given, allowed, started, cli):
    status, out, _ = tune(cli, "--model", "er", "--lr", *given, "--trials", 5)
    rates = [trial["lr"] for trial in trials()[0]]
    assert status == 0 and "against the first trial's" in out
    assert sorted(rates) == sorted(allowed) if allowed else len(rates) == 5 and max(rates) <= 0.001
    assert result_of(started[-1])["config"]["lr"] in rates and result_of(started[-1])["config"][
        "tuned_settings"
    ] == ["lr"]


def test_listed_values_are_all_tried_before_one_comes_again():
    space, settings = {"lr": Range(0.01, 1), "batch_size": [1, 2, 3, 4, 5, 6]}, declared(Optimisation)
    for seed in range(5):
        first = {"lr": 0.1, "batch_size": 3}
        rest = without_repeats(space, [first], proposals(space, settings, [], 7, seed))
        assert len(rest) == 7 and {trial["batch_size"] for trial in [first, *rest[:5]]} == {1, 2, 3, 4, 5, 6}
    listed = {"lr": [0.1, 0.2], "batch_size": [1, 2, 3]}
    found = without_repeats(listed, [], proposals(listed, settings, [], 9, 0))
    assert len(found) == len({tuple(trial.values()) for trial in found}) == 6


def test_every_version_of_optuna_gets_the_same_sampler(monkeypatch):
    import optuna

    given, sampler = {}, optuna.samplers.TPESampler
    monkeypatch.setattr(
        optuna.samplers, "TPESampler", lambda **named: given.update(named) or sampler(**named)
    )
    proposals({"lr": Range(0.01, 1)}, declared(Optimisation), [], 1, 0)
    assert given["multivariate"] and given["constant_liar"]


@pytest.mark.parametrize(
    ("words", "searched"),
    [
        ("--model er_dualhsic --search_tasks 1", {"lr"}),
        ("--model derpp_dualhsic --search_tasks 1", {"lr"}),
        ("--model derpp_kd --search_tasks 1", {"lr", "alpha", "beta"}),
        ("--model lwf --n_tasks 1", {"lr"}),
        ("--model er_dualhsic --hbr_replay 0", {"lr", "lambda_ha"}),
        ("--model gdumb", {"maxlr"}),
    ],
)
def test_only_what_can_act_is_searched(words, searched, cli):
    line = cli("tune", *words.split(), "--dry_run")[1].splitlines()[0]
    assert {part.split()[0] for part in line.partition(": ")[2].split(", ")} == searched


def test_a_range_for_what_cannot_act_is_refused_and_a_control_does_not_search_it(cli):
    status, _, err = cli("tune", "--model", "er_dualhsic", "--sigma", "1:9", "--search_tasks", 1, "--dry_run")
    assert status == 2 and "--sigma would have no effect" in err
    twin, control = cli("tune", "--model", "er_dualhsic", "--sigma", "1:9", "--dry_run")[1].splitlines()[:2]
    assert "sigma" in twin and "sigma" not in control


@pytest.mark.slow
def test_searches_whose_labels_differ_in_punctuation_have_a_file_each(started, cli):
    Path("set").rename("a b")
    shutil.copytree("a b", "a-b")
    words = "--data_path", "a b", "a-b", *TINY, "--model", "er", "--trials", 1, "--seed", 1, "--out", "out"
    assert cli("tune", *words)[0] == 0 and len(list(Path("out/winners").iterdir())) == 2


def test_a_plugin_that_is_edited_during_a_search_stops_it(started, cli, monkeypatch):
    execute = local.execute

    def with_another_version(runs, devices, ended):
        execute(runs, devices, ended)
        path = runs[-1].folder / "run.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | {"code": {"own_addon.py": "0/0"}}))

    monkeypatch.setattr(local, "execute", with_another_version)
    status, _, err = tune(
        cli, "--model", "er_shrink", "--plugin", ROOT / "examples/own_addon.py", "--trials", 2
    )
    assert status == 1 and "own_addon.py has been edited" in err and not Path("out/winners").exists()


def test_a_winner_that_diverges_at_a_final_seed_is_reported_so(started, cli, monkeypatch):
    observe = dualhsic.ContinualModel.observe
    monkeypatch.setattr(
        dualhsic.ContinualModel,
        "observe",
        lambda model, inputs, *rest: observe(model, inputs * (math.nan if model.seed == 2 else 1), *rest),
    )
    assert tune(cli, "--model", "er", "--trials", 1)[0] == 1
    table = Path("out/report/table.tex").read_text()
    assert "1 of 2 diverged" in table and "textbf" not in table
