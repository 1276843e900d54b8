"""A small network for the optimizer's contract tests. Run as a job, it is sharded by FSDP2."""

import sys

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.testing import assert_close

from fmgd_torch import FMGD

_DATA = torch.randn(4, 6, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
BATCHES = [(rows[:, :3], rows[:, 3:]) for rows in _DATA]


def new_model():
    # The widths are odd so that FSDP2 splits the parameters unevenly between two ranks. The last
    # layer has only one row, so one rank's shard of it is empty.
    model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1)).double()
    generator = torch.Generator().manual_seed(1)
    for p in model.parameters():
        nn.init.normal_(p, std=0.5, generator=generator)
    return model


def weights(model):
    whole = [p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters()]
    return nn.utils.parameters_to_vector(whole).detach()


def mean_weights(model, optimizer):
    with optimizer.averaged():
        return weights(model)


def loss_on(model, step, rows=slice(None)):
    like = next(model.parameters())
    x, y = (part[rows].to(like.device, like.dtype) for part in BATCHES[step % 4])
    return nn.functional.mse_loss(model(x), y)


def train(model, optimizer, scheduler=None, steps=range(12), rows=slice(None)):
    """Take these steps, and return the iterates."""
    iterates = []
    for step in steps:
        loss_on(model, step, rows).backward()
        optimizer.step()
        optimizer.zero_grad()
        if scheduler is not None:
            scheduler.step()
        iterates.append(weights(model))
    return torch.stack(iterates) if iterates else None


def run(sharded, folder, **options):
    """Train, resume from a checkpoint if sharded, and evaluate in and out of the average."""
    from torch.distributed.fsdp import fully_shard

    def build():
        model = new_model()
        if sharded:
            mesh = dist.init_device_mesh("cpu", (dist.get_world_size(),))
            for module in (model[0], model):
                fully_shard(module, mesh=mesh)
        optimizer = FMGD(model.parameters(), 0.1, momentum=0.5, num_batches=4, **options)
        return model, optimizer

    def state_of(*parts):
        return dict(
            zip(("model_state_dict", "optim_state_dict"), get_state_dict(*parts), strict=True)
        )

    rows = slice(dist.get_rank(), None, dist.get_world_size()) if sharded else slice(None)
    model, optimizer = build()
    seen = [train(model, optimizer, steps=range(6), rows=rows)]
    if sharded:
        dcp.save(state_of(model, optimizer), checkpoint_id=folder)
        model, optimizer = build()
        state = state_of(model, optimizer)
        dcp.load(state, checkpoint_id=folder)
        set_state_dict(model, optimizer, **state)
    for steps in (range(6, 9), range(9, 12)):
        with torch.no_grad():
            # After a forward pass with no backward pass, FSDP2 keeps an unsharded copy of the root
            # module's parameters. `averaged()` must drop that copy on entry and on exit, or the
            # next loss would be computed with the wrong weights.
            seen.append(loss_on(model, 0))
            with optimizer.averaged():
                seen += [weights(model), loss_on(model, 0)]
            seen.append(loss_on(model, 0))
        seen.append(train(model, optimizer, steps=steps, rows=rows))
    return seen


if __name__ == "__main__":
    dist.init_process_group("gloo")
    for reduce in (False, True):
        options = {"average": True, "variance_reduction": reduce}
        results = [run(sharded, f"{sys.argv[1]}/{reduce}", **options) for sharded in (True, False)]
        assert_close(*results, rtol=0, atol=1e-12)
    dist.barrier()
    dist.destroy_process_group()
    print("all equal")
