"""The batches of our experiments, which never end in a tiny one.

A few samples would get a whole step in every epoch, and with fixed batches always the last one.
In the paper's regression, a last batch of 8 among batches of 128 triples the error.
"""

import sys

from fmgd_torch.chosen_partition import AnyPartition
from fmgd_torch.partition import Mode, Partition


def even_partition(size: int, batch_size: int, *, mode: Mode = "fixed", seed: int = 0) -> Partition:
    """Batches of `batch_size`, or as many even ones if the last would be under half full."""
    partition = Partition(size, batch_size, mode=mode, seed=seed)
    if 2 * partition.smallest < partition.length(0):
        return Partition(size, num_batches=len(partition), mode=mode, seed=seed)
    return partition


def tell_if_evened(partition: AnyPartition, batch_size: int) -> None:
    if partition.batch_size is None:
        sizes = " or ".join(map(str, sorted({partition.smallest, partition.length(0)})))
        print(
            f"Batches of {batch_size} would leave a last one of {partition.size % batch_size}, so "
            f"the {partition.size:,} samples are in {len(partition)} even batches of {sizes}.",
            file=sys.stderr,
        )
