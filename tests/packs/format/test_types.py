"""Python's and torch's types come back as they went in, or the user is told."""

import dataclasses
import random
import sys
import types
from collections import ChainMap, Counter, OrderedDict, defaultdict, namedtuple
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn.utils.rnn import pack_sequence, pad_packed_sequence

from fmgd_torch import PackError, register_batch_type
from fmgd_torch.batch.flattener import Flattener
from fmgd_torch.batch.structure import assemble_one, flatten
from fmgd_torch.packs.format.outline import outline
from tests.packs.format import typed
from tests.packs.format.typed import Colour, Level, Pair, assert_alike, through_a_pack

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")
Point = namedtuple("Point", "a b")
X = torch.arange(12.0).view(4, 3)


def with_attribute(value, **attributes):
    vars(value).update(attributes)
    return value


VALUES = {
    "dataclass": lambda: Pair(X, Pair(["a", "b"])),
    "frozen dataclass with slots": lambda: typed.Doubled(X),
    "dataclass with more attributes": lambda: with_attribute(Pair(X), note="late"),
    "defaultdict": lambda: defaultdict(list, x=X),
    "Counter": lambda: Counter("abb"),
    "UserDict": lambda: with_attribute(typed.Features(x=X), source="web"),
    "ChainMap": lambda: ChainMap({"x": X}, {"x": 1, "y": 2}),
    "mapping proxy": lambda: types.MappingProxyType({"x": X}),
    "own mapping": lambda: typed.Frozen(items={"x": X}),
    "attribute dict": lambda: typed.AttributeDict(x=X),
    "tuple keys": lambda: {("a", "to", "b"): X, 3: None, "3": ()},
    "enums": lambda: (Colour.RED, Colour.MIXED, Level.LOW | Level.HIGH, [Colour.RED] * 2),
    "scalar subclasses": lambda: [typed.Name("é"), typed.Metres(0.5), (typed.Name("a"), "b")],
    "NumPy text": lambda: (np.str_("a"), tuple(np.array(["b", "cd"])), [np.bytes_(b"e")]),
    "sequence subclasses": lambda: (typed.Tokens([1, 2]), typed.Span(3, X)),
    "tensor subclass": lambda: with_attribute(X.as_subclass(typed.Tagged), unit="m"),
    "Parameter": lambda: torch.nn.Parameter(X),
    "Size": lambda: [X.shape, torch.Size()],
    "topk": lambda: X.topk(2),
    "COO": lambda: X.to_sparse(),
    "hybrid COO": lambda: X.to(torch.bfloat16).to_sparse(1),
    "empty COO": lambda: torch.zeros(2, 5).to_sparse(),
    "CSR": lambda: X.to_sparse_csr(),
    "CSC": lambda: X.to_sparse_csc(),
    "BSR": lambda: X.to_sparse_bsr((2, 3)),
    "BSC": lambda: X.to_sparse_bsc((2, 1)),
}


@pytest.mark.parametrize("name", VALUES)
def test_a_type_comes_back(tmp_path, name):
    batch = VALUES[name]()
    # A pack has two ways to store a batch, and both are tested. `X` has another structure than
    # `batch`, so the last batch is stored inline, which means with a description of its own
    # structure.
    first, _, last = through_a_pack(tmp_path, [batch, X, batch])
    assert_alike(first, batch)
    assert_alike(last, batch)


def test_types_still_behave(tmp_path):
    duplicates = torch.sparse_coo_tensor([[1, 0, 1]], [1.0, 2, 3], (2,), check_invariants=True)
    texts = [torch.ones(1), torch.zeros(3)]
    batch = typed.AttributeDict(
        sparse=duplicates, texts=pack_sequence(texts, enforce_sorted=False), d=typed.Doubled(X)
    )
    (found,) = through_a_pack(tmp_path, [batch])
    assert (found.sparse.is_coalesced(), found.sparse.to_dense().tolist()) == (False, [2, 4])
    assert pad_packed_sequence(found.texts)[1].tolist() == [1, 3]
    # `Doubled.__post_init__` doubled `X` when the batch was made. Reading the batch from the pack
    # must not run it again.
    assert torch.equal(found.d.x, 2 * X)
    found["new"] = 1
    assert found.new == 1


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB", "RGBA", "CMYK", "I;16", "F"])
def test_images(tmp_path, mode):
    pixels = np.random.default_rng(0).integers(256, size=(5, 11, 3), dtype=np.uint8)
    image = Image.fromarray(pixels)
    image = image.quantize(7) if mode == "P" else image.convert("L").convert(mode)
    image.info.update({"transparency": 2} if mode == "P" else {})
    (found,) = through_a_pack(tmp_path, [image])
    assert found == image
    assert found.convert("RGBA") == image.convert("RGBA")


def random_value(rng, depth):
    shape = [rng.randrange(4) for _ in range(rng.randrange(4))]
    leaves = [
        lambda: None,
        lambda: rng.choice([True, -(2**63), 0.5, "", "é\0\ud800", b"\0", Colour.GREEN]),
        lambda: [rng.choice([1, 1, 1, 2.5, "a"]) for _ in range(rng.randrange(4))],
        lambda: torch.randn(shape).to(rng.choice([torch.bool, torch.bfloat16, torch.complex64])),
        lambda: np.full(shape, rng.randrange(9), rng.choice(["u2", "f8"])),
        lambda: np.float32(rng.random()),
        VALUES[rng.choice(list(VALUES))],
    ]
    if not depth or rng.random() < 0.25:
        return rng.choice(leaves)()
    parts = [random_value(rng, depth - 1) for _ in range(rng.randrange(5))]
    items = dict(zip(["a", 1, ("b", 2), ""], parts, strict=False))
    containers = [parts, tuple(parts), items, OrderedDict(items), typed.Features(items)]
    return rng.choice([*containers, Pair(parts), Point(parts, None), typed.Tokens(parts)])


@pytest.mark.parametrize("seed", range(8))
def test_random_batches_come_back_from_few_shards(tmp_path, seed):
    rng = random.Random(seed)
    batches = [random_value(rng, 4) for _ in range(25)]
    for batch in batches:
        assert_alike(assemble_one(*flatten(batch)), batch)
    packed = through_a_pack(tmp_path, batches)
    assert_alike(list(packed), batches)
    assert_alike([packed[m] for m in range(25)], batches)
    assert len(list(tmp_path.glob("*/0*.safetensors"))) <= 2


def test_many_entries_do_not_become_many_fields():
    texts = [[1] * length for length in range(1, 500)]
    structure, fields = Flattener().flatten(texts, len(texts))
    assert len(fields) == 2
    assert assemble_one(structure, fields) == texts


class Locked(dict):
    def __init__(self, **items):
        super().__init__(items)
        self.lock, self.parent = object(), self


@pytest.mark.parametrize(
    ("value", "plain"),
    [
        (Locked(x=X), {"x": X}),
        (defaultdict(lambda: 1, x=X), {"x": X}),
        (np.ma.array([1, 2]), np.array([1, 2])),
        (sys.version_info, tuple(sys.version_info)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_can_only_be_stored_plain_warns_once(tmp_path, value, plain):
    message = rf"batch\[0\] is a {type(value).__name__}, and will come back .* as a plain"
    with pytest.warns(UserWarning, match=message) as caught:
        packed = through_a_pack(tmp_path, [[value]] * 3)
    assert len(caught) == 1
    assert_alike(packed[2], [plain])


def cyclic():
    batch = {"x": [X]}
    batch["x"].append(batch)
    return batch


def nested(depth):
    return [nested(depth - 1)] if depth else X


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Pair(X, [0, Path("a")]), r"batch\.y\[1\] is a \w*Path.*register_batch_type"),
        (lambda: typed.Features(x={1}), r"batch\['x'\] is a set"),
        (lambda: {"id": [2**64]}, r"batch\['id'\] has an integer beyond 64 bits"),
        (lambda: [Pair], r"batch\[0\] is a type"),
        (cyclic, r"batch\['x'\]\[1\] contains itself"),
        (lambda: nested(65), "nested over 64 deep"),
    ],
)
def test_a_refusal_gives_the_place(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        flatten(make())


def test_the_limits_can_be_reached(tmp_path, monkeypatch):
    assert_alike(list(through_a_pack(tmp_path, [nested(64), X, nested(64)]))[::2], [nested(64)] * 2)
    monkeypatch.setattr("fmgd_torch.batch.structure.MAX_NODES", 10)
    assert_alike(through_a_pack(tmp_path, [[X] * 9])[0], [X] * 9)
    with pytest.raises(ValueError, match=r"over 10 parts by batch\[9\]"):
        flatten([X] * 10)


def test_a_registered_type(tmp_path):
    class Ratio(Fraction):
        pass

    with pytest.raises(TypeError, match="register_batch_type"):
        flatten(Ratio(1, 3))
    register_batch_type(Ratio, Ratio.as_integer_ratio, lambda parts: Ratio(*parts))
    batches = [{"rate": Ratio(1, n)} for n in (3, 7)]
    packed = through_a_pack(tmp_path, batches)
    assert_alike(list(packed), batches)
    register_batch_type(Ratio, Ratio.as_integer_ratio, Ratio)
    with pytest.raises(PackError, match="from_parts of a registered type failed"):
        packed[0]
    for arguments in [(Ratio(1), str, str), (dict, str, str), (Ratio, None, str)]:
        with pytest.raises((TypeError, ValueError), match=r"must be|of your own"):
            register_batch_type(*arguments)


def renamed(batch, module, name):
    structure, fields = flatten(batch)
    return {**structure, "class": [module, name]}, fields


def test_a_class_that_is_not_at_hand_is_never_imported(tmp_path, monkeypatch):
    (tmp_path / "their_module.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    structure, fields = renamed(Pair(X), "their_module", "Sample")
    with pytest.raises(
        PackError, match=r"p/0 holds objects of their_module\.Sample.*import or define"
    ):
        assemble_one(structure, fields, "p/0")
    assert outline(structure, [X.shape]) == "Sample(x=float32[4, 3], y=None)"
    with pytest.raises(PackError, match=r"Call register_batch_type\(Sample"):
        assemble_one({**structure, "type": "registered"}, fields)
    with pytest.warns(UserWarning, match=r"their_module\.Items.*plain dict"):
        found = assemble_one(*renamed(typed.Features(x=X), "their_module", "Items"))
    assert_alike(found, {"x": X})


def test_a_mapping_whose_class_is_not_at_hand_is_a_dict():
    mapping = with_attribute(typed.Frozen(items={"x": X}), options={"x": 1})
    with pytest.warns(UserWarning, match=r"their_module\.Record.*plain dict"):
        found = assemble_one(*renamed(mapping, "their_module", "Record"))
    assert_alike(found, {"x": X})


def test_a_class_that_has_changed_is_refused():
    with pytest.raises(PackError, match=r"fields \['x', 'y'\], and that class has changed"):
        assemble_one(*renamed(Pair(X), typed.__name__, "Doubled"))
    with pytest.raises(PackError, match="has changed"):
        assemble_one(*renamed(Pair(X), "fractions", "Fraction"))


def test_a_class_defined_in_a_function_is_found_if_it_is_loaded():
    @dataclasses.dataclass
    class Local:
        x: object
        y: object

    found = assemble_one(*renamed(Pair(X), Local.__module__, Local.__qualname__))
    assert_alike(found, Local(X, None))
