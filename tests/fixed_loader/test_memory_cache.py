"""The cache of batches in memory: what comes back, and what it costs."""

import gc
import json
import pickle
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from torchvision import tv_tensors

from fmgd_torch.fixed_loader.stores import slabs
from fmgd_torch.fixed_loader.stores.batch_memory import BatchMemory
from fmgd_torch.utils import memory
from tests.same import assert_same

META = torch.device("meta")
MB = 2**20


def filled(batches, max_memory=None, device=None):
    cache = BatchMemory(max_memory, device)
    for batch in batches:
        cache.add(batch)
    return cache


def everything(cache):
    return list(cache.read(range(len(cache))))


def assorted():
    x = torch.arange(24.0).view(1, 2, 3, 4)
    boxes = tv_tensors.BoundingBoxes([[0, 0, 1, 1]], format="XYXY", canvas_size=(3, 4))
    return [
        *(
            x[0].permute(2, 0, 1),
            x[..., ::2],
            x[0, 0, 0].expand(2, 4),
            x[:0],
            x.sum(),
            x.bfloat16(),
        ),
        *(x > 3, x * 1j, x.half(), boxes, np.ones((2, 3)).T, np.array(3), ["a"]),
    ]


def test_values_types_and_layouts_come_back():
    photos = torch.rand(2, 3, 4, 4).contiguous(memory_format=torch.channels_last)
    cache = filled([assorted(), photos, torch.ones(2, requires_grad=True)])
    for _ in range(2):
        batch, again, leaf = everything(cache)
        assert_same(batch, assorted())
        assert (again.stride(), again.untyped_storage().nbytes()) == (photos.stride(), 384)
        assert leaf.requires_grad
        assert leaf.is_leaf
        for part in (batch[0], batch[2], batch[9], batch[10]):
            part *= 0


def test_the_source_may_refill_its_buffer_and_is_let_go_at_once():
    buffer = torch.zeros(2)
    cache = filled([buffer.fill_(n), buffer.numpy()] for n in range(3))
    assert_same(everything(cache), [[torch.ones(2) * n, np.ones(2, "f4") * n] for n in range(3)])
    # A tensor from a DataLoader worker holds a file open, so the cache must not keep the original
    # alive, even in a reference cycle. Disabling the garbage collector would expose such a cycle.
    gc.disable()
    try:
        cache.add({"x": [buffer]})
        held = weakref.ref(buffer)
        del buffer
        assert held() is None
    finally:
        gc.enable()


def test_batches_cached_in_inference_mode_can_be_trained_on():
    with torch.inference_mode():
        cache = filled([torch.ones(2)])
    cache.add(torch.ones(2))
    weight = torch.ones((), requires_grad=True)
    sum((x * weight).sum() for x in everything(cache)).backward()
    assert weight.grad == 4


def test_only_the_first_batches_that_fit_are_cached():
    cache = BatchMemory(10 * MB, None)
    assert [cache.add(torch.zeros(n * MB // 4)) for n in (4, 4, 4, 1)] == [True, True, False, False]
    assert (len(cache), cache.nbytes) == (2, pytest.approx(8 * MB, rel=1e-3))
    cache.clear()
    assert (len(cache), cache.nbytes, cache.add(torch.zeros(2 * MB))) == (0, 0, True)


def test_the_longest_batch_may_come_first(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda _: 100 * MB)
    monkeypatch.setattr(memory, "_budgets", weakref.WeakSet())
    assert len(filled(torch.zeros(MB // n) for n in range(1, 501))) == 500


def test_memory_that_the_system_refuses_is_no_error(monkeypatch):
    cache = filled([torch.zeros(1)])

    def refuse(*arguments, **options):
        raise OSError(12, "Cannot allocate memory")

    monkeypatch.setattr(slabs.mmap, "mmap", refuse)
    assert (cache.add(torch.zeros(MB)), len(cache)) == (False, 1)


def test_a_full_device_leaves_the_rest_on_the_host(monkeypatch):
    cache = BatchMemory(7 * MB, META)
    monkeypatch.setattr(memory, "free_bytes", lambda _: 4 * MB)
    assert [cache.add(torch.zeros(MB // 4)) for _ in range(7)] == [True] * 6 + [False]
    assert [x.device.type for x in everything(cache)] == ["meta"] * 3 + ["cpu"] * 3


def test_without_a_device_each_tensor_stays_where_it_is():
    (batch,) = everything(filled([(torch.zeros(1, device=META), torch.zeros(1))]))
    assert [x.device.type for x in batch] == ["meta", "cpu"]


def test_a_pickled_cache_is_as_large_as_its_batches():
    batches = [torch.full((4,), n) for n in range(20)]
    data = pickle.dumps(filled(batches))
    assert len(data) < 20_000
    assert_same(everything(pickle.loads(data)), batches)


MEASURING = """
import re, torch
from fmgd_torch.fixed_loader.stores.batch_memory import BatchMemory

def resident():
    return 1024 * int(re.search(r"VmRSS:\\s*(\\d+)", open("/proc/self/status").read())[1])

def cost(batches):
    cache, before = BatchMemory(2**30, None), resident()
    for batch in batches:
        cache.add(batch)
        next(cache.read([len(cache) - 1]))
    caches.append(cache)
    return resident() - before, cache.nbytes

caches = []
loader = torch.utils.data.DataLoader(torch.ones(2**16).expand(1200, -1), 4, num_workers=1)
next(iter(loader))
tiny = cost([torch.ones(4, 3), torch.ones(4)] for _ in range(100_000))
print([*cost(loader), *tiny])
"""


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="measures through /proc")
def test_resident_memory_is_as_accounted():
    output = subprocess.check_output([sys.executable, "-c", MEASURING], timeout=300)
    large, large_accounted, tiny, tiny_accounted = json.loads(output)
    assert large_accounted == pytest.approx(300 * MB, rel=0.01)
    assert large < 1.15 * 300 * MB
    assert tiny == pytest.approx(tiny_accounted, rel=0.25)
