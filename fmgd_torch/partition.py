"""Which samples are in which batch. The sampler, the packs and the simulations all use this."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from fmgd_torch.utils.checks import check_limit, one_of, quoted, whole_number

Mode = Literal["fixed", "reordered", "shuffled", "replacement"]
Indices = NDArray[np.integer[Any]]

# These constants name the independent random streams of one seed. They must not change, because
# packs on disk depend on them.
MEMBERS, ORDER, REPLACEMENT = range(3)
_MAX_SHUFFLED = 10**11  # The indices of this many samples take 800 GB.


@dataclass(frozen=True)
class Partition:
    """The batches of every epoch, as a pure function of these fields.

    Batch m of epoch t is `indices(t)[start(m):start(m + 1)]`, and the epoch visits the batches
    in `order(t)`. Epochs and batches count from 0.

    >>> partition = Partition(5, batch_size=2)
    >>> [partition.start(m) for m in range(len(partition) + 1)]
    [0, 2, 4, 5]
    """

    size: int
    batch_size: int | None = None
    num_batches: int | None = None
    mode: Mode = "fixed"
    seed: int = 0
    drop_last: bool = False

    def __post_init__(self) -> None:
        if (self.batch_size is None) == (self.num_batches is None):
            raise ValueError(
                "Give exactly one of batch_size and num_batches, not "
                f"batch_size={quoted(self.batch_size)} and num_batches={quoted(self.num_batches)}."
            )
        batching = "num_batches" if self.batch_size is None else "batch_size"
        checked = {
            "size": whole_number("The number of samples", self.size),
            batching: whole_number(batching, getattr(self, batching)),
            "mode": one_of("mode", self.mode, get_args(Mode)),
            "seed": whole_number("seed", self.seed, minimum=0),
            "drop_last": bool(self.drop_last),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.num_batches is not None and self.drop_last:
            raise ValueError("num_batches leaves no short batch to drop. Leave out drop_last.")
        if not 0 < len(self) <= self.size:
            raise ValueError(
                f"{self.size} samples are too few for {batching}={checked[batching]}"
                f"{' with drop_last' if self.drop_last else ''}. Lower {batching}."
            )

    def __len__(self) -> int:
        if self.batch_size is None:
            assert self.num_batches is not None
            return self.num_batches
        return self.size // self.batch_size if self.drop_last else -(-self.size // self.batch_size)

    @property
    def keeps_batches(self) -> bool:
        """Whether the same samples share a batch in every epoch."""
        return self.mode in ("fixed", "reordered")

    @property
    def total(self) -> int:
        """The number of samples in an epoch."""
        return self.start(len(self))

    @property
    def smallest(self) -> int:
        """The number of samples in the smallest batch."""
        return self.length(len(self) - 1)

    def start(self, batch: int) -> int:
        """The number of samples in the batches before this one."""
        size, count, later_size = self._sizes
        return batch * size if batch <= count else count * size + (batch - count) * later_size

    def starts(self, batches: Indices) -> Indices:
        """`start` of many batches at once."""
        size, count, later_size = self._sizes
        starts = np.minimum(batches, count) * size + np.maximum(batches - count, 0) * later_size
        return np.minimum(starts, self.size)

    def batch_at(self, positions: Indices | int) -> Indices:
        """The batch that holds each of these places in `indices()`."""
        size, count, later_size = self._sizes
        later = np.maximum(positions - count * size, 0)
        return (positions - later) // size + later // later_size

    def length(self, batch: int) -> int:
        """The number of samples in this batch. No batch is larger than the one before it."""
        return self.start(batch + 1) - self.start(batch)

    def indices(self, epoch: int = 0) -> Indices:
        """The samples of all batches, end to end."""
        check_limit("The number of samples", self.size, _MAX_SHUFFLED, "Use a part of the data.")
        if self.mode == "replacement":
            random = random_stream(self.seed, REPLACEMENT, epoch)
            return random.randint(self.size, size=self.size, dtype=self._dtype)
        indices = np.arange(self.size, dtype=self._dtype)
        random_stream(self.seed, MEMBERS, 0 if self.keeps_batches else epoch).shuffle(indices)
        return indices

    def positions(self) -> Indices:
        """Where each sample stands in `indices()`: the inverse of the fixed permutation."""
        indices = self.indices()
        positions = np.empty_like(indices)
        # The work is done in chunks to save memory, because NumPy copies an index array to 64 bits.
        step = 1 << 20
        for first in range(0, self.size, step):
            piece = indices[first : first + step]
            positions[piece] = np.arange(first, first + len(piece), dtype=self._dtype)
        return positions

    def order(self, epoch: int = 0) -> Indices:
        """The batches in the order of their steps."""
        check_limit("The number of batches", len(self), _MAX_SHUFFLED, "Use larger batches.")
        order = np.arange(len(self), dtype=self._dtype)
        if self.mode == "reordered":
            # Only batches of equal size swap places, so each step has the same size in every epoch.
            _, larger_batches, _ = self._sizes
            random = random_stream(self.seed, ORDER, epoch)
            random.shuffle(order[:larger_batches])
            random.shuffle(order[larger_batches:])
        return order

    def settings(self) -> dict[str, Any]:
        """What tells this partition from another, in plain Python types."""
        return asdict(self)

    def describe(self) -> str:
        batching = "num_batches" if self.batch_size is None else "batch_size"
        return f"{batching}={getattr(self, batching)} and seed={self.seed}"

    @cached_property
    def _sizes(self) -> tuple[int, int, int]:
        """The size of the larger batches, which come first, their number, and the others' size."""
        if self.batch_size is None:
            smaller_size, count = divmod(self.size, len(self))
            return smaller_size + 1, count, smaller_size
        count, left_over = divmod(self.size, self.batch_size)
        return self.batch_size, count, left_over or self.batch_size

    @property
    def _dtype(self) -> Any:
        return np.uint32 if self.size < 2**32 else np.int64


def random_stream(seed: int, stream: int, epoch: int) -> np.random.RandomState:
    # `RandomState` is used because NumPy promises that its methods, and PCG64's bits, give the same
    # numbers in every release. It makes no such promise for `Generator`.
    sequence = np.random.SeedSequence(seed, spawn_key=(stream, epoch))
    return np.random.RandomState(np.random.PCG64(sequence))
