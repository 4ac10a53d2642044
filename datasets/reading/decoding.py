"""Any ordinary image to square uint8 RGB."""

import contextlib
import functools
import io
import re
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from ...utils.errors import UserError, is_out_of_memory
from ...utils.system import memory
from ...utils.system.installed import require_libraries
from .file_tree import File

_ENDINGS = "avif bmp gif heic heif jfif jp2 jpe jpeg jpg pbm pgm png pnm ppm tga tif tiff webp"
IMAGE_ENDINGS = frozenset(f".{ending}" for ending in _ENDINGS.split())
# Named, because Pillow would otherwise hand an EPS file, which is a program, to Ghostscript.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "WEBP", "TIFF", "PPM", "JPEG2000", "AVIF", "HEIF", "TGA")
_MOST_PIXELS, _MOST_BYTES = 300_000_000, 2_000_000_000
_LARGE_PIXELS = 80_000_000
"""Pillow warns a little above this."""
_LIMIT_LOCK = threading.Lock()
_BYTES_A_PIXEL = 12
"""What decoding may take at its peak."""
POORLY_SCALED = (
    "images of more than eight bits come out flat or cut off, because the model's own data gave no scale for"
    " them."
)


class PixelScale:
    """One mapping to 0–255 for all of a dataset's images of more than eight bits.

    Without `limits`, it takes the whole range of the pixels' type, and watches which part they use.
    """

    def __init__(self, limits: Sequence[float] | None = None) -> None:
        self.limits, self.is_used = limits, False
        self._seen: list[tuple[float, float, bool]] = []

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values, self.is_used = np.nan_to_num(values), True
        is_float = values.dtype.kind == "f"
        if self.limits is None:
            # Percentiles, so that a few stuck pixels do not darken everything.
            low, high = np.percentile(values, [0.1, 99.9]).tolist()
            self._seen.append((low, high, is_float) if low < high else (values.min(), values.max(), is_float))
            if not is_float:
                return (values.astype(np.int64).clip(0, 65535) >> 8).astype(np.uint8)
        low, high = self.limits or (0, 1)
        return np.rint((values.astype(np.float64) - low) * (255 / (high - low))).clip(0, 255).astype(np.uint8)

    def better_limits(self) -> list[float] | None:
        """What the images need, if their type's range would flatten or cut them."""
        if not self._seen:
            return None
        lows, highs, floats = zip(*self._seen, strict=True)
        low, high, top = float(min(lows)), float(max(highs)), 1 if all(floats) else 65535
        if low == high or (low >= 0 and high <= top and high - low > top / 2):
            return None
        is_eight_bits = low >= 0 and 127 < high <= 255
        return [0.0, 255.0] if is_eight_bits else [low, high]


@functools.cache
def _formats(with_heif: bool) -> list[str]:
    Image.init()
    if with_heif:
        import pillow_heif

        pillow_heif.register_heif_opener()
    return [name for name in _FORMATS if name in Image.OPEN and (with_heif or name != "HEIF")]


def _is_heif(content: bytes) -> bool:
    """AVIF and videos come in the same container, and their brands tell them apart."""
    brands = content[8 : int.from_bytes(content[:4], "big")][:256] if content[4:8] == b"ftyp" else b""
    return bool(re.search(rb"he[iv][cmsx]|m[is]f1", brands)) and b"avi" not in brands


@contextlib.contextmanager
def _without_pillows_limit() -> Iterator[None]:
    """We have a limit of our own. Pillow's belongs to the whole process, so one thread at a time lifts it."""
    with _LIMIT_LOCK:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def decode(
    content: bytes, source: str, scale: PixelScale | None = None, side: int | None = None
) -> Image.Image:
    """The upright RGB image in a file's bytes. For use at `side`, a large JPEG is decoded smaller."""
    is_heif = _is_heif(content)
    if is_heif:
        require_libraries(f"the HEIF image {source}", "pillow-heif")
    formats, n_pixels = _formats(is_heif), 0
    try:
        with _without_pillows_limit():
            image = Image.open(io.BytesIO(content), formats=formats)
        if image.width * image.height > _MOST_PIXELS:
            raise ValueError(f"it has more than {_MOST_PIXELS:,} pixels, which is the most that is read")
        n_pixels = image.width * image.height
        with _without_pillows_limit() if n_pixels > _LARGE_PIXELS else contextlib.nullcontext():
            if side:
                image.draft(None, (3 * side // 2,) * 2)
            deep = _deep_colour(image, content) if scale else None
            if scale and deep is not None:
                return Image.fromarray(scale(deep))
            image.load()
            return to_rgb(image, scale)
    except Exception as error:  # Pillow's readers raise many kinds
        # Some of them report a lack of memory as a broken file.
        if is_out_of_memory(error) or n_pixels * _BYTES_A_PIXEL > memory.available_memory():
            raise MemoryError(f"decoding {source}") from error
        cause = "its format is unknown" if isinstance(error, Image.UnidentifiedImageError) else error
        raise UserError(f"cannot read the image {source}: {cause}.") from error


def read_image_file(file: File) -> bytes:
    if file.size() > _MOST_BYTES:
        raise UserError(
            f"cannot read the image {file.path}: it has more than {_MOST_BYTES:,} bytes, which is the most"
            " that is read."
        )
    return file.read()


def _deep_colour(image: Any, content: bytes) -> np.ndarray | None:
    """Of 16-bit colour, Pillow keeps the high bytes. Decoding in the other byte order gives the low ones."""
    if image.mode != "RGB" or image.format not in ("PNG", "TIFF") or ";16" not in str(image.tile[:1]):
        return None
    twin: Any = Image.open(io.BytesIO(content), formats=[image.format])

    def swapped(mode: str) -> str:
        return re.sub(r"16[BLN]", lambda found: "16L" if found[0] == "16B" else "16B", mode)

    for index, (*place, arguments) in enumerate(twin.tile):
        other = swapped(arguments) if isinstance(arguments, str) else (swapped(arguments[0]), *arguments[1:])
        # A named tuple, except in old versions of Pillow.
        twin.tile[index] = getattr(type(twin.tile[index]), "_make", tuple)([*place, other])
    high, low = (np.asarray(ImageOps.exif_transpose(part)).astype(np.uint16) for part in (image, twin))
    return high << 8 | low


def to_rgb(image: Image.Image, scale: PixelScale | None = None) -> Image.Image:
    image = ImageOps.exif_transpose(image)
    # Pillow's own conversion would clip 16 bits at 255.
    if image.mode == "F" or image.mode.startswith("I"):
        image = Image.fromarray((scale or PixelScale())(np.asarray(image)))
    if image.has_transparency_data:
        # On white, as viewers show it: the colour stored under transparent pixels is arbitrary.
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def fit(image: Image.Image, side: int, crops: bool = True) -> np.ndarray:
    """Scale the shorter edge to `side` and crop the centre, or else scale both edges."""
    size, resampling = (side, side), Image.Resampling.BILINEAR
    if image.size != size:
        image = ImageOps.fit(image, size, resampling) if crops else image.resize(size, resampling)
    return np.asarray(image)


def fit_array(pixels: np.ndarray, side: int, crops: bool = True) -> np.ndarray:
    if pixels.shape == (side, side, 3):
        return pixels
    if pixels.shape == (side, side):
        return np.repeat(pixels[:, :, None], 3, 2)
    return fit(to_rgb(Image.fromarray(np.ascontiguousarray(pixels))), side, crops)


def to_uint8(images: np.ndarray, source: str) -> np.ndarray:
    """A stack of greyscale or RGB images, given as whole numbers in 0–255 or floats in 0–1."""
    if images.ndim != 3 and (images.ndim != 4 or images.shape[-1] != 3):
        raise UserError(f"{source} has images of shape {images.shape[1:]}; expected (height, width, 3).")
    if images.dtype == np.uint8:
        return images
    values = np.rint(images * 255.0) if images.dtype.kind == "f" else images
    if images.dtype.kind not in "fiu" or not ((values >= 0) & (values <= 255)).all():
        raise UserError(f"{source} has pixels outside 0–255 (whole numbers) or 0–1 (floats).")
    return values.astype(np.uint8)
