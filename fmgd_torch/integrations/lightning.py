"""Lightning and Fabric.

They tell a dataset or sampler nothing until it is too late, so their objects are looked for among
the callers.
"""

import sys
from itertools import islice
from types import FrameType
from typing import Any

from torch.utils.data import DistributedSampler

from fmgd_torch.integrations.callers import callers, direct_caller, package_of
from fmgd_torch.integrations.private_names import warn_if_changed
from fmgd_torch.utils.classes import is_instance

PACKAGES = ("lightning", "pytorch_lightning", "lightning_fabric")
TRAINER_MODULES = ("lightning.pytorch", "pytorch_lightning")
_FABRIC_MODULES = ("lightning.fabric.wrappers", "lightning_fabric.wrappers")


def is_fabric_loader(loader: Any) -> bool:
    return any(is_instance(loader, module, "_FabricDataLoader") for module in _FABRIC_MODULES)


def asks_of_scaling() -> bool:
    """Whether Lightning, or an optimizer's wrapper, reads the flag meant for `GradScaler`.

    Lightning would refuse gradient clipping. Told no, it unscales first, which `FMGD.step` allows.
    A wrapper would keep the scale to itself, and `step` would take scaled gradients.
    """
    by_lightning = direct_caller(PACKAGES, "_optimizer_handles_unscaling") is not None
    return by_lightning or next(callers()).f_code.co_name == "__getattr__"


def refuse_shuffling() -> None:
    """Raise if Lightning is building a shuffling `DistributedSampler` over the calling pack."""
    for frame in islice(callers(), 3):
        sampler = _self_of(frame)
        by_lightning = frame.f_back and package_of(frame.f_back) in PACKAGES
        if isinstance(sampler, DistributedSampler) and by_lightning and frame.f_locals["shuffle"]:
            raise RuntimeError(
                "Lightning is about to shuffle this pack's batches and deal them out to its "
                "processes, which is not FMGD. Train on packed.loader(), with "
                "Trainer(use_distributed_sampler=False)."
            )


def trainers_position(sampler: object) -> tuple[int, int] | None:
    """The epoch and step at which a trainer is about to train with a sampler or loader.

    Lightning starts a DataLoader's workers before it calls `set_epoch`, and never gives the step.
    """
    if not (trainer := _trainer()):
        return None
    loaders = trainer.train_dataloader
    several = isinstance(loaders, list | tuple | dict)
    members = loaders.values() if isinstance(loaders, dict) else loaders if several else [loaders]
    if not any(sampler is one or sampler is getattr(one, "batch_sampler", None) for one in members):
        return None
    position = _position_of(trainer)
    return (position[0], 0) if position and several else position


def overrule_set_epoch(position: Any) -> bool:
    """Whether Lightning is calling `set_epoch` with a wrong number, which must then be ignored.

    A trainer with several loaders cycles the shorter ones within an epoch, and Fabric counts from
    0 again after resuming. Where a trainer begins an epoch, the position is moved to one's start.
    """
    frame = position.knows_its_epoch and direct_caller(PACKAGES, "_set_sampler_epoch")
    if not (frame and frame.f_back):
        return False
    if is_fabric_loader(_self_of(frame.f_back)):
        return True
    trainer = _trainer()
    cycles = (
        trainer and trainer.training and isinstance(trainer.train_dataloader, list | tuple | dict)
    )
    if cycles and (at := _position_of(trainer)) and at[1] == 0:
        position.skip_rest_of_epoch()
    return bool(cycles)


def _position_of(trainer: Any) -> tuple[int, int] | None:
    try:
        begun = trainer.fit_loop.epoch_progress.current.started
        step = trainer.fit_loop.epoch_loop.batch_progress.current.ready
    except AttributeError:
        # Lightning has changed these private attributes, and `warn_if_changed` has told the user.
        return None
    if begun <= trainer.current_epoch:
        return trainer.current_epoch, 0
    if trainer.is_last_batch:
        return begun, 0
    return trainer.current_epoch, step


def _trainer() -> Any:
    modules = filter(None, map(sys.modules.get, TRAINER_MODULES))
    if not (kinds := tuple(module.Trainer for module in modules)):
        return None
    return next((one for one in map(_self_of, callers()) if isinstance(one, kinds)), None)


def _self_of(frame: FrameType) -> Any:
    # Reading `f_locals` makes a snapshot of the frame's local variables, which could keep the
    # user's objects alive after their code has dropped them. So `f_locals` is read only for frames
    # that run the code of Lightning or of `DistributedSampler`.
    if known := package_of(frame) in PACKAGES:
        warn_if_changed(package_of(frame))
    known = known or frame.f_globals.get("__name__") == DistributedSampler.__module__
    return frame.f_locals.get("self") if known else None
