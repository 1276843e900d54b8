"""From a photo's bytes to square RGB pixels that look as a viewer would show them."""

import io
import warnings

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError

MAX_PIXELS = 150_000_000
# By content, whatever the file is called. Pillow's other readers include some that run programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "WEBP", "TIFF", "PPM")


def decode(data: bytes, side: int) -> NDArray[np.uint8]:
    """Return pixels of shape (3, side, side), or raise ValueError with the cause."""
    if not data:
        raise ValueError("the file is empty")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Damaged EXIF is common, and harms no pixel.
            image = _to_rgb(_open_upright(data, side))
            pixels = np.asarray(image.resize((side, side), Image.Resampling.BILINEAR))
    except UnidentifiedImageError as error:
        raise ValueError(f"it is not an image in any of {', '.join(_FORMATS)}") from error
    except Image.DecompressionBombError as error:
        raise ValueError(f"it is over the limit of {MAX_PIXELS:,} pixels") from error
    except Exception as error:  # Pillow's readers raise many types on damaged files.
        raise ValueError(str(error) or type(error).__name__) from error
    return pixels.transpose(2, 0, 1)


def _open_upright(data: bytes, side: int) -> Image.Image:
    image = Image.open(io.BytesIO(data), formats=_FORMATS)
    if image.width * image.height > MAX_PIXELS:
        raise Image.DecompressionBombError
    image.draft(None, (side, side))  # A JPEG can be decoded at a fraction of its size.
    ImageOps.exif_transpose(image, in_place=True)
    return image


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith(("I", "F")):
        image = _to_8_bits(image)
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def _to_8_bits(image: Image.Image) -> Image.Image:
    # Pillow's own conversion clips at 255, which turns 16-bit grey white.
    values = np.asarray(image, dtype=np.float32)
    white = 1 if image.mode == "F" else 65535
    if not 0 <= values.min() <= values.max() <= white:
        raise ValueError(f"its grey levels are outside 0 to {white}, so white is unknown")
    return Image.fromarray((values * (255 / white)).round().astype(np.uint8))
