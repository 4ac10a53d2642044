"""Digests of a user's source files, and the files that they import. No code is executed."""

import ast
import contextlib
import hashlib
import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

CodeDigests = Mapping[str, str]
"""For each file's relative path, "<digest of its syntax tree>/<digest of its bytes>". Either may be empty."""

UNKNOWN_DIGEST = "/"
"""Of code that a run could not record. It matches any other."""
_DIGEST_LENGTH = 12
_PACKAGE = __name__.rsplit(".", 2)[0]


def compute_digest(content: bytes) -> str:
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:_DIGEST_LENGTH]


def compute_source_digest(path: Path) -> str:
    """The first component ignores comments, docstrings, formatting and TITLE attributes."""
    content = path.read_bytes()
    try:
        if path.suffix == ".py":
            tree = _serialise(ast.parse(content))
        else:
            import yaml

            tree = yaml.safe_load(content)
        normalised = json.dumps(tree, default=repr).encode()
    except Exception:  # a file with a syntax error still has a digest; importing it reports the error
        normalised = content
    return f"{compute_digest(normalised)}/{compute_digest(content)}"


def _serialise(node: Any, is_class_body: bool = False) -> Any:
    """Unlike `ast.dump`, it omits empty fields, so that later Python versions give the same result."""
    if isinstance(node, list):
        return [_serialise(child) for child in node if not _is_documentation(child, is_class_body)]
    if isinstance(node, ast.Constant):
        return repr(node.value)
    if not isinstance(node, ast.AST):
        return node
    fields = {
        name: _serialise(value, isinstance(node, ast.ClassDef)) for name, value in ast.iter_fields(node)
    }
    return [type(node).__name__, {name: fields[name] for name in sorted(fields) if fields[name]}]


def _is_documentation(node: Any, is_class_body: bool) -> bool:
    if isinstance(node, ast.Assign | ast.AnnAssign) and is_class_body:
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        return all(isinstance(target, ast.Name) and target.id == "TITLE" for target in targets)
    return isinstance(node, ast.Pass) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))


def find_changed_files(first: CodeDigests, second: CodeDigests) -> list[str]:
    """Return the files in which two runs' code differs.

    A renamed file is recognised by its digest. A file that only one run has imported is no difference by
    itself, because a new import requires an edit to a file that both have.
    """
    changed = [name for name in first if name in second and not _digests_match(first[name], second[name])]
    unmatched = [
        [
            name
            for name in own
            if name not in other and not any(_digests_match(own[name], d) for d in other.values())
        ]
        for own, other in ((first, second), (second, first))
    ]
    return sorted(changed + unmatched[1] if all(unmatched) else changed)


def _digests_match(first: str, second: str) -> bool:
    components = zip(first.split("/"), second.split("/"), strict=True)
    return UNKNOWN_DIGEST in (first, second) or any(one == other != "" for one, other in components)


def is_source_in(path: Path, root: Path) -> bool:
    """Whether `path` is a file of the user's in `root`, and not part of an environment there."""
    return (
        path.is_relative_to(root) and "site-packages" not in path.relative_to(root).parts and path.is_file()
    )


def get_module_files(names: Iterable[str]) -> set[Path]:
    """The source files of these imported modules, other than this package's."""
    modules = (sys.modules.get(name) for name in list(names) if name.partition(".")[0] != _PACKAGE)
    # Through `__dict__`, because some lazy modules import more when an attribute is read.
    files = (getattr(module, "__dict__", {}).get("__file__") for module in modules)
    return {Path(file).resolve() for file in files if isinstance(file, str) and file.endswith(".py")}


def find_import_closure(files: Iterable[Path], root: Path) -> set[Path]:
    """`files`, and the files in `root` that their import statements reach, those in functions too."""
    closure, pending = set(), list(files)
    while pending:
        path = pending.pop()
        if path not in closure:
            closure.add(path)
            pending += [other for other in _find_imports(path, root) if is_source_in(other, root)]
    return closure


def _find_imports(path: Path, root: Path) -> Iterator[Path]:
    nodes: list[ast.AST] = []
    with contextlib.suppress(OSError, SyntaxError, ValueError):
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _resolve_import(alias.name.split("."), root, is_absolute=True)
        elif isinstance(node, ast.ImportFrom):
            directory = path.joinpath(*[".."] * node.level).resolve() if node.level else root
            for alias in node.names:
                components = [*filter(None, (node.module or "").split(".")), alias.name]
                yield from _resolve_import(components, directory, is_absolute=not node.level)


def _resolve_import(components: list[str], directory: Path, is_absolute: bool) -> Iterator[Path]:
    """The candidate files of a module and of each package above it."""
    if is_absolute and components[0] == _PACKAGE:
        return
    for length in range(1, len(components) + 1):
        loaded = get_module_files([".".join(components[:length])]) if is_absolute else set()
        stem = directory.joinpath(*components[:length])
        yield from loaded or (stem.with_name(f"{stem.name}.py"), stem / "__init__.py")
