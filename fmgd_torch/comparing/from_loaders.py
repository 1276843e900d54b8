"""Named loaders from the user's own loader, or dict of loaders. Only clones of them are read."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch.utils.data import DataLoader, Dataset, IterableDataset

from fmgd_torch.batch.digest import digest
from fmgd_torch.batch.tree import copied
from fmgd_torch.comparing.cloning import (
    clone_loader,
    draw_with_replacement,
    is_stateless,
    why_no_replacement,
)
from fmgd_torch.comparing.from_dataset import validation_dataset
from fmgd_torch.comparing.methods import FIXED_METHODS
from fmgd_torch.comparing.named_loaders import NamedLoaders, RunLoader, ValidationData, set_epoch
from fmgd_torch.comparing.processes import from_all_ranks
from fmgd_torch.comparing.survey import describe_loader, first_batch, repeats_itself, survey
from fmgd_torch.fixed_loader.loader import FixedLoader, pipeline_of
from fmgd_torch.loading.samplers import length_of
from fmgd_torch.memory import CPU
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.partition import derive_seed
from fmgd_torch.ranks import current_ranks
from fmgd_torch.seeding import seeded


def is_loader(data: Any) -> bool:
    """Whether it yields batches. What can be indexed, as a list can, counts as a dataset."""
    return isinstance(data, DataLoader) or (
        isinstance(data, Iterable) and not hasattr(data, "__getitem__")
    )


def from_loader(
    loader: Any, methods: Sequence[str], loss_samples: int | None, progress: bool
) -> NamedLoaders:
    """sFMGD is the loader as it is, FMGD wraps it in FixedLoader, and SMGD changes its sampler."""
    _check_loader("The loader", loader)
    if isinstance(loader, FixedLoader):
        raise ValueError(
            "compare wraps the loader in a FixedLoader itself, so pass the loader inside this "
            "one. To time yours, name both: {'today': loader, 'fixed': fixed}."
        )
    caches = sum(method in FIXED_METHODS for method in methods)
    shared, notes = _measured_on(loader, caches, loss_samples, progress), []
    steps = shared.settings["num_batches"]
    _require_sharded("The loader", loader, steps)
    if "sfmgd" in methods and repeats_itself(loader):
        notes.append(
            "This loader gives the same batches every epoch, so sFMGD, which is the loader as "
            "it is, does not reshuffle here. Give it shuffle=True to see what that changes."
        )
    is_stream = not pipeline_of(FixedLoader(clone_loader(loader), world_size=1)).is_indexed
    if is_stream and caches:
        notes.append(
            "This loader is a stream, so FMGD repeats its first epoch, random draws included."
        )
    if "smgd" in methods and (why := why_no_replacement(loader)):
        cause = f"this loader cannot draw samples with replacement, because {why}."
        if not (methods := [method for method in methods if method != "smgd"]):
            raise ValueError(f"SMGD cannot run: {cause} Choose other methods.")
        notes.append(f"SMGD is left out: {cause}")
    return replace(
        shared,
        makers={
            method: partial(_run_loader, loader, method, views=1 if is_stream else None)
            for method in methods
        },
        steps=dict.fromkeys(methods, steps),
        notes=notes,
        equal_steps=not getattr(loader, "num_workers", 0),  # Workers take cores from training.
    )


def from_dict(loaders: Mapping[str, Any], loss_samples: int | None, progress: bool) -> NamedLoaders:
    """Each loader as it is. All are measured on the first one's batches."""
    if not loaders:
        raise ValueError("The dict of loaders is empty. Give it a name and a loader or more.")
    for name, loader in loaders.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise ValueError(f"A loader's name must be a line of text, not {name!r}.")
        _check_loader(f"The loader {name!r}", loader)
    first = next(iter(loaders.values()))
    caches = sum(
        isinstance(loader, FixedLoader) or not isinstance(loader, DataLoader)
        for loader in loaders.values()
    )
    shared = _measured_on(first, caches, loss_samples, progress)
    steps, notes = dict.fromkeys(loaders, shared.settings["num_batches"]), []
    for name, loader in loaders.items():
        if loader is not first and (length := length_of(clone_loader(loader))) is not None:
            steps[name] = length
        _require_sharded(f"The loader {name!r}", loader, steps[name])
    if len(set(steps.values())) > 1:
        counts = ", ".join(f"{name} {count:,}" for name, count in steps.items())
        notes.append(f"The loaders take different numbers of steps an epoch: {counts}.")
    described = {name: f"{steps[name]} {describe_loader(loaders[name])}" for name in loaders}
    return replace(
        shared,
        makers={name: partial(_run_loader, loader, "sfmgd") for name, loader in loaders.items()},
        steps=steps,
        settings=shared.settings | {"loaders": described},
        notes=notes,
        equal_steps=False,
    )


def validation_loader(loader: Any) -> ValidationData:
    _check_loader("The validation loader", loader)
    # A FixedLoader is there to do its work once. Any other starts afresh each time.
    cached = clone_loader(loader) if isinstance(loader, FixedLoader) else None

    def batches() -> Iterator[Any]:
        clone = clone_loader(loader) if cached is None else cached
        set_epoch(clone, 0)
        with seeded(0, CPU):
            yield from clone

    return ValidationData(batches, describe_loader(loader))


def _run_loader(
    original: Any, method: str, replication: int, seed: int, views: int | None = None
) -> RunLoader:
    loader = clone_loader(original, seed if replication else None)
    stateful, seconds = not is_stateless(loader), 0.0
    if method == "smgd":
        draw_with_replacement(loader)
    elif method in FIXED_METHODS:
        set_epoch(loader, 0)
        with seeded(seed, CPU):
            started = time.perf_counter()
            mode: Any = "fixed" if method == "fmgd" else "reordered"
            # A stream's shuffle cannot be told from its augmentation.
            loader = FixedLoader(loader, mode=mode, seed=seed, views=views, world_size=1)
            stateful, seconds = True, time.perf_counter() - started
    return RunLoader(loader, seconds, stateful, derive_seed(seed, 0, current_ranks()[0], 1))


def _measured_on(
    loader: Any, caches: int, loss_samples: int | None, progress: bool
) -> NamedLoaders:
    """All but the methods' own loaders, of which `caches` may each hold an epoch."""
    steps, samples, nbytes, measured = survey(loader, loss_samples, progress)

    def batched(validation: Any) -> ValidationData:
        if isinstance(validation, PackedShardDataset):
            return validation_dataset(validation, None)
        # A loader with an iteration of its own may do anything to what `collate_fn` gives.
        if type(loader).__iter__ is not DataLoader.__iter__ or loader.batch_sampler is None:
            raise ValueError(
                f"validation is a {type(validation).__name__}, and the training loader does not "
                "show how to batch it. Pass a DataLoader; batch_size=None suits ready batches."
            )
        batch_size = loader.batch_size or max(1, samples // steps)
        return validation_dataset(
            validation, batch_size, num_workers=loader.num_workers, collate_fn=loader.collate_fn
        )

    return NamedLoaders(
        makers={},
        steps={},
        first_batch=lambda: copied(measured[0]),  # A model may change its inputs in place.
        measured=lambda: map(copied, measured),
        batched=batched,
        settings={
            "batch_size": getattr(loader, "batch_size", None),
            "num_batches": steps,
            "num_samples": samples,
            "data": describe_loader(loader),
            # Each process has a loader of its own, so their number decides the batches.
            "loader_processes": current_ranks()[1],
        },
        cache_bytes=max(0, caches - 1) * nbytes,
    )


def _check_loader(title: str, loader: Any) -> None:
    if isinstance(loader, Iterator):
        raise TypeError(
            f"{title} is a {type(loader).__name__}, which can be read only once. Pass something "
            "that starts afresh each time it is iterated, such as a DataLoader."
        )
    batched = isinstance(loader, IterableDataset | PackedShardDataset)
    if not isinstance(loader, Iterable) or (isinstance(loader, Dataset) and not batched):
        raise TypeError(
            f"{title} is a {type(loader).__name__}, which yields no batches. Put it in a "
            "DataLoader."
        )


def _require_sharded(title: str, loader: Any, steps: int) -> None:
    if current_ranks()[1] == 1:
        return
    counts, starts = zip(*from_all_ranks((steps, digest(first_batch(loader)))), strict=True)
    if len(set(starts)) == 1:
        raise ValueError(
            f"{title} gives every process the same batches. Give it a DistributedSampler."
        )
    if len(set(counts)) > 1:
        raise ValueError(
            f"{title} gives the processes {list(counts)} batches, so some would wait for ever. "
            "Give each the same number, as DistributedSampler does."
        )
