"""The kinds of warning, and the one way to give them."""

import inspect
import warnings
from types import FrameType

from fmgd_torch.installed import is_library_file


class FMGDWarning(UserWarning):
    """Every warning of this library is of this class or of a subclass."""


class CacheWarning(FMGDWarning):
    """Less is cached than you asked for. The results are right, but come more slowly."""


class StaleWarning(FMGDWarning):
    """What is cached is not what the source would give now, as when random draws are frozen."""


class CoverageWarning(FMGDWarning):
    """Some samples are left out, repeated or badly batched in every epoch."""


class ShardingWarning(FMGDWarning):
    """The ranks may not divide the data as you mean them to."""


class DataWarning(FMGDWarning):
    """A file, a column or a batch was not taken just as it is."""


def warn(message: str, category: type[Warning] = FMGDWarning) -> None:
    """Warn at the user's line, however many frames of ours or of a framework lie between."""
    # The warning points at the innermost of the frames that `_distance_from_user` rates lowest. The
    # list holds those ratings and not the frames, because a list of frames would form a reference
    # cycle and keep all of their variables alive.
    distances = []
    frame = inspect.currentframe()
    while frame:
        distances.append(_distance_from_user(frame))
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=distances.index(min(distances)) + 1)


class WarnOnce:
    """Gives an object's warning of each kind at most once."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(
        self, kind: str, message: str, category: type[Warning], instead_of: str = ""
    ) -> None:
        """Warn, unless `kind` was already given. Later warnings of kind `instead_of` are muted."""
        if kind not in self._given:
            self._given |= {kind, instead_of}
            warn(message, category)


def _distance_from_user(frame: FrameType) -> int:
    # The distance is 0 for the user's own files, 2 for the packages listed below, and 1 for any
    # other installed package. Those others come second because the user's program may itself be
    # installed as a package, in which case no frame has the distance 0.
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    if package in ("fmgd_torch", "torch", "tqdm", "contextlib", "functools"):
        return 2
    return int(is_library_file(frame.f_code.co_filename))
