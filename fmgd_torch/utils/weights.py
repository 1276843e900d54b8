"""Noticing that weights have changed, also through `.data`, which no version counter sees."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache

import torch
from torch import Tensor

WATCHED_WHOLE = 1024
_WATCHED_NUMBERS = 16


def sample_weights(weights: Iterable[Tensor]) -> list[Tensor]:
    """A few numbers of each tensor, or all of a small one, joined on their device as bytes."""
    samples = defaultdict(list)
    with torch.no_grad():
        for weight in weights:
            if weight.numel() > WATCHED_WHOLE:
                sample = weight.as_strided(*_diagonal(weight.shape, weight.stride()))
            else:
                sample = weight if weight.ndim == 1 else weight.flatten()
            samples[weight.device, weight.dtype].append(sample)
        # Autocast is turned off because, under CPU autocast to bfloat16, `torch.cat` raises an
        # error for float16 tensors, and the other way round.
        with torch.autocast("cpu", enabled=False):
            return [torch.cat(alike).view(torch.uint8) for alike in samples.values()]


def read_bytes(pieces: Sequence[Tensor]) -> list[bytes]:
    """Copy uint8 tensors to the host as bytes, synchronising each device only once."""
    values = {}
    for device in {piece.device for piece in pieces}:
        there = {place: piece for place, piece in enumerate(pieces) if piece.device == device}
        joined = torch.cat(list(there.values())).cpu()
        for place, part in zip(there, joined.split(list(map(len, there.values()))), strict=True):
            values[place] = part.numpy().tobytes()
    return [values[place] for place in range(len(pieces))]


@cache
def _diagonal(shape: torch.Size, strides: tuple[int, ...]) -> tuple[tuple[int], tuple[int]]:
    """The size and stride of a line across a tensor. It is the same line in any memory format."""
    steps = min(_WATCHED_NUMBERS, max(shape)) - 1
    stride = sum((size - 1) // steps * stride for size, stride in zip(shape, strides, strict=True))
    return (steps + 1,), (stride,)
