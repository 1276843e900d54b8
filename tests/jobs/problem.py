"""A small regression whose sample count and batch size suit no number of ranks."""

import torch
from torch import nn
from torch.utils.data import TensorDataset

SIZE, BATCH_SIZE = 47, 7


def dataset():
    """The first feature is the sample's index, over 100."""
    x = torch.randn(SIZE, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x[:, 0] = torch.arange(SIZE) / 100
    return TensorDataset(x, x.sum(1, keepdim=True).sin())


def new_model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).double()


def weights(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])
