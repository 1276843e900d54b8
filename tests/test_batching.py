import random

import numpy as np
import pytest
import torch

from fmgd_torch.batching import batches_by_length, stratified_batches
from fmgd_torch.sampler import FixedPartitionSampler


def assert_each_sample_once(batches, size):
    assert sorted(index for batch in batches for index in batch) == list(range(size))


def sampler_sizes(size, **batching):
    return [len(batch) for batch in FixedPartitionSampler(range(size), **batching)]


def test_a_seed_gives_the_same_batches_in_every_release():
    lengths, labels = [3, 1, 3, 2, 3, 1, 2, 3, 5, 3, 1], list("aabacabaaba")
    batches = batches_by_length(lengths, 3, seed=7)
    assert batches == [[7, 4, 0], [6, 3, 2], [10, 1, 5], [9, 8]]
    batches = batches_by_length(lengths, max_tokens=7, seed=7)
    assert batches == [[3, 2], [1, 5, 6], [8], [0, 9], [7, 4], [10]]
    batches = stratified_batches(labels, 3, seed=7)
    assert batches == [[1, 6, 0], [10, 2, 3], [7, 5, 9], [4, 8]]
    batches = stratified_batches(labels, num_batches=3, seed=7)
    assert batches == [[2, 1, 8, 9], [10, 7, 6, 0], [3, 4, 5]]
    rare = stratified_batches([1] * 6 + [0] * 9994, 10, seed=7)
    steps = [step for step, batch in enumerate(rare) if min(batch) < 6]
    assert steps == [104, 401, 510, 698, 807, 995]


def test_seeds_differ_and_the_global_generators_are_left_alone():
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before, values = states(), np.arange(100) % 3
    for choose in (batches_by_length, stratified_batches):
        first, second = (set(map(frozenset, choose(values, 10, seed=seed))) for seed in (0, 1))
        assert not first & second
    assert states() == before


# The sampler warns about a tiny last batch, which some of these random sizes give.
@pytest.mark.filterwarnings("ignore:.*num_batches")
def test_every_batch_has_its_slice_of_every_class_and_the_samplers_size():
    generator = np.random.default_rng(0)
    for seed in range(200):
        size, classes = int(generator.integers(1, 300)), int(generator.integers(1, 40))
        labels = generator.choice(classes, size, p=generator.dirichlet(np.full(classes, 0.4)))
        batching = {("batch_size", "num_batches")[seed % 2]: int(generator.integers(size)) // 3 + 1}
        batches = stratified_batches(labels, seed=seed, **batching)
        assert_each_sample_once(batches, size)
        assert list(map(len, batches)) == sampler_sizes(size, **batching)
        for batch in batches:
            counts = np.bincount(labels[batch], minlength=classes)
            shares = np.bincount(labels, minlength=classes) * len(batch) / size
            assert (abs(counts - shares) < 1).all()


@pytest.mark.parametrize("num_batches", [54, 100, 128, 210, 997])
def test_every_rare_class_is_spread_over_the_epoch(num_batches):
    counts = [2, 3, 5, 10, 17]
    labels = np.repeat(range(6), [*counts, 10 * num_batches - sum(counts)])
    for seed in range(5):
        batches = stratified_batches(labels, 10, seed=seed)
        for label, count in enumerate(counts):
            steps = [step for step, batch in enumerate(batches) if label in labels[batch]]
            gaps = np.diff([*steps, steps[0] + num_batches])
            assert num_batches / count / 5 < gaps.min() <= gaps.max() < 2.5 * num_batches / count


def test_a_stratified_batch_is_not_sorted_by_class():
    # Ranks take slices of a batch, so each slice should hold a mix of the classes.
    labels = np.repeat([0, 1], 500)
    for batch in stratified_batches(labels, 100):
        assert 10 < labels[batch[:50]].sum() < 40


def test_batches_by_length_are_runs_of_the_sorted_lengths():
    lengths = np.random.default_rng(0).integers(0, 50, 1020)
    batches = batches_by_length(lengths, 32)
    assert_each_sample_once(batches, 1020)
    assert list(map(len, batches)) == sampler_sizes(1020, batch_size=32)
    runs = [sorted(lengths)[start : start + 32] for start in range(0, 1020, 32)]
    assert sorted(sorted(lengths[batch]) for batch in batches) == runs


def test_a_budget_counts_padding_and_gives_the_fewest_batches():
    generator = np.random.default_rng(0)
    for seed in range(50):
        lengths = generator.integers(1, 30, generator.integers(1, 60), dtype=np.uint8)
        budget = int(generator.integers(30, 400))
        batches = batches_by_length(lengths, max_tokens=budget, seed=seed)
        assert_each_sample_once(batches, len(lengths))
        assert all(len(batch) * int(lengths[batch].max()) <= budget for batch in batches)
        fewest = [0]
        for end, width in enumerate(sorted(lengths.tolist()), 1):
            fewest.append(1 + min(fewest[i] for i in range(end) if (end - i) * width <= budget))
        assert len(batches) == fewest[-1]
    assert list(map(len, batches_by_length([0] * 8, max_tokens=4))) == [4, 4]


@pytest.mark.parametrize("batching", [{"batch_size": 40}, {"max_tokens": 400}])
def test_data_sorted_by_class_give_mixed_batches_in_no_order_of_length(batching):
    lengths, labels = np.tile([5, 6, 7, 8, 9], 1600), np.repeat([0, 1], 4000)
    batches = batches_by_length(lengths, **batching)
    assert all(0 < labels[batch].mean() < 1 for batch in batches if len(batch) > 20)
    widths = [lengths[batch].max() for batch in batches]
    assert abs(np.corrcoef(widths, range(len(widths)))[0, 1]) < 0.25


def test_any_kind_of_column_gives_the_same_batches():
    datasets, pandas = pytest.importorskip("datasets"), pytest.importorskip("pandas")
    numbers = np.random.default_rng(0).integers(1, 6, 50).tolist()
    names = ["edcba"[number - 1] for number in numbers]
    table = datasets.Dataset.from_dict({"number": numbers[::-1], "name": names[::-1]})
    table = table.select(range(49, -1, -1))
    tensor = torch.tensor(numbers)
    columns = [
        *(tuple(numbers), np.array(numbers, np.uint8), np.array(numbers, object)),
        *(tensor, tensor[:, None], tensor.bfloat16().requires_grad_(), list(tensor)),
        *(table["number"], table.with_format("torch")["number"]),
        pandas.Series(numbers, index=range(50, 0, -1)),
    ]
    for column in columns:
        assert batches_by_length(column, max_tokens=20) == batches_by_length(numbers, max_tokens=20)
    texts = [names, np.array(names), table["name"], pandas.Series(names, dtype="category")]
    mixed = [(1, "1", 2.5, "b", b"b")[number - 1] for number in numbers]
    for column in (*columns, *texts, mixed, iter(names)):
        batches = stratified_batches(column, 8)
        assert batches == stratified_batches(numbers, 8)
        assert type(batches[0][0]) is int


@pytest.mark.parametrize(
    ("lengths", "options", "message"),
    [
        ([3, 9, 12], {"max_tokens": 8}, r"Sample 2 has length 12.*max_tokens=8 \(2 of 3"),
        ([3], {}, "exactly one of batch_size and max_tokens"),
        ([3], {"batch_size": 1, "max_tokens": 8}, "exactly one of batch_size and max_tokens"),
        ([3], {"max_tokens": 0}, "max_tokens must be at least 1"),
        ([3], {"batch_size": 1, "seed": -1}, "seed must be at least 0"),
        ([3, -1], {"batch_size": 1}, "Sample 1 has length -1"),
        ([3, np.nan], {"batch_size": 1}, "Sample 1 has length nan"),
        ([3, None], {"batch_size": 1}, "sample 1 has None"),
        (["a text"], {"batch_size": 1}, "sample 0 has 'a text'"),
        ([[1, 2], [3]], {"batch_size": 1}, r"len\(ids\)"),
        ([], {"batch_size": 1}, "empty"),
        (100, {"batch_size": 1}, "an entry for each sample"),
    ],
)
def test_bad_lengths_are_refused(lengths, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        batches_by_length(lengths, **options)


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        ([0, 1], {}, "exactly one of batch_size and num_batches"),
        ([0, 1], {"num_batches": 3}, "too few"),
        ([0, np.nan], {"batch_size": 1}, "Sample 1 has no label"),
        (["a", "b", None], {"batch_size": 1}, "Sample 2 has no label"),
        (["a", np.nan], {"batch_size": 1}, "Sample 1 has no label"),
        (torch.eye(3), {"batch_size": 1}, "argmax"),
        ([{"label": 0}], {"batch_size": 1}, "numbers or strings"),
        ("label", {"batch_size": 1}, "an entry for each sample"),
    ],
)
def test_bad_labels_are_refused(labels, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        stratified_batches(labels, **options)
