"""Random draws follow the user's own generators, as they do under the stock loader."""

import ctypes
import random
import sys

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, get_worker_info

from fmgd_torch import CacheWarning, FixedLoader, StaleWarning

pytestmark = pytest.mark.filterwarnings("ignore::fmgd_torch.CacheWarning")


class Transformed(Dataset):
    def __init__(self, transform):
        self.transform = transform

    def __len__(self):
        return 200

    def __getitem__(self, index):
        return self.transform(index)


def epochs(dataset, count=2, views=None, **options):
    loader = FixedLoader(DataLoader(dataset, 50, **options), views=views)
    return torch.stack([torch.cat(list(loader)) for _ in range(count)])


def seed(python=0, numpy=0, torchs=0):
    random.seed(python), np.random.seed(numpy), torch.manual_seed(torchs)


@pytest.mark.parametrize("views", [None, 2])
@pytest.mark.parametrize("workers", [0, 1])
def test_no_two_generators_share_a_stream(workers, views):
    own = np.random.RandomState(0)

    def draw(_):
        numbers = torch.randint(4, ()), np.random.randint(4), random.randrange(4), own.randint(4)
        return torch.tensor(list(map(int, numbers)))

    seed()
    draws = epochs(Transformed(draw), views=views, num_workers=workers).flatten(0, 1)
    agreement = (draws[:, None] == draws[:, :, None]).float().mean(0)
    assert (agreement - torch.eye(4) * 0.75 - 0.25).abs().max() < 0.09


@pytest.mark.parametrize(
    ("name", "draw"),
    [("python", random.random), ("numpy", np.random.rand), ("torchs", lambda: torch.rand(()))],
)
@pytest.mark.parametrize("workers", [0, 1])
def test_each_generator_follows_the_seed_that_it_follows_in_the_stock_loader(name, draw, workers):
    def drawn(**seeds):
        seed(**seeds)
        return epochs(Transformed(lambda _: draw()), num_workers=workers)

    first = drawn()
    for changed in ("python", "numpy", "torchs"):
        matters = changed == ("torchs" if workers else name)
        assert torch.equal(drawn(**{changed: 1}), first) != matters


@pytest.mark.parametrize("workers", [0, 1])
def test_a_transforms_own_generator_decides_its_draws(workers):
    def drawn(own_seed, torchs):
        seed(torchs=torchs)
        own = np.random.default_rng(own_seed)
        return epochs(Transformed(lambda _: own.random()), num_workers=workers)

    assert torch.equal(drawn(42, 0), drawn(42, 1))
    assert len(torch.cat([drawn(42, 0), drawn(43, 0)]).unique()) == 800


def test_two_loaders_of_one_dataset_draw_apart():
    dataset = Transformed(lambda _: np.random.rand())
    pairs = zip(*(FixedLoader(DataLoader(dataset, 50)) for _ in range(2)), strict=True)
    assert not any(torch.equal(*pair) for pair in pairs)


def from_workers_seed(index):
    return random.Random(get_worker_info().seed + index).random()


def from_initial_seed_rarely(index):
    return float(random.Random(torch.initial_seed() + index).random() < 0.1)


def remember_seed(worker_id):
    get_worker_info().dataset.transform = get_worker_info().seed.__add__


@pytest.mark.parametrize(
    ("draw", "start", "changed"),
    [
        (from_workers_seed, None, 200),
        (from_initial_seed_rarely, None, 15),
        (int, remember_seed, 200),
    ],
)
def test_draws_from_a_workers_seed_are_fresh(draw, start, changed):
    seed()
    with pytest.warns(CacheWarning, match="worker's seed"):
        first, second = epochs(Transformed(draw), num_workers=1, worker_init_fn=start)
    assert (first != second).sum() >= changed


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and the C library")
def test_a_generator_that_workers_inherit_gets_a_warning_whose_advice_works():
    libc = ctypes.CDLL(None)
    dataset = Transformed(lambda _: libc.rand())
    with pytest.warns(StaleWarning, match="same draw in every epoch"):
        assert torch.equal(*epochs(dataset, num_workers=1))
    for advice in (
        {"persistent_workers": True},
        {"worker_init_fn": lambda _: libc.srand(get_worker_info().seed % 2**31)},
    ):
        assert not torch.equal(*epochs(dataset, num_workers=1, **advice))


class Stream(IterableDataset):
    def __iter__(self):
        return iter(range(20))


class Wrapper:
    def __init__(self, loader):
        self.loader = loader

    def __iter__(self):
        yield from self.loader


@pytest.mark.parametrize(
    "make",
    [
        lambda: DataLoader(range(20), 5),
        lambda: DataLoader(range(20), 5, num_workers=1),
        lambda: DataLoader(range(20), 5, num_workers=1, persistent_workers=True),
        lambda: DataLoader(range(20), 5, generator=torch.Generator()),
        lambda: DataLoader(Stream(), 5),
        lambda: Wrapper(DataLoader(range(20), 5)),
        lambda: [torch.arange(5)] * 4,
    ],
)
def test_dropout_is_as_under_the_stock_loader(make):
    def trained(loader):
        seed()
        next(iter(loader))
        masks = [torch.dropout(batch + 1.0, 0.5, True) for _ in range(4) for batch in loader]
        return torch.stack(masks)

    assert torch.equal(trained(FixedLoader(make())), trained(make()))


def test_a_state_holds_every_generators_base():
    def make():
        own = random.Random()
        return FixedLoader(DataLoader(Transformed(lambda _: own.random() + np.random.rand()), 50))

    batches = iter(loader := make())
    next(batches)
    (resumed := make()).load_state_dict(loader.state_dict())
    assert torch.equal(torch.cat(list(resumed)), torch.cat(list(batches)))


class MakesGeneratorOnFirstUse:
    generator = None

    def __call__(self, index):
        self.generator = self.generator or np.random.default_rng(torch.initial_seed())
        return self.generator.random()


@pytest.mark.parametrize("workers", [0, 1])
def test_a_generator_that_is_made_on_first_use_draws_afresh_and_follows_the_seed(workers):
    def drawn(torchs):
        seed(torchs=torchs)
        return epochs(Transformed(MakesGeneratorOnFirstUse()), num_workers=workers)

    assert torch.equal(drawn(1), drawn(1))
    assert len(torch.cat([drawn(1), drawn(2)]).unique()) == 800
