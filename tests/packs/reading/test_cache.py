"""`cache=`, against a real S3 server."""

import errno
import multiprocessing
import os
import threading
import time
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset, default_collate

from fmgd_torch import PackedShardDataset, PackError, pack
from tests.packs.format.test_damage import flip
from tests.same import assert_same

MODES = ("fixed", "reordered", "shuffled", "replacement")
SHARDS = [f"0000{number}.safetensors" for number in range(3)]


def make_pack(path, value=0):
    data = TensorDataset(torch.arange(24_000.0).view(48, 500) + value, torch.arange(48))
    return pack(data, path, 4, batches_per_shard=4)


@pytest.fixture
def local(tmp_path):
    return make_pack(tmp_path / "p")


@pytest.fixture
def url(tmp_path, local, s3):
    return s3.upload(tmp_path / "p")


@pytest.fixture
def cached(tmp_path, s3, url):
    cache = tmp_path / "cache"
    return lambda **more: PackedShardDataset(url, storage_options=s3.options, cache=cache, **more)


def epoch(packed, mode):
    return list(packed.loader(mode, seed=int(mode != "fixed")))


def copies(tmp_path):
    return sorted((tmp_path / "cache").rglob("*.safetensors"))


@pytest.mark.parametrize("first_mode", MODES[:3])
def test_each_shard_is_fetched_once(local, s3, cached, first_mode, mmap):
    packed = cached(mmap=mmap)
    assert not s3.shard_requests()
    assert_same(epoch(packed, first_mode), epoch(local, first_mode))
    assert s3.shard_requests() == SHARDS
    for later in (packed, cached(mmap=mmap)):
        for mode in MODES:
            assert_same(epoch(later, mode), epoch(local, mode))
        assert_same(later.samples[7], local.samples[7])
    assert not s3.shard_requests()


def test_shards_arrive_while_the_first_batch_trains(tmp_path, local, s3, cached):
    go_on, packed = threading.Event(), cached()
    s3.on_request = lambda: None if s3.requests[-1] < SHARDS[2] or go_on.wait(30) else (500, "Late")
    batches = iter(packed)
    assert_same(next(batches), local[0])
    assert len(copies(tmp_path)) < 3
    go_on.set()
    deadline = time.monotonic() + 30
    while len(copies(tmp_path)) < 3:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def read_as_rank(packed, local, rank):
    options = {"rank": rank, "world_size": 2}
    assert_same(list(packed.loader(**options)), list(local.loader(**options)))


def test_ranks_and_workers_share_it(local, s3, cached):
    s3.on_request = lambda: time.sleep(0.1)
    packed, context = cached(), multiprocessing.get_context("fork")
    ranks = [context.Process(target=read_as_rank, args=(packed, local, rank)) for rank in (0, 1)]
    for rank in ranks:
        rank.start()
    assert_same(list(DataLoader(packed, batch_size=None, num_workers=2)), list(local))
    assert_same(list(packed.loader(num_workers=1, collate_fn=default_collate)), list(local))
    for rank in ranks:
        rank.join()
    assert [rank.exitcode for rank in ranks] == [0, 0]
    assert s3.shard_requests() == SHARDS


def test_a_replaced_pack_is_fetched_again(tmp_path, s3, url, cached):
    list(cached())
    (own_file := copies(tmp_path)[0].with_name("notes.txt")).touch()
    new = make_pack(tmp_path / "new", value=1)
    s3.upload(tmp_path / "new", url)
    assert_same(list(cached()), list(new))
    assert s3.shard_requests() == SHARDS
    assert len(copies(tmp_path)) == 3
    assert own_file.exists()


@pytest.mark.parametrize("mode", MODES[:3])
def test_a_damaged_copy_is_fetched_again(tmp_path, local, s3, cached, mode, mmap):
    packed = cached(mmap=mmap)
    epoch(packed, mode)
    faults = (lambda f: flip(f, -5000), lambda f: flip(f, 20), lambda f: os.truncate(f, 99))
    for fault, reopen in [*zip(faults, (False, True, False), strict=True), (Path.unlink, False)]:
        s3.shard_requests()
        fault(copy := copies(tmp_path)[1])
        # Two quick writes can get the same timestamp, and the reader would then miss the second.
        if copy.exists():
            os.utime(copy, (0, 0))
        reader = cached(mmap=mmap) if reopen else packed
        assert_same(epoch(reader, mode), epoch(local, mode))
        assert s3.shard_requests() == [SHARDS[1]]


def test_a_shard_that_is_damaged_at_the_source_is_named_and_not_kept(tmp_path, s3, url, cached):
    flip(tmp_path / "p" / SHARDS[1], -5000)
    s3.upload(tmp_path / "p", url)
    with pytest.raises(PackError, match=f"{url}/{SHARDS[1]}: batch [4-7] fails"):
        list(cached())
    assert not [*(tmp_path / "cache").rglob("00001*.safetensors")]


@pytest.mark.parametrize("mode", MODES[:3])
def test_a_full_disk_falls_back_to_streaming(tmp_path, local, cached, monkeypatch, mode, mmap):
    packed = cached(mmap=mmap)
    packed[0]

    def no_space(path, target):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "replace", no_space)
    with pytest.warns(UserWarning, match="No space left.*is streamed") as caught:
        assert_same(epoch(packed, mode), epoch(local, mode))
    assert len(caught) == 1
    assert_same(epoch(packed, mode), epoch(local, mode))
    assert len(copies(tmp_path)) == 1
    assert not [*(tmp_path / "cache").rglob("*.partial")]


def test_packs_in_folders_can_share_a_cache(tmp_path, local):
    other = make_pack(tmp_path / "other", value=1)
    for name, expected in (("p", local), ("other", other)):
        packed = PackedShardDataset(tmp_path / name, cache=tmp_path / "cache")
        assert_same(list(packed), list(expected))
    assert len(copies(tmp_path)) == 6
    with pytest.raises(NotADirectoryError, match="is a file"):
        PackedShardDataset(tmp_path / "p", cache=copies(tmp_path)[0])
