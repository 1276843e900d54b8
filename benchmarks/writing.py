"""Making packs: from photos, from tensors, and on two ranks."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from shutil import rmtree
from typing import Any

import torch
import torch.distributed as dist
from tensordict import TensorDict
from torch.utils.data import ConcatDataset, DataLoader, TensorDataset

from benchmarks.data import BATCH_SIZE, SIZES, Generated, image_folder
from benchmarks.racing import Ratio, consume, race, ratio
from fmgd_torch import pack
from fmgd_torch.utils.files import flush_to_disk


def packing(scratch: Path, real_photos: Path, rounds: int) -> Iterator[Ratio]:
    # The photos are repeated until the time to start the workers is a small part of the total.
    for workers, repeats in ((0, 3), (2, 8)):
        data = _photos(real_photos, repeats)
        loader = DataLoader(data, BATCH_SIZE, shuffle=True, num_workers=workers)
        contenders = {
            "ours": partial(_pack, data, scratch / "out", num_workers=workers),
            "one ImageFolder epoch": partial(consume, loader, len(data)),
        }
        seconds = race("Packing", contenders, rounds, before=partial(_clear, scratch))
        yield ratio(f"Packing photos, {workers} workers", seconds, "one ImageFolder")


def tensors(scratch: Path, real_photos: Path, rounds: int) -> Iterator[Ratio]:
    """A pack is checksummed and on the disk when the call returns. tensordict's is neither."""
    x, y = Generated("rows", SIZES["rows"]).tensors()
    rows = TensorDict({"x": x, "y": y}, [len(y)])

    def shuffle_then_write() -> None:
        rows[torch.randperm(len(y))].memmap_(str(scratch / "out"))

    def shuffle_into_the_file() -> None:
        order, stored = torch.randperm(len(y)), rows.memmap_like(str(scratch / "out"))
        for key, values in rows.items():
            torch.index_select(values, 0, order, out=stored[key])

    def shuffle_and_sync() -> None:
        shuffle_into_the_file()
        for path in (scratch / "out").iterdir():
            flush_to_disk(path)

    contenders = {
        "ours": partial(_pack, TensorDataset(x, y), scratch / "out"),
        "tensordict, shuffled and then written": shuffle_then_write,
        "tensordict, shuffled into its file": shuffle_into_the_file,
        "tensordict, waiting for the disk": shuffle_and_sync,
    }
    seconds = race("Tensors", contenders, rounds, before=partial(_clear, scratch))
    for peer in list(contenders)[1:]:
        yield ratio("Packing rows from a TensorDataset", seconds, peer)


def ranks(scratch: Path, real_photos: Path, rounds: int) -> Iterator[Ratio]:
    """Each rank has one thread and no workers, as if it were a small machine."""
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        team = [
            stack.enter_context(ProcessPoolExecutor(1, context, _join, (scratch, rank)))
            for rank in range(2)
        ]

        def run(size: int) -> None:
            work = partial(_pack_photos, real_photos, scratch / "out", size > 1)
            for done in [rank.submit(work) for rank in team[:size]]:
                done.result()

        contenders = {"ours": partial(run, 2), "one rank": partial(run, 1)}
        seconds = race("Ranks", contenders, rounds, before=partial(_clear, scratch))
        for done in [rank.submit(dist.destroy_process_group) for rank in team]:
            done.result()
    yield ratio("Packing photos on two ranks", seconds, "one rank")


def _join(scratch: Path, rank: int) -> None:
    torch.set_num_threads(1)
    meeting = (scratch / "meeting").absolute().as_uri()
    dist.init_process_group("gloo", meeting, rank=rank, world_size=2)


def _pack_photos(real_photos: Path, path: Path, distributed: bool) -> None:
    _pack(_photos(real_photos, 6), path, distributed=distributed)


@cache
def _photos(real_photos: Path, repeats: int) -> ConcatDataset[Any]:
    return ConcatDataset([image_folder(real_photos)] * repeats)


def _pack(data: Any, path: Path, **options: Any) -> None:
    pack(data, path, BATCH_SIZE, progress=False, **options)


def _clear(scratch: Path) -> None:
    rmtree(scratch / "out", ignore_errors=True)
