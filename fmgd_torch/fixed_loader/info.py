"""What `cache_info` says of a loader."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

from fmgd_torch.utils.memory import size_text

# If training waits for data for at most this fraction of an epoch, faster loading saves little.
_SLIGHT = 0.1


@dataclass(frozen=True)
class CacheReport:
    """What a cache holds and what is rerun in each epoch, in words and numbers."""

    cached: str
    rerun: str
    count: int = 0
    unit: str = ""
    nbytes: int = 0
    path: Path | None = None
    note: str = ""
    checked: int | None = None


class Waits:
    """The seconds spent waiting for data, and in all, in the first whole epoch and the latest.

    They are only reported. Nothing is decided by them.
    """

    def __init__(self) -> None:
        self.epochs: list[tuple[float, float]] = []
        # A pass that is abandoned, as after `next(iter(loader))`, does some of the first epoch's
        # work. Its waiting time is kept here and added to that epoch's.
        self._unfinished = 0.0

    def timed(self, batches: Iterator[Any], steps: int | None) -> Iterator[Any]:
        start = asked = perf_counter()
        waited, step = 0.0, 0
        try:
            for batch in batches:
                waited, step = waited + perf_counter() - asked, step + 1
                if step == steps:
                    # The time is recorded before the last batch is yielded, because a loop that
                    # takes exactly `len(loader)` batches never resumes this generator.
                    self._note(waited, start)
                yield batch
                asked = perf_counter()
            if step and (steps is None or step < steps):
                self._note(waited + perf_counter() - asked, start)
        except GeneratorExit:
            self._unfinished += waited
            raise

    def _note(self, waited: float, start: float) -> None:
        earlier = 0.0 if self.epochs else self._unfinished
        self.epochs[1:] = [(earlier + waited, earlier + perf_counter() - start)]


def describe(report: CacheReport, waits: Waits) -> str:
    lines = [f"Cached: {report.cached}"]
    if report.cached != "nothing":
        place = report.path or "memory"
        lines += [f"Size: {report.count:,} {report.unit}, {size_text(report.nbytes)} in {place}"]
    if report.checked is not None:
        later = "" if report.checked or len(waits.epochs) > 1 else " (checks start next epoch)"
        lines += [f"Checked against the source: {report.checked:,} of those {report.unit}{later}"]
    lines += [f"Rerun in each epoch: {report.rerun}"]
    times = [
        f"{waited:.3g} s of the {name} epoch's {total:.3g} s"
        for (waited, total), name in zip(waits.epochs, ("first", "latest"), strict=False)
    ]
    lines += [f"Waited for data: {', and '.join(times) or 'no epoch has ended yet'}"]
    if waits.epochs and waits.epochs[0][0] <= _SLIGHT * waits.epochs[0][1]:
        lines += ["Faster loading can save little: even the first epoch hardly waited for data."]
    return "\n".join(filter(None, [*lines, report.note]))
