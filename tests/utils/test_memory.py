"""What is free, read from made-up system files, and how caches share it."""

import ctypes
import os
from types import SimpleNamespace

import pytest
import torch

from fmgd_torch.utils import memory
from fmgd_torch.utils.memory import CPU, MemoryBudget, free_bytes

MB, GB = 10**6, 10**9
UNLIMITED = 2**63 - 4096


@pytest.fixture(autouse=True)
def alone(monkeypatch):
    monkeypatch.setattr(memory, "_budgets", type(memory._budgets)())
    for name in memory._LOCAL_RANKS:
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def system(monkeypatch, tmp_path):
    """Writes a machine with 64 GB free, this list of cgroups, and these files of theirs."""
    monkeypatch.setattr(memory, "_ROOT", tmp_path)

    def write(cgroups="", files=()):
        texts = {f"sys/fs/cgroup/{name}": text for name, text in dict(files).items()}
        texts["proc/meminfo"] = "MemFree: 1 kB\nMemAvailable:   62500000 kB\n"
        for name, text in (texts | {"proc/self/cgroup": cgroups}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def version_1(folder, limit, used, stat=""):
    files = {"limit_in_bytes": limit, "usage_in_bytes": used, "stat": stat}
    return {f"{folder}/memory.{name}": text for name, text in files.items()}


def version_2(folder, limit, used, stat="", high="max"):
    files = {"max": limit, "high": high, "current": used, "stat": stat}
    return {f"{folder}/memory.{name}": text for name, text in files.items()}


IN_CHILDREN = f"inactive_file 0\nactive_file 0\ntotal_inactive_file {30 * GB}\ntotal_active_file 0"
CGROUPS = {
    "none": ("", {}, 64),
    "no limit": ("0::/", version_2(".", "max", GB), 64),
    "container": (
        "0::/",
        version_2(".", 8 * GB, 5 * GB, f"inactive_file {GB}\nactive_file {GB}"),
        5,
    ),
    "throttled": ("0::/a", version_2("a", "max", GB, high=3 * GB), 2),
    "over its limit": ("0::/a", version_2("a", GB, 2 * GB), 0),
    "parent": ("0::/a/b", version_2("a", 4 * GB, GB) | version_2("a/b", 9 * GB, GB), 3),
    "Slurm": (
        "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/",
        version_1("memory/job", 32 * GB, 32 * GB, IN_CHILDREN)
        | version_1("memory/job/step", UNLIMITED, 32 * GB),
        30,
    ),
    "Docker's own group as the root": ("4:memory:/docker/f0", version_1("memory", 2 * GB, GB), 1),
    "hidden parent": (
        "4:memory:/",
        version_1("memory", UNLIMITED, GB, f"hierarchical_memory_limit {3 * GB}"),
        2,
    ),
    "joint controllers": ("4:cpu,memory:/a", version_1("cpu,memory/a", 2 * GB, GB), 1),
}


@pytest.mark.parametrize("name", CGROUPS)
def test_the_tightest_limit_holds(system, name):
    cgroups, files, gigabytes = CGROUPS[name]
    system(cgroups, files)
    assert free_bytes(CPU) == gigabytes * GB


@pytest.mark.parametrize(
    ("name", "value"), [("LOCAL_WORLD_SIZE", "4"), ("SLURM_STEP_TASKS_PER_NODE", "4(x2)")]
)
def test_local_ranks_get_equal_shares(system, monkeypatch, name, value):
    system()
    monkeypatch.setenv(name, value)
    assert free_bytes(CPU) == 16 * GB


def test_a_refusal_is_final():
    budget = MemoryBudget(100)
    assert [budget.take(n) for n in (60, 40, 1, 0)] == [True, True, False, False]
    assert (budget.used, budget.limit) == (100, 100)


@pytest.mark.parametrize("caches", [1, 3])
def test_caches_that_fill_together_leave_a_quarter_free(monkeypatch, caches):
    budgets = []
    monkeypatch.setattr(memory, "free_bytes", lambda _: 4 * GB - sum(b.used for b in budgets))
    budgets += [MemoryBudget(None) for _ in range(caches)]
    while sum(budget.take(MB) for budget in budgets):
        pass
    assert sum(budget.used for budget in budgets) == pytest.approx(3 * GB, rel=0.02)


@pytest.mark.parametrize(("caches", "ranks"), [(1, 1), (3, 1), (1, 4)])
def test_macos_gives_caches_three_eighths_of_its_memory(monkeypatch, tmp_path, caches, ranks):
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 16_000, "SC_PAGE_SIZE": MB}.get, False)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(ranks))
    budgets = [MemoryBudget(None) for _ in range(caches)]
    while sum(budget.take(MB) for budget in budgets):
        pass
    assert ranks * sum(budget.used for budget in budgets) == pytest.approx(6 * GB, rel=0.02)


@pytest.mark.parametrize(
    ("available", "counts_cache", "expected"), [(4, True, 3), (14, True, 6), (14, False, 6)]
)
def test_windows_is_asked_for_its_memory(monkeypatch, tmp_path, available, counts_cache, expected):
    def report(status):
        assert status[0] == ctypes.sizeof(status) == 64
        free = available * GB - counts_cache * sum(budget.used for budget in memory._budgets)
        status[1:5] = 16 * GB, free, 32 * GB, free + 16 * GB
        return 1

    libraries = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=report))
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(ctypes, "windll", libraries, raising=False)
    budget = MemoryBudget(None)
    while budget.take(MB):
        pass
    assert budget.used == pytest.approx(expected * GB, rel=0.02)


def test_a_gpus_budget_leaves_the_steps_peak_free(monkeypatch):
    """A card of 16 GB, with a model of 1 GB and 10 GB of activations that the allocator retains."""
    budget, peak = MemoryBudget(None, torch.device("cuda", 0)), 0
    gpu = SimpleNamespace(
        memory_allocated=lambda _: GB + budget.used,
        max_memory_allocated=lambda _: max(peak, GB + budget.used),
        memory_reserved=lambda device: gpu.max_memory_allocated(device),
        mem_get_info=lambda device: (16 * GB - gpu.memory_reserved(device), 16 * GB),
    )
    monkeypatch.setattr(torch, "get_device_module", lambda _: gpu)
    while budget.take(100 * MB):
        peak = GB + budget.used + 10 * GB
    assert budget.used == pytest.approx(0.75 * 5 * GB, abs=100 * MB)
