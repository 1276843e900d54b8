"""Classes that users put in batches, and a strict comparison that knows them."""

import dataclasses
import enum
import itertools
from collections import UserDict, defaultdict
from collections.abc import Mapping

import torch

from fmgd_torch import FixedPartitionSampler, PackedShardDataset, pack
from tests.same import assert_same


@dataclasses.dataclass
class Pair:
    x: object
    y: object = None


@dataclasses.dataclass(frozen=True, slots=True)
class Doubled:
    x: torch.Tensor
    total: torch.Tensor = dataclasses.field(init=False)

    def __post_init__(self):
        object.__setattr__(self, "x", 2 * self.x)
        object.__setattr__(self, "total", self.x + 1)


class Colour(enum.Enum):
    RED = "r"
    GREEN = "g"
    MIXED = (1, 2)


class Level(enum.IntFlag):
    LOW = 1
    HIGH = 2


class Features(UserDict):
    pass


class AttributeDict(dict):
    def __init__(self, **items):
        super().__init__(items)
        self.__dict__ = self


class Frozen(Mapping):
    def __init__(self, *, items):
        self.held = items

    def __getitem__(self, key):
        return self.held[key]

    def __iter__(self):
        return iter(self.held)

    def __len__(self):
        return len(self.held)


class Name(str):
    def __str__(self):
        return "not its value"


class Metres(float):
    pass


class Tokens(list):
    pass


class Span(tuple):
    def __new__(cls, start, stop):
        return super().__new__(cls, (start, stop))


class Tagged(torch.Tensor):
    pass


def through_a_pack(folder, batches):
    """Pack exactly these batches, and open the pack anew."""
    path = next(p for n in itertools.count() if not (p := folder / f"{n}.pack").exists())
    order = [index for (index,) in FixedPartitionSampler(len(batches), 1)]
    pack(
        range(len(order)), path, 1, collate_fn=lambda i: batches[order.index(i[0])], progress=False
    )
    return PackedShardDataset(path)


def assert_alike(actual, expected):
    """`assert_same`, which also looks into attributes and sparse layouts."""
    assert type(actual) is type(expected)
    if isinstance(expected, enum.Enum):
        assert actual is expected
        return
    if isinstance(expected, torch.Tensor) and expected.layout != torch.strided:
        assert repr(actual) == repr(expected)
        assert torch.equal(actual.to_dense(), expected.to_dense())
    elif isinstance(expected, Mapping):
        assert_alike(list(actual.items()), list(expected.items()))
    elif isinstance(expected, list | tuple):
        for pair in zip(actual, expected, strict=True):
            assert_alike(*pair)
    elif dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_alike(getattr(actual, field.name), getattr(expected, field.name))
    else:
        assert_same(actual, expected)
    if isinstance(expected, defaultdict):
        assert actual.default_factory is expected.default_factory
    if getattr(expected, "__dict__", expected) is not expected:
        assert_alike(sorted(vars(actual).items()), sorted(vars(expected).items()))
