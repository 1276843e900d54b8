"""A batch of photos that stays in 8-bit form for as long as possible.

A crop or a flip only slices an array. Conversion to float and normalisation are recorded, and
`convert` applies them once to the stacked batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

Pixels = NDArray[np.uint8]
# An `Operation` pairs the name of an in-place tensor method with its operand, as in ("div_",
# [255.0]). The operand lists one number for all channels, or one for each channel.
Operation = tuple[str, list[float]]

# A record holds a PIL image as the tuple (PIXELS, height, width, channels, bytes, info).
# Packs store this tuple, so its form must not change.
PIXELS = "fmgd:pixels"
PIL_MODES = {1: "L", 3: "RGB"}  # The keys are numbers of channels.

_SMALL_PHOTO_BYTES = 2**14
# Photos are converted in chunks of about this many floats, which stay in the CPU's cache from one
# operation to the next.
_FLOATS_AT_A_TIME = 2**17


@dataclass(frozen=True)
class Photos:
    """A batch of 8-bit photos, part of the way through a transform.

    Attributes:
        arrays: The photos, each as height × width × channels.
        kind: The type that the transform's next step would receive. "tv" is torchvision's tensor
            subclass for images.
        draws: The generator from which batched steps draw their random numbers.
        dtype: The dtype that the photos will have after `convert`.
        operations: The arithmetic that `convert` has yet to apply.
    """

    arrays: list[Pixels] | Pixels
    kind: Literal["pil", "array", "tensor", "tv"]
    draws: np.random.Generator
    dtype: torch.dtype = torch.uint8
    operations: tuple[Operation, ...] = ()

    @classmethod
    def of(cls, values: Sequence[Any], draws: np.random.Generator, is_tv: bool) -> "Photos | None":
        """Gather `values` into a batch, or return None unless all are 8-bit photos of one type.

        `is_tv` says whether the first value is of the kind "tv".
        """
        first = values[0]
        if isinstance(first, Image.Image):
            if all(getattr(value, "mode", "") in ("RGB", "L") for value in values):
                return cls([np.atleast_3d(np.asarray(value)) for value in values], "pil", draws)
        elif len(set(map(type, values))) > 1:
            return None
        elif type(first) is tuple:
            if all(map(_is_pixels, values)):
                return cls(_arrays_in(values), "pil", draws)
        elif type(first) is np.ndarray:
            if all(value.dtype == np.uint8 and value.ndim in (2, 3) for value in values):
                return cls(list(map(np.atleast_3d, values)), "array", draws)
        elif type(first) is Tensor or is_tv:
            plain = [value.as_subclass(Tensor) for value in values]
            if all(x.dtype == torch.uint8 and x.ndim == 3 and x.is_cpu for x in plain):
                arrays = [value.numpy().transpose(1, 2, 0) for value in plain]
                return cls(arrays, "tv" if is_tv else "tensor", draws)
        return None

    @property
    def is_tensor(self) -> bool:
        return self.kind in ("tensor", "tv")

    @property
    def has_one_shape(self) -> bool:
        return isinstance(self.arrays, np.ndarray) or len({x.shape for x in self.arrays}) == 1

    def stacked(self) -> Tensor:
        """Stack the photos into one uint8 tensor, with channels first."""
        height, width, channels = self.arrays[0].shape
        batch = np.empty((len(self.arrays), channels, height, width), np.uint8)
        for row, array in zip(batch.transpose(0, 2, 3, 1), self.arrays, strict=True):
            row[...] = array
        return torch.from_numpy(batch)

    def values(self) -> list[Any]:
        """Return each photo as the steps so far would give it, but "tv" as a plain tensor."""
        if self.kind == "pil":
            return [as_image(array.shape, array.tobytes()) for array in self.arrays]
        if self.kind == "array":
            return [array.copy() for array in self.arrays]
        if not self.has_one_shape:
            return [replace(self, arrays=[array]).values()[0] for array in self.arrays]
        return list(convert(self.stacked(), self.dtype, self.operations).unbind())


def convert(
    pixels: Tensor, dtype: torch.dtype, operations: Sequence[Operation], out: Tensor | None = None
) -> Tensor:
    """Convert a stack of 8-bit photos to `dtype`, and apply `operations` to it.

    The operations are torchvision's, in its order, so the values equal its own to the last bit.
    """
    if dtype == torch.uint8:
        return pixels if out is None else out.copy_(pixels)
    operands = [_operand(tuple(numbers), dtype, pixels.device) for _, numbers in operations]
    batch = torch.empty_like(pixels, dtype=dtype) if out is None else out
    rows = max(1, _FLOATS_AT_A_TIME // max(1, pixels[0].numel())) if pixels.is_cpu else len(pixels)
    for part, source in zip(batch.split(rows), pixels.split(rows), strict=True):
        part.copy_(source)
        for (method, _), operand in zip(operations, operands, strict=True):
            getattr(part, method)(operand)
    return batch


@lru_cache
def _operand(numbers: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Make an operand's tensor. It is cached, since each copy to a GPU waits for that GPU."""
    return torch.tensor(numbers, dtype=dtype, device=device).view(-1, 1, 1)


def _is_pixels(value: tuple[Any, ...]) -> bool:
    return len(value) == 6 and type(value[0]) is str and value[0] == PIXELS


def _arrays_in(values: Sequence[Any]) -> list[Pixels] | Pixels:
    """Read `PIXELS` tuples as arrays.

    Small photos of one shape are copied into one array, which is faster than handling each.
    """
    if len(values[0][4]) <= _SMALL_PHOTO_BYTES and len({value[1:4] for value in values}) == 1:
        data = b"".join([value[4] for value in values])
        return np.frombuffer(data, np.uint8).reshape(len(values), *values[0][1:4])
    return [np.ndarray(value[1:4], np.uint8, value[4]) for value in values]


def as_image(shape: Sequence[int], data: bytes) -> Image.Image:
    height, width, channels = shape
    return Image.frombytes(PIL_MODES[channels], (width, height), data)
