"""FixedLoader under Lightning. Run it with python, or with torchrun for several processes."""

import os
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from fmgd_torch import FMGD, FixedLoader, PolynomialDecay


class Regression(L.LightningModule):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        x, y = batch
        return nn.functional.mse_loss(self.model(x), y)

    def configure_optimizers(self) -> Any:
        optimizer = FMGD(self.parameters(), lr=0.05)
        return [optimizer], [PolynomialDecay(optimizer, power=0.6)]


def train(model: nn.Module, loader: Any, epochs: int, **options: Any) -> None:
    devices = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    L.Trainer(max_epochs=epochs, devices=devices, **options).fit(Regression(model), loader)


if __name__ == "__main__":
    torch.manual_seed(0)
    x = torch.randn(1000, 3)
    dataset = TensorDataset(x, x.sum(1, keepdim=True))
    loader = FixedLoader(DataLoader(dataset, batch_size=100, shuffle=True))
    train(nn.Linear(3, 1), loader, epochs=3)
