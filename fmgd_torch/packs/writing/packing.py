"""Collating a dataset once, into a pack."""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate
from tqdm.auto import tqdm

from fmgd_torch.checks import whole_number
from fmgd_torch.files import StrPath
from fmgd_torch.packs.format.manifest import MAX_SHARD_BATCHES, Manifest, ShardEntry
from fmgd_torch.packs.format.shard import ShardWriter
from fmgd_torch.packs.format.structure import Array, flatten
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.packs.writing.staging import Stage, check_destination, staging
from fmgd_torch.partition import Partition
from fmgd_torch.sampler import FixedPartitionSampler, shares_of

SHARD_BYTES = 32 * 2**20


def pack(
    dataset: Dataset[Any],
    path: StrPath,
    batch_size: int | None = None,
    *,
    num_batches: int | None = None,
    seed: int = 0,
    num_workers: int = 0,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    overwrite: bool = False,
    batches_per_shard: int | None = None,
    metadata: dict[str, Any] | None = None,
    progress: bool = True,
) -> PackedShardDataset:
    """Store the batches of `FixedPartitionSampler`, collated, and return the opened pack.

    The pack appears whole or not at all.

    Args:
        dataset: Any map-style dataset. Random augmentation in it would be frozen.
        path: The folder to make.
        batch_size, num_batches, seed: As for `FixedPartitionSampler`.
        num_workers, collate_fn: As for DataLoader.
        overwrite: Replace a pack at `path`. Other files are never replaced.
        batches_per_shard: The batches in each file. By default, a file has about 32 MiB.
        metadata: Anything that JSON can hold, to keep with the pack.
        progress: Show a progress bar.

    >>> from torch.utils.data import TensorDataset
    >>> packed = pack(TensorDataset(torch.arange(10)), "ten.pack", batch_size=4, progress=False)
    >>> [len(numbers) for (numbers,) in packed]
    [4, 4, 2]
    >>> packed.samples[7]
    [tensor(7)]
    """
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__getitem__"):
        raise TypeError(
            f"pack() shuffles by index, which {type(dataset).__name__} does not allow. "
            "Pass a map-style dataset."
        )
    sampler = FixedPartitionSampler(
        dataset,  # type: ignore[arg-type]
        batch_size,
        num_batches=num_batches,
        seed=seed,
        rank=0,
        world_size=1,
    )
    partition = shares_of(sampler).partition
    check_destination(_local_path(path), overwrite)
    _warn_if_random(dataset, partition.size, collate_fn or default_collate)
    loader = DataLoader(
        dataset,
        batch_sampler=sampler,
        num_workers=whole_number("num_workers", num_workers, minimum=0),
        collate_fn=collate_fn,
        generator=torch.Generator().manual_seed(partition.seed % 2**64),
    )
    write_pack(
        loader,
        path,
        partition,
        overwrite=overwrite,
        batches_per_shard=batches_per_shard,
        metadata=metadata,
        progress=progress,
        sample_axis=collate_fn is None or _stacks_samples(collate_fn, dataset[0], partition),
    )
    return PackedShardDataset(path)


def write_pack(
    batches: Iterable[Any],
    path: StrPath,
    partition: Partition,
    *,
    overwrite: bool = False,
    batches_per_shard: int | None = None,
    metadata: dict[str, Any] | None = None,
    progress: bool = True,
    sample_axis: bool = True,
) -> None:
    """Store the collated batches of `partition`, which must come in order."""
    if batches_per_shard is not None:
        batches_per_shard = whole_number("batches_per_shard", batches_per_shard)
    metadata = _as_json(metadata or {})
    with (
        staging(_local_path(path), overwrite) as stage,
        tqdm(
            batches,
            f"Packing {Path(path).name}",
            len(partition),
            unit="batch",
            disable=not progress,
        ) as counted,
    ):
        shards: list[ShardEntry] = []
        shard = None
        for batch, number in zip(counted, range(len(partition)), strict=True):
            structure, fields = flatten(batch)
            sample_axis &= _has_rows(fields, partition.length(number))
            if shard and (shard.structure != structure or _is_full(shard, batches_per_shard)):
                shards.append(_write_shard(shard, stage, len(shards)))
            if shard is None or shard.structure != structure:
                shard = ShardWriter(structure)
            shard.add(fields)
        assert shard is not None
        shards.append(_write_shard(shard, stage, len(shards)))
        stage.publish(Manifest(partition, sample_axis, metadata, shards))


def _local_path(path: StrPath) -> Path:
    if isinstance(path, str) and "://" in path:
        raise ValueError(f"Cannot write to {path}. Pack into a local folder, then upload it.")
    return Path(path).expanduser()


def _as_json(metadata: dict[str, Any]) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(dict(metadata), allow_nan=False))
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata must be a dict that JSON can hold: {error}.") from error


def _is_full(shard: ShardWriter, batches_per_shard: int | None) -> bool:
    if batches_per_shard is None and shard.nbytes >= SHARD_BYTES:
        return True
    return shard.batches in (batches_per_shard, MAX_SHARD_BATCHES)


def _write_shard(shard: ShardWriter, stage: Stage, number: int) -> ShardEntry:
    path = stage.shard_path(number)
    try:
        return shard.write(path)
    except OSError as error:
        raise OSError(
            f"{stage.destination / path.name} cannot be written ({error}). "
            "Nothing was changed. Free some space, or choose another path."
        ) from error


def _has_rows(fields: list[Array], count: int) -> bool:
    return any(values.size for values in fields) and all(v.shape[:1] == (count,) for v in fields)


def _stacks_samples(collate_fn: Callable[..., Any], sample: Any, partition: Partition) -> bool:
    """Try another batch size: a time-major field can match the real one by chance."""
    count = 3 if partition.length(0) == 2 else 2
    try:
        return _has_rows(flatten(collate_fn([sample] * count))[1], count)
    except Exception:  # It insists on full batches, so their shapes must decide.
        return True


def _warn_if_random(dataset: Dataset[Any], size: int, collate_fn: Callable[..., Any]) -> None:
    # Twenty comparisons miss a coin-flip augmentation once in a million.
    for index in range(0, size, -(-size // 10)):
        versions = _versions(dataset, index, collate_fn)
        first = next(versions, None)
        if not all(_equal(first, other) for other in versions):
            warnings.warn(
                f"Sample {index} comes out differently each time it is read, and packing freezes "
                "one version for every epoch. Pack without random augmentation, and augment "
                "the batches after loading.",
                stacklevel=3,
            )
            return


def _versions(dataset: Dataset[Any], index: int, collate_fn: Any) -> Iterator[list[Array]]:
    for _ in range(3):
        sample = dataset[index]
        try:
            fields = flatten(collate_fn([sample]))[1]
        except Exception:  # Packing itself will report a real fault, with a real batch.
            return
        yield [values.copy() for values in fields]


def _equal(first: list[Array] | None, second: list[Array]) -> bool:
    return (
        first is not None
        and len(first) == len(second)
        and all(
            np.array_equal(a, b, equal_nan=a.dtype.kind in "fc")
            for a, b in zip(first, second, strict=True)
        )
    )
