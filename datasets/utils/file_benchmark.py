"""Benchmarks that come from files: locate them, read them, and decode them into the cache."""

import contextlib
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from filelock import Timeout

from ...config.config import Config
from ...config.general import Data, Optimisation, Output
from ...config.own_images import LayoutChoices
from ...utils.errors import RunError, UserError
from ...utils.system import locks
from ...utils.system.console import say
from ...utils.system.files import make_folder
from ..reading.batch_decoding import Decoding
from ..reading.cache import CacheEntry
from ..reading.downloads import Remote, download
from ..reading.file_tree import ARCHIVE_ENDINGS, DiskFolder, Folder, open_archive
from ..reading.image_data import ImageData
from ..reading.layouts.class_folders import images_in
from ..reading.layouts.source import Contents, Layout, Source, WrongDataset
from ..reading.settings import FileReading
from .benchmark import Benchmark

_SEARCH_DEPTH = 3
_FLAGS_IN_A_CACHE_NAME = """train_split test_split class_level labels file_column label_column split_column
group_column class_pattern image_folder encoding skip_corrupt domains"""


class NothingFound(UserError):
    """No layout of this dataset is there."""


@contextlib.contextmanager
def shared_work(lock_path: Path, work: str) -> Iterator[None]:
    """Of runs that start together, one does the work and the others wait for it."""
    try:
        lock = locks.acquire(lock_path, timeout=5)
    except Timeout as held:
        say(f"Waiting for another run to finish {work}. It holds {held.lock_file}.")
        lock = locks.acquire(lock_path)
    with lock:
        yield


def is_archive(path: Path) -> bool:
    """Some programs save a zip file under an ending of their own. Arrays and workbooks are zip files too."""
    if not path.is_file() or path.suffix.lower() in (".npz", ".xlsx"):
        return False
    return path.name.lower().endswith(ARCHIVE_ENDINGS) or zipfile.is_zipfile(path)


class FileBenchmark(Benchmark):
    """A subclass lists the forms that its files come in, and says where to download them."""

    SETTINGS = [FileReading, LayoutChoices]
    LAYOUTS: ClassVar[Sequence[Layout]] = ()
    """The forms that the benchmark's files come in."""
    UNSPLIT_TEST_SHARE: ClassVar[float] = 0.0
    """The part of each class that the benchmark tests on, where its files leave that open."""
    FOLDER: ClassVar[str | None] = None
    """Where it lies in `--base_path`."""
    N_CLASSES: ClassVar[int | None] = None
    CLASS_NAMES: ClassVar[Sequence[str] | None] = None
    """For layouts that have no names."""
    NATIVE_SIDE: ClassVar[int | None] = None
    """The side of its images, if all have the same."""
    GUESSES_LAYOUTS: ClassVar[bool] = False

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.base = Path(config.of(Output).base_path).expanduser()
        self.reading = config.of(FileReading)

    @classmethod
    def cautions(cls, config: Config) -> Iterator[str]:
        yield from super().cautions(config)
        side = config.of(Data).image_size
        if cls.NATIVE_SIDE and side > cls.NATIVE_SIDE and "input_size" in config.values:
            yield f"--image_size {side} caches enlarged images. Drop it: --input_size resizes on the device."

    def remotes(self) -> list[list[Remote]]:
        """Alternative sources to download from, each a list of files."""
        return []

    def check_class_names(self, names: Sequence[str], path: str) -> None:
        """Raise `WrongDataset` if they give away another dataset."""

    def arranged(self, names: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
        """The benchmark's own name for each of a source's classes, and its order of these names."""
        return names, names

    def load(self) -> ImageData:
        make_folder(self.base / "cache", "--base_path")
        return self.read()

    def locate(self) -> Path:
        """--data_path, or else the benchmark's folder in --base_path, after a download if that is empty."""
        if self.settings.data_path is not None:
            path = Path(self.settings.data_path).expanduser()
            if not self.settings.data_path or not path.exists():
                raise UserError(f"--data_path {self.settings.data_path!r} does not exist.")
            return path
        if self.FOLDER is None:
            raise UserError(f"{self.NAME} needs --data_path: a folder, an archive or a file of arrays.")
        path = self.base / self.FOLDER
        make_folder(path, "--base_path")
        with shared_work(self.base / "cache" / f"{self.FOLDER}.lock", "the download"):
            # A link into the hub's cache leads nowhere once that has been emptied.
            is_there = any(Path(file.path).exists() for file in DiskFolder(path).walk())
            if not is_there and self.remotes():
                download(self.NAME, self.remotes(), path)
        return path

    def read(self) -> ImageData:
        """Try each source at the location, unpacked ones first, until one is this benchmark."""
        path = self.locate()
        mismatches: list[WrongDataset] = []
        for source in self.unpacked_sources(path):
            data = self.read_source(source, mismatches)
            if data:
                return replace(data, layout=data.layout or source.layout)
        # Unpacked images come before an archive, even if only a guess can read them.
        is_left_to_a_guess = not self.GUESSES_LAYOUTS and path.is_dir() and any(images_in(self.folder(path)))
        for archive in [] if is_left_to_a_guess else self.archives(path):
            data = self._read_archive(archive, mismatches)
            if data:
                return data
        if mismatches:
            raise mismatches[0].as_final_error(path, self.NAME)
        raise self.nothing_found(path)

    def nothing_found(self, path: Path) -> NothingFound:
        return NothingFound(f"{path} holds no {self.NAME} files in a layout of docs/data.md.")

    def folder(self, path: Path) -> DiskFolder:
        """A view of `path` without the folders that we write, which may lie inside it."""
        base = self.base.resolve()
        ours = [base / name for name in ("cache", "results", "inspect")]
        return DiskFolder(path, ours if self.FOLDER else [*ours, base])

    def unpacked_sources(self, path: Path) -> Iterator[Source]:
        if path.is_dir():
            yield from self.sources_below(self.folder(path))
        elif not is_archive(path):
            yield from self.sources_around(path)

    def sources_below(self, root: Folder) -> Iterator[Source]:
        """What the layouts recognise in `root` or a few levels below it, the nearest first."""
        for folder in root.descendants(_SEARCH_DEPTH):
            yield from self._recognised_in(folder)

    def sources_around(self, file: Path) -> Iterator[Source]:
        """One file of a layout stands for its folder."""
        yield from self._recognised_in(self.folder(file.parent))

    def _recognised_in(self, folder: Folder) -> Iterator[Source]:
        for layout in self.LAYOUTS:
            source = layout(folder, self.reading)
            if source:
                yield source

    def archives(self, path: Path) -> list[Path]:
        """`path` if it is an archive, or else those in it."""
        candidates = [path]
        if path.is_dir():
            for folder in self.folder(path).descendants(2):
                candidates += [Path(f.path) for f in folder.files if f.name.lower().endswith(ARCHIVE_ENDINGS)]
        return list(filter(is_archive, candidates))

    def read_source(self, source: Source, mismatches: list[WrongDataset]) -> ImageData | None:
        """From the cache, if it is there. For another dataset, None; the reason joins `mismatches`."""
        entry = self.cache_entry(source.path, [file.path for file in source.files], source.is_interpreted)
        with shared_work(entry.lock_path, "decoding the images"):
            return entry.load() or self._decode(entry, [source], mismatches)

    def _read_archive(self, archive: Path, mismatches: list[WrongDataset]) -> ImageData | None:
        """Opening an archive may be slow, so the cache is asked first."""
        entry = self.cache_entry(str(archive), self.watched_with(archive), self.N_CLASSES is None)
        with shared_work(entry.lock_path, "decoding the images"):
            data = entry.load()
            if data:
                return data
            with open_archive(archive) as root:
                return self._decode(entry, self.sources_below(root), mismatches)

    def watched_with(self, archive: Path) -> list[str]:
        """The files whose change makes an archive's cache entry invalid."""
        return [str(archive)]

    def cache_entry(self, source: str, watched: Sequence[str], is_interpreted: bool) -> CacheEntry:
        variant = self.cache_variant(is_interpreted)
        return CacheEntry(self.base / "cache", self.NAME, self.settings.image_size, source, watched, variant)

    def cache_variant(self, is_interpreted: bool, names_images: bool = False) -> str:
        """Stored entries are named by a hash of this text, so a new choice must be off by default."""
        values, decoding = self.config.values, self.decoding()
        choices: list[tuple[str, Any]] = [
            (name, values[name]) for name in _FLAGS_IN_A_CACHE_NAME.split() if values[name]
        ]
        is_rearranged = type(self).arranged is not FileBenchmark.arranged
        if not (choices or is_interpreted or is_rearranged or names_images):
            return ""
        choices += [
            (name, getattr(decoding, name)) for name in ("skip_corrupt", "pixel_range", "finds_range")
        ]
        choices.append(("fewest_classes", 2 if decoding.finds_range else 1))
        if decoding.reduces:
            choices.append(("reduces", True))
        if is_interpreted:
            choices.append(("reading", 4))
        if names_images:
            choices.append(("crops", decoding.crops))
        return repr(choices)

    def decoding(self) -> Decoding:
        optimisation = self.config.of(Optimisation)
        is_read_once = optimisation.freeze == "all" and optimisation.n_epochs == 1
        return Decoding(self.reading.skip_corrupt, finds_range=True, must_fit=not is_read_once)

    def _decode(
        self, entry: CacheEntry, sources: Iterable[Source], mismatches: list[WrongDataset]
    ) -> ImageData | None:
        """Fill the entry from the first of the sources that is this benchmark."""
        for source in sources:
            try:
                better_range = self._build(entry, source, self.decoding())
                if better_range:
                    self._build(
                        entry, source, replace(self.decoding(), pixel_range=better_range, finds_range=False)
                    )
            except WrongDataset as mismatch:
                mismatches.append(mismatch)
                continue
            data = entry.load()
            if not data:
                raise RunError(f"cannot read back {entry.images_path}. Check the disk.")
            return data
        return None

    def _build(self, entry: CacheEntry, source: Source, decoding: Decoding) -> Sequence[float] | None:
        return entry.build(self.contents(source), source.path, entry.decoder(self.NATIVE_SIDE, decoding))

    def contents(self, source: Source) -> Contents:
        """What the source holds, with the benchmark's own class names, in its order."""
        contents = source.read()
        if self.N_CLASSES not in (None, contents.n_classes):
            raise WrongDataset(f"{source.path} has {contents.n_classes} classes, not {self.N_CLASSES}")
        names = contents.class_names or self.CLASS_NAMES or [str(i) for i in range(contents.n_classes)]
        self.check_class_names(names, source.path)
        contents = replace(contents, class_names=names, layout=contents.layout or source.layout)
        return self._in_own_order(contents, names)

    def _in_own_order(self, contents: Contents, names: Sequence[str]) -> Contents:
        own_names, order = self.arranged(names)
        if list(own_names) == list(order):
            return replace(contents, class_names=order)
        moved = {label: order.index(name) for label, name in enumerate(own_names)}
        records = (
            record._replace(label=moved.get(record.label, record.label)) for record in contents.records
        )
        return replace(contents, class_names=order, records=records)
