"""Downloads through huggingface_hub and without it, against a hub on the loopback interface."""

import errno
import hashlib
import os
import re
import shutil
import ssl
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import timm
from safetensors.torch import save

import dualhsic
from dualhsic.datasets.reading import downloads
from dualhsic.training.building.registry import DATASETS
from dualhsic.training.building.resolve import resolve
from helpers import ROOT, write_parquet

FETCH = f"""
import runpy, sys, pathlib
runpy.run_path({str(ROOT / "main.py")!r})["load_package"]()
from dualhsic.datasets.reading import downloads
files = downloads.hugging_face("lab/set", "a" * 40, {{"data/train.parquet": None}})
downloads.download("set", [files], pathlib.Path(sys.argv[1]))
"""


def get_remotes(sha256=None):
    return downloads.hugging_face("lab/set", "a" * 40, {"train.parquet": sha256})


class Handler(BaseHTTPRequestHandler):
    """Each GET takes the next of the server's faults."""

    def do_HEAD(self):
        self.start(200, len(self.server.content))

    def do_GET(self):
        if "/resolve/" not in self.path:
            return self.start(404, 0)
        hub, offset = self.server, int(self.headers.get("Range", "bytes=0-")[6:].partition("-")[0])
        hub.paths.append(self.path)
        hub.gets.append((time.monotonic(), offset, self.headers.get("Authorization")))
        fault, body = hub.faults.pop(0) if hub.faults else None, hub.content[offset:]
        if fault == "throttled":
            return self.start(429, 0, **{"Retry-After": "1"})
        if fault == "unavailable":
            return self.start(503, 0)
        if fault == "corrupt":
            body = body[::-1]
        extent = (
            {"Content-Range": f"bytes {offset}-{len(hub.content) - 1}/{len(hub.content)}"} if offset else {}
        )
        self.start(206 if offset else 200, len(body), **extent)
        return self.wfile.write(body[: len(body) * 3 // 4] if fault == "cut" else body)

    def start(self, status, length, **more):
        self.send_response(status)
        etag = hashlib.sha256(self.server.content).hexdigest()
        for name, value in {
            "Content-Length": length,
            "ETag": f'"{etag}"',
            "X-Repo-Commit": "a" * 40,
            **more,
        }.items():
            self.send_header(name, str(value))
        self.end_headers()

    def log_message(self, *args):
        pass


@pytest.fixture
def hub(monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    # Larger than the pieces in which the library writes.
    server.content, server.faults, server.gets = (
        b"PAR1" + np.random.default_rng(0).bytes(16 << 20) + b"PAR1",
        [],
        [],
    )
    server.paths = []
    server.start = threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start
    monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(Path("hub cache").resolve()))
    yield server
    server.shutdown()
    server.server_close()


def fetch_in_a_process(folder, **variables):
    """The library reads its variables when it is imported."""
    variables = os.environ | {"HF_HOME": "home", "HF_HUB_OFFLINE": "0", **variables}
    return subprocess.run(
        [sys.executable, "-c", FETCH, folder], env=variables, capture_output=True, text=True, check=False
    )


@pytest.mark.slow
def test_the_hubs_token_cache_and_offline_mode_are_used(hub):
    hub.start()
    assert "cannot download set" in fetch_in_a_process("none", HF_HUB_OFFLINE="1").stderr and not hub.gets
    assert fetch_in_a_process("first", HF_TOKEN="hf_made_up").returncode == 0
    assert fetch_in_a_process("second", HF_HUB_OFFLINE="1").returncode == 0
    assert [token for *_, token in hub.gets] == ["Bearer hf_made_up"] and Path(
        "home/hub/datasets--lab--set"
    ).is_dir()
    assert Path("first/train.parquet").samefile(next(Path("home/hub").rglob("train.parquet")))
    shutil.rmtree("home")
    assert Path("second/train.parquet").read_bytes() == hub.content


def test_a_dataset_on_another_file_system_than_the_hubs_cache_is_stored_once_too(hub, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    hub.start()
    monkeypatch.setattr(Path, "hardlink_to", refuse)
    downloads.download("set", [get_remotes()], Path("target"))
    assert (
        Path("target/train.parquet").is_symlink() and Path("target/train.parquet").read_bytes() == hub.content
    )


@pytest.mark.slow
def test_a_429_is_waited_out_and_a_broken_file_goes_on_where_it_stopped(hub):
    hub.faults = ["throttled"] * 3 + ["cut"]
    hub.start()
    downloads.download("set", [get_remotes()], Path("target"))
    assert Path("target/train.parquet").read_bytes() == hub.content
    times, offsets, _ = zip(*hub.gets, strict=True)
    assert min(np.diff(times[:4])) >= 1 and offsets[-1] > len(hub.content) / 2


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_a_certificate_error_is_called_one(hub, monkeypatch):
    words = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key -out cert -subj"
        " /CN=127.0.0.1"
    )
    subprocess.run(["openssl", *words.split()], check=True, capture_output=True)
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain("cert", "key")
    hub.socket = context.wrap_socket(hub.socket, server_side=True)
    hub.start()
    monkeypatch.setenv("HF_ENDPOINT", f"https://127.0.0.1:{hub.server_port}")
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    (remote,) = get_remotes()
    with pytest.raises(dualhsic.UserError) as refusal:
        downloads.download("set", [[remote], [downloads.Remote(remote.url)]], Path("target"))
    assert str(refusal.value).count("certificate verify failed") == 2


def test_mnist_and_timms_weights_come_from_the_hub(hub, monkeypatch):
    write_parquet(".", "set", np.zeros((20, 28, 28), np.uint8), np.arange(20) % 10, ("image", "label"))
    hub.content = next(Path().glob("*.parquet")).read_bytes()
    checksums = dict.fromkeys(("train", "test"), hashlib.sha256(hub.content).hexdigest())
    monkeypatch.setattr("dualhsic.datasets.utils.mnist._HUB_SHA256", checksums)
    hub.start()
    settings = {"model": "sgd", "dataset": "seq-mnist", "stop_after": 1}
    assert dualhsic.run(**settings)["data"]["n_train"] == 20
    hub.content = save(timm.create_model("resnet10t").state_dict())
    assert dualhsic.run(backbone="timm:resnet10t", input_size=32, pretrained="hub", **settings)[
        "initial_weights"
    ]


@pytest.mark.parametrize("is_pinned", [True, False])
@pytest.mark.parametrize("fault", ["unavailable", "corrupt"])
def test_a_server_error_and_corrupt_content_are_retried(hub, fault, is_pinned, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    hub.faults = [fault]
    hub.start()
    remotes = get_remotes(hashlib.sha256(hub.content).hexdigest() if is_pinned else None)
    downloads.download("set", [remotes], Path("target"))
    assert Path("target/train.parquet").read_bytes() == hub.content
    assert hub.paths == [f"/datasets/lab/set/resolve/{'a' * 40}/train.parquet"] * 2


def test_content_with_another_checksum_than_the_pinned_one_is_not_kept(hub, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    hub.start()
    with pytest.raises(dualhsic.UserError, match=f"SHA-256 of train.parquet is not {'0' * 64}"):
        downloads.download("set", [get_remotes("0" * 64)], Path("target"))
    assert not [path for path in Path().rglob("*") if path.is_file() and path.stat().st_size > 10**6]


@pytest.mark.parametrize(
    "name", ["seq-cifar10", "seq-cifar100", "seq-mnist", "seq-tinyimg", "seq-miniimagenet"]
)
def test_every_dataset_on_the_hub_is_pinned_to_a_commit(name):
    sources = DATASETS[name](resolve({"dataset": name})).remotes()
    urls = [remote.url for source in sources for remote in source if remote.on_the_hub]
    assert urls and all(re.search("/resolve/[0-9a-f]{40}/", url) for url in urls)
