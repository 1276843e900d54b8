"""One method's finished curve of one measure, and its comparison with another method's."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import Any

from fmgd_torch.comparing.intervals import paired_interval, quality_of
from fmgd_torch.comparing.measures import has_diverged
from fmgd_torch.comparing.records import Row

# This dict holds one method's entries in the verdict, which docs/api.md describes.
Facts = dict[str, Any]


class Series:
    """A method's measure and seconds, by epoch and then by replication.

    Attributes:
        is_whole: Whether every replication ends with a finite value, which can be judged.
        is_one_run: Whether all its replications are the same run, and so show no variation.
    """

    def __init__(
        self, rows: Sequence[Row], method: str, measure: str, epochs: int, greater_is_better: bool
    ) -> None:
        own = [row for row in rows if row["method"] == method]
        by_epoch: list[list[Row]] = [[] for _ in range(epochs)]
        for row in own:
            by_epoch[row["epoch"] - 1].append(row)
        self.values = [[row[measure] for row in epoch] for epoch in by_epoch]
        self.seconds = [[row["seconds"] for row in epoch] for epoch in by_epoch]
        self.finals = self.values[-1]
        self.sign = 1 if greater_is_better else -1
        self.has_diverged = any(map(has_diverged, own))
        self.is_whole = not self.has_diverged and all(map(math.isfinite, self.finals))
        self.is_one_run = all(len({row["train_loss"] for row in each}) == 1 for each in by_epoch)

    def beside(self, base: "Series", margin: float, resolution: float) -> Facts:
        keys = ("seconds_to_target", "difference", "spread", "interval", "quality")
        facts = {"seconds": fmean(self.seconds[-1]) if self.is_whole else None}
        if not (self.is_whole and base.is_whole):
            return facts | dict.fromkeys(keys)
        epochs, target = zip(self.values, self.seconds, strict=True), fmean(base.finals)
        reached = (fmean(t) for values, t in epochs if self.sign * (fmean(values) - target) >= 0)
        differences = [a - b for a, b in zip(self.finals, base.finals, strict=True)]
        interval = None
        if not (self.is_one_run and base.is_one_run):
            interval = paired_interval(differences, 0.0 if self is base else resolution)
        return facts | {
            "seconds_to_target": next(reached, None),
            "difference": fmean(differences),
            "spread": interval and max(stdev(differences), stdev(base.finals)),
            "interval": interval,
            "quality": quality_of(interval, margin, self.sign > 0),
        }

    def speedups_over(self, base: "Series") -> list[float]:
        """This method's speedup over `base` for the same epochs, in each replication."""
        pairs = zip(self.seconds[-1], base.seconds[-1], strict=True)
        return [theirs / ours if ours else math.inf for ours, theirs in pairs]
