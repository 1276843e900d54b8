"""The sampler's epoch, and a training step of the CatDog network."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.data import BatchSampler, RandomSampler

from benchmarks.data import BATCH_SIZE, Generated
from benchmarks.racing import Ratio, race, ratio
from fmgd_torch import FMGD, FixedPartitionSampler
from fmgd_torch.paper.catdog.network import CatDogNet
from support.plain_network import plain_network


def sampler(scratch: Path, real_photos: Path, rounds: int) -> Iterator[Ratio]:
    size = 10_000_000
    samplers = {
        "ours": FixedPartitionSampler(size, BATCH_SIZE),
        "BatchSampler(RandomSampler)": BatchSampler(RandomSampler(range(size)), BATCH_SIZE, False),
    }
    contenders = {name: partial(deque, batches, 0) for name, batches in samplers.items()}
    yield ratio("Sampler epoch, N = 10 million", race("Sampler", contenders, rounds), "Batch")


def network(scratch: Path, real_photos: Path, rounds: int) -> Iterator[Ratio]:
    x, y = Generated("photos", BATCH_SIZE).tensors()

    def step(model: nn.Module, optimizer: FMGD, x: Tensor) -> None:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x / 255), y).backward()
        optimizer.step()

    last = torch.channels_last
    models = {
        "ours": (CatDogNet(), x),
        "plain nn.Sequential": (plain_network(), x),
        "channels-last nn.Sequential": (
            plain_network().to(memory_format=last),
            x.to(memory_format=last),
        ),
    }
    contenders = {
        name: partial(step, model, FMGD(model.parameters(), 0.01), photos)
        for name, (model, photos) in models.items()
    }
    seconds = race("CatDog step", contenders, rounds)
    for peer in ("plain", "channels-last"):
        yield ratio("CatDog step, float32", seconds, peer)
