import ast
import graphlib
import inspect
import itertools
import json
import re
import shutil
import subprocess
import sys
import textwrap
import traceback
from pathlib import Path

import numpy as np
import pytest
import torch
from packaging.requirements import Requirement
from packaging.version import Version

import dualhsic
from dualhsic.config.setting import declared_in
from dualhsic.training.building import declarations
from dualhsic.training.building.registry import MODELS
from dualhsic.training.building.resolve import settings_taken
from dualhsic.utils.buffer import Buffer
from dualhsic.utils.hsic_fused import FusedEstimator
from dualhsic.utils.system.installed import EXTRAS
from helpers import QUICK, ROOT, assert_same_run, flags, write_parquet

LAYERS = [
    {"own_images"},
    {"commands"},
    {"studies/analysis"},
    {"studies/sweeps", "studies/reports", "studies/bench"},
    {"training"},
    {"training/storage"},
    {"training/building"},
    {"integrations"},
    {"models"},
    {"backbone"},
    {"datasets"},
    {"config"},
    {"utils"},
]
DEPTH = {folder: depth for depth, folders in enumerate(LAYERS) for folder in folders}
PACKAGES = {folder.partition("/")[0] for folder in DEPTH}


def layer_of(parts):
    return "/".join(parts[:2]) if "/".join(parts[:2]) in DEPTH else parts[0]


def upward_imports(parts, source):
    """`parts` is the path of a file within the project."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            targets = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = ["dualhsic", *parts[: -node.level]] if node.level else []
            targets = [[*start, *filter(None, (node.module or "").split(".")), a.name] for a in node.names]
        else:
            continue
        for package, *inner in targets:
            if package != "dualhsic" or inner == ["__version__"]:
                continue
            own, other = layer_of(parts), layer_of(inner) if inner else None
            if other != own and DEPTH.get(other, -1) <= DEPTH[own]:
                yield f"{'/'.join(parts)}, line {node.lineno}"


def test_imports_run_one_way():
    files = source_files()
    assert [f for path in files for f in upward_imports(path.relative_to(ROOT).parts, path.read_text())] == []
    packages = {path.parent.name for path in ROOT.glob("*/__init__.py")}
    assert packages == PACKAGES and len(packages) == 10


def test_the_integration_with_mammoth_imports_only_utils_and_config():
    sources = "".join(path.read_text() for path in ROOT.glob("integrations/*.py"))
    assert set(re.findall(r"from \.\.(\w+)", sources)) == {"utils", "config"}


@pytest.mark.parametrize(
    "line",
    ["from ..models.er import Er", "from .. import training", "import dualhsic.config", "from .. import run"],
)
def test_that_check_sees_an_upward_import(line):
    assert list(upward_imports(("utils", "buffer.py"), f"def later():\n    {line}"))


@pytest.mark.parametrize(
    "line",
    [
        "from ..own_images.refit import Refit",
        "from .. import own_images",
        "import dualhsic.own_images.seq_folder",
    ],
)
@pytest.mark.parametrize("folder", sorted(DEPTH.keys() & PACKAGES - {"own_images"}))
def test_that_check_sees_an_import_of_own_images_into_the_core(folder, line):
    assert list(upward_imports((folder, "any.py"), f"if TYPE_CHECKING:\n    {line}"))
    assert not list(upward_imports(("own_images", "any.py"), f"from ..{folder}.any import name"))


IMPORTS_OF_RUNS = """
import runpy, sys
runpy.run_path(sys.argv[1])["load_package"]()
from dualhsic.commands import main
for line in sys.argv[2:]:
    assert main(line.split()) == 0, line
    print("imported", sum(name.startswith("dualhsic.own_images") for name in sys.modules))
"""


def write_cifar():
    rng = np.random.default_rng(0)
    for split in ("train", "test"):
        images = rng.integers(256, size=(400, 32, 32, 3), dtype=np.uint8)
        write_parquet("cifar", split, images, np.arange(400) % 100, ("img", "fine_label"))


@pytest.mark.slow
def test_a_plain_run_imports_nothing_of_own_images():
    write_cifar()
    paper = "--model derpp_dualhsic --dataset seq-cifar100 --data_path cifar --width 2 --n_epochs 1"
    lines = (
        f"{paper} --stop_after 1 --run_dir paper",
        "--run_dir paper --resume --stop_after 2",
        f"{paper} --stop_after 1 --class_prefix c_",
    )
    command = [sys.executable, "-c", IMPORTS_OF_RUNS, ROOT / "main.py", *lines]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    plain, resumed, with_a_flag = map(int, re.findall(r"imported (\d+)", printed))
    assert plain == resumed == 0 < with_a_flag


WITHOUT_OWN_IMAGES = """
import runpy, sys
runpy.run_path("core/main.py")["load_package"]()
from dualhsic.commands import main
for line in sys.argv[1:]:
    assert main(line.split()) == 0, line
assert main(["--dataset", "seq-folder"]) == main(["inspect", "."]) == 2
"""


@pytest.mark.slow
def test_the_core_works_with_own_images_deleted(cli):
    for path in [
        *core_files(),
        *ROOT.glob("*.py"),
        *ROOT.glob("studies/*/*.html"),
        *ROOT.glob("studies/*/*.csv"),
    ]:
        copy = Path("core", path.relative_to(ROOT))
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
    write_cifar()
    short = "--width 4 --n_epochs 1 --stop_after 2 --threads 1"
    paper = f"--model derpp_dualhsic --dataset seq-cifar100 --buffer_size 500 --data_path cifar {short}"
    lines = (
        f"{paper} --run_dir paper",
        f"sweep --model er_dualhsic {short} --out swept",
        f"tune --model er --trials 1 --seed 0 {short} --out tuned",
        "report paper swept --out reported",
        "analyse swept --out analysed",
    )
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_OWN_IMAGES, *lines], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    for written in ("tuned/report/table.tex", "reported/table.tex", "analysed/analysis.json"):
        assert Path(written).exists()
    assert cli(*paper.split(), "--run_dir", "whole")[0] == 0
    assert_same_run("paper", "whole")


def test_the_contributing_guide_lists_the_files_of_a_step(cli, monkeypatch):
    """They are the files whose functions are under way while the losses are computed and the step taken."""
    listed = re.findall(r"^\d+\. \[`(\S+)`\]", (ROOT / "CONTRIBUTING.md").read_text(), re.MULTILINE)
    under_way = set()

    def watch(owner, name):
        function = getattr(owner, name)

        def watched(*arguments, **options):
            under_way.update(frame.filename for frame in traceback.extract_stack())
            return function(*arguments, **options)

        monkeypatch.setattr(owner, name, watched)

    watch(torch.optim.SGD, "step")
    watch(Buffer, "at")
    watch(FusedEstimator, "__call__")
    assert cli("--model", "derpp_dualhsic", *flags(**QUICK, stop_after=2))[0] == 0
    found = {str(path.relative_to(ROOT)) for path in source_files() if str(path) in under_way}
    # The test starts after main.py, where the command is picked. The model's own file has no function.
    assert found - {"commands/__init__.py"} == set(listed) - {"main.py", "models/derpp_dualhsic.py"}
    assert len(listed) <= 10


def test_the_core_has_no_assignment_expressions():
    for path in core_files():
        assert not any(isinstance(node, ast.NamedExpr) for node in ast.walk(ast.parse(path.read_text()))), (
            path
        )


@pytest.mark.parametrize("name", dualhsic.__all__)
def test_a_public_name_explains_its_arguments_and_has_an_example(name):
    public = getattr(dualhsic, name)
    text = public.__doc__
    assert "Example:" in text
    ast.parse(textwrap.dedent(text.split("Example:")[1]))
    if inspect.isfunction(public) or "Args:" in text:
        assert [word for word in inspect.signature(public).parameters if word not in text] == []


def test_what_old_runs_mean_never_changes():
    """A stored run that lacks a setting gets its default. So a changed default needs a migration."""
    released = json.loads((ROOT / "tests/fixtures/released_defaults.json").read_text())
    settings = declared_in(declarations.all_groups())
    assert {name: settings[name].default for name in released} == {
        name: settings[name].parse(value) for name, value in released.items()
    }
    assert [name for name, entry in settings.items() if entry.shapes_result and name not in released] == []


# The names of the switches that once kept a release's behaviour, and the means to declare another.
RETIRED = """plain_folders lenient_reading exact_jpegs test_set_by_seed ignores_copies ignores_near_copies
permutes_own_order loose_columns addons_by_name raw_layers fixed_scale dualhsic_never_draws data_reading
layer_format is_flag"""
KNOWS_A_RELEASE = re.compile(
    r"""[Rr]eleases? (before )?0\.\d|(first|second|earlier) release|\bolder=|"""
    r""""format"[])] *(<=?|>=?|==|in) *[(\d]|"versions".*"dualhsic"[])]|(?<!torch\.)__version__ *[<>]|"""
    + "|".join(RETIRED.split())
)


def test_only_the_migrations_know_of_earlier_releases():
    knowing = [path.name for path in source_files() if KNOWS_A_RELEASE.search(path.read_text())]
    assert knowing == ["migrations.py"]


@pytest.mark.parametrize(
    "line",
    [
        'if content["format"] < 4:',
        'if index.get("format") in (1, 2):',
        'if description["versions"]["dualhsic"].startswith("0.2"):',
        "# as release 0.3 wrote it",
        "columns = [[_tidied(row[c], reading.loose_columns) for _, row in body] for c in range(width)]",
        'keeps_a_fault: bool = setting(False, "as it used to be", is_flag=False)',
    ],
)
def test_that_check_sees_code_for_an_earlier_release(line):
    assert KNOWS_A_RELEASE.search(line)


def test_a_run_stores_no_setting_that_the_help_does_not_show(cli):
    stored = dualhsic.run(run_dir="run", stop_after=1, **QUICK)["config"].keys() - {"borrowed"}
    assert stored <= set(re.findall(r"--(\w+)", cli("--help", "all")[1]))


def test_a_leading_underscore_means_used_in_this_file_alone():
    for path in source_files():
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        names = [path.stem, *(alias.name for node in nodes if node.level for alias in node.names)]
        assert [name for name in names if re.match(r"_[^_]", name)] == [], path


def test_the_flags_are_the_settings():
    for model in MODELS.bundled():
        assert settings_taken({"model": model}).items() <= declared_in(declarations.all_groups()).items()


def core_files():
    return [path for path in source_files() if not path.is_relative_to(ROOT / "own_images")]


def source_files():
    return [path for folder in PACKAGES for path in (ROOT / folder).rglob("*.py")]


def test_no_text_is_executed_and_source_is_parsed_only_for_its_digest():
    for pattern, expected in (
        (r"(?<![\w.])(exec|eval)\(", []),
        (r"import ast\b|from ast ", ["source_code.py"]),
    ):
        assert [path.name for path in source_files() if re.search(pattern, path.read_text())] == expected


def test_no_modules_import_each_other_in_a_circle():
    imports = {}
    for path in source_files():
        nodes = [
            n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom) and n.level
        ]
        places = [(path.parents[n.level - 1].joinpath(*(n.module or "").split(".")), n.names) for n in nodes]
        imports[path.with_suffix("")] = {p / a.name for p, names in places for a in names} | dict(
            places
        ).keys()
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > len(imports)


def oldest(requirement):
    return next(Version(bound.version) for bound in requirement.specifier if bound.operator == ">=")


def test_the_requirements_have_the_package_with_all_its_extras():
    tomllib = pytest.importorskip("tomllib", reason="needs Python 3.11")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    assert set().union(*(Requirement(line).extras for line in extras.pop("all"))) == EXTRAS.keys()
    assert extras == EXTRAS
    lines = re.findall(r"^\w.*", (ROOT / "requirements.txt").read_text(), re.MULTILINE)
    listed = {own.name: own for own in map(Requirement, lines)}
    assert "2.14.0" in listed["torch"].specifier, "the last release for the V100"
    for needed in map(Requirement, itertools.chain(project["dependencies"], *EXTRAS.values())):
        assert oldest(listed.pop(needed.name)) in needed.specifier
    assert listed.keys() == {"pytest", "pytest-xdist"}


@pytest.mark.parametrize(("library", "too_old"), [("filelock", "4.0.9"), ("pooch", "1.8.1")])
def test_the_requirements_rule_out_versions_that_lack_what_we_use(library, too_old):
    (line,) = re.findall(rf"^{library}\b.*", (ROOT / "requirements.txt").read_text(), re.MULTILINE)
    assert too_old not in Requirement(line).specifier
