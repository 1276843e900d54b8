"""Damage is found in every mode, copied and mapped, before and after a first epoch."""

import os
import shutil
from itertools import product

import pytest
import torch
from torch.utils.data import default_collate

from fmgd_torch import PackedShardDataset, PackError, pack
from tests.packs.format.test_damage import SHARD, flip
from tests.same import assert_same

WAYS = [
    {"mode": "fixed"},
    *({"mode": mode, "seed": 2} for mode in ("reordered", "shuffled", "replacement")),
    {"mode": "reordered", "collate_fn": default_collate},
    {"mode": "reordered", "rank": 0, "world_size": 1, "split": "batches"},
]


def make_pack(path, width, value=0):
    data = [(torch.full((width,), i + value + 0.5), f"name {i}") for i in range(24)]
    return pack(data, path, 4, batches_per_shard=2, overwrite=True, progress=False)


FAULTS = {
    "flipped": lambda file, width: flip(file, file.stat().st_size - 16 * width),
    "text": lambda file, width: flip(file, -1),
    "cut": lambda file, width: os.truncate(file, file.stat().st_size - 1),
    "missing": lambda file, width: file.unlink(),
    "swapped": lambda file, width: shutil.copy(file.with_name("00002.safetensors"), file),
    "replaced": lambda file, width: make_pack(file.parent, width, value=100),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("width", [50, 5000])
def test_an_error_names_the_shard_and_nothing_wrong_comes_first(tmp_path, mmap, fault, width):
    whole = make_pack(tmp_path / "p", width)
    runs = []
    for options, already_read in product(WAYS, (False, True)):
        packed = PackedShardDataset(tmp_path / "p", mmap=mmap)
        if already_read:
            list(packed.loader(**options))
        runs.append((packed.loader(**options), list(whole.loader(**options))))
    FAULTS[fault](shard := tmp_path / "p" / SHARD, width)
    # Two quick writes can get the same timestamp, and the reader would then miss the second.
    if shard.exists():
        os.utime(shard, (0, 0))
    for loader, expected in runs:
        with pytest.raises(PackError, match="safetensors" if fault == "replaced" else SHARD):
            list(map(assert_same, loader, expected))


def test_the_error_crosses_from_workers_that_map(tmp_path):
    make_pack(tmp_path, 5000)
    flip(tmp_path / SHARD, 50_000)
    with pytest.raises(PackError, match=f"{SHARD}: batch 2 fails its checksum"):
        list(PackedShardDataset(tmp_path, mmap=True).loader("shuffled", num_workers=1))
