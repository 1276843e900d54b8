"""Which `prepare` functions get a warning."""

import pytest
import torch
from timm.layers import DropPath
from torch import nn

from fmgd_torch import StaleWarning
from fmgd_torch.fixed_loader.preparing import Preparation

X = torch.randn(8, 2, 4, 4, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    "layer",
    [
        nn.BatchNorm2d(2).eval(),
        nn.BatchNorm2d(2, track_running_stats=False),
        nn.InstanceNorm2d(2, affine=True),
        nn.LayerNorm(4),
        nn.Dropout(0.0),
    ],
)
def test_training_mode_that_changes_nothing_gets_no_warning(layer):
    model = nn.Sequential(nn.Conv2d(2, 2, 1), layer)
    preparation = Preparation(model)
    assert torch.equal(preparation(X), model(X))
    assert not preparation.is_random


@pytest.mark.parametrize("later", [False, True])
@pytest.mark.parametrize(
    "layer",
    [
        nn.BatchNorm2d(2),
        nn.InstanceNorm2d(2, track_running_stats=True),
        nn.Dropout2d(),
        nn.RReLU(),
        DropPath(0.5),
    ],
)
def test_the_layer_whose_mode_matters_is_named_once(layer, later):
    model = nn.Sequential(nn.Conv2d(2, 2, 1), layer).eval()
    preparation = Preparation(lambda batch: model(batch))
    if later:
        preparation(X)
    model.train()
    with pytest.warns(StaleWarning, match=f"a {type(layer).__name__} in training mode"):
        preparation(X)
    preparation(X)


@pytest.mark.parametrize("prepare", [nn.Dropout(), lambda x: x + torch.rand(())])
def test_expected_draws_get_no_warning(prepare):
    preparation = Preparation(prepare, expects_randomness=True)
    preparation(X)
    assert preparation.is_random


def test_only_other_values_count_as_changed_weights():
    model = nn.Conv2d(2, 200, 3, bias=False)
    preparation = Preparation(model)
    preparation(X)
    model.load_state_dict(model.state_dict())
    model.to(memory_format=torch.channels_last)
    preparation.warn_if_weights_changed()
    model.weight.data[100:] *= 0.999
    with pytest.warns(StaleWarning, match="have changed"):
        preparation.warn_if_weights_changed()
    preparation.warn_if_weights_changed()
