"""The keys of the cache: what the inputs hold, and what the weights are."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from xxhash import xxh3_128

from fmgd_torch.utils.weights import WATCHED_WHOLE, read_bytes, sample_weights

_BLOCK_WORDS = 2**14
_BLOCKS_AT_ONCE = 64


def digests(inputs: Sequence[Any], weights: Sequence[Tensor]) -> tuple[bytes, bytes]:
    """Return 128-bit digests of the inputs and of the weights, with one sync of each device.

    Inputs and buffers are read whole. A large parameter is known by its address, its version
    counter and a few of its numbers.
    """
    tensors = [value for value in inputs if isinstance(value, Tensor)]
    large_buffers = [
        w for w in weights if w.numel() > WATCHED_WHOLE and type(w) is not nn.Parameter
    ]
    values = read_bytes([*map(_content, tensors + large_buffers), *sample_weights(weights)])

    forms = [_form(value) if isinstance(value, Tensor) else value for value in inputs]
    autocast = [
        torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind)
        for kind in sorted({tensor.device.type for tensor in tensors})
    ]
    # Only parameters' version counters are used. DDP writes to every buffer in every step, so a
    # buffer's counter rises even if its values stay the same.
    versions = [
        (weight.data_ptr(), weight.is_inference() or weight._version)  # noqa: SLF001
        for weight in weights
        if isinstance(weight, nn.Parameter)
    ]
    return (
        _digest((forms, autocast), values[: len(tensors)]),
        _digest(versions, values[len(tensors) :]),
    )


def _digest(description: Any, values: list[bytes]) -> bytes:
    return xxh3_128(b"".join([repr(description).encode(), *values])).digest()


def _form(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.dtype, tensor.device, _memory_order(tensor.squeeze())


def _memory_order(tensor: Tensor) -> list[int]:
    return sorted(range(tensor.ndim), key=tensor.stride, reverse=True)


def _content(tensor: Tensor) -> Tensor:
    """A short row of bytes that stands for the tensor's values, computed on its device."""
    tensor = tensor.detach().resolve_conj().resolve_neg().squeeze()
    # Permuting into memory order first keeps `contiguous` from copying a channels-last tensor.
    dense = tensor.permute(_memory_order(tensor)).contiguous()
    data = dense.as_strided((dense.numel(),), (1,)).view(torch.uint8)
    if data.is_cpu:
        digest = xxh3_128(data.numpy().data).digest()
        return torch.frombuffer(bytearray(digest), dtype=torch.uint8)
    return data if len(data) <= _BLOCK_WORDS else _block_sums(data)


def _block_sums(data: Tensor) -> Tensor:
    """Four sums of each block's 32-bit words times random 64-bit numbers, modulo 2**64.

    This is multilinear hashing: two different blocks agree in one sum with a chance of at most
    2**-33, whatever they hold.
    """
    sums, block_bytes = [], 4 * _BLOCK_WORDS
    for chunk in data.split(block_bytes * _BLOCKS_AT_ONCE):
        if len(chunk) % block_bytes or chunk.storage_offset() % 4:
            chunk = torch.cat([chunk, chunk.new_zeros(-len(chunk) % block_bytes)])
        words = chunk.view(torch.int32).view(-1, 1, _BLOCK_WORDS)
        sums.append((words * _multipliers(data.device)).sum(-1))
    return torch.cat(sums).flatten().view(torch.uint8)


@cache
def _multipliers(device: torch.device) -> Tensor:
    numbers = torch.empty(4, _BLOCK_WORDS, dtype=torch.int64, device="cpu")
    return numbers.random_(-(2**63), None, generator=torch.Generator().manual_seed(0)).to(device)
