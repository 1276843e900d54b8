"""Noticing that a source has changed between two epochs of one run."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from torch import nn

from fmgd_torch.cache_key.changes import changed_paths, describe_changes, holders_of, trial_batches
from fmgd_torch.cache_key.code_usage import usage_of_self
from fmgd_torch.cache_key.fingerprint import LAZY, Snapshot, watch_fingerprint
from fmgd_torch.cache_key.idle_weights import uses_weights
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.loading.workers import call_in_worker
from fmgd_torch.utils.generators import Generators
from fmgd_torch.utils.seeding import Seeds, fork_rng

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
        self._idle_modules: list[nn.Module] = []
        snapshot = self._snapshot()
        if self._maker and any(list(module.parameters()) for module in snapshot.modules):
            self._idle_modules = _idle_modules(self._maker)
            snapshot = self._snapshot()
        self._before, self._marks = snapshot.digests, snapshot.marks
        self._lazy_marks: list[Any] = []
        # `_altered` holds the paths that change merely because the dataset is read. They are never
        # reported.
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
            now = self._snapshot()
            self._before = settled | {path: x for path, x in now.digests.items() if LAZY in path}
            self._lazy_marks = now.marks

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

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker gets a copy of the watcher, and weak references cannot be pickled."""
        return vars(self) | {"_marks": [], "_lazy_marks": []}

    def _snapshot(self) -> Snapshot:
        holders = holders_of(self._source)
        return watch_fingerprint(holders, self._ignored_methods, self._idle_modules)

    def _fingerprint(self) -> dict[str, str]:
        return self._snapshot().digests

    def _altered_by_reading(self, maker: BatchMaker) -> list[str]:
        """Read a few samples, and return the paths that this changes."""
        altered, kept = [], []

        def fingerprint() -> dict[str, str]:
            kept.append(self._snapshot())
            return kept[-1].digests

        # `_trial_indices` assumes that the dataset is indexed by integers. If it is not, reading
        # fails, and only the paths found up to that point are returned.
        with suppress(Exception):
            for indices in _trial_indices(maker):
                altered += trial_batches(maker, indices, fingerprint)[1]
        return altered


def _idle_modules(maker: BatchMaker) -> list[nn.Module]:
    """Return the modules that only `collate_fn` holds, if a few batches use none of their weights.

    A dataset's modules are always watched, since it may run them for a few samples only.
    """
    held, datasets = (watch_fingerprint({"": x}, ()).modules for x in holders_of(maker).values())
    modules = [module for module in held if all(module is not other for other in datasets)]
    # The trial reads samples by integer index, which fails for a dataset with other keys. No module
    # then counts as idle, so all of them are watched.
    with suppress(Exception):
        work = partial(_trial_uses_weights, maker, modules)
        if modules and not call_in_worker(maker.dataset, work, maker.options):
            return modules
    return []


def _trial_uses_weights(maker: BatchMaker, modules: list[nn.Module]) -> bool:
    indices = [keys for group in _trial_indices(maker) for keys in group]
    with Generators(maker.dataset, maker.collate_fn).own_preserved(), fork_rng(Seeds.of(0)):
        return uses_weights(modules, lambda: list(map(maker.batch, indices)))


def _trial_indices(maker: BatchMaker) -> list[list[Any]]:
    """Return the indices of a few batches.

    They come in two groups, since an attribute such as the open shard may end as it began.
    """
    size = len(maker.dataset)
    keys = sorted({(size - 1) * step // (_SAMPLES_READ - 1) for step in range(_SAMPLES_READ)})
    return [[group] if maker.batched else group for group in (keys[:2], keys[2:]) if group]
