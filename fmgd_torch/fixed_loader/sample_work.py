"""Making one batch from cached samples and from those that are missing, in a worker or not."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

from torch.utils.data import get_worker_info

from fmgd_torch.fixed_loader.hand_over import Slot, SlotFile
from fmgd_torch.fixed_loader.stores.protocols import ReadRecords
from fmgd_torch.loading.batches import Batch, BatchIndices, BatchMaker
from fmgd_torch.loading.workers import call_in_worker
from fmgd_torch.transforms.cut import Cut
from fmgd_torch.transforms.finishing import BatchDraws, finish_batch
from fmgd_torch.transforms.records import Record, SplitDataset, decode, encode
from fmgd_torch.utils.generators import Generators
from fmgd_torch.utils.seeding import Seeds
from fmgd_torch.utils.shared_file import SharedFile, can_send_files

_PIPE_BYTES = 2**18


class SampleRequest(NamedTuple):
    """What a worker needs for one batch.

    Attributes:
        converts: Whether bytes become floats in the worker, and not later on a device.
        places: Where each sample lies in the store, or None for one that is missing.
        size: The store's size in bytes.
        wants_new: Whether the store has room for the missing samples.
        slot: Where a worker may put the batch's photos.
    """

    indices: BatchIndices
    seeds: Seeds
    converts: bool = True
    places: Sequence[int | None] = ()
    size: int = 0
    wants_new: bool = False
    slot: Slot | None = None


class SampleReply(NamedTuple):
    """A finished batch, and the samples that had to be loaded for it.

    Attributes:
        new: Each loaded sample's place in the batch, and the length of its record.
        data: Those records, end to end.
        trouble: Why the loaded samples cannot be cached, if they cannot.
        slot_bytes: The size of a slot for this batch, or 0 if it was not made for one.
    """

    batch: Batch
    new: Sequence[tuple[int, int]] = ()
    data: bytes | SharedFile = b""
    trouble: str = ""
    slot_bytes: int = 0


class SampleWork:
    """Answers requests for batches. Without a `cut`, it runs the dataset as it is."""

    def __init__(
        self,
        maker: BatchMaker,
        cut: Cut | None,
        read: ReadRecords | None = None,
        slots: SlotFile | None = None,
    ) -> None:
        self._maker, self._cut, self._read, self._slots = maker, cut, read, slots

    # The next two properties are computed lazily, since `worker_init_fn` may change the dataset.
    @cached_property
    def _generators(self) -> Generators:
        return Generators(self._maker.dataset, self._maker.collate_fn)

    @cached_property
    def _split(self) -> SplitDataset:
        assert self._cut
        return SplitDataset(self._maker.dataset, self._cut.starts, self._cut.lengths)

    def __call__(self, request: SampleRequest) -> SampleReply:
        is_first, reply = "_generators" not in vars(self), self._reply(request)
        # A dataset may create a random generator on its first read. That generator was not seeded,
        # so the first batch is then made again.
        if is_first and len(vars(self).pop("_generators")) < len(self._generators):
            reply = self._reply(request)
        if self._slots is None:
            return reply
        batch, slot_bytes = self._slots.packed(reply.batch, request.slot)
        return reply._replace(batch=batch, slot_bytes=slot_bytes)

    def batch(self, request: SampleRequest) -> Batch:
        return self(request).batch

    def _reply(self, request: SampleRequest) -> SampleReply:
        trouble = ""
        if self._cut:
            keys = request.indices if self._maker.batched else [request.indices]
            places = request.places or [None] * len(keys)
            held = [place for place in places if place is not None]
            stored = iter(self._read(held, request.size) if self._read and held else ())
            records = [None if place is None else next(stored) for place in places]
            try:
                with BatchDraws(self._generators, request.seeds) as draws:
                    return self._from_records(request, keys, records, draws)
            except Exception as error:
                # The error may come from splitting the dataset's transform, and not from the
                # dataset itself. So the batch is made again below, by the original dataset. If the
                # fault is the dataset's own, the error is raised from there.
                trouble = f"it fails for them when its transform is split ({error!r})"
        with self._generators.seeded(request.seeds):
            return SampleReply(self._maker.batch(request.indices), trouble=trouble)

    def encoded(self, keys: Sequence[Any]) -> list[bytes | None]:
        """These samples' records, with None for one that cannot be cached."""
        with self._generators.seeded(0), suppress(Exception):
            before = self._generators.states()
            records = self._split.load(keys, self._maker.batched)
            if self._generators.states() == before:
                return list(map(encode, records))
        return [None] if len(keys) == 1 else [self.encoded([key])[0] for key in keys]

    def _from_records(
        self, request: SampleRequest, keys: Sequence[Any], records: list[Any], draws: BatchDraws
    ) -> SampleReply:
        missing = [place for place, record in enumerate(records) if record is None]
        encoded, trouble = [], ""
        if missing:
            draws.before_users_code()
            before = self._generators.states()
            loaded = self._split.load([keys[place] for place in missing], self._maker.batched)
            if self._generators.states() != before:
                trouble = "it draws random numbers while it loads them"
            # Newly loaded samples are encoded and decoded just as cached ones are, so that a batch
            # is the same whether or not its samples were cached.
            encoded = list(map(encode, loaded))
            for place, data in zip(missing, encoded, strict=True):
                records[place] = decode(data)
        batch = finish_batch(self._split, records, self._maker, draws, request.converts)
        if trouble or not (missing and request.wants_new):
            return SampleReply(batch, trouble=trouble)
        new = list(zip(missing, map(len, encoded), strict=True))
        return SampleReply(batch, new, joined(encoded))


def joined(records: Sequence[bytes]) -> bytes | SharedFile:
    """Join the records. A worker puts large ones in a file, which is faster than its pipe."""
    if get_worker_info() and can_send_files() and sum(map(len, records)) > _PIPE_BYTES:
        with suppress(OSError):
            file = SharedFile()
            for data in records:
                file.append(data)
            return file
    return b"".join(records)


def load_records(maker: BatchMaker, cut: Cut, keys: Sequence[Any]) -> list[Record | None]:
    """These samples as they would be cached now, loaded where the stock loader would load them."""
    encoded = call_in_worker(
        maker.dataset, partial(SampleWork(maker, cut).encoded, keys), maker.options
    )
    return [data and decode(data) for data in encoded]
