"""From CatDog's settings to an optimizer, a schedule, augmentation, and what a run records."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.optim import AdamW, Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from fmgd_torch.comparing.checkpoints import saved_settings
from fmgd_torch.optimizer import FMGD
from fmgd_torch.paper.catdog.augment import flip_and_shift, flip_and_warp
from fmgd_torch.paper.catdog.config import CatDogConfig
from fmgd_torch.paper.catdog.models import BUILT_IN, CUSTOM
from fmgd_torch.paper.catdog.muon import Muon
from fmgd_torch.schedulers import ExponentialDecay, PolynomialDecay, StagewiseDecay
from fmgd_torch.warnings import DataWarning, warn


def recorded_settings(config: CatDogConfig, classes: list[str], out: Path | None) -> dict[str, Any]:
    """Return the settings that must stay the same when the run in `out` is continued."""
    # These settings are not recorded. `compare` handles the first four itself, and a run may
    # continue on another device or with another number of workers.
    left_out = {"methods", "replications", "margin", "eval_every", "device", "num_workers"}
    # These settings are recorded only if they differ from their defaults, so that runs of earlier
    # releases, which lack them, can still resume.
    later = ("optimizer", "zoom", "rotate", "model")
    left_out |= {name for name in later if getattr(config, name) == getattr(CatDogConfig, name)}
    if config.model == "paper":
        left_out.add("classes")
    saved = (out and (saved_settings(out) or {}).get("metadata")) or {}
    if "train_fraction" in saved and "from_files" not in saved:
        left_out.add("from_files")
    if config.from_files and "from_files" in left_out:
        warn(
            f"{out} was begun by a release in which every method read the pack, and goes on so. "
            "To time sFMGD and SMGD on the files, choose another --out.",
            DataWarning,
        )
    model = config.model if config.model in BUILT_IN else CUSTOM
    settings = asdict(config) | {"model": model, "classes": classes}
    return {name: value for name, value in settings.items() if name not in left_out}


def _adamw(
    params: Iterable[Tensor], lr: float, momentum: float = 0.0, weight_decay: float = 0.0
) -> Optimizer:
    return AdamW(params, lr, betas=(momentum, 0.999), weight_decay=weight_decay)


OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {"sgd": FMGD, "adamw": _adamw, "muon": Muon}


def augmentation(config: CatDogConfig) -> Callable[[Tensor], Tensor]:
    shift, flip = config.shift, config.flip
    if config.zoom or config.rotate:
        return partial(
            flip_and_warp, shift=shift, flip=flip, zoom=config.zoom, rotate=config.rotate
        )
    return partial(flip_and_shift, shift=shift, flip=flip)


def make_scheduler(config: CatDogConfig, steps_per_epoch: int, optimizer: Optimizer) -> LRScheduler:
    if config.schedule == "polynomial":
        return PolynomialDecay(optimizer, 0.6, steps_per_epoch=steps_per_epoch)
    if config.schedule == "exponential":
        return ExponentialDecay(optimizer, 0.95, steps_per_epoch=steps_per_epoch)
    if config.schedule == "stagewise":
        half = -(-config.epochs // 2)
        return StagewiseDecay(optimizer, half, rate=0.2, steps_per_epoch=steps_per_epoch)
    if config.schedule == "one-cycle":
        steps = config.epochs * steps_per_epoch
        rise = -(-steps // 30)
        return LambdaLR(optimizer, lambda k: min((k + 1) / rise, (steps - k) / (steps - rise + 1)))
    return LambdaLR(optimizer, lambda k: 1.0)
