"""A run keeps its meaning when settings are added, defaults change or plugins are edited."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import dualhsic
from helpers import QUICK, ROOT, assert_same_run, flags, result_of

SHORT = QUICK | {"model": "mine", "buffer_size": 20}
METHOD = """
@dataclass(frozen=True)
class Own(Settings):
    weight: float = setting({weight}, "")
    {more}

@register_model
class Mine(Er):
    NAME = "mine"
    SETTINGS = [Own]
    DEFAULTS = {defaults}

    def compute_loss(self, inputs, labels):
        step = super().compute_loss(inputs, labels)
        own = self.config.of(Own)
        step.terms["ce"] = step.terms["ce"] * own.weight * getattr(own, "boost", 1.0) * {factor}
        return step
"""


def version(weight=1.0, more="", defaults="{}", factor=1):
    return METHOD.format(weight=weight, more=more, defaults=defaults, factor=factor)


def states(cli, file, *words):
    status, out, err = cli("sweep", "--plugin", file, *flags(**SHORT), "--out", "out", "--dry_run", *words)
    assert status == 0, err
    return [line.split()[:2] for line in out.splitlines()]


def run_in_sweep(cli, file, seed=0):
    ((_, folder),) = states(cli, file, "--seed", seed)
    dualhsic.run(run_dir=f"out/{folder}", plugin=file, seed=seed, **SHORT)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "added",
    [
        {"more": 'boost: float = setting(1.0, "")', "defaults": "{'boost': 3.0}"},
        {"more": 'boost: float = setting(3.0, "", older=1.0)'},
    ],
)
def test_an_added_setting_leaves_old_runs_as_they_were(added, plugin, cli):
    file = plugin(version())
    folder = run_in_sweep(cli, file)
    dualhsic.run(run_dir="half", plugin=file, stop_after=2, **SHORT)

    plugin(version(**added))
    assert dualhsic.load_model("half", plugin=[file]).model.config.values["boost"] == 1
    dualhsic.run(run_dir="half", plugin=file, resume=True)
    assert_same_run("half", f"out/{folder}")
    assert "code of mine" not in cli("report", "out", "--plugin", file)[1]


@pytest.mark.slow
def test_an_edited_plugins_runs_are_not_its_own(plugin, cli):
    file = plugin(version())
    old = run_in_sweep(cli, file)
    dualhsic.run(run_dir="half", plugin=file, stop_after=2, **SHORT)
    assert states(cli, plugin(version())) == [["finished", old]]

    plugin(version(factor=2))
    status, _, err = cli("--run_dir", f"out/{old}", "--resume", "--plugin", file)
    assert status == 2 and "has been edited" in err
    assert "has been edited" in cli("--run_dir", "half", "--resume", "--plugin", file)[2]
    assert run_in_sweep(cli, file) != old and states(cli, file)[0][0] == "finished"
    assert cli("report", "out", "half")[1].count("code of mine") == 3


def test_runs_of_the_second_release_with_wrong_probabilities_open_but_do_not_count(
    plugin, cli, without_figures
):
    """Seed 0 of `version()` has finished, and seed 1 was stopped in its second task."""
    shutil.copytree(ROOT / "tests/fixtures/format_2_sweep", "out")
    file, more = (
        plugin(version()),
        ["--width", 2, "--buffer_size", 8, "--stop_after", 3, "--classifier", "lda"],
    )
    assert [state for state, _ in states(cli, file, *more, "--seed", 0, 1)] == ["new", "new"]
    folder = next(Path("out").glob("*_seed1_*")).name
    status, _, err = cli("--run_dir", f"out/{folder}", "--resume", "--plugin", file)
    assert status == 0 and "cannot tell whether its plugin has been edited" in err
    assert "probabilities too high" in cli("report", "out", "--plugin", file)[1]
    dualhsic.run(
        run_dir="new", plugin=file, seed=1, **SHORT | {"width": 2, "buffer_size": 8, "stop_after": 3}
    )
    nets = (dualhsic.load_model(place).model.net.state_dict() for place in (f"out/{folder}", "new"))
    torch.testing.assert_close(*nets, rtol=1e-3, atol=1e-4)
    top1 = float(cli("evaluate", f"out/{folder}", "--plugin", file)[1].split()[-1])
    assert top1 == pytest.approx(result_of(f"out/{folder}")["top1"], abs=0.5)
    assert result_of(f"out/{folder}")["task_il"]["accuracy"] > 60


def test_a_sweep_of_the_first_release_goes_on(cli, runs_in_this_process, without_figures):
    """The fixture has a finished derpp, and a derpp_lider that a signal stopped within its second task."""
    shutil.copytree(ROOT / "tests/fixtures/format_1_sweep", "out")
    settings = QUICK | {"width": 2, "buffer_size": 8, "stop_after": 3, "optim_mom": 0.9, "out": "out"}
    words = ["sweep", "--model", "derpp", "--addons", "none", "lider", *flags(**settings)]
    assert [line.split()[0] for line in cli(*words, "--dry_run")[1].splitlines()] == ["finished", "started"]
    assert "2 of 2 runs finished" in cli(*words)[1]
    (log,) = Path("out").glob("*/log.txt")
    assert len(list(Path("out").iterdir())) == 2 and result_of(log.parent)["method"]["addons"] == ["lider"]
    assert "gain over base" in cli("report", "out")[1]


def test_a_trial_does_not_pass_for_the_pretraining(cli):
    words = ["pretrain", "--dataset", "seq-digits", "--width", 2, "--train_per_class", 4]
    assert "smallcnn-2\n" in cli(*words, "--n_epochs", 1, "--debug_mode")[1]
    status, out, err = cli(*words)
    assert status == 0 and "--debug_mode was 1" in err and out.endswith("smallcnn-2_2\n")
    assert (
        json.loads(Path("data/pretrained/smallcnn-2_2/result.json").read_text())["config"]["n_epochs"] == 20
    )
    status, _, err = cli(*words, "--run_dir", "data/pretrained/smallcnn-2")
    assert status == 2 and "--n_epochs was 1" in err
