"""The docs' recipes for loaders that shard themselves, and the default flags."""

import gc
import os
import sys
from itertools import product
from pathlib import Path

import lightning as L
import torch

# `torch.distributed.nn` is imported before a process group exists. If torch imported it later, its
# default arguments would keep the group alive after `destroy_process_group`.
import torch.distributed.nn
from accelerate import Accelerator
from torch.utils.data import DataLoader

from examples import with_lightning
from fmgd_torch import FMGD, FixedPartitionSampler, PackedShardDataset, PolynomialDecay
from tests.jobs.problem import BATCH_SIZE, SIZE, dataset, new_model, weights

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


class Weighted(with_lightning.Regression):
    def training_step(self, batch, batch_idx):
        weight = self.trainer.train_dataloader.batch_sampler.loss_weight(batch_idx)
        return weight * super().training_step(batch, batch_idx)


def lightning_recipe(model, loader):
    options = {"devices": int(os.environ.get("WORLD_SIZE", 1)), "use_distributed_sampler": False}
    L.Trainer(max_epochs=2, **options, **QUIET).fit(Weighted(model), loader)


def accelerate_recipe(model, loader):
    accelerator, optimizer = Accelerator(cpu=True), FMGD(model.parameters(), lr=0.05)
    scheduler = PolynomialDecay(optimizer, power=0.6)
    model, optimizer = accelerator.prepare(model, optimizer)
    for _ in range(2):
        for step, (x, y) in enumerate(loader):
            loss = torch.nn.functional.mse_loss(model(x), y)
            optimizer.zero_grad()
            accelerator.backward(loader.batch_sampler.loss_weight(step) * loss)
            optimizer.step()
        scheduler.step()


def make_loader(source, mode):
    if source == "sampler":
        return DataLoader(
            dataset(), batch_sampler=FixedPartitionSampler(SIZE, BATCH_SIZE, mode=mode)
        )
    packed = PackedShardDataset(folder / "pack")
    return packed.loader(mode) if source == "pack" else DataLoader(packed, batch_size=None)


def train(framework, usage, model, loader):
    if (framework, usage) == ("lightning", "recipe"):
        lightning_recipe(model, loader)
    elif framework == "lightning":
        with_lightning.train(model, loader, 2, **QUIET)
    elif usage == "recipe":
        accelerate_recipe(model, loader)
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
        # The frameworks' DDP models refer to the process group until they are garbage collected.
        gc.collect()
        torch.distributed.destroy_process_group()
