"""A source with its cache of batches, which is emptied when the source changes."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from fmgd_torch.batch.prefetch import prefetch_to_device
from fmgd_torch.cache_key.key import ChangeWatcher
from fmgd_torch.chosen_partition import any_order
from fmgd_torch.fixed_loader.batch_loop import BatchLoop
from fmgd_torch.fixed_loader.draws import Draws
from fmgd_torch.fixed_loader.info import CacheReport
from fmgd_torch.fixed_loader.options import LoaderOptions
from fmgd_torch.fixed_loader.sources import Source, StreamSource
from fmgd_torch.fixed_loader.stream_loop import StreamLoop
from fmgd_torch.utils.background import Turns
from fmgd_torch.utils.memory import size_text
from fmgd_torch.utils.ranks import current_ranks
from fmgd_torch.warnings import CacheWarning, CoverageWarning, StaleWarning, WarnOnce, warn


@dataclass(frozen=True)
class Context:
    """What a pipeline hands to its cached source.

    Attributes:
        options: With this rank's own path.
        rank: This process's place among those that divide the data, or 0 if that is not known.
        input_device: Where a framework would have put the batches that `prepare` gets.
        keeps_last: Whether the last batch stays last in every order.
    """

    options: LoaderOptions
    seed: int
    rank: int
    input_device: torch.device | None
    keeps_last: bool
    draws: Draws
    warn_once: WarnOnce
    turns: Turns


class CachedSource:
    """A list of batches or a pack. Subclasses are for streams and for DataLoaders."""

    def __init__(self, source: Source, context: Context) -> None:
        self.source, self._context, self._options = source, context, context.options
        self._loops: dict[int, BatchLoop] = {}  # By view.
        self._watcher: ChangeWatcher | None = None
        self._changes: list[str] = []  # Those of the latest epochs in a row.
        self._was_read = False  # Whether the last pass was whole.

    @property
    def fixes_order(self) -> bool:
        """Whether every epoch begins with the same batches, where the source's would not."""
        return False

    def count(self, epoch: int) -> int | None:
        view = self._view(epoch)
        return self._loops[view].count if view in self._loops else self.source.count(view)

    def order(self, count: int, epoch: int) -> Sequence[int]:
        """The first epoch takes the batches as they come, so that training starts at once."""
        if epoch == 0 or self._options.mode != "reordered":
            return range(count)
        moving = count - 1 if self._context.keeps_last and count else count
        order = any_order(moving, "reordered", self._context.seed, epoch)
        return [*order.tolist(), *range(moving, count)]

    def settings(self) -> dict[str, Any]:
        """What a saved state must share with this source. The same on every rank."""
        world_size = current_ranks()[1]
        return (
            {"world_size": world_size} if world_size > 1 else {"num_batches": self.source.count(0)}
        )

    def batches(self, epoch: int, first_step: int) -> Iterator[Any]:
        """Passes may overlap, also in threads."""
        return self._context.turns.steps(self._pass(epoch, first_step))

    def _pass(self, epoch: int, first_step: int) -> Generator[Any, None, None]:
        self._check_for_changes()
        count = self.count(epoch)
        for step, batch in enumerate(self._batches(epoch, first_step), first_step + 1):
            self._was_read = step == count  # A loop that takes exactly `len` never asks again.
            yield batch
        self._was_read = True

    def report(self) -> CacheReport:
        loops = self._loops.values()
        cached = "batches, after prepare" if self._options.preparation else "batches"
        cached += f", in {views} views" if (views := self._views()) > 1 else ""
        rerun = "nothing"
        if self._is_changing:
            cached, rerun = "nothing", f"everything, because {self._changes[-1]}"
        elif any(loop.is_full for loop in loops):
            rerun = "loading the batches that do not fit"
        count, nbytes = sum(len(loop.cache) for loop in loops), sum(x.cache.nbytes for x in loops)
        return CacheReport(cached, rerun, count, "batches", nbytes, self._options.path)

    @property
    def _is_changing(self) -> bool:
        return len(self._changes) > 1

    def _views(self) -> int:
        return (self._options.views or 1) if self._options.preparation else 1

    def _view(self, epoch: int) -> int:
        return epoch % self._views()

    def _batches(self, epoch: int, first_step: int) -> Iterator[Any]:
        loop, options = self._loop(self._view(epoch)), self._options
        is_reordered = epoch > 0 and options.mode == "reordered"
        batches = loop.batches(
            first_step, partial(self.order, epoch=epoch) if is_reordered else None
        )
        pin = getattr(self.source.loader, "pin_memory", False) is True
        for batch in prefetch_to_device(batches, options.device, pin):
            if loop.is_full and not (options.max_memory == 0 or options.path or self._is_changing):
                self._context.warn_once(
                    "full",
                    f"Only {len(loop.cache):,} batches ({size_text(loop.cache.nbytes)}) fit in "
                    "memory, and the others are loaded anew in each epoch. Give FixedLoader a path "
                    "to cache them all on disk, or raise max_memory.",
                    CacheWarning,
                )
            yield batch

    def _loop(self, view: int) -> BatchLoop:
        if view not in self._loops:
            context, path, limit = self._context, self._options.path, self._options.max_memory
            options = replace(
                self._options,
                path=path.with_name(f"{path.name}.view{view}") if path and view else path,
                max_memory=limit and limit // self._views(),
            )
            kind = StreamLoop if isinstance(self.source, StreamSource) else BatchLoop
            if self._is_changing and kind is BatchLoop:
                options = replace(options, path=None, max_memory=0)
            self._loops[view] = kind(
                self.source, view, options, context.seed, context.rank, context.input_device
            )
        return self._loops[view]

    def _watched(self) -> Any:
        """What is to be watched for changes, if anything."""
        return self.source.loader

    def _check_for_changes(self) -> None:
        if self._options.preparation:
            self._options.preparation.warn_if_weights_changed()
        change = self._watcher.changes() if self._watcher else ""
        was_changing = self._is_changing
        earlier = self._changes[-1:] if self._was_read or was_changing else []
        self._changes = [*earlier, change] if change else []
        self._was_read = False
        if change or was_changing:
            self._invalidate()
        if self._is_changing:
            self._context.warn_once(
                "uncached",
                f"The source changes from epoch to epoch ({change}), so nothing is cached while "
                "it does. To cache the rest of its work, do what varies in a transform or in "
                "collate_fn, or after loading.",
                CacheWarning,
            )
        if change or self._watcher is None:
            self._watcher = None if (watched := self._watched()) is None else ChangeWatcher(watched)

    def _invalidate(self) -> None:
        self._loops = {}


class CachedStream(CachedSource):
    source: StreamSource
    expected_digest: str | None = None  # Of the first batch, from a state saved in mid-epoch.

    @property
    def first_digest(self) -> str | None:
        """Of the stream's first batch, if it has been read."""
        return getattr(self._loops.get(0), "digests", {}).get(0)

    def _batches(self, epoch: int, first_step: int) -> Iterator[Any]:
        loop = self._loop(self._view(epoch))
        assert isinstance(loop, StreamLoop)
        loop.varies |= self._is_changing
        has_read = not (loop.is_whole and loop.is_checked)
        try:
            for step, batch in enumerate(super()._batches(epoch, first_step)):
                if step == 0 and not self._is_changing:
                    self._warn_if_varying(loop)
                    self._check_resumed()
                if loop.shortage:
                    self._context.warn_once(
                        "full", f"Nothing is cached. {loop.shortage}", CacheWarning
                    )
                yield batch
        finally:
            if has_read and self._watcher:  # Reading a stream may alter it.
                self._watcher = ChangeWatcher(self._watched())

    def report(self) -> CacheReport:
        report = super().report()
        for loop in self._loops.values():
            if isinstance(loop, StreamLoop) and not loop.is_cached:
                reason = "does not fit in memory" if loop.shortage else "varies"
                return CacheReport("nothing", f"everything, because the source {reason}")
        checked = (
            "is checked only by rereading its start"
            if self.source.can_restart
            else "cannot be checked"
        )
        return replace(report, note=f"The source is a stream, and {checked}.")

    def _views(self) -> int:
        return (self._options.views or 1) if self.source.can_restart else 1

    def _watched(self) -> Any:
        return self.source.loader if self.source.can_restart and not self._options.views else None

    def _check_resumed(self) -> None:
        expected, self.expected_digest = self.expected_digest, None
        if expected and self.first_digest not in (None, expected):
            warn(
                "This stream begins with another batch than when the state was saved, so the "
                "epoch does not go on exactly. Seed the stream, or cache it with a path and a "
                "version.",
                CoverageWarning,
            )

    def _warn_if_varying(self, loop: StreamLoop) -> None:
        inner = self.source.inner
        if self._options.views or not (inner.is_random if inner else loop.varies):
            return
        if self._options.preparation:
            warn_of_freezing(self._context, "The source gives other batches each time")
        else:
            self._context.warn_once(
                "uncached",
                f"This {type(self.source.loader).__name__} gives other batches in each epoch, and "
                "can only be read as a stream, so nothing is cached. Pass views=1 to cache one "
                "epoch and repeat it, or wrap a DataLoader on a map-style dataset.",
                CacheWarning,
            )


def warn_of_freezing(context: Context, cause: str) -> None:
    context.warn_once(
        "frozen",
        f"{cause}, and caching what prepare makes of it freezes one version for every epoch. "
        "Pass views=1 if you mean that, or a larger number to cache several versions.",
        StaleWarning,
    )
