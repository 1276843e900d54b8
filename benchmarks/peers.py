"""The other loaders, each in order and shuffled, with 0 and 2 workers."""

from collections.abc import Callable, Iterable
from itertools import product
from pathlib import Path
from typing import Any

import litdata
import numpy as np
import torch
import webdataset
from litdata.streaming import Cache
from tensordict import TensorDict
from torch.utils.data import DataLoader, Dataset

from benchmarks.data import BATCH_SIZE, Generated

# The name of each setting, and a function that starts an epoch in it.
Settings = dict[str, Callable[[], Iterable[Any]]]


def _four_ways(peer: str, make_loader: Callable[..., Iterable[Any]]) -> Settings:
    settings = {}
    for shuffle, workers in product((False, True), (0, 2)):
        loader = make_loader(shuffle, num_workers=workers, persistent_workers=workers > 0)
        settings[f"{peer}, {'shuffled' if shuffle else 'in order'}, {workers} workers"] = (
            loader.__iter__
        )
    return settings


def stock_loaders(peer: str, dataset: Dataset[Any]) -> Settings:
    return _four_ways(peer, lambda shuffle, **kw: DataLoader(dataset, BATCH_SIZE, shuffle, **kw))


def tensordict_memmap(data: Generated, folder: Path) -> Settings:
    """As its tutorial has it, behind a DataLoader, and also indexed directly, which is faster."""
    x, y = data.tensors()
    stored = TensorDict({"x": x, "y": y}, [len(y)]).memmap_(str(folder))

    def indexed(keys: Iterable[Any]) -> Iterable[Any]:
        return (_fields(stored[key]) for key in keys)

    starts = range(0, len(y), BATCH_SIZE)
    return {
        "tensordict, in order, slices": lambda: indexed(slice(i, i + BATCH_SIZE) for i in starts),
        "tensordict, shuffled, indexed": lambda: indexed(
            torch.randperm(len(stored)).split(BATCH_SIZE)
        ),
        **_four_ways(
            "tensordict",
            lambda shuffle, **kw: DataLoader(stored, BATCH_SIZE, shuffle, collate_fn=_fields, **kw),
        ),
    }


def _fields(batch: TensorDict) -> tuple[Any, Any]:
    return batch["x"], batch["y"]


def litdata_chunks(data: Generated, folder: Path) -> Settings:
    folder.mkdir()
    cache = Cache(str(folder), chunk_bytes="64MB")
    for index in range(len(data)):
        cache[index] = data[index]
    cache.done()
    cache.merge()

    def make_loader(shuffle: bool, **options: Any) -> Iterable[Any]:
        dataset = litdata.StreamingDataset(str(folder), shuffle=shuffle)
        return litdata.StreamingDataLoader(dataset, batch_size=BATCH_SIZE, **options)

    return _four_ways("LitData", make_loader)


def webdataset_tars(data: Generated, folder: Path) -> Settings:
    folder.mkdir()
    with webdataset.ShardWriter(str(folder / "%03d.tar"), maxcount=500, verbose=0) as writer:
        for index in range(len(data)):
            x, y = data[index]
            writer.write({"__key__": f"{index:08d}", "raw": x.numpy().tobytes(), "cls": y})
    shards = sorted(map(str, folder.iterdir()))

    def make_loader(shuffle: bool, **options: Any) -> Iterable[Any]:
        samples = webdataset.WebDataset(shards, shardshuffle=len(shards) if shuffle else False)
        samples = samples.shuffle(1000) if shuffle else samples
        batches = samples.map(_from_raw_bytes).batched(BATCH_SIZE)
        return DataLoader(batches, batch_size=None, **options)

    return _four_ways("WebDataset", make_loader)


def _from_raw_bytes(sample: dict[str, bytes]) -> tuple[Any, int]:
    return np.frombuffer(sample["raw"], np.uint8).reshape(3, 128, 128), int(sample["cls"])
