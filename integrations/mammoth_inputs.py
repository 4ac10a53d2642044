"""What a run in Mammoth has read: the checkout's code, and the files of its data."""

import hashlib
import inspect
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..utils.source_code import (
    compute_digest,
    compute_source_digest,
    find_import_closure,
    get_module_files,
    is_source_in,
)
from ..utils.system.files import compute_sha256
from . import mammoth
from .mammoth_names import underscored

MODEL_CLASSES = "models/"
"""An entry among the code digests, for the bytes of the files of the model's classes together."""


def _get_model_files(model: str) -> list[Path]:
    """The files that define the model's base and that base's ancestors. Mammoth must have been imported."""
    classes = {underscored(name): cls for name, cls in mammoth.table_of(sys.modules["models"]).items()}
    base = classes.get(underscored(model).removesuffix("_dualhsic"), classes.get(underscored(model)))
    ancestors = getattr(base, "__mro__", ())
    return [Path(inspect.getfile(cls)).resolve() for cls in ancestors if cls.__module__.startswith("models.")]


def compute_model_digest(model: str) -> str:
    """Its first component is constant, so it only decides where a run has recorded no other digest."""
    return "-/" + compute_digest(b"".join(path.read_bytes() for path in _get_model_files(model)))


def compute_data_digest(path: Path) -> str:
    """Of a file's content, or of the names and sizes in a directory."""
    if not path.is_dir():
        return compute_sha256(path)[:16] if path.exists() else "missing"
    listing = sorted((entry.name, entry.stat().st_size if entry.is_file() else 0) for entry in path.iterdir())
    return hashlib.sha256(repr(listing).encode()).hexdigest()[:16]


def get_base_path(checkout: Path, argv: Iterable[str]) -> Path:
    arguments = list(argv)
    return checkout / (
        arguments[arguments.index("--base_path") + 1] if "--base_path" in arguments else "data"
    )


class InputRecorder:
    """Watches which files this process opens, from before Mammoth is imported until the run has ended."""

    def __init__(self, checkout: Path, base_path: Path, run_directory: Path) -> None:
        self.checkout, self.base_path = checkout, Path(os.path.abspath(base_path))  # noqa: PTH100
        self._run_directory = run_directory
        self._data_roots = [self.base_path]
        self._code: dict[Path, str] = {}
        self._data: dict[Path, str | None] = {}
        """None for a path that the run has written to, such as a cache."""
        self._is_recording = True
        sys.addaudithook(self._on_event)

    def add_configured_data_roots(self) -> None:
        """Call it after importing Mammoth. Generations without --base_path set that path in utils/conf.py."""
        for name in ("base_path", "base_path_dataset"):
            get_path = getattr(sys.modules.get("utils.conf"), name, None)
            if get_path and not inspect.signature(get_path).parameters:
                self._data_roots.append(Path(os.path.abspath(get_path())))  # noqa: PTH100

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in ("open", "os.listdir", "os.scandir") or not self._is_recording:
            return
        if isinstance(arguments[0], str | os.PathLike):
            self._is_recording = False  # computing a digest opens the file too
            try:
                is_write = event == "open" and bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
                self._record(Path(os.path.abspath(arguments[0])), is_write)  # noqa: PTH100
            finally:
                self._is_recording = True

    def _record(self, path: Path, is_write: bool) -> None:
        """Digests are taken when a file is first read, so that a later edit does not change them."""
        if path.suffix == ".pyc" and path.parent.name == "__pycache__":
            path = path.parents[1] / f"{path.name.partition('.')[0]}.py"
        if path.is_relative_to(self._run_directory):
            return
        if path.suffix in (".py", ".yaml", ".yml"):
            if path not in self._code and is_source_in(path, self.checkout):
                self._code[path] = compute_source_digest(path)
        elif any(
            root in path.parents and not self.checkout.is_relative_to(root) for root in self._data_roots
        ):
            if is_write:
                self._data[path] = self._data[path.parent] = None
            elif path not in self._data and path.exists():
                self._data[path] = compute_data_digest(path)

    def stop(self, model: str) -> tuple[dict[str, str], dict[str, str]]:
        """Return the digests of the code and the data, by their paths in the checkout and in --base_path."""
        self._is_recording = False
        # Mammoth imports all its models, and only those that this one is built from count.
        model_name = underscored(model)
        own_modules = [f"models.{name}" for name in (model_name, model_name.removesuffix("_dualhsic"))]
        other_models = {path for path in self._code if _is_model_file(path.relative_to(self.checkout))}
        roots = [
            *(self._code.keys() - other_models),
            *_get_model_files(model),
            *get_module_files(own_modules),
        ]
        used = find_import_closure(roots, self.checkout) & self._code.keys()
        code = {path.relative_to(self.checkout).as_posix(): self._code[path] for path in sorted(used)}
        data = {
            (path.relative_to(self.base_path) if self.base_path in path.parents else path).as_posix(): digest
            for path, digest in self._data.items()
            if digest
        }
        return code | {MODEL_CLASSES: compute_model_digest(model)}, data


def _is_model_file(relative_path: Path) -> bool:
    top, second, *_ = (*relative_path.parts, "")
    return relative_path.suffix == ".py" and top == "models" and second not in ("utils", "__init__.py")
