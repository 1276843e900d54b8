"""Which measure can tell the methods apart, and whether they learnt anything at all."""

import math
from collections.abc import Sequence
from statistics import fmean

from fmgd_torch.comparing.evaluation import Labels
from fmgd_torch.comparing.measures import has_diverged, has_measure
from fmgd_torch.comparing.records import Row

# A model has learnt something if, on average, it beats the untrained one by this fraction.
_LEAST_GAIN = 0.001
# If the methods are judged by another measure than the usual loss or accuracy, such as a user's
# metric, a model has also learnt something when it beats the untrained one on that measure by this
# fraction in every replication. That holds even if its accuracy is no better than guessing.
_CLEAR_GAIN = 0.01


def why_accuracy_says_nothing(rows: Sequence[Row], epochs: int, labels: Labels) -> str | None:
    """Explain why the accuracy cannot rank the methods. None if it can, or if there is none."""
    if not has_measure(rows, "val_accuracy"):
        return None
    methods = {row["method"] for row in rows}
    ends = [final_rows(rows, method, epochs) for method in methods]
    accuracies = [fmean(row["val_accuracy"] for row in end) for end in ends if end]
    if labels.total and accuracies and not labels.is_beaten(labels.majority, max(accuracies)):
        return (
            f"no method's accuracy is clearly above the {labels.majority:.1%} of always "
            "predicting the most common class"
        )
    if len(rows) > 1 and len({row["val_accuracy"] for row in rows} - {None}) == 1:
        return "the accuracy never moves"
    return None


def has_learnt(
    finals: Sequence[Row], untrained: Sequence[Row], labels: Labels, measure: str, sign: int
) -> bool:
    """Whether a method's last rows beat the untrained models, and guessing too.

    Args:
        measure: The column that the verdict judges.
        sign: 1 if a greater value of `measure` is better, and -1 otherwise.
    """
    if not finals or not untrained:
        return True
    usual = {"val_loss": -1, "val_accuracy": 1} if "val_loss" in finals[0] else {"train_loss": -1}
    if measure not in usual and min(_gains(finals, untrained, measure, sign)) > _CLEAR_GAIN:
        return True
    if labels.classes > 1 and has_measure(finals, "val_accuracy"):
        accuracy = fmean(row["val_accuracy"] for row in finals)
        if not labels.is_beaten(1 / labels.classes, accuracy):
            return False
    return any(
        fmean(_gains(finals, untrained, name, direction)) > _LEAST_GAIN
        for name, direction in usual.items()
        if has_measure(finals, name)
    )


def final_rows(rows: Sequence[Row], method: str, epochs: int) -> list[Row]:
    """The last row of each of the method's runs that ended without diverging."""
    last = (row for row in rows if (row["method"], row["epoch"]) == (method, epochs))
    return [row for row in last if not has_diverged(row)]


def _gains(finals: Sequence[Row], untrained: Sequence[Row], name: str, sign: int) -> list[float]:
    """Each replication's improvement, as a share of the untrained value."""
    starts = [untrained[row["replication"]].get(name) for row in finals]
    return [
        math.inf if start is None else sign * (row[name] - start) / (abs(start) or 1)
        for row, start in zip(finals, starts, strict=True)
    ]
