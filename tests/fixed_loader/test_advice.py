"""Each of FixedLoader's warnings is provoked, and its advice is followed as it is written.

Warnings are errors in these tests, so the second half of each also shows that none is left. The
warnings that need several processes are followed in `tests/jobs`, those of `cache_frozen` in
`tests/frozen/test_advice.py`, and that of a changed framework in `tests/test_private_names.py`.
"""

import ctypes
import ctypes.util
import os
import random
import shutil
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    IterableDataset,
    RandomSampler,
    get_worker_info,
)

from fmgd_torch import FixedLoader, FMGDWarning, PackError, cache_info
from fmgd_torch.utils import memory

SIZE = 24
EVERY_SAMPLE = list(range(SIZE))


def jitter(x):
    return x + torch.rand(()) / 2


class Numbers(Dataset):
    """Sample i is `width` copies of i, which the transform may move by less than one."""

    def __init__(self, transform=None, width=1):
        self.transform, self.width = transform, width

    def __len__(self):
        return SIZE

    def load(self, index):
        return torch.full((self.width,), float(index))

    def __getitem__(self, index):
        return self.transform(self.load(index)) if self.transform else self.load(index)


class RandomItself(Numbers):
    def __getitem__(self, index):
        return jitter(self.load(index))


class Shuffling(IterableDataset):
    def __init__(self, seed=None):
        self.seed = seed

    def __iter__(self):
        shuffled = random.Random(self.seed).sample(EVERY_SAMPLE, SIZE)
        return map(Numbers().load, shuffled)


def fixed(dataset, path=None, **options):
    return FixedLoader(DataLoader(dataset, 4, shuffle=True), path, **options)


def epochs(loader, count=3):
    """Each epoch's samples, sorted."""
    return [sorted(torch.cat(list(loader))[:, 0].tolist()) for _ in range(count)]


def advises(words):
    return pytest.warns(FMGDWarning, match=words)


def assert_cached(loader, what, versions, count=3):
    """It caches `what`, gives every sample in each epoch, and has this many different epochs."""
    seen = epochs(loader, count)
    assert [list(map(int, epoch)) for epoch in seen] == [EVERY_SAMPLE] * count
    assert len(set(map(tuple, seen))) == versions
    assert what in cache_info(loader).splitlines()[0]


def test_a_random_getitem():
    with advises("itself draws.*cache_method=. Or pass views="):
        epochs(fixed(RandomItself()))
    assert_cached(fixed(RandomItself(), cache_method="load"), "results of load", versions=3)
    assert_cached(fixed(RandomItself(), views=2), "batches", versions=2)


def test_a_random_getitem_is_not_told_of_options_that_would_be_refused(tmp_path):
    with advises("cache_method=, in place of the path. Or pass views="):
        epochs(fixed(RandomItself(), tmp_path / "pack"))
    assert_cached(fixed(RandomItself(), tmp_path / "pack", views=2), "batches", versions=2)
    with advises(r"cache_method=\.$"):
        epochs(fixed(RandomItself(), mode="shuffled"))
    loader = fixed(RandomItself(), mode="shuffled", cache_method="load")
    assert_cached(loader, "results of load", versions=3)


def test_a_getitem_that_converts_its_transforms_result():
    class Converting(Numbers):
        def __getitem__(self, index):
            return np.array(self.transform(self.load(index)))

    with advises("goes on working with its random transform's result.*cache_method="):
        epochs(fixed(Converting(lambda x: jitter(x).tolist())))
    loader = fixed(Converting(lambda x: jitter(x).tolist()), cache_method="load")
    assert_cached(loader, "results of load", versions=3)


def test_samples_that_require_gradients():
    class Learnt(Numbers):
        weight = nn.Parameter(torch.ones(1))

        def __getitem__(self, index):
            return self.weight * self.load(index)

    with advises(r"require gradients.*cache_method=\.$"):
        epochs(fixed(Learnt()))
    assert_cached(loader := fixed(Learnt(), cache_method="load"), "results of load", versions=1)
    sum(batch.sum() for batch in loader).backward()
    assert Learnt.weight.grad == sum(EVERY_SAMPLE)


def test_files_that_are_loaded_after_a_random_step(tmp_path):
    for index in EVERY_SAMPLE:
        (tmp_path / f"{index}.txt").write_text(str(index))

    def read(name):
        return torch.tensor([float(Path(name).read_text())])

    class Names(Numbers):
        def load(self, index):
            return str(tmp_path / f"{index}.txt")

    class Loading(Numbers):
        def load(self, index):
            return read(tmp_path / f"{index}.txt")

    with advises("only file names.*cache_method=. Or pass views="):
        epochs(fixed(Names(lambda name: jitter(read(name)))))
    assert_cached(fixed(Loading(jitter), cache_method="load"), "results of load", versions=3)
    assert_cached(fixed(Names(lambda name: jitter(read(name))), views=2), "batches", versions=2)


def test_a_method_that_is_never_called():
    class WithAnother(RandomItself):
        def read(self, index):
            return index

    with advises("the name of a method that __getitem__ calls"):
        epochs(fixed(WithAnother(), cache_method="read"))
    assert_cached(fixed(WithAnother(), cache_method="load"), "results of load", versions=3)


def test_a_path_for_samples_that_are_in_memory(tmp_path):
    class Rows(Numbers):
        rows = None

        def load(self, index):
            return self.rows[index]

    dataset = Rows(jitter)
    dataset.rows = torch.arange(float(SIZE))[:, None].repeat(1, 2)
    with advises("Leave out the path"):
        epochs(fixed(dataset, tmp_path / "pack"))
    assert_cached(fixed(dataset), "nothing", versions=3)


class Shifting(Numbers):
    shift = 0.0

    def __getitem__(self, index):
        return self.load(index) + self.shift

    def shifted(self, index):
        return self.load(index) + self.shift


def first_samples_under_a_growing_shift(loader):
    firsts = []
    for epoch in range(4):
        loader.dataset.shift = epoch / 8
        firsts.append(epochs(loader, 1)[0][0])
    return firsts


def test_a_dataset_that_changes_in_every_epoch():
    with advises("in your training loop.*reads nothing that changes.*cache_method="):
        expected = first_samples_under_a_growing_shift(fixed(Shifting()))
    loader = fixed(Shifting(), cache_method="load")
    assert first_samples_under_a_growing_shift(loader) == expected
    assert "Cached: results of load" in cache_info(loader)

    loader = fixed(Shifting())
    in_the_loop = [epochs((x + epoch / 8 for x in loader), 1)[0][0] for epoch in range(4)]
    assert in_the_loop == expected
    assert "Cached: batches" in cache_info(loader)


def test_a_named_method_that_changes_in_every_epoch():
    class CallingShifted(Shifting):
        def __getitem__(self, index):
            return self.shifted(index)

    with advises("Give cache_method the name of a method that .* reads nothing that changes"):
        expected = first_samples_under_a_growing_shift(
            fixed(CallingShifted(), cache_method="shifted")
        )
    loader = fixed(CallingShifted(), cache_method="load")
    assert first_samples_under_a_growing_shift(loader) == expected
    assert "Cached: results of load" in cache_info(loader)


class WithHiddenNoise(Numbers):
    """It turns random when a variable of the environment is set, which no trial can foresee."""

    def __getitem__(self, index):
        noise = int.from_bytes(os.urandom(2)) / 2**17 if "NOISY" in os.environ else 0
        return self.load(index) + noise


def test_a_check_that_finds_a_dataset_random(monkeypatch):
    unnamed, named = fixed(WithHiddenNoise()), fixed(WithHiddenNoise(), cache_method="load")
    epochs(unnamed, 1), epochs(named, 1)
    monkeypatch.setenv("NOISY", "1")
    with advises("did not see at first.*cache_method=. Or pass views="):
        epochs(unnamed)
    assert_cached(named, "results of load", versions=3)
    assert_cached(fixed(WithHiddenNoise(), views=2), "batches", versions=2)


def test_a_check_that_finds_the_data_changed_mends_the_cache_itself(monkeypatch):
    class Outside(Numbers):
        def __getitem__(self, index):
            return self.load(index) + float(os.getenv("SHIFT", "0"))

    epochs(loader := fixed(Outside()), 1)
    monkeypatch.setenv("SHIFT", "0.5")
    with advises("The cache is filled again"):
        assert epochs(loader, 1)[0][0] == 0.5
    assert_cached(loader, "batches", versions=1)


def test_a_few_samples_that_cannot_be_split():
    class RarelyRandom(Numbers):
        """Sample 5 is not among those that are tried before the first batch."""

        def __getitem__(self, index):
            sample = self.load(index)
            return self.transform(sample + torch.rand(()) / 4 if index == 5 else sample)

    def make(**options):
        return FixedLoader(DataLoader(RarelyRandom(torch.clone), 4, collate_fn=noisy), **options)

    def noisy(samples):
        return jitter(torch.stack(samples))

    with advises("Some samples of the dataset cannot be cached.*cache_method="):
        epochs(make())
    assert_cached(make(cache_method="load"), "results of load", versions=3)


@pytest.mark.skipif(not ctypes.util.find_library("c"), reason="It needs the C library's rand")
def test_a_generator_in_c_that_repeats_in_new_workers():
    library = ctypes.CDLL(ctypes.util.find_library("c"))

    class DrawingInC(Numbers):
        def __getitem__(self, index):
            return self.load(index) + library.rand() % 1000 / 2000

    def seed_it(_):
        library.srand(get_worker_info().seed % 2**31)

    def make(**options):
        forking = {"num_workers": 1, "multiprocessing_context": "fork"}
        return FixedLoader(DataLoader(DrawingInC(), 4, **forking, **options), cache_method="load")

    with advises("persistent_workers=True, or a worker_init_fn"):
        assert_cached(make(), "results of load", versions=1)
    assert_cached(make(persistent_workers=True), "results of load", versions=3)
    assert_cached(make(worker_init_fn=seed_it), "results of load", versions=3)


@pytest.mark.parametrize(
    ("transform", "unit", "count"), [(None, "batches", SIZE // 4), (jitter, "samples", SIZE)]
)
def test_a_full_cache(transform, unit, count, tmp_path, monkeypatch):
    dataset = Numbers(transform, width=1000)

    def holds_all(loader):
        epochs(loader)
        return f"Size: {count} {unit}" in cache_info(loader)

    with advises("a path to cache them all on disk, or raise max_memory"):
        assert not holds_all(fixed(dataset, max_memory="40kB"))
    assert holds_all(fixed(dataset, max_memory="400kB"))
    assert holds_all(fixed(dataset, tmp_path / "limited", max_memory="40kB"))

    monkeypatch.setattr(memory, "free_bytes", lambda device: 40_000)
    monkeypatch.setattr(memory, "_budgets", type(memory._budgets)())
    with advises(r"a path to cache them all on disk\.$"):
        assert not holds_all(fixed(dataset))
    assert holds_all(fixed(dataset, tmp_path / "unlimited"))


def test_a_full_cache_of_a_method():
    with advises("Have the method return less.*or raise max_memory"):
        epochs(fixed(RandomItself(width=1000), cache_method="load", max_memory="40kB"))
    for width, limit in ((10, "40kB"), (1000, "400kB")):
        epochs(loader := fixed(RandomItself(width=width), cache_method="load", max_memory=limit))
        assert f"Size: {SIZE} results" in cache_info(loader)


def test_a_stream_that_does_not_fit(tmp_path):
    source = DataLoader(Shuffling(seed=0), 4)
    with advises(r'cache it on disk with FixedLoader\(loader, "train.pack"\)'):
        epochs(FixedLoader(source, max_memory=100))
    assert_cached(FixedLoader(source, tmp_path / "pack", max_memory=100), "batches", versions=1)


def test_a_stream_that_varies():
    with advises("Pass views=1 .* or wrap a DataLoader on a map-style dataset"):
        epochs(FixedLoader(DataLoader(Shuffling(), 4)))
    assert_cached(FixedLoader(DataLoader(Shuffling(), 4), views=1), "batches", versions=1)
    assert_cached(fixed(Numbers()), "batches", versions=1)


def test_a_stream_that_resumes_elsewhere(tmp_path):
    def resumed_epoch(seed, path=None):
        def make():
            return FixedLoader(DataLoader(Shuffling(seed), 4), path, version=1, views=1)

        epochs(first := make(), 1)
        start = list(islice(first, 2))
        (second := make()).load_state_dict(first.state_dict())
        return epochs([*start, *second], 1)[0]

    with advises("Seed the stream, or cache it with a path and a version"):
        resumed_epoch(None)
    assert resumed_epoch(0) == resumed_epoch(None, tmp_path / "pack") == EVERY_SAMPLE


def test_ranks_for_a_source_that_cannot_be_sharded():
    batches = list(DataLoader(Numbers(), 4))
    with advises("Leave out both arguments, and give each rank its own part"):
        epochs(FixedLoader(batches, rank=0, world_size=2))
    parts = [batch for rank in range(2) for batch in FixedLoader(batches[rank::2])]
    assert epochs(parts, 1) == [EVERY_SAMPLE]


@pytest.mark.parametrize(
    "make",
    [
        lambda drop_last: DataLoader(Numbers(), 5, shuffle=True, drop_last=drop_last),
        lambda drop_last: DataLoader(
            Numbers(), batch_sampler=BatchSampler(RandomSampler(EVERY_SAMPLE), 5, drop_last)
        ),
    ],
)
def test_drop_last(make):
    with advises("drop_last=False on the DataLoader, or on its batch sampler.*mode='shuffled'"):
        epochs(FixedLoader(make(True)))
    assert_cached(FixedLoader(make(False)), "batches", versions=1)
    seen = epochs(FixedLoader(make(True), mode="shuffled"), 9)
    assert sorted({sample for epoch in seen for sample in epoch}) == EVERY_SAMPLE


def test_epochs_that_stop_early():
    def seen(loader):
        return {sample for _ in range(9) for sample in epochs(islice(loader, 4), 1)[0]}

    with advises("Use mode='reordered'"):
        assert len(seen(fixed(Numbers()))) == 16
    assert len(seen(fixed(Numbers(), mode="reordered"))) == SIZE


def test_views_that_evaluation_takes():
    def trained_views(sets_epoch):
        loader, seen = fixed(Numbers(jitter), views=2), set()
        for epoch in range(4):
            if sets_epoch:
                loader.set_epoch(epoch)
            seen.add(tuple(epochs(loader, 1)[0]))
            with torch.no_grad():
                epochs(loader, 1)
        return len(seen)

    with advises(r"Call loader.set_epoch\(epoch\) before each training epoch"):
        assert trained_views(sets_epoch=False) == 1
    assert trained_views(sets_epoch=True) == 2


def test_prepare_on_a_random_source():
    with advises("Pass views=1 if you mean that, or a larger number"):
        epochs(fixed(Numbers(jitter), prepare=torch.clone))
    for views in (1, 2):
        assert_cached(fixed(Numbers(jitter), prepare=torch.clone, views=views), "batches", views)


def test_a_random_prepare():
    with advises("Augment the batches after loading, or cache several with views="):
        epochs(fixed(Numbers(), prepare=jitter))
    assert_cached(fixed(Numbers(), prepare=jitter, views=2), "batches", versions=2)
    loader = fixed(Numbers())
    assert epochs(map(jitter, loader), 1) != epochs(map(jitter, loader), 1)


@pytest.mark.parametrize("make", [nn.Dropout, lambda: nn.BatchNorm1d(1, eps=1e-12)])
def test_a_model_in_training_mode_in_prepare(make):
    with advises(r"Keep that model in .eval\(\)"):
        epochs(fixed(Numbers(), prepare=make()))
    assert_cached(fixed(Numbers(), prepare=make().eval()), "batches", versions=1)


def test_weights_that_change_in_prepare():
    model = nn.Linear(1, 1, bias=False)
    epochs(loader := fixed(Numbers(), prepare=model), 1)
    nn.init.ones_(model.weight)
    with advises("Give prepare only frozen models, or make a new FixedLoader"):
        epochs(loader, 1)
    assert_cached(fixed(Numbers(), prepare=model), "batches", versions=1)


def test_two_loaders_of_batches_on_one_path(tmp_path):
    def take_turns(*paths):
        loaders = [fixed(Numbers(width=n), tmp_path / path) for n, path in enumerate(paths, 1)]
        for loader in loaders * 2:
            assert_cached(loader, "batches", versions=1)

    with advises("Give each loader a path of its own"):
        take_turns("shared", "shared")
    take_turns("one", "other")


def test_two_loaders_of_samples_on_one_path(tmp_path, capsys):
    def take_turns(*paths):
        datasets = [Numbers(jitter, width) for width in (1, 2)]
        for loader in [fixed(x, tmp_path / y) for x, y in zip(datasets, paths, strict=True)] * 2:
            assert_cached(loader, "samples", versions=3)

    with pytest.raises(PackError, match=r"cache their samples in .* a path of its own\.$"):
        take_turns("shared", "shared")
    assert "batch" not in capsys.readouterr().err.replace(str(tmp_path), "")
    take_turns("one", "other")


def test_damage_in_a_pack_of_samples(tmp_path, capsys):
    def damage():
        shard = min(path.glob("0*.safetensors"))
        data = bytearray(shard.read_bytes())
        data[len(data) // 2] ^= 1
        shard.write_bytes(data)

    path, dataset = tmp_path / "pack", Numbers(jitter, width=5000)
    epochs(loader := fixed(dataset, path), 1)
    damage()
    with pytest.raises(PackError, match=r"samples .* sample \d+ fails .* Delete that folder"):
        epochs(loader, 1)
    shutil.rmtree(path)
    assert_cached(fixed(dataset, path), "samples", versions=3)
    damage()
    assert_cached(fixed(dataset, path), "samples", versions=3)
    assert ": sample " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"view": 4}, TypeError, r"no argument 'view'. Did you mean views\?"),
        ({"max_mem": 4}, TypeError, r"Did you mean max_memory\?"),
        ({"num_workers": 4}, TypeError, "Give it to the DataLoader"),
        ({"in_order": False}, TypeError, "Give it to the DataLoader"),
        ({"colour": 4}, TypeError, "Its options are path, mode, "),
        ({"max_memory": 0.5}, ValueError, "counts bytes.*'0.5GB'"),
        ({"max_memory": 8.0}, ValueError, "counts bytes.*'8GB'"),
    ],
)
def test_a_wrong_argument_gets_what_was_meant(options, error, words):
    with pytest.raises(error, match=words):
        fixed(Numbers(), **options)


@pytest.mark.parametrize(("name", "value"), [("views", 3), ("mode", "shuffled"), ("max_memory", 9)])
def test_an_option_cannot_be_assigned(name, value):
    loader = fixed(Numbers())
    with pytest.raises(AttributeError, match=rf"FixedLoader\(loader, {name}=...\)"):
        setattr(loader, name, value)
    # Assigning to `mode` is refused only if the value is one of FixedLoader's modes. Any other
    # value is taken to be the script's own attribute, and is allowed.
    loader.mode = "train"
    assert loader.mode == "train"
