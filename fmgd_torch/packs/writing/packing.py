"""Collating a dataset once, into a pack."""

import json
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from typing import Any

from torch.utils.data import Dataset

from fmgd_torch.chosen_partition import AnyPartition, Batches, make_partition, warn_if_unfair
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.packs.writing.job import PackJob
from fmgd_torch.packs.writing.staging import Stage, local_path
from fmgd_torch.packs.writing.streams import is_stream
from fmgd_torch.packs.writing.writer_group import WriterGroup
from fmgd_torch.utils.checks import whole_number
from fmgd_torch.utils.files import StrPath


def pack(
    dataset: Dataset[Any] | Iterable[Any],
    path: StrPath,
    batch_size: int | None = None,
    *,
    num_batches: int | None = None,
    batches: Batches | None = None,
    seed: int = 0,
    num_workers: int = 0,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    overwrite: bool = False,
    reuse: bool = False,
    version: Any = None,
    distributed: bool = False,
    batches_per_shard: int | None = None,
    metadata: dict[str, Any] | None = None,
    progress: bool = True,
) -> PackedShardDataset:
    """Store the batches of `FixedPartitionSampler`, collated, and return the opened pack.

    The pack appears whole or not at all.

    Args:
        dataset: A map-style dataset, or an iterable one, which is read once by this process and
            shuffled on disk. Random augmentation in it would be frozen.
        path: The folder to make.
        batch_size, num_batches, batches, seed: As for `FixedPartitionSampler`.
        num_workers, collate_fn: As for DataLoader.
        overwrite: Replace a pack at `path`. Other files are never replaced.
        reuse: Return the pack at `path` if it is up to date, replace it if not, and go on with
            an interrupted one. Of several processes one packs, and the others wait for it.
        version: A string or number to change when the data does in a way that `reuse` cannot
            see. Without it, `reuse` never reuses an iterable dataset's pack.
        distributed: Divide the work among the ranks, which must all make this call and share
            `path`. What they have written is kept if one fails.
        batches_per_shard: The batches in each file. By default, a file has up to about 32 MiB.
        metadata: Anything that JSON can hold, to keep with the pack.
        progress: Show a progress bar.

    >>> import torch
    >>> from torch.utils.data import TensorDataset
    >>> packed = pack(TensorDataset(torch.arange(10)), "ten.pack", batch_size=4, progress=False)
    >>> [len(numbers) for (numbers,) in packed]
    [4, 4, 2]
    >>> packed.samples[7]
    [tensor(7)]
    """
    with closing(WriterGroup(distributed)) as group:
        job = PackJob(
            Stage(local_path(path)),
            collate_fn=collate_fn,
            num_workers=whole_number("num_workers", num_workers, minimum=0),
            overwrite=overwrite,
            reuse=reuse,
            version=version,
            batches_per_shard=_shard_length(batches_per_shard),
            metadata=_as_json(metadata or {}),
            progress=progress and group.rank == 0,
        )
        partition_of = partial(
            make_partition,
            batch_size=batch_size,
            num_batches=num_batches,
            batches=None if batches is None else list(batches),
            seed=seed,
        )
        if is_stream(dataset):  # A stream cannot be divided among ranks, so rank 0 packs all of it.
            group.first(partial(job.pack_stream, dataset, partition_of))
        else:
            partition = partition_of(len(dataset))  # type: ignore[arg-type]
            warn_if_unfair(partition)
            job.pack_indexed(dataset, partition, group)
    return PackedShardDataset(path)


def write_pack(
    batches: Iterable[Any],
    path: StrPath,
    partition: AnyPartition,
    *,
    overwrite: bool = False,
    batches_per_shard: int | None = None,
    metadata: dict[str, Any] | None = None,
    progress: bool = True,
) -> None:
    """Store the stacked batches of `partition`, which must come in order."""
    PackJob(
        Stage(local_path(path)),
        overwrite=overwrite,
        batches_per_shard=_shard_length(batches_per_shard),
        metadata=_as_json(metadata or {}),
        progress=progress,
    ).pack_batches(batches, partition)


def _shard_length(batches: int | None) -> int | None:
    return None if batches is None else whole_number("batches_per_shard", batches)


def _as_json(metadata: dict[str, Any]) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(dict(metadata), allow_nan=False))
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata must be a dict that JSON can hold: {error}.") from error
