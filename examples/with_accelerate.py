"""Fixed batches under Accelerate. Run it with python, or with torchrun for several processes."""

from typing import Any

import torch
from accelerate import Accelerator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from fmgd_torch import FMGD, FixedLoader, PolynomialDecay


def train(model: nn.Module, loader: Any, epochs: int, accelerator: Accelerator) -> None:
    """`loader` is a FixedLoader, a DataLoader with a FixedPartitionSampler, or a pack's."""
    optimizer = FMGD(model.parameters(), lr=0.05)
    scheduler = PolynomialDecay(optimizer, power=0.6)
    # Not the loader, which gives each process its slice of every batch by itself.
    # Not the scheduler, which would then step once for each process.
    model, optimizer = accelerator.prepare(model, optimizer)
    for _ in range(epochs):
        for step, (x, y) in enumerate(loader):
            loss = nn.functional.mse_loss(model(x.to(accelerator.device)), y.to(accelerator.device))
            optimizer.zero_grad()
            accelerator.backward(loader.batch_sampler.loss_weight(step) * loss)
            optimizer.step()
        scheduler.step()


if __name__ == "__main__":
    torch.manual_seed(0)
    x = torch.randn(1000, 3)
    dataset = TensorDataset(x, x.sum(1, keepdim=True))
    loader = FixedLoader(DataLoader(dataset, batch_size=100, shuffle=True))
    accelerator = Accelerator(cpu=not torch.cuda.is_available())
    train(nn.Linear(3, 1), loader, 3, accelerator)
    accelerator.end_training()
