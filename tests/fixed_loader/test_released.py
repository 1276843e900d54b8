"""States and packs that release 0.2.0 wrote. The files in fixtures/ are never rewritten."""

import shutil
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

from fmgd_torch import CoverageWarning, FixedLoader, PackedShardDataset, pack
from tests.fixed_loader.data import lists
from tests.fixed_loader.released import SOURCES, noisy, rows
from tests.packs.writing.helpers import stamps

FIXTURES = Path(__file__).parents[1] / "fixtures" / "release-0.2.0"
SAVED = torch.load(FIXTURES / "loader-states.pt", weights_only=True)


def resumed(name, **options):
    loader = FixedLoader(SOURCES[name](), mode="reordered", seed=3, **options)
    loader.load_state_dict(SAVED[name]["state"])
    return lists(loader) + lists(loader)


@pytest.mark.parametrize("name", sorted(SOURCES.keys() - {"wrapper"}))
def test_a_state_goes_on_with_the_same_batches(name):
    assert resumed(name, views=1 if name == "weighted" else None) == SAVED[name]["rest"]


@pytest.mark.parametrize("name", ["weighted", "wrapper"])
def test_the_state_of_a_source_that_was_frozen_keeps_its_place(name):
    with pytest.warns(CoverageWarning, match="an earlier release"):
        assert len(resumed(name)) == len(SAVED[name]["rest"])


@pytest.mark.parametrize("name", ["cached.pack", "packed.pack"])
def test_a_pack_whose_key_covered_its_dataset_is_reused_either_way(tmp_path, name):
    path = Path(shutil.copytree(FIXTURES / name, tmp_path / name))
    written = stamps(path)
    list(FixedLoader(DataLoader(rows(), 4, shuffle=True), path))
    pack(rows(), path, 4, reuse=True)
    assert stamps(path) == written
    (changed := rows()).tensors[0][5] = -1
    assert pack(changed, path, 4, reuse=True, progress=False).samples[5] == [-1]


def test_a_pack_of_frozen_batches_opens_and_is_rebuilt_once(tmp_path, capsys):
    path = Path(shutil.copytree(FIXTURES / "frozen.pack", tmp_path / "p"))
    assert torch.cat(list(PackedShardDataset(path))).int().tolist() == list(range(12))
    for _ in range(2):
        list(FixedLoader(DataLoader(range(12), 4, collate_fn=noisy), path, views=1))
    assert capsys.readouterr().err.count("Rebuilding") == 1
