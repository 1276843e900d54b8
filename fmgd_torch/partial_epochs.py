"""Noticing when passes that stop early cost training some of its samples."""

import time

import torch

from fmgd_torch.partition import Mode
from fmgd_torch.ranks import current_ranks, shared_store
from fmgd_torch.warnings import CoverageWarning, warn

_SHORT_PASSES = 3
_SECONDS_FOR_OTHER_RANKS = 3


class PartialEpochs:
    """Gives one warning at most.

    Attributes:
        reached: The step that the present pass has reached.
    """

    def __init__(self) -> None:
        self.reached = 0
        self._furthest = self._short_passes = 0
        self._trains = self._warned = False
        self._note: str | None = None

    def begin(self, mode: Mode, steps: int | None) -> None:
        """A pass starts. If the last one was not finished, it stopped at `reached`."""
        # A peek takes a batch, and validation takes a few, or runs without gradients.
        substantial = self.reached > 3 or (self.reached > 1 and 5 * self.reached >= (steps or 20))
        if mode == "fixed" and self._trains and substantial:
            self._short_passes += 1
            self._furthest = max(self._furthest, self.reached)
        self.reached, self._trains = 0, torch.is_grad_enabled()
        if self._short_passes == _SHORT_PASSES:
            self._warn(
                f"{_SHORT_PASSES} epochs in a row stopped within the first {self._furthest} "
                f"batches{f' of {steps}' if steps else ''}. In mode='fixed' those are always the "
                "same batches, and the others are never trained on. Use mode='reordered'."
            )

    def finish(self) -> None:
        """The pass has reached its last batch."""
        self.reached = self._furthest = self._short_passes = 0
        self._check_ranks()

    def tell_ranks(self, which_pass: str) -> None:
        """This rank moves on from a pass that it abandoned, which is right only if all do."""
        self._check_ranks()
        self._note = f"fmgd/abandoned/{which_pass}"
        if store := shared_store():
            store.add(self._note, 1)

    def _check_ranks(self) -> None:
        note, self._note = self._note, None
        if note is None or self._warned:
            return
        store, deadline = shared_store(), time.monotonic() + _SECONDS_FOR_OTHER_RANKS
        while store and time.monotonic() < deadline:
            if store.add(note, 0) % current_ranks()[1] == 0:
                return
            time.sleep(0.05)
        self._warn(
            "This rank left a pass early, as next(iter(loader)) does, and so went on to the next "
            "epoch. Ranks that did not are an epoch behind, and samples are lost and repeated. "
            "Call set_epoch(epoch) on every rank before each epoch."
        )

    def _warn(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warn(message, CoverageWarning)
