"""Whatever the stock loader would do anew in each epoch is done anew, unless `views` says not."""

import random
from itertools import chain, islice

import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, WeightedRandomSampler
from torchvision.transforms import v2

from fmgd_torch import CacheWarning, FixedLoader, FixedPartitionSampler, cache_info
from tests.fixed_loader.data import Counted, lists, samples
from tests.same import assert_same
from tests.saving import through_a_file
from tests.transforms.augmenting import Photos, reads


def augmenting(**options):
    steps = [v2.Resize(10), v2.RandomCrop(6), v2.ToImage(), v2.ToDtype(torch.float32, scale=True)]
    return DataLoader(Photos(v2.Compose(steps), size=240), 8, shuffle=True, **options)


def photos_and_labels(loader):
    return map(torch.cat, zip(*loader, strict=True))


def test_fixed_batches_are_augmented_afresh_from_cached_samples(path):
    loader = FixedLoader(augmenting(), path)
    first, labels = photos_and_labels(loader)
    reads.clear()
    second, again = photos_and_labels(loader)
    assert labels.tolist() == again.tolist() == [*chain(*FixedPartitionSampler(240, 8))]
    # There are 30 possible crops, so a few of the 240 photos get the same one twice by chance.
    assert (first == second).flatten(1).all(1).sum() < 30
    assert reads.total() <= 8
    info = cache_info(loader)
    assert "Cached: samples, after loading, Resize\nSize: 240 samples" in info
    assert "RandomCrop, ToImage, ToDtype, collate_fn, because RandomCrop is random" in info


@pytest.mark.parametrize("workers", [0, 1])
def test_a_resumed_run_gets_the_same_draws_and_another_script_seed_other_ones(workers):
    def make(seed):
        torch.manual_seed(seed)
        return FixedLoader(augmenting(num_workers=workers), mode="shuffled")

    batches = iter(unbroken := make(0))
    start = list(islice(batches, 7))
    resumed = make(1)
    resumed.load_state_dict(through_a_file(unbroken.state_dict()))
    assert_same([*resumed, *resumed], [*batches, *unbroken])
    assert_same(next(iter(make(0))), start[0])
    assert not torch.equal(next(iter(make(1)))[0], start[0][0])


def test_a_weighted_sampler_reaches_all_samples_and_reads_each_once():
    sampler, dataset = WeightedRandomSampler([1] * 950 + [19] * 50, 1000), Counted(1000)
    loader = FixedLoader(DataLoader(dataset, 50, sampler=sampler))
    torch.manual_seed(0)
    assert {index for _ in range(20) for index in samples(loader)} == set(range(1000))
    assert dataset.reads < 1000 + 20 * 8 + 200


def test_a_new_loader_in_each_epoch_draws_anew():
    sources = (
        DataLoader(range(2000), 10, sampler=RandomSampler(range(2000), num_samples=100))
        for _ in range(2)
    )
    first, second = (samples(FixedLoader(source)) for source in sources)
    assert first != second


def test_a_sampler_that_adapts_within_an_epoch_is_not_read_ahead():
    class Hardest:
        index = 0

        def __iter__(self):
            return ([self.index] for _ in range(4))

    sampler, seen = Hardest(), []
    for batch in FixedLoader(DataLoader(range(9), batch_sampler=sampler)):
        seen.append(batch.item())
        sampler.index += 2
    assert seen == [0, 2, 4, 6]


def test_shuffled_is_the_samplers_mode_and_reads_each_sample_once(path):
    loader = FixedLoader(DataLoader(dataset := Counted(400), 8, True), path, mode="shuffled")
    sampler = FixedPartitionSampler(400, 8, mode="shuffled")
    for _ in range(3):
        assert lists(loader) == list(sampler)
    assert dataset.reads <= 400 + 60


class Clips(Counted):
    frame = 0

    def set_epoch(self, epoch):
        self.frame = epoch

    def __getitem__(self, index):
        return 100 * self.frame + index


@pytest.mark.parametrize("workers", [0, 1])
def test_a_dataset_that_changes_in_every_epoch(path, workers):
    loader, seen = FixedLoader(DataLoader(Clips(64), 8, True, num_workers=workers), path), set()
    with pytest.warns(CacheWarning, match="dataset.frame was 1 and is now 2") as caught:  # noqa: PT031
        for epoch in range(5):
            loader.dataset.set_epoch(epoch)
            seen.update(samples(loader))
    # Forking the workers can give DeprecationWarnings, which are not ours.
    ours = [one for one in caught if one.category is not DeprecationWarning]
    assert (len(seen), len(ours)) == (320, 1)


def test_progressive_resizing():
    loader = FixedLoader(augmenting())
    for side in (6, 6, 4, 5, 7):
        loader.dataset.tf.transforms[1] = v2.RandomCrop(side)
        reads.clear()
        assert {x.shape[-1] for x, _ in loader} == {side}
    assert reads.total() < 60


def test_a_rare_class_that_is_augmented_is_not_frozen(path):
    class Rare(Counted):
        def __getitem__(self, index):
            return float(index) + (random.random() if index == 123 else 0)

    for _ in ("writes", "reuses"):
        loader = FixedLoader(DataLoader(Rare(400), 8, shuffle=True), path)
        with pytest.warns(CacheWarning, match="cannot be cached"):
            assert len({samples(loader)[123] for _ in range(3)}) == 3


def test_a_dataset_that_takes_turns_between_versions_is_not_frozen():
    class Rotating(Counted):
        def __getitem__(self, index):
            return 100 * (self.reads % 4) + super().__getitem__(index)

    with pytest.warns(CacheWarning, match="other samples each time"):
        list(FixedLoader(DataLoader(Rotating(), 8)))


def test_a_masking_collator_masks_anew_on_cached_samples(path):
    def mask(rows):
        batch = torch.tensor(rows)[:, None].repeat(1, 20)
        return batch.masked_fill_(torch.rand(batch.shape) < 0.15, -1)

    loader = FixedLoader(DataLoader(dataset := Counted(400), 8, True, collate_fn=mask), path)
    first, second = (torch.cat(list(loader)) for _ in range(2))
    assert torch.equal(first.amax(1), second.amax(1))
    assert (first != second).float().mean() == pytest.approx(2 * 0.15 * 0.85, abs=0.03)
    assert dataset.reads <= 400 + 60


class SeedsOnFirstUse:
    """As transformers' masking collator does, when it is given a seed."""

    generator = None

    def __call__(self, rows):
        self.generator = self.generator or torch.Generator().manual_seed(3)
        return torch.rand(len(rows), generator=self.generator)


@pytest.mark.parametrize("workers", [0, 1])
def test_a_generator_that_is_made_in_each_worker_draws_anew(workers):
    loader = FixedLoader(DataLoader(range(8), 4, collate_fn=SeedsOnFirstUse(), num_workers=workers))
    assert len(torch.cat([*loader, *loader, *loader]).unique()) == 24


def test_timms_loader_varies_and_obeys_its_switch():
    from timm.data import FastCollateMixup, create_loader

    def transformed(dataset, image, index):
        return dataset.transform(image), index

    mixup, cpu = FastCollateMixup(num_classes=240, label_smoothing=0), torch.device("cpu")
    options = {"auto_augment": "rand-m9", "re_prob": 0.5, "collate_fn": mixup, "num_workers": 0}
    options |= {"device": cpu, "persistent_workers": False, "is_training": True}
    loader = FixedLoader(
        create_loader(Photos(None, transformed, size=240), (3, 8, 8), 8, **options)
    )
    first, mixed = photos_and_labels(loader)
    loader.mixup_enabled = False
    reads.clear()
    second, labels = photos_and_labels(loader)
    assert (mixed.amax(1).min() < 1, labels.amax(1).min()) == (True, 1)
    # Some of the 240 photos are read again, to probe for randomness and to check the cache.
    assert reads.total() < 120
    assert not torch.equal(second, next(photos_and_labels(loader)))
    assert first.dtype == torch.float32


class Noisy(IterableDataset):
    passes = 0

    def __iter__(self):
        self.passes += 1
        return iter(random.Random(self.passes).sample(range(12), 12))


def test_a_stream_that_varies_is_left_to_vary(path):
    loader, stock = FixedLoader(DataLoader(Noisy(), 4), path), DataLoader(Noisy(), 4)
    with pytest.warns(CacheWarning, match="views=1") as caught:
        assert [lists(loader) for _ in range(3)] == [lists(stock) for _ in range(3)]
    assert (len(caught), "Cached: nothing" in cache_info(loader)) == (1, True)


def test_a_source_that_cannot_be_checked_is_said_to_be_so():
    list(loader := FixedLoader(iter([1, 2])))
    assert "cannot be checked" in cache_info(loader)


@pytest.mark.parametrize("max_memory", [None, 0])
def test_views_repeat_in_turn_bit_for_bit_whatever_the_script_draws(path, max_memory):
    def make(**options):
        sampler = WeightedRandomSampler([1] * 240, 16)
        source = DataLoader(augmenting().dataset, 8, sampler=sampler)
        return FixedLoader(source, views=2, **options)

    loader = make(path=path, max_memory=max_memory)
    epochs = [list(loader) for _ in range(4)]
    assert_same(epochs[:2], epochs[2:])
    assert epochs[0][0][1].tolist() != epochs[1][0][1].tolist()
    torch.seed()
    (other := make(path=path)).set_epoch(5)
    assert_same(list(other), epochs[1])


def test_prepare_runs_once_for_each_view():
    calls = []
    loader = FixedLoader(augmenting(), views=3, prepare=lambda batch: calls.append(1) or batch)
    assert len([batch for _ in range(7) for batch in loader]) == 7 * 30
    assert len(calls) == 3 * 30


@pytest.mark.parametrize("make", [augmenting, lambda: DataLoader(torch.rand(240, 500), 8, True)])
@pytest.mark.parametrize("mode", ["fixed", "reordered"])
def test_max_memory_never_changes_the_batches(make, mode):
    def epochs(source, **options):
        torch.manual_seed(0)
        loader = FixedLoader(source, mode=mode, **options)
        return [*loader, *loader]

    source = make()
    with pytest.warns(CacheWarning, match="raise max_memory") as caught:
        assert_same(epochs(source, max_memory="50kB"), epochs(source))
    assert len(caught) == 1


@pytest.mark.parametrize("option", [{"views": 2}, {"prepare": torch.neg}])
def test_shuffled_refuses_finished_batches(option):
    with pytest.raises(ValueError, match=f"Leave out {next(iter(option))}"):
        FixedLoader(DataLoader(range(4)), mode="shuffled", **option)


@pytest.mark.parametrize(("step_seconds", "is_slight"), [(1, False), (100, True)])
def test_cache_info_gives_the_time_spent_waiting(monkeypatch, step_seconds, is_slight):
    class Clock:
        now = 0

    def slow(rows):
        Clock.now += 1
        return rows

    monkeypatch.setattr("fmgd_torch.fixed_loader.info.perf_counter", lambda: Clock.now)
    loader = FixedLoader([[1], [2], [3]], prepare=slow)
    assert "Nothing is cached yet" in cache_info(loader)
    for _ in range(3):
        for _ in loader:
            Clock.now += step_seconds
    info = cache_info(loader)
    assert f"3 s of the first epoch's {3 + 2 * step_seconds} s, and 0 s of the latest" in info
    assert ("loading can save little" in info) == is_slight
