"""States, pickles and packs that release 0.3.0 wrote. The fixtures are never rewritten."""

import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from fmgd_torch import PackedShardDataset
from tests.fixed_loader import released_0_3_0 as released
from tests.packs.writing.helpers import stamps

FIXTURES = Path(__file__).parents[1] / "fixtures" / "release-0.3.0"
SAVED = torch.load(FIXTURES / "loader-states.pt", weights_only=True)


@pytest.mark.parametrize("name", released.LOADERS)
def test_a_state_goes_on_with_the_same_samples_and_draws(name):
    torch.manual_seed(6)
    loader = released.LOADERS[name]()
    loader.load_state_dict(SAVED[name]["state"])
    assert released.epochs(loader) == SAVED[name]["rest"]


@pytest.mark.parametrize("name", released.PACKED)
def test_a_pack_opens_and_is_reused(tmp_path, name):
    copies = [shutil.copytree(path, tmp_path / path.name) for path in FIXTURES.glob(f"{name}*")]
    written = list(map(stamps, copies))
    assert len(list(PackedShardDataset(tmp_path / name))) == (20 if name == "samples.pack" else 5)
    epochs, saved = released.epochs(released.packed_loader(tmp_path / name)), SAVED[name]
    # The transform adds a random fraction to whole numbers. `views.pack` stores those fractions, so
    # its values must match exactly. With `samples.pack` they are drawn anew, so the values are
    # rounded down before they are compared.
    as_kept = torch.tensor if name == "views.pack" else lambda rows: torch.tensor(rows).floor()
    assert torch.equal(as_kept(epochs), as_kept(saved))
    # The cache key of collated batches includes collate_fn's bytecode, which depends on the
    # versions of Python and torch. So such a pack must be reused unchanged only under the versions
    # that wrote it. Under others it may be rebuilt.
    is_as_written = sys.version_info[:2] == (3, 11) and torch.__version__.startswith("2.14")
    if name == "samples.pack" or is_as_written:
        assert list(map(stamps, copies)) == written


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1 cannot read the pickles of NumPy 2")
def test_a_pickled_optimizer_schedulers_and_sampler_go_on():
    def trained(optimizer, schedulers, sampler):
        return released.take_steps(optimizer, schedulers, [*sampler, *sampler])

    saved = pickle.loads((FIXTURES / "training-parts.pickle").read_bytes())
    assert trained(*saved) == pytest.approx(trained(*released.training_parts()), rel=1e-12)
