"""What only a real GPU shows, for `make check-gpu`, and a few cases in which one is mocked."""

import subprocess
import sys
import warnings
from contextlib import contextmanager

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from fmgd_torch import FixedLoader, cache_frozen, compare
from fmgd_torch.batch.prefetch import prefetch_to_device
from fmgd_torch.comparing.hardware import describe_hardware
from fmgd_torch.fixed_loader.stores.batch_memory import BatchMemory
from fmgd_torch.frozen.model import model_info
from fmgd_torch.transforms.photos import convert
from fmgd_torch.utils.devices import choose_device

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def run(program):
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


@contextmanager
def waits_for_the_gpu():
    """Gives a list with a warning for each wait in the block."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        caught.clear()  # torch warns that this mode is a prototype.
        try:
            yield caught
        finally:
            torch.cuda.set_sync_debug_mode("default")


def half_frozen():
    return nn.Sequential(nn.Linear(64, 64).requires_grad_(False), nn.Linear(64, 2)).cuda()


def test_choosing_a_gpu_only_counts_them(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "_lazy_init", lambda: pytest.fail("CUDA was started"))
    assert choose_device("cuda:1") == torch.device("cuda", 1)
    with pytest.raises(ValueError, match=r"'cuda:2' cannot be used \(torch finds 2 GPUs\)"):
        choose_device("cuda:2")


@pytest.mark.parametrize("tf32", [False, True])
def test_the_arithmetic_of_a_gpu_is_recorded(monkeypatch, tf32):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "A GPU")
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=tf32, deterministic=not tf32):
        hardware = describe_hardware(torch.device("cuda"), None)
    assert hardware["tf32"] == {"convolutions": tf32, "matmul": False}
    assert hardware["deterministic_cudnn"] is not tf32


def test_the_plain_model_runs_while_a_graph_is_captured(monkeypatch):
    model = cache_frozen(nn.Sequential(nn.Linear(4, 4).requires_grad_(False), nn.Linear(4, 2)))
    x = torch.ones(3, 4)
    model(x)
    with monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "is_initialized", lambda: True)
        patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
        model(x)
    assert model_info(model).hits == 0
    model(x)
    assert model_info(model).hits == 1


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
    pyg = pytest.importorskip("torch_geometric.data")
    graphs = pyg.Batch.from_data_list([pyg.Data(x=torch.ones(2, 1))]).to("cuda")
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
    cache, batch = BatchMemory(free, device), torch.zeros(free // 100, dtype=torch.uint8)
    places = []
    while "cpu" not in places:
        assert cache.add(batch)
        places.append(next(cache.read([len(cache) - 1])).device.type)
        # This allocation stands for a training step, and fails if the cache has left no room.
        torch.empty(int(0.7 * free), dtype=torch.uint8, device=device)
    assert 5 < places.count("cuda") < 30


@needs_gpu
@pytest.mark.parametrize("cached", ["batches", "frozen results"])
def test_a_cache_does_not_split_the_memory_that_steps_reuse(cached):
    rows = torch.arange(40.0)[:, None, None].expand(40, 2**14, 64)  # Each batch has 4 MiB.
    loader, model = DataLoader(rows, 1), half_frozen()
    if cached == "batches":
        loader = FixedLoader(loader, device="cuda")
    else:
        cache_frozen(model)
    torch.cuda.empty_cache()
    before, step_bytes = torch.cuda.memory_reserved(), 2**28
    for batch in loader:
        # This allocation stands for a training step's activations.
        torch.empty(step_bytes, dtype=torch.uint8, device="cuda")
        model(batch.cuda())
    assert torch.cuda.memory_reserved() - before < 2 * step_bytes + 40 * 2**22


@needs_gpu
def test_normalising_does_not_wait_for_the_gpu():
    pixels = torch.full((2, 3, 4, 4), 51, dtype=torch.uint8, device="cuda")
    operations = [("div_", [255.0]), ("sub_", [0.1, 0.2, 0.3])]
    convert(pixels, torch.float32, operations)
    with waits_for_the_gpu() as waits:
        photos = convert(pixels, torch.float32, operations)
    assert not waits
    assert photos[0, :, 0, 0].tolist() == pytest.approx([0.1, 0, -0.1], abs=1e-6)


@needs_gpu
def test_a_cached_model_waits_once_a_call_and_can_be_captured_in_a_graph():
    model, x = cache_frozen(half_frozen()), torch.randn(512, 64, device="cuda")
    graph = torch.cuda.CUDAGraph()
    with torch.no_grad():
        model(x)
        with waits_for_the_gpu() as waits:
            model(x)
        assert len(waits) == 1
        with torch.cuda.graph(graph):
            y = model(x)
        x.normal_()
        graph.replay()
        torch.testing.assert_close(y, model.forward(x))


@needs_gpu
@pytest.mark.parametrize("tf32", [False, True])
def test_compare_takes_data_on_the_gpu_and_records_its_arithmetic(tf32):
    data = TensorDataset(torch.randn(40, 64, device="cuda"), torch.randint(2, (40,), device="cuda"))
    options = {"epochs": 2, "lr": 0.1, "batch_size": 8, "validation": data, "progress": False}
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=tf32, deterministic=not tf32):
        result = compare(half_frozen, data, F.cross_entropy, **options)
    assert result.rows[1]["train_loss"] < result.rows[0]["train_loss"]
    assert result.hardware["tf32"] == {"convolutions": tf32, "matmul": False}
    assert result.hardware["deterministic_cudnn"] is not tf32
