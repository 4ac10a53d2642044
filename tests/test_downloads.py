"""Downloads, against a server on the loopback interface."""

import hashlib
import shutil
import socket
import subprocess
import sys
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import dualhsic
from dualhsic.datasets.reading.downloads import Remote, download
from helpers import ROOT, write_classes


@pytest.fixture
def server(monkeypatch):
    """Serves a zip of class folders. The first part of the path chooses a fault."""
    content = Path(
        shutil.make_archive("set", "zip", write_classes(Path("images"), dict.fromkeys("abcd", 5)))
    ).read_bytes()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            fault = self.path.split("/")[1]
            http.requests[fault] += 1
            fault = {1: "busy", 2: "cut"}.get(http.requests[fault]) if fault == "flaky" else fault
            body = b"\n<!DOCTYPE html><p>Sign in" if fault == "html" else content
            self.send_response({"missing": 404, "busy": 503}.get(fault, 200))
            if fault != "unsized":
                self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:900] if fault in ("cut", "unsized") else body)

        def log_message(self, *args):
            pass

    http = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    http.requests, http.content = Counter(), content
    checksum = f"md5:{hashlib.md5(content).hexdigest()}"
    http.remote = lambda fault: Remote(f"http://127.0.0.1:{http.server_port}/{fault}/set.zip", checksum)
    threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    Path("target").mkdir()
    yield http
    http.shutdown()
    http.server_close()


def kept():
    return [path for path in Path("target").rglob("*") if path.is_file()]


def test_passing_faults_are_retried_and_the_checksum_is_checked(server):
    download("set", [[server.remote("flaky")]], Path("target"))
    assert server.requests["flaky"] == 3
    assert [path.read_bytes() for path in kept()] == [server.content]


@pytest.mark.parametrize(
    ("fault", "words"), [("html", "MD5"), ("cut", "Incomplete"), ("unsized", "MD5"), ("missing", "404")]
)
def test_a_bad_file_is_never_kept_and_the_second_source_steps_in(server, fault, words):
    with pytest.raises(dualhsic.UserError, match=words):
        download("set", [[server.remote(fault)]], Path("target"))
    assert not kept()
    download("set", [[server.remote(fault)], [server.remote("second")]], Path("target"))
    assert [path.read_bytes() for path in kept()] == [server.content]


def test_offline_it_says_which_file_to_put_where(monkeypatch, cli):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{closed.getsockname()[1]}")
        status, _, err = cli("--dataset", "seq-miniimagenet")
    assert status == 2 and "Connection refused" in err
    assert "Put into data/MINIIMG" in err and "train-00012-of-00013.parquet" in err


@pytest.mark.slow
def test_ten_processes_share_one_download_and_one_cache(server):
    code = f"""
import multiprocessing, runpy
runpy.run_path({str(ROOT / "main.py")!r})["load_package"]()
import dualhsic
from dualhsic.datasets.reading.downloads import Remote
from dualhsic.datasets.utils.file_benchmark import FileBenchmark
from dualhsic.training.building.resolve import resolve
from dualhsic.training.start import load_tasks

@dualhsic.register_dataset
class Served(FileBenchmark):
    NAME, FOLDER = "served", "SERVED"
    def remotes(self):
        return [[Remote({server.remote("fine").url!r})]]

config, fork = resolve({{"dataset": "served"}}), multiprocessing.get_context("fork")
together = fork.Barrier(10)
def work():
    together.wait()
    print(load_tasks(config).fingerprint + "\\n", end="", flush=True)
for _ in range(10):
    fork.Process(target=work).start()
"""
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    fingerprints = process.stdout.split()
    assert len(fingerprints) == 10 and len(set(fingerprints)) == 1, process.stderr
    assert server.requests["fine"] == 1 and process.stderr.count("Decoding") == 1


def test_a_test_cannot_download_from_a_host_outside_no_proxy(server, monkeypatch):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.setenv(name, "localhost")
    with pytest.raises(dualhsic.UserError, match="Connection refused"):
        download("set", [[server.remote("fine")]], Path("target"))
    assert not server.requests
