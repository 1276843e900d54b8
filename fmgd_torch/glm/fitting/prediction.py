"""Applying a fit to new rows."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fmgd_torch.datasets.tables.columns import Column
from fmgd_torch.datasets.tables.options import TableOptions
from fmgd_torch.datasets.tables.reader import TableReader
from fmgd_torch.glm.fitting.inputs import as_matrix, is_frame
from fmgd_torch.glm.fitting.rows import Array
from fmgd_torch.utils.checks import listing, quoted


def linear_effects(
    data: Any, predictors: Sequence[Column], coefficients: dict[str, float], **reading: Any
) -> Array:
    """η, less the intercept, for each row."""
    names = tuple(column.name for column in predictors)
    labelled = tuple(column.name for column in predictors if column.levels is not None)
    if isinstance(data, str | os.PathLike):
        data = Path(data).expanduser()
    elif not is_frame(data):
        x = as_matrix(data)
        if labelled or x.shape[1] != len(names):
            raise ValueError(
                f"An array of shape {x.shape} does not give the columns {listing(names)}. Pass "
                "a data frame or a dict of columns or, if none holds labels, a row for each sample."
            )
        return x @ np.array([coefficients[name] for name in names])

    options = TableOptions(columns=names, categorical=labelled, drop_missing=False, **reading)
    reader = TableReader(data, options)
    values = reader.read()
    eta = np.zeros(len(values))
    for cells, found, fitted in zip(values.T, reader.columns(), predictors, strict=True):
        if found.levels is None:
            eta += coefficients[fitted.name] * cells
            continue
        if unknown := [level for level in found.levels if level not in (fitted.levels or ())]:
            raise ValueError(
                f"The column {quoted(fitted.name)} holds {quoted(unknown[0])}, a label that the "
                "fit never saw. Mend or leave out those rows."
            )
        effects = [coefficients.get(f"{fitted.name}[{level}]", 0.0) for level in found.levels]
        eta += np.array(effects)[cells.astype(np.intp)]
    return eta
