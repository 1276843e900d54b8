"""`compare` itself: its arguments, checked and sorted into a source, a recipe and settings."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import Dataset, IterableDataset

from fmgd_torch.batch.tree import tensors_in
from fmgd_torch.checks import one_of, real_number, whole_number
from fmgd_torch.comparing.dataset_sources import Arrangement, Loading, dataset_source
from fmgd_torch.comparing.experiment import run_all
from fmgd_torch.comparing.feeds import HeldOut, Source
from fmgd_torch.comparing.identity import describe_function
from fmgd_torch.comparing.loader_checks import are_named_loaders, is_loader
from fmgd_torch.comparing.loader_sources import HeldOutLoader, LoaderSource, NamedSource
from fmgd_torch.comparing.methods import ALL_MODES
from fmgd_torch.comparing.objective import Forward, LossFunction
from fmgd_torch.comparing.processes import process_group
from fmgd_torch.comparing.random_streams import CPU
from fmgd_torch.comparing.results import Comparison
from fmgd_torch.comparing.training import Recipe
from fmgd_torch.devices import choose_device, fast_dtype
from fmgd_torch.files import StrPath
from fmgd_torch.optimizer import FMGD
from fmgd_torch.partition import derive_seed
from fmgd_torch.seeding import seeded


def compare(
    make_model: Callable[[], nn.Module],
    dataset: Dataset[Any] | Iterable[Any] | Mapping[str, Iterable[Any]] | Arrangement,
    loss_fn: LossFunction | None,
    *,
    epochs: int,
    lr: float,
    batch_size: int | None = None,
    num_batches: int | None = None,
    validation: Dataset[Any] | Iterable[Any] | None = None,
    forward: Forward | None = None,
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
    that diverges is reported, and the others go on. Under torchrun, ranks split every batch of a
    dataset or pack. Print the result for a verdict: whether fixed batches pay, and why.

    Args:
        make_model: Builds the model. It is called under each replication's seed.
        dataset: Your DataLoader: sFMGD is that loader, and FMGD is `FixedLoader` round it, with
            the first pass on the clock. Or a dict of named loaders, each run as it is, the first
            as the baseline. Or a map-style dataset. Or a `PackedShardDataset`, on which FMGD
            uses the stored batches in every replication.
        loss_fn: `loss_fn(outputs, targets)`, a mean over the batch. None if the model, or
            `forward`, returns its loss.
        epochs: How long to train.
        lr: The learning rate.
        batch_size, num_batches: As for `FixedPartitionSampler`. A pack or loader has its own.
        validation: A loader, dataset or pack to measure too, with accuracy if the task has one.
        forward: `forward(model, batch)` gives `(outputs, targets)`, from a batch on the device.
            Without it, a batch is `(*inputs, targets)`, or a dict for `model(**batch)` whose
            targets are its `"labels"`.
        momentum, weight_decay: Passed to the optimizer unless zero.
        make_optimizer: Called as `make_optimizer(parameters, lr=lr)`; `torch.optim.Adam` fits.
            If it is `FMGD` with `average=True`, the averaged weights are measured.
        make_scheduler: Builds a scheduler from the optimizer. It is stepped after each epoch.
        schedule_each_batch: Step the scheduler after each batch instead. A scheduler of ours
            that has `steps_per_epoch` is stepped so anyway.
        augment: Applied to each training batch's first input, on the device, or to the whole
            of a batch that is no tuple or list.
        methods: Which of `"fmgd"`, `"sfmgd"`, `"smgd"` and `"reordered"` to run.
        replications: How many times to repeat it all, with new weights and batches.
        seed: Decides the weights, the batches, dropout and augmentation.
        loss_samples: About how many samples to measure the training loss on; None for all.
        device: `"auto"` takes CUDA, then MPS unless float64 is needed, then the CPU.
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
    seed = whole_number("seed", seed, minimum=0)
    replications = whole_number("replications", replications)
    if loss_samples is not None:
        loss_samples = whole_number("loss_samples", loss_samples)
    num_workers = whole_number("num_workers", num_workers, minimum=0)
    settings: dict[str, Any] = {
        "methods": _checked_methods(methods),
        "epochs": whole_number("epochs", epochs),
        "lr": real_number("lr", lr),
        "momentum": real_number("momentum", momentum, allow_zero=True),
        "weight_decay": real_number("weight_decay", weight_decay, allow_zero=True),
        "replications": replications,
        "seed": seed,
        "seeds": [seed, *(derive_seed(seed, number) for number in range(1, replications))],
        "loss_samples": loss_samples,
        "mixed_precision": bool(mixed_precision),
        "metadata": json.loads(json.dumps(metadata)),
        "collate_fn": describe_function(collate_fn),
    }
    extras = {name: settings[name] for name in ("momentum", "weight_decay") if settings[name]}
    with process_group(device) as place:
        source: Source
        if is_loader(dataset) or are_named_loaders(dataset):
            _refuse_loading_options(
                batch_size=batch_size,
                num_batches=num_batches,
                num_workers=num_workers,
                collate_fn=collate_fn,
            )
            kind = NamedSource if isinstance(dataset, Mapping) else LoaderSource
            source = kind(dataset, loss_samples, progress)  # type: ignore[arg-type]
        else:
            _refuse_stream("dataset", dataset)
            loading = Loading(num_workers, collate_fn, place.type == "cuda")
            source = dataset_source(dataset, loading, batch_size, num_batches, seed, loss_samples)
        held_out = _held_out(validation, source)
        settings |= {"methods": source.methods(settings["methods"]), **source.settings()}
        if place.type == "mps" and _needs_float64(make_model, source):
            place = choose_device(device, float64=True)
        recipe = Recipe(
            loss_fn,
            forward,
            partial(make_optimizer, lr=settings["lr"], **extras),
            make_scheduler,
            schedule_each_batch,
            augment,
            place,
            fast_dtype(place) if mixed_precision else None,
        )
        folder = None if out is None else Path(out)
        return run_all(make_model, recipe, source, held_out, settings, folder, progress)


def _held_out(validation: Any, source: Source) -> HeldOut | None:
    if validation is None:
        return None
    _refuse_stream("validation", validation)
    return HeldOutLoader(validation) if is_loader(validation) else source.held_out(validation)


def _needs_float64(make_model: Callable[[], nn.Module], source: Source) -> bool:
    with seeded(0, CPU):
        model = make_model()
        tensors = [*model.parameters(), *model.buffers(), *tensors_in(source.first_batch())]
    return any(tensor.dtype in (torch.float64, torch.complex128) for tensor in tensors)


def _refuse_loading_options(**options: Any) -> None:
    for name, value in options.items():
        if value:
            raise ValueError(
                f"{name}={value!r} is for a dataset, and a loader is run as it is. "
                "Set it on the loader, and leave it out here."
            )


def _refuse_stream(name: str, data: Any) -> None:
    if isinstance(data, IterableDataset) and type(data).__getitem__ is Dataset.__getitem__:
        raise TypeError(
            f"{name} is a {type(data).__name__}, a stream, whose samples cannot be drawn by "
            "index. Put it in a DataLoader."
        )


def _checked_methods(methods: Sequence[str]) -> list[str]:
    names = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    if not names:
        raise ValueError(f"methods is empty. Choose from {', '.join(ALL_MODES)}.")
    return [one_of("methods", name, ALL_MODES) for name in names]
