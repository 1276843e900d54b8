"""What stands behind a `FixedLoader`: source → cache → transform → device, and the position."""

import weakref
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, cast

from fmgd_torch.batch.move import to_device
from fmgd_torch.fixed_loader import auto_sharding
from fmgd_torch.fixed_loader.cached_loader import CachedLoader
from fmgd_torch.fixed_loader.cached_source import CachedSource, CachedStream, Context
from fmgd_torch.fixed_loader.draws import Draws, script_seed
from fmgd_torch.fixed_loader.info import Waits, describe
from fmgd_torch.fixed_loader.options import LoaderOptions
from fmgd_torch.fixed_loader.sources import DataLoaderSource, SequenceSource, StreamSource
from fmgd_torch.integrations import accelerate, lightning, torchdata
from fmgd_torch.loading import samplers
from fmgd_torch.loading.loader import ResumableLoader
from fmgd_torch.loading.sampling import Sampling, has_plain_sampler
from fmgd_torch.loading.wrappers import find_wrapper, is_indexed, iterates_as_torch
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.partition import Mode
from fmgd_torch.position import Plan, Position
from fmgd_torch.utils.background import Turns
from fmgd_torch.utils.checks import length_of, whole_number
from fmgd_torch.utils.ranks import current_ranks
from fmgd_torch.warnings import ShardingWarning, WarnOnce

# A wrapper may cycle its DataLoader. Each of those passes is an epoch of its own, so far apart.
_EPOCHS_BETWEEN_CYCLES = 1_000_003
_NO_LENGTH = "The source has no len(), so it is known only after the first pass."


class Pipeline:
    """
    Attributes:
        loader: The source, as the user gave it or as a framework has changed it.
        may_shard: False once a framework has taken the sharding over.
        gave_sharded_length: Whether `len` has counted only a shard that nobody declared.
        is_deferring: Whether the source is finishing an epoch from a saved state of its own.
        previous: A cache that may be taken over.
        children: The latest copy that a framework has made with each kind of sampler.
    """

    def __init__(self, loader: Any, options: LoaderOptions) -> None:
        self.options, self.seed = options, options.seed
        self.position, self.draws = Position(cast(Plan, _Weak(self)), of_loader=True), Draws()
        self.warn_once, self._waits, self._turns = WarnOnce(), Waits(), Turns()
        self.may_shard, self.gave_sharded_length, self.is_deferring = True, False, False
        self.previous: CachedSource | None = None
        self.children: dict[tuple[type, ...], Pipeline] = {}
        self.set_source(loader)
        if options.mode == "shuffled" and not self.is_indexed:
            raise ValueError(
                f"mode must be 'fixed' or 'reordered' for a {type(loader).__name__}, not "
                "'shuffled': only a DataLoader on a map-style dataset can make new batches."
            )

    def set_source(self, loader: Any) -> None:
        self.loader, self._found = loader, find_wrapper(loader)
        # `prepare` and `views` are about the batches that the user sees, after a wrapper's work.
        looks_inside = self._found and (self._found.is_a_frameworks or not self.options.freezes)
        self._wrapper = self._found if looks_inside else None
        self._cached: CachedSource | None = None
        self._built_from: list[Any] = []
        self._automatic: auto_sharding.AutoSharding | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts with no cache, unless only the cache knows a stream's batches."""
        is_kept = isinstance(self._cached, CachedStream) and not self.options.path
        dropped: dict[str, Any] = {"previous": None, "children": {}, "_automatic": None}
        return vars(self) | dropped | ({} if is_kept else {"_cached": None, "_built_from": []})

    @property
    def inner(self) -> Any:
        """The source, or the DataLoader inside it."""
        return self._wrapper.inner if self._wrapper else self.loader

    @property
    def is_indexed(self) -> bool:
        is_subclass = self._wrapper is not None and self._wrapper.is_subclass
        return (is_subclass or iterates_as_torch(self.inner)) and is_indexed(self.inner)

    @property
    def is_wrapped(self) -> bool:
        return self._wrapper is not None

    @property
    def shards_as_declared(self) -> bool:
        return self.options.ranks is not None and self.options.ranks[1] > 1 and self._is_plain

    @property
    def cached(self) -> CachedSource:
        """Built anew if the loader's parts were replaced, or the process group has started."""
        with self._turns.lock:
            now, before = self._configuration(), self._built_from
            if self._cached is None or len(now) != len(before) or not all(map(_same, now, before)):
                self._cached, self._built_from = self._build(self.latest_cache), now
                self.previous = None
            return self._cached

    @property
    def latest_cache(self) -> CachedSource | None:
        return self._cached or self.previous

    @property
    def mode(self) -> Mode:
        return self.options.mode

    @property
    def fixes_order(self) -> bool:
        return self.cached.fixes_order

    @property
    def steps(self) -> int | None:
        if self._wrapper:
            return length_of(self.loader)
        return self.cached.count(self.position.running_epoch)

    def require_length(self) -> int:
        """`steps`, without running the sampler or settling the seed where that can wait."""
        length = None
        if self.automatic_sharding() is not None:
            self.gave_sharded_length = self._ranks()[1] > 1
        elif self._cached is None and not self.shards_as_declared:
            length = length_of(self.loader)
        if length is None and (length := self.steps) is None:
            raise TypeError(_NO_LENGTH)
        return length

    def ranks(self) -> tuple[int, int]:
        return current_ranks()

    def settings(self) -> dict[str, Any]:
        source = self.cached.settings()
        return {"mode": self.mode, "seed": self.seed, **source}

    def batch_order(self, epoch: int) -> list[int]:
        epoch = whole_number("epoch", epoch, minimum=0)
        if self.mode == "shuffled":
            raise ValueError(
                "mode='shuffled' draws new batches every epoch, so they have no index. Use "
                "mode='fixed' or 'reordered'."
            )
        if (count := self.cached.count(epoch)) is None:
            raise TypeError(_NO_LENGTH)
        return list(self.cached.order(count, epoch))

    def set_epoch(self, epoch: int, start_batch: int, asked: Any) -> None:
        """Also tell the part of the source that the script was after.

        Scripts tell the first of the loader, its samplers and its dataset that has `set_epoch`.
        Ours all have it, so the part that was `asked` may not be the one that needs to know.
        """
        self.position.set_epoch(epoch, start_batch)
        source = self.loader
        parts = [getattr(source, name, None) for name in ("batch_sampler", "sampler")]
        others = [part for sampler in parts for part in samplers.nested_samplers(sampler)]
        others += [getattr(source, "dataset", None)]
        for part in [asked, *([] if lightning.is_setting_epoch() else others)]:
            if callable(getattr(part, "set_epoch", None)):
                part.set_epoch(epoch)
                return

    def adopt_seed(self, seed: int) -> None:
        if self.options.seed is None and seed != self.seed:
            self.seed, self._cached = seed, None

    def reseed(self, seed: int) -> None:
        """For a copy that has yet to run."""
        self.options, self.seed = replace(self.options, seed=seed), seed

    def batches(self, epoch: int, first_step: int) -> Iterator[Any]:
        self.is_deferring = torchdata.is_restored(self.inner)
        if self.is_deferring:
            return map(self.options.finished, self.loader)
        steps = self.steps
        batches = self._through_wrapper if self._wrapper else self.cached.batches
        return self._waits.timed(batches(epoch, first_step), steps and steps - first_step)

    def uncached_batches(self) -> Iterator[Any]:
        """Those of a first pass, with nothing cached."""
        cached = self.cached
        if self._wrapper or not isinstance(cached, CachedLoader) or cached.runs_sampler:
            return map(self.options.finished, self.loader)
        return map(self.options.finished, cached.source.read(0, range(cached.source.count(0))))

    def info(self) -> str:
        if self.children and not self.position.has_run:  # A framework runs its own copy.
            return list(self.children.values())[-1].info()
        if not self.position.has_run or self._cached is None:
            return "Nothing is cached yet: the first pass fills the cache."
        report = self._cached.report()
        if self._wrapper and not self._wrapper.is_a_frameworks:
            note = f"The {type(self.loader).__name__} around the DataLoader runs in each epoch."
            report = replace(report, note=note)
        return describe(report, self._waits)

    def automatic_sharding(self) -> auto_sharding.AutoSharding | None:
        """None where it does not apply. The first call leaves a note for the other ranks."""
        is_open = self.may_shard and self.options.ranks is None and current_ranks()[1] > 1
        if not (is_open and self._is_plain and auto_sharding.can_be_sharded(self.loader)):
            return None
        if self._automatic is None or self._automatic.ranks != current_ranks():
            self._automatic = auto_sharding.AutoSharding(self.loader)
        return self._automatic

    @property
    def _is_plain(self) -> bool:
        """Whether it is a DataLoader with no sampler of its own, which we can shard."""
        if self._found is not None or not self.is_indexed:
            return False
        return has_plain_sampler(self.loader.batch_sampler, len(self.loader.dataset))

    def _ranks(self) -> tuple[int, int]:
        """The ranks among which we divide the data."""
        if automatic := self.automatic_sharding():
            return automatic.ranks if automatic.shards else (0, 1)
        return (self.options.ranks if self._is_plain else None) or (0, 1)

    def _through_wrapper(self, epoch: int, first_step: int) -> Iterator[Any]:
        wrapper, device = self._wrapper, self.options.device
        assert wrapper
        skips = wrapper.is_a_frameworks and not accelerate.is_dispatcher(wrapper.outer)

        def inner_pass(cycle: int) -> Iterator[Any]:
            return self.cached.batches(epoch + cycle * _EPOCHS_BETWEEN_CYCLES, first_step * skips)

        for batch in islice(wrapper.run(inner_pass), 0 if skips else first_step, None):
            yield to_device(batch, device) if device else batch
        if not wrapper.was_used and self.mode != "shuffled":  # It reads in some way of its own.
            self._wrapper = self._found = None

    def _configuration(self) -> list[Any]:
        inner, parts = self.inner, [current_ranks(), self.may_shard]
        if not self.is_indexed:
            return [*parts, inner]
        batching = inner.batch_sampler
        nested = samplers.nested_samplers(inner.sampler if batching is None else batching)
        sizes = [(getattr(x, "batch_size", None), getattr(x, "drop_last", None)) for x in nested]
        return [*parts, inner, inner.dataset, len(inner.dataset), inner.collate_fn, *nested, *sizes]

    def _build(self, previous: CachedSource | None) -> CachedSource:
        inner, ranks, options = self.inner, self._ranks(), self.options
        seed, declared = self._settled_seed(ranks), options.ranks or (0, 1)
        wrapper = self._wrapper
        options = replace(options, path=options.path and self._own_path(options.path))
        if wrapper and not wrapper.is_a_frameworks:
            options = replace(options, device=None)  # It expects its DataLoader's batches.
        elif isinstance(inner, ResumableLoader) and self.is_indexed and options.device is None:
            options = replace(options, device=vars(inner)["device"])
        context = Context(
            options,
            seed,
            rank=declared[0],
            input_device=getattr(wrapper.outer, "device", None) if wrapper else None,
            keeps_last=accelerate.is_prepared(self.loader),  # It takes that for the padded one.
            draws=self.draws,
            warn_once=self.warn_once,
            turns=self._turns,
        )
        if self.is_indexed:
            source = _indexed_source(inner, seed, ranks, declared[0])
            return CachedLoader(source, replace(context, rank=source.rank), previous)
        if declared[1] > 1:
            self.warn_once(
                "unsharded",
                f"rank= and world_size= shard only a DataLoader on a map-style dataset. This "
                f"{type(self.loader).__name__} is read whole, so give each rank its own part.",
                ShardingWarning,
            )
        if isinstance(inner, Sequence | PackedShardDataset):
            return CachedSource(SequenceSource(inner), context)
        held = self._found.inner if self._found and not wrapper else None
        known = _indexed_source(held, seed, (0, 1), declared[0]) if is_indexed(held) else None
        return CachedStream(StreamSource(inner, known), context)

    def _settled_seed(self, ranks: tuple[int, int]) -> int:
        if self.seed is None:
            self.seed = script_seed(getattr(self.inner, "generator", None))
            dealer = getattr(self.inner, "batch_sampler", None)
            if accelerate.is_dealer(dealer):
                ranks = dealer.process_index, dealer.num_processes  # type: ignore[union-attr]
            if ranks[1] > 1:
                topic = f"{len(self.inner.dataset)}/{ranks[1]}"
                self.seed = auto_sharding.first_ranks_seed(self.seed, ranks[0], topic)
        return self.seed

    def _own_path(self, path: Path) -> Path:
        """Each of several ranks has a pack beside `path`, so that none passes for the whole."""
        rank, world_size = current_ranks()
        if world_size == 1:
            rank, world_size = self.options.ranks or (0, 1)
        return path.with_name(f"{path.name}.rank{rank}") if world_size > 1 else path


class _Weak:
    """With no cycle, a loader that is dropped frees its cache and its workers at once."""

    def __init__(self, target: Any) -> None:
        self._target = weakref.ref(target)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._target(), name)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _Weak, (self._target(),)


def _indexed_source(loader: Any, seed: int, ranks: tuple[int, int], rank: int) -> DataLoaderSource:
    sampling = Sampling(loader, seed, ranks)
    return DataLoaderSource(loader, sampling, seed, sampling.rank or rank)


def _same(one: Any, other: Any) -> bool:
    return one is other or (type(one) in (int, tuple) and one == other)
