"""A DataLoader on a map-style dataset as a source, whose batches are made from their indices."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, starmap
from typing import Any

from torch.utils.data import DataLoader, default_collate

from fmgd_torch.cache_key.key import CacheKey
from fmgd_torch.cache_key.watcher import ChangeWatcher
from fmgd_torch.fixed_loader.context import Context
from fmgd_torch.fixed_loader.draws import draw_bases, seeds_at
from fmgd_torch.fixed_loader.plan import CachePlan, SourceFacts
from fmgd_torch.fixed_loader.sample_reader import SampleReader
from fmgd_torch.fixed_loader.sample_work import SampleRequest, SampleWork
from fmgd_torch.fixed_loader.schedule import IndexSchedule
from fmgd_torch.fixed_loader.source import SequenceSource
from fmgd_torch.loading.batches import Batch, BatchIndices, BatchMaker
from fmgd_torch.loading.collation import STACKING, Layout, probe_collation
from fmgd_torch.loading.loader import ResumableLoader
from fmgd_torch.loading.sampling import Sampling
from fmgd_torch.loading.workers import (
    WorkerPool,
    call_in_worker,
    starts_workers_quickly,
    unchanged,
    worker_options,
)
from fmgd_torch.transforms import huggingface
from fmgd_torch.transforms.cut import Cut
from fmgd_torch.transforms.probe import find_cut, find_cut_of_rows
from fmgd_torch.transforms.records import sample_key
from fmgd_torch.utils.generators import ANY_GENERATOR, Generators
from fmgd_torch.utils.seeding import Seeds, derive_seed
from fmgd_torch.worker_draws import seed_own_generators


class DatasetSource(SequenceSource):
    """Makes the sampler's batches with the loader's own dataset, `collate_fn` and workers."""

    schedule: IndexSchedule

    def __init__(self, loader: DataLoader[Any], context: Context, sampling: Sampling) -> None:
        super().__init__(loader, replace(context, rank=sampling.rank or context.rank))
        self.schedule, self._sampling = IndexSchedule(loader, self.context, sampling), sampling
        options = worker_options(loader)
        self.maker = BatchMaker(
            loader.dataset, loader.collate_fn, options, batched=sampling.batched
        )
        # The reader is kept between epochs, so that persistent workers stay alive.
        self._reader: SampleReader | WorkerPool | None = None
        self._pools_started = 0

    @cached_property
    def cut(self) -> Cut:
        """The point up to which the dataset's work is deterministic."""
        if self._distrusted:
            return self._distrusted
        if isinstance(self.loader, ResumableLoader) and self.maker.collate_fn is unchanged:
            return Cut("nothing", "a pack is read")
        indices, options = self._sampling.some_indices(), self.options
        cut = find_cut(self.maker, indices, may_split=not options.cache_method)
        is_stuck = cut.varies == "dataset" and not (
            options.caches_random_output or options.cache_method
        )
        if is_stuck and self._rows:
            return find_cut_of_rows(self.maker, self._rows, indices) or cut
        return cut

    @property
    def sample_maker(self) -> BatchMaker:
        """The maker to which `cut` applies."""
        if not (self.cut.is_of_rows and self._rows):
            return self.maker
        self._rows.options = self.maker.options
        return self._rows

    @cached_property
    def _rows(self) -> BatchMaker | None:
        return huggingface.by_rows(self.maker)

    @cached_property
    def _is_in_memory(self) -> bool:
        return self.maker.tensor_rows() is not None

    @property
    def _makes_views(self) -> bool:
        """A dataset with `set_epoch` is meant to change: it makes each epoch's view itself."""
        return bool(self.options.views) and _has_set_epoch(self.maker.dataset)

    @property
    def is_random(self) -> bool:
        return self.schedule.sampler_redraws or self.cut.varies != "nothing"

    @property
    def views_share_samples(self) -> bool:
        cut = self._split_for_views()
        return (
            bool(cut and cut.varies != "nothing" and cut.holding == "work")
            and not self._makes_views
        )

    @property
    def can_remake(self) -> bool:
        return self.cut.is_repeatable and not self._makes_views

    def facts(self) -> SourceFacts:
        redraws = self.schedule.sampler_redraws
        return SourceFacts(
            "dataset",
            cut=self.cut,
            redraws=redraws,
            in_memory=self._is_in_memory,
            stacks=self.maker.collate_fn is default_collate,
            is_distrusted=self._distrusted is not None,
            makes_views=self._makes_views,
        )

    def begin_epoch(self, epoch: int) -> None:
        # As on any DataLoader, the number of workers may be set between epochs.
        self.maker.options = worker_options(self.loader)
        self.schedule.check_sampler(epoch)

    def forget(self) -> None:
        super().forget()
        for name in ("cut", "_rows", "_is_in_memory"):
            vars(self).pop(name, None)
        self._reader = None

    def is_due_a_check(self, passes: int) -> bool:
        """Whether to check the cache after this many passes.

        A check starts a worker. Unless the user's loader forks workers in every epoch anyway, that
        is costly, so the gaps between checks then double.
        """
        options = self.maker.options
        is_cheap = not options["num_workers"] or (
            not options["persistent_workers"] and starts_workers_quickly(options)
        )
        return is_cheap or passes.bit_count() <= 1

    def new_watcher(self) -> ChangeWatcher:
        return ChangeWatcher(self.maker, ("set_epoch",) if self._makes_views else ())

    def remade(self, view: int, number: int) -> Batch:
        maker, indices = self.maker, self.schedule.fixed_indices(view)[number]
        work: Callable[[], Batch]
        if self.cut.varies != "nothing":
            seeds = self._seeds_at([self.context.seed], view, number)
            request = SampleRequest(indices, seeds)
            work = partial(SampleWork(maker, self._split_for_views()).batch, request)
        elif self._is_in_memory:
            return next(maker.batches([indices]))
        else:
            work = partial(_batch_without_trace, maker, indices)
        return call_in_worker(maker.dataset, work, maker.options, self._new_worker_seed())

    def as_stock(self, epoch: int, start: int) -> Iterator[Batch]:
        maker = self.maker
        if not (isinstance(self._reader, WorkerPool) and maker.options["persistent_workers"]):
            # If the dataset holds a random generator, as in `self.rng`, every epoch's workers start
            # with a copy of it in the same state. Since the batches are fixed too, each sample
            # would get the same random numbers in every epoch. `seed_own_generators` prevents that
            # by reseeding such generators in each worker. If the user has a `worker_init_fn`, it
            # runs instead.
            start_worker = maker.options["worker_init_fn"] or partial(
                seed_own_generators, maker.collate_fn
            )
            options = maker.options | {"worker_init_fn": start_worker}
            self._reader = WorkerPool(maker.dataset, maker.batch, options)
        seed = derive_seed(self.context.draws.base_seed, self.context.rank, epoch)
        return self._reader.map((indices for _, indices in self.schedule.steps(epoch, start)), seed)

    def identity(self) -> list[Any]:
        return [self.maker.dataset, self.maker.collate_fn]

    def contents(self) -> list[Any]:
        return [*super().contents(), self._sampling.digest]

    def count(self, view: int) -> int:
        return len(self.schedule.fixed_indices(view))

    def rows(self, view: int, number: int) -> int | None:
        is_known = self._sampling.batched and not self.options.preparation
        return len(self.schedule.fixed_indices(view)[number]) if is_known else None

    def layout(self, view: int) -> Layout:
        maker, indices = self.maker, self.schedule.fixed_indices(view)
        partition, collation = self._sampling.partition_of(indices), STACKING
        # `probe_collation` calls `collate_fn` on a few trial batches, to learn where in a batch
        # each sample ends up. With `prepare`, the cached batches are the results of `prepare`, so
        # it would have to be run on the trial batches too. To avoid those extra calls, the batches
        # are then assumed to be stacked in the usual way.
        if partition is not None and not self.options.preparation:
            collation = probe_collation(
                maker.dataset, maker.collate_fn, len(indices[0]), maker.options
            )
        return partition, collation

    def sample_keys(self) -> Sequence[Hashable]:
        """The samples that this rank can be asked for."""
        everything, sampling = range(self._sampling.size), self._sampling
        if self.schedule.has_new_batches:
            return everything
        indices = chain.from_iterable(sampling.fixed) if sampling.batched else sampling.fixed
        keys: set[Any] = set(map(sample_key, indices))
        if all(type(key) is int for key in keys):
            return everything if keys == set(everything) else sorted(keys)
        return sorted(keys - {None}, key=repr)

    def requests(self, epoch: int, start: int) -> Iterator[tuple[BatchIndices, Seeds]]:
        """For a fresh epoch, each step's indices and the seeds of its random draws."""
        steps, bases = self.schedule.steps(epoch, start), self._transform_bases()
        return ((indices, self._seeds_at(bases, epoch, number)) for number, indices in steps)

    def uncached(self, plan: CachePlan, epoch: int, start: int) -> Iterator[Batch]:
        if not plan.is_fresh:
            return super().uncached(plan, epoch, start)
        if self.cut.varies == "nothing" and not self.schedule.runs_sampler:
            if self._is_in_memory:
                steps = self.schedule.steps(epoch, start)
                return self.maker.batches(indices for _, indices in steps)
            if self.cut.holding != "work":
                # The dataset does no real work for a sample: it returns data that is in memory
                # already, or only a file name. The `SampleReader` below seeds the random generators
                # for each batch, which would take longer than making the batch. Nothing here is
                # random, so the batches are loaded as a plain DataLoader would load them.
                return self.as_stock(epoch, start)
        if not isinstance(self._reader, SampleReader):
            maker = self.sample_maker if plan.cut else self.maker
            self._reader = SampleReader(maker, plan.cut, self.options, self.context.warn_once)
        return self._reader.batches(self.requests(epoch, start), self.options.device)

    def unprepared(self) -> Iterable[Batch]:
        if self.schedule.runs_sampler:
            return self.loader
        if self.options.is_disabled:
            return self.as_stock(0, 0)
        return self._load(0, range(self.count(0)), repeats=False)

    def state_dict(self) -> dict[str, Any]:
        """Draw the base seeds now, so that a state saved before the first pass holds them too."""
        if not (self.options.caches_random_output or self.context.is_wrapped):
            if not self.options.is_disabled:
                self._transform_bases()
            if self.schedule.runs_sampler:
                self.schedule.sampler_base()
        return {}

    def _transform_bases(self) -> list[int]:
        if self.cut.varies == "nothing":
            return [self.context.seed]
        draw = partial(draw_bases, self.loader, self.cut.used or ANY_GENERATOR)
        generator = self.loader.generator if self.loader.num_workers else None
        return self.context.draws.bases("transform", generator, draw)

    def _seeds_at(self, bases: Sequence[int], *place: int) -> Seeds:
        """The seeds of this rank's draws at a place, such as an epoch and a batch."""
        return seeds_at(bases, self.context.rank, *place)

    def _new_worker_seed(self) -> int:
        """No two pools get the same seed, so a check notices a dataset that depends on it."""
        self._pools_started += 1
        return derive_seed(self.context.seed, self.context.rank, self._pools_started)

    def _load(self, view: int, numbers: Sequence[int], repeats: bool) -> Iterator[Batch]:
        fixed, seed = self.schedule.fixed_indices(view), self.context.seed
        indices = map(fixed.__getitem__, numbers)
        if self.cut.varies == "nothing" and self._is_in_memory:
            return self.maker.batches(indices)
        reader = (repeats and self._reader) or self._new_reader()
        if repeats and self.maker.options["persistent_workers"]:
            self._reader = reader
        if isinstance(reader, SampleReader):
            return reader.batches((fixed[n], self._seeds_at([seed], view, n)) for n in numbers)
        return starmap(self._noting_draws, reader.map(indices, self._new_worker_seed()))

    def _new_reader(self) -> SampleReader | WorkerPool:
        """A random dataset gets a seed for each batch, and any other is watched for draws."""
        if self.cut.varies == "nothing":
            return self.maker.watched_pool()
        cut, warn_once = self._split_for_views(), self.context.warn_once
        return SampleReader(
            self.maker, cut, self.options, warn_once, self.sample_store, warns_if_full=False
        )

    def _split_for_views(self) -> Cut | None:
        return self.cut if self.cut.has_samples and not self._is_in_memory else None

    def _noting_draws(self, batch: Batch, has_drawn: bool) -> Batch:
        """`find_cut` tries few samples, so it misses a draw that only a rare class makes."""
        if has_drawn:
            varies: Any = "transform" if self.cut.has_samples else "dataset"
            self.cut = replace(
                self.cut, varies=varies, reason="some samples are random", used=ANY_GENERATOR
            )
            self._reader = None
        return batch

    def _cache_key(self, view: int, **fields: Any) -> CacheKey:
        indices = self.schedule.fixed_indices(view)
        if self.cut.varies != "nothing":
            fields |= {"random": True, "settings": fields["settings"] | {"seed": self.context.seed}}
        partition = self._sampling.partition_of(indices)
        return CacheKey.of_batches(
            self.maker, indices.__getitem__, len(indices), partition, **fields
        )


def _has_set_epoch(dataset: Any) -> bool:
    """Whether the dataset, or one that it wraps, has a `set_epoch` method."""
    parts = [getattr(dataset, "__dict__", {}).get(name) for name in ("dataset", "datasets")]
    inner = [parts[0], *(parts[1] if isinstance(parts[1], list) else ())]
    return hasattr(dataset, "set_epoch") or any(
        _has_set_epoch(part) for part in inner if part is not None
    )


def _batch_without_trace(maker: BatchMaker, indices: BatchIndices) -> Batch:
    with Generators(maker.dataset, maker.collate_fn).preserved():
        return maker.batch(indices)
