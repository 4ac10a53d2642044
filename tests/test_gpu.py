"""What to run first on a GPU. It needs no dataset, and skips what needs a missing extra:

    python -m pytest tests/test_gpu.py -k cuda

Every test also runs on the CPU, so that it stays in working order between GPUs.
"""

import contextlib
import os
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import dualhsic
from dualhsic.config.general import Hardware
from dualhsic.datasets.utils.tasks import ImageSet
from dualhsic.studies.analysis.measuring import analyse
from dualhsic.studies.analysis.stored_run import StoredRun
from dualhsic.studies.bench.doctor import TOLERANCES
from dualhsic.training.building.registry import ADDONS, MODELS
from dualhsic.training.optimisation import Optimiser
from dualhsic.utils.errors import Interrupted
from dualhsic.utils.system.hardware import torch_configured
from helpers import (
    QUICK,
    REHEARSAL_MODELS,
    applicable,
    assert_same_run,
    make_model,
    no_waits_inside_torch,
    random_task,
    saved,
    scores_of,
    second_task_on,
    slow_except,
    take_step,
    write_digits,
)

FROZEN = ["frozen_lda", "ranpac", "refit", "simplecil"]
RIVALS = {name.rpartition("_")[2] for name in MODELS.bundled()}
METHODS = [*MODELS.bundled(), *(f"er_{name}" for name in ADDONS.bundled() if name not in RIVALS)]
RESNET = {"backbone": "resnet18", "width": 16, "image_size": 16}
SMALL = {"fisher_samples": 8, "ocm_views": 2}


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA GPU")
    return request.param


def settings_of(name, **settings):
    if name.endswith("_ocm") or name == "xder":
        pytest.importorskip("kornia")
    return applicable(name, **SMALL | settings)


def second_task(settings, device, in_float64=False):
    """After a batch of each of two tasks: the loss terms and the gradient, or a frozen model's scores."""
    model = make_model(**settings, device=device)
    if in_float64:
        model.double()
    with torch_configured(model.device, Hardware(deterministic=True)):
        for model.current_task in range(2):
            torch.manual_seed(0)
            model.begin_task(data := random_task(model, model.current_task))
            Optimiser(model).begin_epoch(0)
            terms = take_step(model, data)
            if settings["model"] in FROZEN or model.current_task == 0:
                model.finish_task(data)
                for classifier in model.classifiers.values() if settings["model"] in FROZEN else ():
                    classifier.fit(model, data)
        if settings["model"] in FROZEN:
            name, (images, _) = model.config.values["classifier"], next(random_task(model, 2).batches(8))
            return {}, scores_of(model, name, images)[:, :4].cpu().double()
    gradient = torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])
    return {name: term.item() for name, term in terms.items()}, gradient.cpu().double()


@pytest.fixture
def same_draws_everywhere(monkeypatch):
    """torch's generators give other numbers on each device, and in each precision."""
    for name, draw in (("rand_like", torch.rand), ("randn_like", torch.randn)):
        monkeypatch.setattr(torch, name, lambda like, draw=draw: draw(like.shape).to(like))


@pytest.mark.parametrize("name", METHODS)
def test_each_method_computes_what_float64_does(name, device, same_draws_everywhere, monkeypatch):
    # At this rate the first step's rounding does not grow into the second's.
    settings = settings_of(name, lr=1e-4, ssgd_dropout=0, buffer_size=16, width=4)
    terms, vector = second_task(settings, device)
    monkeypatch.setattr(torch.Tensor, "float", torch.Tensor.double)
    true_terms, true_vector = second_task(settings, "cpu", in_float64=True)
    of_terms, of_gradient = TOLERANCES["fp32"]
    assert terms == pytest.approx(true_terms, rel=of_terms, abs=1e-5)
    assert (vector - true_vector).norm() < of_gradient * true_vector.norm()


@pytest.mark.parametrize("amp", ["off", "fp16", "bf16"])
def test_the_papers_network_in_each_precision(amp, device):
    if (amp, device) == ("bf16", "cuda") and not torch.cuda.is_bf16_supported(including_emulation=False):
        pytest.skip("this card has no bf16")
    steps = []
    for place, precision in ((device, amp), ("cpu", "off")):
        model, data = second_task_on(place, "derpp_dualhsic", amp=precision, **RESNET)
        if steps:
            model.double()
        # A run's first steps overflow on purpose, to find the scale of the loss.
        model.precision.scaler = torch.amp.GradScaler(place, 256, enabled=model.precision.scales_loss)
        with torch_configured(model.device, Hardware(deterministic=True)):
            terms = {name: term.item() for name, term in take_step(model, data).items()}
        steps.append((terms, torch.cat([p.grad.flatten() for p in model.parameters()]).cpu().double()))
    (terms, gradient), (true_terms, true_gradient) = steps
    of_terms, of_gradient = TOLERANCES[amp.replace("off", "fp32")]
    assert "ha" in terms and terms == pytest.approx(true_terms, rel=of_terms)
    assert 0 < (gradient - true_gradient).norm() < of_gradient * true_gradient.norm()


@contextlib.contextmanager
def waiting_is_an_error(device):
    """A CPU has nothing to wait for, so there the operations are watched that would wait on a GPU."""
    if device == "cpu":
        with no_waits_inside_torch():
            yield
        return
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("amp", ["off", "fp16"])
@pytest.mark.parametrize("name", REHEARSAL_MODELS)
def test_a_step_does_not_synchronise(name, amp, device):
    model, data = second_task_on(device, name, amp=amp, width=4)
    take_step(model, data)
    with waiting_is_an_error(device):
        terms = take_step(model, data)
    assert all(term.isfinite() for term in terms.values())


OTHER_STEPS = {
    "temporal_hsic": {"addons": "temporal_hsic"},
    "the plain formulas": {"estimator": "cka"},
    "both batches, shuffled": {"placebo": True, "hbr_stream": 1},
    "shared classes": {"use_cl_mask": True},
}


@pytest.mark.parametrize("name", OTHER_STEPS)
def test_the_other_ways_of_a_step_do_not_synchronise(name, device):
    model, data = second_task_on(device, "er_dualhsic", width=4, **OTHER_STEPS[name])
    if name == "shared classes":
        # So many that torch's `isin` would sort them.
        model.problem = replace(model.problem, shared_classes={1: [0, 1] * 20})
    take_step(model, data)
    with waiting_is_an_error(device):
        terms = take_step(model, data)
    assert all(term.isfinite() for term in terms.values())


@pytest.mark.parametrize("estimator", ["cca", "biased", "cka"])
def test_the_measure_alone_does_not_synchronise(estimator, device):
    a, b = torch.randn(2, 8, 5, device=device, requires_grad=True)
    with waiting_is_an_error(device):
        dualhsic.hsic(a, b, estimator=estimator).backward()


RECIPES = {
    "fp16": {"model": "derpp_dualhsic", "amp": "fp16", "optim_mom": 0.9},
    "auto": {"model": "derpp_dualhsic", "amp": "auto", **RESNET, "image_size": 8},
    "best": {"preset": "best", "rotations": True, "feature_width": 8},
}


@pytest.mark.parametrize("name", slow_except([*METHODS, *RECIPES], "er_dualhsic", "icarl", "refit", "fp16"))
def test_a_run_that_is_stopped_within_a_task_resumes_exactly(name, device, monkeypatch):
    short = QUICK | {"n_epochs": 1, "train_per_class": 16, "stop_after": 2, "deterministic": True}
    settings = short | RECIPES[name] if name in RECIPES else settings_of(name, **short)
    calls, learn = [], ImageSet.batch
    dualhsic.run(run_dir="whole", device=device, **settings)

    def stop_in_the_last_task(images, positions):
        if images.labels.max() > 1 and not calls:
            calls.append(os.kill(os.getpid(), signal.SIGTERM))
        return learn(images, positions)

    monkeypatch.setattr(ImageSet, "batch", stop_in_the_last_task)
    with pytest.raises(Interrupted):
        dualhsic.run(run_dir="parts", device=device, **settings)
    assert saved("parts")["position"]["step"] == 1
    dualhsic.run(run_dir="parts", device=device, resume=True)
    assert_same_run("whole", "parts")


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"model": "derpp_dualhsic", "amp": "auto", "n_epochs": 3, **RESNET, "image_size": 8},
        {"model": "ranpac", "ranpac_width": 50, "backbone": "smallcnn", "image_size": 8},
    ],
    ids=lambda settings: settings["model"],
)
def test_a_trained_model_predicts_alike_on_both_devices_and_in_onnx(settings, device, cli):
    files = write_digits("set", dict.fromkeys(range(10), 4))
    dualhsic.run(run_dir="run", device=device, train_per_class=32, non_verbose=True, **settings)
    (names, chances), (cpu_names, cpu_chances) = (
        zip(*dualhsic.load_model("run", place).predict(files), strict=True) for place in (device, "cpu")
    )
    assert names == cpu_names and chances == pytest.approx(cpu_chances, abs=1e-4)
    assert "all images" in cli("evaluate", "run", "--device", device)[1]
    onnxruntime = pytest.importorskip("onnxruntime")
    pytest.importorskip("onnxscript")
    status, _, err = cli("export", "run")
    assert status == 0, err
    session = onnxruntime.InferenceSession("model.onnx", providers=["CPUExecutionProvider"])
    (exported,) = session.run(None, {"images": np.stack([Image.open(file).convert("RGB") for file in files])})
    assert exported.max(1) == pytest.approx(chances, abs=1e-3)


@pytest.mark.slow
def test_a_transformer_is_tuned_repeatably_at_another_size_than_its_own(device):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "patch_size": 8}
    transformers.Dinov2Model(transformers.Dinov2Config(image_size=40, **sizes)).save_pretrained("net")
    transformers.BitImageProcessor().save_pretrained("net")
    settings = {"model": "sgd", "backbone": "hf:net", "input_size": 16, "n_epochs": 1, "stop_after": 1}
    for folder in ("one", "other"):
        dualhsic.run(run_dir=folder, device=device, deterministic=True, train_per_class=16, **settings)
    assert_same_run("one", "other")


@pytest.mark.slow
def test_an_analysis_gives_the_cpus_figures(device):
    settings = {
        "model": "er_dualhsic",
        "placebo": True,
        "estimator": "cka",
        "savecheck": "task",
        "stop_after": 2,
    }
    dualhsic.run(run_dir="run", device=device, **settings | QUICK)
    ours, theirs = (analyse(StoredRun(Path("run"), {"device": name}), 100, 2, ()) for name in (device, "cpu"))
    assert not ours["left_out"] and ours["gradient_shares"] == pytest.approx(
        theirs["gradient_shares"], rel=0.02
    )
    for name, tolerance in (("hsic_labels", 1e-3), ("cka_labels", 1e-3), ("probe_accuracy", 3)):
        assert ours["layers"][-1][name] == pytest.approx(theirs["layers"][-1][name], abs=tolerance)
