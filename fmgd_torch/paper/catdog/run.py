"""The CatDog comparison: pack the photos, then `compare`."""

import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch.nn.functional as F

from fmgd_torch.comparing.checkpoints import OtherRunError, refuse_other_run, remove_run
from fmgd_torch.comparing.compare import compare
from fmgd_torch.comparing.from_dataset import from_dataset
from fmgd_torch.comparing.methods import checked_methods
from fmgd_torch.comparing.processes import on_first_rank, process_group
from fmgd_torch.comparing.results import Comparison
from fmgd_torch.datasets.even_batches import tell_if_evened
from fmgd_torch.datasets.photos.download import download_zip
from fmgd_torch.datasets.photos.finding import Photos, find_photos
from fmgd_torch.datasets.photos.packing import pack_splits
from fmgd_torch.datasets.photos.spool import describe_skipped
from fmgd_torch.packs.reading.dataset import PackedShardDataset, contents_of
from fmgd_torch.paper.catdog.arrangement import PACKING_TIME, timed_on_files
from fmgd_torch.paper.catdog.config import CatDogConfig
from fmgd_torch.paper.catdog.models import BUILT_IN, build, check_model, find_model, forward
from fmgd_torch.paper.catdog.network import SIDE
from fmgd_torch.paper.catdog.recipe import (
    OPTIMIZERS,
    augmentation,
    make_scheduler,
    recorded_settings,
)
from fmgd_torch.utils.checks import quoted, read_json
from fmgd_torch.utils.devices import default_workers
from fmgd_torch.utils.files import replacing, write_json
from fmgd_torch.utils.ranks import current_ranks

_UNTIMED = "To compare time, add --from-files, with another --out."
_NAME_THE_CLASSES = "To say which are the classes, and end this warning, name them after --classes."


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
    methods, make_model = checked_methods(config.methods), find_model(config.model)
    workers = default_workers() if config.num_workers is None else config.num_workers

    def prepare() -> tuple[Photos, dict[str, Any], tuple[Path, Path]]:
        if url is not None:
            download_zip(url, data, progress=progress)
        photos = find_photos(data, config.classes)
        photos.announce(_NAME_THE_CLASSES)
        classes = photos.layout.classes
        if config.model not in BUILT_IN:
            check_model(config.model, make_model, len(classes))
        recorded = recorded_settings(config, classes, None if overwrite else out)
        # If `out` holds a run with other classes or settings, the error is raised now, before
        # `pack_splits` can replace the packs that the saved run needs.
        if not overwrite:
            _refuse_other_classes(out, classes)
            refuse_other_run(out, {"epochs": config.epochs, "metadata": recorded})
        labelled = len(photos.layout.train) + len(photos.layout.validation)
        if config.max_photos and config.max_photos < labelled:
            print(f"Using about {config.max_photos:,} photos (--max-photos).", file=sys.stderr)
        paths = pack_splits(
            photos,
            cache,
            side=SIDE,
            batch_size=config.batch_size,
            seed=config.seed,
            train_fraction=config.train_fraction,
            max_photos=config.max_photos,
            num_workers=workers,
            progress=progress,
        )
        # The old run is deleted last, so that it survives if the photos or the network are bad.
        if overwrite:
            remove_run(out, PACKING_TIME, "skipped.txt")
        _report(PackedShardDataset(paths[0]), PackedShardDataset(paths[1]), cache, out)
        return photos, recorded, paths

    with process_group(config.device) as device, ExitStack() as stack:
        photos, recorded, paths = on_first_rank(prepare)
        train, validation = map(PackedShardDataset, paths)
        pin = device.type == "cuda"
        loaders = from_dataset(train, methods, loss_samples=config.loss_samples, pin_memory=pin)
        loaders = replace(loaders, untimed=_UNTIMED)
        if recorded.get("from_files"):
            loaders = stack.enter_context(
                timed_on_files(
                    loaders,
                    photos,
                    train,
                    out,
                    cache,
                    workers=workers,
                    pin_memory=pin,
                    progress=progress,
                )
            )
        result = compare(
            partial(build, make_model, len(photos.layout.classes)),
            loaders,
            F.cross_entropy,
            # `forward` turns uint8 photos into floats, which the paper's network does itself. That
            # network must get None, because `compare` records `forward` among a run's settings, and
            # would refuse to continue a saved run that had none.
            forward=None if config.model == "paper" else forward,
            validation=validation,
            epochs=config.epochs,
            lr=config.lr,
            momentum=config.momentum,
            weight_decay=config.weight_decay,
            make_optimizer=OPTIMIZERS[config.optimizer],
            make_scheduler=partial(make_scheduler, config, len(train)),
            schedule_each_batch=True,
            augment=augmentation(config),
            replications=config.replications,
            margin=config.margin,
            eval_every=config.eval_every,
            seed=config.seed,
            loss_samples=config.loss_samples,
            device=device,
            mixed_precision=config.mixed_precision,
            out=out,
            metadata=recorded,
            progress=progress,
        )
        return result if current_ranks()[0] == 0 else None


def _refuse_other_classes(out: Path, classes: list[str]) -> None:
    """Refuse classes that differ from `classes.json`, which names the saved models' outputs."""
    listed = out / "classes.json"
    if not (listed.exists() and any(out.glob("checkpoints/*.pt"))):
        return
    if (saved := read_json(listed)) != classes:
        raise OtherRunError(
            f"{out} holds a run on the classes {quoted(saved)}, and these photos have "
            f"{quoted(classes)}. Use that run's --data and --classes to continue it, or choose "
            "another folder."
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
        f"in {folder}.",
        file=sys.stderr,
    )
    tell_if_evened(contents_of(train).partition, train.metadata["source"]["batch_size"])
