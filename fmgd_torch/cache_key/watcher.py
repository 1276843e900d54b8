"""Noticing that a source has changed between two epochs of one run."""

from contextlib import suppress
from functools import partial
from typing import Any

from fmgd_torch.batch.digest import digest
from fmgd_torch.cache_key.changes import changed_paths, describe_changes, holders_of, trial_batches
from fmgd_torch.cache_key.fingerprint import GENERATOR, fingerprint_all
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.loading.workers import call_in_worker, unchanged

_WATCHED_SAMPLES = 4


class ChangeWatcher:
    """Notices a source that changes between epochs. Only a `BatchMaker` is ever read."""

    def __init__(self, source: Any) -> None:
        self._source = source
        self._maker = source if isinstance(source, BatchMaker) else None
        self._before = self._fingerprint()
        self._altered: set[str] = set()
        self._digests: list[str] = []
        # Starting a worker in each epoch would not be cheap, and a generator must not be moved.
        has_generator = any(path.endswith(GENERATOR) for path in self._before)
        if self._maker and not (has_generator or self._maker.options.get("num_workers")):
            self._digests = [] if self._maker.tensor_rows() else self._reread()
            self._altered.update(changed_paths(self._before, self._fingerprint()))

    def changes(self) -> str:
        """The one or two things that changed since this was made, or "" if nothing did."""
        now = self._fingerprint()
        changed = [path for path in changed_paths(self._before, now) if path not in self._altered]
        if changed and self._maker:
            work = partial(_altered_by_reading, self._maker)
            self._altered.update(call_in_worker(self._maker.dataset, work, self._maker.options))
            changed = [path for path in changed if path not in self._altered]
        elif self._digests and (digests := self._reread()) != self._digests:
            if digests == self._reread():
                return "its samples now come out differently"
            self._digests = []  # A seed does not settle them.
        return describe_changes(changed, self._before, now)

    def _fingerprint(self) -> dict[str, str]:
        return fingerprint_all(holders_of(self._source), quick=True)

    def _reread(self) -> list[str]:
        assert self._maker
        reader = BatchMaker(self._maker.dataset, unchanged, batched=self._maker.batched)
        with suppress(Exception):  # Its keys may not be numbers.
            return list(map(digest, trial_batches(reader, _few_indices(reader), {})[0]))
        return []


def _altered_by_reading(maker: BatchMaker) -> list[str]:
    with suppress(Exception):
        return trial_batches(maker, _few_indices(maker), holders_of(maker), quick=True)[1]
    return []


def _few_indices(maker: BatchMaker) -> list[Any]:
    size = len(maker.dataset)
    keys = sorted({(size - 1) * step // (_WATCHED_SAMPLES - 1) for step in range(_WATCHED_SAMPLES)})
    return [keys] if maker.batched else keys
