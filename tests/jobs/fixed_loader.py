"""FixedLoader under plain torchrun and the frameworks. Records the samples of every step."""

import gc
import os
import sys
import warnings
from pathlib import Path

import lightning as L
import numpy as np
import torch
import torch.distributed as dist
import torch.distributed.nn  # Before a group exists; `process_group` says why.
from accelerate import Accelerator
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, Subset
from transformers import TrainingArguments

from examples import with_accelerate, with_lightning
from examples.with_trainer import FixedTrainer
from fmgd_torch import FixedLoader, FixedPartitionSampler
from tests.jobs.frameworks import QUIET, Unweighted
from tests.jobs.problem import SIZE, dataset, new_model, weights

RANK, WORLD_SIZE = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
STEP_SIZE = 8


def indices(x):
    return (100 * x[:, 0]).round().int().tolist()


def shuffled(data=None, path=None):
    return FixedLoader(DataLoader(data or dataset(), STEP_SIZE // WORLD_SIZE, shuffle=True), path)


def two_passes(loader):
    return [indices(x) for _ in range(2) for x, _ in loader]


def without_a_framework(folder):
    data = dataset()
    sampler = DistributedSampler(data)
    whole = FixedPartitionSampler(data, STEP_SIZE, split="batches")
    by_collate = DataLoader(
        range(8), 4, True, collate_fn=lambda i: data[2 * torch.tensor(i) + RANK]
    )
    results = {
        "loaded by collate_fn": two_passes(FixedLoader(by_collate)),
        "one by one": two_passes(FixedLoader(DataLoader(data, 1, shuffle=True))),
        "shuffled": two_passes(shuffled()),
        "on disk": two_passes(shuffled(path=folder / "pack")),
        "from disk": two_passes(shuffled(path=folder / "pack")),
        "own part": two_passes(shuffled(Subset(data, range(RANK, SIZE, 2)))),
        "in order": two_passes(FixedLoader(DataLoader(data, 4))),
        "distributed": (two_passes(FixedLoader(DataLoader(data, 4, sampler=sampler))), [*sampler]),
        "whole batches": (two_passes(FixedLoader(DataLoader(data, batch_sampler=whole))), [*whole]),
    }
    if RANK == 0:
        shuffled(Subset(data, range(9)))
    return results | {"after a loader on one rank": two_passes(shuffled())}


def warnings_after_a_peek(peeks, seed):
    sampler = FixedPartitionSampler(200, 10, mode="shuffled", seed=seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if peeks:
            next(iter(sampler))
        for _ in range(2):
            for _ in sampler:
                dist.barrier()
    return [str(warning.message) for warning in caught]


def trained(train):
    model, steps = new_model(), []
    model.register_forward_pre_hook(lambda _, x: steps.append(indices(x[0])))
    try:
        train(model)
    except RuntimeError as error:
        return str(error)
    return {"steps": steps, "weights": weights(model)}


def by_lightning(model, loader):
    L.Trainer(max_epochs=2, devices=WORLD_SIZE, **QUIET).fit(Unweighted(model), loader)


def by_accelerate(model, loader, prepared_first=False):
    accelerator = Accelerator(cpu=True)
    loader = FixedLoader(accelerator.prepare(loader)) if prepared_first else loader
    loader = accelerator.prepare(loader)
    for x, _ in [*loader, *loader]:
        model(x)


class WithLoss(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x, labels):
        return {"loss": nn.functional.mse_loss(self.model(x), labels)}


def by_trainer(model, folder, resume=None):
    arguments = TrainingArguments(
        folder,
        num_train_epochs=3,
        per_device_train_batch_size=STEP_SIZE // WORLD_SIZE,
        save_steps=8,
        use_cpu=True,
        report_to="none",
        disable_tqdm=True,
    )
    rows = [{"x": x, "labels": y} for x, y in dataset()]
    FixedTrainer(WithLoss(model), arguments, train_dataset=rows).train(resume)


def under_frameworks(folder):
    in_order = DataLoader(dataset(), 4)
    rng = np.random.default_rng(RANK)
    noisy = DataLoader(dataset(), 4, collate_fn=lambda rows: (torch.tensor(rng.random((4, 3))), 0))
    cases = {
        "accelerate augmented": lambda m: by_accelerate(m, FixedLoader(noisy)),
        "lightning recipe": lambda m: with_lightning.train(m, shuffled(), 2, **QUIET),
        "lightning": lambda m: by_lightning(m, shuffled()),
        "lightning in order": lambda m: by_lightning(m, FixedLoader(in_order)),
        "accelerate recipe": lambda m: with_accelerate.train(
            m, shuffled(), 2, Accelerator(cpu=True)
        ),
        "accelerate": lambda m: by_accelerate(m, shuffled()),
        "accelerate in order": lambda m: by_accelerate(m, FixedLoader(list(in_order))),
        "accelerate first": lambda m: by_accelerate(m, in_order, prepared_first=True),
        "trainer": lambda m: by_trainer(m, folder / "trainer"),
        "trainer resumed": lambda m: by_trainer(m, folder / "2", f"{folder}/trainer/checkpoint-8"),
    }
    return {name: trained(train) for name, train in cases.items()}


if __name__ == "__main__":
    folder, results = Path(sys.argv[1]), {}
    if WORLD_SIZE > 1:
        dist.init_process_group("gloo")
        results |= without_a_framework(folder)
        results["one peeks"] = warnings_after_a_peek(RANK == 0, seed=0)
        results["all peek"] = warnings_after_a_peek(True, seed=1)
    torch.save(results | under_frameworks(folder), folder / f"{RANK}.pt")
    if dist.is_initialized():
        gc.collect()  # The frameworks' replicas hold the group.
        dist.destroy_process_group()
