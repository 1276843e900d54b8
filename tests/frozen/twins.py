"""Training a model with and without the cache, and requiring the same of both."""

import copy
import random

import numpy as np
import torch
from torch import nn
from torch.utils._pytree import tree_leaves

from fmgd_torch import cache_frozen
from fmgd_torch.frozen.model import model_info


def batches(*shape, sizes=(5, 5, 3)):
    generator = torch.Generator().manual_seed(1)
    return [torch.randn(size, *shape or (4,), generator=generator) for size in sizes]


def frozen(*layers):
    return nn.Sequential(*layers).requires_grad_(False)


class Net(nn.Module):
    """A frozen body with BatchNorm, and a head. `function(self, x)` is its forward pass."""

    def __init__(self, function=lambda net, x: net.head(net.body(x)), body=None):
        super().__init__()
        self.body = body or frozen(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Tanh())
        self.top = frozen(nn.Linear(4, 4))
        self.head = nn.Linear(4, 4)
        self.function = function

    def forward(self, x):
        return self.function(self, x)


def train(model, data, epochs=3, before_epoch=None, call=None):
    """Everything that training leaves behind: outputs, weights, buffers and generators' states."""
    torch.manual_seed(0)
    random.seed(0)
    np.random.seed(0)
    optimizer, seen = torch.optim.SGD(model.parameters(), lr=0.05), []
    for epoch in range(epochs):
        if before_epoch:
            before_epoch(model, epoch)
        for batch in copy.deepcopy(data):
            output = call(model, batch) if call else model(batch)
            outputs = [leaf for leaf in tree_leaves(output) if torch.is_tensor(leaf)]
            seen.append([leaf.detach().clone() for leaf in outputs])
            loss = sum(leaf.float().sin().mean() for leaf in outputs)
            if loss.requires_grad:
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
    return seen, model.state_dict(), torch.rand(()), random.random(), np.random.rand()


def assert_trains_alike(model, data=None, max_memory=None, **options):
    """Returns the cached model's report."""
    data = data or batches()
    expected = train(copy.deepcopy(model), data, **options)
    assert cache_frozen(model, max_memory=max_memory) is model
    torch.testing.assert_close(train(model, data, **options), expected, rtol=1e-4, atol=1e-5)
    return model_info(model)
