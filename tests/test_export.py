"""The ONNX file, in onnxruntime."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import dualhsic
from dualhsic.training.storage import export
from helpers import ROOT, write_classes

onnxruntime = pytest.importorskip("onnxruntime")

NAMES = ['"mößs", wet', "=fern", "elm", "oak"]


def train(**settings):
    write_classes(Path("set"), dict.fromkeys(NAMES, 10), side=16)
    own = {"backbone": "smallcnn", "image_size": 12, "batch_size": 8, "non_verbose": True}
    dualhsic.run(run_dir="run", data_path="set", **own | settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"model": "xder_rpc", "n_epochs": 2, "task_sizes": [3, 1], "stop_after": 1},
        {
            "model": "clser",
            "n_epochs": 2,
            "classifier": "lda",
            "lda_layers": [0, -1],
            "test_flip": True,
            "mirror": True,
        },
        {"model": "icarl", "n_epochs": 2, "backbone": "fastnet", "width": 4, "feature_width": 8},
        {"preset": "best", "rotations": True, "n_epochs": 2, "width": 4},
        {"model": "ranpac", "ranpac_width": 50, "centre_crop": True},
        {"model": "refit"},
    ],
)
def test_the_file_predicts_as_we_do_at_any_size(settings, cli):
    train(**settings)
    status, _, err = cli("export", "run", "--out", "out/model.onnx")
    assert status == 0, err
    session, trained = onnxruntime.InferenceSession("out/model.onnx"), dualhsic.load_model("run")
    metadata = session.get_modelmeta().custom_metadata_map
    names = json.loads(metadata["class_names"])
    assert names == NAMES[: 3 if "stop_after" in settings else 4] and metadata["format"] == "1"
    assert str(ROOT).encode() not in Path("out/model.onnx").read_bytes()
    for size in ((12, 12), (50, 23), (7, 31)):
        images = [Image.open(path).resize(size) for path in Path("set").glob("*/0.png")]
        (found,), ours = session.run(None, {"images": np.stack(images)}), trained.predict(images)
        assert found.shape == (4, len(names)) and np.allclose(found.sum(1), 1, atol=1e-5)
        assert [names[n] for n in found.argmax(1)] == [prediction.class_name for prediction in ours]
        assert np.allclose(found.max(1), [prediction.probability for prediction in ours], atol=0.01)


@pytest.mark.slow
def test_a_file_that_disagrees_is_not_written(cli, monkeypatch):
    train(model="simplecil")
    forward = export._Whole.forward
    monkeypatch.setattr(export._Whole, "forward", lambda self, images: forward(self, images.flip(3)))
    status, _, err = cli("export", "run")
    assert status == 1 and "is off by" in err and not Path("model.onnx").exists()
    assert cli("export", "run", "--out", "run/checkpoint.pt")[0] == 2


@pytest.mark.slow
def test_weights_too_large_for_one_file_lie_beside_it(cli, monkeypatch):
    """With torch's limit lowered from 1.5 GB."""
    monkeypatch.setattr("torch.onnx._internal.exporter._onnx_program._LARGE_MODEL_THRESHOLD", 1000)
    train(model="simplecil")
    status, out, err = cli("export", "run", "--out", "out/model.onnx")
    assert status == 0 and "out/model.onnx.data" in out, err
    assert sorted(path.name for path in Path("out").rename("moved").iterdir()) == [
        "model.onnx",
        "model.onnx.data",
    ]
    images = [Image.open(path) for path in Path("set").glob("*/0.png")]
    (found,) = onnxruntime.InferenceSession("moved/model.onnx").run(None, {"images": np.stack(images)})
    ours = [prediction.probability for prediction in dualhsic.load_model("run").predict(images)]
    assert np.allclose(found.max(1), ours, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("size", [12, 30])
def test_a_fixed_size_leaves_no_shape_to_compute(size, cli):
    """OpenCV 4 cannot read a graph that does. It is checked too, where it is installed."""
    train(model="refit")
    assert cli("export", "run", "--size", size)[0] == 0
    session = onnxruntime.InferenceSession("model.onnx")
    assert session.get_inputs()[0].shape[1:] == [size, size, 3]
    assert b"CumSum" not in Path("model.onnx").read_bytes()
    images = np.stack([Image.open(path).resize((size, size)) for path in Path("set").glob("*/0.png")])
    ours = [prediction.probability for prediction in dualhsic.load_model("run").predict(images)]
    assert np.allclose(session.run(None, {"images": images})[0].max(1), ours, atol=0.01)
    (network := pytest.importorskip("cv2").dnn.readNetFromONNX("model.onnx")).setInput(images[:1])
    assert network.forward().max() == pytest.approx(ours[0], abs=0.01)
