"""A pack's loader gives what a stock DataLoader over the dataset does, in every mode."""

import warnings
from collections import Counter
from itertools import islice, product

import pytest
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, default_collate

from fmgd_torch import FixedPartitionSampler, PackedShardDataset, pack
from fmgd_torch.packs.reading import batches, gathering
from fmgd_torch.packs.reading.local import LocalFile
from support.serving import serving
from tests.same import assert_same
from tests.test_released_formats import BATCHES, FORMAT_1

MODES = ("fixed", "reordered", "shuffled", "replacement")
RANKS = [{}, *({"split": s, "rank": 1, "world_size": 2} for s in ("samples", "batches"))]
UNEVEN = [[5, 0, 9], [1, 2], [11, 3, 4, 10, 6], [8, 7]]
UNFAIR = [[5, 0, 9], [0, 9], [11, 5, 5, 10], [5, 0], [5, 0, 9]]


def rows(size, width=3):
    return [
        (
            torch.full((width,), i / 2),
            i,
            f"é{i}" * (i % 3),
            torch.ones(0),
            torch.tensor(i * 1j).cdouble(),
        )
        for i in range(size)
    ]


def texts(size):
    return [(torch.arange(1, 2 + i % 4) + 10 * i, i) for i in range(size)]


def pad(samples):
    tokens = [x[x > 0] for x, _ in samples]
    return pad_sequence(tokens, batch_first=True), torch.tensor([int(y) for _, y in samples])


def sort_and_pad(samples):
    return pad(sorted(samples, key=lambda sample: -len(sample[0])))


def detection(samples):
    return tuple(zip(*samples, strict=True))


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options)


def assert_follows_its_sampler(make_loader, data, collate_fn=default_collate):
    """The loader, and a stock one built from its parts, give the samples that it names."""
    loader, twin, parts = make_loader(), make_loader(), make_loader()
    rebuilt = DataLoader(
        parts.dataset, batch_sampler=parts.batch_sampler, collate_fn=parts.collate_fn
    )
    for _ in range(2):
        expected = [collate_fn([data[i] for i in indices]) for indices in twin.batch_sampler]
        assert_same(list(loader), expected)
        assert_same(list(rebuilt), expected)


@pytest.mark.parametrize("width", [3, 700, 9000])
@pytest.mark.parametrize("where", ["copied", "mapped", "remote"])
def test_across_small_windows_and_shards(tmp_path, monkeypatch, where, width):
    data = rows(47, width)
    pack(data, tmp_path / "p", 5, seed=3, batches_per_shard=4)
    for module, name in [
        *product([batches], ["WINDOW_BYTES", "_MAPS_LAST_BYTES", "_REMOTE_MIXED_BYTES"]),
        *product([gathering], ["WINDOW_BYTES", "_LARGE_WINDOW_BYTES"]),
    ]:
        monkeypatch.setattr(module, name, 70 * (width + 30))
    monkeypatch.setattr(LocalFile, "run_bytes", 10_000)
    with serving(tmp_path) as server:
        path = f"{server.url}/p" if where == "remote" else tmp_path / "p"
        packed = PackedShardDataset(path, mmap=where == "mapped")
        for mode, ranks in product(MODES, RANKS):
            sampler = FixedPartitionSampler(data, 5, mode=mode, seed=3, **ranks)
            loader, stock = packed.loader(mode, **ranks), DataLoader(data, batch_sampler=sampler)
            for first_step in (0, 3):
                loader.set_epoch(first_step, first_step)
                sampler.set_epoch(first_step, first_step)
                assert_same(list(loader), list(stock))


@pytest.mark.parametrize("chosen", [UNEVEN, UNFAIR, None], ids=["uneven", "unfair", "drawn"])
def test_the_sampler_names_the_samples(tmp_path, mmap, chosen):
    data, options = rows(12), {"batches": chosen} if chosen else {"batch_size": 5}
    quietly(pack, data, tmp_path, batches_per_shard=2, **options)
    packed = PackedShardDataset(tmp_path, mmap=mmap)
    for mode, ranks in product(MODES, RANKS):
        options = {"seed": 0 if mode == "fixed" else 7, **ranks}
        assert_follows_its_sampler(lambda: packed.loader(mode, **options), data)  # noqa: B023


@pytest.mark.parametrize("chosen", [UNEVEN, UNFAIR], ids=["uneven", "unfair"])
def test_chosen_batches(tmp_path, chosen):
    packed = quietly(pack, range(12), tmp_path, batches=chosen)
    for mode in ("fixed", "reordered"):
        sampler = quietly(FixedPartitionSampler, 12, batches=chosen, mode=mode, seed=4)
        assert [y.tolist() for y in packed.loader(mode, seed=4)] == list(sampler)
    held = Counter(index for batch in chosen for index in batch)
    shuffled = list(packed.loader("shuffled"))
    assert (len(shuffled), Counter(torch.cat(shuffled).tolist())) == (len(chosen), held)
    assert set(torch.cat(list(packed.loader("replacement", batch_size=4))).tolist()) <= set(held)
    for index in range(12):
        if index in held:
            assert packed.samples[index] == index
        else:
            with pytest.raises(ValueError, match=f"Sample {index} is not in"):
                packed.samples[index]
    with pytest.raises(ValueError, match=r"chosen batches.*cannot use batch_size=3"):
        packed.loader(batch_size=3)


def test_a_state_knows_its_chosen_batches(tmp_path):
    one = quietly(pack, range(12), tmp_path / "one", batches=UNFAIR)
    other = quietly(pack, range(12), tmp_path / "other", batches=UNFAIR[::-1])
    for mode in MODES:
        loader, resumed = one.loader(mode), one.loader(mode)
        rest = iter(loader)
        next(rest)
        resumed.load_state_dict(state := loader.state_dict())
        assert_same(list(resumed), list(rest))
        with pytest.raises(ValueError, match="batches was"):
            other.loader(mode).load_state_dict(state)


def test_a_state_of_the_first_release_loads():
    state = {"size": 10, "batch_size": 4, "num_batches": None, "mode": "fixed", "seed": 0}
    state |= {"drop_last": False, "pack_seed": 0, "epoch": 2, "next_batch": 1}
    loader = PackedShardDataset(FORMAT_1 / "tiny.pack").loader()
    loader.load_state_dict(state)
    assert loader.state_dict() == state
    assert [batch["more"][0].tolist() for batch in loader] == BATCHES[1:]


@pytest.mark.parametrize("num_workers", [0, 1])
def test_padded_samples_are_collated_anew(tmp_path, mmap, num_workers):
    data = texts(12)
    pack(data, tmp_path, batches=UNEVEN, collate_fn=pad, batches_per_shard=3)
    packed = PackedShardDataset(tmp_path, mmap=mmap)
    for mode in ("reordered", "shuffled"):
        options = {"collate_fn": pad, "num_workers": num_workers}
        assert_follows_its_sampler(lambda: packed.loader(mode, **options), data, pad)  # noqa: B023
    with pytest.raises(ValueError, match="collate_fn that pads"):
        list(packed.loader("shuffled", batch_size=12))


def test_a_collate_fn_that_sorts(tmp_path, fmgd):
    data = texts(24)
    packed = pack(data, tmp_path, 6, collate_fn=sort_and_pad)
    with pytest.raises(ValueError, match="collate_fn"):
        packed.samples  # noqa: B018
    assert_follows_its_sampler(lambda: packed.loader("reordered", seed=2), data, sort_and_pad)
    halves = [batch for rank in (0, 1) for batch in packed.loader(rank=rank, world_size=2)]
    for epoch in (halves, packed.loader("shuffled", seed=1, collate_fn=pad)):
        found = [(x[x > 0], int(y)) for batch in epoch for x, y in zip(*batch, strict=True)]
        assert_same(sorted(found, key=lambda sample: sample[1]), data)
    assert "yes, in an order of collate_fn's" in fmgd("inspect", tmp_path)[1]


def test_an_entry_for_each_sample(tmp_path, mmap):
    data = [(torch.rand(3, 2 + i % 3, 2), {"boxes": torch.rand(i % 5, 4)}) for i in range(14)]
    pack(data, tmp_path, 4, collate_fn=detection, batches_per_shard=2)
    packed = PackedShardDataset(tmp_path, mmap=mmap)
    assert_same([packed.samples[i] for i in range(14)], data)
    workers = {"num_workers": 1, **RANKS[1]}
    for mode, options in [*product(MODES, RANKS), ("fixed", workers), ("shuffled", workers)]:
        assert_follows_its_sampler(lambda: packed.loader(mode, **options), data, detection)  # noqa: B023


def test_batches_with_no_sample_axis_go_whole_to_ranks(tmp_path):
    def join(samples):
        return torch.cat([x for x, _ in samples])

    data = texts(12)
    quietly(pack, data, tmp_path, batches=UNFAIR, collate_fn=join)
    packed = PackedShardDataset(tmp_path)
    assert_follows_its_sampler(lambda: packed.loader("reordered", **RANKS[2]), data, join)
    with pytest.raises(ValueError, match="split='batches'"):
        packed.loader(**RANKS[1])


def test_a_device_and_the_position(tmp_path):
    packed = pack(rows(12), tmp_path, 2)
    loader = packed.loader("reordered", device="meta", pin_memory=True)
    assert [batch[0].device.type for batch in islice(loader, 2)] == ["meta"] * 2
    assert loader.state_dict()["next_batch"] == 2
    with pytest.raises(ValueError, match="'gpu' cannot be used"):
        packed.loader(device="gpu")


def test_inspect_and_verify_both_formats(tmp_path, fmgd):
    quietly(pack, range(12), tmp_path, batches=UNFAIR, metadata={"samples": "mine"})
    for path, facts in {
        FORMAT_1 / "tiny.pack": ["format version 1", "batches 3, with batch_size=4"],
        tmp_path: ["version 2", "12, 7 left out, 9 repeats", "5 chosen, of 2 to 4", '"mine"'],
    }.items():
        described = " ".join(fmgd("inspect", path)[1].split())
        assert [fact for fact in facts if fact not in described] == []
        assert fmgd("verify", path)[0] == 0
    (index := next(tmp_path.glob("index*"))).write_bytes(b"damage")
    status, _, errors = fmgd("verify", tmp_path)
    assert (status, index.name in errors) == (1, True)
