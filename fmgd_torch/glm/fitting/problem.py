"""Looking over the data before a fit: what makes one impossible, and where to start."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import gammaln

from fmgd_torch.datasets.tables.columns import Column
from fmgd_torch.glm.fitting.design import term_columns, term_names
from fmgd_torch.glm.fitting.passes import FusedPasses, Passes, TorchPasses
from fmgd_torch.glm.fitting.rows import Array, Rows
from fmgd_torch.glm.newton import Derivatives, spectrum
from fmgd_torch.utils.checks import listing, quoted
from fmgd_torch.warnings import DataWarning, warn

# Columns count as collinear if a standardised combination of them has less variance than this,
# which is zero up to rounding.
_COLLINEAR = 1e-12
_MOST_ROWS_OF_A_SMALL_TABLE = 100_000
# Up to these sizes a fit uses torch operations, because compiling the Numba kernels would take
# longer than it saves. docs/fit.md gives the measurements.
_MOST_UNCOMPILED_CELLS, _MOST_UNCOMPILED_BATCHES = 250_000, 500


@dataclass(frozen=True)
class Problem:
    family: str
    terms: list[str]
    columns: list[str]
    """The column that each term comes from."""
    rows: Rows
    pilot: Rows
    """The sample on which the Hessian is estimated: the first batches, or else all rows."""
    centre: Array
    passes: Passes
    start: Array
    """The fit of the intercept alone."""
    at_start: Derivatives
    """The loss and its derivatives at `start`, on the pilot sample."""
    log_factorials: float
    """The constant of the Poisson likelihood."""

    def dispersion(self, loss: float, size: int) -> float:
        if self.family != "linear":
            return 1.0
        return max(2 * loss / (size - len(self.start)), np.finfo(float).tiny)


def pose(
    rows: Rows, predictors: list[Column], target: str, family: str, device: torch.device
) -> Problem:
    terms, columns = term_names(predictors), term_columns(predictors)
    if rows.size <= len(terms) + 1:
        raise ValueError(
            f"{rows.size:,} rows are too few for {len(terms) + 1:,} coefficients. Leave out some "
            "columns: one of labels takes a coefficient for every label but the first."
        )
    mean, log_factorials = _survey_response(rows, target, family)
    start = np.append(np.zeros(len(terms)), _link(family, mean))
    pilot_size = max(5000, 100 * len(terms))
    large = rows.size > max(_MOST_ROWS_OF_A_SMALL_TABLE, 4 * pilot_size)
    is_quick = (
        rows.size * len(terms) <= _MOST_UNCOMPILED_CELLS
        and rows.num_batches <= _MOST_UNCOMPILED_BATCHES
    )
    # The first batches may lack a rare label, which makes its column look redundant. So if they
    # show a redundant column, the check is repeated on all rows.
    for pilot in [rows.head(pilot_size), rows] if large else [rows]:
        centre = _centre(pilot)
        passes: Passes = FusedPasses(family, centre)
        if is_quick or device.type != "cpu":
            passes = TorchPasses(family, centre, device)
        at_start = passes.derivatives(pilot, start)
        if not at_start.finite:
            require_finite(rows, terms)
            raise ValueError("Some values are too large to square. Rescale their columns.")
        if not (redundancy := _redundancy(at_start.hessian, centre, columns)):
            return Problem(
                family, terms, columns, rows, pilot, centre, passes, start, at_start, log_factorials
            )
    raise ValueError(redundancy)


def require_finite(rows: Rows, terms: list[str]) -> None:
    done = 0
    for x, _ in rows.blocks():
        if not np.isfinite(x).all():
            row, column = np.argwhere(~np.isfinite(x))[0]
            raise ValueError(
                f"Row {done + row} (from 0), column {quoted(terms[column])}: {x[row, column]} "
                "cannot be fitted. Mend it, or drop rows that hold NaN with drop_missing=True."
            )
        done += len(x)


def _survey_response(rows: Rows, target: str, family: str) -> tuple[float, float]:
    """Check y. Return its mean and Σ log y!."""
    total, log_factorials, lowest, highest, whole = 0.0, 0.0, math.inf, -math.inf, True
    for _, y, _ in rows.groups():
        _require_in_range(y, target, family)
        total, lowest, highest = total + y.sum(), min(lowest, y.min()), max(highest, y.max())
        if family == "poisson":
            log_factorials += gammaln(y + 1).sum()
            whole = whole and bool((y == y.round()).all())
    if lowest == highest:
        raise ValueError(
            f"The response {quoted(target)} is constant, so there is nothing to explain."
        )
    if not whole:
        warn(
            f"The response {quoted(target)} holds fractions. Poisson standard errors assume "
            "counts.",
            DataWarning,
        )
    return float(total / rows.size), float(log_factorials)


def _require_in_range(y: Array, target: str, family: str) -> None:
    if not (valid := np.isfinite(y)).all():
        rule = "a fit needs finite numbers. Drop rows that hold NaN with drop_missing=True"
    elif family == "logistic" and not (valid := (y == 0) | (y == 1)).all():
        rule = "a logistic response has just two values. Mend it, or choose another family"
    elif family == "poisson" and not (valid := y >= 0).all():
        rule = "a Poisson response is a count, never negative. Mend it, or choose another family"
    else:
        return
    raise ValueError(f"The response {quoted(target)} holds {y[valid.argmin()]:.10g}, but {rule}.")


def _link(family: str, mean: float) -> float:
    if family == "linear":
        return mean
    return math.log(mean if family == "poisson" else mean / (1 - mean))


def _centre(rows: Rows) -> Array:
    """The column means, rounded so that the kernels subtract exactly these."""
    total = np.float64(0)
    for x, _ in rows.blocks():
        total = total + x.sum(axis=0, dtype=np.float64)
    return np.asarray(total / rows.size).astype(x.dtype).astype(np.float64)


def _redundancy(gram: Array, centre: Array, columns: list[str]) -> str | None:
    """Which columns add nothing to the others, if any do."""
    moments = gram / gram[-1, -1]
    squares, means = np.diag(moments)[:-1], moments[-1, :-1]
    flat = squares - means**2 <= _COLLINEAR * squares + (1e-14 * centre) ** 2
    if constant := [columns[j] for j in np.flatnonzero(flat)]:
        return (
            f"Constant columns cannot be told from the intercept: {listing(constant)}. "
            "Leave them out with --exclude."
        )
    values, vectors = spectrum(gram)
    null = vectors[:, values < _COLLINEAR] * np.sqrt(np.diag(gram))[:, None]
    collinear = [columns[j] for j in np.flatnonzero(np.linalg.norm(null[:-1], axis=1) > 1e-4)]
    if not collinear:
        return None
    if len(set(collinear)) < len(collinear):
        # The message ends by saying how many columns to leave out, which is normally the number of
        # redundant terms. But here one categorical column supplies several of the collinear terms,
        # and `--exclude` would remove them all at once. So that number could be too high, and the
        # message asks for one column to be left out.
        remedy = "the others determine one of them, or some of its labels. Leave one out"
    else:
        remedy = f"the others determine {null.shape[1]} of them. Leave that many out"
    return f"The columns {listing(collinear)} are collinear: {remedy} with --exclude."
