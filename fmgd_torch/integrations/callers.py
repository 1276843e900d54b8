"""Looking up the stack, for what a framework does not tell the loader that it calls."""

import inspect
from collections.abc import Iterator
from itertools import islice
from types import FrameType
from typing import Any

from torch.utils.data import BatchSampler, DataLoader

from fmgd_torch.integrations.private_names import warn_if_changed


def callers() -> Iterator[FrameType]:
    """The frames on the stack that are not this library's, the nearest first."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if package_of(frame) != "fmgd_torch":
            yield frame


def package_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


def direct_caller(packages: tuple[str, ...], function: str) -> FrameType | None:
    """The frame that called into this library, if it runs that function of those packages."""
    for frame in islice(callers(), 1):
        if (package := package_of(frame)) in packages:
            warn_if_changed(package)
            if frame.f_code.co_name == function:
                return frame
    return None


def call_site() -> str:
    """Describe the call stack, in text that is equal on ranks that ran the same lines of code."""
    return " ".join(f"{frame.f_code.co_name}:{frame.f_lineno}" for frame in callers())


def is_being_batched(sampler: object) -> bool:
    """Whether torch's BatchSampler is reading it, and so takes each of its items for an index."""
    frame = direct_caller(("torch",), "__iter__")
    batching = frame and frame.f_locals.get("self")
    return type(batching) is BatchSampler and batching.sampler is sampler


def starting_loader(sampler: object) -> DataLoader[Any] | None:
    """The DataLoader that is starting its workers on this batch sampler, if one is."""
    for frame in callers():
        if package_of(frame) in ("torch", "torchdata"):
            loader = frame.f_locals.get("loader")
            if isinstance(loader, DataLoader) and loader.batch_sampler is sampler:
                return loader
    return None
