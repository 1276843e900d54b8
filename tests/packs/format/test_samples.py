"""A batch is cut where its samples are, or not at all."""

import json
import random

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pack_sequence, pad_sequence
from torch.utils.data import default_collate

from fmgd_torch import FixedPartitionSampler, pack
from fmgd_torch.batch.flattener import Flattener
from fmgd_torch.batch.samples import rebatch, slice_batch, unbatch
from tests.packs.format.typed import (
    Colour,
    Features,
    Frozen,
    Name,
    Pair,
    Tagged,
    Tokens,
    assert_alike,
)


def sample(i):
    # Every fifth sample has no boxes, and `torch.tensor([])` makes its labels floats instead of
    # integers. So the tests also cover a field whose dtype differs between samples.
    target = {"boxes": torch.full((i % 5, 4), i), "labels": torch.tensor([i] * (i % 5)), "id": i}
    return torch.full((2, 2), i), target


def images(rows):
    return torch.stack([image for image, _ in rows])


def named(mapping):
    mapping.split = "train"
    return mapping


def unchanged(row):
    return row


# Each entry gives a collate_fn, the `axis` that `Flattener` should find for its batches, and a
# function that turns an original sample into the sample expected back from such a batch.
CUTTABLE = {
    "zip": (lambda rows: tuple(zip(*rows, strict=True)), ["entries", "entries"], unchanged),
    "list": (list, "entries", unchanged),
    "equal tensors": (lambda rows: [x for x, _ in rows], "entries", lambda row: row[0]),
    "stacked pair": (lambda rows: (images(rows), images(rows)), "rows", lambda r: (r[0], r[0])),
    "mixed": (lambda rows: (images(rows), [t for _, t in rows]), ["rows", "entries"], unchanged),
    "lists of lists": (
        lambda rows: {"ids": [t["labels"].tolist() for _, t in rows], "none": None},
        ["entries", "rows"],
        lambda row: {"ids": row[1]["labels"].tolist(), "none": None},
    ),
    "some missing": (
        lambda rows: [t["id"] or None for _, t in rows],
        "entries",
        lambda row: row[1]["id"] or None,
    ),
    "dataclass": (
        lambda rows: Pair(images(rows), [t for _, t in rows]),
        ["rows", "entries"],
        lambda row: Pair(*row),
    ),
    "named mapping": (
        lambda rows: named(Features(x=images(rows))),
        "rows",
        lambda row: named(Features(x=row[0])),
    ),
    "enums": (
        lambda rows: (images(rows), [Colour.RED] * len(rows)),
        "rows",
        lambda row: (row[0], Colour.RED),
    ),
}


def flattener_after(collate, *lists):
    flattener = Flattener()
    for rows in lists:
        flattener.flatten(collate(rows), len(rows))
    return flattener


@pytest.mark.parametrize("name", CUTTABLE)
@pytest.mark.parametrize("size", [1, 2, 3, 40])
def test_cutting_equals_collating_the_same_samples(name, size):
    collate, axis, as_sample = CUTTABLE[name]
    rng, rows = random.Random(size), [sample(i) for i in range(size)]
    flattener = flattener_after(collate, rows, [sample(1)] * (3 if size == 2 else 2))
    assert flattener.axis == axis
    assert flattener.stacked <= (axis == "rows")
    batch = collate(rows)
    assert_alike(unbatch(batch, axis), list(map(as_sample, rows)))
    start, stop = sorted(rng.sample(range(size + 1), 2))
    assert_alike(slice_batch(batch, axis, slice(start, stop)), collate(rows[start:stop]))
    chosen = rng.choices(range(size), k=5)
    slices = [slice_batch(batch, axis, slice(i, i + 1)) for i in chosen]
    assert_alike(rebatch(slices, axis), collate([rows[i] for i in chosen]))


@pytest.mark.parametrize("name", CUTTABLE)
@pytest.mark.parametrize("size", [2, 4])
def test_a_pack_gives_the_samples_and_sharding_of_the_original(tmp_path, name, size):
    collate, _, as_sample = CUTTABLE[name]
    dataset = [sample(i) for i in range(12)]
    packed = pack(dataset, tmp_path / "p", size, collate_fn=collate, progress=False)
    assert_alike([packed.samples[i] for i in range(12)], list(map(as_sample, dataset)))
    for mode in ("fixed", "shuffled"):
        share = {"mode": mode, "rank": 1, "world_size": 2}
        batches = FixedPartitionSampler(12, size, **share)
        expected = [collate([dataset[i] for i in batch]) for batch in batches]
        assert_alike(list(packed.loader(**share)), expected)


@pytest.mark.parametrize("name", CUTTABLE)
def test_the_count_is_found_when_it_is_not_given(name):
    collate, axis, _ = CUTTABLE[name]
    flattener = Flattener()
    flattener.probe(collate([sample(i) for i in range(3)]), 3)
    for size in (5, 2, 1, 4):
        flattener.flatten(collate([sample(i) for i in range(size)]))
        assert (flattener.count, flattener.axis) == (size, axis)


@pytest.mark.parametrize(
    "collate",
    [
        lambda rows: pad_sequence([x[0] for x, _ in rows]),
        lambda rows: pack_sequence([torch.ones(1)] * len(rows)),
        lambda rows: torch.eye(len(rows)).to_sparse(),
        lambda rows: (images(rows), len(rows)),
        lambda rows: (torch.ones(7), torch.ones(2, 9)),
        lambda rows: images(rows).shape,
        lambda rows: [None] * len(rows),
    ],
)
def test_batches_without_an_axis(collate):
    rows = [sample(i) for i in range(4)]
    assert flattener_after(collate, rows[:2], rows).axis is None


def test_subclasses_of_str_are_rows():
    flattener = flattener_after(default_collate, [(1, Name("a")), (2, Name("b")), (3, Name("c"))])
    assert (flattener.axis, flattener.stacked) == ("rows", True)


@pytest.mark.parametrize("other", [np.str_, Name, lambda text: Colour.RED, lambda text: None])
def test_a_column_of_mixed_text_keeps_its_axis(tmp_path, other):
    names = ["a", other("b")] * 4
    dataset = [{"x": i, "name": name} for i, name in enumerate(names)]
    # The default collate_fn chooses how to collate a column from the type of the batch's first
    # sample. The batches are given by hand so that each one begins with a plain str.
    packed = pack(dataset, tmp_path / "p", batches=[range(4), range(4, 8)], progress=False)
    assert_alike([packed.samples[i]["name"] for i in range(8)], names)
    for batch in packed.loader("shuffled"):
        assert_alike(batch["name"], [names[i] for i in batch["x"]])


@pytest.mark.parametrize("attribute", [4, torch.zeros(4)], ids=["number", "rows by chance"])
@pytest.mark.parametrize(
    ("wrap", "plain"),
    [
        (lambda x: Features(x=x), lambda x: {"x": x}),
        (lambda x: Frozen(items={"x": x}), lambda x: {"x": x}),
        (lambda x: Tokens([x]), lambda x: [x]),
        (lambda x: x.as_subclass(Tagged), unchanged),
    ],
)
def test_attributes_without_rows_leave_the_plain_type_to_cut(
    tmp_path, monkeypatch, wrap, plain, attribute
):
    def collate(rows):
        batch = wrap(torch.tensor(rows))
        batch.tokens = attribute
        return batch

    monkeypatch.setattr("fmgd_torch.batch.kinds.objects._warned", set())
    packed = pack(range(12), tmp_path / "p", 4, collate_fn=collate, progress=False)
    assert_alike(list(packed), list(map(collate, FixedPartitionSampler(12, 4))))
    with pytest.warns(UserWarning, match="samples and slices come as a plain"):
        assert_alike(packed.samples[5], plain(torch.tensor(5)))
    for mode in ("fixed", "shuffled"):
        share = {"mode": mode, "rank": 1, "world_size": 2}
        expected = [plain(torch.tensor(batch)) for batch in FixedPartitionSampler(12, 4, **share)]
        assert_alike(list(packed.loader(**share)), expected)


def test_no_sample_gets_the_attribute_of_another(tmp_path, monkeypatch):
    monkeypatch.setattr("fmgd_torch.batch.kinds.objects._warned", set())
    dataset = [Features(x=i) for i in range(8)]
    for i, row in enumerate(dataset):
        # The default collate_fn keeps only the `path` of each batch's first sample.
        row.path = f"{i}.jpg"
    packed = pack(dataset, tmp_path / "p", 4, progress=False)
    with pytest.warns(UserWarning, match="plain dict"):
        assert_alike(packed.samples[5], {"x": torch.tensor(5)})
    expected = list(FixedPartitionSampler(8, 4, mode="shuffled"))
    assert [batch["x"].tolist() for batch in packed.loader("shuffled")] == expected


def test_one_batch_size_alone_does_not_show_entries():
    graph = torch.ones(7, 3), torch.ones(2, 9)
    assert flattener_after(lambda rows: graph, [0, 1], [2, 3]).axis is None
    assert flattener_after(default_collate, [(0, 1), (2, 3)]).axis == "rows"


def test_findings_of_several_writers_are_joined():
    rows = [sample(i) for i in range(1, 4)]
    first, second = flattener_after(list, rows), flattener_after(list, rows[:2])
    assert first.axis is second.axis is None
    for other in (second, Flattener()):
        first.merge(json.loads(json.dumps(other.findings())))
    assert first.axis == "entries"
    first.merge(flattener_after(len, rows).findings())
    assert first.axis is None


def test_rows_that_differ_are_not_joined():
    for other in (torch.ones(1, 3), torch.ones(1, 2, dtype=torch.int64), {"x": torch.ones(1, 2)}):
        with pytest.raises(ValueError, match="collate_fn that pads"):
            rebatch([torch.ones(1, 2), other], "rows")
