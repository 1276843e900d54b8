"""From a photo's bytes to square RGB pixels that look as a viewer would show them."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError
from PIL.ExifTags import Base as Tag

MAX_PIXELS = 150_000_000
# Decoding and resizing need memory for each row and column as well as for each pixel, so a long,
# thin image is costly even within `MAX_PIXELS`.
_MAX_LENGTH = 100_000
# Pillow may try only these formats, which it detects by content, whatever the file is called. Some
# of its other readers run external programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "WEBP", "TIFF", "PPM", "AVIF")
# Pillow rescales the pixels of these PNG modes to 8 bits, but not the colour that marks transparent
# pixels. These factors rescale that colour to match.
_PNG_SCALES = {"L;2": 85, "L;4": 17, "RGB;16B": 1 / 256}
_WHITE_IS_ZERO = 0


def decode(data: bytes, side: int) -> NDArray[np.uint8]:
    """Return pixels of shape (3, side, side), or raise ValueError with the cause."""
    if not data:
        raise ValueError("the file is empty")
    with _explaining_failures():
        return _square_pixels(_open_upright(data, side), side)


def pixels_of(image: Image.Image, side: int) -> NDArray[np.uint8]:
    """As `decode`, for an image that the caller has opened. It is left as it is."""
    with _explaining_failures():
        _check_size(image)
        is_upright = image.getexif().get(Tag.Orientation, 1) == 1
        return _square_pixels(image if is_upright else ImageOps.exif_transpose(image), side)


def _square_pixels(image: Image.Image, side: int) -> NDArray[np.uint8]:
    resized = _to_rgb(image).resize((side, side), Image.Resampling.BILINEAR)
    return np.asarray(resized).transpose(2, 0, 1)


@contextmanager
def _explaining_failures() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # Pillow warns of damaged EXIF data, which is common and does not affect the pixels.
            warnings.simplefilter("ignore")
            yield
    except UnidentifiedImageError as error:
        raise ValueError(f"it is not an image in any of {', '.join(_formats())}") from error
    except Image.DecompressionBombError as error:
        raise ValueError(f"it is over the limit of {MAX_PIXELS:,} pixels") from error
    except MemoryError:
        # Converting this to a ValueError would get a good photo skipped as unreadable.
        raise
    except Exception as error:  # Pillow's readers raise many types on damaged files.
        raise ValueError(str(error) or type(error).__name__) from error


@cache
def _formats() -> tuple[str, ...]:
    """Return the formats in `_FORMATS` that this build of Pillow can read."""
    Image.init()
    return tuple(name for name in _FORMATS if name in Image.OPEN)


def _open_upright(data: bytes, side: int) -> Image.Image:
    image = Image.open(io.BytesIO(data), formats=_formats())
    _check_size(image)
    clear = image.info.get("transparency") if image.format == "PNG" else None
    if clear is not None and (scale := _PNG_SCALES.get(str(image.tile[0][3]))):
        scaled = (np.array(clear) * scale).astype(int).tolist()
        image.info["transparency"] = tuple(scaled) if isinstance(clear, tuple) else scaled
    # `draft` lets a JPEG be decoded at a fraction of its size, which is faster.
    image.draft(None, (side, side))
    ImageOps.exif_transpose(image, in_place=True)
    return image


def _check_size(image: Image.Image) -> None:
    # A TIFF's tile size is checked too, since a tile is decoded whole, however small the photo is.
    tags = getattr(image, "tag_v2", {})
    for width, height in image.size, (tags.get(Tag.TileWidth, 0), tags.get(Tag.TileLength, 0)):
        if width * height > MAX_PIXELS:
            raise Image.DecompressionBombError
        if max(width, height) > _MAX_LENGTH:
            raise ValueError(f"it is over the limit of {_MAX_LENGTH:,} pixels in width or height")


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):
        image = _to_8_bits(image)
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def _to_8_bits(image: Image.Image) -> Image.Image:
    # Pillow's own conversion clips values at 255, which would turn most 16-bit greys white.
    values = np.asarray(image, dtype=np.float32)
    tags = getattr(image, "tag_v2", {})
    # The bit depth is read from the tags, because a TIFF may have 12 bits per sample.
    bits = min(16, *tags.get(Tag.BitsPerSample, (16,)))
    white = 1 if image.mode == "F" else 2**bits - 1
    if not 0 <= values.min() <= values.max() <= white:
        raise ValueError(f"its grey levels are outside 0 to {white}, so white is unknown")
    levels = (values * (255 / white)).round().astype(np.uint8)
    if tags.get(Tag.PhotometricInterpretation) == _WHITE_IS_ZERO:
        levels = 255 - levels
    if (clear := image.info.get("transparency")) is not None:
        levels[values == clear] = 255
    return Image.fromarray(levels)
