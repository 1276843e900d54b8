"""Packing a table, fitting from the pack, and reusing it."""

import os

import numpy as np
import pandas as pd
import pytest

from fmgd_torch import FixedPartitionSampler
from fmgd_torch.datasets.tables import cache
from fmgd_torch.datasets.tables.options import TableOptions
from fmgd_torch.datasets.tables.packing import pack_table
from fmgd_torch.glm.fitting import inputs
from fmgd_torch.glm.fitting.fit import fit
from fmgd_torch.packs.writing import spool


@pytest.fixture
def table(tmp_path):
    """A file that is sorted by its response."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"y": np.arange(1003) // 502, "x": random.normal(size=1003).round(4)})
    frame["kind"] = random.choice(["c", "a", "b"], 1003)
    path = tmp_path / "tables" / "table.csv"
    path.parent.mkdir()
    frame.to_csv(path, index=False)
    return path


@pytest.mark.parametrize("bucket_bytes", [1, 7000, 2**20])
def test_the_pack_holds_the_samplers_batches(table, tmp_path, monkeypatch, bucket_bytes):
    monkeypatch.setattr(spool, "BUCKET_BYTES", bucket_bytes)
    packed = pack_table(table, tmp_path / "p", TableOptions(), batch_size=50, seed=3)
    frame = pd.read_csv(table)
    expected = frame.assign(kind=frame.kind.map("abc".index)).to_numpy(float)
    for batch, rows in zip(packed, FixedPartitionSampler(1003, 50, seed=3), strict=True):
        np.testing.assert_array_equal(batch, expected[rows])
    assert packed.metadata["table"]["columns"][2] == {"name": "kind", "levels": ["a", "b", "c"]}


@pytest.mark.parametrize("target", [None, "y", "x"])
def test_a_pack_gives_the_files_fit(table, tmp_path, monkeypatch, target):
    monkeypatch.setattr(inputs, "_RUN_CELLS", 1000)
    pack_table(table, tmp_path / "p", TableOptions(target))
    for choice in ({}, {"exclude": "kind"}):
        packed = fit(tmp_path / "p", None if target == "y" else "y", family="logistic", **choice)
        direct = fit(table, "y", family="logistic", **choice)
        for field in ("coefficients", "standard_errors", "newton_correction"):
            assert getattr(packed, field) == pytest.approx(getattr(direct, field))
    with pytest.raises(ValueError, match="Give --categorical when packing"):
        fit(tmp_path / "p", "y", categorical="x")


def test_a_fault_leaves_nothing_behind(table, tmp_path):
    table.write_text(table.read_text() + "1,,a\n")
    with pytest.raises(ValueError, match="line 1005, column 'x'"):
        pack_table(table, tmp_path / "p", TableOptions())
    assert list(tmp_path.iterdir()) == [table.parent]
    pack_table(table, tmp_path / "p", TableOptions(drop_missing=True))
    assert fit(tmp_path / "p", "y").rows_dropped == 1
    assert fit(tmp_path / "p", "y", drop_missing=True).rows_dropped == 1


def test_a_large_table_is_packed_once_and_again_when_anything_changes(table, tmp_path, monkeypatch):
    packed = []
    monkeypatch.setenv("FMGD_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(inputs, "SMALL_FILE_BYTES", 0)
    monkeypatch.setattr(cache, "pack_table", lambda *a, **k: packed.append(pack_table(*a, **k)))
    first = fit(table, "y")
    assert fit(table, "y", family="logistic").converged
    assert len(packed) == 1

    before = table.stat()
    table.write_bytes(table.read_bytes().replace(b"\n0,", b"\n9,", 1))
    os.utime(table, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert fit(table, "y").coefficients != pytest.approx(first.coefficients)
    fit(table, "y", seed=1)
    result = fit(table, "y", seed=1, exclude="x")
    assert len(packed) == 4
    assert list(table.parent.iterdir()) == [table]

    [shard] = tmp_path.glob("cache/tables/*.pack/*.safetensors")
    shard.write_bytes(shard.read_bytes()[:-1])
    assert fit(table, "y", seed=1, exclude="x") == result
    # The cache's path is now a file, so no cache folder can be made.
    monkeypatch.setenv("FMGD_CACHE", str(table))
    assert fit(table, "y", seed=1, exclude="x") == result
