"""Tasks that have training images of other tasks' classes."""

import os
import signal
from collections import Counter

import numpy as np
import pytest
import torch

import dualhsic
from dualhsic.training.building.resolve import resolve
from dualhsic.training.start import load_tasks
from dualhsic.training.storage.checkpoint import task_name
from dualhsic.utils.errors import Interrupted
from helpers import QUICK, ROOT, applicable, assert_same_run, at_step, flags, slow_except

REPEATS = {"plugin": str(ROOT / "examples/own_repeats.py"), "dataset": "repeated-digits"}
DATASET = """
from dualhsic.datasets.seq_digits import SeqDigits

@register_dataset
class Mine(SeqDigits):
    NAME = "mine"
    def task_of_each_image(self, train, problem): return {}
"""


def rows_by_task(tasks, part):
    return [
        set(part.of_task(tasks.problem, task).rows.tolist()) for task in range(len(tasks.problem.task_ends))
    ]


@pytest.mark.parametrize("sizes", [{}, {"task_sizes": "5,2,3"}])
def test_blur_deals_its_share_out_evenly_and_leaves_the_test_set_alone(sizes):
    plain, blurry, other_seed = (
        load_tasks(resolve(sizes | own)) for own in ({}, {"blur": 30}, {"blur": 30, "seed": 1})
    )
    before, after = rows_by_task(plain, plain.train), rows_by_task(blurry, blurry.train)
    assert Counter(row for rows in after for row in rows) == Counter(row for rows in before for row in rows)
    for task, own in enumerate(before):
        given_away = [len(own & rows) for other, rows in enumerate(after) if other != task]
        assert sum(given_away) == round(0.3 * len(own)) and max(given_away) - min(given_away) <= 1
    assert rows_by_task(blurry, blurry.evaluation) == rows_by_task(plain, plain.evaluation)
    assert rows_by_task(other_seed, other_seed.train) != after


def test_the_example_repeats_classes():
    tasks = load_tasks(resolve(REPEATS))
    classes = [set(tasks.train.of_task(tasks.problem, task).labels.tolist()) for task in range(5)]
    assert classes == [{0, 1}, {2, 3}, {0, 1, 4, 5}, {2, 3, 6, 7}, {4, 5, 6, 7, 8, 9}]


def test_a_method_without_a_buffer_forgets_less_when_classes_come_again():
    settings = {"model": "sgd", "n_epochs": 3, "width": 8, "non_verbose": True}
    plain, blurry = (dualhsic.run(run_dir=f"at{blur}", blur=blur, **settings) for blur in (0, 60))
    assert plain["class_il"]["accuracy"] < 25 and blurry["class_il"]["accuracy"] > 50


@pytest.mark.parametrize(
    ("model", "more"),
    slow_except(
        [
            ("derpp_dualhsic", {}),
            ("er", {"buffer_policy": "herding", "classifier": "lda", "validation": 20}),
            ("clser", {"classifier": "ncm", "eval_every": 2}),
            ("agem", {"addons": "kd"}),
            ("gdumb", {}),
            ("ewc_on", {}),
            ("no_replay", {}),
        ],
        "derpp_dualhsic",
    ),
)
def test_a_blurry_run_resumes_exactly(model, more, monkeypatch):
    settings = applicable(model, **QUICK, blur=20, buffer_size=40, stop_after=3, fitting_epochs=3) | more
    dualhsic.run(run_dir="whole", **settings)
    at_step(monkeypatch, [8], lambda _: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(Interrupted):
        dualhsic.run(run_dir="parts", **settings)
    dualhsic.run(run_dir="parts", resume=True)
    assert_same_run("whole", "parts")
    assert np.isfinite(dualhsic.run(run_dir="parts", resume=True, stop_after=5)["class_il"]["accuracy"])


def test_a_blurry_run_has_the_figures_of_bang_et_al(cli, without_figures):
    """Each task's model predicts every test image, and the figures follow the slow way."""
    settings = {"model": "er", "dataset": "seq-digits", "blur": 30, "n_tasks": 3, "task_sizes": "4,3,3"}
    result = dualhsic.run(run_dir="run", savecheck="task", **settings, **QUICK | {"n_epochs": 6})
    test = load_tasks(resolve(settings)).evaluation
    pixels = torch.from_numpy(test.pixels(np.arange(len(test))))
    truth, overall, by_task = np.array(result["data"]["class_names"])[test.labels], [], []
    for task in (1, 2, 3):
        model = dualhsic.load_model(f"run/{task_name(task)}").model.eval()
        is_right = model(model.transform.normalise(pixels)).argmax(1).numpy() == test.labels
        by_class = [100 * is_right[truth == name].mean() for name in result["data"]["class_names"]]
        overall.append(100 * is_right.mean())
        by_task.append([np.mean(by_class[:4]), np.mean(by_class[4:7]), np.mean(by_class[7:])])
    forgetting = np.mean([max(row[task] for row in by_task[:2]) - by_task[2][task] for task in (0, 1)])
    assert result["average_incremental_accuracy"] == pytest.approx(np.mean(overall))
    assert (result["top1"], result["all_classes"]["forgetting"]) == pytest.approx((overall[-1], forgetting))
    assert f"{overall[-1]:.2f}" in cli("report", "run")[1]


@pytest.mark.slow
def test_a_blurry_run_is_analysed_and_reported_apart(cli, without_figures):
    for blur in (0, 20):
        dualhsic.run(run_dir=f"runs/{blur}", model="er_dualhsic", blur=blur, **QUICK)
    assert cli("analyse", "runs/20")[0] == 0
    assert "blur" in cli("report", "runs")[1]


@pytest.mark.parametrize("model", ["er_ace", "xder_rpc", "xder", "icarl", "bic", "lwf"])
@pytest.mark.parametrize("mixing", [{"blur": 10}, REPEATS])
def test_a_method_that_needs_a_class_in_one_task_says_why(model, mixing, cli):
    status, _, err = cli(*flags(model=model, **mixing))
    assert status == 2 and f"{model} needs each class to come in one task alone" in err


@pytest.mark.parametrize(
    ("words", "message"),
    [("--blur 10 --n_tasks 1", "this run has one"), ("--blur 100", "--blur"), ("--blur -1", "--blur")],
)
def test_a_blur_without_meaning_is_refused(words, message, cli):
    status, _, err = cli("--model", "er", *words.split())
    assert status == 2 and message in err


@pytest.mark.parametrize("answer", ["[0, 1]", "train.labels", "train.labels / 2", "train.labels * 0"])
def test_a_datasets_wrong_answer_is_named(answer, plugin, cli):
    status, _, err = cli("--plugin", plugin(DATASET.format(answer)), "--dataset", "mine", "--model", "er")
    assert status == 2 and "task_of_each_image must return" in err


def test_a_stream_with_masked_classes_is_explained(plugin, cli):
    file = plugin("""
    from dualhsic.models.utils.rehearsal import with_buffer

    @register_model
    class Mine(Derpp):
        NAME = "mine"
        def stream_of(self, data): return with_buffer(self, data)
    """)
    status, _, err = cli("--plugin", file, "--model", "mine", "--use_cl_mask", *flags(**QUICK))
    assert status == 2 and "stream_of has put images of 0, 1 into task 2" in err and "--lr" not in err
