"""torchvision's commonest steps on a whole batch of photos, each with its own draw.

Photos stay bytes to the end. A crop or a flip is a view, and conversions to float are only noted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate

from fmgd_torch.transforms.records import PIXELS, as_image
from fmgd_torch.transforms.steps import library_name

Pixels = NDArray[np.uint8]
# A tensor's in-place method, and its number for all channels or for each.
Operation = tuple[str, list[float]]

_SMALL_BYTES = 2**14
_FLOATS_AT_A_TIME = 2**17  # They stay in the processor's cache from one operation to the next.


@dataclass(frozen=True)
class Photos:
    """
    Attributes:
        arrays: Each is height × width × channels.
        kind: What the user's next step would get. "tv" is a `tv_tensors.Image`.
        dtype, operations: What is yet to be done to the bytes.
    """

    arrays: list[Pixels] | Pixels
    kind: Literal["pil", "array", "tensor", "tv"]
    draws: np.random.Generator
    dtype: torch.dtype = torch.uint8
    operations: tuple[Operation, ...] = ()

    @classmethod
    def of(cls, values: Sequence[Any], draws: np.random.Generator) -> "Photos | None":
        """None unless all are 8-bit photos of one kind."""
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
        elif type(first) is Tensor or library_name(first) == "Image":
            plain = [value.as_subclass(Tensor) for value in values]
            if all(x.dtype == torch.uint8 and x.ndim == 3 and x.is_cpu for x in plain):
                arrays = [value.numpy().transpose(1, 2, 0) for value in plain]
                return cls(arrays, "tensor" if type(first) is Tensor else "tv", draws)
        return None

    def after(self, step: Any) -> "Photos | None":
        """None if the step must run itself."""
        run = STEPS.get(library_name(step))
        return None if run is None or (self.kind == "tv" and not _is_v2(step)) else run(self, step)

    @property
    def is_tensor(self) -> bool:
        return self.kind in ("tensor", "tv")

    @property
    def is_even(self) -> bool:
        return isinstance(self.arrays, np.ndarray) or len({x.shape for x in self.arrays}) == 1

    def stacked(self) -> Tensor:
        """As bytes, with channels first."""
        height, width, channels = self.arrays[0].shape
        batch = np.empty((len(self.arrays), channels, height, width), np.uint8)
        for row, array in zip(batch.transpose(0, 2, 3, 1), self.arrays, strict=True):
            row[...] = array
        return torch.from_numpy(batch)

    def values(self) -> list[Any]:
        """What the steps so far would have given for each."""
        if self.kind == "pil":
            return [as_image(array.shape, array.tobytes()) for array in self.arrays]
        if not self.is_even:
            return [replace(self, arrays=[array]).values()[0] for array in self.arrays]
        rows = convert(self.stacked(), self.dtype, self.operations).unbind()
        if self.kind == "tv":
            from torchvision import tv_tensors

            return list(map(tv_tensors.Image, rows))
        return list(rows)


def convert(pixels: Tensor, dtype: torch.dtype, operations: Sequence[Operation]) -> Tensor:
    """With torchvision's arithmetic, so that the values are its own to the last bit."""
    if dtype == torch.uint8:
        return pixels
    operands = [_operand(tuple(numbers), dtype, pixels.device) for _, numbers in operations]
    batch = torch.empty_like(pixels, dtype=dtype)
    rows = max(1, _FLOATS_AT_A_TIME // max(1, pixels[0].numel())) if pixels.is_cpu else len(pixels)
    for part, source in zip(batch.split(rows), pixels.split(rows), strict=True):
        part.copy_(source)
        for (method, _), operand in zip(operations, operands, strict=True):
            getattr(part, method)(operand)
    return batch


@lru_cache
def _operand(numbers: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A number for each channel. It is kept, since copying it to a GPU waits for that GPU."""
    return torch.tensor(numbers, dtype=dtype, device=device).view(-1, 1, 1)


def _is_pixels(value: tuple[Any, ...]) -> bool:
    return len(value) == 6 and type(value[0]) is str and value[0] == PIXELS


def _arrays_in(values: Sequence[Any]) -> list[Pixels] | Pixels:
    """Small photos of one size are quicker to copy into one array than to handle in turn."""
    if len(values[0][4]) <= _SMALL_BYTES and len({value[1:4] for value in values}) == 1:
        data = b"".join([value[4] for value in values])
        return np.frombuffer(data, np.uint8).reshape(len(values), *values[0][1:4])
    return [np.ndarray(value[1:4], np.uint8, value[4]) for value in values]


def _is_v2(step: Any) -> bool:
    return ".v2." in type(step).__module__


def _sizes(photos: Photos) -> NDArray[np.int64]:
    if isinstance(photos.arrays, np.ndarray):
        return np.full((len(photos.arrays), 2), photos.arrays.shape[1:3])
    return np.array([array.shape[:2] for array in photos.arrays])


def _flip(photos: Photos, step: Any) -> Photos | None:
    if photos.kind == "array":
        return None
    flip = np.s_[:, ::-1] if "Horizontal" in library_name(step) else np.s_[::-1]
    chosen = (photos.draws.random(len(photos.arrays)) < step.p).tolist()
    pairs = zip(photos.arrays, chosen, strict=True)
    return replace(photos, arrays=[array[flip] if flips else array for array, flips in pairs])


def _pad(photos: Photos, step: Any) -> Photos | None:
    sides = np.resize(step.padding, 4).tolist()
    if _is_v2(step) and library_name(step) == "RandomCrop":
        sides[1], sides[2] = sides[2], sides[1]  # It holds them as left, right, top, bottom.
    left, top, right, bottom = sides
    is_constant = step.padding_mode == "constant"
    # Bytes cannot stand for a fill that is added after normalising, nor for a fraction.
    fills = range(256) if not photos.operations else range(len(photos.operations) == 1)
    if photos.kind == "array" or min(sides) < 0 or (is_constant and step.fill not in fills):
        return None
    if is_constant and photos.is_even:  # Three times as fast as `np.pad`.
        height, width, channels = photos.arrays[0].shape
        shape = len(photos.arrays), top + height + bottom, left + width + right, channels
        batch = np.full(shape, step.fill, np.uint8)
        batch[:, top : top + height, left : left + width] = np.asarray(photos.arrays)
        return replace(photos, arrays=batch)
    fill = {"constant_values": step.fill} if is_constant else {}
    widths = (0, 0), (top, bottom), (left, right), (0, 0)
    groups = [photos.arrays] if photos.is_even else [[array] for array in photos.arrays]
    padded = (np.pad(np.array(group), widths, step.padding_mode, **fill) for group in groups)
    return replace(photos, arrays=[array for group in padded for array in group])


def _crop(photos: Photos, step: Any) -> Photos | None:
    padded = photos if step.padding is None else _pad(photos, step)
    if padded is None or photos.kind == "array" or (room := _sizes(padded) - step.size).min() < 0:
        return None
    height, width = step.size
    pairs = zip(padded.arrays, photos.draws.integers(room + 1).tolist(), strict=True)
    return replace(photos, arrays=[array[y : y + height, x : x + width] for array, (y, x) in pairs])


def _resized_crop(photos: Photos, step: Any) -> Photos | None:
    mode = getattr(step.interpolation, "value", step.interpolation)
    smooth = photos.kind == "pil" or (photos.is_tensor and step.antialias is True)
    if photos.dtype != torch.uint8 or mode not in ("bilinear", "bicubic") or not smooth:
        return None
    boxes, arrays = crop_boxes(_sizes(photos), step, photos.draws).tolist(), []
    for array, (y, x, height, width) in zip(photos.arrays, boxes, strict=True):
        crop = torch.from_numpy(array[None, y : y + height, x : x + width].copy())
        resized = interpolate(crop.permute(0, 3, 1, 2), step.size, mode=mode, antialias=True)
        arrays.append(resized.numpy()[0].transpose(1, 2, 0))
    return replace(photos, arrays=arrays)


def crop_boxes(
    sizes: NDArray[np.int64], step: Any, draws: np.random.Generator
) -> NDArray[np.int64]:
    """Top, left, height and width: the first of ten draws that fits, or else the middle."""
    tries, scale, ratio = (len(sizes), 10), step.scale, step.ratio
    areas = sizes.prod(1, keepdims=True) * draws.uniform(scale[0], scale[1], tries)
    aspects = np.exp(draws.uniform(np.log(ratio[0]), np.log(ratio[1]), tries))
    drawn = np.sqrt(np.stack([areas / aspects, areas * aspects], -1)).round().astype(np.int64)
    fits = ((drawn > 0) & (drawn <= sizes[:, None])).all(-1)
    widest = (sizes[:, ::-1] * [1 / min(ratio), max(ratio)]).round().astype(np.int64)
    found = fits.any(1, keepdims=True)
    boxes = np.where(found, drawn[np.arange(len(sizes)), fits.argmax(1)], np.minimum(sizes, widest))
    corners = np.where(found, draws.integers(sizes - boxes + 1), (sizes - boxes) // 2)
    return np.hstack([corners, boxes])


def _to_tensor(photos: Photos, step: Any) -> Photos | None:
    if photos.is_tensor:
        return None
    dtype = torch.get_default_dtype()
    return replace(photos, kind="tensor", dtype=dtype, operations=(("div_", [255.0]),))


def _to_dtype(photos: Photos, step: Any) -> Photos | None:
    if not photos.is_tensor or step.dtype == photos.dtype:
        return photos if photos.is_tensor else None
    scales = getattr(step, "scale", True)
    if photos.operations or not scales or step.dtype not in (torch.float32, torch.float64):
        return None
    operation = ("mul_", [1 / 255]) if _is_v2(step) else ("div_", [255.0])
    return replace(photos, dtype=step.dtype, operations=(operation,))


def _normalize(photos: Photos, step: Any) -> Photos | None:
    mean, std = (np.atleast_1d(np.asarray(x)) for x in (step.mean, step.std))
    if not photos.operations or max(mean.ndim, std.ndim) > 1 or not std.all():
        return None
    more = ("sub_", mean.tolist()), ("div_", std.tolist())
    if not {len(numbers) for _, numbers in more} <= {1, photos.arrays[0].shape[2]}:
        return None
    return replace(photos, operations=(*photos.operations, *more))


STEPS: dict[str, Callable[[Photos, Any], Photos | None]] = {
    "RandomHorizontalFlip": _flip,
    "RandomVerticalFlip": _flip,
    "Pad": _pad,
    "RandomCrop": _crop,
    "RandomResizedCrop": _resized_crop,
    "ToTensor": _to_tensor,
    "MaybeToTensor": _to_tensor,
    "PILToTensor": lambda photos, _: (
        replace(photos, kind="tensor") if photos.kind == "pil" else None
    ),
    "ToImage": lambda photos, _: replace(photos, kind="tv"),
    "ToPureTensor": lambda photos, _: replace(photos, kind="tensor") if photos.is_tensor else None,
    "ToDtype": _to_dtype,
    "ConvertImageDtype": _to_dtype,
    "Normalize": _normalize,
}
