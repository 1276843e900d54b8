"""What tokenizers and image decoders return."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fmgd_torch.batch.fields import Node
from fmgd_torch.batch.kinds.classes import library
from fmgd_torch.batch.kinds.kind import Kind, Parts, always
from fmgd_torch.utils.classes import class_in_module, is_instance

_TOKENIZERS = "transformers.tokenization_utils_base"
# These keys of `Image.info` are kept, because they affect how the image looks once it is converted
# or rotated upright.
_IMAGE_INFO = ("transparency", "exif", "xmp", "icc_profile")


def _take_encoding(encoding: Any) -> tuple[Node, Parts]:
    # A BatchEncoding loses its `n_sequences` when it is pickled, as it is on its way from a
    # DataLoader worker. Reading the attribute then raises AttributeError, so `getattr` is given a
    # default.
    return {"n_sequences": getattr(encoding, "n_sequences", None)}, {"": encoding.data}


def _build_encoding(node: Node, parts: Sequence[Any]) -> Any:
    return library(_TOKENIZERS).BatchEncoding(*parts, n_sequences=node["n_sequences"])


def _take_image(image: Any) -> tuple[Node, Parts]:
    pixels = np.frombuffer(image.tobytes(), np.uint8)
    palette = image.palette.mode if image.mode in ("P", "PA") and image.palette else None
    return {"mode": image.mode, "palette": palette}, {
        ".size": tuple(image.size),
        ".tobytes()": pixels,
        ".palette": palette and bytes(image.getpalette(palette)),
        ".info": {key: image.info[key] for key in _IMAGE_INFO if key in image.info},
    }


def _build_image(node: Node, parts: Sequence[Any]) -> Any:
    (width, height), pixels, palette, info = parts
    # Pillow allocates the image before it checks the data, so a damaged size could exhaust memory.
    if max(width, 1) * max(height, 1) > max(8 * pixels.size, 2**16):
        raise ValueError(f"{pixels.size} bytes are too few for an image of {width} by {height}")
    image = library("PIL.Image").frombytes(node["mode"], (width, height), pixels.tobytes())
    if palette:
        image.putpalette(palette, node["palette"])
    image.info.update(info)
    return image


KINDS = (
    Kind(
        "batch_encoding",
        lambda value: type(value) is class_in_module(_TOKENIZERS, "BatchEncoding"),
        _take_encoding,
        _build_encoding,
        always,
    ),
    Kind(
        "image", lambda value: is_instance(value, "PIL.Image", "Image"), _take_image, _build_image
    ),
)
