"""Decoding photos once, into packs of uint8 pixels and class numbers."""

from contextlib import closing
from pathlib import Path

from fmgd_torch.datasets.photos.archive import PhotoArchive
from fmgd_torch.datasets.photos.layout import PhotoLayout, find_layout, stratified_split, thinned
from fmgd_torch.datasets.photos.spool import PhotoSpool
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.packs.writing.reuse import is_up_to_date
from fmgd_torch.packs.writing.spool import spooling
from fmgd_torch.packs.writing.staging import check_destination
from fmgd_torch.partition import Partition


def pack_photos(
    source: Path,
    destination: Path,
    *,
    side: int,
    batch_size: int,
    seed: int = 0,
    num_workers: int = 0,
    overwrite: bool = False,
    batches_per_shard: int | None = None,
    progress: bool = True,
) -> PackedShardDataset:
    """Pack all the photos of a folder or zip that has no validation split."""
    Partition(1, batch_size, seed=seed)  # Checks the options before the long part.
    check_destination(destination, overwrite)
    with closing(PhotoArchive(source)) as archive:
        names, _ = archive.scan()
        layout = _layout(source, names)
        if layout.validation:
            raise ValueError(
                f"{source} has a training and a validation split, which one pack would mix. "
                "Pack each split's folder by itself."
            )
        with spooling(destination) as spool:
            photos = PhotoSpool(spool, layout, side, progress)
            photos.fill(archive, names, num_workers)
            labels = photos.readable(layout.train)
            photos.require_photos(labels, destination)
            partition = Partition(len(labels), batch_size, seed=seed)
            photos.write(labels, destination, partition, {}, overwrite, batches_per_shard)
    return PackedShardDataset(destination)


def pack_splits(
    source: Path,
    folder: Path,
    *,
    side: int,
    batch_size: int,
    seed: int,
    train_fraction: float,
    max_photos: int | None = None,
    num_workers: int = 0,
    progress: bool = True,
) -> tuple[Path, Path]:
    """Make the training and the validation pack in `folder`, unless they are there already."""
    paths = folder / "train.pack", folder / "validation.pack"
    with closing(PhotoArchive(source)) as archive:
        names, fingerprint = archive.scan()
        made_from = {
            "photos": fingerprint,
            "side": side,
            "batch_size": batch_size,
            "seed": seed,
            "train_fraction": train_fraction,
            "max_photos": max_photos,
        }
        if all(is_up_to_date(path, made_from) for path in paths):
            return paths
        for path in paths:
            check_destination(path, overwrite=True)
        layout = _layout(source, names)
        if max_photos is not None and (fewer := thinned(layout, max_photos, seed)) is not layout:
            layout, names = fewer, [*fewer.train, *fewer.validation]
        with spooling(paths[0]) as spool:
            photos = PhotoSpool(spool, layout, side, progress)
            photos.fill(archive, names, num_workers)
            splits = photos.readable(layout.train), photos.readable(layout.validation)
            if not layout.validation:
                splits = stratified_split(splits[0], train_fraction, seed)
            for labels, path in zip(splits, paths, strict=True):
                photos.require_photos(labels, path)
                partition = _without_a_tiny_batch(Partition(len(labels), batch_size, seed=seed))
                photos.write(labels, path, partition, {"source": made_from}, overwrite=True)
    return paths


def _without_a_tiny_batch(partition: Partition) -> Partition:
    """A few photos would get a whole step every epoch, and the last word on BatchNorm."""
    if 2 * partition.length(len(partition) - 1) < partition.length(0):
        return Partition(partition.size, num_batches=len(partition), seed=partition.seed)
    return partition


def _layout(source: Path, names: list[str]) -> PhotoLayout:
    try:
        return find_layout(names)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error
