"""Cache entries that also know each image's file, and that decode only the files which are new."""

import base64
import contextlib
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..datasets.reading.batch_decoding import Decoder, Decoding
from ..datasets.reading.cache import CacheEntry, StoredImage, stamp
from ..datasets.reading.image_data import ImageData, as_numbers, check_classes, digest
from ..datasets.reading.layouts.source import Contents, Record
from ..datasets.utils.splitting import is_run_on
from ..utils.errors import UserError
from ..utils.system.memory import release_pages
from .copy_search import sets_within_splits
from .layouts.guessed import as_guessed
from .named_images import NamedImages
from .sketches import N_BYTES, sketch

_ENTRIES_TO_REUSE = 4
_GROUP_RULE = 2
"""The version of the choice among a table's ID columns. An entry of another is read again."""
_DAMAGE = (OSError, EOFError, ValueError, KeyError, TypeError)
"""What reading another entry can raise, if that entry is damaged or lacks what is asked for."""


class _ReusingDecoder(Decoder):
    """`before` has the pixels, and their digest, for the digest of each file that was decoded earlier."""

    def __init__(
        self,
        side: int,
        native_side: int | None,
        decoding: Decoding,
        before: Mapping[str, tuple[np.ndarray, int]],
    ) -> None:
        super().__init__(side, native_side, decoding)
        self._before = before
        self.file_digests: dict[str, str] = {}

    def pixels(self, record: Record) -> np.ndarray | UserError:
        if not isinstance(record.image, bytes):
            return super().pixels(record)
        file_digest = hashlib.sha256(record.image).hexdigest()[:20]
        self.file_digests[record.path] = file_digest
        if file_digest in self._before:
            mapped, expected = self._before[file_digest]
            pixels = mapped.copy()
            release_pages(mapped)
            # Their entry may be damaged, or being rebuilt.
            if as_numbers([digest(pixels)])[0] == expected:
                return pixels
        return super().pixels(record)


class GuessedEntry(CacheEntry):
    """Of contents that may have domains. With domains, the stored name of a class is <domain>/<class>."""

    has_domains = False
    """Set where --domains was asked for. A stored index may not say so itself."""
    needs_test_images_of_each_class = True

    def all_with(self, fingerprint: str) -> Iterator[ImageData]:
        """The images that have a run's fingerprint, from each entry of this dataset at this image size."""
        for path in self._all_indexes():
            with contextlib.suppress(*_DAMAGE):
                index = json.loads(path.read_bytes())
                if is_run_on(fingerprint, index["fingerprint"]):
                    yield self.checked(index, path.with_suffix(".npy"))

    def _all_indexes(self) -> list[Path]:
        """Of this dataset at this image size, the newest last."""
        paths = self.index_path.parent.glob(f"{self.index_path.stem.rpartition('-')[0]}-*.json")
        return sorted(paths, key=lambda path: stamp(str(path))[1])

    def image_data(self, images: np.ndarray, index: Mapping[str, Any]) -> NamedImages:
        reading = index.get("reading", {})
        data = replace(
            NamedImages.of(super().image_data(images, index)),
            only_split=reading.get("only_split", ""),
            files=[self.source + path for path in reading.get("files", ())],
            group_names=reading.get("group_names", ()),
            known_digests=reading.get("known_digests", ()),
            known_sketches=base64.b64decode(reading.get("known_sketches", "")),
            known_copies=reading.get("known_copies", ()),
        )
        if not (reading.get("has_domains") or self.has_domains):
            return data
        domains, _, names = zip(*(name.partition("/") for name in data.class_names), strict=True)
        return replace(data, class_domains=domains, class_names=list(names))

    def check_labels(self, train: np.ndarray, test: np.ndarray, contents: Contents, source: str) -> None:
        if not as_guessed(contents).has_domains:  # a domain may lack a class
            check_classes(
                train, test, contents.class_names or (), source, self.needs_test_images_of_each_class
            )

    def write_index(self, index: dict[str, Any], images: Sequence[StoredImage], contents: Contents) -> None:
        index["reading"]["has_domains"] = as_guessed(contents).has_domains
        super().write_index(index, images, contents)


class NamedEntry(GuessedEntry):
    """Its index also holds each image's file, group, digest, sketch and near copies."""

    needs_test_images_of_each_class = False

    def is_current(self, index: Mapping[str, Any]) -> bool:
        reading = index.get("reading", {})
        has_current_groups = not reading.get("group_names") or reading.get("group_rule") == _GROUP_RULE
        return super().is_current(index) and has_current_groups

    def decoder(self, native_side: int | None, decoding: Decoding) -> Decoder:
        self._decoder = _ReusingDecoder(self.side, native_side, decoding, self._decoded_before(decoding))
        return self._decoder

    def write_index(self, index: dict[str, Any], images: Sequence[StoredImage], contents: Contents) -> None:
        digests = as_numbers(image.key[1] for image in images)
        sketches = self._sketches()
        groups = {entry.file.path: entry.group for entry in contents.manifest if entry.group}
        index["reading"].update(
            only_split=as_guessed(contents).only_split,
            files=[image.path.removeprefix(self.source) for image in images] if contents.manifest else [],
            group_names=[groups.get(image.path, "") for image in images] if groups else [],
            group_rule=_GROUP_RULE,
            known_digests=digests.tolist(),
            known_sketches=base64.b64encode(sketches.tobytes()).decode(),
            known_copies=sets_within_splits(digests, sketches, sum(index["train"])).tolist(),
        )
        if not self._decoder.scale.is_used:  # else the pixels depend on the other images
            file_digests = [self._decoder.file_digests.get(image.path, "") for image in images]
            index[_preparation(self._decoder.decoding)] = file_digests
        super().write_index(index, images, contents)

    def _sketches(self) -> np.ndarray:
        images, sketches = np.asarray(np.load(self.images_path, mmap_mode="r")), []
        for pixels in images:
            sketches.append(sketch(pixels))
            release_pages(images)
        return np.frombuffer(b"".join(sketches), np.uint8).reshape(-1, N_BYTES)

    def _decoded_before(self, decoding: Decoding) -> dict[str, tuple[np.ndarray, int]]:
        """For each file of the newest entries, by its digest: its pixels, and their digest."""
        found: dict[str, tuple[np.ndarray, int]] = {}
        for path in self._all_indexes()[-_ENTRIES_TO_REUSE:]:
            with contextlib.suppress(*_DAMAGE):
                index = json.loads(path.read_bytes())
                files, images = (
                    index[_preparation(decoding)],
                    np.load(path.with_suffix(".npy"), mmap_mode="r"),
                )
                rows = zip(np.asarray(images), index["reading"]["known_digests"], strict=True)
                found.update(zip(files, rows, strict=True))
        return found


def _preparation(decoding: Decoding) -> str:
    """Equal for two decodings that make the same pixels of an ordinary file."""
    return f"files{', reduced' if decoding.reduces else ''}{', cropped' if decoding.crops else ''}"
