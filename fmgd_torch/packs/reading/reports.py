"""What `fmgd inspect` and `fmgd verify` say of a pack."""

import json
import textwrap

import numpy as np
from tqdm.auto import tqdm

from fmgd_torch.chosen_partition import AnyPartition, ChosenPartition
from fmgd_torch.errors import PackError
from fmgd_torch.packs.format.manifest import Manifest
from fmgd_torch.packs.format.outline import outline
from fmgd_torch.packs.reading.shard_store import ShardStore


def describe(path: str) -> str:
    store = ShardStore(path)
    shard = store.shard(0)
    manifest, partition = store.manifest, store.partition
    facts = [
        ("format version", manifest.version),
        ("samples", _samples(partition)),
        ("batches", _batches(partition)),
        ("shards", f"{len(manifest.shards)}, {store.nbytes / 1e6:,.1f} MB in all"),
        ("first batch", outline(shard.structure, shard.shapes(0))),
        ("sample axis", _sample_axis(manifest)),
        *((key, json.dumps(value)) for key, value in manifest.metadata.items()),
    ]
    return "\n".join(
        f"{name:<15} {textwrap.shorten(str(fact), 200, placeholder=' ...')}" for name, fact in facts
    )


def verify(path: str, *, progress: bool = True) -> str:
    """Check every byte. The error names every damaged shard, not only the first."""
    store = ShardStore(path)
    shards = store.manifest.shards
    faults = []
    for number in tqdm(range(len(shards)), "Verifying", unit="shard", disable=not progress):
        try:
            store.shard(number).check()
        except PackError as error:
            faults.append(str(error))
    if faults:
        raise PackError("\n".join([f"{len(faults)} of {len(shards)} shards are damaged.", *faults]))
    return f"{path} is whole: {len(store.partition)} batches in {len(shards)} shard(s)."


def _samples(partition: AnyPartition) -> str:
    if not isinstance(partition, ChosenPartition) or partition.members is None:
        return str(partition.size)
    held = len(np.unique(partition.members))
    counts = {"left out": partition.size - held, "repeats": partition.total - held}
    return ", ".join([str(partition.size), *(f"{n} {what}" for what, n in counts.items() if n)])


def _batches(partition: AnyPartition) -> str:
    if not isinstance(partition, ChosenPartition):
        return f"{len(partition)}, with {partition.describe()}"
    largest = np.diff(partition.bounds).max()
    return f"{len(partition)} chosen, of {partition.smallest} to {largest} samples"


def _sample_axis(manifest: Manifest) -> str:
    if not manifest.sample_axis:
        return "no"
    return "yes" if manifest.in_order else "yes, in an order of collate_fn's"
