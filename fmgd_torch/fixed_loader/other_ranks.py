"""Finding out whether the other ranks hold the same data as this one.

Ranks leave notes in the process group's store. A collective would hang on a loader that only one
rank reads.
"""

import time
from collections import Counter

from fmgd_torch.ranks import current_ranks, shared_store
from fmgd_torch.warnings import ShardingWarning, warn

# A rank that is later than this sees the earlier ones' notes, and gives the error itself.
SECONDS_FOR_A_BATCH = 5
SECONDS_FOR_A_DATASET = 30
_SECONDS_FOR_A_NEXT_NOTE = 1

_notes_on: Counter[str] = Counter()


class Note:
    """Says that this rank holds the data of `digest`, and has spoken once more on `topic`."""

    def __init__(self, topic: str, digest: str) -> None:
        self.turn, self.data = _next_key(topic), _next_key(f"{topic}/of {digest}")
        rank, self._world_size = current_ranks()
        if store := shared_store():
            store.set(f"{self.data}/{rank}", "")
            store.set(f"{self.turn}/{rank}", "")

    def all_agree(self, seconds: float) -> bool | None:
        """None if some rank has not spoken in time."""
        deadline, all_spoke = time.monotonic() + seconds, False
        while shared_store() and time.monotonic() < deadline:
            if self._all_left(self.data):
                return True
            if not all_spoke and self._all_left(self.turn):  # One may have had a loader more.
                deadline, all_spoke = time.monotonic() + _SECONDS_FOR_A_NEXT_NOTE, True
            time.sleep(0.01)
        return False if all_spoke else None

    def _all_left(self, key: str) -> bool:
        return shared_store().check([f"{key}/{rank}" for rank in range(self._world_size)])


def _next_key(topic: str) -> str:
    """A rank's n-th note on a topic is matched with each other rank's n-th."""
    _notes_on[topic] += 1
    return f"fmgd/{topic}/{_notes_on[topic]}"


def hold_one_dataset(note: Note) -> bool:
    """Whether to share a shuffled dataset out. Each rank may instead have a part of its own."""
    same = note.all_agree(SECONDS_FOR_A_DATASET)
    if same is None:
        warn(
            "Not every rank has made this FixedLoader yet. It takes them to hold the same dataset, "
            "and keeps only this rank's share. To keep all of it, give the DataLoader a "
            "FixedPartitionSampler with rank=0 and world_size=1.",
            ShardingWarning,
        )
    if store := shared_store():
        # A rank that decided without this one's note may have decided otherwise.
        guessed = store.add(f"{note.turn}/guessed the same", same is None)
        kept_all = store.add(f"{note.data}/kept all", same is False)
        if (same is False and guessed) or (same and kept_all):
            raise RuntimeError(
                "The ranks made this FixedLoader at different times, and disagree on whether to "
                "share its dataset out. Give the DataLoader a DistributedSampler to share it out, "
                "or a FixedPartitionSampler with rank=0 and world_size=1 to keep all of it."
            )
    return same is not False


def refuse_the_same_batch(digest: str) -> None:
    if Note("first batch", digest).all_agree(SECONDS_FOR_A_BATCH):
        raise RuntimeError(
            "Every process is about to train on the same batches, because Lightning and Accelerate "
            "cannot share out a FixedLoader. Give the loader inside it a DistributedSampler or a "
            "FixedPartitionSampler, or wrap a plain DataLoader with shuffle=True, or give each "
            "process its own part of the data. If this loop only evaluates, put it inside "
            "torch.no_grad()."
        )
