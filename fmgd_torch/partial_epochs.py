"""Noticing when samples are never trained on because passes over the loader stop early."""

import torch

from fmgd_torch.utils.ranks import current_ranks, shared_store
from fmgd_torch.warnings import CoverageWarning, warn

_SHORT_EPOCHS = 3
# A pass is one iteration over the loader. A pass that stops after a single batch is usually just a
# look at the data. But after this many passes in a row have stopped early, however short they were,
# the user is probably training on `next(iter(loader))`, and is warned.
_PEEKS = 32


class PartialEpochs:
    """Tracks the passes that stop early, and warns about them at most once.

    Attributes:
        reached: The step that the present pass has reached.
    """

    def __init__(self) -> None:
        self.reached = 0
        self._furthest = self._short_epochs = self._stops = 0
        self._trains = self._warned = False
        self._note: str | None = None
        self._ranks_have_moved_on = False

    def begin(self, fixes_order: bool, steps: int | None) -> None:
        """Record that a pass starts. If the last one was not finished, it stopped at `reached`."""
        if self._ranks_have_moved_on:
            self._check_ranks()
        # Only a pass that may have been a shortened training epoch should count in `_short_epochs`.
        # `substantial` rules out a pass of very few batches, such as `next(iter(loader))` or a
        # quick validation. `_trains` rules out a pass that began with gradients disabled.
        substantial = self.reached > 3 or (self.reached > 1 and 5 * self.reached >= (steps or 20))
        if fixes_order and self._trains and self.reached:
            self._stops += 1
            self._short_epochs += substantial
            self._furthest = max(self._furthest, self.reached)
        self.reached, self._trains = 0, torch.is_grad_enabled()
        if self._short_epochs == _SHORT_EPOCHS or self._stops == _PEEKS:
            self._warn(
                f"{self._stops} passes in a row stopped within the first {self._furthest} "
                f"batches{f' of {steps}' if steps else ''}. In mode='fixed' those are always the "
                "same batches, and the others are never trained on. Use mode='reordered'."
            )

    def finish(self) -> None:
        """Record that the pass has reached its last batch."""
        self.reached = self._furthest = self._short_epochs = self._stops = 0
        # `_note` is set if this rank abandoned an earlier pass, and `_check_ranks` warns unless
        # every rank did the same. A slower rank reports that only when it begins the pass that is
        # ending here. So the check is put off until our next pass begins, by when all ranks that
        # train together have reported.
        self._ranks_have_moved_on = self._note is not None
        if self._note and shared_store() is None:
            self._check_ranks()

    def tell_ranks(self, which_pass: str) -> None:
        """Tell the other ranks that this one abandoned a pass, which is safe only if all do."""
        if self._ranks_have_moved_on:
            self._check_ranks()
        self._note = f"abandoned/{which_pass}"
        if store := shared_store():
            store.add(self._note, 1)

    def _check_ranks(self) -> None:
        note, self._note, self._ranks_have_moved_on = self._note, None, False
        if not (store := shared_store()) or store.add(note, 0) % current_ranks()[1]:
            self._warn(
                "This rank left a pass early, as next(iter(loader)) does, and so went on to the "
                "next epoch. Ranks that did not are an epoch behind, and samples are lost and "
                "repeated. Call set_epoch(epoch) on every rank before each epoch."
            )

    def _warn(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warn(message, CoverageWarning)
