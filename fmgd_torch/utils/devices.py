"""Choosing where to compute, and using a GPU's streams."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

DEVICES_WITH_STREAMS = ("cuda", "xpu")


def choose_device(name: str | torch.device = "auto", *, float64: bool = False) -> torch.device:
    """Resolve `"auto"` to CUDA, MPS or the CPU, in that order, and check any other name.

    Args:
        float64: Whether the work needs double precision, which MPS lacks.
    """
    if name == "auto":
        if torch.cuda.is_available():
            return torch.device("cuda")
        return torch.device("mps" if torch.backends.mps.is_available() and not float64 else "cpu")
    try:
        device = torch.device(name)
        if device.type == "cuda":
            _check_cuda(device)
        else:
            torch.zeros(1, device=device, dtype=torch.float64 if float64 else torch.float32)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(
            f"The device {str(name)!r} cannot be used ({cause}). Choose 'auto' or 'cpu'."
        ) from error
    return device


def _check_cuda(device: torch.device) -> None:
    """Check that the GPU exists without starting CUDA, which forked workers could not then use."""
    if (device.index or 0) >= (count := torch.cuda.device_count()):
        found = f"torch finds {count} GPU{'s' * (count != 1)}"
        raise RuntimeError(
            found if torch.backends.cuda.is_built() else "torch was built without CUDA"
        )


def fast_dtype(device: torch.device) -> torch.dtype | None:
    """The 16-bit dtype that this device computes faster in, if there is one."""
    if device.type == "cuda":
        major, _ = torch.cuda.get_device_capability(device)
        return torch.bfloat16 if major >= 8 else torch.float16 if major == 7 else None
    # A CPU without the AVX-512 BF16 instructions emulates bfloat16, which is far slower than
    # float32.
    has_bfloat16 = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return torch.bfloat16 if device.type == "cpu" and has_bfloat16() else None


@cache
def side_stream(device: torch.device, purpose: str) -> Any:
    """One stream for each purpose, since the allocator keeps a pool of memory for each stream."""
    return torch.get_device_module(device).Stream(device)


@contextmanager
def cache_pool(device: torch.device) -> Iterator[None]:
    """Tensors that the block makes on a GPU get memory that no training step has used.

    The allocator would otherwise cut a long-lived tensor out of a block that the activations have
    just freed. The next step could not reuse that block, and would soon run out of memory.
    """
    if device.type not in DEVICES_WITH_STREAMS:
        yield
        return
    backend = torch.get_device_module(device)
    current, side = backend.current_stream(device), side_stream(device, "cache")
    side.wait_stream(current)
    try:
        with backend.stream(side):
            yield
    finally:
        current.wait_stream(side)


def default_workers() -> int:
    """How many processes to decode with: one for each usable core, up to 8, or none on one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores, 8) if cores and cores > 1 else 0
