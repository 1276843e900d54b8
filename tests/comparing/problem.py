"""A small problem whose every step can be checked by a plain loop."""

import torch
from torch import nn
from torch.utils.data import TensorDataset

X = torch.randn(40, 3, generator=torch.Generator().manual_seed(0))
REGRESSION = TensorDataset(X, X.sum(1, keepdim=True).sin())
CLASSES = TensorDataset(X, X.argmax(1))


def constant_model():
    model = nn.Linear(3, 1)
    for parameter in model.parameters():
        nn.init.constant_(parameter, 0.5)
    return model


def without_seconds(rows):
    return [{**row, "seconds": None} for row in rows]


def losses(result, method):
    return [row["train_loss"] for row in result.rows if row["method"] == method]


class Noise:
    """Random augmentation that can be made to interrupt training."""

    def __init__(self, stop_after=None):
        self.calls, self.stop_after = 0, stop_after

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.stop_after:
            raise KeyboardInterrupt
        return x + 0.1 * torch.randn_like(x)
