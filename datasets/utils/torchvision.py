"""torchvision's classification datasets, read by torchvision, with their own splits and class names."""

import functools
import inspect
import itertools
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...utils.errors import UserError, reraise_lack, some, unknown
from ..reading.decoding import to_rgb
from ..reading.image_data import ImageData
from ..reading.layouts.source import Contents, Record, Source
from .file_benchmark import FileBenchmark, shared_work

_SPLITS = {
    **dict.fromkeys(("OxfordIIITPet", "FGVCAircraft"), ("trainval", "test")),
    **dict.fromkeys(("Flowers102", "DTD"), ("train val", "test")),
    **dict.fromkeys(("ImageNet", "Imagenette"), ("train", "val")),
    **dict.fromkeys(("Caltech101", "Caltech256", "EuroSAT", "SUN397"), ("all", "")),
    **dict.fromkeys(("Food101", "StanfordCars", "GTSRB", "SVHN", "STL10", "Country211"), ("train", "test")),
    **dict.fromkeys(("CIFAR10", "CIFAR100", "MNIST", "FashionMNIST", "KMNIST", "QMNIST"), ("train", "test")),
    **dict.fromkeys(("USPS", "PCAM", "FER2013", "RenderedSST2"), ("train", "test")),
    "Places365": ("train-standard", "val"),
}
_SHORT_NAMES = {
    "pets": "OxfordIIITPet",
    "aircraft": "FGVCAircraft",
    "flowers": "Flowers102",
    "cars": "StanfordCars",
}
_WITHOUT_NAMES = {"GTSRB": 43, "SVHN": 10, "USPS": 10, "PCAM": 2, "FER2013": 7, "Flowers102": 102}
_NEVER_MIRRORED = ("GTSRB", "SVHN", "USPS", "MNIST", "KMNIST", "QMNIST", "RenderedSST2")
_PARTS_OF = {"trainval": ("train", "val"), "train-challenge": ("train-challenge", "train-standard")}
"""Splits that contain others."""
_MAKES_ITS_FOLDER = {"Caltech101": "caltech101", "Caltech256": "caltech256"}
"""These create it wherever they are asked to look."""


def _check_splits(name: str, takes: Container[str], splits: Sequence[str]) -> None:
    """A class that takes `split` checks that itself. The others would give the same images for any name."""
    offered = splits if "split" in takes else ("train", "test") if "train" in takes else ("all",)
    for split in splits:
        if split not in offered:
            raise UserError(f"torchvision:{name} has no split {split}, only {' and '.join(offered)}.")
        if "unlabeled" in split:
            raise UserError(f"the split {split} of torchvision:{name} has images without a class.")
    for one, other in itertools.combinations(splits, 2):
        if set(_PARTS_OF.get(one, [one])) & set(_PARTS_OF.get(other, [other])):
            raise UserError(
                f"the splits {one} and {other} have images in common, which would be both trained and tested"
                " on, or count twice. Give --train_split and --test_split."
            )


class _Torchvision(FileBenchmark):
    @property
    def _class(self) -> Any:
        import torchvision

        return getattr(torchvision.datasets, self.NAME.partition(":")[2])

    def _open(self, root: Path, split: str, download: bool) -> Any:
        takes = inspect.signature(self._class).parameters
        options = {name: v for name, v in (("split", split), ("train", split == "train")) if name in takes}
        if download and ("download" in takes or self._class.__name__ == "QMNIST"):  # which hands it on
            options["download"] = True
        return self._class(str(root), **options)

    def read(self) -> ImageData:
        reading, name = self.reading, self.NAME.partition(":")[2]
        for flag, value in vars(reading).items():
            is_used = flag in ("train_split", "test_split", "skip_corrupt")
            if value and not is_used:
                raise UserError(f"torchvision reads {name} itself, and would ignore --{flag}.")
        given = self.settings.data_path
        root = self.base / "torchvision" / name if given is None else Path(given).expanduser().resolve()
        train, test = (
            asked or own.split()
            for asked, own in zip((reading.train_split, reading.test_split), _SPLITS[name], strict=True)
        )
        _check_splits(name, inspect.signature(self._class).parameters, [*train, *test])
        with shared_work(self.base / "cache" / f"{name}.lock", "the download"):
            parts = self._parts(root, [*train, *test])
        files = list(self.folder(root).walk())
        data = self.read_source(
            Source(str(root), files, lambda: self._contents_of(parts, test), "", True), []
        )
        assert data
        return data

    def _parts(self, root: Path, splits: list[str]) -> dict[str, Any]:
        """--data_path may name torchvision's root, or the dataset's own folder in it."""
        may_download, causes = self.settings.data_path is None, []
        if not may_download and not root.is_dir():
            raise UserError(f"--data_path {root} is no folder.")
        attempts = [(root, False), (root, True)]
        if not may_download:
            own = _MAKES_ITS_FOLDER.get(self._class.__name__, "")
            attempts = [(place, False) for place in (root, *root.parents[:2]) if (place / own).is_dir()]
        for place, download in attempts:
            try:
                return {split: self._open(place, split, download) for split in splits}
            except Exception as error:  # each dataset fails in its own way
                reraise_lack(error)
                if isinstance(error.__context__, ModuleNotFoundError):  # h5py or gdown, for PCAM
                    raise error.__context__ from None
                causes.append(str(error).replace("You can use download=True to download it", "").strip(". "))
        cause = causes[-may_download] if causes else f"it has no folder {own}"
        cure = "Unpack a copy as torchvision does, and name its folder with --data_path"
        raise UserError(f"torchvision cannot read {self.NAME} in {root}: {cause}. {cure}.")

    def _contents_of(self, parts: dict[str, Any], test: Any) -> Contents:
        first = next(iter(parts.values()))
        own = getattr(first, "classes", None) or getattr(first, "categories", None)
        names = [
            str(n[0] if isinstance(n, tuple) else n)
            for n in own or range(_WITHOUT_NAMES[type(first).__name__])
        ]
        counts = Counter(names)
        names = [f"{name} ({label})" if counts[name] > 1 else name for label, name in enumerate(names)]

        def records() -> Iterator[Record]:
            for split, part in parts.items():
                for row in range(len(part)):
                    place = f"image {row} of the split {split}"
                    try:
                        image, label = part[row]
                        yield Record(split in test, int(label), np.asarray(to_rgb(image)), place)
                    except (OSError, ValueError, TypeError) as error:
                        yield Record(split in test, 0, UserError(f"cannot read {place}: {error}"), place)

        layout = f"{self.NAME}; training on {some(s for s in parts if s not in test)}"
        if test:
            layout += f"; testing on {some(test)}"
        return Contents(len(names), sum(map(len, parts.values())), records(), names, layout=layout)


@functools.cache
def _class_of(name: str) -> type[FileBenchmark]:
    return type(
        name,
        (_Torchvision,),
        {"NAME": f"torchvision:{name}", "FLIP": name not in _NEVER_MIRRORED, "__module__": __name__},
    )


def benchmark(name: str) -> type[FileBenchmark]:
    spellings = {known.lower(): known for known in _SPLITS} | _SHORT_NAMES
    key = name.lower().replace("-", "").replace("_", "")
    if key not in spellings:
        raise unknown("torchvision dataset", name, _SPLITS)
    return _class_of(spellings[key])
