"""The networks of transformers, timm and torchvision, against those libraries."""

import contextlib
import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import transformers
from PIL import Image
from safetensors.torch import load_file, save_file
from sklearn.datasets import load_sample_images
from torch.nn import functional as F

import dualhsic
from dualhsic.backbone.libraries.repeatable import ResizingByProducts
from dualhsic.config.general import Hardware
from dualhsic.datasets.reading.decoding import decode, fit
from dualhsic.training.building.resolve import resolve
from dualhsic.training.cost import forward_flop
from dualhsic.training.experiment import Run
from dualhsic.training.pretrained import load_weights
from dualhsic.training.start import Start, load_tasks
from dualhsic.training.storage.migrations import migrated_description
from dualhsic.training.storage.saved_run import saved_config
from dualhsic.utils.system.hardware import torch_configured
from helpers import as_release, load, make_model, reach_task, run_main, saved

SMALL = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 16}
VIT = SMALL | {"patch_size": 8, "image_size": 32}
MEAN, STD = [0.1, 0.5, 0.7], [0.3, 0.2, 0.4]
TINY = {"input_size": 32, "train_per_class": 4, "non_verbose": True}


def save_model(kind="ViTForImageClassification", options=VIT, **saving):
    torch.manual_seed(0)
    model = getattr(transformers, kind)
    (model := model(model.config_class(**options)).eval()).save_pretrained("my model", **saving)
    transformers.ViTImageProcessor(image_mean=MEAN, image_std=STD).save_pretrained("my model")
    return model


def start_run():
    config = resolve({"model": "er_dualhsic", "backbone": "hf:my model", "image_size": 32, **TINY})
    tasks = load_tasks(config)
    return Run(Start(config), tasks, torch.device("cpu")).model.eval(), tasks


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("ViTForImageClassification", VIT),
        ("Dinov2Model", VIT),
        ("ResNetForImageClassification", {"hidden_sizes": [8, 16], "depths": [1, 1], "embedding_size": 8}),
        (
            "SwinForImageClassification",
            {"embed_dim": 8, "depths": [1, 1], "num_heads": [1, 2], "window_size": 2},
        ),
        ("CLIPModel", {"vision_config": VIT, "text_config": SMALL | {"vocab_size": 9}}),
    ],
)
def test_a_transformers_model_gives_its_own_features(kind, options):
    theirs = save_model(kind, options, max_shard_size="20KB" if "ViT" in kind else "1GB")
    model, tasks = start_run()
    images, _ = tasks.train.batch(np.arange(3))
    inputs = ((images / 255 - torch.tensor(MEAN)) / torch.tensor(STD)).permute(0, 3, 1, 2)
    output = getattr(theirs, "vision_model", theirs.base_model)(inputs)
    expected = output.last_hidden_state[:, 0] if "ViT" in kind else output.pooler_output.flatten(1)
    ours = model.run_net(model.transform.normalise(images)).features[-1]
    torch.testing.assert_close(ours, expected, atol=1e-4, rtol=1e-4)
    assert model.train().observe(*reach_task(model, 1))["hbr_y"].isfinite()


SIZE = {"size": {"height": 32, "width": 32}, "do_center_crop": False}
MOBILE = {"hidden_sizes": [8, 8, 8], "neck_hidden_sizes": [8] * 7, "num_attention_heads": 1}
EFFICIENT = {"width_coefficient": 0.1, "depth_coefficient": 0.1, "hidden_dim": 128, "batch_norm_eps": 1e-3}
UNUSUAL = {
    "IJepa": (VIT, "ViTImageProcessor", {}),
    "MobileViT": (MOBILE | {"initializer_range": 0.3}, "MobileViTImageProcessor", {}),
    "EfficientNet": (
        EFFICIENT | {"initializer_range": 0.6},
        "EfficientNetImageProcessor",
        {"image_std": STD},
    ),
}


def save_unusual(family):
    options, processor, own = UNUSUAL[family]
    model = save_model(f"{family}ForImageClassification", options)
    for norm in (layer for layer in model.modules() if isinstance(layer, torch.nn.BatchNorm2d)):
        torch.nn.init.ones_(norm.weight)
    model.save_pretrained("my model")
    (processor := getattr(transformers, processor)(**SIZE, **own)).save_pretrained("my model")
    model.classifier = torch.nn.Identity()
    return model, processor


@pytest.mark.parametrize("family", UNUSUAL)
def test_preprocessing_and_pooling_are_the_librarys(family):
    """I-JEPA averages its tokens, MobileViT reads BGR, and EfficientNet divides by the deviation twice."""
    (theirs, processor), (model, _) = save_unusual(family), start_run()
    images = np.random.default_rng(0).integers([256, 150, 50], size=(3, 32, 32, 3), dtype=np.uint8)
    expected = theirs(**processor(images=list(images), return_tensors="pt")).logits
    ours = model.run_net(model.transform.normalise(torch.from_numpy(images))).features[-1]
    assert (ours - expected).norm() < 1e-3 * (expected - expected.mean(0)).norm()


def test_a_folder_with_the_processor_of_a_whole_clip_model():
    save_model("CLIPModel", {"vision_config": VIT, "text_config": SMALL | {"vocab_size": 9}})
    Path("my model/preprocessor_config.json").unlink()
    images = transformers.CLIPImageProcessor(image_mean=MEAN, image_std=STD)
    transformers.CLIPProcessor(images, transformers.CLIPTokenizer()).save_pretrained("my model")
    assert not Path("my model/preprocessor_config.json").exists()
    problem = start_run()[0].problem
    assert (list(problem.mean), list(problem.std)) == (MEAN, STD)


def test_a_model_whose_pooling_we_cannot_match_is_refused(cli):
    save_model("VitDetModel", VIT | {"pretrain_image_size": 32})
    status, _, err = cli("--preset", "pretrained", "--backbone", "hf:my model", "--input_size", 32)
    assert status == 2 and "cannot match how transformers would pool" in err


def test_a_stored_run_keeps_the_pooling_that_it_began_with():
    theirs, _ = save_unusual("IJepa")
    dualhsic.run(run_dir="run", preset="pretrained", backbone="hf:my model", model="simplecil", **TINY)
    inputs, content = torch.randn(2, 3, 32, 32), saved("run")
    tokens = theirs.base_model(inputs).last_hidden_state
    torch.testing.assert_close(features(dualhsic.load_model("run").model, inputs)[-1], tokens.mean(1))
    # Release 0.3 stored the model's files alone.
    content["backbone_files"] = {k: v for k, v in content["backbone_files"].items() if k.endswith(".json")}
    torch.save(as_release(content, "0.4"), "run/checkpoint.pt")
    torch.testing.assert_close(features(dualhsic.load_model("run").model, inputs)[-1], tokens[:, 0])


@pytest.mark.parametrize(
    "resize",
    [
        lambda maps: F.interpolate(maps, (3, 9), mode="bicubic"),
        lambda maps: F.interpolate(maps, size=(4, 2), mode="bicubic", antialias=True),
        lambda maps: F.interpolate(maps, scale_factor=1.7, mode="bilinear", align_corners=True),
        lambda maps: F.adaptive_avg_pool2d(maps, (2, 3)),
    ],
)
def test_resizing_by_products_is_torchs_resizing(resize):
    maps, found = torch.randn(2, 3, 5, 7, dtype=torch.float64, requires_grad=True), []
    for way in (contextlib.nullcontext(), ResizingByProducts()):
        with way:
            resized = resize(maps)
        found.append((resized, *torch.autograd.grad(resized.sin().sum(), maps)))
    torch.testing.assert_close(*found)
    assert found[0][0].grad_fn.name() != found[1][0].grad_fn.name()


def test_deterministic_tuning_needs_no_gradient_that_cuda_cannot_repeat():
    """On torch's meta device, which stands in for a GPU."""
    save_model("Dinov2Model", VIT | {"image_size": 40})
    net = make_model("sgd", backbone="hf:my model", input_size=16, device="meta").net
    with torch_configured(torch.device("meta"), Hardware(deterministic=True)):
        nodes, seen = [net(torch.zeros(2, 3, 16, 16, device="meta")).logits.grad_fn], set()
    while nodes:
        if (node := nodes.pop()) and node not in seen:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
    names = {node.name() for node in seen}
    assert "ConvolutionBackward0" in names and not [name for name in names if "Upsample" in name]


def test_a_run_needs_neither_its_source_nor_this_versions_names():
    save_model("Dinov2Model")
    dualhsic.run(run_dir="run", preset="pretrained", backbone="hf:my model", model="simplecil", **TINY)
    published, content = load_file("my model/model.safetensors"), saved("run")
    shutil.rmtree("my model")
    before = dualhsic.load_model("run").model.state_dict()
    weights = {key: v for key, v in content["model"]["weights"].items() if not key.startswith("net.body.")}
    content["model"]["weights"] = weights | {f"net.body.{key}": v for key, v in published.items()}
    torch.save(content, "run/checkpoint.pt")
    torch.testing.assert_close(dualhsic.load_model("run").model.state_dict(), before)


def edit_config(**changes):
    path = Path("my model/config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda: os.truncate("my model/model.safetensors", 9000), "model.safetensors is damaged"),
        (lambda: os.truncate("my model/config.json", 20), "config.json is damaged"),
        (lambda: Path("my model/preprocessor_config.json").unlink(), "has no preprocessor_config.json"),
        (lambda: edit_config(hidden_size=32), "of another shape"),
        (lambda: edit_config(num_hidden_layers=4), "missing"),
        (lambda: edit_config(num_hidden_layers=2), "unknown"),
        (lambda: edit_config(model_type="bert", vocab_size=9), "no vision model"),
        (lambda: shutil.rmtree("my model"), "neither a folder nor a name"),
        (lambda: edit_config(model_type="mine", auto_map={"AutoConfig": "code.C"}), "cannot build"),
    ],
)
def test_a_spoilt_model_is_named_and_its_code_never_runs(spoil, words, cli):
    save_model()
    Path("my model/code.py").write_text("open('ran', 'w')")
    spoil()
    status, _, err = cli("--preset", "pretrained", "--backbone", "hf:my model", "--input_size", 32)
    assert status == 2 and words in err and not Path("ran").exists()


def test_without_the_weights_the_error_says_how_to_bring_them(cli):
    status, _, err = cli("--preset", "pretrained")
    assert status == 2 and "hf download facebook/dinov2-small --revision ed25f3a" in err


@pytest.mark.slow
def test_the_three_commands_with_the_real_weights(cli, online_environment):
    """On crops of scikit-learn's two photographs: each half of each is a class."""
    rng, photos = np.random.default_rng(0), load_sample_images().images
    places = {"old/roof": (0, 60, 60), "old/flower": (1, 130, 200), "new/lake": (0, 200, 430)}
    for name, (photo, top, left) in places.items():
        Path(name).mkdir(parents=True)
        for n, (y, x) in enumerate(rng.integers(40, size=(5, 2)) + (top, left)):  # noqa: RUF005
            Image.fromarray(photos[photo][y : y + 150, x : x + 170]).save(f"{name}/{n}.jpg")
    with tempfile.TemporaryDirectory() as home:
        first = run_main(
            "--preset",
            "pretrained",
            "--data_path",
            "old",
            "--run_dir",
            "first",
            env=online_environment | {"HF_HOME": home},
        )
    if "cannot get" in first.stderr:
        pytest.skip(f"the Hugging Face hub is out of reach: {first.stderr}")
    assert first.returncode == 0, first.stderr
    assert dualhsic.run(extend="first", data_path="new", run_dir="second")["class_il"]["accuracy"] == 100
    onnxruntime = pytest.importorskip("onnxruntime")
    status, _, err = cli("export", "second", "--out", "model.onnx")
    assert status == 0, err
    session = onnxruntime.InferenceSession("model.onnx")
    names = json.loads(session.get_modelmeta().custom_metadata_map["class_names"])
    images = np.stack([Image.open(f"{name}/0.jpg") for name in places])
    assert [names[n] for n in session.run(None, {"images": images})[0].argmax(1)] == [
        "roof",
        "flower",
        "lake",
    ]


def test_photographs_are_decoded_small_and_nearly_as_at_full_size():
    for name, photo in zip("ab", load_sample_images().images, strict=True):
        Path("set", name).mkdir(parents=True)
        for n in range(2):
            Image.fromarray(photo[n:]).save(f"set/{name}/{n}.jpg")
    assert decode(Path("set/a/0.jpg").read_bytes(), "", side=32).size == (80, 54)
    small = load("seq-folder", "set", holdout=0).source.train_images
    exact = np.stack([fit(Image.open(path), 32, False) for path in Path("set").glob("*/*")])
    assert 0 < np.abs(small.mean((0, 3)) - exact.mean((0, 3))).mean() < 4


def features(model, inputs):
    with torch.no_grad():
        return model.net.eval()(inputs).features


def test_a_timm_vit_loads_at_another_size_and_its_layers_have_the_class_token():
    name, inputs = "test_vit.r160_in1k", torch.randn(2, 3, 64, 64)
    save_file(timm.create_model(name).state_dict(), "weights.safetensors")
    overlay = {"file": "weights.safetensors"}
    theirs = timm.create_model(name, pretrained=True, pretrained_cfg_overlay=overlay, img_size=64).eval()
    model = make_model("er_lider", backbone=f"timm:{name}", input_size=64)
    load_weights(model.net, "weights.safetensors", True)
    *_, last, pooled = features(model, inputs)
    torch.testing.assert_close(pooled, theirs.forward_head(theirs.forward_features(inputs), pre_logits=True))
    torch.testing.assert_close(pooled, theirs.norm(last)[:, 0])


def test_a_stored_vit_keeps_the_layers_that_its_classifier_was_fitted_to():
    given = {"model": "er", "backbone": "timm:test_vit", "input_size": 64}
    config = resolve(given).to_json()
    stored = as_release({"config": config, "data": {}}, "0.7")
    stored["config"]["raw_layers"] = True
    old = saved_config(migrated_description(stored, []), {})
    shapes = [
        own.parts.backbone(2, own)(torch.zeros(2, 3, 64, 64)).features[-2].shape
        for own in (old, resolve(given))
    ]
    assert shapes == [(2, 64, 4, 4), (2, 17, 64)]


def test_swins_weights_load_under_their_authors_names():
    """There a stage ends with its downsampling, which in timm begins the next."""
    name = "swin_tiny_patch4_window7_224"
    weights = timm.create_model(name).state_dict()
    published = {key.replace("head.fc", "head"): value for key, value in weights.items()}
    for stage in (1, 2, 3):
        old, new = f"layers.{stage}.downsample", f"layers.{stage - 1}.downsample"
        published = {key.replace(old, new): value for key, value in published.items()}
    torch.save({"model": published}, "swin.pth")
    load_weights(net := make_model("sgd", backbone=f"timm:{name}").net, "swin.pth", True)
    assert all(torch.equal(value, weights[key]) for key, value in net.body.state_dict().items())


def test_jax_weights_load():
    net, rng = make_model("sgd", backbone="timm:test_vit.r160_in1k").net, np.random.default_rng(0)
    shapes = {"embedding/kernel": (16, 16, 3, 64), "embedding/bias": (64,), "cls": (1, 1, 64)}
    shapes |= {"Transformer/posembed_input/pos_embedding": (1, 101, 64)}
    shapes |= {f"Transformer/encoder_norm/{part}": (64,) for part in ("scale", "bias")}
    block = {f"LayerNorm_{n}/{part}": (64,) for n in (0, 2) for part in ("scale", "bias")}
    block |= {"MlpBlock_3/Dense_0/kernel": (64, 192), "MlpBlock_3/Dense_0/bias": (192,)}
    block |= {"MlpBlock_3/Dense_1/kernel": (192, 64), "MlpBlock_3/Dense_1/bias": (64,)}
    for part in ("query", "key", "value", "out"):
        kernel, bias = ((2, 32, 64), (64,)) if part == "out" else ((64, 2, 32), (2, 32))
        start = f"MultiHeadDotProductAttention_1/{part}"
        block |= {f"{start}/kernel": kernel, f"{start}/bias": bias}
    shapes |= {f"Transformer/encoderblock_{n}/{key}": shape for n in range(6) for key, shape in block.items()}
    np.savez("vit.npz", **(arrays := {key: rng.random(shape, np.float32) for key, shape in shapes.items()}))
    load_weights(net, "vit.npz", True)
    expected = arrays["Transformer/encoderblock_5/MlpBlock_3/Dense_1/kernel"].T
    assert np.array_equal(net.body.blocks[5].mlp.fc2.weight.detach(), expected)


def test_the_timm_that_mammoth_pins_is_refused(monkeypatch):
    monkeypatch.setattr(timm, "__version__", "0.9.8")
    with pytest.raises(dualhsic.UserError, match=r"timm 0\.9\.8 is too old. Run: pip install 'timm>="):
        resolve({"backbone": "timm:resnet26"})


def test_timms_weights_outside_the_hub_are_found(monkeypatch):
    monkeypatch.setenv("TORCH_HOME", "home")
    monkeypatch.setattr(torch.hub, "download_url_to_file", lambda url, path, _: Path(path).write_text(url))
    backbone = resolve({"backbone": "timm:gcvit_xxtiny"}).parts.backbone
    assert backbone.hub_weights().read_text() == timm.get_pretrained_cfg("gcvit_xxtiny").url


def test_the_pooled_feature_comes_before_the_dropout():
    model = make_model("er_bfp", backbone="torchvision:mobilenet_v2", input_size=64)
    step = model.compute_loss(*(batch := reach_task(model, 1))[:2])
    assert step.terms["bfp"] < 1e-5 and not torch.equal(model(batch[0]), model(batch[0]))


def test_swins_maps_are_channels_first():
    model = make_model("er", backbone="torchvision:swin_t", input_size=64, classifier="lda", lda_layers=[-2])
    assert model.probe().features[-2].shape == (1, 768, 2, 2)
    assert model.classifiers["lda"].discriminant.means.shape[1] == 2 * 768


@pytest.mark.slow
def test_a_torchvision_network_compiles_whole():
    model = make_model("er", backbone="torchvision:resnet18", input_size=32)
    inputs = torch.randn(2, 3, 32, 32)
    ours = torch.compile(model.net.eval().forward, backend="eager", fullgraph=True)(inputs).features
    torch.testing.assert_close(ours, features(model, inputs))


def test_attention_is_counted():
    model = make_model("sgd", backbone="torchvision:vit_b_32")
    assert forward_flop(model) == pytest.approx(2e9 * model.net.WEIGHTS.meta["_ops"], rel=0.01)
