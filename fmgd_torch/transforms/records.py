"""Loading samples without the random part of their transforms, and running that part later.

Samples are read from a copy of the dataset, whose transforms run their first steps and then return
a `_Deferred` in place of their result. What `__getitem__` returns becomes a *record* of plain data:
the calls that remain, and the sample with a *hole* where each result belongs. A dataset that
inspects a deferred result gets an error, so nothing that depends on a random draw can get into a
record.
"""

import copy
import dataclasses
import io
import operator
import pickle
from collections import UserDict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from fmgd_torch.batch.structure import assemble_one, flatten
from fmgd_torch.loading.batches import Sample, fetch
from fmgd_torch.transforms.batched import BatchedStep
from fmgd_torch.transforms.photos import PIL_MODES, PIXELS, as_image
from fmgd_torch.transforms.steps import (
    Step,
    TransformProxy,
    can_cut,
    cuttable_steps,
    run_first,
    run_rest,
    with_transforms,
)

# A `Call` holds the transform's name, the index of its first step to run, its positional inputs and
# its keyword arguments. Packs store calls and records, so their form must not change.
Call = tuple[str, int, tuple[Any, ...], dict[str, Any]]
Record = tuple[list[Call], Sample]

# A tuple whose first item is one of the strings in `_TAGS` stands for another value:
# - (HOLE, n) stands for the result of the record's call number n.
# - (PIXELS, ...) stands for a PIL image. `photos.py` lists its items.
# - (BYTES, tensor, dtype, operations) stands for a stack of photos that has yet to go through
#   `convert`. It occurs only in a batch, never in a record.
HOLE, BYTES = "fmgd:result", "fmgd:bytes"
_TAGS = HOLE, PIXELS, BYTES
_IMAGE_INFO = ("transparency", "exif", "xmp", "icc_profile")
_ORIGIN = "fmgd:origin"  # Under this key, an image's details hold its format and its file name.
_SCALARS = {type(None), bool, int, float, str, bytes}


def _unpacked_item(values: Any, place: int, length: int) -> Any:
    if len(values) != length:
        raise ValueError(f"the transform gave {len(values)} values, and not {length} as before")
    return values[place]


def _call_method(name: str, value: Any, /, *inputs: Any, **keywords: Any) -> Any:
    return getattr(value, name)(*inputs, **keywords)


# `__getitem__` may apply these operations to a `_Deferred`, as in `self.transform(x).float()`, and
# they are then recorded as calls too. A call that is read from a pack can name only one of these or
# one of the dataset's transforms, so a pack cannot make us call an arbitrary method.
_OPERATIONS: dict[str, Step] = {
    name: partial(_call_method, name)
    for name in (
        *("float", "double", "half", "long", "int", "contiguous", "clone", "detach"),
        *("squeeze", "unsqueeze", "permute", "transpose", "flatten", "reshape", "view"),
    )
}
_OPERATIONS |= {"[]": operator.getitem, "item": _unpacked_item}


class SplitDataset:
    """A dataset split in two: `load` does the work to cache, and `finish` does the rest.

    `finish(load(keys)[i])` gives what `dataset[keys[i]]` gives.

    Args:
        starts: For each transform's name, the index of the first step that is left to `finish`. A
            transform that is not listed runs whole in `load`, unless its input is deferred.
        lengths: For each transform that returns a tuple or list, its length, so that the dataset
            can unpack a deferred result.
    """

    def __init__(self, dataset: Any, starts: Mapping[str, int], lengths: Mapping[str, int]) -> None:
        self.steps: dict[str, list[Step]] = {}
        self._batched: dict[str, list[BatchedStep]] = {}
        self._transforms = dict(_OPERATIONS)
        self._starts, self._lengths = starts, lengths
        self._deferred: list[_Deferred] = []
        self._dataset = with_transforms(dataset, self._proxy) if starts else dataset

    def load(self, keys: Sequence[Any], batched: bool = True) -> list[Record]:
        self._deferred = []
        samples = fetch(self._dataset, keys) if batched else [self._dataset[key] for key in keys]
        if type(samples) is not list or len(samples) != len(keys):
            raise TypeError("__getitems__ does not give a list of samples")
        records = list(map(_record, samples))
        deferred, self._deferred = self._deferred, []
        # A `_Deferred` without a `hole` is a transform's result that `__getitem__` did not return.
        # The dataset may have tried to use it, caught the error that this raises, and returned some
        # other sample instead. That sample must not be cached under this key.
        if any(result.hole is None and result.call[0] not in _OPERATIONS for result in deferred):
            raise TypeError("__getitem__ does not return what its transform gives")
        return records

    def finish(self, record: Record) -> Sample:
        """Run the record's remaining calls, and return the sample with their results in place."""
        calls, sample = record
        results: list[Any] = []
        for name, start, inputs, keywords in calls:
            call = name, start, restore(inputs, results), restore(keywords, results)
            results.append(self.run(call))
        return restore(sample, results)

    def run(self, call: Call) -> Any:
        """Make one of a record's calls, whose arguments have been restored."""
        name, start, inputs, keywords = call
        if not start:
            return self._transforms[name](*inputs, **keywords)
        return run_rest(self._transforms[name], self.steps[name][start:], inputs, keywords)

    def batched_steps(self, name: str) -> list[BatchedStep]:
        """Return a transform's steps, for running on a whole batch."""
        if name not in self._batched:
            self._batched[name] = list(map(BatchedStep, self.steps[name]))
        return self._batched[name]

    def copy_input(self, value: Any) -> Any:
        return _copy_input(value)

    def _proxy(self, name: str, transform: Any) -> TransformProxy:
        self._transforms[name], self.steps[name] = transform, cuttable_steps(transform)
        return TransformProxy(transform, partial(self._call, name))

    def _call(self, name: str, /, *inputs: Any, **keywords: Any) -> Any:
        """Handle the dataset's call of a transform: run the cached steps, and defer the rest."""
        start = 0
        if not (self._deferred and _deferred_in((inputs, keywords))):
            if name not in self._starts:
                return self._transforms[name](*inputs, **keywords)
            transform = self._transforms[name]
            start = self._starts[name] if can_cut(transform, inputs, keywords) else 0
            inputs, keywords = run_first(transform, self.steps[name][:start], inputs, keywords)
        # The inputs are copied now, since the dataset may close an image or refill a buffer.
        call = _map_arguments(self.copy_input, (name, start, inputs, keywords))
        return _Deferred(self._deferred, call, self._lengths.get(name))


class _Deferred:
    """A placeholder for the result of a call that `SplitDataset.finish` will make."""

    def __init__(self, deferred: list["_Deferred"], call: Call, length: int | None = None) -> None:
        self.call = call
        self.order, self._deferred, self._length = len(deferred), deferred, length
        self.hole: tuple[str, int] | None = None
        deferred.append(self)

    def __getitem__(self, key: Any) -> "_Deferred":
        return self._defer("[]", key)

    def __iter__(self) -> Iterator["_Deferred"]:
        if self._length is None:
            self._refuse()
        return (self._defer("item", place, self._length) for place in range(self._length))

    def __getattr__(self, name: str) -> Callable[..., "_Deferred"]:
        if name not in _OPERATIONS:
            raise AttributeError(f"__getitem__ uses .{name} of what its transform gives")
        return partial(self._defer, name)

    def _defer(self, name: str, /, *inputs: Any, **keywords: Any) -> "_Deferred":
        call = _map_arguments(_copy_input, (name, 0, (self, *inputs), keywords))
        return _Deferred(self._deferred, call)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("__getitem__ does more with what its transform gives")

    __bool__ = __eq__ = __reduce_ex__ = __array__ = __str__ = _refuse


def _record(sample: Sample) -> Record:
    """Turn a sample that holds deferred results into a record, with its calls in their order."""
    results = _deferred_in(sample)
    # The loop also visits the results that it appends, which are those that a call depends on.
    for result in results:
        results += _deferred_in(result.call[2:])
    by_order = {result.order: result for result in results}
    calls: list[Call] = []
    for _, result in sorted(by_order.items()):
        result.hole = HOLE, len(calls)
        calls.append(_map_arguments(_record_value, result.call))
    return calls, map_values(_record_value, sample)


def _map_arguments(function: Callable[[Any], Any], call: Call) -> Call:
    name, start, inputs, keywords = call
    return name, start, map_values(function, inputs), map_values(function, keywords)


def _deferred_in(container: Any) -> list[_Deferred]:
    found: list[Any] = []
    map_values(found.append, container)
    return [value for value in found if type(value) is _Deferred]


def _copy_input(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.clone()
    return value.copy(order="K") if isinstance(value, np.ndarray) else _image_as_pixels(value)


def _record_value(value: Any) -> Any:
    return value.hole if type(value) is _Deferred else _image_as_pixels(value)


def _image_as_pixels(image: Any) -> Any:
    """Turn an RGB or grey PIL image into a `PIXELS` tuple, and copy an image of any other mode."""
    if not isinstance(image, Image.Image):
        return image
    # `tobytes` comes first, since it loads the image, which may add to its `info`.
    data = image.tobytes()
    if image.mode not in PIL_MODES.values():
        return _with_details(image.copy(), _details(image))
    return PIXELS, image.height, image.width, len(image.mode), data, _details(image)


def _details(image: Image.Image) -> dict[str, Any]:
    """Return what is kept of an image beside its pixels.

    An image straight from a file also keeps its format, its file name and the rest of its `info`.
    """
    details = {key: image.info[key] for key in _IMAGE_INFO if key in image.info}
    if image.format:
        details |= {key: x for key, x in image.info.items() if type(key) is str and _is_plain(x)}
        details[_ORIGIN] = image.format, getattr(image, "filename", "")
    return details


def _is_plain(value: Any) -> bool:
    return _SCALARS.issuperset(map(type, value if type(value) is tuple else [value]))


def _with_details(image: Any, details: Mapping[str, Any]) -> Image.Image:
    image.info.update(details)
    if _ORIGIN in details:
        image.format, image.filename = image.info.pop(_ORIGIN)
    return image


def _rebuilt_image(flat: Any, details: Mapping[str, Any]) -> Image.Image:
    return _with_details(assemble_one(*flat), details)


def restore(value: Any, results: Sequence[Any]) -> Any:
    """Rebuild a part of a record: `PIXELS` tuples become images, and `results` fill the holes."""

    def restored(part: Any) -> Any:
        if type(part) is not tuple:
            return part
        if part[0] == HOLE:
            return results[part[1]]
        return _with_details(as_image(part[1:4], part[4]), part[5])

    return map_values(restored, value)


def map_values(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply `function` to each leaf of nested containers, except numbers, strings, bytes and None.

    A tuple that begins with one of `_TAGS` counts as a leaf.
    """
    kind = type(value)
    if kind is tuple or kind is list:
        if value and type(value[0]) is str and value[0] in _TAGS:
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
    if isinstance(value, dict | UserDict):
        value = copy.copy(value)
        for key, part in list(value.items()):
            value[key] = map_values(function, part)
        return value
    if kind is SimpleNamespace or (dataclasses.is_dataclass(kind) and hasattr(value, "__dict__")):
        value = copy.copy(value)
        vars(value).update(map_values(function, vars(value)))
        return value
    return function(value)


def sample_key(key: Any) -> Hashable | None:
    """Return a sampler's key in hashable form, or None if it does not name a single sample."""
    # A tensor is hashed by its identity, not its value, and an array cannot be hashed at all. So
    # one with no dimensions is replaced by the Python number that it holds.
    if isinstance(key, Tensor | np.ndarray):
        return None if key.ndim else key.item()
    try:
        hash(key)
    except TypeError:
        return None
    return key


def encode(record: Record) -> bytes:
    """Pickle a record for this process and its workers only. A pack never holds a pickle."""
    file = io.BytesIO()
    _Pickler(file, pickle.HIGHEST_PROTOCOL).dump(record)
    return file.getvalue()


decode: Callable[[Any], Record] = pickle.loads


class _Pickler(pickle.Pickler):
    """A pickler that stores PIL images without loss, and tensors quickly and compactly."""

    def reducer_override(self, value: Any) -> Any:
        # Pillow's own pickling drops a palette's alpha channel.
        if isinstance(value, Image.Image):
            return _rebuilt_image, (flatten(value), _details(value))
        if not isinstance(value, Tensor) or value.layout != torch.strided or value.is_nested:
            return NotImplemented
        if type(value) is Tensor and not vars(value):
            # An array pickles ten times as fast as a tensor, but NumPy cannot hold every tensor.
            with suppress(TypeError, RuntimeError):
                return torch.from_numpy, (value.numpy(),)
        # Without the clone, a slice of a larger tensor would be pickled with all of its storage.
        return value.clone().__reduce_ex__(pickle.HIGHEST_PROTOCOL)
