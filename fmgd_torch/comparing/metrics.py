"""Users' metrics, each a function of the whole validation set's outputs and targets."""

import copy
import numbers
import textwrap
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmgd_torch.batch.tree import copied, map_tensors, tensors_in
from fmgd_torch.utils.checks import quoted

Metric = Callable[[Any, Any], Any]
# A prediction is the pair of one batch's outputs and targets.
Prediction = tuple[Any, Any]


def checked_metrics(metrics: Any, has_validation: bool) -> dict[str, Metric]:
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping):
        raise TypeError(
            f"metrics must be a dict such as {{'auc': function}}, not a {type(metrics).__name__}."
        )
    for name, metric in metrics.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise ValueError(f"A metric's name must be a line of text, not {quoted(name)}.")
        if name in ("loss", "accuracy"):
            raise ValueError(
                f"The metric {name!r} would replace the column val_{name}, which compare measures "
                f"itself. Give it another name, such as 'my_{name}'."
            )
        if not callable(metric):
            raise TypeError(
                f"The metric {name!r} must be a function of (outputs, targets), not "
                f"{quoted(metric)}."
            )
    if metrics and not has_validation:
        raise ValueError(
            f"The metrics {list(metrics)} are measured on held-out data. Pass validation=."
        )
    return dict(metrics)


def on_cpu(prediction: Prediction) -> Prediction:
    """Copy a prediction to the CPU. 16-bit floats become float32, as NumPy has no bfloat16."""

    def move(tensor: Tensor) -> Tensor:
        is_half = tensor.dtype in (torch.float16, torch.bfloat16)
        return tensor.detach().to("cpu", torch.float32 if is_half else tensor.dtype, copy=True)

    return map_tensors(move, prediction)


def compute_metrics(
    metrics: Mapping[str, Metric], predictions: Sequence[Prediction]
) -> dict[str, float]:
    """Evaluate each metric on the joined predictions, and return the values by column name."""
    try:
        whole = [_joined(parts) for parts in zip(*predictions, strict=True)]
    except (RuntimeError, ValueError, LookupError) as error:
        raise ValueError(
            f"The metrics {list(metrics)} need the outputs and targets of all validation batches "
            f"joined, and these differ in more than their length ({error}). Pad them to one "
            "shape, or flatten them in forward=."
        ) from error
    # Each metric gets its own copy, since it may change its arguments in place.
    return {f"val_{name}": _value(name, metric, *copied(whole)) for name, metric in metrics.items()}


def _value(name: str, metric: Metric, outputs: Any, targets: Any) -> float:
    try:
        value = metric(outputs, targets)
    except Exception as error:
        raise ValueError(
            f"The metric {name!r} raised {type(error).__name__}: {error}\nIt is called with the "
            f"raw outputs ({_describe(outputs)}) and the targets ({_describe(targets)}) of the "
            "whole validation set."
        ) from error
    is_array = isinstance(value, Tensor | np.ndarray | np.generic)
    number = value.item() if is_array and all(size == 1 for size in value.shape) else value
    if not isinstance(number, numbers.Real):
        raise TypeError(
            f"The metric {name!r} returned {_describe(value)}, not a number. Return one number, "
            "or a tensor of one."
        )
    return float(number)


def _describe(value: Any) -> str:
    if isinstance(value, Tensor | np.ndarray):
        return f"a {type(value).__name__} of shape {tuple(value.shape)} and {value.dtype}"
    return textwrap.shorten(repr(value), 80, placeholder=" ...")


def _joined(parts: Sequence[Any]) -> Any:
    """Concatenate the batches' values, keeping the container type of the first batch."""
    first = parts[0]
    if isinstance(first, Tensor):
        return torch.cat(list(map(torch.atleast_1d, parts)))
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)
    if isinstance(first, Mapping):
        # The container is copied, not rebuilt, so that a Hugging Face output keeps its attributes.
        joined: Any = copy.copy(first)
        for key in first:
            joined[key] = _joined([part[key] for part in parts])
        return joined
    if type(first) in (list, tuple) and first and isinstance(first[0], str | int | float | dict):
        # A list of plain values holds one item per sample, not per field, so such lists are
        # chained.
        return list(chain.from_iterable(parts))
    if isinstance(first, list | tuple):
        fields = map(_joined, zip(*parts, strict=True))
        return getattr(first, "_make", type(first))(fields)
    tensors = map(_joined, zip(*map(tensors_in, parts), strict=True))
    return map_tensors(lambda _: next(tensors), first)
