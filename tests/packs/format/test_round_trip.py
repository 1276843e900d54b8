"""Whatever DataLoader would have collated comes back from a pack."""

import pickle
import random
from collections import OrderedDict, namedtuple

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset

from fmgd_torch import FixedPartitionSampler, PackedShardDataset, pack
from fmgd_torch.packs.reading.dataset import read_runs
from tests.same import assert_same

Pair = namedtuple("Pair", "left right")
MODES = ["fixed", "reordered", "shuffled", "replacement"]
DTYPES = [
    *(torch.bool, torch.uint8, torch.uint16, torch.uint32, torch.uint64),
    *(torch.int8, torch.int16, torch.int32, torch.int64),
    *(torch.float16, torch.bfloat16, torch.float32, torch.float64),
    *(torch.float8_e4m3fn, torch.float8_e5m2, torch.complex64, torch.complex128),
]


def expected(dataset, collate_fn=None, **options):
    sampler = FixedPartitionSampler(dataset, **options)
    return DataLoader(dataset, batch_sampler=sampler, collate_fn=collate_fn)


def mixed_dataset(size):
    return [
        {
            "x": torch.full((2, 3), float(i)),
            "nest": (i, Pair(np.arange(4) + i, i / 2), [f"é{i}\0" * (i % 3), bytes([i % 256]) * i]),
            7: torch.zeros(0),
        }
        for i in range(size)
    ]


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_every_dtype(tmp_path, dtype):
    dataset = TensorDataset(torch.arange(30).view(10, 3).to(dtype))
    packed = pack(dataset, tmp_path / "p", batch_size=4)
    assert_same(list(packed), list(expected(dataset, batch_size=4)))
    assert_same(packed.samples[7], list(dataset[7]))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("num_workers", [0, 2])
def test_loader_equals_the_sampler_on_the_original(tmp_path, mode, num_workers):
    dataset = mixed_dataset(23)
    packed = pack(dataset, tmp_path / "p", 5, seed=3, num_workers=num_workers, batches_per_shard=2)
    loader = packed.loader(mode=mode, num_workers=num_workers)
    by_sample = expected(packed.samples, batch_size=5, seed=3, mode=mode)
    original = expected(dataset, batch_size=5, seed=3, mode=mode)
    assert isinstance(loader, DataLoader)
    assert len(loader) == 5
    for _ in range(2):
        batches = list(original)
        assert_same(list(loader), batches)
        assert_same(list(by_sample), batches)


@pytest.mark.filterwarnings("ignore:.*last batch of one")
@pytest.mark.parametrize("seed", range(25))
def test_random_packs(tmp_path, seed):
    rng = random.Random(seed)
    size, width = rng.randint(1, 60), rng.choice([1, 7, 3000, 9001])
    x = torch.randn(size, width, generator=torch.Generator().manual_seed(seed))
    dataset = list(zip(x.to(rng.choice(DTYPES[-8:-4])), map(str, range(size)), strict=True))
    options = {rng.choice(["batch_size", "num_batches"]): rng.randint(1, size), "seed": seed}
    packed = pack(dataset, tmp_path / "p", batches_per_shard=rng.choice([None, 1, 3]), **options)
    batches = list(expected(dataset, **options))
    assert_same(list(packed), batches)
    assert_same([packed[i - len(packed)] for i in range(len(packed))], batches)
    for _ in range(2):  # The second round reads blocks whose checksums have already been verified.
        assert_same([packed.samples[i] for i in range(size)], list(map(list, dataset)))
    world_size = rng.randint(1, len(batches[-1][0]))
    for mode in MODES:
        share = {"mode": mode, "rank": rng.randrange(world_size), "world_size": world_size}
        assert_same(list(packed.loader(**share)), list(expected(dataset, **options, **share)))


def odd_collate(indices):
    return OrderedDict(
        ragged=[torch.ones(i) for i in indices],
        ids=list(indices),
        longest=max(indices),
        name="batch",
        total=torch.tensor(sum(indices)),
        array=np.array(indices, dtype=">i4").astype("int32")[::-1],
        mean=np.float64(0.5),
        empty=([], {}, None),
        transposed=torch.arange(6.0, requires_grad=True).view(2, 3).T.detach(),
    )


def test_any_nest_comes_back_but_has_no_samples(tmp_path):
    packed = pack(range(11), tmp_path / "p", 4, collate_fn=odd_collate)
    batches = list(expected(range(11), odd_collate, batch_size=4))
    assert_same(list(packed), batches)
    assert_same(list(packed.loader()), batches)
    for refused in (
        lambda: packed.samples,
        lambda: packed.loader(mode="shuffled"),
        lambda: packed.loader(rank=0, world_size=2),
    ):
        with pytest.raises(ValueError, match="no leading sample axis"):
            refused()


def test_a_square_time_major_batch_is_not_mistaken_for_rows(tmp_path):
    packed = pack(list(torch.rand(8, 4)), tmp_path / "p", 4, collate_fn=pad_sequence)
    with pytest.raises(ValueError, match="no leading sample axis"):
        packed.samples[0]


def pad(texts):
    return pad_sequence(texts, batch_first=True)


def test_text_padded_per_batch(tmp_path):
    texts = [torch.full((i + 1,), i + 1) for i in range(12)]
    packed = pack(texts, tmp_path / "p", 3, collate_fn=pad)
    assert_same(list(packed), list(expected(texts, pad, batch_size=3)))
    with pytest.raises(ValueError, match="collate_fn that pads"):
        list(packed.loader(mode="replacement"))
    rows = [row for batch in packed.loader("shuffled", seed=1, collate_fn=pad) for row in batch]
    assert sorted(int(row.sum()) for row in rows) == [i * i for i in range(1, 13)]


def test_a_namedtuple_whose_class_is_gone_still_crosses_processes(tmp_path):
    local = namedtuple("Local", "a b")
    batch = pack([local(1, 2)] * 2, tmp_path / "p", 2)[0]
    assert pickle.loads(pickle.dumps(batch)).b.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (object(), r"batch\['x'\] is a object"),
        (torch.empty(2, device="meta"), "meta tensor"),
        (np.array(["a"]), "array of <U1"),
        ({1.5: 3}, r"key 1.5"),
    ],
)
def test_what_cannot_be_stored_is_named(tmp_path, value, message):
    with pytest.raises(TypeError, match=message):
        pack(range(4), tmp_path / "p", 2, collate_fn=lambda _: {"x": value})
    assert not list(tmp_path.iterdir())


def test_runs_join_consecutive_batches(tmp_path):
    packed = pack(TensorDataset(torch.rand(23, 2)), tmp_path / "p", 5, batches_per_shard=3)
    runs = list(read_runs(packed))
    assert [starts.tolist() for _, starts in runs] == [[0, 5, 10, 15], [0, 5, 8]]
    assert torch.equal(torch.cat([x for (x,), _ in runs]), torch.cat([x for (x,) in packed]))


def test_metadata_and_bounds(tmp_path):
    pack(range(6), tmp_path / "p", 2, metadata={"classes": ["é"]})
    packed = PackedShardDataset(str(tmp_path / "p"))
    assert (packed.metadata, packed.num_samples, len(packed)) == ({"classes": ["é"]}, 6, 3)
    with pytest.raises(IndexError, match="3 batches"):
        packed[3]
    with pytest.raises(IndexError, match="6 samples"):
        packed.samples[-7]
