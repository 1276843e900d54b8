"""FMGD, sFMGD and SMGD side by side, on any model."""

import copy
import json
import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import Dataset
from tqdm.auto import tqdm

from fmgd_torch.checks import one_of, real_number, whole_number
from fmgd_torch.comparing.checkpoints import refuse_other_run
from fmgd_torch.comparing.feeds import Feed, partition_of
from fmgd_torch.comparing.identity import identify
from fmgd_torch.comparing.methods import MODES
from fmgd_torch.comparing.processes import on_first_rank, process_group
from fmgd_torch.comparing.records import write_run
from fmgd_torch.comparing.results import Comparison
from fmgd_torch.comparing.runs import Runner
from fmgd_torch.comparing.training import LossFunction, Recipe, Trainer
from fmgd_torch.devices import fast_dtype
from fmgd_torch.files import StrPath
from fmgd_torch.optimizer import FMGD
from fmgd_torch.partition import derive_seed
from fmgd_torch.ranks import current_ranks
from fmgd_torch.seeding import seeded

# A loss this many times the untrained model's has diverged, even if it is still finite.
_DIVERGENCE_FACTOR = 1e6


def compare(
    make_model: Callable[[], nn.Module],
    dataset: Dataset[Any],
    loss_fn: LossFunction,
    *,
    epochs: int,
    lr: float,
    batch_size: int | None = None,
    num_batches: int | None = None,
    validation: Dataset[Any] | None = None,
    momentum: float = 0.0,
    weight_decay: float = 0.0,
    make_optimizer: Callable[..., Optimizer] = FMGD,
    make_scheduler: Callable[[Optimizer], LRScheduler] | None = None,
    schedule_each_batch: bool = False,
    augment: Callable[[Any], Any] | None = None,
    methods: Sequence[str] = ("fmgd", "sfmgd", "smgd"),
    replications: int = 1,
    seed: int = 0,
    loss_samples: int | None = 10_000,
    device: str | torch.device = "auto",
    mixed_precision: bool = False,
    num_workers: int = 0,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    out: StrPath | None = None,
    metadata: dict[str, Any] | None = None,
    progress: bool = True,
) -> Comparison:
    """Train a model with each method, from the same weights, with the same rates and steps.

    Losses are measured at each epoch's end, in eval mode, always on the same samples. A method
    that diverges is reported, and the others go on. Under torchrun, ranks split every batch.

    Args:
        make_model: Builds the model. It is called under each replication's seed.
        dataset: A map-style dataset or a `PackedShardDataset`, of `(*inputs, target)` samples.
            On a pack, FMGD uses the stored batches in every replication.
        loss_fn: `loss_fn(model(*inputs), targets)`, a mean over the batch.
        epochs: How long to train.
        lr: The learning rate.
        batch_size, num_batches: As for `FixedPartitionSampler`. A pack has its own.
        validation: A dataset or pack to measure too, with accuracy if the task has one.
        momentum, weight_decay: Passed to the optimizer unless zero.
        make_optimizer: Called as `make_optimizer(parameters, lr=lr)`; `torch.optim.Adam` fits.
            If it is `FMGD` with `average=True`, the averaged weights are measured.
        make_scheduler: Builds a scheduler from the optimizer. It is stepped after each epoch.
        schedule_each_batch: Step the scheduler after each batch instead. A scheduler of ours
            that has `steps_per_epoch` is stepped so anyway.
        augment: Applied to each training batch's first input, on the device.
        methods: Which of `"fmgd"`, `"sfmgd"` and `"smgd"` to run.
        replications: How many times to repeat it all, with new weights and batches.
        seed: Decides the weights, the batches, dropout and augmentation.
        loss_samples: About how many samples to measure the training loss on; None for all.
        device: `"auto"` takes CUDA, then MPS, then the CPU.
        mixed_precision: Use a 16-bit dtype if the device is faster in one.
        num_workers, collate_fn: As for DataLoader, also over a pack's samples.
        out: A folder for a checkpoint after each epoch, and for the results. The same call
            then continues an interrupted run, and a different one is refused.
        metadata: Anything that JSON can hold, to record and to count among the settings.
        progress: Show a progress bar.

    >>> x = torch.randn(200, 3)
    >>> data = torch.utils.data.TensorDataset(x, x.sum(1, keepdim=True))
    >>> result = compare(
    ...     lambda: nn.Linear(3, 1), data, nn.MSELoss(), batch_size=20, epochs=2, lr=0.05
    ... )
    >>> [(row["method"], row["epoch"]) for row in result.rows[:3]]
    [('fmgd', 1), ('fmgd', 2), ('sfmgd', 1)]
    """
    if isinstance(make_model, nn.Module):
        raise TypeError("make_model must build a model, not be one. Pass `lambda: model`.")
    if getattr(loss_fn, "reduction", None) == "sum":
        raise ValueError("loss_fn has reduction='sum', but must be a mean. Use reduction='mean'.")
    partition = partition_of(dataset, batch_size, num_batches, seed)
    seed = whole_number("seed", seed, minimum=0)
    replications = whole_number("replications", replications)
    if loss_samples is not None:
        loss_samples = whole_number("loss_samples", loss_samples)
    settings: dict[str, Any] = {
        "methods": _checked_methods(methods),
        "epochs": whole_number("epochs", epochs),
        "lr": real_number("lr", lr),
        "momentum": real_number("momentum", momentum, allow_zero=True),
        "weight_decay": real_number("weight_decay", weight_decay, allow_zero=True),
        "batch_size": partition.batch_size,
        "num_batches": len(partition),
        "num_samples": partition.size,
        "replications": replications,
        "seed": seed,
        "seeds": [seed, *(derive_seed(seed, number) for number in range(1, replications))],
        "loss_samples": loss_samples,
        "mixed_precision": bool(mixed_precision),
        "metadata": json.loads(json.dumps(metadata)),
    }
    num_workers = whole_number("num_workers", num_workers, minimum=0)
    extras = {name: settings[name] for name in ("momentum", "weight_decay") if settings[name]}
    with process_group(device) as device:
        recipe = Recipe(
            loss_fn,
            partial(make_optimizer, lr=settings["lr"], **extras),
            make_scheduler,
            schedule_each_batch,
            augment,
            device,
            fast_dtype(device) if mixed_precision else None,
        )
        train = Feed(dataset, partition, num_workers, collate_fn, device.type == "cuda")
        held_out = None if validation is None else train.alike(validation)
        folder = None if out is None else Path(out)
        return _run_all(make_model, recipe, train, held_out, settings, folder, progress)


def _run_all(
    make_model: Callable[[], nn.Module],
    recipe: Recipe,
    train: Feed,
    validation: Feed | None,
    settings: dict[str, Any],
    out: Path | None,
    progress: bool,
) -> Comparison:
    def build(seed: int) -> nn.Module:
        with seeded(derive_seed(seed), recipe.device):
            model = make_model()
            if any(map(nn.parameter.is_lazy, model.parameters())):
                Trainer(model, recipe).evaluate([train.first_batch()])  # Gives it its weights.
            return model

    model = build(settings["seed"])
    with seeded(0, recipe.device):
        first_loss = _rehearse(model, recipe, train)
        settings = settings | identify(model, recipe, train, validation, settings["epochs"])
    rank, world_size = current_ranks()
    hardware = {
        "device": str(recipe.device),
        "autocast": recipe.autocast_dtype and str(recipe.autocast_dtype),
        "processes": world_size,
        "threads": torch.get_num_threads(),
    }
    if out:
        on_first_rank(partial(refuse_other_run, out, settings))
        if progress and rank == 0 and any(out.glob("checkpoints/*.pt")):
            print(f"Taking the epochs that are already done from {out}", file=sys.stderr)
        on_first_rank(partial(write_run, out, settings, hardware=hardware))

    rows = []
    epochs = settings["replications"] * len(settings["methods"]) * settings["epochs"]
    limit = _DIVERGENCE_FACTOR * (1 + abs(first_loss)) if math.isfinite(first_loss) else math.inf
    hidden = not progress or rank > 0
    with tqdm(
        total=epochs * len(train.partition), unit="batch", disable=hidden, mininterval=0.5
    ) as bar:
        runner = Runner(recipe, train, validation, settings, limit, out, bar)
        for replication, seed in enumerate(settings["seeds"]):
            model = build(seed) if replication else model
            for method in settings["methods"]:
                rows += runner.run(copy.deepcopy(model), method, replication)
    result = Comparison(rows, settings, hardware)
    if out:
        on_first_rank(partial(result.save, out))
    return result


def _rehearse(model: nn.Module, recipe: Recipe, train: Feed) -> float:
    """Take one step on a copy, so that the first method's clock does not pay for warming up.

    Returns the untrained model's loss on that batch.
    """
    trainer, batches = Trainer(copy.deepcopy(model), recipe), [train.first_batch()]
    loss, _ = trainer.evaluate(batches)
    trainer.train_epoch(batches, lambda step: 1.0)
    return loss


def _checked_methods(methods: Sequence[str]) -> list[str]:
    names = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    if not names:
        raise ValueError(f"methods is empty. Choose from {', '.join(MODES)}.")
    return [one_of("methods", name, MODES) for name in names]
