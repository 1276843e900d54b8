"""Where batches come from: anything that yields them, and lists of them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import AbstractContextManager
from itertools import chain, islice
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, default_collate

from fmgd_torch.batch.digest import field_digests, json_digest
from fmgd_torch.batch.tree import copied, tensors_in
from fmgd_torch.chosen_partition import AnyPartition, ChosenPartition, any_order
from fmgd_torch.integrations.frameworks import shares_out_loaders
from fmgd_torch.loading.collation import STACKING, Collation
from fmgd_torch.loading.fingerprint import dataset_facts
from fmgd_torch.loading.probes import warn_if_random
from fmgd_torch.packs.reading.dataset import PackedShardDataset, contents_of
from fmgd_torch.partition import Indices, Mode, derive_seed
from fmgd_torch.ranks import current_ranks
from fmgd_torch.sampler import IndexSampler
from fmgd_torch.seeding import fork_rng


class Source:
    """An iterable that can only be read from its start. Subclasses can make any one batch.

    Attributes:
        ranks: This process's rank and the number of processes, when the source was taken.
        is_indexed: Whether `batch` works, and `read` can start anywhere.
    """

    is_indexed = False

    def __init__(self, loader: Any, seed: int) -> None:
        self.loader, self.seed, self.ranks = loader, seed, current_ranks()
        self._sizes: dict[int, int] = {}

    @property
    def count(self) -> int | None:
        """The number of batches that the source claims."""
        try:
            return len(self.loader)
        except (TypeError, ValueError, NotImplementedError):
            return None

    @property
    def is_shared_out(self) -> bool:
        """Whether it is known to give each rank its own part."""
        samplers = (getattr(self.loader, name, None) for name in ("sampler", "batch_sampler"))
        return any(isinstance(one, DistributedSampler | IndexSampler) for one in samplers)

    def read(self, first: int) -> Iterator[Any]:
        assert first == 0
        if not reads_by_index(self.loader):
            return iter(self.loader)
        with self.seeding():  # A subclass's shuffle draws its seed with the first batch.
            batches = iter(self.loader)
            return chain(list(islice(batches, 1)), batches)

    def batch(self, number: int) -> Any:
        raise NotImplementedError

    def close(self) -> None:
        """End the persistent workers of a loader that will not be read again."""
        if isinstance(self.loader, DataLoader):
            inner = getattr(self.loader, "base_dataloader", self.loader)  # Accelerate's.
            if getattr(inner, "_iterator", None) is not None:
                inner._iterator = None  # noqa: SLF001 - torch has no public way.

    def order(self, count: int, mode: Mode, epoch: int) -> Indices:
        return any_order(count, mode, self.seed, epoch)

    def settings(self) -> dict[str, Any]:
        """What a saved state must share with this source. The same on every rank."""
        return {"num_batches": self.count} if self.ranks[1] == 1 else {}

    def facts(self) -> dict[str, Any]:
        """What a reused pack must share with it."""
        dataset = self.loader.dataset if isinstance(self.loader, DataLoader) else self.loader
        batch_size = getattr(self.loader, "batch_size", None)
        return {
            "num_batches": self.count,
            "batch_size": batch_size if isinstance(batch_size, int) else None,
            "dataset": dataset_facts(dataset),
        }

    def warn_if_random(self) -> bool:
        """Only a DataLoader's indexed dataset and its `collate_fn` can be tried."""
        loader = self.loader
        if not reads_by_index(loader) or loader.batch_sampler is None:
            return False
        return warn_if_random(loader.dataset, loader.collate_fn, loader.batch_size or 0)

    def digest(self, first_batch: Any) -> str:
        """Equal on two ranks if they train on the same samples."""
        return batch_digest(first_batch)

    def warn_if_resized(self) -> None:
        pass

    def note_size(self, number: int, batch: Any) -> None:
        """Is shown the batches that go into a pack, whose samples it counts by their look."""
        first = next((tensor for tensor in tensors_in(batch) if tensor.ndim), ())
        self._sizes[number] = (
            batch.num_graphs if hasattr(type(batch), "num_graphs") else len(first)
        ) or 1

    def rows(self, number: int) -> int | None:
        """The samples in a batch, where that is known and not just likely."""
        stacks = getattr(self.loader, "collate_fn", None) is default_collate
        return self._sizes[number] if stacks else None

    def collation(self) -> Collation:
        return STACKING

    def partition(self, count: int) -> AnyPartition:
        """What a pack of `count` batches says of its samples, which are numbered as they came."""
        for number in set(range(count)) - set(self._sizes):  # An earlier run kept these.
            self.note_size(number, self.batch(number))
        bounds = np.cumsum([0, *map(self._sizes.get, range(count))])
        return ChosenPartition(int(bounds[-1]), bounds, seed=self.seed)

    def seeding(self) -> AbstractContextManager[None]:
        """For users' samplers, which draw from the global generators."""
        # A framework expects its ranks to draw alike. Without one, they have drawn independently.
        return fork_rng(derive_seed(self.seed, 0 if shares_out_loaders() else self.ranks[0]))


class Listed(Source):
    """A list of batches, or a pack."""

    is_indexed = True

    def read(self, first: int) -> Iterator[Any]:
        if isinstance(self.loader, PackedShardDataset) and first == 0:
            return iter(self.loader)
        return map(self.batch, range(first, len(self.loader)))

    def batch(self, number: int) -> Any:
        return copied(self.loader[number])  # `prepare` may change what it is given.

    def facts(self) -> dict[str, Any]:
        facts = super().facts()
        if isinstance(self.loader, PackedShardDataset):
            shards = contents_of(self.loader).manifest.shards
            facts["the pack's checksum"] = json_digest([shard.header_checksum for shard in shards])
        return facts


def batch_digest(batch: Any) -> str:
    return json_digest(field_digests(batch))


def reads_by_index(loader: Any) -> bool:
    return (
        isinstance(loader, DataLoader)
        and isinstance(loader.dataset, Sized)
        and not isinstance(loader.dataset, IterableDataset)
    )


def is_listed(loader: Any) -> bool:
    return isinstance(loader, Sequence | PackedShardDataset)


def require_batches(loader: Any) -> None:
    if isinstance(loader, str | bytes | Mapping) or not isinstance(loader, Iterable):
        raise TypeError(
            f"FixedLoader takes a DataLoader or another iterable of batches, not a "
            f"{type(loader).__name__}. Put a dataset in a DataLoader first, and open a pack with "
            "PackedShardDataset."
        )
