"""What a cache may ask of a store, whether that lies in memory or in a pack."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Protocol

from fmgd_torch.loading.batches import Batch
from fmgd_torch.loading.collation import Layout
from fmgd_torch.transforms.records import Record

# Such a function takes the samples' places in a store and the store's size in bytes. It returns
# each sample's record, or None for a sample that could not be cached.
ReadRecords = Callable[[Sequence[int], int], Sequence[Record | None]]


class BatchStore(Protocol):
    """The batches from number 0 on. Only copies go in and come out."""

    @property
    def is_whole(self) -> bool:
        """Whether it has been finished, and so has every batch."""

    @property
    def is_full(self) -> bool:
        """Whether it has refused a batch. It then refuses all later ones."""

    @property
    def nbytes(self) -> int:
        """The bytes that the stored batches take."""

    @property
    def limit(self) -> float:
        """About how many bytes it can take."""

    @property
    def rounding(self) -> float:
        """How far a model's output in a batch may differ from what this machine computes."""

    @property
    def is_readable(self) -> bool:
        """Whether it can be read as it stands, without being opened."""

    def __len__(self) -> int: ...

    def open(self) -> None:
        """Call this before using it. Another run may have changed `len` and `is_whole`."""

    def add(self, batch: Batch, count: int | None) -> bool:
        """Copy the next batch, which has `count` samples if that is known. False if it is full."""

    def read(self, numbers: Iterable[int]) -> Iterator[Batch]: ...

    def finish(self, layout: Callable[[], Layout]) -> None:
        """Mark the store as complete. `layout` is costly, so it is called only if needed."""

    def pause(self) -> None:
        """A pass is over, perhaps early: save what there is, and let others write."""

    def clear(self) -> None: ...


class SampleStore(Protocol):
    """Records of samples, which the main process adds and its workers read.

    Attributes:
        places: Where each stored sample lies, by its key.
        read: It can be sent to a worker.
        rounding: As in `BatchStore`.
        outlives_cache: Whether a new cache with the same fingerprint may use the store as it is.
    """

    places: dict[Hashable, int]
    read: ReadRecords
    is_full: bool
    nbytes: int
    rounding: float
    outlives_cache: bool

    def add(self, key: Hashable, data: memoryview) -> None:
        """Store an encoded record, unless the store is full."""
