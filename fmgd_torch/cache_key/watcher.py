"""Noticing that a source has changed between two epochs of one run."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from fmgd_torch.cache_key.changes import changed_paths, describe_changes, holders_of, trial_batches
from fmgd_torch.cache_key.code_usage import usage_of_self
from fmgd_torch.cache_key.fingerprint import LAZY, watch_fingerprint
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.loading.workers import call_in_worker

_SAMPLES_READ = 4


class Change(NamedTuple):
    """What has changed, and whether a pack's cache key would miss it."""

    description: str = ""
    escapes_key: bool = False


class ChangeWatcher:
    """Notices when a source changes between epochs, by comparing quick fingerprints.

    Args:
        ignored_methods: What these methods write to is meant to change, and is not watched.
    """

    def __init__(self, source: Any, ignored_methods: tuple[str, ...] = ()) -> None:
        usage_of_self.cache_clear()  # A notebook may have replaced a class's methods in place.
        self._maker = source if isinstance(source, BatchMaker) else None
        self._source, self._ignored_methods = source, ignored_methods
        self._before = self._fingerprint()
        # The paths that change merely because the dataset is read. They are never reported.
        self._altered: set[str] = set()

    def note_first_read(self) -> None:
        """Call this after reading a few samples. What they have altered is a memo or a counter."""
        if self._maker and not self._maker.options["num_workers"]:
            changed = changed_paths(self._before, self._fingerprint())
            self._altered.update(path for path in changed if LAZY not in path)

    def note_reading(self) -> None:
        """Call this after a pass. What the pass has loaded on first use is watched from now on."""
        is_read_here = not (self._maker and self._maker.options["num_workers"])
        if is_read_here and any(LAZY in path for path in self._before):
            settled = {path: x for path, x in self._before.items() if LAZY not in path}
            lazy = {path: x for path, x in self._fingerprint().items() if LAZY in path}
            self._before = settled | lazy

    def changes(self) -> Change:
        """Describe at most two changes since the watcher was made."""
        now = self._fingerprint()
        changed = [path for path in changed_paths(self._before, now) if path not in self._altered]
        if changed and self._maker:
            work = partial(self._altered_by_reading, self._maker)
            self._altered.update(call_in_worker(self._maker.dataset, work, self._maker.options))
            changed = [path for path in changed if path not in self._altered]
        description = describe_changes(changed, self._before, now)
        return Change(description, bool(changed) and all(LAZY in path for path in changed))

    def _fingerprint(self) -> dict[str, str]:
        return watch_fingerprint(holders_of(self._source), self._ignored_methods)

    def _altered_by_reading(self, maker: BatchMaker) -> list[str]:
        """Read a few samples, and return the paths that this changes.

        They are read in two groups, since an attribute such as the open shard may end as it began.
        """
        size, altered = len(maker.dataset), []
        keys = sorted({(size - 1) * step // (_SAMPLES_READ - 1) for step in range(_SAMPLES_READ)})
        with suppress(Exception):  # The dataset's keys may not be integers.
            for group in (keys[:2], keys[2:]):
                indices = [group] if maker.batched else group
                altered += trial_batches(maker, indices, self._fingerprint)[1]
        return altered
