"""Reading a healthy pack is safe however it is done."""

import gc
import os
import pickle
import threading
from itertools import product
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from fmgd_torch import PackedShardDataset, pack
from fmgd_torch.packs.reading import batches
from fmgd_torch.packs.reading.dataset import contents_of
from fmgd_torch.packs.reading.local import LocalFile
from tests.same import assert_same


@pytest.fixture
def packed(tmp_path, mmap):
    data = TensorDataset(torch.arange(80.0).view(20, 4), torch.arange(20))
    pack(data, tmp_path / "p", 4, batches_per_shard=2)
    return PackedShardDataset(tmp_path / "p", mmap=mmap)


def every_way(packed):
    return [packed, *map(packed.loader, ("fixed", "reordered", "shuffled", "replacement"))]


def mapped_ranges():
    maps = Path("/proc/self/maps")
    lines = maps.read_text().splitlines() if maps.exists() else []
    ends = (line.split()[0].split("-") for line in lines if line.endswith(".safetensors"))
    return [range(int(low, 16), int(high, 16)) for low, high in ends]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="reads Linux's list of maps")
@pytest.mark.parametrize("mode", ["fixed", "reordered"])
def test_only_mapped_batches_lie_in_the_file(packed, mmap, mode):
    for x, _ in [*packed.loader(mode), *packed.loader(mode, rank=1, world_size=2)]:
        assert any(x.data_ptr() in mapped for mapped in mapped_ranges()) == mmap


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="reads Linux's list of maps")
def test_maps_are_renewed_so_that_changed_pages_do_not_pile_up(tmp_path, monkeypatch):
    pack(TensorDataset(torch.ones(400, 100)), tmp_path / "p", 4, batches_per_shard=5)
    packed, others = PackedShardDataset(tmp_path / "p", mmap=True), len(mapped_ranges())
    list(packed)
    monkeypatch.setattr(batches, "_MAPS_LAST_BYTES", 8000)
    assert max(len(mapped_ranges()) - others for _ in packed.loader("reordered")) <= 8


def test_a_batch_that_comes_twice_in_a_pass_is_new_each_time(packed):
    for numbers in ([0, 3, 0, 0], [1, 1]):
        for number, (x, _) in zip(numbers, contents_of(packed).read_batches(numbers), strict=True):
            assert torch.equal(x, packed[number][0])
            x.zero_()


def test_two_passes_at_once_are_independent(packed):
    for (first, y), (second, _) in zip(packed, packed, strict=True):
        first.zero_()
        assert torch.equal(second[:, 0], 4.0 * y)


def test_a_url_cannot_be_mapped(tmp_path):
    with pytest.raises(ValueError, match="Give cache="):
        PackedShardDataset(tmp_path.as_uri(), mmap=True)


def test_more_workers_than_batches(packed):
    for loader in (
        packed.loader(num_workers=8),
        DataLoader(packed, batch_size=None, num_workers=8),
    ):
        assert_same(list(loader), list(packed))


def test_spawned_workers_after_a_read(tmp_path):
    pack(range(50_000), tmp_path / "p", 10_000)
    packed = PackedShardDataset(tmp_path / "p", mmap=True)
    expected = list(packed.loader("shuffled"))
    assert len(pickle.dumps(packed.samples)) < 2000
    loader = packed.loader("shuffled", num_workers=1, multiprocessing_context="spawn")
    assert_same(list(loader), expected)


def test_the_caller_owns_what_it_gets(packed, tmp_path):
    before = [x.clone() for x, _ in packed]
    for source in (*every_way(packed), [packed[0], packed.samples[0]]):
        for x, y in source:
            assert torch.equal(x[..., 0], 4.0 * y)
            x.mul_(2)
    assert_same([x for x, _ in packed], before)
    assert_same([x for x, _ in PackedShardDataset(tmp_path / "p")], before)


def test_batches_that_were_read_together_are_independent(packed):
    (first, _), (second, _), *_ = packed
    weight = torch.ones((), requires_grad=True)
    loss = (first * weight).sum()
    second.zero_()
    loss.backward()
    assert weight.grad == packed[0][0].sum()
    assert first.untyped_storage().nbytes() == first.nbytes


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="counts open files")  # noqa: PTH112
def test_breaking_out_leaves_nothing_behind(packed):
    def resources():
        gc.collect()
        tensors = sum(type(item) is torch.Tensor for item in gc.get_objects())
        return threading.active_count(), len(mapped_ranges()), len(os.listdir("/dev/fd")), tensors  # noqa: PTH208

    # The pack keeps a memory map of each shard that it has read, so all are read before counting.
    list(packed.loader("shuffled"))
    before = resources()
    for source in every_way(packed) * 10:
        next(iter(source))
    assert all(now <= earlier for now, earlier in zip(resources(), before, strict=True))


def test_300_shards_with_few_open_files(tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (128, limits[1]))
    try:
        pack(range(600), tmp_path / "one", 2, num_workers=1)
        pack(range(600), tmp_path / "many", 2, batches_per_shard=1)
        for mmap, mode in product((False, True), ("fixed", "reordered", "shuffled")):
            loader = PackedShardDataset(tmp_path / "many", mmap=mmap).loader(mode)
            assert sorted(torch.cat(list(loader)).tolist()) == list(range(600))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_rank_reads_about_its_share(tmp_path, monkeypatch):
    photos = TensorDataset(torch.zeros(200, 3, 64, 64, dtype=torch.uint8), torch.arange(200))
    packed = pack(photos, tmp_path / "p", 100)
    sizes, read = [], LocalFile.read

    def counting(file, start, stop):
        sizes.append(stop - start)
        return read(file, start, stop)

    monkeypatch.setattr(LocalFile, "read", counting)
    assert [len(y) for _, y in packed.loader(rank=1, world_size=4)] == [25, 25]
    assert 0.25 <= sum(sizes) / photos.tensors[0].nbytes < 0.28


def test_without_positioned_reads_as_on_windows(packed, monkeypatch):
    expected = [list(packed), list(packed.loader("shuffled", seed=1))]
    monkeypatch.delattr(os, "preadv", raising=False)
    assert_same([list(packed), list(packed.loader("shuffled", seed=1))], expected)


def test_drop_last_and_new_batch_sizes(packed):
    loader = packed.loader("shuffled", batch_size=6, drop_last=True)
    assert [len(y) for _, y in loader] == [6, 6, 6]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch_size": 5}, "packed with batch_size=4 and seed=0.*cannot use batch_size=5"),
        ({"seed": 1}, "cannot use batch_size=4 and seed=1"),
        ({"shuffle": True}, "Use mode="),
    ],
)
def test_a_loader_cannot_change_the_stored_batches(packed, options, message):
    with pytest.raises(ValueError, match=message):
        packed.loader(**options)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("num_workers", [0, 1])
def test_pinned_memory(packed, num_workers):
    assert all(x.is_pinned() for x, _ in packed.loader(pin_memory=True, num_workers=num_workers))
