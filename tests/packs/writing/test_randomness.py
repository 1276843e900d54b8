"""`pack` warns if, and only if, it freezes something that would vary."""

import random

import numpy as np
import pytest
import torch

from fmgd_torch import StaleWarning, pack
from fmgd_torch.loading.probes import spread
from tests.packs.writing.helpers import Mapped

SIZE = 200
# These indices are 3% of the samples, and avoid those that `pack` probes before it starts.
FEW = sorted(set(range(SIZE)) - set(spread(SIZE, 10)))[::32]


class Noisy:
    def __init__(self, sample, seed):
        self.sample, self.rng = sample, np.random.default_rng(seed)

    def __len__(self):
        return SIZE

    def __getitem__(self, index):
        return self.sample(self.rng, index)


RANDOM = {
    "draws for a few": lambda rng, i: i + (rng.random() if i in FEW else 0.0),
    "draws for all, and seldom acts": lambda rng, i: i + (rng.random() < 0.03),
    "flips one": lambda rng, i: -i if i == FEW[1] and rng.random() < 0.5 else i,
    "a global generator": lambda rng, i: i + (random.random() if i in FEW else 0.0),
    "a fresh generator": lambda rng, i: np.random.default_rng().random(),
}
STEADY = {
    "draws and never acts": lambda rng, i: -i if rng.random() < 0 else i,
    "seeds by the index": lambda rng, i: torch.rand(2, generator=torch.manual_seed(i)),
}


@pytest.mark.parametrize("sample", RANDOM.values(), ids=RANDOM)
@pytest.mark.parametrize(("workers", "runs"), [(0, 20), (2, 1)])
def test_rare_randomness_is_always_warned_of_once(tmp_path, sample, workers, runs):
    for seed in range(runs):
        with pytest.warns(StaleWarning, match="freezes") as caught:
            pack(Noisy(sample, seed), tmp_path / str(seed), 20, seed=seed, num_workers=workers)
        assert [one.filename for one in caught if one.category is StaleWarning] == [__file__]


@pytest.mark.parametrize("sample", STEADY.values(), ids=STEADY)
@pytest.mark.parametrize("workers", [0, 2])
def test_draws_that_change_nothing_are_not_warned_of(tmp_path, sample, workers):
    pack(Noisy(sample, 0), tmp_path / "p", 20, num_workers=workers)


def test_a_streams_collate_fn_is_watched_too(tmp_path):
    def collate(samples):
        return torch.tensor([i + (rng.random() if i in FEW else 0.0) for i in samples])

    rng = random.Random(0)
    with pytest.warns(StaleWarning, match="or collate_fn"):
        pack(iter(range(SIZE)), tmp_path / "p", 20, collate_fn=collate)


def test_the_pack_and_the_generator_are_those_of_one_plain_pass(tmp_path):
    dataset, twin = (Noisy(RANDOM["draws for a few"], 0) for _ in range(2))
    batches = [list(range(start, start + 20)) for start in range(0, SIZE, 20)]
    with pytest.warns(StaleWarning):
        packed = pack(dataset, tmp_path / "p", batches=batches)
    assert [batch.tolist() for batch in packed] == [[twin[i] for i in one] for one in batches]
    assert dataset.rng.random() == twin.rng.random()


def test_a_dataset_that_never_draws_is_not_read_again(tmp_path):
    reads = []
    pack(Mapped(1000, lambda index: reads.append(index) or index), tmp_path / "p", 20)
    assert len(reads) < 1100
