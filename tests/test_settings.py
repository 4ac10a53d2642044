import csv
import re
import subprocess
import sys
from pathlib import Path

import pytest

from dualhsic.commands import PURPOSES, training_flags
from dualhsic.commands.parsing import Parser
from dualhsic.config.setting import declared_in
from dualhsic.training.building.declarations import all_groups
from dualhsic.training.building.registry import DATASETS, MODELS
from dualhsic.training.building.resolve import resolve, settings_taken
from helpers import MAIN, ROOT, applicable, run_main


def config_of(line):
    parser = Parser("", "")
    training_flags.add_training_flags(parser, line.split())
    return resolve(training_flags.given_settings(parser, parser.read(line.split())))


def assert_has(config, **expected):
    assert {name: config.values[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--model derp", "Did you mean derpp?"),
        ("--dataset cifar100", "Did you mean seq-cifar100?"),
        ("--backbone resnet-1", "Did you mean resnet18?"),
        ("--bufer_size 5", "Did you mean --buffer_size?"),
        ("swep", "Did you mean sweep?"),
        ("--lr nan", "finite"),
        ("--lr -1e-3", "above 0"),
        ("--lr", "needs a value"),
        ("--seed 1 2", "sweep"),
        ("--n_epochs 1.5", "whole number"),
        ("--buffer_size 0", "at least 1"),
        ("--buffer_size 1000000000000", "GB of memory"),
        ("--validation 100", "below 100"),
        ("--use_cl_mask maybe", "0, 1, true or false"),
        ("--lambda_ha -0.75", "--lambda_ha 0.0015"),
        ("--device cuda:99", "not available"),
        ("--device 0,1", "one device"),
        ("--n_tasks 11", "only 10 classes"),
        ("--stop_after 6", "only 5 tasks"),
        ("--hbr_layers 0,9", "layers 0 to 3"),
        ("--ha_layers 3,-1", "twice"),
        ("--custom_class_order 0-8", "lacks 9"),
        ("--permute_classes --custom_class_order 0-9", "exclude"),
        ("--model er --alpha 0.1", "er would ignore --alpha"),
        ("--model sgd --buffer_size 5", "sgd would ignore --buffer_size"),
        ("--model derpp --lambda_x 0.1", "derpp would ignore --lambda_x"),
        ("--backbone efficientnet-b2 --width 8", "would ignore --width"),
        ("--backbone resnet18 --batch_size 1", "BatchNorm"),
        ("--lr_milestones 3", "needs --lr_scheduler"),
        ("--optimizer adam --optim_mom 0.9", "needs --optimizer sgd"),
        ("--resume", "needs --run_dir"),
        ("--dataset seq-digits --data_path .", "embedded"),
        ("--dataset seq-folder", "needs --data_path"),
        ("--dataset seq-folder --data_path nowhere", "does not exist"),
        ("--pretrained nowhere.pt", "no checkpoint"),
        ("--plugin nowhere.py", "not a Python file"),
        ("--label_perc 0.1", "--label_perc is a flag of Mammoth"),
        ("--joint 1", "--model joint"),
        ("--k_type_y gaussian", "only --k_type_y linear"),
        ("--interact_hsic -1 --lambda_ha 1", "the same thing"),
    ],
)
def test_mistakes_end_with_status_2_before_anything_is_written(line, words, cli):
    status, out, err = cli(*line.split())
    assert (status, out) == (2, "") and words in err
    assert not Path("data/results").exists()


@pytest.mark.slow
def test_a_real_process_shows_no_traceback():
    process = run_main("--lr", "0")
    assert (process.returncode, process.stderr) == (2, "error: --lr must be above 0, not 0.\n")


@pytest.mark.parametrize("command", [[], *([name] for name in PURPOSES if name != "pretrain")])
def test_help_needs_no_torch(command):
    process = subprocess.run(
        [sys.executable, "-X", "importtime", MAIN[1], *command, "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "usage: python main.py" in process.stdout and " torch" not in process.stderr


def test_help_is_short_and_grows_with_what_is_named(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    short, der, whole = (cli(*line.split())[1] for line in ("--help", "--model der -h", "--help all"))

    def listed(text):
        return set(re.findall(r"^  (?:-O\b.*, )?--(\w+)", text, re.MULTILINE))

    assert len(short.splitlines()) <= 85 and {"model", "dataset", "buffer_size"} <= listed(short)
    every_flag = declared_in(all_groups()).keys()
    assert "--help all" in short and listed(whole) >= every_flag
    assert (
        {"alpha", "minibatch_size"} <= listed(der) - listed(short) <= settings_taken({"model": "der"}).keys()
    )
    assert "buffer_size" not in listed(cli("--model", "sgd", "--help")[1])


def test_help_shows_groups_and_the_chosen_defaults(cli):
    out = " ".join(cli("--model", "er", "--dataset", "seq-cifar100", "--help")[1].split())
    assert "optimisation: --lr X learning rate (default: 0.1)" in out and "a task (default: 50)" in out


def test_every_cell_of_the_paper_resolves_and_the_help_marks_what_varies():
    rows = list(csv.DictReader((ROOT / "studies/reports/paper_results.csv").read_text().splitlines()))
    assert len({row["model"] for row in rows} & set(MODELS.bundled())) == 20
    cells = [(row["model"], row["dataset"], row["buffer_size"] or 1) for row in rows]
    cells += [("derpp_dualhsic", dataset, 500) for dataset in DATASETS.bundled()]
    cells += [(model, dataset, 500) for model in MODELS.bundled() for dataset in ("seq-mnist", "seq-cifar10")]
    varying = set()
    for model, dataset, size in cells:
        config = resolve(applicable(model, dataset=dataset, buffer_size=size))
        varying |= {name for name, value in config.values.items() if value != config.settings[name].default}
    config = resolve({"dataset": "seq-cifar10", "backbone": "resnet32"})
    varying |= {name for name, value in config.values.items() if value != config.settings[name].default}
    assert (
        varying - {"model", "dataset", "minibatch_size", "ranpac_width", "known_classes"}
        == training_flags.VARYING
    )


def test_published_settings_and_their_precedence():
    line = "--model derpp_dualhsic --dataset seq-cifar10 --buffer_size"
    assert_has(
        published := config_of(f"{line} 500"), lr=0.03, alpha=0.2, beta=0.5, batch_size=32, n_epochs=50
    )
    assert published.borrowed == {}
    assert config_of(f"{line} 100 --lr 1").borrowed == dict.fromkeys(
        ["alpha", "beta"], "seq-cifar10, buffer 200"
    )
    assert_has(config_of(f"{line} 500 --preset cpu"), alpha=0.1, width=16, n_epochs=6, train_per_class=500)
    assert_has(config_of(f"{line} 500 --preset cpu --alpha 0.7 --batch-size=8"), alpha=0.7, minibatch_size=8)
    assert_has(config_of("--model derpp"), use_cl_mask=False, replay_from_task=1, replay_bn_repeats=1)
    assert_has(config_of("--dataset seq-cifar100 --preset cpu"), lr_scheduler=None, lr_milestones=())
    assert_has(
        config_of("--dataset seq-miniimg"),
        backbone="efficientnet-b2",
        image_size=84,
        n_tasks=20,
        n_epochs=80,
        minibatch_size=128,
        lr_milestones=(35, 60, 75),
        sched_multistep_lr_gamma=0.2,
        lambda_y=0.1,
    )


def test_mammoth_command_lines():
    config = config_of(
        "--model er-ace --dataset seq-cifar100 --buffer_size=500 --lr 0.1 --lr_scheduler multisteplr "
        "--lr_milestones 10 20 --permute-classes true --non_verbose --debug_mode 0 -O 1 --device 0 "
        "--backbone reduced-resnet18 --savecheck task --num_workers 4 --model_config best"
    )
    assert_has(config, model="er_ace", lr_milestones=(10, 20), permute_classes=True, non_verbose=True)
    assert_has(config, debug_mode=False, tf32=True, backbone="resnet18", width=20)


def test_the_authors_command_line_is_our_default():
    theirs = config_of(
        "--dataset=seq-cifar100 --model=derpp_hsic --buffer_size=500 --lr=0.03 --alpha=0.1 --beta=0.5 "
        "--optim=sgd --log-filename a/b.txt --lambda_x=0.001 --lambda_y=0.05 --seed=12345 "
        "--interact_hsic=-0.75 --buffer_hsic=1.0 --current_hsic=-1.0 --use_cl_mask --use_siam "
        "--hsic_features_to_include=0_1_2_3_4 --gpu_id=0"
    )
    ours = config_of("--model derpp_dualhsic --dataset seq-cifar100 --seed 12345")
    assert theirs.identity() == ours.identity()
    unprojected = config_of("--model derpp_hsic --lambda_x 0.01 --interact_hsic -2 --use_siam --no_projector")
    assert_has(unprojected, lambda_ha=0.02, projection_head=False, use_cl_mask=False, ha_layers=(-1,))


def test_a_buffer_that_grows_takes_the_published_values_of_its_final_size():
    given = {"model": "derpp", "dataset": "seq-cifar10"}
    exact, near = (resolve(given | {"buffer_per_class": count}) for count in (20, 25))
    assert exact.values["alpha"] == near.values["alpha"] == 0.1 and not exact.borrowed
    assert near.borrowed["alpha"] == "seq-cifar10, buffer 200"


@pytest.mark.parametrize("line", ["icarl --minibatch_size 7", "frozen_lda --optim_wd 0.5"])
def test_a_flag_that_this_model_leaves_idle_gets_a_warning(line, cli):
    assert f"{line.split()[1]} has no effect" in cli("--model", *line.split(), "--dry_run")[2]


def test_another_librarys_flag_gets_no_far_fetched_suggestion(cli):
    assert "Did you mean" not in cli("--fix_bn")[2] and "Use --task_sizes" in cli("--init_cls", 50)[2]


@pytest.mark.parametrize("written", ["{}", "“{}”", "\u2018{}\u2019  # mine", '"{}"'])
def test_a_config_file_keeps_the_apostrophe_in_a_path(written, cli):
    name = "Bob\u2019s “best” photos"
    Path("flags.yaml").write_text(f"data_path:\xa0{written.format(name)}\r\n")
    assert f" {name} --config" in cli("--config", "flags.yaml", "--dry_run")[1]


def test_yaml_is_read_without_libyaml(cli, monkeypatch):
    monkeypatch.delattr("yaml.CBaseLoader", raising=False)
    Path("flags.yaml").write_text("lr: 0.25\n")
    assert "0.25" in cli("--config", "flags.yaml", "--dry_run")[1]


def test_clsers_averages_act_even_where_nothing_is_replayed():
    idle = resolve({"model": "clser", "stop_after": 1, "buffer_policy": "herding"}).idle
    assert "reg_weight" in idle and not idle.keys() & {"stable_model_alpha", "stable_model_update_freq"}
