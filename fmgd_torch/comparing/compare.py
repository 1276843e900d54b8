"""The `compare` function, which checks its arguments and turns them into a `Plan` to run."""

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
from fmgd_torch.comparing.checkpoints import read_histories
from fmgd_torch.comparing.experiment import run_all
from fmgd_torch.comparing.from_dataset import from_dataset
from fmgd_torch.comparing.from_loaders import check_loader, from_dict, from_loader, is_loader
from fmgd_torch.comparing.history import RunKey
from fmgd_torch.comparing.identity import describe_function
from fmgd_torch.comparing.measures import checked_criterion, columns_of
from fmgd_torch.comparing.measuring import Measurer
from fmgd_torch.comparing.methods import MODES, checked_methods
from fmgd_torch.comparing.metrics import Metric, checked_metrics
from fmgd_torch.comparing.named_loaders import NamedLoaders, ValidationData
from fmgd_torch.comparing.objective import Forward, LossFunction
from fmgd_torch.comparing.plan import Plan
from fmgd_torch.comparing.processes import on_first_rank, process_group
from fmgd_torch.comparing.results import Comparison
from fmgd_torch.comparing.training import Recipe
from fmgd_torch.comparing.validation import validation_loader
from fmgd_torch.optimizer import FMGD
from fmgd_torch.utils.checks import quoted, real_number, whole_number
from fmgd_torch.utils.devices import choose_device, fast_dtype
from fmgd_torch.utils.files import StrPath
from fmgd_torch.utils.memory import CPU
from fmgd_torch.utils.ranks import current_ranks
from fmgd_torch.utils.seeding import derive_seed, seeded


def compare(
    make_model: Callable[[], nn.Module],
    dataset: Dataset[Any] | Iterable[Any] | Mapping[str, Iterable[Any]] | NamedLoaders,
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
    metrics: Mapping[str, Metric] | None = None,
    monitor: str | None = None,
    greater_is_better: bool | None = None,
    margin: float | None = None,
    eval_every: int | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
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
    """Train a model with each method, from the same weights, learning rates and steps.

    Losses are measured at each epoch's end, in eval mode, always on the same samples. A method
    that diverges is reported, and the others go on. Under torchrun, ranks split every batch of a
    dataset or pack. Print the result for a verdict on quality and on time.

    Args:
        make_model: Builds a new model. It is called under each replication's seed.
        dataset: Your DataLoader. Each method gets a copy with a sampler of its own, and FMGD's
            is cached by `FixedLoader`, with the first pass on the clock. Or a dict of named
            loaders, each run as it is but for its seeds, the first as the baseline. Or a
            map-style dataset. Or a `PackedShardDataset`, on which FMGD uses the stored batches
            in every replication.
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
        metrics: Names, each with a function of `(outputs, targets)` that returns a number. It
            gets the raw outputs of the whole validation set, on the CPU, and gives the column
            `val_NAME`.
        monitor: The column that the verdict judges, such as `"val_loss"` or `"val_auc"`. By
            default the validation accuracy if that beats the majority's, or else a loss.
        greater_is_better: The direction of `monitor`, which a metric of yours must be given.
        margin: The largest difference in quality that does not matter to you, in the units of
            the measure. By default 0.01 of accuracy, which is one point, or 1% of any other.
        eval_every: Also measure at step 0 and every so many steps, for `result.step_rows`.
            Measuring is off the clock, and changes no training.
        callback: Called on the first rank with each new row, of an epoch or of `eval_every`.
            The row also has `step` and `lr`.
        seed: Decides the weights, the batches, dropout and augmentation.
        loss_samples: About how many samples to measure the training loss on; None for all.
        device: `"auto"` takes CUDA, then MPS unless float64 is needed, then the CPU.
        mixed_precision: Use a 16-bit dtype if the device is faster in one.
        num_workers, collate_fn: As for DataLoader, also over a pack's samples.
        out: A folder for checkpoints and results. The same call then continues an interrupted
            run. It may add epochs, methods and replications, and change `monitor` and `margin`;
            other changes are refused.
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
        raise TypeError(
            "make_model must build a model, not be one. Pass a function that builds it, such as "
            f"`lambda: {type(make_model).__name__}(...)`, so that each replication has new "
            "weights. With `lambda: model`, all of them would share this one's."
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function that takes a row, not {quoted(callback)}.")
    if getattr(loss_fn, "reduction", None) == "sum":
        raise ValueError("loss_fn has reduction='sum', but must be a mean. Use reduction='mean'.")
    seed = whole_number("seed", seed, minimum=0)
    replications = whole_number("replications", replications)
    epochs = whole_number("epochs", epochs)
    whole_number("replications * epochs", replications * epochs)
    if loss_samples is not None:
        loss_samples = whole_number("loss_samples", loss_samples)
    num_workers = whole_number("num_workers", num_workers, minimum=0)
    metrics = checked_metrics(metrics, validation is not None)
    columns = columns_of(validation is not None, metrics)
    criterion = checked_criterion(monitor, greater_is_better, margin, columns)
    methods = checked_methods(methods)
    settings: dict[str, Any] = {
        "methods": methods,
        "epochs": epochs,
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
        "metrics": sorted(metrics) or None,
        "eval_every": None if eval_every is None else whole_number("eval_every", eval_every),
    }
    extras = {name: settings[name] for name in ("momentum", "weight_decay") if settings[name]}
    with process_group(device) as place:
        progress = progress and current_ranks()[0] == 0
        folder = None if out is None else Path(out)
        saved = on_first_rank(partial(read_histories, folder)) if folder else {}
        options: dict[str, Any] = {
            "batch_size": batch_size,
            "num_batches": num_batches,
            "num_workers": num_workers,
            "collate_fn": collate_fn,
        }
        if isinstance(dataset, NamedLoaders):
            loaders = dataset
        elif is_loader(dataset) or _is_dict_of_loaders(dataset):
            old_runs = {key for key, history in saved.items() if history.is_legacy}
            loaders = _own_loaders(dataset, methods, options, loss_samples, progress, old_runs)
        else:
            _refuse_stream("dataset", dataset)
            options |= {"seed": seed, "pin_memory": place.type == "cuda"}
            loaders = from_dataset(dataset, methods, loss_samples=loss_samples, **options)
        held_out = None if validation is None else _held_out(validation, loaders)
        settings |= {"methods": list(loaders.makers), **loaders.settings}
        settings["validation"] = held_out and held_out.fingerprint
        if place.type == "mps" and _needs_float64(make_model, loaders):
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
        users_objects = (dataset, validation, collate_fn, forward, loss_fn)
        measurer = Measurer(loaders, held_out, metrics, users_objects)
        plan = Plan(
            make_model, recipe, loaders, measurer, criterion, settings, folder, callback, progress
        )
        return run_all(plan, saved)


def _is_dict_of_loaders(data: Any) -> bool:
    """Whether `data` names loaders. A dict that has the key 0 is a map-style dataset instead."""
    return isinstance(data, Mapping) and not isinstance(data, Dataset) and 0 not in data


def _own_loaders(
    data: Any,
    methods: list[str],
    options: dict[str, Any],
    loss_samples: int | None,
    progress: bool,
    old_runs: set[RunKey],
) -> NamedLoaders:
    for name, value in options.items():
        if value:
            raise ValueError(
                f"{name}={quoted(value)} is for a dataset, and a loader brings its own. "
                "Set it on the loader, and leave it out here."
            )
    if not isinstance(data, Mapping):
        return from_loader(data, methods, loss_samples, progress, old_runs)
    if methods != list(MODES):
        raise ValueError(
            f"Named loaders run as they are, so methods={methods} cannot apply. "
            "Leave it out, or pass one loader."
        )
    return from_dict(data, loss_samples, progress, old_runs)


def _held_out(validation: Any, loaders: NamedLoaders) -> ValidationData:
    _refuse_stream("validation", validation)
    if not is_loader(validation):
        return loaders.batched(validation)
    check_loader("The validation loader", validation)
    return validation_loader(validation)


def _needs_float64(make_model: Callable[[], nn.Module], loaders: NamedLoaders) -> bool:
    with seeded(0, CPU):
        model = make_model()
        tensors = [*model.parameters(), *model.buffers(), *tensors_in(loaders.first_batch())]
    return any(tensor.dtype in (torch.float64, torch.complex128) for tensor in tensors)


def _refuse_stream(name: str, data: Any) -> None:
    if isinstance(data, IterableDataset) and type(data).__getitem__ is Dataset.__getitem__:
        raise TypeError(
            f"{name} is a {type(data).__name__}, a stream, whose samples cannot be drawn by "
            "index. Put it in a DataLoader."
        )
