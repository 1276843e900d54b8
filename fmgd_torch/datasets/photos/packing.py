"""Decoding photos once, into packs of uint8 pixels and class numbers."""

from contextlib import closing, suppress
from pathlib import Path

from fmgd_torch.datasets.even_batches import even_partition
from fmgd_torch.datasets.photos.archive import PhotoArchive
from fmgd_torch.datasets.photos.decoding import decode
from fmgd_torch.datasets.photos.finding import Photos
from fmgd_torch.datasets.photos.layout import stratified_split, thinned
from fmgd_torch.datasets.photos.spool import PhotoSpool
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.packs.writing.reuse import is_up_to_date
from fmgd_torch.packs.writing.spool import spooling
from fmgd_torch.packs.writing.staging import check_destination
from fmgd_torch.partition import Partition
from fmgd_torch.utils.checks import check_limit, whole_number

_MAX_BATCH_BYTES = 2**34


def pack_photos(
    photos: Photos,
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
    # This partition is built only to validate the options before the slow decoding.
    Partition(1, batch_size, seed=seed)
    batch_bytes = 3 * whole_number("side", side) ** 2 * min(batch_size, len(photos.names))
    check_limit(
        "A batch's size in bytes", batch_bytes, _MAX_BATCH_BYTES, "Lower --side or --batch-size."
    )
    check_destination(destination, overwrite)
    if photos.layout.validation:
        raise ValueError(
            f"{photos.source} has a training and a validation split, which one pack would mix. "
            "Pack each split's folder by itself."
        )
    with closing(PhotoArchive(photos.source)) as archive, spooling(destination) as spool:
        decoded = PhotoSpool(spool, photos.layout, side, progress)
        decoded.fill(archive, photos.names, num_workers)
        labels = decoded.readable(photos.layout.train)
        decoded.require_photos(labels, destination)
        partition = Partition(len(labels), batch_size, seed=seed)
        decoded.write(labels, destination, partition, {}, overwrite, batches_per_shard)
    return PackedShardDataset(destination)


def pack_splits(
    photos: Photos,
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
    made_from = {
        "photos": photos.fingerprint,
        "side": side,
        "batch_size": batch_size,
        "seed": seed,
        "train_fraction": train_fraction,
        "max_photos": max_photos,
    }
    is_current = all(is_up_to_date(path, made_from) for path in paths)
    if is_current and not _can_read_a_skipped_photo(photos, paths[0], side):
        return paths
    for path in paths:
        check_destination(path, overwrite=True)
    layout, names = photos.layout, photos.names
    if max_photos is not None and (fewer := thinned(layout, max_photos, seed)) is not layout:
        layout, names = fewer, [*fewer.train, *fewer.validation]
    with closing(PhotoArchive(photos.source)) as archive, spooling(paths[0]) as spool:
        decoded = PhotoSpool(spool, layout, side, progress)
        decoded.fill(archive, names, num_workers)
        splits = decoded.readable(layout.train), decoded.readable(layout.validation)
        if not layout.validation:
            splits = stratified_split(splits[0], train_fraction, seed)
        packs = list(zip(splits, paths, strict=True))
        for labels, path in packs:
            decoded.require_photos(labels, path)
        # The training pack is written last, because its list of skipped photos is what
        # `_can_read_a_skipped_photo` reads to decide on a rebuild. If such a rebuild is interrupted
        # between the two packs, the old list is still there, so the next call rebuilds both again.
        for labels, path in reversed(packs):
            partition = even_partition(len(labels), batch_size, seed=seed)
            decoded.write(labels, path, partition, {"source": made_from}, overwrite=True)
    return paths


def _can_read_a_skipped_photo(photos: Photos, packed: Path, side: int) -> bool:
    """Whether a skipped photo can be read now, as after a fix to permissions or a flaky disk."""
    labelled = photos.layout.train.keys() | photos.layout.validation.keys()
    with closing(PhotoArchive(photos.source)) as archive:
        for name in labelled & PackedShardDataset(packed).metadata["skipped"].keys():
            with suppress(ValueError):
                decode(archive.read(name), side)
                return True
    return False
