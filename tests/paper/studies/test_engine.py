from functools import partial
from itertools import product

import pytest
import torch
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from fmgd_torch import (
    FMGD,
    ExponentialDecay,
    FixedPartitionSampler,
    PolynomialDecay,
    StagewiseDecay,
)
from fmgd_torch.comparing.methods import MODES
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.paper.studies.data import generate
from fmgd_torch.paper.studies.engine import chunks, schedule_rates, train
from fmgd_torch.partition import Partition

SIZE, BATCH_SIZE, EPOCHS, SEEDS = 43, 10, 4, (5, 6)  # The last batch is short.
SCHEDULES = [
    (0.1, partial(PolynomialDecay, power=0.6)),
    (0.2, partial(ExponentialDecay, rate=0.5, decay_epochs=2)),
    (0.05, partial(StagewiseDecay, stage_epochs=2)),
]
LOSSES = {
    "linear": lambda eta, y: functional.mse_loss(eta, y) / 2,
    "logistic": functional.binary_cross_entropy_with_logits,
    "poisson": functional.poisson_nll_loss,
}


def plain_loop(family, x, y, mode, seed, lr, decay, **options):
    """Epochs × (last, average) × features, the way a user would train."""
    sampler = FixedPartitionSampler(SIZE, BATCH_SIZE, mode=mode, seed=seed)
    loader = DataLoader(TensorDataset(x, y), batch_sampler=sampler)
    theta = torch.zeros(x.shape[1], dtype=torch.float64, requires_grad=True)
    optimizer = FMGD([theta], lr=lr, num_batches=len(loader), average=True, **options)
    scheduler = decay(optimizer)
    epochs = []
    for _ in range(EPOCHS):
        for x_batch, y_batch in loader:
            optimizer.zero_grad()
            LOSSES[family](x_batch @ theta, y_batch).backward()
            optimizer.step()
        scheduler.step()
        with optimizer.averaged():
            average = theta.detach().clone()
        epochs.append(torch.stack([theta.detach(), average]))
    return torch.stack(epochs)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("mode", "options"),
    [
        *[(mode, {}) for mode in MODES.values()],
        ("shuffled", {"weight_decay": 0.3}),
        ("fixed", {"variance_reduction": True}),
        ("fixed", {"variance_reduction": True, "weight_decay": 0.3}),
    ],
)
def test_the_engine_equals_a_plain_loop(family, mode, options, device):
    data = [generate(family, num_samples=SIZE, num_features=3, seed=seed) for seed in SEEDS]
    x, y, _ = map(torch.stack, zip(*data, strict=True))
    partitions = [Partition(SIZE, BATCH_SIZE, mode=mode, seed=seed) for seed in SEEDS]
    rates = torch.stack([schedule_rates(lr, EPOCHS, decay) for lr, decay in SCHEDULES])
    # All epochs are collected first, to check that later ones do not overwrite earlier results.
    epochs = list(train(FAMILIES[family], x.to(device), y.to(device), partitions, rates, **options))
    found = torch.stack([torch.stack(epoch) for epoch in epochs]).cpu()
    for r, seed in enumerate(SEEDS):
        for s, schedule in enumerate(SCHEDULES):
            expected = plain_loop(family, x[r], y[r], mode, seed, *schedule, **options)
            torch.testing.assert_close(found[:, :, r, s], expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("mode", MODES.values())
def test_the_engine_equals_torchs_optimizers(family, mode, device):
    plain = [
        ("adam", torch.optim.Adam),
        ("momentum", partial(torch.optim.SGD, momentum=0.9)),
        ("momentum", partial(torch.optim.SGD, momentum=0.9)),
        ("sgd", torch.optim.SGD),
        ("adagrad", torch.optim.Adagrad),
        ("rmsprop", torch.optim.RMSprop),
        ("adam", torch.optim.Adam),
    ]
    data = [generate(family, num_samples=SIZE, num_features=3, seed=seed) for seed in SEEDS]
    x, y, _ = map(torch.stack, zip(*data, strict=True))
    partitions = [Partition(SIZE, BATCH_SIZE, mode=mode, seed=seed) for seed in SEEDS]
    lrs, decay = [0.01 * (s + 1) for s in range(len(plain))], SCHEDULES[0][1]
    rates = torch.stack([schedule_rates(lr, EPOCHS, decay) for lr in lrs])
    names = [name for name, _ in plain]
    *_, final = train(
        FAMILIES[family], x.to(device), y.to(device), partitions, rates, optimizers=names
    )
    for (r, seed), (s, (_, make)) in product(enumerate(SEEDS), enumerate(plain)):
        sampler = FixedPartitionSampler(SIZE, BATCH_SIZE, mode=mode, seed=seed)
        theta = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        optimizer = make([theta], lr=lrs[s])
        scheduler = decay(optimizer)
        for _ in range(EPOCHS):
            for rows in sampler:
                optimizer.zero_grad()
                LOSSES[family](x[r, rows] @ theta, y[r, rows]).backward()
                optimizer.step()
            scheduler.step()
        torch.testing.assert_close(final.last[r, s].cpu(), theta.detach(), rtol=0, atol=1e-12)


@pytest.mark.parametrize(("mode", "variance_reduction"), [("reordered", False), ("shuffled", True)])
def test_the_engine_refuses_what_it_would_get_wrong(mode, variance_reduction):
    x, y, partitions = torch.ones(1, 4, 1), torch.ones(1, 4), [Partition(4, 2, mode=mode)]
    epochs = train(
        FAMILIES["linear"],
        x,
        y,
        partitions,
        torch.ones(1, 1),
        variance_reduction=variance_reduction,
    )
    with pytest.raises(ValueError, match=mode):
        next(epochs)


@pytest.mark.parametrize("values_each", [1, 500_000, 10**12])
def test_chunks_cover_every_replication_in_bounded_memory(values_each):
    pieces = chunks(1000, values_each, torch.device("cpu"))
    assert [replication for piece in pieces for replication in piece] == list(range(1000))
    assert all(len(piece) == 1 or 8 * values_each * len(piece) < 300e6 for piece in pieces)
