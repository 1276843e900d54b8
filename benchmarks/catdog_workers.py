"""Which numbers of workers and threads suit sFMGD best: `python -m benchmarks.catdog_workers`.

Workers and the training step share the cores, so more workers need not be faster. This times the
light network on reshuffled photos from the files, as `fmgd catdog --from-files` runs it.
"""

import statistics
from collections.abc import Iterable
from contextlib import closing
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
import tyro
from torch.utils.data import DataLoader

from benchmarks.catdog import BATCH_SIZE, readable
from benchmarks.racing import race
from fmgd_torch import FixedPartitionSampler
from fmgd_torch.datasets.photos.archive import PhotoArchive
from fmgd_torch.datasets.photos.files import PhotoFiles
from fmgd_torch.paper.catdog.models import forward, light_network
from fmgd_torch.paper.catdog.network import SIDE

BATCHES = 30


def train(loader: Iterable[Any], threads: int) -> None:
    torch.set_num_threads(threads)
    model = light_network(2)
    optimizer = torch.optim.AdamW(model.parameters(), 0.002)
    for batch in loader:
        optimizer.zero_grad()
        F.cross_entropy(*forward(model, batch)).backward()
        optimizer.step()


def main(
    photos: Path,
    workers: tuple[int, ...] = (0, 1, 2, 4),
    threads: tuple[int, ...] = (1, 2),
    rounds: int = 3,
) -> None:
    """Time a batch of sFMGD on the CPU, loading included, for each setting.

    Args:
        photos: A folder or zip of some 3,000 photos or more.
        workers: The numbers of persistent workers to try.
        threads: The numbers of torch's threads to try.
        rounds: Timed rounds, after one to warm up.
    """
    with closing(PhotoArchive(photos)) as archive:
        files = PhotoFiles(archive, readable(archive, BATCHES * BATCH_SIZE), SIDE)
        work = {}
        for count, cores in product(workers, threads):
            sampler = FixedPartitionSampler(files, BATCH_SIZE, mode="shuffled")
            loader = DataLoader(
                files, batch_sampler=sampler, num_workers=count, persistent_workers=count > 0
            )
            work[f"{count} | {cores}"] = partial(train, loader, cores)
        seconds = race("Workers", work, rounds)
    print("| Workers | Threads | Median for a batch, ms | Range |\n|--:|--:|--:|--:|")
    for setting, times in seconds.items():
        each = [1e3 * time / len(sampler) for time in times]
        print(f"| {setting} | {statistics.median(each):.0f} | {min(each):.0f} to {max(each):.0f} |")


if __name__ == "__main__":
    tyro.cli(main)
