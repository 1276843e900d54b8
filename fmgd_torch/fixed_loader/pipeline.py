"""What stands behind a `FixedLoader`: its position, and a source that is built on demand."""

import weakref
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch

from fmgd_torch.fixed_loader import auto_sharding, frameworks
from fmgd_torch.fixed_loader.cached_source import CachedSource
from fmgd_torch.fixed_loader.context import Context
from fmgd_torch.fixed_loader.dataset_source import DatasetSource
from fmgd_torch.fixed_loader.draws import Draws, script_seed
from fmgd_torch.fixed_loader.info import Waits, describe
from fmgd_torch.fixed_loader.named_method import require_method
from fmgd_torch.fixed_loader.options import LoaderOptions
from fmgd_torch.fixed_loader.schedule import BatchSchedule
from fmgd_torch.fixed_loader.source import SequenceSource, Source
from fmgd_torch.fixed_loader.stores.registry import Stores, are_same
from fmgd_torch.fixed_loader.stream_source import StreamSource
from fmgd_torch.fixed_loader.user_loader import UserLoader
from fmgd_torch.loading.batches import Batch
from fmgd_torch.loading.loader import ResumableLoader
from fmgd_torch.loading.wrappers import is_indexed
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.partition import Mode
from fmgd_torch.position import Epochs, Position
from fmgd_torch.utils.background import Turns
from fmgd_torch.utils.checks import length_of, whole_number
from fmgd_torch.utils.ranks import current_ranks
from fmgd_torch.warnings import ShardingWarning, WarnOnce

_NO_LENGTH = "The source has no len(), so it is known only after the first pass."
_UNSHARDED = 0, 1


class Pipeline:
    """All of a `FixedLoader`'s state. Frameworks' copies of that loader may share one.

    Attributes:
        stores: What has been cached, for the next build or a framework's copy to find.
        may_shard: False once a framework has taken the sharding over.
        gave_sharded_length: Whether `len` has counted only a shard that nobody declared.
        is_deferring: Whether the user's loader is finishing an epoch from a state of its own.
    """

    def __init__(self, loader: Any, options: LoaderOptions, stores: Stores | None = None) -> None:
        self.options, self.seed, self.stores = options, options.seed, stores or Stores()
        self.position, self.draws = Position(cast(Epochs, _Weak(self)), of_loader=True), Draws()
        self._warn_once, self._waits, self._turns = WarnOnce(), Waits(), Turns()
        self.may_shard, self.gave_sharded_length, self.is_deferring = True, False, False
        self._latest_copy: Pipeline | None = None
        self.replace_source(loader)
        if options.mode == "shuffled" and not self.user.is_indexed:
            raise ValueError(
                f"mode must be 'fixed' or 'reordered' for a {type(loader).__name__}, not "
                "'shuffled': only a DataLoader on a map-style dataset can make new batches."
            )
        if options.cache_method is not None:
            if not self.user.is_indexed:
                raise ValueError(
                    f"cache_method needs a DataLoader on a map-style dataset, and this "
                    f"{type(loader).__name__} can only be read as a stream. Leave it out."
                )
            require_method(self.user.inner.dataset, options.cache_method)

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts with no cache, unless only the cache knows a stream's batches."""
        is_kept = (
            self._cached and isinstance(self._cached.source, StreamSource) and not self.options.path
        )
        dropped: dict[str, Any] = {"_latest_copy": None, "_automatic": None}
        return vars(self) | dropped | ({} if is_kept else {"_cached": None, "_built_from": []})

    # The code in `frameworks/` changes a pipeline only through the next four methods.

    def replace_source(self, loader: Any, device: torch.device | None = None) -> None:
        """Read this loader from now on, and deliver to `device` unless the user has named one."""
        self.options = replace(self.options, device=self.options.device or device)
        self.user = UserLoader(loader, self.options, self.draws)
        self._cached: CachedSource | None = None
        self._built_from: list[Any] = []
        self._automatic: auto_sharding.AutoSharding | None = None

    def hand_over_sharding(self) -> None:
        self.may_shard = False

    def resume_at(self, epoch: int | None, step: int) -> None:
        self.position.skip_to(epoch, step)

    def copy_for(self, loader: Any, kind: Hashable) -> "Pipeline":
        """A pipeline for a framework's copy of the loader. Each `kind` of copy keeps one cache."""
        copy = self._latest_copy = Pipeline(loader, self.options, self.stores.shared_with(kind))
        copy._warn_once = self._warn_once
        return copy

    @property
    def loader(self) -> Any:
        return self.user.outer

    @property
    def cached(self) -> CachedSource:
        """The source with its cache.

        It is rebuilt when a part of the loader is replaced, or when the process group starts.
        """
        with self._turns.lock:
            parts: list[Any] = [current_ranks(), self.may_shard, *self.user.parts()]
            if self._cached is None or not are_same(parts, self._built_from):
                self._cached, self._built_from = (
                    CachedSource(self._build(parts[0]), self.stores),
                    parts,
                )
            return self._cached

    @property
    def schedule(self) -> BatchSchedule:
        return self.cached.source.schedule

    # The next five members implement the `Epochs` protocol, which `Position` relies on.

    @property
    def mode(self) -> Mode:
        return self.options.mode

    @property
    def fixes_order(self) -> bool:
        return self.schedule.fixes_order

    @property
    def steps(self) -> int | None:
        if self.user.wrapper:
            return length_of(self.loader)
        return self.cached.count(self.position.running_epoch)

    def ranks(self) -> tuple[int, int]:
        return current_ranks()

    def settings(self) -> dict[str, Any]:
        # Reading `schedule` builds the source, which sets `self.seed`, so it must come first.
        settings = self.schedule.settings()
        return {"mode": self.mode, "seed": self.seed, **settings}

    def on_iter(self) -> None:
        """Move torch's generator as the stock loader would, so that dropout gets the same draws.

        A pass that resumes within an epoch takes nothing, as the unbroken run took nothing there.
        """
        user = self.user
        if self.position.begins_an_epoch and not (
            user.wrapper or frameworks.resumes_by_itself(user.inner)
        ):
            # `take_base_seed` draws a number from torch's generator. Meanwhile, another thread may
            # be testing whether the dataset is random, by watching that generator's state. The lock
            # keeps that thread from mistaking this draw for one that the dataset made.
            with self._turns.lock:
                user.take_base_seed()

    def batches(self, epoch: int, start: int) -> Iterator[Batch]:
        self.is_deferring = frameworks.resumes_by_itself(self.user.inner)
        if self.is_deferring:
            return map(self.options.finished, self.loader)
        steps = self.steps
        if self.user.wrapper:
            batches = self.user.run(self._cached_pass, epoch, start)
        else:
            batches = self._cached_pass(epoch, start)
        return self._waits.timed(batches, steps and steps - start)

    def uncached_batches(self) -> Iterator[Batch]:
        """Return the batches of a first pass, without caching anything."""
        source = self.cached.source
        return map(self.options.finished, self.loader if self.user.wrapper else source.unprepared())

    def require_length(self) -> int:
        """`steps`, without running the sampler or settling the seed where that can wait."""
        length = None
        if self.automatic_sharding() is not None:
            self.gave_sharded_length = self._data_ranks()[1] > 1
        elif self._cached is None and not self.shards_as_declared:
            length = length_of(self.loader)
        if length is None and (length := self.steps) is None:
            raise TypeError(_NO_LENGTH)
        return length

    def batch_order(self, epoch: int) -> list[int]:
        epoch = whole_number("epoch", epoch, minimum=0)
        if self.mode == "shuffled":
            raise ValueError(
                "mode='shuffled' draws new batches every epoch, so they have no index. Use "
                "mode='fixed' or 'reordered'."
            )
        if (count := self.cached.count(epoch)) is None:
            raise TypeError(_NO_LENGTH)
        return list(self.schedule.order(count, epoch))

    def adopt_seed(self, seed: int) -> None:
        """With `seed=None`, a loaded state's seed takes the place of the script's."""
        if self.options.seed is None and seed != self.seed:
            self.seed, self._cached = seed, None

    def reseed(self, seed: int) -> None:
        """Change the seed of a copy that has not run yet."""
        self.options, self.seed = replace(self.options, seed=seed), seed

    def info(self) -> str:
        if self._latest_copy and not self.position.has_run:
            # A framework iterates its own copy of this loader, so that copy has the cache.
            return self._latest_copy.info()
        if self._cached is None or self._cached.cache is None:
            return "Nothing is cached yet: the first pass fills the cache."
        report = self._cached.cache.report()
        if self.user.wrapper and not self.user.only_moves:
            note = f"The {type(self.loader).__name__} around the DataLoader runs in each epoch."
            report = replace(report, note=note)
        return describe(report, self._waits)

    @property
    def shards_as_declared(self) -> bool:
        return (self.options.ranks or _UNSHARDED)[1] > 1 and self.user.is_plain

    def automatic_sharding(self) -> auto_sharding.AutoSharding | None:
        """Return what decides on automatic sharding, or None where that does not apply.

        The first call tells the other ranks which data this rank holds.
        """
        is_open = self.may_shard and self.options.ranks is None and current_ranks()[1] > 1
        if not (is_open and self.user.is_plain and auto_sharding.can_be_sharded(self.loader)):
            return None
        if self._automatic is None or self._automatic.ranks != current_ranks():
            self._automatic = auto_sharding.AutoSharding(self.loader)
        return self._automatic

    def _data_ranks(self) -> tuple[int, int]:
        """The ranks among which we divide the data."""
        if automatic := self.automatic_sharding():
            return automatic.ranks if automatic.shards else _UNSHARDED
        return (self.options.ranks if self.user.is_plain else None) or _UNSHARDED

    def _cached_pass(self, epoch: int, start: int) -> Iterator[Batch]:
        """Passes may overlap, also in threads, so they take their steps in turns."""
        frameworks.check_sharding(self.user.inner)
        return self._turns.steps(self.cached.batches(epoch, start))

    def _build(self, process_group: tuple[int, int]) -> Source:
        user, ranks, declared = self.user, self._data_ranks(), self.options.ranks or _UNSHARDED
        inner, seed = user.inner, self._settled_seed(ranks)
        path = _own_path(self.options.path, process_group if process_group[1] > 1 else declared)
        context = Context(
            replace(self.options, path=path, device=self._cache_device()),
            seed,
            rank=declared[0],
            process_group=process_group,
            is_wrapped=user.wrapper is not None,
            input_device=getattr(self.loader, "device", None) if user.wrapper else None,
            keeps_last=frameworks.pads_last_batch(self.loader),
            draws=self.draws,
            warn_once=self._warn_once,
        )
        if user.is_indexed:
            return DatasetSource(inner, context, frameworks.sampling_of(inner, seed, ranks))
        if declared[1] > 1:
            self._warn_once(
                "unsharded",
                f"rank= and world_size= shard only a DataLoader on a map-style dataset. This "
                f"{type(self.loader).__name__} is read whole. Leave out both arguments, and give "
                "each rank its own part.",
                ShardingWarning,
            )
        if isinstance(inner, Sequence | PackedShardDataset):
            return SequenceSource(inner, context)
        if not is_indexed(hidden := user.hidden):
            return StreamSource(inner, context, None)
        sampling = frameworks.sampling_of(hidden, seed, _UNSHARDED)
        return StreamSource(inner, context, DatasetSource(hidden, context, sampling))

    def _cache_device(self) -> torch.device | None:
        user = self.user
        if user.wrapper and not user.only_moves:
            # The user's wrapper processes the batches after the cache, and expects them on the
            # device where its own DataLoader would have left them. So the cache must not move them.
            # `UserLoader.run` moves the wrapper's output to `device` instead.
            return None
        if isinstance(user.inner, ResumableLoader) and user.is_indexed:
            # The user has wrapped a loader that reads a pack, which has a `device` option of its
            # own. That device is used unless the FixedLoader was given one.
            return self.options.device or vars(user.inner)["device"]
        return self.options.device

    def _settled_seed(self, ranks: tuple[int, int]) -> int:
        if self.seed is None:
            inner = self.user.inner
            self.seed = script_seed(getattr(inner, "generator", None))
            rank, world_size = frameworks.ranks_of(inner) or ranks
            if world_size > 1:
                topic = f"{len(inner.dataset)}/{world_size}"
                self.seed = auto_sharding.first_ranks_seed(self.seed, rank, topic)
        return self.seed


def _own_path(path: Path | None, ranks: tuple[int, int]) -> Path | None:
    """Each of several ranks has a pack beside `path`, so that none is mistaken for the whole."""
    return path.with_name(f"{path.name}.rank{ranks[0]}") if path and ranks[1] > 1 else path


class _Weak:
    """A weak proxy that pickles. With no cycle, a dropped loader frees its cache at once."""

    def __init__(self, target: Any) -> None:
        self._target = weakref.ref(target)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._target(), name)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _Weak, (self._target(),)
