"""What only a real GPU shows, for `make check-gpu`, and choosing one without starting CUDA."""

import subprocess
import sys

import pytest
import torch
from torch_geometric.data import Batch, Data

from fmgd_torch.batch.prefetch import prefetch_to_device
from fmgd_torch.devices import choose_device
from fmgd_torch.fixed_loader.memory_cache import MemoryCache

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def run(program):
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


def test_choosing_a_gpu_only_counts_them(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "_lazy_init", lambda: pytest.fail("CUDA was started"))
    assert choose_device("cuda:1") == torch.device("cuda", 1)
    with pytest.raises(ValueError, match=r"'cuda:2' cannot be used \(torch finds 2 GPUs\)"):
        choose_device("cuda:2")


@needs_gpu
def test_a_fork_may_follow_the_constructor():
    run("""
import multiprocessing, torch, fmgd_torch
loader = fmgd_torch.FixedLoader(torch.utils.data.DataLoader(range(8), 4), device="cuda")
child = multiprocessing.get_context("fork").Process(target=lambda: list(loader))
child.start()
child.join()
assert child.exitcode == 0
""")


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
def test_prefetching_makes_no_context_on_the_first_gpu():
    run("""
import torch
from fmgd_torch.batch.prefetch import prefetch_to_device
torch.cuda.set_device(1)
assert next(prefetch_to_device([torch.ones(2)], "cuda", pin=True)).device.index == 1
assert next(prefetch_to_device([torch.ones(2)], pin=True)).is_pinned()
assert not torch._C._cuda_hasPrimaryContext(0)
""")


@needs_gpu
def test_a_graph_on_the_gpu_passes_through_pinning():
    graphs = Batch.from_data_list([Data(x=torch.ones(2, 1))]).to("cuda")
    graphs.y = torch.ones(1)
    (batch,) = prefetch_to_device([graphs], pin=True)
    assert (batch.x.is_cuda, batch.y.is_pinned()) == (True, True)


@needs_gpu
def test_a_pinned_buffer_is_copied_before_it_is_refilled():
    buffer = torch.zeros(2**24).pin_memory()
    batches = prefetch_to_device((buffer.fill_(n) for n in range(10)), "cuda", pin=True)
    assert [x.unique().tolist() for x in batches] == [[n] for n in range(10)]


@needs_gpu
def test_the_cache_leaves_room_for_the_step():
    device = torch.device("cuda", torch.cuda.current_device())
    torch.cuda.empty_cache()
    free = torch.cuda.mem_get_info(device)[0]
    cache, batch = MemoryCache(free, device), torch.zeros(free // 100, dtype=torch.uint8)
    places = []
    while "cpu" not in places:
        assert cache.add(batch)
        places.append(next(cache.read([len(cache) - 1])).device.type)
        torch.empty(int(0.7 * free), dtype=torch.uint8, device=device)  # The step.
    assert 5 < places.count("cuda") < 30
