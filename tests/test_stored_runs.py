"""Runs, caches, sweeps and searches that releases 0.1 to 0.4 really wrote.

expected.json has what each release predicted with its own runs, and what it reached by resuming them.
The predictions of 0.1/xder are those of 0.3, because 0.1 could name a class that it had not learnt.
"""

import hashlib
import io
import json
import lzma
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

import dualhsic
from helpers import ROOT, flags, result_of

ARCHIVE = ROOT / "tests/fixtures/releases.tar.xz"
with tarfile.open(ARCHIVE) as _archive:
    EXPECTED = json.load(_archive.extractfile("expected.json"))


@pytest.fixture(scope="module")
def tar_bytes():
    return lzma.decompress(ARCHIVE.read_bytes())


@pytest.fixture(autouse=True)
def unpacked(in_scratch_folder, tar_bytes):
    with tarfile.open(fileobj=io.BytesIO(tar_bytes)) as archive:
        archive.extractall(filter="data")


def assert_predicts(folder, expected, chances=True):
    found = dualhsic.load_model(folder).predict(sorted(Path("photos").glob("*/[01].jpg")))
    assert [name for name, _ in found] == [name for name, _ in expected]
    if chances:
        assert [chance for _, chance in found] == pytest.approx([chance for _, chance in expected], abs=2e-3)


@pytest.mark.parametrize("folder", EXPECTED)
def test_a_stored_run_predicts_and_resumes_as_its_release_did(folder):
    if "predictions" in EXPECTED[folder]:
        assert_predicts(folder, EXPECTED[folder]["predictions"])
    result = dualhsic.run(run_dir=folder, resume=True) if "resumed" in EXPECTED[folder] else None
    if result:
        expected = EXPECTED[folder]["resumed"]
        matrix = result.get("domain_il", result.get("class_il"))["matrix"]
        # Another processor may round one image the other way.
        assert np.concatenate(matrix) == pytest.approx(np.concatenate(expected["class_il"]), abs=1.5)
        norms = [weight.norm().item() for weight in dualhsic.load_model(folder).model.net.parameters()]
        assert norms[-12:] == pytest.approx(expected["norms"], rel=1e-3, abs=1e-5)
        # A run that ends today has its probabilities fitted, which 0.2 did not do for lda.
        assert_predicts(folder, expected["predictions"], chances=folder != "0.2/lda")


@pytest.mark.parametrize("release", ["0.3", "0.4"])
def test_a_stored_run_is_extended_as_its_release_extended_it(release, cli):
    first, extended = f"{release}/ranpac", f"{release}/ranpac_extended"
    dualhsic.run(extend=first, data_path="more", known_classes="learn", run_dir="again")
    found = dualhsic.load_model("again").predict(sorted(Path("photos").glob("*/[01].jpg")))
    assert [name for name, _ in found] == [name for name, _ in EXPECTED[extended]["predictions"]]
    assert dualhsic.load_model("again").model.problem.crops == (release == "0.3")
    words = "--run_dir", extended, "--resume", "--extend"
    assert cli(*words, first)[0] == 0 and cli(*words, "again")[0] == 2


def test_a_stored_refit_is_extended_and_cross_validated_as_its_release_did(cli):
    dualhsic.run(extend="0.4/refit", data_path="more", known_classes="learn", run_dir="again")
    assert_predicts("again", EXPECTED["0.4/refit_extended"]["predictions"])
    assert result_of("again")["top1"] == result_of("0.4/refit_extended")["top1"]
    status, out, err = cli("evaluate", "0.4/refit_extended", "--data_path", "photos")
    assert status == 0 and "a fit that leaves out its group" in err and out.split()[-2:] == ["40", "70.00"]


def test_a_stored_search_that_was_stopped_goes_on(cli, runs_in_this_process, without_figures):
    """Its first trial has finished, its second was stopped after a task, and its third has not begun."""
    stored = [*Path("0.4/tuning").rglob("result.json"), Path("0.4/tuning/search/trials.json")]
    contents = [path.read_bytes() for path in stored]
    settings = {"width": 2, "n_epochs": 1, "train_per_class": 16, "buffer_size": 12, "stop_after": 2}
    assert (
        cli("tune", *flags(model="er", trials=3, seed=0, out="0.4/tuning", non_verbose=0, **settings))[0] == 0
    )
    logs = [path.read_text() for path in Path("0.4/tuning/search").glob("*/log.txt")]
    assert sorted("Resuming" in log for log in logs) == [False, True]
    assert [path.read_bytes() for path in stored] == contents
    rates = [result_of(folder)["config"]["lr"] for folder in Path("0.4/tuning/search").glob("seq-*")]
    assert sorted(rates) == [0.0205, 0.0828, 0.1]


def test_a_stored_search_repeats_no_run(cli, without_figures):
    stored = {path: path.read_bytes() for path in Path("0.4/tuned").rglob("*.json")}
    settings = {"width": 2, "n_epochs": 1, "train_per_class": 16, "buffer_size": 12, "stop_after": 2}
    words = flags(model="er_dualhsic", trials=2, seed=0, savecheck="never", out="0.4/tuned", **settings)
    status, out, _ = cli("tune", *words)
    assert status == 0 and "gain over control" in out
    Path("0.4/tuned/planned.json").unlink()  # it is for `status`, and no run
    assert {path: path.read_bytes() for path in Path("0.4/tuned").rglob("*.json")} == stored


@pytest.mark.slow
def test_a_stored_sweep_goes_on_in_its_folders(cli, without_figures):
    settings = {"width": 2, "n_epochs": 2, "train_per_class": 16, "batch_size": 16, "buffer_size": 12}
    words = "--model", "er", "xder_rpc", "--addons", "temporal_hsic", "--stop_after", 3, *flags(**settings)
    lines = cli("sweep", *words, "--out", "0.3/sweep", "--dry_run")[1].splitlines()
    folders = sorted(path.name for path in Path("0.3/sweep").iterdir())
    assert [line.split()[:2] for line in lines] == [["finished", folders[0]], ["started", folders[1]]]
    dualhsic.run(run_dir="new", model="er_temporal_hsic", stop_after=3, seed=1, **settings)
    assert cli("report", "0.3/sweep", "new")[1].splitlines()[2].split()[:5] == [
        *["er", "+", "temporal_hsic", "12", "2"]
    ]


def short_hash(content):
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]


DECODING = "('skip_corrupt', False), ('pixel_range', None), ('finds_range', True), ('fewest_classes', 2)"


@pytest.mark.parametrize(
    ("release", "variant"),
    [("0.1", ""), ("0.2", f"[{DECODING}]"), ("0.3", f"[{DECODING}, ('reduces', True), ('reading', 3)]")],
)
def test_a_stored_cache_is_found_and_used(release, variant, cli):
    """Its name and signature depend on where the files lie, and are made here as that release made them."""
    stem = f"{release}/data/cache/seq-folder-8px-{short_hash([1, str(Path('photos').resolve()) + variant])}"
    Path(stem).parent.mkdir(parents=True)
    stamps = [(file, file.stat()) for file in sorted(Path("photos").glob("*/*"))]
    watched = [(str(file)[len("photos") :], (s.st_size, s.st_mtime_ns, s.st_ctime_ns)) for file, s in stamps]
    index = json.loads(Path(release, "cache.json").read_text()) | {"signature": short_hash(watched)}
    Path(f"{stem}.json").write_text(json.dumps(index))
    shutil.copy(f"{release}/cache.npy", f"{stem}.npy")
    status, _, err = cli("--run_dir", f"{release}/folder", "--resume", "--non_verbose", 0)
    assert status == 0 and "Decoding" not in err
    assert dualhsic.load_model(f"{release}/folder").model.problem.reduces_jpegs == (release == "0.3")


def test_a_run_whose_plugin_had_a_bundled_name_asks_for_another(plugin, cli):
    description = json.loads(Path("0.1/xder/run.json").read_text())
    description["config"]["model"] = "icarl"
    Path("0.1/xder/run.json").write_text(json.dumps(description))
    words = "--run_dir", "0.1/xder", "--resume", "--dry_run"
    assert "unknown model 'my_icarl'" in cli(*words)[2]
    code = "from dualhsic.models.xder_rpc import XderRpc\n@register_model\nclass Mine(XderRpc): NAME = '{}'"
    assert "exists already" in cli(*words, "--plugin", plugin(code.format("icarl")))[2]
    assert cli(*words, "--plugin", plugin(code.format("my_icarl")))[0] == 0


def test_a_stored_run_that_recorded_only_what_it_held_out_learns_nothing_twice(cli):
    status, _, err = cli("--extend", "0.3/ranpac", "--data_path", "photos")
    assert status == 2 and "put new ones into another folder" in err
    dualhsic.run(extend="0.3/ranpac", data_path="more", run_dir="again")
    total = cli("evaluate", "again", "--data_path", "photos")[1].splitlines()[-1].split()[-2]
    assert int(total) == result_of("0.3/ranpac")["data"]["n_evaluation"]
    assert "does not know what is familiar" in cli("predict", "0.3/ranpac", "photos", "--unknown")[2]


def test_a_plugins_setting_keeps_its_value_when_its_name_becomes_ours(plugin, cli):
    description = json.loads(Path("0.1/xder/run.json").read_text())
    description["config"].update(model="mine", plugin=["mine.py"], noise_rate=0.5)
    Path("0.1/xder/run.json").write_text(json.dumps(description))
    code = """
        from dualhsic.models.xder_rpc import XderRpc
        @dataclass(frozen=True)
        class Own(Settings):
            {}: float = setting(0.1, "")
        @register_model
        class Mine(XderRpc): NAME, SETTINGS = "mine", [Own]
    """
    words = "--run_dir", "0.1/xder", "--resume", "--dry_run", "--plugin"
    assert "Call it my_noise_rate" in cli(*words, plugin(code.format("noise_rate")))[2]
    values = dict(
        line.split()[:2] for line in cli(*words, plugin(code.format("my_noise_rate")))[1].splitlines()
    )
    assert (values["my_noise_rate"], values["noise_rate"]) == ("0.5", "0.0")
