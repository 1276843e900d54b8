"""Run by torchrun on two ranks: `compare` on loaders that do and do not share out their samples."""

import os
from functools import partial
from unittest.mock import patch

import pytest
import torch.distributed as dist
import torch.nn.functional as F
from torch.utils.data import DataLoader, DistributedSampler

from fmgd_torch import compare
from tests.comparing.problem import REGRESSION, constant_model, losses

run = partial(compare, constant_model, loss_fn=F.mse_loss, epochs=2, lr=0.05, device="cpu")
MEASURING = {
    "validation": DataLoader(REGRESSION, 7),
    "metrics": {"median": lambda out, y: (out - y).median(), "count": lambda out, y: len(y)},
    "eval_every": 3,
}

if __name__ == "__main__":
    with patch.dict(os.environ, WORLD_SIZE="1"):
        alone = run(DataLoader(REGRESSION, 8, sampler=DistributedSampler(REGRESSION, 1, 0)))
        measured_alone = run(REGRESSION, batch_size=8, **MEASURING)
    dist.init_process_group("gloo")
    logged = []
    measured = run(REGRESSION, batch_size=8, callback=logged.append, **MEASURING)
    for ours, theirs in zip(measured.step_rows, measured_alone.step_rows, strict=True):
        assert ours == pytest.approx(theirs | {"seconds": ours["seconds"]}, abs=1e-5)
    assert len(logged) == (0 if dist.get_rank() else len(measured.rows + measured.step_rows))
    with pytest.raises(ValueError, match="'broken' raised ZeroDivisionError"):
        run(REGRESSION, batch_size=8, validation=REGRESSION, metrics={"broken": lambda *_: 1 / 0})
    shared = run(DataLoader(REGRESSION, 4, sampler=DistributedSampler(REGRESSION)))
    for method in ("fmgd", "sfmgd"):
        assert losses(shared, method) == pytest.approx(losses(alone, method), rel=1e-5)
    assert len(losses(shared, "smgd")) == 2
    with pytest.raises(ValueError, match="every process the same batches"):
        run(DataLoader(REGRESSION, 4, shuffle=True))
    with pytest.raises(ValueError, match=r"\[10, 5\] batches"):
        run(DataLoader(REGRESSION, 4, sampler=range(20 * dist.get_rank(), 40)))
    dist.destroy_process_group()
    print("all as expected")
