"""Noticing that training misses some views, because other passes over the loader take them."""

from fmgd_torch.warnings import CoverageWarning, WarnOnce

# Every pass over the loader takes the next view, even a pass that does not train. A single such
# pass, such as a look at the first batch, makes training skip a view once, and training gets that
# view in a later epoch. So the warning is given only after more than this many such passes.
_TOLERATED_PASSES = 1


class ViewCoverage:
    """Each pass gets the next view. So evaluating on the training loader hides some."""

    def __init__(self, warn_once: WarnOnce) -> None:
        self._warn_once, self._other_passes = warn_once, 0
        self._trained_on: set[int] = set()

    def note_pass(self, view: int, views: int, is_training: bool) -> None:
        if not is_training:
            self._other_passes += bool(self._trained_on)
            return
        is_repeat = view in self._trained_on
        self._trained_on.add(view)
        if is_repeat and len(self._trained_on) < views and self._other_passes > _TOLERATED_PASSES:
            self._warn_once(
                "views",
                f"Training has seen only {len(self._trained_on)} of the {views} views, because "
                "each pass over the loader takes the next one, also a pass that only evaluates. "
                "Call loader.set_epoch(epoch) before each training epoch.",
                CoverageWarning,
            )
