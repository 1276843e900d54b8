import warnings

import pytest
import torch
from torch import nn

from fmgd_torch.batch.allclose import COARSE_MODEL_ROUNDING, MODEL_ROUNDING, allclose
from fmgd_torch.batch.digest import digest
from fmgd_torch.batch.structure import flatten


def table(rows):
    draws = torch.rand(rows, 3, generator=torch.Generator().manual_seed(0))
    return torch.stack([5e6 * draws[:, 0], 2e5 * draws[:, 1], draws[:, 2].round()], dim=1)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
def test_without_rounding_the_last_bit_counts(dtype):
    x = torch.tensor([1, torch.nan], dtype=dtype)
    assert allclose(x, x.clone())
    assert not allclose(x, x * (1 + torch.finfo(dtype).eps))
    assert allclose(x, x * (1 + torch.finfo(dtype).eps), MODEL_ROUNDING)


@pytest.mark.parametrize("rounding", [0, MODEL_ROUNDING, COARSE_MODEL_ROUNDING])
@pytest.mark.parametrize("rows", [1, 4, 100])
@pytest.mark.parametrize("arrange", [lambda x: x, lambda x: x[None], lambda x: x[..., None, None]])
def test_a_flag_beside_large_columns_is_seen(rounding, rows, arrange):
    before, after = table(rows), table(rows)
    after[:, 2] = 1 - after[:, 2]
    assert not allclose(arrange(before), arrange(after), rounding)


def test_a_column_of_small_values_has_its_own_scale():
    scale = torch.tensor([1, 1, 1e-6])
    assert not allclose(table(100) * scale, table(100) * scale * torch.tensor([1, 1, 2]), 1e-3)


@pytest.mark.parametrize("rows", [1, 3, 64])
def test_a_models_rounding_is_no_change(rows):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 256), nn.GELU(), nn.Linear(256, 4096), nn.ReLU())
    x = torch.randn(rows, 64)
    single, double = model(x), model.double()(x.double()).float()
    assert not allclose(single, double)
    assert allclose(single, double, MODEL_ROUNDING)


def test_only_packing_warns_of_what_a_pack_loses():
    class Annotated(torch.Tensor):
        pass

    x = torch.ones(2).as_subclass(Annotated)
    x.meta = {"reader": object()}
    with warnings.catch_warnings(action="error"):
        assert allclose(x, x)
        assert digest(x) == digest(torch.ones(2))
    with pytest.warns(UserWarning, match="come back from the pack as a plain Tensor"):
        flatten(x)
