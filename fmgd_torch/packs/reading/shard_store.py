"""A pack's shards, opened when they are needed, wherever they are."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fmgd_torch.batch.fields import Array
from fmgd_torch.errors import PackError
from fmgd_torch.packs.reading.cache import ShardCache
from fmgd_torch.packs.reading.local import LocalFile, LocalFolder
from fmgd_torch.packs.reading.read_ahead import read_each
from fmgd_torch.packs.reading.remote import RemoteFolder
from fmgd_torch.packs.reading.shard import Shard
from fmgd_torch.utils.background import Background
from fmgd_torch.utils.files import StrPath

Result = TypeVar("Result")


class ShardStore:
    """Takes `PackedShardDataset`'s arguments.

    Attributes:
        first_batches: The number of each shard's first batch, and then the number of batches.
        first_positions: The position of each shard's first sample, and then the total.
    """

    def __init__(
        self,
        path: StrPath,
        storage_options: dict[str, Any] | None = None,
        mmap: bool = False,
        cache: StrPath | None = None,
    ) -> None:
        is_url = isinstance(path, str) and "://" in path
        if mmap and is_url and cache is None:
            raise ValueError(f"mmap=True needs files, and {path} is a URL. Give cache= as well.")
        # A folder that is to be cached, such as one on a network drive, is read as a URL.
        if cache is not None and not is_url:
            path, is_url = f"file://{Path(path).expanduser().absolute()}", True
        self.files = RemoteFolder(str(path), storage_options or {}) if is_url else LocalFolder(path)
        self.manifest, self.mmap = self.files.read_manifest(), mmap
        self.partition, entries = self.manifest.partition, self.manifest.shards
        self.nbytes = sum(entry.bytes for entry in entries)
        self.first_batches = np.cumsum([0, *(entry.batches for entry in entries)])
        self.first_positions = self.partition.starts(self.first_batches)
        self._shards: dict[int, Shard] = {}
        self._cache = None
        if cache is not None and isinstance(self.files, RemoteFolder):
            self._cache = ShardCache(cache, self.files, entries)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_shards": {}}  # A spawned worker opens the shards for itself.

    @property
    def is_remote(self) -> bool:
        return isinstance(self.files, RemoteFolder)

    @property
    def streams(self) -> bool:
        """Whether reads go over the network, epoch after epoch."""
        return self.is_remote and (self._cache is None or self._cache.failure is not None)

    def needs_no_reads(self) -> bool:
        shards = list(self._shards.values())
        all_mapped = self.mmap and not self.streams and len(shards) == len(self.manifest.shards)
        return all_mapped and all(shard.needs_no_reads for shard in shards)

    def locate(self, batch: int) -> tuple[int, int]:
        """The number of a batch's shard, and the batch's number within it."""
        number = int(self.first_batches.searchsorted(batch, "right")) - 1
        return number, batch - int(self.first_batches[number])

    def shard(self, number: int) -> Shard:
        """Return a shard in order to look at its header. To read its data, call `use`."""
        return self._shards.get(number) or self.use(number, lambda shard: shard)

    def use(self, number: int, read: Callable[[Shard], Result]) -> Result:
        """`read` a shard as its file is now. A damaged copy in the cache is fetched again."""
        entry = self.manifest.shards[number]
        try:
            return read(self._open(number))
        except PackError:
            shard = self._shards.get(number)
            was_local = shard is not None and isinstance(shard.file, LocalFile)
            if self._cache is None or (self._cache.lacks(entry) and not was_local):
                raise
        self._shards.pop(number, None)
        self._cache.discard_if_damaged(entry)
        return read(self._open(number))

    def each_shard(
        self, read: Callable[[int, Shard, slice], Result], rising: Array, firsts: Array
    ) -> list[Result]:
        """`use` each shard that has any of `rising`. `read` also gets its number, and which.

        Args:
            rising, firsts: Batches and `first_batches`, or positions and `first_positions`.
        """
        low, high = np.searchsorted(firsts, (rising[0], rising[-1]), "right").tolist()
        cuts = pairwise(np.searchsorted(rising, firsts[low - 1 : high + 1]).tolist())
        parts = [(n, slice(*cut)) for n, cut in enumerate(cuts, low - 1) if cut[0] < cut[1]]

        def use(job: tuple[int, slice]) -> Result:
            return self.use(job[0], lambda shard: read(job[0], shard, job[1]))

        return list(read_each(use, parts, at_once=self.streams))

    def not_yet_cached(self, batches: Array) -> list[int]:
        """The shards that the cache has still to fetch for these batches, as they are needed."""
        if self._cache is None or self._cache.failure:
            return []
        numbers = (np.searchsorted(self.first_batches, batches, "right") - 1).tolist()
        return [n for n in dict.fromkeys(numbers) if self._cache.lacks(self.manifest.shards[n])]

    def while_fetching(self, numbers: list[int], items: Iterator[Result]) -> Iterator[Result]:
        """Yield `items`, while threads fetch these shards into the cache, in this order."""
        with Background(2) as pool:
            # Download errors are ignored here, because they are raised again when the shard is
            # read.
            for number in numbers:
                assert self._cache is not None
                pool.submit(self._cache.fetch, self.manifest.shards[number])
            yield from items

    def _open(self, number: int) -> Shard:
        if shard := self._shards.get(number):
            shard.refresh()
            return shard
        entry = self.manifest.shards[number]
        file = (self._cache or self.files).open(entry)
        first = int(self.first_batches[number])
        shard = Shard(file, entry, first)
        if self.manifest.stacked:
            batches = np.arange(first, first + entry.batches + 1)
            shard.require_rows(np.diff(self.partition.starts(batches)))
        return self._shards.setdefault(number, shard)
