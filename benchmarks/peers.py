"""The other loaders, each in every setting that might be its fastest."""

from collections.abc import Callable, Iterable
from functools import partial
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

# The keys name a loader's settings, and each value starts an epoch with that setting.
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


def in_memory(data: Generated) -> Settings:
    """Fixed batches lie ready in a list, so their time is all the consumer's."""
    x, y = data.tensors()
    ready = list(zip(x.split(BATCH_SIZE), y.split(BATCH_SIZE), strict=True))
    return {
        "memory, fixed": ready.__iter__,
        "memory, reordered": lambda: map(ready.__getitem__, torch.randperm(len(ready)).tolist()),
        "memory, shuffled": lambda: (
            (x.index_select(0, rows), y.index_select(0, rows)) for rows in _keys("shuffled", len(y))
        ),
    }


def tensordict_memmap(data: Generated, folder: Path) -> Settings:
    """Without a DataLoader: indexed as a whole, field by field, or split into batches at once."""
    stored = _memory_mapped(data, folder)

    def epoch(mode: str, how: str, reopen: bool) -> Iterable[Any]:
        opened = TensorDict.load_memmap(folder) if reopen else stored
        if how == "whole":
            return (_fields(opened[key]) for key in _keys(mode, len(data)))
        if how == "by field":
            x, y = _fields(opened)
            return ((x[key], y[key]) for key in _keys(mode, len(data)))
        batches = opened.split(BATCH_SIZE)
        return (_fields(batches[key.start // BATCH_SIZE]) for key in _keys(mode, len(data)))

    ways = [*product(("fixed", "reordered"), ("whole", "by field", "split"))]
    ways += [("shuffled", "whole"), ("shuffled", "by field")]
    return {
        f"{which}, tensordict, {mode}, {how}": partial(epoch, mode, how, which == "first")
        for which, (mode, how) in product(("first", "later"), ways)
    }


def tensordict_loaders(data: Generated, folder: Path) -> Settings:
    """As its tutorial has it."""
    stored = _memory_mapped(data, folder)
    return _four_ways(
        "tensordict in a DataLoader",
        lambda shuffle, **kw: DataLoader(stored, BATCH_SIZE, shuffle, collate_fn=_fields, **kw),
    )


def _memory_mapped(data: Generated, folder: Path) -> TensorDict:
    x, y = data.tensors()
    return TensorDict({"x": x, "y": y}, [len(y)]).memmap_(str(folder))


def _keys(mode: str, size: int) -> Iterable[Any]:
    if mode == "shuffled":
        return torch.randperm(size).split(BATCH_SIZE)
    starts = torch.arange(0, size, BATCH_SIZE)
    starts = starts[torch.randperm(len(starts))] if mode == "reordered" else starts
    return (slice(start, start + BATCH_SIZE) for start in starts.tolist())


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
