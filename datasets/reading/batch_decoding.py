"""Decoding all the images of a source."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

from ...utils.errors import UserError, reraise_lack
from .decoding import PixelScale, decode, fit, fit_array
from .layouts.source import Record, WrongDataset

_RECORDS_A_JOB = 32
_LARGE_FILE_BYTES = 10_000
_START_OF_A_JPEG = b"\xff\xd8"
_Decoded = tuple[Record, np.ndarray | UserError]
"""A record, and its pixels or why it has none."""


@dataclass(frozen=True)
class Decoding:
    """How strictly to decode, and at which scale."""

    skip_corrupt: bool = False
    pixel_range: Sequence[float] | None = None
    """The values that become 0 and 255 in images of more than eight bits, if not their type's."""
    finds_range: bool = False
    """Whether to look for such a range, if the type's own would flatten the images."""
    reduces: bool = False
    """Whether large JPEGs are decoded at a fraction of their size."""
    crops: bool = True
    """Whether an oblong image is cropped at its centre, or else squeezed."""
    must_fit: bool = True
    """Whether the images are read so often that they must fit in memory."""


class Decoder:
    """Turns records into pixels at `side`. With a `native_side`, an image of another size is refused."""

    def __init__(self, side: int, native_side: int | None, decoding: Decoding) -> None:
        self.side = side
        self.native_side = native_side
        self.decoding = decoding
        self.scale = PixelScale(decoding.pixel_range)
        self.has_jpeg = False

    def decoded(self, records: Iterable[Record]) -> Iterator[_Decoded]:
        """Large files go to several threads, a bounded number ahead. Small ones would only contend."""
        n_threads = min(8, psutil.cpu_count() or 1)
        pending: deque[Future[list[_Decoded]]] = deque()
        remaining = iter(records)
        with ThreadPoolExecutor(n_threads) as pool:
            for first in remaining:
                job = [first, *itertools.islice(remaining, _RECORDS_A_JOB - 1)]
                if isinstance(job[0].image, bytes) and len(job[0].image) > _LARGE_FILE_BYTES:
                    pending.append(pool.submit(self._work, job))
                else:
                    yield from self._work(job)
                if len(pending) > n_threads:
                    yield from pending.popleft().result()
            for future in pending:
                yield from future.result()

    def _work(self, job: list[Record]) -> list[_Decoded]:
        for record in job:
            if isinstance(record.image, bytes) and record.image.startswith(_START_OF_A_JPEG):
                self.has_jpeg = True
        return [(record, self.pixels(record)) for record in job]

    def pixels(self, record: Record) -> np.ndarray | UserError:
        image: Any = record.image
        try:
            if isinstance(image, bytes):
                image = decode(image, record.path, self.scale, self.side if self.decoding.reduces else None)
        except UserError as error:
            reraise_lack(error)
            return error
        if isinstance(image, UserError):
            return image
        is_array = isinstance(image, np.ndarray)
        if is_array and image.dtype != np.uint8:
            image = self.scale(image)
        height, width = image.shape[:2] if is_array else image.size[::-1]
        side = self.native_side
        if side and (height, width) != (side, side):
            raise WrongDataset(f"{record.path} is {width}×{height}, not {side}×{side}")
        return (fit_array if is_array else fit)(image, self.side, self.decoding.crops)
