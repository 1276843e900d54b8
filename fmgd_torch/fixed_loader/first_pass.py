"""Reading a source once, over however many passes that takes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice
from typing import Any

from fmgd_torch.batch.allclose import COARSE_MODEL_ROUNDING, MODEL_ROUNDING, allclose
from fmgd_torch.batch.tree import copied
from fmgd_torch.fixed_loader.preparing import Preparation
from fmgd_torch.fixed_loader.sources import Source, batch_digest
from fmgd_torch.loading.collation import STACKING, Collation
from fmgd_torch.loading.fingerprint import weights_digest
from fmgd_torch.packs.writing.freshness import Origin
from fmgd_torch.warnings import StaleWarning, warn


class FirstPass:
    """The source's prepared batches, in order. Its iterator outlives a pass that is abandoned.

    Attributes:
        is_over: Whether the last batch has been given.
        first_digest: Of the first batch of a source that we cannot make repeat itself.
    """

    def __init__(self, source: Source, preparation: Preparation | None, packs: bool) -> None:
        self.source, self._preparation, self._packs = source, preparation, packs
        self.is_over = False
        self.first_digest: str | None = None
        self._count = source.count
        self._batches: Iterator[Any] | None = None
        self._next = 0  # The number of the batch that `_batches` gives next.
        self._ready: list[Any] = []  # Batch 0, if it had to be prepared ahead.
        self._was_read = False
        self._is_random: bool | None = None

    @contextmanager
    def step(self, number: int) -> Iterator[list[Any]]:
        """Batch `number` in a list, which is empty at the end. The block keeps it."""
        try:
            yield self._read(number)
            self._next = number + 1
            if self._next == self._count:  # A loop that takes exactly `len` never asks again.
                self._look_ahead()
        except BaseException:
            self._batches = None  # A generator that has raised would look finished.
            raise
        if self.is_over:
            self._batches = None
            self.source.close()

    def must_restart(self, kept: int, read: Callable[[int], Any] | None = None) -> bool:
        """Whether a stream cannot go on after the `kept` batches.

        With `read`, it is wound forward, if its first and last such batches are those kept.
        """
        is_there = self._batches is not None and self._next == kept
        if self.source.is_indexed or not kept or is_there:
            return False
        self._batches = None
        if read is None:
            return True
        batches, matches = self._start(0), 0
        for number, batch in enumerate(islice(batches, kept)):
            self.source.note_size(number, batch)
            if number in (0, kept - 1):
                if not allclose(self._prepared(copied(batch)), read(number), self._rounding):
                    if number == 0:  # Nothing is lost yet, even of a one-off stream.
                        self._batches, self._next = chain([batch], batches), 0
                    return True
                matches += 1
        if matches < min(kept, 2):
            return True
        self._batches, self._next = batches, kept
        return False

    def origin(self, version: Any) -> Origin:
        source, preparation = self.source, self._preparation
        if preparation and source.is_indexed and source.count and not preparation.has_run:
            self._ready = [preparation(source.batch(0))]  # Shows which models it runs.
        (rank, world_size), modules = source.ranks, preparation and preparation.modules
        facts = {
            "version": version,
            "seed": source.seed,
            "rank": rank,
            "world_size": world_size,
            "prepare": preparation is not None,
            "weights": weights_digest(modules) if modules else None,
            **source.facts(),
        }
        if not source.is_indexed:
            return Origin(facts, None)
        is_random = self._check_randomness() or bool(preparation and preparation.is_random)
        return Origin(facts, lambda m: self._prepared(source.batch(m)), is_random, self._rounding)

    def rows(self, number: int) -> int | None:
        # What `prepare` does to a batch's rows cannot be learnt without running it again.
        return None if self._preparation else self.source.rows(number)

    def collation(self) -> Collation:
        return STACKING if self._preparation else self.source.collation()

    def expect(self, digest: str | None) -> None:
        """Warn if a resumed run's source has started otherwise than the saved run's did."""
        if digest and self.first_digest and digest != self.first_digest:
            warn(
                "The source starts with another batch than in the run that was saved, so this run "
                "does not go on exactly. Seed its shuffling, or keep the batches in a pack.",
                StaleWarning,
            )

    @property
    def _rounding(self) -> float:
        if not (self._preparation and self._preparation.modules):
            return 0.0
        return COARSE_MODEL_ROUNDING if self._preparation.is_coarse else MODEL_ROUNDING

    def _read(self, number: int) -> list[Any]:
        ready, self._ready = self._ready, []
        if ready and number == 0:
            self._batches = self._start(1)
            return ready
        if self._batches is None or self._next != number:
            self._batches = self._start(number)
        batches = list(islice(self._batches, 1))
        self.is_over = not batches
        if batches and self._packs:
            self.source.note_size(number, *batches)
        if number == 0 and not self.source.is_indexed:
            if self.is_over and isinstance(self.source.loader, Iterator):
                raise ValueError("The source is an iterator that is used up. Give a new one.")
            with suppress(Exception):  # It is only a safeguard.
                self.first_digest = batch_digest(batches)
        return [self._prepared(batch) for batch in batches]

    def _start(self, number: int) -> Iterator[Any]:
        if self._was_read and isinstance(self.source.loader, Iterator):
            raise RuntimeError(
                "The first pass broke off, and the source is an iterator that cannot start again. "
                "Make a new FixedLoader round a new one."
            )
        self._was_read = True
        self._check_randomness()
        return self.source.read(number)

    def _look_ahead(self) -> None:
        assert self._batches is not None
        more = list(islice(self._batches, 1))  # A stream's `len` can be too low.
        self._batches, self.is_over = chain(more, self._batches), not more

    def _prepared(self, batch: Any) -> Any:
        return self._preparation(batch) if self._preparation else batch

    def _check_randomness(self) -> bool:
        if self._is_random is None:
            self._is_random = self.source.warn_if_random()
        return self._is_random
