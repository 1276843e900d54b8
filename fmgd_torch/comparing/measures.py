"""The measured columns of a comparison: their names, their direction, and how they are printed."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from fmgd_torch.comparing.records import Row
from fmgd_torch.utils.checks import one_of, quoted, real_number

_BUILT_IN = {
    "train_loss": "training loss",
    "val_loss": "validation loss",
    "val_accuracy": "validation accuracy",
}


class Criterion(NamedTuple):
    """What the user wants the verdict to judge. `compare` chooses the fields that are None."""

    monitor: str | None = None
    greater_is_better: bool | None = None
    margin: float | None = None


def checked_criterion(
    monitor: Any, greater_is_better: Any, margin: Any, columns: Sequence[str]
) -> Criterion:
    """Validate these three arguments of `compare`. `monitor` must be None or one of `columns`."""
    if margin is not None:
        margin = real_number("margin", margin, allow_zero=True)
    if greater_is_better not in (None, True, False):
        raise TypeError(
            f"greater_is_better must be True or False, not {quoted(greater_is_better)}."
        )
    if monitor is None:
        if greater_is_better is not None:
            raise ValueError(
                f"greater_is_better={greater_is_better} needs monitor=, to say which column it "
                f"is about: one of {', '.join(map(repr, columns))}."
            )
        return Criterion(margin=margin)
    if monitor in _BUILT_IN and monitor not in columns:
        raise ValueError(f"monitor={monitor!r} is measured on held-out data. Pass validation=.")
    monitor = one_of("monitor", monitor, columns)
    if monitor in _BUILT_IN:
        if greater_is_better not in (None, monitor == "val_accuracy"):
            raise ValueError(
                f"greater_is_better={greater_is_better} is the wrong way round for "
                f"monitor={monitor!r}. Leave it out."
            )
        return Criterion(monitor, monitor == "val_accuracy", margin)
    if greater_is_better is None:
        raise ValueError(
            f"monitor={monitor!r} is a metric of yours, so its direction is not known. Pass "
            "greater_is_better=True for a score such as AUC, or False for an error."
        )
    return Criterion(monitor, bool(greater_is_better), margin)


def columns_of(has_validation: bool, metrics: Iterable[str]) -> list[str]:
    """The measured columns of a row, for the metrics of these names."""
    held_out = ["loss", "accuracy", *metrics] if has_validation else []
    return ["train_loss", *(f"val_{name}" for name in held_out)]


def title_of(measure: str) -> str:
    return _BUILT_IN.get(measure, f"validation {measure.removeprefix('val_')}")


def measures_in(rows: Sequence[Row]) -> list[str]:
    """The measured columns that have values in these rows."""
    columns = rows[0] if rows else ()
    measures = [name for name in columns if name == "train_loss" or name.startswith("val_")]
    return [name for name in measures if has_measure(rows, name)]


def has_measure(rows: Sequence[Row], name: str) -> bool:
    """Whether the column `name` has values, and is missing only from rows that diverged.

    The older rows of a resumed run may lack a column that its newer rows have.
    """
    lacking = [row for row in rows if row.get(name) is None]
    return len(lacking) < len(rows) and all(map(has_diverged, lacking))


def has_diverged(row: Row) -> bool:
    return math.isnan(row["train_loss"])


def show_value(value: float, measure: str) -> str:
    return format(value, ".2%" if measure == "val_accuracy" else "#.5g")


def show_gap(gap: float, measure: str) -> str:
    """A difference in a measure, with its sign. A difference in accuracy is in points."""
    if measure == "val_accuracy":
        return f"{100 * gap:+.2f}"
    # Use enough decimals to show two significant digits.
    decimals = max(0, 1 - math.floor(math.log10(abs(gap) or 10)))
    return f"{gap:+.{decimals}f}" if decimals < 8 else f"{gap:+.1e}"
