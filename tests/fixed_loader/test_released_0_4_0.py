"""States and packs that release 0.4.0 wrote. The fixtures are never rewritten."""

import shutil
import sys
from pathlib import Path

import pytest
import torch
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader

from fmgd_torch import FixedLoader, PackedShardDataset
from fmgd_torch.batch.allclose import allclose
from tests.fixed_loader import released_0_4_0 as released
from tests.packs.writing.helpers import stamps

FIXTURES = Path(__file__).parents[1] / "fixtures" / "release-0.4.0"
SAVED = torch.load(FIXTURES / "loader-states.pt", weights_only=True)
LIBRARY_VERSIONS = {"albumentations": "2.0.8", "datasets": "5.2.0"}


@pytest.mark.parametrize("name", released.LOADERS)
def test_a_state_goes_on_with_the_same_samples_and_draws(name):
    released.seed_all(6)
    loader = released.LOADERS[name]()
    loader.load_state_dict(SAVED[name]["state"])
    assert released.epochs(loader) == SAVED[name]["rest"]


@pytest.mark.parametrize("name", released.PACKED)
def test_a_pack_of_samples_opens_and_is_reused(tmp_path, name):
    def without_draws(loader):
        return tree_map_only(torch.Tensor, torch.floor, list(loader))

    # The cache key includes the code of a library's transforms, which depends on the versions of
    # Python and of the library. So the pack must be reused unchanged only under the versions that
    # wrote it. Under others it may be rebuilt.
    is_as_written = sys.version_info[:2] == (3, 11)
    if (library := Path(name).stem) in LIBRARY_VERSIONS:
        is_as_written &= pytest.importorskip(library).__version__ == LIBRARY_VERSIONS[library]
    written = stamps(path := shutil.copytree(FIXTURES / name, tmp_path / name))
    assert len(list(PackedShardDataset(path))) == 4
    stock = DataLoader(released.PACKED[name](), 4)
    assert allclose(without_draws(FixedLoader(stock, path)), without_draws(stock))
    if is_as_written:
        assert stamps(path) == written
