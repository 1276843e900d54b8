"""Chosen batches, streams and tensors give what a DataLoader would."""

import tracemalloc
from collections import namedtuple

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset, default_collate

from fmgd_torch import FixedPartitionSampler, pack
from fmgd_torch.packs.writing import shards, spool
from tests.packs.writing.helpers import names, shard_bytes, stamps

TABLE = torch.arange(309.0).reshape(103, 3)
SAMPLES = [
    {"x": TABLE[i], "half": TABLE[i, 0].bfloat16(), "y": np.int16(i), "text": "é" * i}
    for i in range(103)
]


class Stream(IterableDataset):
    def __init__(self, samples):
        self.samples, self.passes = samples, 0

    def __iter__(self):
        self.passes += 1
        return iter(self.samples)


def test_chosen_batches(tmp_path):
    for batches in ([[3, 0], [4], [1, 2]], [[4, 3, 2], [0, 1]]):
        packed = pack(range(5), tmp_path / "p", batches=iter(batches), overwrite=True)
        assert [batch.tolist() for batch in packed] == batches
        assert [int(packed.samples[i]) for i in range(5)] == list(range(5))
        assert len(names(tmp_path / "p")) == 3
    with pytest.warns(UserWarning, match="leave out 4 of 5"):
        pack(range(5), tmp_path / "few", batches=[[0]])
    with pytest.raises(ValueError, match="index 5"):
        pack(range(5), tmp_path / "outside", batches=[[5]])


@pytest.mark.parametrize(
    ("bucket_bytes", "page_bytes"), [(1, 4096), (9000, 4096), (2**20, 4096), (1, 0)]
)
@pytest.mark.parametrize(
    "batching",
    [{"batch_size": 10}, {"num_batches": 7, "seed": 3}, {"batches": [range(3, 103), [2, 0, 1]]}],
)
def test_a_stream_gives_its_lists_pack(tmp_path, monkeypatch, bucket_bytes, page_bytes, batching):
    monkeypatch.setattr(spool, "BUCKET_BYTES", bucket_bytes)
    monkeypatch.setattr(spool, "PAGE_BYTES", page_bytes)
    pack(SAMPLES, tmp_path / "list", **batching)
    packed = pack(iter(SAMPLES), tmp_path / "stream", num_workers=2, **batching)
    assert shard_bytes(tmp_path / "stream") == shard_bytes(tmp_path / "list")
    assert (packed.samples[40]["y"], names(tmp_path)) == (40, ["list", "stream"])


def test_a_hugging_face_stream(tmp_path):
    from datasets import Dataset

    rows = Dataset.from_dict({"text": list("abcdef"), "label": range(6)})
    pack(list(rows), tmp_path / "list", 4)
    pack(rows.to_iterable_dataset(2), tmp_path / "stream", 4)
    assert shard_bytes(tmp_path / "stream") == shard_bytes(tmp_path / "list")


def test_a_stream_of_views_of_one_buffer_in_little_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "BUCKET_BYTES", 2**17)
    monkeypatch.setattr(shards, "SHARD_BYTES", 2**17)
    buffer = torch.zeros(2**12, 2**9)
    tracemalloc.start()
    try:
        packed = pack((buffer[0].fill_(i) for i in range(6000)), tmp_path / "p", 8, progress=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert [batch[:, 0].tolist() for batch in packed] == list(FixedPartitionSampler(6000, 8))
    assert peak < 6000 * 2**11 / 4


def test_a_stream_is_reused_only_under_an_equal_version(tmp_path):
    stream, passes = Stream(range(20)), []
    for version in (None, None, "a", "a", "b"):
        pack(stream, tmp_path / "p", 5, reuse=True, version=version)
        passes.append(stream.passes)
    assert passes == [1, 2, 3, 3, 4]


@pytest.mark.parametrize(("again", "most_collated"), [(range(100), 10), (range(99, -1, -1), 26)])
def test_a_stream_is_continued_only_if_it_repeats_itself(tmp_path, again, most_collated):
    class Fault:
        doomed = list(FixedPartitionSampler(100, 5))[17]

    collated = []

    def collate(samples):
        if samples == Fault.doomed:
            raise KeyboardInterrupt
        collated.append(samples)
        return default_collate(samples)

    options = {"reuse": True, "version": 1, "batches_per_shard": 2, "collate_fn": collate}
    with pytest.raises(KeyboardInterrupt):
        pack(Stream(range(100)), tmp_path / "p", 5, **options)
    Fault.doomed = None
    collated.clear()
    pack(Stream(again), tmp_path / "p", 5, **options)
    assert sum(len(samples) == 5 for samples in collated) <= most_collated
    pack(again, tmp_path / "list", 5, batches_per_shard=2)
    assert shard_bytes(tmp_path / "p") == shard_bytes(tmp_path / "list")


@pytest.mark.parametrize(
    ("dataset", "options", "error", "message"),
    [
        (Stream([]), {}, ValueError, "no sample"),
        (Stream([1, lambda: 2]), {}, TypeError, "Sample 1"),
        (Stream(None), {"seed": -1}, ValueError, "seed"),
        (Stream(None), {"version": {1}}, ValueError, "version="),
        (DataLoader(range(4)), {}, TypeError, "FixedLoader"),
        (object(), {}, TypeError, "__getitem__"),
    ],
)
def test_what_is_refused(tmp_path, dataset, options, error, message):
    with pytest.raises(error, match=message):
        pack(dataset, tmp_path / "p", 2, **options)
    assert not names(tmp_path)


class Doubled(TensorDataset):
    def __getitem__(self, index):
        return 2 * self.tensors[0][index]


class Bare(TensorDataset):
    def __init__(self):
        pass

    def __len__(self):
        return 20

    def __getitem__(self, index):
        return index


PLAIN = TensorDataset(TABLE.T.contiguous().T, torch.arange(103), TABLE.bfloat16()[:, :0])


@pytest.mark.parametrize(
    "dataset",
    [
        PLAIN,
        Subset(Subset(PLAIN, range(-90, -10)), torch.arange(77).flip(0)),
        Doubled(TABLE),
        Bare(),
        Subset({"a": 1, "b": 2}, ["b", "a"]),
        Subset(Doubled(TABLE), [5, 3, 3, 8]),
    ],
)
def test_tensors_give_what_their_samples_would(tmp_path, dataset):
    pack(dataset, tmp_path / "tensors", 10)
    pack([dataset[i] for i in range(len(dataset))], tmp_path / "list", 10)
    assert shard_bytes(tmp_path / "tensors") == shard_bytes(tmp_path / "list")


@pytest.mark.parametrize("batching", [{"batch_size": 2}, {"batches": [[1], [0, 2, 3]]}])
def test_overwriting_with_the_same_batches_spares_a_reader(tmp_path, batching):
    first = pack(range(4), tmp_path / "p", **batching)
    before = stamps(tmp_path / "p")
    pack(range(4), tmp_path / "p", overwrite=True, **batching)
    assert stamps(tmp_path / "p") != before
    assert sum(map(len, first)) == 4


def test_a_stream_of_a_class_that_pickle_cannot_find(tmp_path):
    def rows():  # Each chunk gets a new class, as it does from pandas' `itertuples`.
        for chunk in (range(5), range(5, 9)):
            row = namedtuple("Row", "index square")
            yield from (row(i, i * i) for i in chunk)

    packed = pack(rows(), tmp_path / "p", 3, progress=False)
    assert [packed.samples[i].square for i in range(9)] == [i * i for i in range(9)]
