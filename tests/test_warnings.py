"""Every warning has a category, and points at the user's line."""

import re
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

import fmgd_torch
from fmgd_torch import FixedLoader, FixedPartitionSampler, FMGDWarning, pack


def test_all_go_through_one_function():
    package = Path(fmgd_torch.__file__).parent
    files = [
        x.name
        for x in package.rglob("*.py")
        if re.search(r"warnings\.warn\(", x.read_text("utf-8"))
    ]
    assert files == ["warnings.py"]


@pytest.mark.parametrize(
    "script",
    [
        lambda _: FixedPartitionSampler(101, 100),
        lambda _: list(FixedLoader(DataLoader(range(10), 4, True, drop_last=True))),
        lambda _: list(FixedLoader([torch.ones(9)], prepare=torch.nn.Dropout())),
        lambda path: pack(range(9), path, 3, collate_fn=lambda _: torch.rand(3), progress=False),
    ],
)
def test_they_point_at_the_users_line(tmp_path, script):
    with pytest.warns(FMGDWarning) as caught:
        script(tmp_path / "pack")
    assert [warning.filename for warning in caught] == [__file__]


def test_drop_last_without_a_shuffle_drops_what_the_stock_loader_does():
    assert len(list(FixedLoader(DataLoader(range(10), 4, drop_last=True)))) == 2
