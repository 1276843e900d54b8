"""FixedLoader under Accelerate. Run it with python, or with torchrun for several processes."""

from typing import Any

import torch
from accelerate import Accelerator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from fmgd_torch import FixedLoader


def train(model: nn.Module, loader: Any, epochs: int, accelerator: Accelerator) -> None:
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)
    model, optimizer, loader = accelerator.prepare(model, optimizer, loader)
    for _ in range(epochs):
        for x, y in loader:
            optimizer.zero_grad()
            accelerator.backward(nn.functional.mse_loss(model(x), y))
            optimizer.step()


if __name__ == "__main__":
    torch.manual_seed(0)
    x = torch.randn(1000, 3)
    dataset = TensorDataset(x, x.sum(1, keepdim=True))
    loader = FixedLoader(DataLoader(dataset, batch_size=100, shuffle=True))
    accelerator = Accelerator(cpu=not torch.cuda.is_available())
    train(nn.Linear(3, 1), loader, 3, accelerator)
    accelerator.end_training()
