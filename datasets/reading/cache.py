"""Decoded datasets on disk: an .npy file of images in canonical order, and a .json file that describes it."""

import hashlib
import itertools
import json
import shutil
import tempfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ...utils.errors import UserError
from ...utils.system import console
from ...utils.system.files import atomic_write, write_failure, write_json
from ...utils.system.memory import release_pages, require_memory
from .batch_decoding import Decoder, Decoding
from .decoding import POORLY_SCALED
from .image_data import ImageData, Key, check_classes, digest, fingerprint
from .layouts.source import Contents

FORMAT = 1
_MOST_NAMED = 100
_BYTES_AT_ONCE = 1 << 26


class StoredImage(NamedTuple):
    key: Key
    path: str
    row: int
    """In the scratch file."""


def _short_hash(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]


def stamp(path: str) -> tuple[int, int, int]:
    """A file's size and times, which change when it does."""
    try:
        status = Path(path).stat()
    except OSError:  # reading it will say why
        return 0, 0, 0
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


class CacheEntry:
    """The decoded form of one source at one image size. Hold a lock on `lock_path` while using it.

    The entry is valid as long as the `watched` files stay as they are. `variant` tells apart different
    readings of the same files.
    """

    def __init__(
        self, folder: Path, dataset: str, side: int, source: str, watched: Sequence[str], variant: str
    ) -> None:
        stem = f"{dataset}-{side}px-{_short_hash([FORMAT, str(Path(source).resolve()) + variant])}"
        self.images_path = folder / f"{stem}.npy"
        self.index_path = folder / f"{stem}.json"
        self.lock_path = folder / f"{stem}.lock"
        self.side = side
        self.source = source
        self.signature = _short_hash([(path.removeprefix(source), stamp(path)) for path in watched])

    def load(self) -> ImageData | None:
        """None if there is no entry, the sources have changed, or the entry is damaged."""
        try:
            index = json.loads(self.index_path.read_bytes())
            return self.checked(index, self.images_path) if self.is_current(index) else None
        except (OSError, EOFError, ValueError, KeyError, TypeError):
            return None

    def is_current(self, index: Mapping[str, Any]) -> bool:
        return index["format"] == FORMAT and index["signature"] == self.signature

    def checked(self, index: Mapping[str, Any], images_path: Path) -> ImageData:
        """The data that an index describes. This raises an error if the images do not fit it."""
        # Mapped, so that runs on one machine share the memory.
        images = np.asarray(np.load(images_path, mmap_mode="r"))
        shape = (sum(index["train"]) + sum(index["test"]), self.side, self.side, 3)
        if images.shape != shape or _checksum(images) != index["crc32"]:
            raise ValueError(f"{images_path} is damaged")
        return self.image_data(images, index)

    def image_data(self, images: np.ndarray, index: Mapping[str, Any]) -> ImageData:
        """The index holds how many images each label has in each split."""
        train_labels = np.repeat(np.arange(len(index["train"])), index["train"])
        test_labels = np.repeat(np.arange(len(index["test"])), index["test"])
        reading = index.get("reading", {})
        return ImageData(
            images[: len(train_labels)],
            train_labels,
            images[len(train_labels) :],
            test_labels,
            index["class_names"],
            index["fingerprint"],
            index["has_jpeg"],
            **{
                name: reading[name]
                for name in ("layout", "notes", "skipped", "pixel_range")
                if name in reading
            },
        )

    def build(self, contents: Contents, source: str, decoder: Decoder) -> Sequence[float] | None:
        """Decode to a scratch file, then copy its rows in order, so that little is ever in memory.

        If the images need another `pixel_range`, this writes nothing and returns that range.
        """
        decoding, class_names = decoder.decoding, list(contents.class_names or ())
        self._require_room(contents.count, source, decoding.must_fit)
        console.say(f"Decoding {contents.count:,} images of {len(class_names)} classes from {source}, once.")
        try:
            with tempfile.TemporaryFile(dir=self.images_path.parent) as scratch:
                train, test, failures = _decode_into(scratch, contents, decoder)
                if failures and not decoding.skip_corrupt:
                    raise _unreadable(failures)
                better_range = decoder.scale.better_limits()
                if better_range and decoding.finds_range:
                    return better_range
                if contents.test_share:
                    train, test = _split_each_class(train, contents.test_share)
                try:
                    self.check_labels(_labels(train), _labels(test), contents, source)
                except UserError as error:  # what was left out is often the cause
                    raise UserError("\n  ".join([str(error), *contents.notes])) from None
                checksum = self._copy_rows(scratch, [image.row for image in train + test])
        except OSError as error:
            raise write_failure(self.images_path, error) from error
        index = {
            "format": FORMAT,
            "signature": self.signature,
            "crc32": checksum,
            "fingerprint": fingerprint([image.key for image in train], [image.key for image in test]),
            "has_jpeg": decoder.has_jpeg,
            "class_names": class_names,
            "train": np.bincount(_labels(train)).tolist(),
            "test": np.bincount(_labels(test)).tolist(),
            "reading": {
                "layout": contents.layout,
                "notes": [*contents.notes, POORLY_SCALED] if better_range else list(contents.notes),
                "skipped": [path.removeprefix(source).lstrip("/\\") for path in sorted(failures)],
                "pixel_range": decoding.pixel_range,
            },
        }
        self.write_index(index, train + test, contents)
        return None

    def decoder(self, native_side: int | None, decoding: Decoding) -> Decoder:
        return Decoder(self.side, native_side, decoding)

    def check_labels(self, train: np.ndarray, test: np.ndarray, contents: Contents, source: str) -> None:
        check_classes(train, test, contents.class_names or (), source)

    def write_index(self, index: dict[str, Any], images: Sequence[StoredImage], contents: Contents) -> None:
        write_json(self.index_path, index)

    def _require_room(self, count: int, source: str, must_fit: bool) -> None:
        n_bytes = count * self.side**2 * 3
        what = f"the {count:,} images of {source} at {self.side}×{self.side}"
        if must_fit:
            require_memory(n_bytes, what, "Lower --image_size, or use fewer images.")
        free = shutil.disk_usage(self.images_path.parent).free
        if 2 * n_bytes > free:
            raise UserError(
                f"decoding {what} needs {console.size(2 * n_bytes)} in {self.images_path.parent}; "
                f"{console.size(free)} is free. Choose another --base_path."
            )

    def _copy_rows(self, scratch: IO[bytes], rows: list[int]) -> int:
        row_bytes, checksum = self.side**2 * 3, 0
        with atomic_write(self.images_path) as file:
            header = {"descr": "|u1", "fortran_order": False, "shape": (len(rows), self.side, self.side, 3)}
            np.lib.format.write_array_header_1_0(file, header)
            for row in rows:
                scratch.seek(row * row_bytes)
                content = scratch.read(row_bytes)
                file.write(content)
                checksum = zlib.crc32(content, checksum)
        return checksum


def _checksum(images: np.ndarray) -> int:
    checksum, flat = 0, images.reshape(-1)
    for start in range(0, len(flat), _BYTES_AT_ONCE):
        checksum = zlib.crc32(flat[start : start + _BYTES_AT_ONCE].data, checksum)
        release_pages(images)
    return checksum


def _labels(images: Sequence[StoredImage]) -> np.ndarray:
    return np.array([image.key[0] for image in images], np.int64)


def _decode_into(
    scratch: IO[bytes], contents: Contents, decoder: Decoder
) -> tuple[list[StoredImage], list[StoredImage], dict[str, UserError]]:
    """The training and the test images, each sorted, and why the others cannot be read."""
    train: list[StoredImage] = []
    test: list[StoredImage] = []
    failures = {}
    with console.progress_bar(contents.count, "decoding", "image") as bar:
        for record, pixels in decoder.decoded(contents.records):
            if isinstance(pixels, UserError):
                failures[record.path] = pixels
                continue
            scratch.write(pixels.tobytes())
            image = StoredImage((record.label, digest(pixels)), record.path, row=len(train) + len(test))
            (test if record.is_test else train).append(image)
            bar.update()
    return sorted(train), sorted(test), failures


def _split_each_class(images: list[StoredImage], share: float) -> tuple[list[StoredImage], list[StoredImage]]:
    """The last `share` of each class becomes its test images."""
    train, test = [], []
    for _, group in itertools.groupby(images, key=lambda image: image.key[0]):
        members = list(group)
        n_train = len(members) - max(1, round(len(members) * share))
        train += members[:n_train]
        test += members[n_train:]
    return train, test


def _unreadable(failures: Mapping[str, UserError]) -> UserError:
    lines = [f"\n  {failures[path]}" for path in sorted(failures)[:_MOST_NAMED]]
    rest = f"\n  and {len(failures) - len(lines)} more" if len(failures) > len(lines) else ""
    return UserError(
        f"{len(failures)} of the images cannot be used:{''.join(lines)}{rest}\n"
        "Replace, convert or remove them, or leave them out with --skip_corrupt."
    )
