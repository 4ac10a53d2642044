"""What every dataset of files gains: manifests, and a guess at any layout that is not its own."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from ..config.config import Config
from ..datasets.reading.batch_decoding import Decoding
from ..datasets.reading.file_tree import Folder, disk_file, open_archive
from ..datasets.reading.image_data import ImageData
from ..datasets.reading.layouts.class_folders import images_in
from ..datasets.reading.layouts.source import TRAIN, Contents, Source
from ..datasets.utils.file_benchmark import FileBenchmark, NothingFound, is_archive
from ..utils.errors import UserError, reraise_lack, some
from ..utils.system.console import say
from .cache import GuessedEntry, NamedEntry
from .known_images import KnowsEachImage
from .layouts import manifest
from .layouts.discovery import array_source, own_sources
from .layouts.guessed import as_guessed, manifest_contents
from .layouts.label_tables import TABLE_ENDINGS
from .layouts.named_arrays import array_files
from .layouts.own_parquet import own_parquet
from .layouts.splits import role_of
from .settings import Reading


class ReadsAnyLayout(FileBenchmark, KnowsEachImage):
    """A manifest comes first, then the benchmark's own layouts, and then the guesses.

    A benchmark, whose number of classes is known, may lie among other datasets. A user's own images may not.
    """

    MIXES_INTO = FileBenchmark
    GUESSES_LAYOUTS = True
    reading: Reading

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.reading = replace(config.of(Reading), class_prefix=None)

    def load(self) -> ImageData:
        data, prefix = super().load(), self.config.of(Reading).class_prefix or ""
        return replace(data, class_names=[prefix + name for name in data.class_names])

    def read(self) -> ImageData:
        """The cache may still hold the images as a stored run has read them."""
        if self.wanted_fingerprint and self.earlier:
            entry = self.cache_entry(self.settings.data_path or "", (), is_interpreted=True)
            prefix = self.config.of(Reading).class_prefix or ""
            for data in entry.all_with(self.wanted_fingerprint):
                # A fingerprint leaves out the names, and another folder may have the same images.
                if all(prefix + name in self.earlier.class_names for name in data.class_names):
                    return data
        return super().read()

    def locate(self) -> Path:
        """A manifest can stand in for --data_path."""
        labels = Path(self.reading.labels or "")
        if self.settings.data_path is None and self.FOLDER is None and labels.is_file():
            return labels
        return super().locate()

    def nothing_found(self, path: Path) -> NothingFound:
        return NothingFound(
            f"{path} holds no {self.NAME} files: neither class folders, nor labelled images, nor a layout of "
            f"docs/data.md.\n{manifest.WAY_OUT}"
        )

    def sources_below(self, root: Folder) -> Iterator[Source]:
        name = Path(self.reading.labels or "").expanduser()
        for path in (name, root.path / name):
            listed = self._manifest(path, root) if path.is_file() else None
            if listed:
                yield listed
                return
        yield from super().sources_below(root)
        yield from self._guessed(root, self.reading) or self._own_parquet(root)

    def sources_around(self, file: Path) -> Iterator[Source]:
        folder = self.folder(file.parent)
        listed = self._manifest(file, folder)
        if listed:
            yield listed
            return
        yield from super().sources_around(file)
        # A file that is one of several splits does not stand alone.
        stands_alone, ending = not role_of(file.name), file.suffix.lower()
        arrays = [found for found in array_files(folder) if Path(found.path).name == file.name]
        if arrays and self.N_CLASSES is None:
            is_whole = ending == ".npz" and stands_alone
            yield array_source(str(file), arrays if is_whole else array_files(folder), self.reading)
        elif ending == ".parquet":
            yield from self._own_parquet(folder, file.name if stands_alone else None)
        elif ending in TABLE_ENDINGS:
            reading = replace(self.reading, labels=file.name) if stands_alone else self.reading
            root = folder if any(images_in(folder)) else self.folder(file.resolve().parents[1])
            yield from (replace(source, path=str(file)) for source in self._guessed(root, reading))

    def archives(self, path: Path) -> list[Path]:
        archives = super().archives(path)
        if len(archives) > 1 and self.N_CLASSES is None:
            raise UserError(f"--data_path holds several datasets: {some(archives)}. Name one of them.")
        return archives

    def _guessed(self, root: Folder, reading: Reading) -> list[Source]:
        return own_sources(root, reading, self.N_CLASSES is not None)

    def _own_parquet(self, root: Folder, only: str | None = None) -> list[Source]:
        source = own_parquet(root, self.reading, only) if self.N_CLASSES is None else None
        return [source] if source else []

    def _manifest(self, path: Path, root: Folder) -> Source | None:
        listed = manifest.read(path, root, self.reading)
        if listed is None:
            return None
        contents = replace(listed, is_merged=all(entry.split == TRAIN for entry in listed.manifest))
        files = [disk_file(path), *(entry.file for entry in contents.manifest)]

        def read() -> Contents:  # anew, since its records are used up by each decoding
            return replace(contents, records=manifest_contents(contents.manifest).records)

        return Source(root.path if self.reading.labels else str(path), files, read, is_interpreted=True)

    def contents(self, source: Source) -> Contents:
        contents = as_guessed(super().contents(source))
        return replace(contents, test_share=self.UNSPLIT_TEST_SHARE) if contents.is_merged else contents

    def decoding(self) -> Decoding:
        """Data that is read for a trained model is prepared as that model's images were."""
        return replace(
            super().decoding(),
            pixel_range=self.earlier.pixel_range if self.earlier else None,
            finds_range=not self.earlier,
            # A benchmark's images stay exact, so that every layout gives the same pixels.
            reduces=self.N_CLASSES is None and (not self.earlier or self.earlier.reduces_jpegs),
        )

    def watched_with(self, archive: Path) -> list[str]:
        if self.reading.labels:
            return [str(archive), self.reading.labels]
        return super().watched_with(archive)

    def cache_entry(self, source: str, watched: Sequence[str], is_interpreted: bool) -> GuessedEntry:
        kind = NamedEntry if self.IS_USERS_OWN else GuessedEntry
        variant = self.cache_variant(is_interpreted, names_images=self.IS_USERS_OWN)
        entry = kind(self.base / "cache", self.NAME, self.settings.image_size, source, watched, variant)
        entry.has_domains = self.reading.domains and self.IS_USERS_OWN
        return entry

    def save_manifest(self, target: Path) -> None:
        """Write what the files are understood to be, or where they are refused, a list of them to fill in."""
        if self.NAME.startswith("torchvision:"):
            raise UserError(f"torchvision reads {self.NAME} itself, so it has no manifest.")
        path = self.locate()
        with contextlib.ExitStack() as stack:
            root: Folder = self.folder(path if path.is_dir() else path.parent)
            sources = self.unpacked_sources(path)
            archives = super().archives(path) if is_archive(path) or not any(images_in(root)) else []
            if archives:
                root = stack.enter_context(open_archive(archives[0]))
                sources = self.sources_below(root)
            try:
                readings = (source.read() for source in sources)
                contents = next((c for c in readings if self.N_CLASSES in (None, c.n_classes)), None)
            except UserError as error:
                reraise_lack(error)
                contents = None
            blank = dict.fromkeys(manifest.COLUMNS, "")
            unlabelled = [blank | {"file": manifest.relative(file, root.path)} for file in images_in(root)]
            rows = manifest.rows_of(as_guessed(contents), root.path) if contents else unlabelled
        if not rows:
            raise UserError(f"a manifest lists image files, and the data in {path} has none.")
        manifest.write(target, rows)
        say(
            f"Wrote {target}." if contents else f"Wrote {target}, with the labels and splits left to fill in."
        )
