"""A DDP job in which ranks take whole batches of a pack."""

import sys
from itertools import product
from pathlib import Path

import torch
import torch.distributed as dist

# `torch.distributed.nn` is imported before a process group exists. If torch imported it later, its
# default arguments would keep the group alive after `destroy_process_group`.
import torch.distributed.nn
from torch.nn.parallel import DistributedDataParallel

from fmgd_torch import PackedShardDataset
from tests.jobs.problem import new_model, weights

EPOCHS, RATE = 3, 0.1


def open_loader(folder, mode, mmap):
    return PackedShardDataset(folder / "p", mmap=mmap).loader(mode, split="batches")


def train(loader):
    model = DistributedDataParallel(new_model())
    optimizer = torch.optim.SGD(model.parameters(), RATE)
    for _ in range(EPOCHS):
        for step, (x, y) in enumerate(loader):
            optimizer.zero_grad()
            (loader.batch_sampler.loss_weight(step) * (model(x) - y).square().mean()).backward()
            optimizer.step()
    return weights(model)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    dist.init_process_group("gloo")
    cases = product(("fixed", "reordered", "shuffled"), (False, True))
    results = {case: train(open_loader(folder, *case)) for case in cases}
    if dist.get_rank() == 0:
        torch.save(results, folder / "weights.pt")
    dist.destroy_process_group()
