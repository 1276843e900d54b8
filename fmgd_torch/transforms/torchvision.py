"""torchvision's class names, and batched versions of its commonest steps.

A batched step takes `Photos` and the user's step, and makes a separate random draw for each photo.
It returns None if it cannot reproduce the step, which then runs on each photo in turn. The
classes are looked up only if the user has imported them, so torchvision need not be installed.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import interpolate

from fmgd_torch.transforms.photos import Photos
from fmgd_torch.utils.classes import class_in_module

MODULES = "torchvision.transforms", "torchvision.transforms.v2"
# A step is random if its class name contains one of these words.
RANDOM_WORDS = ("Rand", "AutoAugment", "TrivialAugment", "AugMix", "Jitter", "Elastic", "Gaussian")
# These groups name the steps that convert a photo to floats, those that convert it to a uint8
# tensor, and those that are cheap to rerun. `libraries.py` uses them to classify steps.
TO_FLOAT = ("ToTensor", "ToDtype", "ConvertImageDtype")
TO_BYTE_TENSOR = ("PILToTensor", "ToImage")
CHEAP = ("Normalize", "ToPureTensor")


def is_transform_holder(value: Any) -> bool:
    """torchvision's datasets keep `transform` and `target_transform` in such an object too."""
    return type(value) is class_in_module("torchvision.datasets.vision", "StandardTransform")


def is_compose(call: Any) -> bool:
    """Whether `call` is the method that runs a `Compose`, which a subclass may have inherited."""
    module, name = getattr(call, "__module__", None) or "", getattr(call, "__qualname__", "")
    return module.startswith("torchvision.") and name.split(".")[0] == "Compose"


def as_photos(values: Sequence[Any], draws: np.random.Generator) -> Photos | None:
    """Call `Photos.of`, telling it whether the values are `tv_tensors.Image`s."""
    is_tv = type(values[0]) is class_in_module("torchvision.tv_tensors", "Image")
    return Photos.of(values, draws, is_tv)


def values_of(photos: Photos) -> list[Any]:
    """Return each photo in the type that the steps so far would have given it."""
    if photos.kind != "tv":
        return photos.values()
    from torchvision import tv_tensors

    return list(map(tv_tensors.Image, photos.values()))


def is_v2(step: Any) -> bool:
    return ".v2." in type(step).__module__


def without_choice(step: Any, height: int, width: int) -> Any:
    """Return a copy of the step that has only one outcome for a photo of this size."""
    step, name = copy.copy(step), type(step).__name__
    if name.endswith("Flip"):
        step.p = 1.0
    elif name == "RandomCrop":
        left, top, right, bottom = (0, 0, 0, 0) if step.padding is None else _padding(step)
        step.size = top + height + bottom, left + width + right
    elif name == "RandomResizedCrop":
        # `scale` and `ratio` make the crop cover the whole photo. `size` makes the photo taller and
        # narrower, so that both enlarging and shrinking are tried.
        step.size, step.scale = (2 * height - 1, width // 2 - 1), (1.0, 1.0)
        step.ratio = width / height, width / height
        if is_v2(step):
            step._log_ratio = torch.tensor(step.ratio).log()  # noqa: SLF001
    return step


def _sizes(photos: Photos) -> NDArray[np.int64]:
    """Return each photo's height and width."""
    if isinstance(photos.arrays, np.ndarray):
        return np.full((len(photos.arrays), 2), photos.arrays.shape[1:3])
    return np.array([array.shape[:2] for array in photos.arrays])


def _flip(photos: Photos, step: Any) -> Photos | None:
    if photos.kind == "array":
        return None
    flip = np.s_[:, ::-1] if "Horizontal" in type(step).__name__ else np.s_[::-1]
    chosen = (photos.draws.random(len(photos.arrays)) < step.p).tolist()
    pairs = zip(photos.arrays, chosen, strict=True)
    return replace(photos, arrays=[array[flip] if flips else array for array, flips in pairs])


def _padding(step: Any) -> list[int]:
    """Return the step's padding on the left, at the top, on the right and at the bottom."""
    sides = np.resize(step.padding, 4).tolist()
    if is_v2(step) and type(step).__name__ == "RandomCrop":
        # v2's RandomCrop stores its padding as left, right, top, bottom.
        sides[1], sides[2] = sides[2], sides[1]
    return sides


def _pad(photos: Photos, step: Any) -> Photos | None:
    left, top, right, bottom = sides = _padding(step)
    is_constant = step.padding_mode == "constant"
    # `fills` holds the values of `step.fill` that can be padded in here. The padding is written
    # into the 8-bit photos, so `photos.operations` will later be applied to it too, although they
    # belong to earlier steps. With no operations, any byte is right. With one, which is the
    # division by 255, only 0 keeps its value. With more, which normalise, no value is safe.
    fills = {0: range(256), 1: range(1)}.get(len(photos.operations), range(0))
    if photos.kind == "array" or min(sides) < 0 or (is_constant and step.fill not in fills):
        return None
    if is_constant and photos.has_one_shape:  # This path is three times as fast as `np.pad`.
        height, width, channels = photos.arrays[0].shape
        shape = len(photos.arrays), top + height + bottom, left + width + right, channels
        batch = np.full(shape, step.fill, np.uint8)
        batch[:, top : top + height, left : left + width] = np.asarray(photos.arrays)
        return replace(photos, arrays=batch)
    fill = {"constant_values": step.fill} if is_constant else {}
    widths = (0, 0), (top, bottom), (left, right), (0, 0)
    groups = [photos.arrays] if photos.has_one_shape else [[array] for array in photos.arrays]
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
    antialiases = photos.kind == "pil" or (photos.is_tensor and step.antialias is True)
    if photos.dtype != torch.uint8 or mode not in ("bilinear", "bicubic") or not antialiases:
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
    """Draw a box (top, left, height, width) for each photo, as `RandomResizedCrop` does.

    The box is the first of ten draws that fits in the photo, or a central crop if none fits.
    """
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


def to_tensor(photos: Photos, step: Any) -> Photos | None:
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
    operation = ("mul_", [1 / 255]) if is_v2(step) else ("div_", [255.0])
    return replace(photos, dtype=step.dtype, operations=(operation,))


def _normalize(photos: Photos, step: Any) -> Photos | None:
    mean, std = (np.atleast_1d(np.asarray(x)) for x in (step.mean, step.std))
    if not photos.operations or max(mean.ndim, std.ndim) > 1 or not std.all():
        return None
    more = ("sub_", mean.tolist()), ("div_", std.tolist())
    if not {len(numbers) for _, numbers in more} <= {1, photos.arrays[0].shape[2]}:
        return None
    return replace(photos, operations=(*photos.operations, *more))


BATCHED_STEPS: dict[str, Callable[[Photos, Any], Photos | None]] = {
    "RandomHorizontalFlip": _flip,
    "RandomVerticalFlip": _flip,
    "Pad": _pad,
    "RandomCrop": _crop,
    "RandomResizedCrop": _resized_crop,
    "ToTensor": to_tensor,
    "PILToTensor": lambda photos, _: (
        replace(photos, kind="tensor") if photos.kind == "pil" else None
    ),
    "ToImage": lambda photos, _: replace(photos, kind="tv"),
    "ToPureTensor": lambda photos, _: replace(photos, kind="tensor") if photos.is_tensor else None,
    "ToDtype": _to_dtype,
    "ConvertImageDtype": _to_dtype,
    "Normalize": _normalize,
}
