"""Where batches come from: a DataLoader, a sequence of batches, or a stream of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice, starmap
from typing import Any

from torch.utils.data import DataLoader

from fmgd_torch.batch.tree import copied
from fmgd_torch.cache_key.key import CacheKey
from fmgd_torch.chosen_partition import AnyPartition
from fmgd_torch.fixed_loader.sample_loader import SampleLoader
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.loading.collation import STACKING, Collation, probe_collation
from fmgd_torch.loading.loader import ResumableLoader
from fmgd_torch.loading.sampling import Sampling
from fmgd_torch.loading.workers import WorkerPool, unchanged, worker_options
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.transforms.cut import Cut, find_cut
from fmgd_torch.utils.checks import length_of
from fmgd_torch.utils.seeding import derive_seed, fork_rng


class Source(ABC):
    """A *view* is one version of the batches. Views differ only where something is random."""

    has_surprised = False
    """Whether making a batch drew random numbers, though a trial had drawn none."""

    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def count(self, view: int) -> int | None:
        """The number of batches, as far as it is known before they are read."""
        return length_of(self.loader)

    @abstractmethod
    def read(self, view: int, numbers: Iterable[int]) -> Iterator[Any]:
        """The batches of those numbers."""

    def reread(self, view: int, numbers: Iterable[int]) -> Iterator[Any]:
        """The same, for batches that are not cached and so are read in every epoch."""
        return self.read(view, numbers)

    @abstractmethod
    def cache_key(self, view: int, **options: Any) -> CacheKey:
        """What a pack of the batches must match to be reused."""

    def rows(self, view: int, number: int) -> int | None:
        """The samples in that batch, where that is known and not just likely."""
        return None

    def layout(self, view: int) -> tuple[AnyPartition | None, Collation]:
        """Which samples the batches hold and where, if that is known."""
        return None, STACKING


class DataLoaderSource(Source):
    """A DataLoader on a map-style dataset. Its sampler's batches are made by index."""

    def __init__(self, loader: DataLoader[Any], sampling: Sampling, seed: int, rank: int) -> None:
        super().__init__(loader)
        self.sampling, self.seed, self.rank = sampling, seed, rank
        options = worker_options(loader)
        self.maker = BatchMaker(
            loader.dataset, loader.collate_fn, options, batched=sampling.batched
        )
        self._draws: dict[int, Sequence[Any]] = {}
        self._rereader: WorkerPool | SampleLoader | None = None  # It holds persistent workers.

    @cached_property
    def cut(self) -> Cut:
        """Up to where its work is deterministic."""
        if isinstance(self.loader, ResumableLoader) and self.maker.collate_fn is unchanged:
            return Cut("nothing", "a pack is read")
        return find_cut(self.maker, self.sampling.some_members())

    def forget_cut(self) -> None:
        vars(self).pop("cut", None)
        self._rereader = None

    @property
    def is_random(self) -> bool:
        return self.sampling.behaviour == "redraws" or self.cut.varies != "nothing"

    def members(self, view: int) -> Sequence[Any]:
        if view == 0 or self.sampling.behaviour != "redraws":
            return self.sampling.fixed
        if view not in self._draws:
            self._draws[view] = self.sampling.draw(view)
        return self._draws[view]

    def count(self, view: int) -> int:
        return len(self.members(view))

    def read(self, view: int, numbers: Iterable[int]) -> Iterator[Any]:
        return self._read_with(self._new_reader(), view, numbers)

    def reread(self, view: int, numbers: Iterable[int]) -> Iterator[Any]:
        if self._rereader is None or not self.maker.options["persistent_workers"]:
            self._rereader = self._new_reader()
        return self._read_with(self._rereader, view, numbers)

    def _new_reader(self) -> WorkerPool | SampleLoader:
        """Its workers end when it is dropped."""
        if self.cut.varies == "nothing":
            return self.maker.watched_pool()
        return SampleLoader(self.maker, self.cut, max_memory=0)

    def _read_with(
        self, reader: WorkerPool | SampleLoader, view: int, numbers: Iterable[int]
    ) -> Iterator[Any]:
        members = self.members(view)
        if isinstance(reader, SampleLoader):
            return reader.batches((members[n], self.seed_of(self.seed, view, n)) for n in numbers)
        wanted = map(members.__getitem__, numbers)
        if self.maker.tensor_rows():
            return self.maker.batches(wanted)
        return starmap(self._noted, reader.map(wanted, self.seed_of(self.seed, view)))

    def _noted(self, batch: Any, has_drawn: bool) -> Any:
        """The trial may have missed a draw: only a rare class may be augmented, say."""
        if has_drawn:
            varies: Any = "transform" if self.cut.has_samples else "dataset"
            self.cut = replace(self.cut, varies=varies, reason="some samples are random")
            self.has_surprised, self._rereader = True, None
        return batch

    def cache_key(self, view: int, **options: Any) -> CacheKey:
        members = self.members(view)
        if self.cut.varies != "nothing":
            options |= {"random": True, "settings": {**options["settings"], "seed": self.seed}}
        partition = self.sampling.partition_of(members)
        return CacheKey.of_batches(
            self.maker, members.__getitem__, len(members), partition, **options
        )

    def rows(self, view: int, number: int) -> int | None:
        return len(self.members(view)[number]) if self.sampling.batched else None

    def layout(self, view: int) -> tuple[AnyPartition | None, Collation]:
        maker, members = self.maker, self.members(view)
        if (partition := self.sampling.partition_of(members)) is None:
            return None, STACKING
        return partition, probe_collation(
            maker.dataset, maker.collate_fn, len(members[0]), maker.options
        )

    def seed_of(self, base: int, *place: int) -> int:
        """The seed of the draws at a place, such as an epoch and a batch, on this rank."""
        return derive_seed(base, self.rank, *place)


class SequenceSource(Source):
    """A list of batches, or a pack."""

    def read(self, view: int, numbers: Iterable[int]) -> Iterator[Any]:
        if isinstance(self.loader, PackedShardDataset) and numbers == range(len(self.loader)):
            return iter(self.loader)
        return map(self._batch, numbers)

    def cache_key(self, view: int, **options: Any) -> CacheKey:
        return CacheKey.of_source(self.loader, len(self.loader), batch=self._batch, **options)

    def _batch(self, number: int) -> Any:
        return copied(self.loader[number])  # `prepare` may change what it is given.


class StreamSource(Source):
    """Any other iterable. It is read from its start, whatever numbers are asked for.

    Args:
        inner: The DataLoader that it is known to wrap. Its shuffle then follows that one's seed.
    """

    def __init__(self, loader: Any, inner: DataLoaderSource | None = None) -> None:
        super().__init__(loader)
        self.inner, self.can_restart = inner, not isinstance(loader, Iterator)

    def read(self, view: int, numbers: Iterable[int]) -> Iterator[Any]:
        if self.inner is None:
            return _ending_workers(self.loader)
        with fork_rng(derive_seed(self.inner.seed, view)):  # Its draws begin with the first batch.
            batches = _ending_workers(self.loader)
            return chain(list(islice(batches, 1)), batches)

    def cache_key(self, view: int, **options: Any) -> CacheKey:
        return CacheKey.of_source(self.loader, self.count(view), batch=None, **options)


def _ending_workers(loader: Any) -> Iterator[Any]:
    """A pass over it, with which even persistent workers end."""
    batches = iter(loader)
    if getattr(loader, "__dict__", {}).get("_iterator") is batches:
        loader._iterator = None  # noqa: SLF001 - torch has no public way.
    return batches


def require_batches(loader: Any) -> None:
    if isinstance(loader, str | bytes | Mapping) or not isinstance(loader, Iterable):
        raise TypeError(
            f"FixedLoader takes a DataLoader or another iterable of batches, not a "
            f"{type(loader).__name__}. Put a dataset in a DataLoader first, and open a pack with "
            "PackedShardDataset."
        )
