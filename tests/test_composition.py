"""Add-ons on any model, and what decides a value."""

from pathlib import Path

import pytest

import dualhsic
from dualhsic.training.building.registry import ADDONS, BASE_METHODS, MODELS, Method, method_of
from dualhsic.training.building.resolve import resolve
from helpers import QUICK, ROOT, assert_same_run, make_model, reach_task, result_of

SHORT = QUICK | {"stop_after": 2}


def test_the_order_of_addons_does_not_matter():
    dualhsic.run(run_dir="one", model="derpp", addons="lider,oewc,dualhsic", fisher_samples=16, **SHORT)
    dualhsic.run(run_dir="two", model="derpp_oewc", addons=["dualhsic", "lider"], fisher_samples=16, **SHORT)
    assert_same_run("one", "two")
    assert result_of("two")["method"] == {"base": "derpp", "addons": ["dualhsic", "lider", "oewc"]}
    assert all(f'"{term}"' in Path("two/losses.jsonl").read_text() for term in ("ewc", "lip_lower", "ha"))
    assert dualhsic.load_model("two").model.current_task == 1


@pytest.mark.parametrize(("base", "addon"), [("derpp", "lider"), ("er_ace", "lider"), ("derpp", "dualhsic")])
def test_a_named_pair_is_the_same_experiment(base, addon):
    cell = {"dataset": "seq-cifar100"}
    assert resolve({"model": base, "addons": addon, **cell}) == resolve({"model": f"{base}-{addon}", **cell})


@pytest.mark.parametrize("base", BASE_METHODS)
def test_all_addons_stack_on_every_base(base):
    model = make_model(base, addons=ADDONS.bundled(), width=4, fisher_samples=2, ocm_views=2)
    terms = model.observe(*reach_task(model, 1))
    assert {"ha", "lip_lower", "ocm_past", "ewc", "laplace"} <= terms.keys()
    assert all(term.isfinite() for term in terms.values())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--model sgd --addons dualhsic", "needs a replay buffer"),
        ("--model joint --addons oewc", "second task"),
        ("--model er --addons lidar", "Did you mean lider?"),
        ("sweep --model sgd joint --addons none lider", "needs a replay buffer"),
    ],
)
def test_an_addon_that_does_not_fit_says_why(line, words, cli):
    status, _, err = cli(*line.split())
    assert status == 2 and words in err


def test_a_sweep_takes_several_stacks(cli):
    line = "sweep --model sgd derpp derpp_lider --addons none lider oewc,lider lider,oewc --dry_run"
    _, out, err = cli(*line.split())
    names = [line.split()[1].split("_seed")[0].removesuffix("_buffer200") for line in out.splitlines()]
    assert names == [f"seq-digits_{name}" for name in ("sgd", "derpp", "derpp_lider", "derpp_lider_oewc")]
    assert err.count("does not fit the model sgd") == 1


def test_a_method_is_read_from_its_class_and_not_its_name(plugin):
    code = """
    @register_model
    class Seen(Er):
        NAME, DEFAULTS = "er_seen", {"eval_classes": "seen"}
    @register_model
    class Twin(DualHSIC, Seen):
        NAME = "er_seen_dualhsic"
    @register_model
    class Changed(DualHSIC, Er):
        NAME = "er_changed"
        def remember(self, step, images): ...
    """
    config = resolve({"plugin": plugin(code), "model": "er_seen", "addons": "dualhsic"})
    assert config.values["model"] == "er_seen_dualhsic"
    assert [method_of(MODELS[name]) for name in ("er_seen", "er_seen_dualhsic", "er_changed")] == [
        Method("er_seen"),
        Method("er_seen", ("dualhsic",)),
        Method("er_changed", ("dualhsic",)),
    ]


def test_a_plugins_addon_fits_a_plugins_method(plugin):
    files = [ROOT / "examples" / name for name in ("own_method.py", "own_addon.py")]
    model = make_model("weighted_er_dualhsic", addons="shrink", plugin=files, width=4)
    assert {"shrink", "ha", "replay_ce"} <= model.observe(*reach_task(model, 1)).keys()


@pytest.mark.parametrize("dataset", ["seq-cifar100", "seq-digits"])
def test_a_subclasses_defaults_beat_what_it_inherits(dataset, plugin):
    file = plugin("@register_model\nclass Slow(Derpp):\n  NAME, DEFAULTS = 'slow', {'lr': 0.007}")
    config = resolve({"plugin": file, "model": "slow", "dataset": dataset, "buffer_size": 77})
    assert (config.values["lr"], config.origins["lr"]) == (
        0.007,
        "Slow.DEFAULTS",
    ) and "lr" not in config.borrowed


def test_a_misspelt_key_does_not_vanish(plugin, cli):
    code = "@register_model\nclass Mine(Er):\n  NAME = 'mine'\n  "
    words = ["--model", "mine", "--dry_run", "--plugin"]
    status, _, err = cli(*words, plugin(code + "PUBLISHED = {('seq-cifar10', 5): {'n_epoch': 1}}"))
    assert status == 2 and "Mine.PUBLISHED" in err and "Did you mean n_epochs?" in err
    status, _, err = cli(*words, plugin(code + "DEFAULTS = {'learning_rate': 1}"))
    assert status == 0 and "'learning_rate', which is no setting" in err


def test_a_dry_run_prints_each_value_with_its_origin(cli):
    line = "--model derpp_dualhsic --dataset seq-cifar10 --buffer_size 100 --beta 2 -O 1 --dry_run"
    status, out, _ = cli(*line.split())
    rows = {name: rest for name, *rest in (row.split(maxsplit=2) for row in out.splitlines())}
    assert status == 0 and not list(Path().iterdir())
    assert [rows[name] for name in ("beta", "alpha", "use_cl_mask", "n_tasks", "sigma", "tf32")] == [
        ["2.0", "flag"],
        ["0.1", "borrowed from seq-cifar10, buffer 200"],
        ["1", "DerppDualHSIC.DEFAULTS"],
        ["5", "SeqCifar10.DEFAULTS"],
        ["5.0", "default"],
        ["1", "flag -O 1"],
    ]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--hbr_replay 0 --lambda_x 5", "--lambda_x has no effect"),
        ("--lambda_ha 0 --projection_head 0", "--projection_head has no effect"),
        ("--replay_from_task 9", "switches replay off"),
        ("--replay_from_task 4 --stop_after 3", "switches replay off"),
        ("--batch_size 1", "switched off"),
        ("--buffer_size 1", "switched off"),
        ("--n_tasks 1", "one task"),
        ("--lr_scheduler multisteplr --lr_milestones 30", "--lr_milestones has no effect"),
        ("--lambda_x 0 --lambda_y 0 --lambda_ha 0", None),
        ("--hbr_replay 0 --hbr_stream 1 --lambda_y 5", None),
    ],
)
def test_idle_flags_get_a_warning(line, words, cli):
    for command in ([], ["sweep"]):
        status, _, err = cli(*command, *line.split(), "--dry_run")
        assert status == 0 and (words in err if words else "warning" not in err)


def test_a_real_run_warns_too(capsys):
    dualhsic.run(replay_from_task=9, **SHORT)
    assert "switches replay off" in capsys.readouterr().err
