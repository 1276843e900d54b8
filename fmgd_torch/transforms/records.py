"""Loading samples with the random part of their transforms left undone, and doing it later.

A copy of the dataset is read, whose transforms run their first steps and then give a `_Result`
that stands for the rest. What `__getitem__` returns becomes a *record* of plain data: the calls
that remain, and the sample with a hole for each result. A dataset that looks at a result fails,
so nothing that depends on a draw can get into a record.
"""

import copy
import dataclasses
import io
import operator
import pickle
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from fmgd_torch.batch.structure import assemble_one, flatten
from fmgd_torch.loading.batches import fetch
from fmgd_torch.transforms.steps import StandIn, Step, run_steps, steps_of, with_transforms

# The transform's name, the number of its first step to run, its inputs and its keywords.
Call = tuple[str, int, tuple[Any, ...], dict[str, Any]]
Record = tuple[list[Call], Any]

# (HOLE, the call's number), and (PIXELS, height, width, channels, bytes, info) for a PIL image.
# In a batch, (BYTES, tensor, dtype, operations) is a stack of photos that is yet to be converted.
_MARKS = HOLE, PIXELS, BYTES = "fmgd:result", "fmgd:pixels", "fmgd:bytes"
_MODES = {1: "L", 3: "RGB"}
_IMAGE_INFO = ("transparency", "exif", "xmp", "icc_profile")
_SCALARS = {type(None), bool, int, float, str, bytes}


def _item(values: Any, place: int, length: int) -> Any:
    if len(values) != length:
        raise ValueError(f"the transform gave {len(values)} values, and not {length} as before")
    return values[place]


def _method(name: str, value: Any, /, *inputs: Any, **keywords: Any) -> Any:
    return getattr(value, name)(*inputs, **keywords)


# What a dataset may do with a result. A pack can name these and nothing else.
_OPERATIONS: dict[str, Step] = {
    name: partial(_method, name)
    for name in (
        *("float", "double", "half", "long", "int", "contiguous", "clone"),
        *("squeeze", "unsqueeze", "permute", "transpose", "flatten", "reshape", "view"),
    )
}
_OPERATIONS |= {"[]": operator.getitem, "item": _item}


class SplitDataset:
    """`finish(load(keys)[i])` is `dataset[keys[i]]`.

    Args:
        starts: By a transform's name, its first step that `load` leaves. Others run whole.
        lengths: By a transform's name, how many values it gives, if the dataset may unpack them.
    """

    def __init__(self, dataset: Any, starts: Mapping[str, int], lengths: Mapping[str, int]) -> None:
        self.steps: dict[str, list[Step]] = {}
        self._transforms = dict(_OPERATIONS)
        self._starts, self._lengths = starts, lengths
        self._made: list[_Result] = []
        self._dataset = with_transforms(dataset, self._stand_in) if starts else dataset

    def load(self, keys: Sequence[Any], batched: bool = True) -> list[Record]:
        self._made = []
        samples = fetch(self._dataset, keys) if batched else [self._dataset[key] for key in keys]
        if type(samples) is not list or len(samples) != len(keys):
            raise TypeError("__getitems__ does not give a list of samples")
        records = list(map(_record, samples))
        made, self._made = self._made, []
        # The dataset may have caught a refusal, and gone on to another sample.
        if any(result.hole is None and result.call[0] not in _OPERATIONS for result in made):
            raise TypeError("__getitem__ does not return what its transform gives")
        return records

    def finish(self, record: Record) -> Any:
        calls, sample = record
        results: list[Any] = []
        for name, start, inputs, keywords in calls:
            inputs = restore(inputs, results)
            if start:
                outputs = run_steps(self.steps[name][start:], inputs)
                results.append(outputs if len(outputs) > 1 else outputs[0])
            else:
                results.append(self._transforms[name](*inputs, **restore(keywords, results)))
        return restore(sample, results)

    def _stand_in(self, name: str, transform: Any) -> StandIn:
        self._transforms[name], self.steps[name] = transform, steps_of(transform)
        return StandIn(transform, partial(self._call, name))

    def _call(self, name: str, /, *inputs: Any, **keywords: Any) -> Any:
        start = 0
        if not (self._made and _results_in((inputs, keywords))):
            if name not in self._starts:
                return self._transforms[name](*inputs, **keywords)
            start = 0 if keywords else self._starts[name]
            inputs = run_steps(self.steps[name][:start], inputs)
        return _Result(self._made, (name, start, inputs, keywords), self._lengths.get(name))


class _Result:
    """What a call will give, once it is made."""

    def __init__(self, made: list["_Result"], call: Call, length: int | None = None) -> None:
        # Copied now, since the dataset may close an image or refill a buffer.
        self.call = _mapped(_stored, call)
        self.turn, self._made, self._length = len(made), made, length
        self.hole: tuple[str, int] | None = None
        made.append(self)

    def __getitem__(self, key: Any) -> "_Result":
        return self._then("[]", key)

    def __iter__(self) -> Iterator["_Result"]:
        if self._length is None:
            self._refuse()
        return (self._then("item", place, self._length) for place in range(self._length))

    def __getattr__(self, name: str) -> Callable[..., "_Result"]:
        if name not in _OPERATIONS:
            raise AttributeError(f"__getitem__ uses .{name} of what its transform gives")
        return partial(self._then, name)

    def _then(self, name: str, /, *inputs: Any, **keywords: Any) -> "_Result":
        return _Result(self._made, (name, 0, (self, *inputs), keywords))

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError("__getitem__ does more with what its transform gives")

    __bool__ = __eq__ = __reduce_ex__ = __array__ = __str__ = _refuse


def _record(sample: Any) -> Record:
    results = _results_in(sample)
    for result in results:  # It grows.
        results += _results_in(result.call[2:])
    by_turn = {result.turn: result for result in results}
    calls: list[Call] = []
    for _, result in sorted(by_turn.items()):
        result.hole = HOLE, len(calls)
        calls.append(_mapped(_plain, result.call))
    return calls, map_values(_plain, sample)


def _mapped(function: Callable[[Any], Any], call: Call) -> Call:
    name, start, inputs, keywords = call
    return name, start, map_values(function, inputs), map_values(function, keywords)


def _results_in(sample: Any) -> list[_Result]:
    found: list[Any] = []
    map_values(found.append, sample)
    return [value for value in found if type(value) is _Result]


def _stored(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.clone()
    return value.copy(order="K") if isinstance(value, np.ndarray) else _pixels(value)


def _plain(value: Any) -> Any:
    return value.hole if type(value) is _Result else _pixels(value)


def _pixels(image: Any) -> Any:
    if not isinstance(image, Image.Image):
        return image
    if image.mode not in _MODES.values():
        return image.copy()
    data = image.tobytes()
    info = {key: image.info[key] for key in _IMAGE_INFO if key in image.info}
    return PIXELS, image.height, image.width, len(image.mode), data, info


def as_image(shape: Sequence[int], data: bytes) -> Image.Image:
    height, width, channels = shape
    return Image.frombytes(_MODES[channels], (width, height), data)


def restore(value: Any, results: Sequence[Any]) -> Any:
    """A part of a record, with its images and with `results` in its holes."""

    def restored(part: Any) -> Any:
        if type(part) is not tuple:
            return part
        if part[0] == HOLE:
            return results[part[1]]
        image = as_image(part[1:4], part[4])
        image.info.update(part[5])
        return image

    return map_values(restored, value)


def map_values(function: Callable[[Any], Any], value: Any) -> Any:
    """`function` of each part that is no container, number or text. Holes and pixels are parts."""
    kind = type(value)
    if kind is tuple or kind is list:
        if value and type(value[0]) is str and value[0] in _MARKS:
            return function(value)
        if _SCALARS.issuperset(map(type, value)):
            return value[:]
        return kind(
            [part if type(part) in _SCALARS else map_values(function, part) for part in value]
        )
    if kind is dict:
        return {key: map_values(function, part) for key, part in value.items()}
    if kind in _SCALARS:
        return value
    if isinstance(value, tuple) and hasattr(kind, "_make"):
        return kind._make(map_values(function, list(value)))
    if dataclasses.is_dataclass(kind) and hasattr(value, "__dict__"):
        value = copy.copy(value)
        vars(value).update(map_values(function, vars(value)))
        return value
    return function(value)


def sample_key(key: Any) -> Hashable | None:
    """A sampler's key as one that a cache can look up, or None if it is for many samples."""
    if isinstance(key, Tensor | np.ndarray):  # A tensor is hashed by its identity.
        return None if key.ndim else key.item()
    try:
        hash(key)
    except TypeError:
        return None
    return key


def encode(record: Record) -> bytes:
    """For this process and its workers alone. A pack never holds a pickle."""
    file = io.BytesIO()
    _Pickler(file, pickle.HIGHEST_PROTOCOL).dump(record)
    return file.getvalue()


decode: Callable[[Any], Record] = pickle.loads


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Image.Image):  # Pillow's own way drops a palette's alpha.
            return assemble_one, flatten(value)
        if not isinstance(value, Tensor) or value.layout != torch.strided or value.is_nested:
            return NotImplemented
        if type(value) is Tensor and not vars(value):
            with suppress(TypeError, RuntimeError):  # NumPy cannot hold it.
                return torch.from_numpy, (value.numpy(),)  # Ten times as fast as torch's way.
        return value.clone().__reduce_ex__(pickle.HIGHEST_PROTOCOL)  # Without a view's base.
