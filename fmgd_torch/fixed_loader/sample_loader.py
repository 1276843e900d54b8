"""Batches from a cache of samples, with all that is random done afresh."""

import os
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice, starmap
from operator import length_hint
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fmgd_torch.batch.allclose import allclose
from fmgd_torch.batch.prefetch import prefetch_to_device
from fmgd_torch.cache_key.fingerprint import fingerprint
from fmgd_torch.fixed_loader.sample_cache import SampleCache
from fmgd_torch.fixed_loader.sample_pack import SamplePack
from fmgd_torch.fixed_loader.sample_work import SampleReply, SampleRequest, SampleWork
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.loading.workers import WorkerPool, call_in_worker
from fmgd_torch.transforms.cut import Cut, cached_part
from fmgd_torch.transforms.finishing import converted
from fmgd_torch.transforms.records import decode, sample_key
from fmgd_torch.utils.memory import size_text
from fmgd_torch.warnings import CacheWarning, WarnOnce

_REREAD_SAMPLES = 4


class SampleLoader:
    """
    Args:
        keys: Every sample that this rank can be asked for. None is all of the dataset's.
        previous: The loader from before the dataset changed. Its cache is taken over if only
            steps that are rerun have changed.
    """

    def __init__(
        self,
        maker: BatchMaker,
        cut: Cut,
        *,
        max_memory: int | None = None,
        path: Path | None = None,
        version: Any = None,
        keys: Sequence[Any] | None = None,
        previous: "SampleLoader | None" = None,
    ) -> None:
        self._maker, self._max_memory, self._path = maker, max_memory, path
        self._version, self._keys = version, keys
        # A TensorDataset's samples are in memory already.
        self._cut = cut if cut.has_samples and (path or not maker.tensor_rows()) else None
        self._cache: SampleCache | None = None
        self._pack: SamplePack | None = None
        self._numbers: dict[Hashable, int] = {}  # Of the samples in the pack.
        self._pool: WorkerPool | None = None
        self._warn_once: WarnOnce = previous._warn_once if previous else WarnOnce()  # noqa: SLF001
        self._source = _cached_work(maker, cut) if self.caches else None
        if previous and self._source and previous._source == self._source and not path:  # noqa: SLF001
            self._take_over(previous._cache)  # noqa: SLF001

    @property
    def caches(self) -> bool:
        return self._cut is not None and bool(self._path or self._max_memory != 0)

    def would_cache_alike(self, maker: BatchMaker, cut: Cut) -> bool:
        return self._source == _cached_work(maker, cut)

    @property
    def nbytes(self) -> int:
        return self._pack.nbytes if self._pack else self._cache.size if self._cache else 0

    @property
    def cached_samples(self) -> int:
        return len(self._places)

    def batches(
        self,
        requests: Iterable[tuple[Any, int]],
        device: torch.device | None = None,
        pin: bool = False,
    ) -> Iterator[Any]:
        """A batch for each pair of members and a seed. Its draws depend on that seed alone."""
        stacks = self._maker.collate_fn is torch.utils.data.default_collate
        converts = device is None or device.type == "cpu" or not (stacks and self._cut)
        for batch in prefetch_to_device(self._made(iter(requests), converts), device, pin):
            yield batch if converts else converted(batch)

    def close(self) -> None:
        """Ends the workers, and frees the cache unless another loader has taken it over."""
        self._pool = self._cache = self._pack = None
        self._numbers = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts with no cache."""
        return vars(self) | {"_pool": None, "_cache": None, "_pack": None, "_numbers": {}}

    @property
    def _places(self) -> dict[Hashable, int]:
        return self._cache.offsets if self._cache else self._numbers

    def _made(self, requests: Iterator[tuple[Any, int]], converts: bool) -> Iterator[Any]:
        if (first := next(requests, None)) is None:
            return
        pool, cache, places = self._open(), self._cache, self._places
        asked: deque[list[Any]] = deque()

        def request(members: Any, seed: int) -> SampleRequest:
            keys = members if self._maker.batched else [members]
            asked.append(
                [key if type(key) is int else sample_key(key) for key in keys] if self._cut else []
            )
            size, wants_new = (cache.size, not cache.is_full) if cache else (0, False)
            return SampleRequest(
                members, seed, list(map(places.get, asked[-1])), size, wants_new, converts
            )

        for reply in pool.map(starmap(request, chain([first], requests)), first[1]):
            self._note(reply, asked.popleft(), cache)
            yield reply.batch

    def _open(self) -> WorkerPool:
        if self._cache and self._cache.owner != os.getpid():
            self.close()
        if self.caches and not (self._path or self._cache):
            self._cache = SampleCache(self._max_memory, self._count())
        if self._cut and self._path and not self._pack:
            keys = (
                range(len(self._maker.dataset))
                if self._keys is None
                else list(map(sample_key, self._keys))
            )
            self._pack = SamplePack(self._path, self._maker, self._cut, keys, self._version)
            self._numbers = {key: number for number, key in enumerate(keys)}
        # Only persistent workers keep their view of the dataset, as under a DataLoader.
        if not (self._pool and self._maker.options.get("persistent_workers")):
            work = SampleWork(
                self._maker, self._cut, self._cache.file if self._cache else self._pack
            )
            self._pool = WorkerPool(self._maker.dataset, work, self._maker.options)
        return self._pool

    def _count(self) -> int:
        samples = self._maker.dataset if self._keys is None else self._keys
        return length_hint(samples)

    def _note(self, reply: SampleReply, keys: list[Any], cache: SampleCache | None) -> None:
        if reply.trouble:
            self._warn_once(
                "trouble",
                f"Some samples of the dataset cannot be cached, as {reply.trouble}. They are "
                "loaded anew in each epoch. To cache them, leave all that is random to the "
                "dataset's transform, and return its result as it is.",
                CacheWarning,
            )
        if not (cache and reply.new):
            return
        data, start = np.asarray(reply.data).data, 0
        for place, length in reply.new:
            if keys[place] is not None:
                cache.add(keys[place], data[start : start + length])
            start += length
        if cache.is_full:
            self._warn_once(
                "full",
                f"Only {len(cache.offsets):,} samples ({size_text(cache.size)}) fit in memory, and "
                "the others are loaded anew in each epoch. Give FixedLoader a path to cache them "
                "all on disk, or raise max_memory.",
                CacheWarning,
            )

    def _take_over(self, cache: SampleCache | None) -> None:
        """A few samples are read again, for what a fingerprint cannot see."""
        if cache and cache.offsets:
            maker, step = self._maker, -(-len(cache.offsets) // _REREAD_SAMPLES)
            keys = list(islice(cache.offsets, 0, None, step))
            reread = partial(SampleWork(maker, self._cut).encoded, keys)
            now = [
                data and decode(data)
                for data in call_in_worker(maker.dataset, reread, maker.options)
            ]
            if allclose(now, [cache.file.read(cache.offsets[key], cache.size) for key in keys]):
                self._cache = cache


def _cached_work(maker: BatchMaker, cut: Cut) -> tuple[Any, ...]:
    return fingerprint(cached_part(maker.dataset, cut), quick=True), cut.starts, cut.lengths
