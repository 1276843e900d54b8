"""Refusing to let a training framework share out batches that are already shared out.

Neither framework tells the object that it wraps, so the calling frames are the only sign.
"""

import inspect
from collections.abc import Iterator
from types import FrameType


def refuse_accelerate_sharding() -> None:
    wrappers = ("BatchSamplerShard.", "DataLoaderDispatcher.")
    if any(frame.f_code.co_qualname.startswith(wrappers) for frame in _callers(8)):
        raise RuntimeError(
            "Accelerate is dealing these batches out to its processes, but FixedPartitionSampler "
            "splits each batch itself. Leave the loader out of accelerator.prepare(), and move "
            "each batch to accelerator.device."
        )


def refuse_lightning_shuffling() -> None:
    for frame in _callers(4):
        if frame.f_code.co_name == "_get_distributed_sampler" and frame.f_locals.get("shuffle"):
            raise RuntimeError(
                "Lightning is about to shuffle this pack's batches and deal them out to its "
                "processes, which is not FMGD. Train on packed.loader(), with "
                "Trainer(use_distributed_sampler=False)."
            )


def _callers(depth: int) -> Iterator[FrameType]:
    frame = inspect.currentframe()
    for _ in range(depth + 1):
        frame = frame and frame.f_back
        if frame:
            yield frame
