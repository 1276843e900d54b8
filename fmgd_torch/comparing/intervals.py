"""Whether two methods differ in quality: a paired interval, set against a practical margin."""

import math
from collections.abc import Sequence
from functools import cache
from statistics import fmean, variance
from typing import Literal

import numpy as np

Quality = Literal["level", "better", "worse"]


def paired_interval(differences: Sequence[float], resolution: float = 0.0) -> list[float] | None:
    """Student's 95% interval for the mean of one difference from each replication.

    Args:
        resolution: The step in which the measure moves, as an accuracy does by whole samples.
            A few such differences are often equal by chance, which would otherwise give an
            interval of zero width.
    """
    if (count := len(differences)) < 2:
        return None
    # Rounding a value to a multiple of `resolution` adds an error with variance resolution² / 12. A
    # difference of two rounded values has two such errors, and so twice that variance.
    rounding = resolution**2 / 6
    half = t_quantile(count - 1) * math.sqrt(max(variance(differences), rounding) / count)
    return [fmean(differences) - half, fmean(differences) + half]


def quality_of(
    interval: Sequence[float] | None, margin: float, higher_is_better: bool
) -> Quality | None:
    """Classify a difference by where its interval lies relative to the margin.

    The result is "level" if the interval is wholly within the margin, "better" or "worse" if it is
    wholly outside, and None if it is partly within or there is no interval.
    """
    if interval is None:
        return None
    low, high = interval
    if low > margin or high < -margin:
        return "better" if (low > 0) == higher_is_better else "worse"
    return "level" if -margin <= low and high <= margin else None


@cache
def t_quantile(degrees: int) -> float:
    """The 97.5% quantile of Student's t with ν = `degrees`, by numerical integration.

    With t = √ν·tan θ, the density of θ is proportional to cos^(ν − 1) θ on a finite range.
    """
    edges = np.linspace(0, np.pi / 2, 20_001)
    mass = np.cumsum(np.cos((edges[:-1] + edges[1:]) / 2) ** (degrees - 1))
    return math.sqrt(degrees) * math.tan(np.interp(0.95, mass / mass[-1], edges[1:]))
