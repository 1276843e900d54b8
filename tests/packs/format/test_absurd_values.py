"""Files whose checksums pass, but which no writer made, end in a PackError and nothing worse."""

import copy
import json
import random
from contextlib import suppress

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.numpy import save
from xxhash import xxh3_64_hexdigest

from fmgd_torch import PackedShardDataset, PackError
from fmgd_torch.batch.inline import INLINE, inline_fields
from fmgd_torch.batch.structure import flatten
from fmgd_torch.chosen_partition import ChosenPartition
from fmgd_torch.packs.format.manifest import Manifest
from fmgd_torch.packs.format.shard import ShardWriter
from fmgd_torch.packs.reading.reports import describe, verify
from tests.packs.format.test_damage import edit_manifest, flip
from tests.packs.format.typed import Colour, Doubled, Features, Pair, Span

# When a stored class cannot be found, the pack warns and returns a plain value.
pytestmark = pytest.mark.filterwarnings("ignore:A pack holds")
SHARD, INDEX = "00000.safetensors", "index.safetensors"
X = torch.arange(6.0).view(2, 3)
TYPED = {
    "objects": Pair(Doubled(X), Features(a=[Colour.RED] * 2, b=Span(1, None))),
    ("odd", 1): (X.to_sparse(), X.shape, Image.new("P", (2, 2)), "text", [b"a", b"b"]),
}
ABSURD = [
    *(None, True, -1, 0, 1, 3, 2**31, 2**63, 10**30, 0.5, "", "x", [], {}, [[]], [0, 2**40]),
    *([2**40, 0], [-1, -6], [1] * 70, "tensor", "inline", "object", "none", "str", "entries"),
    *(["os", "system"], ["builtins", "object"], ["tempfile", "_TemporaryFileCloser"], INLINE),
]


def write(folder, structure, fields, **options):
    """Two equal batches of two chosen samples."""
    writer = ShardWriter(structure)
    writer.add(fields)
    writer.add(fields)
    partition = ChosenPartition.of(5, [[4, 0], [1, 2]])
    shards = [writer.write(folder / SHARD)]
    manifest = Manifest(partition, bool(options), {}, shards, **options)
    for name, data in manifest.files().items():
        (folder / name).write_bytes(data)


def edit_layout(folder, change):
    data = (folder / SHARD).read_bytes()
    end = 8 + int.from_bytes(data[:8], "little")
    table = json.loads(data[8:end])
    layout = json.loads(table["__metadata__"]["fmgd-pack"])
    change(layout)
    text = json.dumps(table | {"__metadata__": {"fmgd-pack": json.dumps(layout)}}).encode()
    header = len(text).to_bytes(8, "little") + text
    (folder / SHARD).write_bytes(header + data[end:])
    entry = {
        "bytes": len(header) + len(data) - end,
        "header_bytes": len(header),
        "header_checksum": xxh3_64_hexdigest(header),
    }
    edit_manifest(folder, lambda content: content["shards"][0].update(entry))


def places(tree):
    for key in list(tree) if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list) and key != "checksums":
            yield from places(tree[key])


def spoil(tree, rng):
    parent, key = rng.choice(list(places(tree)))
    if rng.random() < 0.15:
        del parent[key]
    else:
        parent[key] = copy.deepcopy(rng.choice(ABSURD))


def is_refused(folder):
    """Read it in every way. Any error but a PackError fails the test."""
    for report in (describe, lambda path: verify(path, progress=False)):
        with suppress(PackError):
            report(str(folder))
    try:
        packed = PackedShardDataset(folder)
        assert len([*packed, packed[1], *packed.loader("reordered")]) == 5
    except PackError as error:
        assert str(folder) in str(error)  # noqa: PT017
        return True
    return False


@pytest.mark.parametrize("where", ["manifest", "header", "inline"])
def test_one_value_is_replaced_at_random(tmp_path, where, monkeypatch):
    monkeypatch.setattr("fmgd_torch.packs.format.shard.flush_to_disk", lambda path: None)
    rng, refusals = random.Random(0), 0
    for _ in range(tries := 100):
        structure, fields = flatten(TYPED)
        if where == "inline":
            text, data = inline_fields(structure, fields)
            spoil(layout := json.loads(text.item()), rng)
            structure, fields = INLINE, [np.array(json.dumps(layout), object), data]
        write(tmp_path, structure, fields)
        if where != "inline":
            edit = edit_manifest if where == "manifest" else edit_layout
            edit(tmp_path, lambda content: spoil(content, rng))
        refusals += is_refused(tmp_path)
    # Not every change is refused, because some values, such as a seed or a key, may be anything.
    assert refusals > tries / 2


def chain_of(depth):
    return {"type": "list", "children": [chain_of(depth - 1)]} if depth else flatten(X)[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"structure": chain_of(65)}, "nested over 64 deep"),
        ({"structure": {"type": "pickle", "children": [chain_of(0)]}}, "no node of type 'pickle'"),
        ({"structure": {"type": "array", "dtype": "object"}}, "no field of type"),
        ({"runs": [{"batches": 2, "shapes": [[-2, -3]]}]}, "cannot have the shape"),
    ],
)
def test_an_absurd_header(tmp_path, change, message):
    write(tmp_path, *flatten(X))
    edit_layout(tmp_path, lambda layout: layout.update(change))
    with pytest.raises(PackError, match=f"{SHARD}.*{message}"):
        PackedShardDataset(tmp_path)[0]


@pytest.mark.parametrize(
    ("batch", "field", "values"),
    [
        (X.to_sparse(), 0, np.full((2, 5), 10**9)),
        (Image.new("L", (2, 2)), 0, np.array([10**6, 10**6])),
        ([1, 2], 0, np.empty((2**40, 0), np.int64)),
    ],
    ids=["sparse index", "image size", "endless empty lists"],
)
def test_absurd_data(tmp_path, batch, field, values):
    structure, fields = flatten(batch)
    fields[field] = values
    write(tmp_path, structure, fields)
    assert is_refused(tmp_path)


@pytest.mark.parametrize("axis", ["entries", ["rows"], ["entries", "entries"], ["rows", ["rows"]]])
def test_an_axis_that_does_not_fit_the_batches(tmp_path, axis):
    write(tmp_path, *flatten({"x": X, "y": (1, 2, 3)}), axis=axis, stacked=False)
    packed = PackedShardDataset(tmp_path)
    for read in (lambda: packed.samples[4], lambda: list(packed.loader(rank=0, world_size=2))):
        with pytest.raises(PackError, match="sample axis"):
            read()


def test_every_byte_of_the_index_is_covered(tmp_path):
    write(tmp_path, *flatten(X), stacked=True)
    assert torch.equal(PackedShardDataset(tmp_path).samples[4], X[0])
    for offset in range((tmp_path / INDEX).stat().st_size):
        flip(tmp_path / INDEX, offset)
        with pytest.raises(PackError, match=f"{INDEX}: it fails its checksum"):
            PackedShardDataset(tmp_path)
        flip(tmp_path / INDEX, offset)
    (tmp_path / INDEX).unlink()
    with pytest.raises(PackError, match=f"{INDEX}: it is missing"):
        PackedShardDataset(tmp_path)


@pytest.mark.parametrize(
    "arrays",
    [
        {},
        {"bounds": [0]},
        {"bounds": [1, 2, 4]},
        {"bounds": [0, 4, 4]},
        {"bounds": [0, 2**62, -(2**62)]},
        {"bounds": [0, 2, 10**15]},
        {"bounds": [0.0, 2.0, 4.0]},
        {"bounds": [[0, 2, 4]]},
        {"bounds": [0, 2, 4], "members": [0, 1, 2]},
        {"bounds": [0, 2, 4], "members": [0, 1, 2, 5]},
        {"bounds": [0, 2, 4], "members": [0, 1, 2, -1]},
        b"not safetensors",
    ],
    ids=str,
)
def test_an_absurd_index(tmp_path, arrays):
    write(tmp_path, *flatten(X))
    is_bytes = isinstance(arrays, bytes)
    data = arrays if is_bytes else save({name: np.array(v) for name, v in arrays.items()})
    (tmp_path / INDEX).write_bytes(data)
    entry = {"bytes": len(data), "checksum": xxh3_64_hexdigest(data)}
    edit_manifest(tmp_path, lambda content: content["index"].update(entry))
    with pytest.raises(PackError, match=f"{INDEX}: it is invalid"):
        PackedShardDataset(tmp_path)


@pytest.mark.parametrize(
    ("entry", "message"),
    [({"file": f"../{INDEX}"}, "inside the pack"), ({"bytes": 2**40}, "over the limit")],
)
def test_an_absurd_entry_for_the_index(tmp_path, entry, message):
    write(tmp_path, *flatten(X))
    edit_manifest(tmp_path, lambda content: content["index"].update(entry))
    with pytest.raises(PackError, match=message):
        PackedShardDataset(tmp_path)


def test_inspect_and_verify_need_no_class(tmp_path, fmgd):
    structure, fields = flatten(Pair(X))
    write(tmp_path, structure | {"class": ["elsewhere", "Sample"]}, fields)
    assert "Sample(x=float32[2, 3], y=None)" in fmgd("inspect", tmp_path)[1]
    assert fmgd("verify", tmp_path)[0] == 0
    with pytest.raises(PackError, match=rf"{SHARD} holds objects of elsewhere\.Sample"):
        PackedShardDataset(tmp_path)[0]
