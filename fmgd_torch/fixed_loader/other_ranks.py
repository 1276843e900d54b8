"""Finding out whether the other ranks hold the same data as this one.

Ranks leave notes in the process group's store. A collective would hang on a loader that only one
rank reads.
"""

import time
import warnings
from collections import Counter

from fmgd_torch.ranks import current_ranks, shared_store

# A rank that is later than this sees the earlier ones' notes, and gives the error itself.
SECONDS_FOR_A_BATCH = 5
SECONDS_FOR_A_DATASET = 30

_notes_on: Counter[str] = Counter()


class Note:
    """This rank's word on a topic. The n-th note on it is matched with each other rank's n-th."""

    def __init__(self, topic: str, text: str) -> None:
        _notes_on[topic] += 1
        self._key = f"fmgd/{topic}/{_notes_on[topic]}"
        rank, self._world_size = current_ranks()
        if store := shared_store():
            store.set(f"{self._key}/{rank}", text)

    def all_agree(self, seconds: float) -> bool | None:
        """None if some rank has left no note in time."""
        keys = [f"{self._key}/{rank}" for rank in range(self._world_size)]
        store, deadline = shared_store(), time.monotonic() + seconds
        while store and time.monotonic() < deadline:
            if store.check(keys):
                return len(set(store.multi_get(keys))) == 1
            time.sleep(0.01)
        return None

    def mark(self, count: int) -> int:
        """Add to a counter that all ranks see, and return it."""
        store = shared_store()
        return store.add(f"{self._key}/marks", count) if store else count


def hold_one_dataset(note: Note) -> bool:
    """Whether to share a shuffled dataset out. Each rank may instead have a part of its own."""
    same = note.all_agree(SECONDS_FOR_A_DATASET)
    remedy = "give the DataLoader a FixedPartitionSampler with rank=0 and world_size=1"
    if same is None:
        note.mark(1)
        warnings.warn(
            "Not every rank has made this FixedLoader yet. It takes them to hold the same dataset, "
            f"and keeps only this rank's share. To keep all of it, {remedy}.",
            stacklevel=2,
        )
    elif not same and note.mark(0):
        raise RuntimeError(
            "The ranks hold different datasets, but one that could not wait for this one has kept "
            f"only a share of its own. On every rank, {remedy}."
        )
    return same is not False


def refuse_the_same_batch(digest: str) -> None:
    if Note("first batch", digest).all_agree(SECONDS_FOR_A_BATCH):
        raise RuntimeError(
            "Every process is about to train on the same batches, because Lightning and Accelerate "
            "cannot share out a FixedLoader. Give the DataLoader inside it shuffle=True, a "
            "DistributedSampler or a FixedPartitionSampler, or give each process its own part of "
            "the data. If this loop only evaluates, put it inside torch.no_grad()."
        )
