import itertools
import shutil

import pytest
import torch
from torch.utils.data import TensorDataset

from fmgd_torch import PackedShardDataset, PackError, pack
from fmgd_torch.packs.reading import remote as storage
from tests.packs.reading.serving import serving
from tests.same import assert_same


@pytest.fixture
def local(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "RETRY_PAUSES", (0.001,) * 4)
    data = TensorDataset(torch.rand(120, 500), torch.arange(120))
    return pack(data, tmp_path / "p", 4, batches_per_shard=10)


def test_reads_are_few_and_large(tmp_path, local):
    with serving(tmp_path) as server:
        assert_same(list(PackedShardDataset(f"{server.url}/p/")), list(local))
    assert len(server.requests) == 1 + 3 * 3  # The manifest; a shard's header and its two fields.


@pytest.mark.parametrize("fault", ["delay", "drop", "busy", "cut", "short", "no-ranges"])
def test_survives_a_bad_server(tmp_path, local, fault):
    # Four faults at a time cannot exhaust five tries, however the threads interleave.
    with serving(tmp_path, [fault] * 4) as server:
        remote = PackedShardDataset(f"{server.url}/p")
        for read in (list, lambda p: list(p.loader(rank=1, world_size=2)), lambda p: p.samples[5]):
            server.faults = iter([fault, None] * 4)
            assert_same(read(remote), read(local))


def test_a_server_that_always_sends_half(tmp_path, local):
    with serving(tmp_path, itertools.chain([None], itertools.repeat("short"))) as server:
        assert_same(PackedShardDataset(f"{server.url}/p")[3], local[3])


def test_retries_are_bounded(tmp_path, local):
    with serving(tmp_path, itertools.chain([None], itertools.repeat("busy"))) as server:
        remote = PackedShardDataset(f"{server.url}/p")
        with pytest.raises(PackError, match=r"/p/00000\.safetensors cannot be read after 5 tries"):
            remote[0]
    assert len(server.requests) == 1 + 5


def test_missing_and_damaged_files_are_named(tmp_path, local):
    (tmp_path / "p" / "00001.safetensors").unlink()
    with (tmp_path / "p" / "00002.safetensors").open("r+b") as file:
        file.seek(5000)
        file.write(b"damage")
    with serving(tmp_path) as server:
        with pytest.raises(FileNotFoundError, match="is not a pack"):
            PackedShardDataset(f"{server.url}/other")
        remote = PackedShardDataset(f"{server.url}/p")
        with pytest.raises(PackError, match=r"00001\.safetensors: it is missing"):
            remote[10]
        with pytest.raises(PackError, match=r"00002\.safetensors: batch 20 fails"):
            remote[20]


def test_workers_open_their_own_connections(tmp_path, local):
    with serving(tmp_path) as server:
        remote = PackedShardDataset(f"{server.url}/p")
        remote[0]
        assert_same(list(remote.loader(num_workers=2)), list(local))


def test_other_protocols(tmp_path, local):
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path, "p")
    for url in ((tmp_path / "p").as_uri(), f"zip://p::{archive}"):
        assert_same(list(PackedShardDataset(url)), list(local))
