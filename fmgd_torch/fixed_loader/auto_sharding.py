"""Sharding that nobody declared: finding out whether the other ranks hold the same dataset.

Ranks leave notes in the process group's store. A collective would hang on a loader that only one
rank reads.
"""

import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from torch.utils.data import BatchSampler, DataLoader, RandomSampler

from fmgd_torch.batch.digest import digest, json_digest
from fmgd_torch.cache_key.fingerprint import fingerprint_all
from fmgd_torch.cache_key.named_files import FILES, LOCATION
from fmgd_torch.integrations.callers import call_site
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.loading.sampling import has_plain_sampler
from fmgd_torch.loading.workers import call_in_worker, worker_options
from fmgd_torch.utils.ranks import current_ranks, shared_store
from fmgd_torch.utils.seeding import fork_rng
from fmgd_torch.warnings import ShardingWarning, warn

PATIENCE_SECONDS = 30
# When the ranks have built loaders with different data at the same line of code, they may simply be
# building the same two loaders in different orders. A rank therefore waits this long for the others
# to build a loader with its data, before it decides not to shard.
_SECONDS_FOR_ANOTHER_LOADER = 2

_notes_on: Counter[str] = Counter()


def can_be_sharded(loader: DataLoader[Any]) -> bool:
    """Whether the loader's batch sampler is exactly what `shuffle=True` gives."""
    batching: Any = loader.batch_sampler
    is_torchs = type(batching) is BatchSampler and type(batching.sampler) is RandomSampler
    return is_torchs and has_plain_sampler(batching, len(loader.dataset))  # type: ignore[arg-type]


class AutoSharding:
    """Decides whether to shard a loader, from the notes that the ranks leave about their data.

    A note is a digest of the rank's dataset. This rank leaves its note at once, so that the others
    need not wait for its first batch. To find out which loaders of different ranks belong together,
    each note is filed three times: under the digest itself, under the line of code that made the
    loader, and under the number of loaders that this rank has made before.
    """

    def __init__(self, loader: DataLoader[Any]) -> None:
        self.ranks, self._data = current_ranks(), _data_digest(loader)
        self._size = len(loader.dataset)  # type: ignore[arg-type]
        topics = (f"data/{self._data}", f"line/{json_digest(call_site())}", "loader")
        self._keys = [_next_key(topic) for topic in topics]
        for key in self._keys:
            shared_store().set(f"{key}/{self.ranks[0]}", self._data)

    @cached_property
    def shards(self) -> bool:
        """Whether to shard. The first rank to decide does so for all that hold this data."""
        key = f"{self._keys[0]}/verdict"
        if shards := shared_store().compare_set(key, "", str(self._decide(key))) == b"True":
            rank, world_size = self.ranks
            warn(
                f"FixedLoader takes all {world_size} ranks to hold the same {self._size} samples, "
                f"and gives rank {rank} its shard of them. To say that you mean this, pass "
                f"rank={rank} and world_size={world_size} on this rank. If it needs all of them, "
                "or if a framework is to shard them, pass rank=0 and world_size=1.",
                ShardingWarning,
            )
        return shards

    def _decide(self, verdict: str) -> bool:
        by_data, by_line, by_turn = self._keys

        def is_settled() -> bool:
            is_alike = self._notes(by_data) or self._notes(by_line) == {self._data}
            return bool(is_alike or shared_store().check([verdict]))

        purpose = "the other ranks to make it too, to see whether they hold the same data"
        _wait(lambda: is_settled() or bool(self._notes(by_line)), PATIENCE_SECONDS, purpose)
        if self._notes(by_line):
            return _wait(is_settled, _SECONDS_FOR_ANOTHER_LOADER)
        return is_settled() or not self._notes(by_turn)

    def _notes(self, key: str) -> set[str]:
        """The notes under this key, or none until every rank has left one."""
        store, keys = shared_store(), [f"{key}/{rank}" for rank in range(self.ranks[1])]
        return {store.get(key).decode() for key in keys} if store.check(keys) else set()


def first_ranks_seed(own: int, rank: int, topic: str) -> int:
    """Return rank 0's seed.

    Ranks that divide one partition must agree on its seed, though scripts often seed each rank
    differently.
    """
    if (store := shared_store()) is None:
        return own
    key = _next_key(f"seed/{topic}")
    if rank == 0:
        store.compare_set(key, "", str(own))
    if not _wait(lambda: store.check([key]), PATIENCE_SECONDS, "rank 0's seed, as seed=None"):
        raise RuntimeError(
            f"seed=None takes rank 0's seed, but after {PATIENCE_SECONDS} seconds rank 0 has not "
            "used this FixedLoader. Give every rank the same number as seed=."
        )
    return int(store.get(key))


def _next_key(topic: str) -> str:
    """A rank's n-th note on a topic is matched with each other rank's n-th."""
    _notes_on[topic] += 1
    return f"{topic}/{_notes_on[topic]}"


def _wait(is_done: Callable[[], bool], seconds: float, purpose: str = "") -> bool:
    start = time.monotonic()
    while not (done := is_done()) and (waited := time.monotonic() - start) < seconds:
        if purpose and waited > 1:
            print(
                f"FixedLoader on rank {current_ranks()[0]} waits up to {seconds} s for {purpose}. "
                "With rank=0 and world_size=1 it does not.",
                file=sys.stderr,
            )
            purpose = ""
        time.sleep(0.01)
    return done


def _data_digest(loader: DataLoader[Any]) -> str:
    """The cache key, without what differs between machines that hold the same data."""
    maker = BatchMaker(loader.dataset, loader.collate_fn, worker_options(loader))
    held = fingerprint_all({"dataset": maker.dataset})
    samples = call_in_worker(maker.dataset, partial(_samples_digest, maker), maker.options)
    # In `held`, a value that starts with "#" is a hash, and any other is a single plain attribute,
    # such as a seed. Plain attributes may differ between ranks that hold the same data, so they are
    # left out when `samples`, the hash of three actual samples, is there to compare instead. If
    # `samples` is empty, they are kept.
    data = {
        path: value
        for path, value in held.items()
        if not path.endswith((FILES, LOCATION)) and (value.startswith("#") or not samples)
    }
    return json_digest([len(maker.dataset), loader.batch_size, samples, data])


def _samples_digest(maker: BatchMaker) -> str:
    """A digest of three samples. It is empty if they vary under one seed, or cannot be read."""
    size, digests = len(maker.dataset), set()
    with suppress(Exception):
        for _ in range(2):
            with fork_rng(0):
                digests.add(digest(maker.batch([0, size // 2, size - 1])))
    return digests.pop() if len(digests) == 1 else ""
