"""Whether this environment has the torch and the optional libraries that a feature needs."""

import importlib
import shlex
import sys

from packaging.requirements import Requirement
from packaging.version import Version

from ..errors import MissingLibrary, UserError, first_cause

EXTRAS = {
    # Before 1.0.15, timm hides the inner layers of some networks.
    "pretrained": ["timm>=1.0.15,<2", "transformers>=5,<6", "safetensors>=0.4.3,<1"],
    "export": ["onnx>=1.17,<2", "onnxscript>=0.5,<1", "onnxruntime>=1.20,<2"],
    "own-images": ["imagehash>=4.3.2,<6", "openpyxl>=3.1,<4"],
    # 1.6 is the first with libheif 1.23.2. Code execution is reported for older ones (CVE-2026-84383).
    "heic": ["pillow-heif>=1.6,<2"],
    "tune": ["optuna>=4,<6"],
    "slurm": ["submitit>=1.5.4,<2"],
    # Before 0.31, syncing a resumed offline run overwrites its earlier parts.
    "wandb": ["wandb>=0.31,<1"],
    "kornia": ["kornia>=0.7.3,<1"],
}
"""The package's extras, as in pyproject.toml."""
_LINES = {Requirement(line).name: line for lines in EXTRAS.values() for line in lines}
_PIP_NAMES = {"PIL": "pillow", "sklearn": "scikit-learn", "yaml": "pyyaml"}
_WITHOUT_PYTHON_3_15_BUILD = ("onnxruntime", "kornia")
_FIRST_SAFE_TORCH = "2.10"
"""Before it, a crafted file can run code even under weights_only=True (CVE-2026-24747)."""


def require_libraries(feature: str, *libraries: str) -> None:
    """Refuse `feature` if one of these libraries of the extras is missing or too old."""
    found = {library: _fault_of(library) for library in libraries}
    faults = {library: fault for library, fault in found.items() if fault}
    if faults:
        extras = [extra for extra, lines in EXTRAS.items() if any(_LINES[name] in lines for name in faults)]
        advice = f"Run: {_install_command(*faults)}"
        if sys.version_info >= (3, 15) and faults.keys() & _WITHOUT_PYTHON_3_15_BUILD:
            advice = f"If pip finds no build for this Python, use Python 3.14. {advice}"
        raise MissingLibrary(
            f"{feature} needs the extra {' and '.join(extras)}: {'; '.join(faults.values())}. {advice}"
        )


def require_libraries_of(part: type) -> None:
    """Of a model, a dataset or a backbone. Each of its classes may name some in `NEEDS_LIBRARIES`."""
    for cls in part.__mro__:
        if "NEEDS_LIBRARIES" in vars(cls):
            name = vars(cls).get("NAME") or getattr(part, "NAME", cls.__name__)
            require_libraries(name, *vars(cls)["NEEDS_LIBRARIES"])


def require_safe_torch(feature: str) -> None:
    """Refuse `feature`, which opens checkpoints, if that could run code."""
    import torch

    if Version(torch.__version__).release < Version(_FIRST_SAFE_TORCH).release:
        raise UserError(
            f"{feature} needs torch {_FIRST_SAFE_TORCH} or later, and {torch.__version__} is installed. An"
            " older torch can run code from a checkpoint that it opens. The loss, `dualhsic mammoth` and"
            " `report` work as it is. For the rest, use another environment, or run: pip install"
            f" 'torch>={_FIRST_SAFE_TORCH}' --upgrade torchvision"
        )


def install_advice(error: ModuleNotFoundError) -> str:
    """For a library that was found to be missing only when it was imported."""
    module = str(error.name).partition(".")[0]
    library = _PIP_NAMES.get(module, module)
    return f"this needs the library {library}, which is missing. Run: {_install_command(library)}"


def _fault_of(library: str) -> str | None:
    module = library.replace("-", "_")
    try:
        version = importlib.import_module(module).__version__
    except ImportError as error:
        if error.name == module:
            return f"{library} is missing"
        return f"{library} cannot be imported ({first_cause(error)})"
    oldest = next(bound.version for bound in Requirement(_LINES[library]).specifier if bound.operator == ">=")
    if Version(version).release < Version(oldest).release:
        return f"{library} {version} is too old"
    return None


def _install_command(*libraries: str) -> str:
    """It names the libraries and not the extra, since pip does not know a checkout that is not installed."""
    return shlex.join(["pip", "install", *(_LINES.get(library, library) for library in libraries)])
