"""From a table's columns to a model's terms."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from fmgd_torch.datasets.tables.columns import Column
from fmgd_torch.glm.fitting.rows import Array
from fmgd_torch.utils.checks import check_limit, listing, quoted

INTERCEPT = "intercept"
# The number of terms is limited, because a fit holds several matrices of terms × terms cells.
_MAX_TERMS = 10_000


def term_names(predictors: Sequence[Column]) -> list[str]:
    """A column of labels has a term `name[label]` for each label but its first."""
    check_limit(
        "The number of terms",
        sum(1 if column.levels is None else len(column.levels) - 1 for column in predictors),
        _MAX_TERMS,
        "Leave out some columns: one of labels takes a term for every label but the first.",
    )
    names = []
    for column in predictors:
        if column.levels is None:
            names.append(column.name)
        else:
            names += [f"{column.name}[{level}]" for level in column.levels[1:]]
    return names


def term_columns(predictors: Sequence[Column]) -> list[str]:
    """The name of the column that each term comes from."""
    return [column.name for column in predictors for _ in term_names([column])]


def design_matrix(values: Array, predictors: Sequence[Column]) -> Array:
    """The terms' values, from a matrix with one column for each predictor."""
    if all(column.levels is None for column in predictors):
        return np.ascontiguousarray(values)
    x = np.zeros((len(values), len(term_names(predictors))), values.dtype)
    first = 0
    for cells, column in zip(values.T, predictors, strict=True):
        if column.levels is None:
            x[:, first] = cells
            first += 1
        else:
            rows = np.flatnonzero(cells)
            x[rows, first + cells[rows].astype(np.intp) - 1] = 1
            first += len(column.levels) - 1
    return x


def check_columns(predictors: Sequence[Column], target: Column, family: str, size: int) -> None:
    if not predictors:
        raise ValueError(
            f"There is no column to explain {quoted(target.name)} by. If the table has more "
            "columns, exclude fewer, or give its --separator."
        )
    if target.levels is not None and (family != "logistic" or len(target.levels) > 2):
        raise ValueError(
            f"The response {quoted(target.name)} holds {len(target.levels)} labels, such as "
            f"{listing(target.levels[:4])}. Only the logistic family takes labels, "
            "and only two."
        )
    for column in predictors:
        if column.levels is not None and len(column.levels) == 1:
            raise ValueError(
                f"The column {quoted(column.name)} is constant: always {quoted(column.levels[0])}. "
                "Leave it out with --exclude."
            )
        if column.levels is not None and len(column.levels) == size:
            raise ValueError(
                f"The column {quoted(column.name)} has a different label in every row. "
                "Leave it out with --exclude."
            )
    names = [INTERCEPT, *term_names(predictors)]
    if len(set(names)) < len(names):
        twice = next(name for name, count in Counter(names).items() if count > 1)
        raise ValueError(
            f"The fit adds a term of its own named {quoted(twice)}. Rename that column, or "
            "--exclude it."
        )
