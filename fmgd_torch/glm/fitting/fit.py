"""`fit`: a linear, logistic or Poisson regression in one call."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Literal

import torch

from fmgd_torch.datasets.tables.extra import require_tables_extra
from fmgd_torch.datasets.tables.options import TableOptions
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.fitting.result import GLMFit
from fmgd_torch.utils.checks import one_of, whole_number
from fmgd_torch.utils.devices import choose_device


def fit(
    data: Any,
    target: Any = None,
    *,
    family: Literal["linear", "logistic", "poisson"] = "linear",
    columns: Sequence[str] = (),
    exclude: Sequence[str] = (),
    categorical: Sequence[str] = (),
    drop_missing: bool = False,
    batch_size: int = 100,
    epochs: int = 20,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: bool = True,
    **reading: Any,
) -> GLMFit:
    """Find the maximum-likelihood fit, with an intercept, and its standard errors.

    FMGD with epoch averaging does the descent. Newton steps finish it, with the Hessian that
    the standard errors need. This needs the `tables` extra.

    Args:
        data: A CSV or Parquet file, a pack, a data frame, a dict of columns, or a matrix x.
        target: The response: a column's name, or the values y. A pack of (x, y) needs none.
        family: The model.
        columns: Use only these predictors. A matrix's columns are named x1, x2 and so on.
        exclude: Leave these columns out.
        categorical: Read these columns as labels, even if they hold numbers.
        drop_missing: Drop and count the rows with a missing value, which are otherwise an error.
        batch_size: The rows in a batch. A pack keeps its own batches.
        epochs: The most FMGD epochs to run.
        seed: Decides the batches.
        device: Where to compute. The CPU has a fused loop for large tables.
        progress: Show progress on stderr when a stage takes over a second.
        **reading: `separator`, `decimal`, `encoding`, `header`, `skip_rows` and `missing`, for
            a file in which they are not detected rightly.

    Raises:
        ValueError: If the data cannot be read, or have no fit: constant or collinear columns,
            separation, or a response outside the family's range.

    >>> result = fit({"dose": [0, 1, 2, 3], "growth": [1, 3, 4, 8]}, "growth")
    >>> round(result.coefficients["dose"], 6)
    2.2
    """
    require_tables_extra()
    from fmgd_torch.glm.fitting.estimation import estimate
    from fmgd_torch.glm.fitting.inputs import open_data

    one_of("family", family, FAMILIES)
    batch_size, epochs = whole_number("batch_size", batch_size), whole_number("epochs", epochs)
    seed, device = whole_number("seed", seed, minimum=0), choose_device(device, float64=True)
    name, y = (str(target), None) if isinstance(target, str | Integral) else (None, target)
    options = TableOptions(name, columns, exclude, categorical, drop_missing, **reading)  # type: ignore[arg-type]
    with open_data(data, y, options, batch_size=batch_size, seed=seed, progress=progress) as opened:
        return estimate(opened, family, epochs, device, progress)
