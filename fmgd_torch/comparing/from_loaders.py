"""Named loaders from the user's own loader, or dict of loaders. Only clones of them are read."""

import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch.utils.data import DataLoader, Dataset, IterableDataset

from fmgd_torch.batch.digest import digest
from fmgd_torch.batch.tree import copied
from fmgd_torch.comparing.checkpoints import OtherRunError
from fmgd_torch.comparing.cloning import clone_loader, clone_with_new_seeds
from fmgd_torch.comparing.history import RunKey
from fmgd_torch.comparing.methods import FIXED_METHODS, label_of
from fmgd_torch.comparing.named_loaders import NamedLoaders, RunLoader, set_epoch
from fmgd_torch.comparing.processes import from_all_ranks
from fmgd_torch.comparing.resampling import (
    draws_each_sample_once,
    is_stateless,
    methods_changed_by_resampling,
    resample,
    why_not_resampled,
)
from fmgd_torch.comparing.survey import describe_loader, first_batch, survey
from fmgd_torch.comparing.validation import batched_like
from fmgd_torch.fixed_loader.loader import FixedLoader, pipeline_of
from fmgd_torch.fixed_loader.schedule import IndexSchedule
from fmgd_torch.loading.cloning import with_attributes
from fmgd_torch.loading.sampling import Sampling
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.position import Position
from fmgd_torch.sampler import IndexSampler
from fmgd_torch.utils.checks import length_of, quoted
from fmgd_torch.utils.memory import CPU
from fmgd_torch.utils.ranks import current_ranks
from fmgd_torch.utils.seeding import derive_seed, seeded

# If the sampler of the user's loader cannot be replaced, the methods cannot run exactly as they are
# defined, so the results show them under these names instead. `_REDRAWING` applies only if that
# sampler draws new batches in each epoch, so that the batches are not really fixed.
_AS_IT_IS = {"sfmgd": "your loader"}
_REDRAWING = {"fmgd": "FixedLoader", "reordered": "FixedLoader, reordered"}


def is_loader(data: Any) -> bool:
    """Whether `data` is a loader. Anything indexable, such as a list, counts as a dataset."""
    return isinstance(data, DataLoader) or (
        isinstance(data, Iterable) and not hasattr(data, "__getitem__")
    )


def from_loader(
    loader: Any,
    methods: Sequence[str],
    loss_samples: int | None,
    progress: bool,
    old_runs: Collection[RunKey],
) -> NamedLoaders:
    """Give each method a clone of `loader` with its own sampler. Wrap FMGD's in a FixedLoader.

    Args:
        old_runs: The runs begun by release 0.3.0 or earlier. They keep the loader's own seeds, so
            that they resume on the batches that they began with.
    """
    check_loader("The loader", loader)
    cache_options: dict[str, Any] = {}
    if isinstance(loader, FixedLoader):
        cache_options["max_memory"] = pipeline_of(loader).options.max_memory
        loader = _loader_inside(loader)
    obstacle, surveyed = why_not_resampled(loader), loader
    names: dict[str, str] = {}
    notes: list[str] = []
    if obstacle:
        pipeline = pipeline_of(FixedLoader(clone_loader(loader), world_size=1))
        schedule = pipeline.schedule
        is_stream = not isinstance(schedule, IndexSchedule)
        if is_stream:
            # This loader can only be iterated, so FixedLoader cannot fix the order of its samples
            # while keeping any augmentation random. With `views=1`, it caches the first epoch's
            # batches, augmentation included, and repeats them in every epoch.
            cache_options["views"] = 1
        redraws = isinstance(schedule, IndexSchedule) and schedule.sampler_redraws
        methods, names, notes = _substitutes(methods, obstacle, redraws, is_stream)
    elif old_runs:
        _refuse_changed_methods(loader, old_runs)
    elif not draws_each_sample_once(loader):
        resample(surveyed := clone_loader(loader), "sfmgd", None)
    caches = sum(method in FIXED_METHODS for method in methods)
    if caches and not obstacle:
        notes.append("Fixed batches are cached by FixedLoader here. A sampler alone saves no time.")
    shared = _measured_on(surveyed, caches, loss_samples, progress)
    steps = shared.settings["num_batches"]
    _require_sharded("The loader", loader, steps)
    maker = _LoaderMaker(loader, old_runs, not obstacle, cache_options)
    return replace(
        shared,
        makers={method: partial(maker.of_method, method) for method in methods},
        steps=dict.fromkeys(methods, steps),
        settings=shared.settings | {"data": describe_loader(loader)},
        names=names,
        notes=notes,
        # A loader's worker processes compete with training for CPU cores. A method that keeps its
        # workers busy then has slower steps than one that reads from a cache.
        equal_steps=not getattr(loader, "num_workers", 0),
    )


def from_dict(
    loaders: Mapping[str, Any],
    loss_samples: int | None,
    progress: bool,
    old_runs: Collection[RunKey],
) -> NamedLoaders:
    """Run each named loader unchanged except for its seeds.

    Every run's training loss is measured on the first loader's batches.
    """
    if not loaders:
        raise ValueError("The dict of loaders is empty. Give it a name and a loader or more.")
    for name, loader in loaders.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise ValueError(f"A loader's name must be a line of text, not {quoted(name)}.")
        check_loader(f"The loader {name!r}", loader)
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
        makers={name: partial(_as_named, loaders[name], old_runs, name) for name in loaders},
        steps=steps,
        settings=shared.settings | {"data": describe_loader(first), "loaders": described},
        notes=notes,
        equal_steps=False,
    )


def check_loader(title: str, loader: Any) -> None:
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


@dataclass(frozen=True)
class _LoaderMaker:
    """Makes each run's loader from the one that the user gave."""

    original: Any
    old_runs: Collection[RunKey]
    can_resample: bool
    cache_options: dict[str, Any]

    def of_method(self, method: str, replication: int, seed: int) -> RunLoader:
        is_old = (method, replication) in self.old_runs
        loader = _clone_for(self.original, replication, seed, is_old)
        if self.can_resample:
            resample(loader, method, None if is_old else seed)
        if method not in FIXED_METHODS:
            return _run_loader(loader, seed)
        set_epoch(loader, 0)
        with seeded(seed, CPU):
            started = time.perf_counter()
            mode: Any = "fixed" if method == "fmgd" else "reordered"
            loader = FixedLoader(loader, mode=mode, seed=seed, world_size=1, **self.cache_options)
            return _run_loader(loader, seed, time.perf_counter() - started)


def _as_named(
    original: Any, old_runs: Collection[RunKey], name: str, replication: int, seed: int
) -> RunLoader:
    is_old = (name, replication) in old_runs
    return _run_loader(_clone_for(original, replication, seed, is_old), seed)


def _clone_for(original: Any, replication: int, seed: int, is_old: bool) -> Any:
    if not replication:
        return clone_loader(original)
    return clone_loader(original, seed) if is_old else clone_with_new_seeds(original, seed)


def _run_loader(loader: Any, seed: int, setup_seconds: float = 0.0) -> RunLoader:
    first_seed = derive_seed(seed, 0, current_ranks()[0], 1)
    return RunLoader(loader, setup_seconds, not is_stateless(loader), first_seed)


def _loader_inside(fixed: FixedLoader) -> Any:
    """Return the loader that `fixed` wraps, with any sharding that `fixed` was told to add."""
    pipeline = pipeline_of(fixed)
    options = pipeline.options
    if options.caches_random_output or options.path:
        raise ValueError(
            "This FixedLoader has prepare=, views= or a path, which the other methods cannot "
            "share, so pass the loader inside it. To time yours, name both: "
            "{'today': loader, 'fixed': fixed}."
        )
    if not (options.ranks and pipeline.shards_as_declared):
        return pipeline.loader
    clone = clone_loader(pipeline.loader)
    sharding: Any = Sampling(clone, pipeline.seed or 0, options.ranks).sharding
    return with_attributes(clone, {"batch_sampler": IndexSampler(sharding, Position(sharding))})


def _substitutes(
    methods: Sequence[str], obstacle: str, redraws: bool, is_stream: bool
) -> tuple[list[str], dict[str, str], list[str]]:
    """For a loader whose sampler must stay, return the methods to run, their names and notes."""
    cause = f"Samples cannot be drawn anew for this loader, because {obstacle}."
    if not (kept := [method for method in methods if method != "smgd"]):
        raise ValueError(f"SMGD cannot run. {cause} Choose other methods.")
    substitutes = _AS_IT_IS | (_REDRAWING if redraws else {})
    names = {method: substitutes[method] for method in kept if method in substitutes}
    effects = [f'"{name}" runs in place of {label_of(method)}' for method, name in names.items()]
    effects += ["SMGD is left out"] * ("smgd" in methods)
    note = f"{cause} So {', and '.join(effects)}." if effects else ""
    if redraws and any(method in FIXED_METHODS for method in kept):
        note += " FixedLoader caches, but keeps the sampler's new draws in each epoch."
    if is_stream and any(method in FIXED_METHODS for method in kept):
        note += " FMGD repeats the loader's first epoch, random draws included."
    return kept, names, [note.strip()] if note else []


def _refuse_changed_methods(loader: Any, old_runs: Collection[RunKey]) -> None:
    if changed := sorted(methods_changed_by_resampling(loader) & {name for name, _ in old_runs}):
        raise OtherRunError(
            f"The folder holds a run of {' and '.join(map(label_of, changed))} from an earlier "
            "release, which took this loader for one that reshuffles. It does not, so those "
            "curves are not what their names say, and cannot be continued. Choose another "
            "folder; Comparison.load still opens this one."
        )


def _measured_on(
    loader: Any, caches: int, loss_samples: int | None, progress: bool
) -> NamedLoaders:
    """Survey `loader` and build what all methods share, leaving `makers` and `steps` empty.

    `caches` is the number of methods whose loaders may each hold an epoch in memory.
    """
    steps, samples, nbytes, measured = survey(loader, loss_samples, progress)
    return NamedLoaders(
        makers={},
        steps={},
        # The batches are copied, because a model may change its inputs in place.
        first_batch=lambda: copied(measured[0]),
        measured=lambda: map(copied, measured),
        batched=partial(batched_like, loader, max(1, samples // steps)),
        settings={
            "batch_size": getattr(loader, "batch_size", None),
            "num_batches": steps,
            "num_samples": samples,
            # Each process has its own loader, so the batches depend on the number of processes.
            "loader_processes": current_ranks()[1],
        },
        cache_bytes=max(0, caches - 1) * nbytes,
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
