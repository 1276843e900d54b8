"""The recipes in examples/, and the frameworks' default flags. Records what each step saw."""

import gc
import os
import sys
from itertools import product
from pathlib import Path

import lightning as L
import torch
import torch.distributed.nn  # Before a group exists; `process_group` says why.
from accelerate import Accelerator
from torch.utils.data import DataLoader

from examples import with_accelerate, with_lightning
from fmgd_torch import FixedPartitionSampler, PackedShardDataset
from tests.jobs.problem import BATCH_SIZE, SIZE, dataset, new_model, weights

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


class Unweighted(with_lightning.Regression):
    def training_step(self, batch, batch_idx):
        return torch.nn.functional.mse_loss(self.model(batch[0]), batch[1])


def make_loader(source, mode):
    if source == "sampler":
        return DataLoader(
            dataset(), batch_sampler=FixedPartitionSampler(SIZE, BATCH_SIZE, mode=mode)
        )
    packed = PackedShardDataset(folder / "pack")
    return packed.loader(mode) if source == "pack" else DataLoader(packed, batch_size=None)


def train(framework, usage, model, loader):
    if (framework, usage) == ("lightning", "recipe"):
        with_lightning.train(model, loader, 2, **QUIET)
    elif framework == "lightning":
        devices = int(os.environ.get("WORLD_SIZE", 1))
        L.Trainer(max_epochs=2, devices=devices, **QUIET).fit(Unweighted(model), loader)
    elif usage == "recipe":
        with_accelerate.train(model, loader, 2, Accelerator(cpu=True))
    else:
        prepared = Accelerator(cpu=True).prepare(loader)
        for x, _ in [*prepared, *prepared]:
            model(x)


def outcome(framework, usage, source, mode):
    model, steps = new_model(), []
    model.register_forward_pre_hook(
        lambda _, x: steps.append((100 * x[0][:, 0]).round().int().tolist())
    )
    try:
        train(framework, usage, model, make_loader(source, mode))
    except (RuntimeError, TypeError) as error:
        return str(error)
    return {"steps": steps, "weights": weights(model)}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    frameworks, usages = ("lightning", "accelerate"), ("recipe", "defaults")
    cases = [("lightning", "defaults", "stock loader over a pack", "fixed")]
    cases += product(frameworks, usages, ("sampler", "pack"), ("fixed", "shuffled"))
    torch.save({case: outcome(*case) for case in cases}, folder / f"{os.environ.get('RANK', 0)}.pt")
    if torch.distributed.is_initialized():
        gc.collect()  # The frameworks' replicas hold the group.
        torch.distributed.destroy_process_group()
