"""Hand-written DDP loops and `compare`, which stop part-way and go on in a later launch."""

import sys
from contextlib import suppress
from pathlib import Path

import torch
import torch.distributed as dist

# `torch.distributed.nn` is imported before a process group exists. If torch imported it later, its
# default arguments would keep the group alive after `destroy_process_group`.
import torch.distributed.nn
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from fmgd_torch import FMGD, FixedPartitionSampler, PackedShardDataset, PolynomialDecay, compare
from tests.jobs.problem import BATCH_SIZE, dataset, new_model, weights

CASES = [
    (source, mode)
    for source in ("sampler", "pack")
    for mode in ("fixed", "reordered", "shuffled", "replacement")
]


def train(folder, source, mode, *, resume=None, stop_at=None):
    """Return the last and the averaged weights, or a checkpoint if it stops at (epoch, step)."""
    if source == "pack":
        loader = PackedShardDataset(folder / "pack").loader(mode)
    else:
        data = dataset()
        loader = DataLoader(data, batch_sampler=FixedPartitionSampler(data, BATCH_SIZE, mode=mode))
    model, sampler = new_model(), loader.batch_sampler
    options = {"momentum": 0.5, "average": True, "variance_reduction": mode == "fixed"}
    optimizer = FMGD(model.parameters(), 0.05, num_batches=len(loader), **options)
    scheduler = PolynomialDecay(optimizer, power=0.6)
    parts = [model, optimizer, scheduler, sampler]
    for part, state in zip(parts, resume or [], strict=False):
        part.load_state_dict(state)
    replica = DistributedDataParallel(model) if dist.is_initialized() else model
    for epoch in range(sampler.state_dict()["epoch"], 3):
        for step, (x, y) in enumerate(loader, sampler.state_dict()["next_batch"]):
            optimizer.zero_grad()
            (sampler.loss_weight(step) * nn.functional.mse_loss(replica(x), y)).backward()
            optimizer.step()
            if (epoch, step) == stop_at:
                return [part.state_dict() for part in parts]
        scheduler.step()
    last = weights(model)
    with optimizer.averaged():
        return last, weights(model)


def run_compare(folder, out, stop_after=None):
    steps = []

    def count_steps(x):
        steps.append(None)
        if len(steps) == stop_after:
            raise KeyboardInterrupt
        return x

    with suppress(KeyboardInterrupt):
        packed = PackedShardDataset(folder / "pack")
        options = {"epochs": 2, "lr": 0.05, "augment": count_steps, "out": folder / out}
        return compare(
            new_model, packed, nn.MSELoss(), validation=dataset(), device="cpu", **options
        ).rows


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    dist.init_process_group("gloo")
    results = {"whole": [train(folder, *case) for case in CASES]}
    if dist.get_world_size() == 2:
        results["stopped"] = [train(folder, *case, stop_at=(1, 2)) for case in CASES]
        run_compare(folder, "shared", stop_after=25)
    else:
        saved = torch.load(folder / "2.pt", weights_only=True)["stopped"]
        results["resumed"] = [
            train(folder, *c, resume=s) for c, s in zip(CASES, saved, strict=True)
        ]
        results["rows"] = run_compare(folder, "shared")
    if dist.get_rank() == 0:
        torch.save(results, folder / f"{dist.get_world_size()}.pt")
    dist.destroy_process_group()
