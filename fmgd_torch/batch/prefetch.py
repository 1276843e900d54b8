"""Pinning batches and copying them to a device, ahead of the training step."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from typing import Any

import torch

from fmgd_torch.background import Background
from fmgd_torch.batch.move import pinned, to_device
from fmgd_torch.batch.tree import tensors_in

_DEVICES_WITH_STREAMS = ("cuda", "xpu")


def prefetch_to_device(
    batches: Iterable[Any], device: str | torch.device | None = None, pin: bool = False
) -> Iterator[Any]:
    """Each batch on `device`, by way of pinned memory if `pin` is set and a GPU can use it.

    On a device with streams, a thread pins and copies the next batch while the caller works on
    this one. `batches` then runs one ahead, but always on the caller's thread.
    """
    if device is None:
        if pin and torch.cuda.is_available():
            return _one_ahead(batches, torch.device("cuda"), pin=True, move=False)
        return iter(batches)
    device = torch.device(device)
    if device.type in _DEVICES_WITH_STREAMS:
        return _one_ahead(batches, device, pin=pin, move=True)
    return (to_device(batch, device) for batch in batches)


def _one_ahead(
    batches: Iterable[Any], device: torch.device, *, pin: bool, move: bool
) -> Iterator[Any]:
    backend = torch.get_device_module(device)
    side = backend.Stream(device)  # Its device has a number: a new thread would assume 0.

    def send(batch: Any) -> tuple[Any, Any]:
        with backend.stream(side):
            batch = pinned(batch) if pin else batch
            batch = to_device(batch, side.device, non_blocking=True) if move else batch
            return batch, side.record_event()

    def receive(batch: Any, copied: Any) -> Any:
        if move:
            stream = backend.current_stream(side.device)
            stream.wait_event(copied)
            for tensor in tensors_in(batch):
                _keep_for(stream, tensor)
        return batch

    with Background(1) as thread:
        source = iter(batches)

        def send_next() -> Future[tuple[Any, Any]] | None:
            return next((thread.submit(send, batch) for batch in source), None)

        sending = send_next()
        while sending:
            sent = sending.result()  # Before the source goes on: it may refill its buffer.
            try:
                sending = send_next()
            except Exception:
                yield receive(*sent)  # The error belongs to the next step.
                raise
            yield receive(*sent)


def _keep_for(stream: Any, tensor: torch.Tensor) -> None:
    """Stop the allocator from reusing a tensor's memory while `stream` still has work on it."""
    if tensor.device == stream.device:
        for part in _dense_parts(tensor):
            part.record_stream(stream)


def _dense_parts(tensor: torch.Tensor) -> list[torch.Tensor]:
    if tensor.layout == torch.sparse_coo:
        return [tensor._indices(), tensor._values()]  # noqa: SLF001 - these need no coalescing.
    if tensor.layout in (torch.sparse_csr, torch.sparse_bsr):
        return [tensor.crow_indices(), tensor.col_indices(), tensor.values()]
    if tensor.layout in (torch.sparse_csc, torch.sparse_bsc):
        return [tensor.ccol_indices(), tensor.row_indices(), tensor.values()]
    return [tensor]
