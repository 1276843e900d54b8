import multiprocessing
import os

import pytest
import torch

from fmgd_torch import PackedShardDataset

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and resource limits")


def values(path):
    return sorted(torch.cat(list(PackedShardDataset(path))).tolist())


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def shard_bytes(folder):
    return [path.read_bytes() for path in sorted(folder.glob("*.safetensors"))]


def stamps(folder):
    """Changes if any file is written again."""
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.iterdir()}


def forked(function, *arguments):
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    return process


class Calls:
    """A dataset of numbers that calls `hook` on each read."""

    def __init__(self, size, hook):
        # The hook is stored as an attribute of a new class, where the cache key does not look. So
        # datasets with different hooks have the same key, and can reuse each other's pack.
        self.size, self.hooked = size, type("Hooked", (), {"hook": staticmethod(hook)})

    def __len__(self):
        return self.size

    def __getitem__(self, index):
        self.hooked.hook(index)
        return index


class Mapped(Calls):
    """A dataset of what `hook` returns."""

    def __init__(self, size, hook):
        self.size, self.hook = size, hook

    def __getitem__(self, index):
        return self.hook(index)
