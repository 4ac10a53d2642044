"""The command `mammoth` and `with_dualhsic`, on a small stand-in for each generation of Mammoth.

Each keeps to its generation's way of starting, finding a model, parsing its flags and counting tasks.
"""

import json
import subprocess
import sys

import pytest

from helpers import MAIN, write_checkout

pytestmark = pytest.mark.slow
GENERATIONS = [2020, 2023, 2024, 2025]
NO_HSIC = ["--lambda_x", "0", "--lambda_y", "0", "--lambda_ha", "0"]
NO_RECIPE = ["--use_cl_mask", "0", "--replay_from_task", "1", "--replay_bn_repeats", "1"]


@pytest.fixture(params=GENERATIONS)
def checkout(request):
    return write_checkout(request.param)


def started(checkout, *words):
    command = [*MAIN, "mammoth", checkout, "--buffer_size", "20", *words]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def trained(checkout, *words):
    process = started(checkout, *words)
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout.splitlines()[-1]) | {"said": process.stderr}


def files_of(checkout):
    return {file: file.read_bytes() for file in checkout.rglob("*.*") if file.suffix != ".pyc"}


def test_the_control_has_the_bits_of_the_base_and_the_twin_has_not(checkout):
    before = files_of(checkout)
    base, twin = trained(checkout, "--model", "er"), trained(checkout, "--model=er_dualhsic")
    control = trained(checkout, "--model", "er_dualhsic", *NO_HSIC)
    placebo = trained(checkout, "--model", "er_dualhsic", "--placebo", "1")
    assert base["weights"] == control["weights"]
    assert len({base["weights"], twin["weights"], placebo["weights"]}) == 3
    assert twin["name"] == twin["args"]["model"].replace("-", "_") == "er_dualhsic"
    assert placebo["args"]["placebo"] and control["args"]["lambda_y"] == 0
    assert "cost no further pass" in twin["said"] and "It changes nothing else" in twin["said"]
    assert twin["args"]["lr"] == base["args"]["lr"] and twin["args"]["minibatch_size"] == 6
    assert (
        twin["logged"] == sorted([*base["logged"], "loss_ha", "loss_hbr_x", "loss_hbr_y"])
        or not base["logged"]
    )
    assert bool(base["logged"]) == ("2020" not in checkout.name) and files_of(checkout) == before


def test_a_file_of_three_lines_gives_the_same_twin_under_mammoths_own_command(checkout):
    twin = trained(checkout, "--model", "er_dualhsic")
    (checkout / "models/er_dualhsic.py").write_text(
        "from dualhsic import with_dualhsic\nfrom models import er\n\nErDualHSIC = with_dualhsic(er.Er)\n"
    )
    main = next(path for path in (checkout / "main.py", checkout / "utils/main.py") if path.exists())
    code = f"import runpy; runpy.run_path({MAIN[1]!r})['load_package']()"
    code += f"; runpy.run_path({str(main)!r}, run_name='__main__')"
    command = [sys.executable, "-c", code, "--model", "er_dualhsic", "--buffer_size", "20"]
    own = json.loads(subprocess.check_output(command, cwd=checkout, text=True).splitlines()[-1])
    if "nowand" in own["args"]:  # our command switches W&B off
        own["args"]["nowand"] = 1
    assert (own["weights"], own["args"]) == (twin["weights"], twin["args"])
    if checkout.name > "mammoth_2023":
        (checkout / "models/config/er_dualhsic.yaml").write_text("lr: 0.01\n")
        assert (twin["args"]["lr"], trained(checkout, "--model", "er_dualhsic")["args"]["lr"]) == (0.05, 0.01)


def test_the_twin_of_a_model_that_cannot_be_imported_fails_as_that_model_does(checkout):
    (checkout / "models/mine.py").write_text("import a_missing_package\n")
    process = started(checkout, "--model", "mine_dualhsic")
    assert process.returncode == 2 and "needs the module a_missing_package" in process.stderr


@pytest.mark.parametrize("year", [2020, 2025])
def test_derpp_has_the_authors_recipe_and_says_so(year):
    checkout = write_checkout(year)
    (checkout / "models/mine.py").write_text(
        (checkout / "models/derpp.py").read_text().replace("Derpp", "Mine").replace("derpp", "mine")
    )
    base, control = (
        trained(checkout, "--model", "derpp"),
        trained(checkout, "--model", "derpp_dualhsic", *NO_HSIC),
    )
    by_hand = trained(checkout, "--model", "derpp", "--recipe_by_hand", "1")
    assert base["weights"] != control["weights"] == by_hand["weights"]
    assert "As in the authors' code, the stream's cross-entropy" in control["said"]
    plain, copied = (
        trained(checkout, "--model", *words) for words in (["derpp_dualhsic", *NO_RECIPE], ["mine_dualhsic"])
    )
    assert plain["weights"] == copied["weights"] and "It changes nothing else" in copied["said"]
    refused = started(checkout, "--model", "derpp_dualhsic", "--dataset", "domain-il")
    assert refused.returncode == 2 and "in Domain-IL there are none" in refused.stderr


@pytest.mark.parametrize(
    ("line", "edited", "cure"),
    [
        ("self.loss(visible, labels)", "F.cross_entropy(visible, labels)", "--use_cl_mask 0"),
        ("not self.buffer.is_empty()", "self.buffer.num_seen_examples", "--replay_from_task 1"),
        ("# The labelled batch.", "self.buffer.get_data(2)", "--replay_bn_repeats 1"),
    ],
)
def test_the_recipe_is_refused_on_an_edited_derpp(line, edited, cure):
    file = write_checkout(2025) / "models/derpp.py"
    file.write_text(file.read_text().replace(line, edited))
    process = started(file.parents[1], "--model", "derpp_dualhsic")
    assert process.returncode == 2 and f"Add {cure}." in process.stderr


def test_a_loop_that_branches_on_the_models_name_treats_the_twin_as_its_base():
    checkout = write_checkout(2020)
    loop = checkout / "utils/training.py"
    branches = 'assert model.NAME in ("er", "pnn") and not model.NAME != "er" and "hsic" not in model.NAME'
    loop.write_text(f"{loop.read_text()}    {branches}\n")
    assert trained(checkout, "--model", "er_dualhsic")["name"] == "er_dualhsic"


@pytest.mark.parametrize(
    ("spoil", "lack"),
    [
        (lambda root: (root / "utils/main.py").unlink(), "it lacks main.py or utils/main.py"),
        (lambda root: (root / "models/__init__.py").unlink(), "it lacks models/__init__.py"),
        (lambda root: (root / "models/__init__.py").write_text(""), "lacks a table of the models"),
    ],
)
def test_a_checkout_outside_the_contract_is_refused_with_what_it_lacks(spoil, lack):
    spoil(checkout := write_checkout(2020))
    process = started(checkout, "--model", "er_dualhsic")
    assert process.returncode == 2 and lack in process.stderr
