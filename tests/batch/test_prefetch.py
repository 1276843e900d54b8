import threading
from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace

import pytest
import torch

from fmgd_torch.batch import prefetch
from fmgd_torch.batch.prefetch import prefetch_to_device
from fmgd_torch.utils.devices import side_stream
from tests.same import assert_same

META = torch.device("meta")


@pytest.fixture
def calls(monkeypatch):
    """Give the meta device streams, and list each call with whether the caller's thread made it."""
    calls = []

    def note(*call):
        calls.append((*call, threading.current_thread() is threading.main_thread()))

    class Backend:
        def Stream(self, device):
            note("new stream", device.index)
            return SimpleNamespace(synchronize=lambda: note("wait"))

        def stream(self, side):
            return nullcontext(note("enter"))

        def set_device(self, index):
            note("set device", index)

        def current_device(self):
            return 3 if threading.current_thread() is threading.main_thread() else 0

        def current_stream(self, device):
            return current

    backend, current = Backend(), SimpleNamespace(device=META)
    monkeypatch.setattr(torch, "get_device_module", lambda _: backend)
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda _, s: note("record", s is current))
    monkeypatch.setattr(prefetch, "DEVICES_WITH_STREAMS", ("meta",))
    monkeypatch.setattr(prefetch, "side_stream", cache(side_stream.__wrapped__))
    monkeypatch.setattr(prefetch, "pinned", lambda batch: note("pin") or batch.clone())
    return calls


def test_nothing_to_do_costs_nothing():
    batches = iter([torch.zeros(1)])
    assert prefetch_to_device(batches) is batches


def test_a_device_without_streams():
    (batch,) = prefetch_to_device([{"x": torch.zeros(2), "name": "a"}], "meta", pin=True)
    assert (batch["x"].device, batch["name"]) == (META, "a")


def test_one_thread_sends_on_the_callers_device_and_one_stream(calls):
    for _ in range(2):
        batches = list(prefetch_to_device([torch.zeros(n) for n in (1, 2, 3)], "meta", pin=True))
        assert [(len(x), x.is_meta) for x in batches] == [(1, True), (2, True), (3, True)]
    in_thread = [call[:-1] for call in calls if not call[-1]]
    in_thread.remove(("new stream", 3))
    assert in_thread == [("set device", 3), *[("pin",), ("enter",), ("wait",)] * 3] * 2
    assert [call[:-1] for call in calls if call[-1]] == [("record", True)] * 6


def test_batches_on_the_device_need_no_thread_and_keep_their_turn(calls):
    places = ["meta", "meta", "cpu", "meta", "cpu", "cpu"]
    source = (torch.zeros(n, device=place) for n, place in enumerate(places))
    batches = prefetch_to_device(source, "meta", pin=True)
    assert [len(next(batches)), len(next(batches)), calls] == [0, 1, []]
    assert [len(x) for x in batches] == [2, 3, 4, 5]
    assert calls.count(("pin", False)) == 3


def test_a_source_that_refills_its_buffer_and_then_fails(calls, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)

    def source():
        buffer = torch.zeros(1)
        for _ in range(20):
            assert threading.current_thread() is threading.main_thread()
            yield buffer.add_(1)
        raise KeyError("the 21st")

    batches = prefetch_to_device(source(), pin=True)
    assert [next(batches).item() for _ in range(20)] == list(range(1, 21))
    with pytest.raises(KeyError, match="the 21st"):
        next(batches)


def test_an_abandoned_iterator_leaves_no_thread(calls):
    before = set(threading.enumerate())
    for _ in range(20):
        next(prefetch_to_device([torch.zeros(1)] * 5, "meta"))
    assert set(threading.enumerate()) <= before


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("pin", [False, True])
def test_on_a_gpu(pin):
    batches = [torch.full((2**20,), float(n)) for n in range(50)]
    sums = [x.double().sum() for x in prefetch_to_device(batches, "cuda", pin)]
    assert all(total.is_cuda for total in sums)
    assert_same(sums, [x.double().sum() for x in batches])
    assert all(x.is_pinned() for x in prefetch_to_device(batches, pin=True))
