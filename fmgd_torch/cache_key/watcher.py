"""Noticing that a source has changed between two epochs of one run."""

from contextlib import suppress
from functools import partial
from typing import Any

from fmgd_torch.batch.digest import digest
from fmgd_torch.cache_key.changes import changed_paths, describe_changes, holders_of, trial_batches
from fmgd_torch.cache_key.fingerprint import GENERATOR, fingerprint_all
from fmgd_torch.loading.batches import BatchIndices, BatchMaker
from fmgd_torch.loading.workers import call_in_worker, unchanged

_WATCHED_SAMPLES = 4


class ChangeWatcher:
    """Notices when a source changes between epochs, by comparing quick fingerprints.

    If the source is a `BatchMaker`, a few samples may be read again too, to catch changes that a
    fingerprint cannot see. Other sources are never read, since that could consume them.
    """

    def __init__(self, source: Any) -> None:
        self._source = source
        self._maker = source if isinstance(source, BatchMaker) else None
        self._before = self._fingerprint()
        # The paths that change merely because the dataset is read. They are never reported.
        self._altered: set[str] = set()
        self._digests: list[str] = []
        # Samples are not read again if that would start a worker in every epoch, which is slow,
        # or advance the dataset's own random number generator, which would change its results.
        has_generator = any(path.endswith(GENERATOR) for path in self._before)
        if self._maker and not (has_generator or self._maker.options.get("num_workers")):
            self._digests = [] if self._maker.tensor_rows() else self._reread()
            self._altered.update(changed_paths(self._before, self._fingerprint()))

    def changes(self) -> str:
        """Describe at most two changes since the watcher was made, or return "" for none."""
        now = self._fingerprint()
        changed = [path for path in changed_paths(self._before, now) if path not in self._altered]
        if changed and self._maker:
            work = partial(_altered_by_reading, self._maker)
            self._altered.update(call_in_worker(self._maker.dataset, work, self._maker.options))
            changed = [path for path in changed if path not in self._altered]
        elif self._digests and (digests := self._reread()) != self._digests:
            if digests == self._reread():
                return "its samples now come out differently"
            self._digests = []  # The samples vary even under a fixed seed, so stop comparing them.
        return describe_changes(changed, self._before, now)

    def _fingerprint(self) -> dict[str, str]:
        return fingerprint_all(holders_of(self._source), quick=True)

    def _reread(self) -> list[str]:
        """Return the digests of a few samples, read under a fixed seed, or [] if reading fails."""
        assert self._maker
        reader = BatchMaker(self._maker.dataset, unchanged, batched=self._maker.batched)
        with suppress(Exception):  # The dataset's keys may not be integers.
            return list(map(digest, trial_batches(reader, _few_indices(reader), {})[0]))
        return []


def _altered_by_reading(maker: BatchMaker) -> list[str]:
    """Return the fingerprint paths that change when a few samples are read."""
    with suppress(Exception):
        return trial_batches(maker, _few_indices(maker), holders_of(maker), quick=True)[1]
    return []


def _few_indices(maker: BatchMaker) -> list[BatchIndices]:
    """Return a few evenly spaced indices, as one batch or, without batching, one by one."""
    size = len(maker.dataset)
    keys = sorted({(size - 1) * step // (_WATCHED_SAMPLES - 1) for step in range(_WATCHED_SAMPLES)})
    return [keys] if maker.batched else keys
