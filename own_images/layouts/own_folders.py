"""Classes from the names of folders: under splits, above them, or alone, through any wrapper folders."""

import shlex
from collections import Counter
from collections.abc import Iterator

from ...datasets.reading.file_tree import Folder
from ...datasets.reading.layouts.class_folders import images_in, loose_images
from ...datasets.reading.layouts.source import TRAIN, Entry
from ...utils.errors import UserError, some
from ..settings import Reading
from .guessed import TwoReadings
from .splits import HELD_OUT, UNLABELLED, role_of, told_apart

_SEARCH_DEPTH = 4


class NoClassFolders(UserError):
    """Something else may give the classes."""


def branches(folder: Folder) -> list[Folder]:
    """The subfolders that hold images."""
    return [child for child in folder.folders if any(images_in(child))]


def unwrapped(folder: Folder) -> Folder:
    """Past folders that only wrap another, such as train/train or photos/photos."""
    while len(children := branches(folder)) == 1 and branches(children[0]):
        folder = children[0]
    return folder


def _names(folders: list[Folder]) -> set[str]:
    return {folder.name for folder in folders}


def _holds_splits(folder: Folder, reading: Reading) -> bool:
    children = branches(folder)
    asked = {name.casefold() for name in (*reading.train_split, *reading.test_split)}
    if asked:
        return any(child.name.casefold() in asked and branches(child) for child in children)
    roles = [role_of(child.name) for child in children]
    # A folder called train may also be a class, as it is in CIFAR-100.
    trains = [child for child, role in zip(children, roles, strict=True) if role == TRAIN and branches(child)]
    if not trains or all(roles):
        return bool(trains)
    return any(len(branches(unwrapped(train))) > 1 for train in trains) and not (
        reading.class_level and not set(HELD_OUT) & set(roles)
    )


def split_roots(folder: Folder, reading: Reading, depth: int = _SEARCH_DEPTH) -> list[Folder]:
    """The outermost folders whose subfolders are splits."""
    if _holds_splits(folder, reading):
        return [folder]
    return [
        root
        for child in (branches(folder) if depth else ())
        for root in split_roots(child, reading, depth - 1)
    ]


def folder_entries(root: Folder, reading: Reading, notes: list[str]) -> list[Entry]:
    roots = split_roots(root, reading)
    if reading.domains and (len(roots) > 1 or not roots):
        inner = Reading(**{**vars(reading), "domains": False})
        return [
            entry._replace(domain=domain.name)
            for domain in branches(unwrapped(root))
            for entry in folder_entries(domain, inner, notes)
        ]
    if len(roots) > 1:
        raise TwoReadings(
            f"--data_path holds several datasets: {some(folder.path for folder in roots)}. Name one of them,"
            " or learn them in turn with --domains"
        )
    if roots:
        return _split_entries(roots[0], reading, notes)
    root = unwrapped(root)
    classes = branches(root)
    if classes and all(_is_split_inside(folder) for folder in classes) and not reading.class_level:
        return [Entry(s.name, c.name, file) for c in classes for s in branches(c) for file in images_in(s)]
    roles = [role_of(folder.name) for folder in classes]
    if TRAIN in roles and all(roles) and not reading.class_level:
        raise NoClassFolders(
            f"{some(_names(classes))} in {root.path} look like splits, but neither class folders nor a table "
            "label their images. Add one of these, or take the names as classes with --class_level 1"
        )
    return _class_entries(root, "", reading)


def _is_split_inside(folder: Folder) -> bool:
    roles = [role_of(child.name) for child in branches(folder)]
    return TRAIN in roles and all(roles) and not loose_images(folder)


def _split_entries(root: Folder, reading: Reading, notes: list[str]) -> list[Entry]:
    splits = {child.name: unwrapped(child) for child in branches(root)}
    asked = {name.casefold() for name in (*reading.train_split, *reading.test_split)}
    roles = {name: role_of(name) for name in splits}
    nameless = [name for name in splits if not roles[name] and name.casefold() not in asked]
    if nameless and not asked and not set(HELD_OUT) & set(roles.values()):
        train = next(name for name in splits if roles[name] == TRAIN)
        raise TwoReadings(
            f"{root.path} has {some(nameless)} beside {train}. If {train} is the training set, say so with"
            f" --train_split {shlex.quote(train)}, and name any test set with --test_split. If all are"
            " classes, add --class_level 1"
        )
    if TRAIN in roles.values() or reading.train_split:
        splits = {name: folder for name, folder in splits.items() if name not in nameless}
    main = max(splits, key=lambda name: (roles[name] == TRAIN, len(branches(splits[name]))))
    known = _names(splits[main].folders)
    entries = []
    for name, folder in splits.items():
        found = _names(branches(folder))
        if name != main and not found & known and (len(found) < 2 or roles[name] == UNLABELLED):
            notes.append(f"the images of {folder.path} have no labels, so they are not used.")
            continue
        is_test = found & known and roles[name] in HELD_OUT and not _is_passed_over(name, splits, known)
        if is_test and not reading.domains:
            _require_learnt(splits[main], folder)
        if reading.domains and not any(map(branches, branches(folder))):  # each split is a domain
            entries += [entry._replace(domain=name) for entry in _class_entries(folder, name, reading)]
        elif reading.domains:
            entries += [
                entry._replace(domain=domain.name)
                for domain in branches(folder)
                for entry in _class_entries(unwrapped(domain), name, reading)
            ]
        else:
            entries += _class_entries(folder, name, reading)
    return entries


def _is_passed_over(name: str, splits: dict[str, Folder], known: set[str]) -> bool:
    """Whether another split will be the test set."""
    better = HELD_OUT[: HELD_OUT.index(role_of(name))]
    return any(
        role_of(other) in better and _names(folder.folders) & known for other, folder in splits.items()
    )


def _require_learnt(train: Folder, test: Folder) -> None:
    missing = sorted(_names(branches(test)) - _names(train.folders))
    if missing:
        raise UserError(f"{train.path} has no folder for the class {some(missing)}, which {test.path} has.")


def _class_entries(folder: Folder, split: str, reading: Reading) -> list[Entry]:
    classes = branches(folder)
    if not classes:
        raise NoClassFolders(
            f"{folder.path} has no class folders. Put each class's images in a folder of its name, or add a "
            "table with a file name and a label in each row."
        )
    if not reading.class_level:
        _refuse_nesting(folder, classes)
    found = dict(_class_folders(folder, reading.class_level or 1))
    if not found:
        raise UserError(
            f"--class_level is {reading.class_level}, but {folder.path} has no folders that deep."
        )
    # Most names under every outer folder are the same classes in several styles, which a level pools.
    counts, n_outer = Counter(path[-1] for path in found), len({path[:-1] for path in found})
    pools = reading.class_level != -1 and 2 * list(counts.values()).count(n_outer) > len(counts)
    names = {path: path[-1] for path in found} if pools else told_apart(found)
    return [Entry(split, names[path], file) for path, child in found.items() for file in images_in(child)]


def _class_folders(folder: Folder, level: int) -> Iterator[tuple[tuple[str, ...], Folder]]:
    """Those at `level`, or for -1 the innermost, with their paths."""
    for child in folder.folders:
        is_class = level == 1 or (level < 0 and not branches(child))
        if is_class and not any(child.walk()):
            raise UserError(f"the class folder {child.path} has no images. Fill it or remove it.")
        if not is_class:
            yield from (((child.name, *path), inner) for path, inner in _class_folders(child, level - 1))
        elif any(images_in(child)):
            yield (child.name,), child


def _refuse_nesting(folder: Folder, outer: list[Folder]) -> None:
    inner = [_names(branches(unwrapped(child))) for child in outer if not loose_images(child)]
    if max(map(len, inner), default=0) < 2:
        return
    innermost = told_apart(dict(_class_folders(folder, -1))).values()
    shared = sorted(set.intersection(*inner)) if len(inner) == len(outer) > 1 else []
    raise TwoReadings(
        f"{folder.path} has two readings. For the classes {some(sorted(_names(outer)))}, add --class_level 1."
        f" For the classes {some(sorted(innermost))}, add --class_level -1"
        + (
            f". For the classes {some(shared)}, pool the outer folders with --class_level 2; or test on"
            f" one of those with --test_split {shlex.quote(outer[-1].name)}; or learn them in turn with"
            " --domains"
            if 2 * len(shared) > len(set.union(*inner))
            else ""
        )
    )
