import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader
from torchvision.transforms import v2

from fmgd_torch import FixedLoader, StaleWarning
from tests.fixed_loader.data import OwnIteration
from tests.same import assert_same

ROWS = torch.arange(24.0).view(12, 2)


def test_runs_once_for_each_batch_and_keeps_no_graph(path):
    model, calls = nn.Linear(2, 3).eval(), []

    def embed(batch):
        calls.append(torch.is_grad_enabled())
        return model(batch)

    loader = FixedLoader(DataLoader(ROWS, 4), path, prepare=embed)
    for _ in range(3):
        for batch, rows in zip(loader, ROWS.split(4), strict=True):
            assert torch.is_grad_enabled()
            assert not batch.requires_grad
            assert_same(batch, model(rows).detach())
    assert calls == [False] * 3


@pytest.mark.parametrize("model", [nn.Dropout(), nn.BatchNorm1d(2)])
def test_warns_of_a_model_in_training_mode(model):
    with pytest.warns(UserWarning, match="training mode") as caught:
        list(FixedLoader(DataLoader(ROWS, 4), prepare=lambda batch: model(batch)))
    assert len(caught) == 1


def test_transforms_and_unused_draws_get_no_warning():
    def prepare(batch):
        torch.rand(())
        return v2.ToDtype(torch.float64)(batch)

    assert next(iter(FixedLoader(DataLoader(ROWS, 4), prepare=prepare))).dtype == torch.float64


def test_warns_once_when_the_weights_change(path):
    model = nn.Linear(2, 3).eval()
    loader = FixedLoader(DataLoader(ROWS, 4), path, prepare=lambda batch: model(batch))
    assert len([*loader, *loader]) == 6
    model.weight.data += 1e-3
    with pytest.warns(UserWarning, match="weights.*have changed"):
        list(loader)
    list(loader)


OWN = np.random.default_rng(0)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda x: x + torch.randn(()),
        lambda x: x * random.choice([-1, 1]),
        lambda x: x + np.random.rand(),
        lambda x: x + OWN.random(),
    ],
)
def test_warns_of_randomness_in_prepare(prepare, path):
    with pytest.warns(UserWarning, match="prepare.*freezes"):
        list(FixedLoader(DataLoader(ROWS, 4), path, prepare=prepare))


def test_warns_of_randomness_in_the_source(path):
    source = DataLoader(
        ROWS, 4, collate_fn=lambda rows: torch.stack(rows)[torch.randperm(len(rows))]
    )
    with pytest.warns(StaleWarning, match="collate_fn.*freezes.*views=1"):
        list(FixedLoader(source, path, prepare=torch.neg))


def test_warns_of_a_model_put_into_training_mode_after_a_peek():
    model = nn.Dropout().eval()
    loader = FixedLoader(DataLoader(ROWS, 4), prepare=model)
    next(iter(loader))
    model.train()
    with pytest.warns(UserWarning, match="training mode"):
        list(loader)


def test_warns_of_a_random_collator_in_a_subclass():
    source = OwnIteration(ROWS, 4, collate_fn=lambda rows: torch.stack(rows) + torch.rand(()))
    with pytest.warns(UserWarning, match="freezes"):
        list(FixedLoader(source, prepare=torch.neg))
