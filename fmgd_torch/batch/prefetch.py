"""Pinning batches and copying them to a device, ahead of the training step."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import torch

from fmgd_torch.batch.move import pinned, to_device
from fmgd_torch.batch.size import dense_parts
from fmgd_torch.batch.tree import tensors_in
from fmgd_torch.utils.background import Background
from fmgd_torch.utils.devices import DEVICES_WITH_STREAMS, side_stream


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
    if device.type in DEVICES_WITH_STREAMS:
        return _one_ahead(batches, device, pin=pin, move=True)
    return (to_device(batch, device) for batch in batches)


def _one_ahead(
    batches: Iterable[Any], device: torch.device, *, pin: bool, move: bool
) -> Iterator[Any]:
    backend = torch.get_device_module(device)
    # A device without an index, such as "cuda", means the current GPU, and each thread has its own
    # current GPU. The index is therefore looked up here, in the caller's thread. The background
    # thread would default to GPU 0, so every process of a multi-GPU run would use that GPU.
    index = backend.current_device() if device.index is None else device.index
    device = torch.device(device.type, index)
    # `sent` holds the next batch to yield, once the thread has finished pinning and copying it.
    sent: list[Any] = []

    def needs_thread(batch: Any) -> bool:
        tensors = tensors_in(batch)
        return not tensors or any(x.is_cpu and (move or not x.is_pinned()) for x in tensors)

    def send(batch: Any) -> Any:
        batch = pinned(batch) if pin else batch
        if move:
            side = side_stream(device, "prefetch")
            with backend.stream(side):
                batch = to_device(batch, device, non_blocking=True)
            # The copy must finish before the source makes another batch, since the source may reuse
            # this batch's buffer.
            side.synchronize()
        return batch

    def receive() -> Iterator[Any]:
        if sent and move:
            _record_use(sent[0], backend.current_stream(device))
        if sent:
            yield sent.pop()

    with Background(1, partial(backend.set_device, index)) as thread:
        try:
            for batch in batches:
                sending = thread.submit(send, batch) if needs_thread(batch) else None
                yield from receive()
                if sending:
                    sent.append(sending.result())
                else:
                    yield to_device(batch, device) if move else batch
        except Exception:
            # The error came from a later batch, so the batch that is ready is yielded first.
            yield from receive()
            raise
        yield from receive()


def _record_use(batch: Any, stream: Any) -> None:
    """Stop the allocator from reusing a batch's memory while `stream` still has work on it."""
    for tensor in tensors_in(batch):
        if tensor.device == stream.device:
            for part in dense_parts(tensor):
                part.record_stream(stream)
