"""Many training runs at once: replications and schedules advance together in batched products."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim import SGD, Adagrad, Adam, Optimizer, RMSprop
from torch.optim.lr_scheduler import LRScheduler

from fmgd_torch.chosen_partition import AnyPartition
from fmgd_torch.glm.families import Family

# Replications are simulated together, in chunks of about this many bytes. A chunk must be large
# enough that its matrix products take longer than the overhead of calling them. That overhead
# matters more on a GPU, so the chunks are larger there.
_CPU_CHUNK_BYTES, _GPU_CHUNK_BYTES = 1 << 27, 1 << 30

MOMENTUM = 0.9
OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    "sgd": SGD,
    "momentum": partial(SGD, momentum=MOMENTUM),
    "adagrad": Adagrad,
    "rmsprop": RMSprop,
    "adam": Adam,
}


class Epoch(NamedTuple):
    """An epoch's last iterate and mean iterate, each replications × schedules × features."""

    last: Tensor
    average: Tensor


def train(
    family: Family,
    x: Tensor,
    y: Tensor,
    partitions: Sequence[AnyPartition],
    rates: Tensor,
    *,
    weight_decay: float = 0.0,
    variance_reduction: bool = False,
    optimizers: Sequence[str] = (),
) -> Iterator[Epoch]:
    """Train from zero as `FMGD` does, and yield the estimates after each epoch.

    Args:
        x: Replications × samples × features.
        y: Replications × samples.
        partitions: One for each replication. They differ only in who is in which batch.
        rates: Learning rates, schedules × epochs. All schedules share each gathered batch.
        optimizers: A key of `OPTIMIZERS` for each schedule. By default all take plain steps.
    """
    layout = partitions[0]
    if layout.mode == "reordered" or (variance_reduction and not layout.keeps_batches):
        raise ValueError(f"The engine cannot run this with mode={layout.mode!r}. Use 'fixed'.")
    theta = x.new_zeros(len(x), len(rates), x.shape[2])
    kept_batches = list(_batches(x, y, partitions, 0)) if layout.keeps_batches else None
    remembered = x.new_zeros(len(layout) if variance_reduction else 1, *theta.shape)
    optimize = _optimizer_steps(optimizers, theta) if set(optimizers) - {"sgd"} else None
    for epoch, rate in enumerate(rates.to(x).T[:, :, None]):
        total, mean_gradient = torch.zeros_like(theta), remembered.mean(0)
        for m, (x_batch, y_batch) in enumerate(kept_batches or _batches(x, y, partitions, epoch)):
            residuals = family.mean(theta.bmm(x_batch.mT)).sub_(y_batch)
            direction = gradient = residuals.bmm(x_batch).div_(x_batch.shape[1])
            if variance_reduction:
                direction = gradient - remembered[m] + mean_gradient
                remembered[m] = gradient
            if weight_decay:
                direction = direction + weight_decay * theta
            if optimize:
                direction = optimize(direction)
            theta = theta.addcmul(rate, direction, value=-1)
            total += theta
        yield Epoch(theta, total / len(layout))


def schedule_rates(lr: float, epochs: int, decay: Callable[[Optimizer], LRScheduler]) -> Tensor:
    """The learning rate of each epoch, as a real scheduler sets it."""
    optimizer = SGD([torch.zeros(1)], lr=lr)
    scheduler = decay(optimizer)
    rates = []
    for _ in range(epochs):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        scheduler.step()
    return torch.tensor(rates, dtype=torch.float64)


def chunks(replications: int, values_each: int, device: torch.device) -> list[range]:
    """Split the replications so that memory does not grow with their number.

    Args:
        values_each: How many float64 values one replication holds at once.
    """
    budget = _CPU_CHUNK_BYTES if device.type == "cpu" else _GPU_CHUNK_BYTES
    size = max(1, budget // (8 * values_each))
    return [range(first, min(first + size, replications)) for first in range(0, replications, size)]


def _optimizer_steps(names: Sequence[str], theta: Tensor) -> Callable[[Tensor], Tensor]:
    """A function from each gradient to the step that torch's optimizers take at learning rate 1.

    They work element by element, and their state does not involve the learning rate. So one
    optimizer serves all replications and schedules, and the caller scales its step.
    """
    groups = [(name, len(list(group))) for name, group in groupby(names)]
    sizes = [size for _, size in groups]
    moves = [part.clone() for part in theta.split(sizes, 1)]
    optimizers = [
        OPTIMIZERS[name]([move], lr=1.0) for (name, _), move in zip(groups, moves, strict=True)
    ]

    def step(gradient: Tensor) -> Tensor:
        for optimizer, move, part in zip(optimizers, moves, gradient.split(sizes, 1), strict=True):
            move.zero_().grad = part.contiguous()
            optimizer.step()
        return torch.cat(moves, 1).neg_()

    return step


def _batches(
    x: Tensor, y: Tensor, partitions: Sequence[AnyPartition], epoch: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Gather one batch at a time, so that it is still in the cache when it is used."""
    replications, samples, features = x.shape
    indices = np.stack([partition.indices(epoch) for partition in partitions], dtype=np.int64)
    rows = torch.from_numpy(indices).to(x.device)
    responses = y.gather(1, rows)[:, None]
    rows = rows + samples * torch.arange(replications, device=x.device)[:, None]
    all_rows, layout = x.reshape(-1, features), partitions[0]
    for m in range(len(layout)):
        batch = slice(layout.start(m), layout.start(m + 1))
        x_batch = all_rows.index_select(0, rows[:, batch].flatten())
        yield x_batch.view(replications, -1, features), responses[:, :, batch]
