"""A damaged pack gives the right data or an error that names the file."""

import json
import os
import random

import pytest
import torch
from xxhash import xxh3_64_digest, xxh3_64_hexdigest

from fmgd_torch import FixedPartitionSampler, PackedShardDataset, PackError, pack
from fmgd_torch.packs.format.manifest import seal
from tests.same import assert_same

SHARD = "00001.safetensors"
READERS = {
    "iteration": list,
    "index": lambda packed: [packed[m] for m in range(len(packed))],
    "samples": lambda packed: [packed.samples[i] for i in range(packed.num_samples)],
    "shuffled": lambda packed: list(packed.loader("shuffled", seed=1)),
    "ranks": lambda packed: [list(packed.loader(rank=r, world_size=2)) for r in range(2)],
}


def dataset(value=0, width=5000):
    return [(torch.full((width,), i + value + 0.5), f"name {i}") for i in range(12)]


@pytest.fixture
def path(tmp_path):
    pack(dataset(), tmp_path / "p", 4, batches_per_shard=1)
    return tmp_path / "p"


def flip(file, offset, bit=1):
    with file.open("r+b") as opened:
        opened.seek(offset, os.SEEK_SET if offset >= 0 else os.SEEK_END)
        byte = opened.read(1)[0]
        opened.seek(-1, os.SEEK_CUR)
        opened.write(bytes([byte ^ bit]))


def edit_manifest(path, change):
    content = json.loads((path / "manifest.json").read_text())
    del content["checksum"]
    change(content)
    (path / "manifest.json").write_bytes(seal(content))


@pytest.mark.parametrize("file", ["00000.safetensors", "manifest.json"])
def test_every_byte_is_covered(tmp_path, file):
    pack(dataset(width=2), tmp_path, 6)
    rng = random.Random(0)
    for offset in range((tmp_path / file).stat().st_size):
        bit = 1 << rng.randrange(8)
        flip(tmp_path / file, offset, bit)
        with pytest.raises(PackError, match=file):
            list(PackedShardDataset(tmp_path))
        flip(tmp_path / file, offset, bit)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("fault", ["flipped", "cut", "missing", "swapped"])
@pytest.mark.parametrize("already_read", [False, True])
def test_a_damaged_shard_is_named(path, reader, fault, already_read):
    packed = PackedShardDataset(path)
    if already_read:
        READERS[reader](packed)
    if fault == "flipped":
        flip(path / SHARD, 50_000)
        # A reader verifies a shard again when the file's timestamps change. Two quick writes can
        # get the same timestamps, so a different modification time is set by hand.
        os.utime(path / SHARD, (0, 0))
    elif fault == "cut":
        os.truncate(path / SHARD, 30_000)
    elif fault == "missing":
        (path / SHARD).unlink()
    else:
        (path / "00002.safetensors").replace(path / SHARD)
        (path / "00002.safetensors").write_bytes((path / SHARD).read_bytes())
    with pytest.raises(PackError, match=SHARD):
        READERS[reader](packed)


def test_the_error_names_the_batch_and_crosses_from_workers(path):
    flip(path / SHARD, 50_000)
    with pytest.raises(PackError, match=f"{SHARD}: batch 1 fails its checksum. Copy the pack"):
        list(PackedShardDataset(path).loader(num_workers=1))


def test_a_cut_or_missing_file_is_noticed_on_opening(path):
    os.truncate(path / SHARD, 10)
    with pytest.raises(PackError, match=f"{SHARD}: it has 10 bytes"):
        PackedShardDataset(path)
    for size in (100, 0):
        os.truncate(path / "manifest.json", size)
        with pytest.raises(PackError, match=r"manifest\.json: it is not whole JSON"):
            PackedShardDataset(path)
    with pytest.raises(FileNotFoundError, match="is not a pack"):
        PackedShardDataset(path.parent)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("how", ["overwritten", "renamed"])
def test_replaced_under_an_open_reader(path, reader, how):
    packed = PackedShardDataset(path)
    READERS[reader](packed)
    if how == "renamed":
        path.rename(path.with_name("old"))
    pack(dataset(value=100), path, 4, batches_per_shard=1, overwrite=True)
    with pytest.raises(PackError, match=r"0000\d\.safetensors"):
        READERS[reader](packed)


@pytest.mark.parametrize(
    ("top", "shard", "message"),
    [
        ({"version": 3}, {}, "format version 3.*Upgrade"),
        ({"format": "other"}, {}, "not a pack's manifest"),
        ({"num_samples": 10**15, "batch_size": None}, {}, "num_samples is 1,000,000,000,000,000"),
        ({"num_samples": -1}, {}, "at least 1"),
        ({"num_batches": 10**12}, {}, "do not add up"),
        ({"shards": None}, {}, "invalid"),
        ({}, {"bytes": 10**18}, "over the limit"),
        ({}, {"header_bytes": 10**9}, "over the limit"),
        ({}, {"batches": 10**9}, "over the limit"),
        ({}, {"file": "../00000.safetensors"}, "inside the pack"),
        ({}, {"file": "/data/00000.safetensors"}, "inside the pack"),
    ],
)
def test_an_absurd_manifest_is_refused_at_once(path, top, shard, message):
    edit_manifest(path, lambda content: (content["shards"][0].update(shard), content.update(top)))
    with pytest.raises(PackError, match=rf"manifest\.json.*{message}"):
        PackedShardDataset(path)


def test_a_manifest_that_claims_two_billion_batches_is_refused_at_once(path):
    def claim(content):
        shard = content["shards"][0] | {"batches": 2**20}
        content["shards"] = [shard | {"file": f"{number:05}.safetensors"} for number in range(2000)]
        content.update(num_samples=2000 * 2**20, num_batches=2000 * 2**20, batch_size=1)

    edit_manifest(path, claim)
    with pytest.raises(PackError, match=r"number of batches.*over the limit"):
        PackedShardDataset(path)


def test_a_manifest_with_windows_line_endings_opens(path):
    expected = list(PackedShardDataset(path))
    manifest = path / "manifest.json"
    manifest.write_bytes(manifest.read_bytes().replace(b"\n", b"\r\n"))
    assert_same(list(PackedShardDataset(path)), expected)


def test_offsets_past_4_gib(tmp_path):
    """A sparse shard, written from the format's description: zeros, but for its last block."""
    mib, batches = 2**20, 5000
    last = bytes(range(256)) * (mib // 256)
    layout = {
        "structure": {"type": "tensor", "dtype": "uint8"},
        "runs": [{"batches": batches, "shapes": [[2, mib // 2]]}],
        "block_bytes": mib,
        "checksums": {
            "0": (xxh3_64_digest(bytes(mib)) * (batches - 1) + xxh3_64_digest(last)).hex()
        },
    }
    tensor = {"dtype": "U8", "shape": [batches * mib], "data_offsets": [0, batches * mib]}
    table = json.dumps({"__metadata__": {"fmgd-pack": json.dumps(layout)}, "0": tensor}).encode()
    header = len(table).to_bytes(8, "little") + table
    pack(range(2 * batches), tmp_path, 2)
    with (tmp_path / "00000.safetensors").open("wb") as file:
        file.write(header)
        file.seek((batches - 1) * mib, os.SEEK_CUR)
        file.write(last)
    entry = {
        "bytes": len(header) + batches * mib,
        "header_bytes": len(header),
        "header_checksum": xxh3_64_hexdigest(header),
    }
    edit_manifest(tmp_path, lambda content: content["shards"][0].update(entry))

    packed = PackedShardDataset(tmp_path)
    assert packed[-1].numpy().tobytes() == last
    assert not packed[-2].any()
    sample = list(FixedPartitionSampler(2 * batches, 2))[-1][1]
    for _ in range(2):
        assert packed.samples[sample].numpy().tobytes() == last[mib // 2 :]


def test_verify_lists_every_damaged_shard(path, fmgd):
    assert fmgd("verify", path)[0] == 0
    flip(path / "00000.safetensors", -1)
    (path / "00002.safetensors").unlink()
    status, _, errors = fmgd("verify", path)
    assert status == 1
    assert [f"0000{number}.safetensors" in errors for number in range(3)] == [True, False, True]
