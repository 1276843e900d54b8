import copy
import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from fmgd_torch.paper.catdog.muon import Muon

OPTIONS = {"lr": 0.01, "momentum": 0.9, "weight_decay": 0.5}


def step_alike(params, optimizers, steps=4):
    """Give each list of parameters the same random gradients."""
    for _ in range(steps):
        for twins in zip(*params, strict=True):
            gradient = torch.randn(twins[0].shape)
            for param in twins:
                param.grad = gradient.view(param.shape).to(param.device, copy=True)
        for optimizer in optimizers:
            optimizer.step()


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="needs torch 2.9")
@pytest.mark.parametrize("shape", [(6, 20), (20, 6), (8, 3, 3, 3)])
def test_steps_as_torchs_muon_and_adam_do(shape, device):
    torch.manual_seed(0)
    start = [torch.randn(shape), torch.randn(5), torch.randn(2, 5)]
    ours = [nn.Parameter(value.to(device, copy=True)) for value in start]
    theirs = [nn.Parameter(value.clone()) for value in (start[0].flatten(1), *start[1:])]
    optimizers = [
        Muon(ours, **OPTIONS),
        torch.optim.Muon(theirs[:1], adjust_lr_fn="match_rms_adamw", **OPTIONS),
        torch.optim.Adam(theirs[1:], OPTIONS["lr"]),
    ]
    step_alike([ours, theirs], optimizers)
    # The tolerance is loose because torch's Muon computes its update in bfloat16. It is still well
    # below the size of one step, which moves a weight by about 0.002.
    assert_close(ours[0].flatten(1), theirs[0], atol=5e-4, rtol=0, check_device=False)
    assert_close(ours[1:], theirs[1:], check_device=False)


def test_resumes_exactly():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 6), nn.Linear(6, 2))
    optimizer = Muon(model.parameters(), **OPTIONS)
    step_alike([list(model.parameters())], [optimizer])
    torch.save(optimizer.state_dict(), saved := io.BytesIO())
    twin = copy.deepcopy(model)
    resumed = Muon(twin.parameters(), lr=1)
    resumed.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    step_alike([list(model.parameters()), list(twin.parameters())], [optimizer, resumed])
    assert_close(twin.state_dict(), model.state_dict(), atol=0, rtol=0)
