"""The CatDog comparison: pack the photos, then `compare`."""

import sys
import textwrap
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch.nn.functional as F
from torch import Tensor
from torch.optim import AdamW, Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from fmgd_torch.comparing.checkpoints import refuse_other_run, remove_run, saved_settings
from fmgd_torch.comparing.compare import compare
from fmgd_torch.comparing.from_dataset import from_dataset
from fmgd_torch.comparing.methods import checked_methods
from fmgd_torch.comparing.processes import on_first_rank, process_group
from fmgd_torch.comparing.results import Comparison
from fmgd_torch.datasets.photos.download import download_zip
from fmgd_torch.datasets.photos.packing import pack_splits
from fmgd_torch.datasets.photos.spool import describe_skipped
from fmgd_torch.devices import default_workers
from fmgd_torch.files import replacing, write_json
from fmgd_torch.optimizer import FMGD
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.paper.catdog.arrangement import PACKING_TIME, as_in_the_paper
from fmgd_torch.paper.catdog.augment import flip_and_shift, flip_and_warp
from fmgd_torch.paper.catdog.config import CatDogConfig
from fmgd_torch.paper.catdog.muon import Muon
from fmgd_torch.paper.catdog.network import SIDE, CatDogNet
from fmgd_torch.ranks import current_ranks
from fmgd_torch.schedulers import ExponentialDecay, PolynomialDecay, StagewiseDecay
from fmgd_torch.warnings import DataWarning, warn

_UNTIMED = "To compare time, add --from-files, with another --out."


def run_catdog(
    data: Path,
    out: Path,
    cache: Path,
    config: CatDogConfig,
    url: str | None,
    progress: bool,
    overwrite: bool = False,
) -> Comparison | None:
    """Train and save into `out`, after fetching `url` to `data` if it is given.

    Only the first rank gets the result.
    """
    methods = checked_methods(config.methods)
    recipe = _recipe(config, None if overwrite else out)
    workers = default_workers() if config.num_workers is None else config.num_workers

    def prepare() -> tuple[Path, Path]:
        if not overwrite:  # Before its packs are replaced.
            refuse_other_run(out, {"epochs": config.epochs, "metadata": recipe})
        if url is not None:
            download_zip(url, data, progress=progress)
        paths = _pack(data, cache, config, workers, progress)
        if overwrite:  # Only now, so that bad photos cost no run.
            remove_run(out, PACKING_TIME, "skipped.txt")
        _report(PackedShardDataset(paths[0]), PackedShardDataset(paths[1]), cache, out)
        return paths

    with process_group(config.device) as device, ExitStack() as stack:
        train, validation = map(PackedShardDataset, on_first_rank(prepare))
        pin = device.type == "cuda"
        loaders = from_dataset(train, methods, loss_samples=config.loss_samples, pin_memory=pin)
        loaders = replace(loaders, untimed=_UNTIMED)
        if recipe.get("from_files"):
            loaders = stack.enter_context(
                as_in_the_paper(
                    loaders,
                    data,
                    train,
                    out,
                    cache,
                    workers=workers,
                    pin_memory=pin,
                    progress=progress,
                )
            )
        result = compare(
            partial(CatDogNet, len(train.metadata["classes"])),
            loaders,
            F.cross_entropy,
            validation=validation,
            epochs=config.epochs,
            lr=config.lr,
            momentum=config.momentum,
            weight_decay=config.weight_decay,
            make_optimizer=_OPTIMIZERS[config.optimizer],
            make_scheduler=partial(_scheduler, config, len(train)),
            schedule_each_batch=True,
            augment=_augmentation(config),
            replications=config.replications,
            margin=config.margin,
            eval_every=config.eval_every,
            seed=config.seed,
            loss_samples=config.loss_samples,
            device=device,
            mixed_precision=config.mixed_precision,
            out=out,
            metadata=recipe,
            progress=progress,
        )
        return result if current_ranks()[0] == 0 else None


def _recipe(config: CatDogConfig, out: Path | None) -> dict[str, Any]:
    """The settings that must stay the same when the run in `out` is continued."""
    # `compare` looks after the first four itself, and a run may continue on other hardware.
    left_out = {"methods", "replications", "margin", "eval_every", "device", "num_workers"}
    # Release 0.1.0 had none of these, and its runs must still match.
    later = ("optimizer", "zoom", "rotate")
    left_out |= {name for name in later if getattr(config, name) == getattr(CatDogConfig, name)}
    saved = (out and (saved_settings(out) or {}).get("metadata")) or {}
    if "train_fraction" in saved and "from_files" not in saved:
        left_out.add("from_files")
    if config.from_files and "from_files" in left_out:
        warn(
            f"{out} was begun by a release in which every method read the pack, and goes on so. "
            "For the paper's arrangement, choose another --out.",
            DataWarning,
        )
    return {name: value for name, value in asdict(config).items() if name not in left_out}


def _pack(
    data: Path, folder: Path, config: CatDogConfig, workers: int, progress: bool
) -> tuple[Path, Path]:
    return pack_splits(
        data,
        folder,
        side=SIDE,
        batch_size=config.batch_size,
        seed=config.seed,
        train_fraction=config.train_fraction,
        max_photos=config.max_photos,
        num_workers=workers,
        progress=progress,
    )


def _report(
    train: PackedShardDataset, validation: PackedShardDataset, folder: Path, out: Path
) -> None:
    write_json(out / "classes.json", train.metadata["classes"])
    if skipped := train.metadata["skipped"]:
        with replacing(out / "skipped.txt") as scratch:
            scratch.write_text(describe_skipped(skipped) + "\n", encoding="utf-8")
        print(describe_skipped(skipped, most=10), file=sys.stderr)
    print(
        f"{train.num_samples:,} training and {validation.num_samples:,} validation photos, packed "
        f"in {folder}. Classes: {textwrap.shorten(', '.join(train.metadata['classes']), 200)}",
        file=sys.stderr,
    )


def _adamw(
    params: Iterable[Tensor], lr: float, momentum: float = 0.0, weight_decay: float = 0.0
) -> Optimizer:
    return AdamW(params, lr, betas=(momentum, 0.999), weight_decay=weight_decay)


_OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {"sgd": FMGD, "adamw": _adamw, "muon": Muon}


def _augmentation(config: CatDogConfig) -> Callable[[Tensor], Tensor]:
    shift, flip = config.shift, config.flip
    if config.zoom or config.rotate:
        return partial(
            flip_and_warp, shift=shift, flip=flip, zoom=config.zoom, rotate=config.rotate
        )
    return partial(flip_and_shift, shift=shift, flip=flip)


def _scheduler(config: CatDogConfig, steps_per_epoch: int, optimizer: Optimizer) -> LRScheduler:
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
