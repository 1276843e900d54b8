"""What we must know of the training framework round us, which is never imported here.

Accelerate publishes its state. Lightning tells a dataset or sampler nothing until it is too late,
so its objects are looked for among the callers, by their public types.
"""

import inspect
import sys
from collections.abc import Iterator
from itertools import islice
from types import FrameType
from typing import Any

from torch.utils.data import DistributedSampler

_LIGHTNING = ("lightning", "pytorch_lightning", "lightning_fabric")


def shares_out_loaders() -> bool:
    """Whether the program uses a framework that gives each process a part of a DataLoader."""
    accelerate = sys.modules.get("accelerate.state")
    if accelerate and accelerate.is_initialized():
        return True
    return any(_is_lightnings(frame) for frame in _callers())


def refuse_accelerate_sharding(sampler: object) -> None:
    if not (accelerate := sys.modules.get("accelerate")):
        return
    loader, wrappers = accelerate.state.GradientState().active_dataloader, accelerate.data_loader
    inner = getattr(loader, "batch_sampler", None)
    if isinstance(inner, wrappers.SkipBatchSampler):
        inner = inner.batch_sampler
    dealt = isinstance(inner, wrappers.BatchSamplerShard) and inner.batch_sampler is sampler
    if dealt or (isinstance(loader, wrappers.DataLoaderDispatcher) and inner is sampler):
        raise RuntimeError(
            "Accelerate is dealing these batches out to its processes, but FixedPartitionSampler "
            "splits each batch itself. Leave the loader out of accelerator.prepare(), and move "
            "each batch to accelerator.device."
        )


def refuse_lightning_shuffling() -> None:
    for frame in islice(_callers(), 4):
        sampler = _self_of(frame)
        by_lightning = frame.f_back and _is_lightnings(frame.f_back)
        if isinstance(sampler, DistributedSampler) and by_lightning and frame.f_locals["shuffle"]:
            raise RuntimeError(
                "Lightning is about to shuffle this pack's batches and deal them out to its "
                "processes, which is not FMGD. Train on packed.loader(), with "
                "Trainer(use_distributed_sampler=False)."
            )


def lightning_position(sampler: object) -> tuple[int, int] | None:
    """The epoch and step at which a Lightning trainer is about to train with a sampler or loader.

    It starts a DataLoader's workers before it calls `set_epoch`, and never gives the step.
    """
    modules = filter(None, map(sys.modules.get, ("lightning.pytorch", "pytorch_lightning")))
    if not (kinds := tuple(module.Trainer for module in modules)):
        return None
    trainer: Any = next((s for s in map(_self_of, _callers()) if isinstance(s, kinds)), None)
    loaders = trainer and trainer.train_dataloader
    several = isinstance(loaders, list | tuple | dict)
    members = loaders.values() if isinstance(loaders, dict) else loaders if several else [loaders]
    if not any(sampler is one or sampler is getattr(one, "batch_sampler", None) for one in members):
        return None
    begun = trainer.fit_loop.epoch_progress.current.started
    if begun <= trainer.current_epoch:
        return trainer.current_epoch, 0
    if trainer.is_last_batch:
        return begun, 0
    step = trainer.fit_loop.epoch_loop.batch_progress.current.ready
    return trainer.current_epoch, 0 if several else step


def _is_lightnings(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] in _LIGHTNING


def _self_of(frame: FrameType) -> Any:
    # Reading a frame's locals keeps them alive, so only the frameworks' own methods are read.
    ours = _is_lightnings(frame) or frame.f_globals.get("__name__") == DistributedSampler.__module__
    return frame.f_locals.get("self") if ours else None


def _callers() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame
