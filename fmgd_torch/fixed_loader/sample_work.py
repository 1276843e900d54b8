"""Making one batch from cached samples and from those that are missing, in a worker or not."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import get_worker_info

from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.transforms.cut import Cut
from fmgd_torch.transforms.finishing import BatchDraws, finish_batch
from fmgd_torch.transforms.records import SplitDataset, decode, encode
from fmgd_torch.utils.generators import Generators


class SampleRequest(NamedTuple):
    members: Any
    seed: int
    places: list[int | None]  # Of each sample in the store.
    size: int  # Of the store.
    wants_new: bool
    converts: bool  # Whether bytes become floats here, and not on a device.


class SampleReply(NamedTuple):
    batch: Any
    new: Sequence[tuple[int, int]] = ()  # Each new record's place in the batch, and its length.
    data: Any = b""
    trouble: str = ""  # Why the new samples cannot be cached.


class SampleWork:
    """
    Args:
        cut: None runs the source as it is.
        store: Has `read(place, size)`, which gives a record, or None if it could not be stored.
    """

    def __init__(self, maker: BatchMaker, cut: Cut | None, store: Any = None) -> None:
        self._maker, self._cut, self._store = maker, cut, store

    # Made on first use, after `worker_init_fn` has had its way with the dataset.
    @cached_property
    def _generators(self) -> Generators:
        return Generators(self._maker.dataset, self._maker.collate_fn)

    @cached_property
    def _split(self) -> SplitDataset:
        assert self._cut
        return SplitDataset(self._maker.dataset, self._cut.starts, self._cut.lengths)

    def __call__(self, request: SampleRequest) -> SampleReply:
        is_first, reply = "_generators" not in vars(self), self._reply(request)
        # A generator that is made on first use would start alike in each epoch's workers.
        if is_first and len(vars(self).pop("_generators")) < len(self._generators):
            return self._reply(request)
        return reply

    def _reply(self, request: SampleRequest) -> SampleReply:
        trouble = ""
        if self._cut:
            read = self._store and self._store.read
            records = [at if at is None else read(at, request.size) for at in request.places]
            try:
                with BatchDraws(self._generators, request.seed) as draws:
                    return self._from_records(request, records, draws)
            except Exception as error:  # The dataset may handle it, or else will raise it itself.
                trouble = f"it fails for them when its transform is split ({error!r})"
        with self._generators.seeded(request.seed):
            return SampleReply(self._maker.batch(request.members), trouble=trouble)

    def encoded(self, keys: Sequence[Any]) -> list[bytes | None]:
        """These samples' records, with None for one that cannot be cached."""
        with self._generators.seeded(0), suppress(Exception):
            before = self._generators.states()
            records = self._split.load(keys, self._maker.batched)
            if self._generators.states() == before:
                return list(map(encode, records))
        return [None] if len(keys) == 1 else [self.encoded([key])[0] for key in keys]

    def _from_records(
        self, request: SampleRequest, records: list[Any], draws: BatchDraws
    ) -> SampleReply:
        keys = request.members if self._maker.batched else [request.members]
        missing = [place for place, record in enumerate(records) if record is None]
        encoded, trouble = [], ""
        if missing:
            draws.before_users_code()
            before = self._generators.states()
            loaded = self._split.load([keys[place] for place in missing], self._maker.batched)
            if self._generators.states() != before:
                trouble = "it draws random numbers while it loads them"
            # Through the same bytes as a cached sample, so that a cache changes no result.
            encoded = list(map(encode, loaded))
            for place, data in zip(missing, encoded, strict=True):
                records[place] = decode(data)
        batch = finish_batch(self._split, records, self._maker, draws, request.converts)
        if trouble or not (missing and request.wants_new):
            return SampleReply(batch, trouble=trouble)
        new = list(zip(missing, map(len, encoded), strict=True))
        joined = np.frombuffer(bytearray().join(encoded), np.uint8)
        # A tensor leaves a worker through shared memory, which is faster than its pipe.
        return SampleReply(batch, new, torch.from_numpy(joined) if get_worker_info() else joined)
