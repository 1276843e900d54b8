"""What `fit` returns."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from fmgd_torch.datasets.tables.columns import Column
from fmgd_torch.datasets.tables.extra import require_tables_extra
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.fitting.design import INTERCEPT
from fmgd_torch.utils.checks import read_json
from fmgd_torch.utils.files import StrPath, write_json


@dataclass(frozen=True, kw_only=True)
class GLMFit:
    """A maximum-likelihood fit, in the data's own units. Print it for a summary."""

    family: str
    target: str
    coefficients: dict[str, float]
    """By term: `intercept`, a column's name, or `name[label]`."""
    standard_errors: dict[str, float]
    converged: bool
    rows_used: int
    rows_dropped: int
    log_likelihood: float
    epochs: int
    """FMGD epochs over all rows."""
    newton_steps: int
    """Newton steps taken after them."""
    newton_correction: float
    """The most that those steps moved a coefficient, in standard errors."""
    predictors: list[str]
    levels: dict[str, list[str]]
    """The labels of each text column. The first is the baseline, or the response's 0."""
    covariance: list[list[float]] = field(repr=False)
    """Of the coefficients, in their order."""

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Wald intervals: from Student's t for a linear model, and otherwise from the normal."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
        require_tables_extra()
        from scipy.special import ndtri, stdtrit

        share, freedom = (1 + level) / 2, self.rows_used - len(self.coefficients)
        quantile = float(stdtrit(freedom, share) if self.family == "linear" else ndtri(share))
        margins = {term: quantile * error for term, error in self.standard_errors.items()}
        return {
            term: (value - margins[term], value + margins[term])
            for term, value in self.coefficients.items()
        }

    def predict(self, data: Any, **reading: Any) -> NDArray[np.float64]:
        """The expected response of each row: a value, a probability or a mean count.

        Args:
            data: A CSV or Parquet file, a data frame, a dict of columns, or a matrix whose
                columns are `predictors`.
            **reading: How to read a file, as for `fit`.
        """
        require_tables_extra()
        from fmgd_torch.glm.fitting.prediction import linear_effects

        columns = [
            Column(name, tuple(self.levels[name]) if name in self.levels else None)
            for name in self.predictors
        ]
        effects = linear_effects(data, columns, self.coefficients, **reading)
        eta = torch.from_numpy(effects + self.coefficients[INTERCEPT])
        return FAMILIES[self.family].mean(eta).numpy()

    def to_dict(self) -> dict[str, Any]:
        """The fields and the 95% intervals, as `save` and `fmgd fit --json` write them."""
        intervals = {term: list(ends) for term, ends in self.intervals().items()}
        return {**dataclasses.asdict(self), "intervals": intervals}

    def save(self, path: StrPath) -> None:
        """Write the fit as JSON."""
        write_json(Path(path).expanduser(), self.to_dict())

    @classmethod
    def load(cls, path: StrPath) -> "GLMFit":
        """Read what `save` wrote."""
        try:
            saved = read_json(Path(path).expanduser(), limit=2**32)
            return cls(**{item.name: saved[item.name] for item in dataclasses.fields(cls)})
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is not a saved fit ({type(error).__name__}: {error}). Save the fit again."
            ) from error

    def __str__(self) -> str:
        response = self.target
        if self.target in self.levels:
            response += f" = {self.levels[self.target][1]}"
        dropped = f", {self.rows_dropped:,} dropped for missing values" * bool(self.rows_dropped)
        baselines = [
            f"{name}[{self.levels[name][0]}]" for name in self.predictors if name in self.levels
        ]
        lines = [
            f"{self.family.capitalize()} regression of {response}: "
            f"{self.rows_used:,} rows used{dropped}",
            "",
            *self._table(),
            "",
            *([f"Baseline: {', '.join(baselines)}"] if baselines else []),
            f"Log-likelihood: {self.log_likelihood:.3f}",
            f"{'Converged' if self.converged else 'NOT converged'} after "
            f"{_count(self.epochs, 'FMGD epoch')} and {_count(self.newton_steps, 'Newton step')}",
        ]
        return "\n".join(lines)

    def _table(self) -> list[str]:
        width = max(map(len, self.coefficients))
        headings = ("coefficient", "std. error", "95% from", "to")
        lines = [f"{'term':<{width}}" + "".join(f"{heading:>15}" for heading in headings)]
        for term, ends in self.intervals().items():
            numbers = (self.coefficients[term], self.standard_errors[term], *ends)
            lines.append(f"{term:<{width}}" + "".join(f"{number:>15.7g}" for number in numbers))
        return lines


def _count(number: int, thing: str) -> str:
    return f"{number} {thing}{'s' * (number != 1)}"
