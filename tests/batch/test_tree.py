"""Copying and moving batches of any type."""

import threading
from collections import OrderedDict, defaultdict, deque, namedtuple
from dataclasses import dataclass
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pytest
import torch
from tensordict import TensorDict, tensorclass
from torch.nn.utils.rnn import pack_sequence
from torch_geometric.data import Batch, Data, HeteroData
from transformers import BatchEncoding
from transformers.modeling_outputs import BaseModelOutput

from fmgd_torch.batch.move import devices_of, pinned, to_device, to_devices
from fmgd_torch.batch.size import bytes_by_device
from fmgd_torch.batch.tree import copied, tensors_in

CPU, META = torch.device("cpu"), torch.device("meta")


@dataclass(frozen=True, slots=True)
class Frozen:
    x: torch.Tensor


@tensorclass
class Record:
    x: torch.Tensor


class Attributes(dict):
    __getattr__ = dict.__getitem__


class OwnAttributes(dict):
    def __init__(self, **items):
        super().__init__(items)
        self.__dict__ = self


class ReadOnly(dict):
    def __setitem__(self, key, value):
        raise TypeError("read-only")


class Named(OrderedDict):
    def __init__(self, x):
        super().__init__(x=x)


class Delegating:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)


class NoPickling:
    def __init__(self, x):
        self.x = x

    def __getstate__(self):
        raise RuntimeError("not to be pickled")


def cycle(x):
    value = SimpleNamespace(x=x, lock=threading.Lock(), function=lambda: 0)
    value.owners = [value]
    return value


def in_array(x):
    array = np.empty(1, object)
    array[0] = x
    return array


def item(batch):
    return batch["x"]


def attribute(batch):
    return batch.x


KINDS = {
    "slots": (Frozen, attribute),
    "namedtuple": (namedtuple("Named", "x"), attribute),
    "deque": (lambda x: deque([x]), lambda batch: batch[0]),
    "array of objects": (in_array, lambda batch: batch[0]),
    "defaultdict": (lambda x: defaultdict(lambda: 0, x=x), item),
    "proxy": (lambda x: MappingProxyType({"x": x}), item),
    "attribute dict": (lambda x: Attributes(x=x), attribute),
    "own attributes": (lambda x: OwnAttributes(x=x), attribute),
    "read-only": (lambda x: ReadOnly(x=x), item),
    "ordered": (Named, item),
    "delegating": (lambda x: Delegating(Frozen(x)), attribute),
    "no pickling": (NoPickling, attribute),
    "cycle": (cycle, lambda batch: batch.owners[0].x),
    "encoding": (lambda x: BatchEncoding({"x": x}), attribute),
    "model output": (BaseModelOutput, lambda batch: batch.last_hidden_state),
    "tensordict": (lambda x: TensorDict({"x": x}, [len(x)]), item),
    "locked tensordict": (lambda x: TensorDict({"a": {"x": x}}, []).lock_(), lambda b: b["a", "x"]),
    "consolidated": (lambda x: TensorDict({"x": x}, []).consolidate(), item),
    "tensorclass": (lambda x: Record(x, batch_size=[len(x)]), attribute),
    "graphs": (lambda x: Batch.from_data_list([Data(x=x)]), lambda batch: batch[0].x),
    "mixed graph": (lambda x: HeteroData(user={"x": x}), lambda batch: batch["user"].x),
    "packed": (lambda x: pack_sequence([x[:1], x[1:]][::-1]), lambda batch: batch.data),
}


@pytest.mark.parametrize("name", KINDS)
def test_any_batch_is_copied_moved_and_measured(name):
    make, get = KINDS[name]
    batch = make(torch.ones(10_000))
    twin = copied(batch)
    assert type(twin) is type(batch)
    assert get(twin).sum() == 10_000
    assert 40_000 < bytes_by_device(batch)[CPU] < 140_000
    get(twin).zero_()
    assert get(to_device(batch, META)).is_meta
    assert get(batch).sum() == 10_000


def test_what_an_object_shares_stays_shared():
    twin = copied(cycle(torch.ones(1)))
    assert twin.owners[0] is twin
    twin = copied(OwnAttributes(x=torch.ones(1)))
    twin.y = 1
    assert twin["y"] == 1


def test_a_batch_goes_back_to_its_devices():
    mixed = {"x": torch.ones(2, device=META), "lengths": Frozen(torch.ones(1))}
    on_host = {"x": torch.ones(2), "lengths": Frozen(torch.ones(1))}
    assert devices_of(to_devices(on_host, devices_of(mixed))) == [META, CPU]
    assert devices_of(to_devices([torch.ones(1)] * 3, [META])) == [META] * 3
    with pytest.raises(ValueError, match=r"3 tensors.*had 2"):
        to_devices([torch.ones(1)] * 3, [META, CPU])


def test_a_graph_on_a_device_has_only_its_host_tensors_pinned(monkeypatch):
    asked = []
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda x: asked.append(x.device) or x)
    graph = pinned(Data(x=torch.ones(2, device=META), y=torch.ones(1)))
    assert (asked, len(tensors_in(graph))) == ([CPU], 2)
