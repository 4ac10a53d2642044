"""Users' own classifiers and buffer policies, and the hooks of their add-ons."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.neighbors import NearestCentroid

import dualhsic
from dualhsic.utils.errors import Interrupted
from helpers import QUICK, ROOT, assert_same_run, at_step, flags, load, result_of, saved, write_classes

CLASSIFIER, POLICY = (str(ROOT / f"examples/own_{name}.py") for name in ("classifier", "buffer_policy"))


@pytest.mark.slow
def test_a_classifier_is_fitted_stored_extended_reported_and_exported(plugin, cli):
    write_classes(Path("set"), dict.fromkeys("abcd", 10))
    files = sorted(write_classes(Path("more"), dict.fromkeys("ef", 10), seed=1).glob("*/*.png"))
    own = {"model": "sgd", "backbone": "smallcnn", "image_size": 8, "freeze": "all", "n_epochs": 1}
    dualhsic.run(run_dir="first", data_path="set", plugin=CLASSIFIER, classifier="task_means", **own)
    dualhsic.run(run_dir="second", extend="first", data_path="more", plugin=CLASSIFIER)
    trained, tasks = (
        dualhsic.load_model("second"),
        [load("seq-folder", p, image_size=8) for p in ("set", "more")],
    )

    def features(images):
        inputs = trained.model.transform.normalise(torch.from_numpy(np.array(images)))
        return trained.model.net(inputs).features[-1].detach()

    known = torch.cat([features(own.train.pixels(slice(None))) for own in tasks])
    names = [own.problem.class_names[label] for own in tasks for label in own.train.labels]
    images = np.stack([Image.open(file) for file in files])
    expected = NearestCentroid().fit(known, names).predict(features(images)).tolist()
    assert [name for name, _ in trained.predict(files)] == expected
    assert "task_means" in cli("report", "first", "--plugin", CLASSIFIER)[1]
    onnxruntime = pytest.importorskip("onnxruntime")
    assert cli("export", "second", "--plugin", CLASSIFIER)[0] == 0
    (chances,) = onnxruntime.InferenceSession("model.onnx").run(None, {"images": images})
    assert ["abcdef"[n] for n in chances.argmax(1)] == expected
    plugin.forget()
    assert "add --plugin FILE" in cli("predict", "second", files[0])[2]


@pytest.mark.parametrize("model", ["derpp", "xder_rpc", "icarl"])
def test_a_buffer_policy_fills_the_buffer_and_resumes(model, plugin, monkeypatch):
    own = QUICK | {"model": model, "buffer_size": 20, "buffer_policy": "recent", "recent_share": 0.25}
    dualhsic.run(run_dir="whole", plugin=POLICY, stop_after=3, **own)
    assert (saved("whole")["model"]["weights"]["buffer.labels"] >= 4).sum() == 5
    at_step(monkeypatch, [9], lambda _: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(Interrupted):
        dualhsic.run(run_dir="parts", stop_after=3, **own)
    dualhsic.run(run_dir="parts", resume=True)
    assert_same_run("whole", "parts")


def test_a_sweep_gives_a_parts_flags_to_that_part_alone(plugin, cli):
    words = "--model er --buffer_policy recent herding --recent_share 0.1 0.2 --classifier lda growing"
    status, out, _ = cli("sweep", "--plugin", POLICY, *words.split(), "--growing_ridge", 1, 2, "--dry_run")
    assert status == 0 and len(out.splitlines()) == 3 * 3


def test_a_choice_beyond_the_buffer_is_refused(plugin, cli):
    file = plugin("""
    @register_buffer_policy
    class All(BufferPolicy):
        NAME = "all"
        def choose(self, model, data, labels, size): return range(len(labels))
    """)
    status, _, err = cli("--plugin", file, "--buffer_policy", "all", "--buffer_size", 9, *flags(**QUICK))
    assert status == 2 and "must choose up to 9 positions" in err


ADDON = """
@register_addon
class Mine(RehearsalModel):
    NAME = "mine"
    def remember(self, step, images): {}
    def end_task(self, data): pass
"""
BASES = [{"model": "derpp"}, {"model": "derpp", "buffer_policy": "herding"}, {"model": "xder_rpc"}]


@pytest.mark.parametrize("base", BASES)
def test_an_overridden_hook_leaves_the_buffer_to_its_policy(base, plugin, cli):
    settings = QUICK | base | {"buffer_size": 20, "stop_after": 2}
    dualhsic.run(run_dir="plain", **settings)
    dualhsic.run(run_dir="mine", addons="mine", plugin=plugin(ADDON.format("pass")), **settings)
    assert_same_run("plain", "mine")
    file = plugin(ADDON.format("self.buffer.add_data(images, step.stream.labels, step.stream.logits)"))
    status, _, err = cli("--plugin", file, "--addons", "mine", *flags(**settings))
    assert status == 2 and "write a BufferPolicy" in err


@pytest.mark.parametrize(("model", "hook"), [("icarl", "end_task"), ("clser", "remember")])
def test_an_add_on_that_would_cut_off_a_hook_is_refused(model, hook, plugin, cli):
    status, _, err = cli("--plugin", plugin(ADDON.format("pass")), "--model", model, "--addons", "mine")
    assert status == 2 and f"Call super().{hook}" in err


def test_xder_records_the_policy_that_it_follows():
    dualhsic.run(run_dir="run", model="xder_rpc", stop_after=1, **QUICK)
    assert result_of("run")["config"]["buffer_policy"] == "balanced"
