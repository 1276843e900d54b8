"""Whether a task is classification, and which class its model predicts.

A user's `loss_fn` may be any function, so its name says little. What it hands to torch's own
losses, in its first call, shows how the outputs and the targets are meant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

CLASS_LOSSES = (
    F.cross_entropy,
    F.nll_loss,
    F.binary_cross_entropy,
    F.binary_cross_entropy_with_logits,
)


class LossCall(NamedTuple):
    """A call of one of `CLASS_LOSSES`."""

    function: Any
    scores: Tensor
    targets: Tensor
    ignore_index: int | None


@dataclass(frozen=True)
class ClassRule:
    """How to read outputs and targets as classes.

    Attributes:
        threshold: For a binary task, the score above which the prediction is 1.
        has_labels: Whether the targets are known to be class labels, even if they are floats.
    """

    threshold: float | None = None
    has_labels: bool = False
    ignore_index: int = -100

    def classes(self, scores: Any, targets: Any) -> tuple[Tensor, Tensor] | None:
        """The predicted classes and the true ones, flat, or None if this is not classification."""
        if not isinstance(scores, Tensor) or not isinstance(targets, Tensor):
            return None
        if self.threshold is not None:
            return (scores > self.threshold).flatten().long(), (targets > 0.5).flatten().long()
        if scores.ndim < 2 or scores.shape[1] < 2:
            return None
        if targets.is_floating_point() and not self.has_labels:
            return None
        predicted = scores.argmax(1)
        if targets.shape not in (predicted.shape, predicted.unsqueeze(1).shape):
            return None
        predicted, true = predicted.flatten(), targets.flatten().long()
        predicted, true = predicted[true != self.ignore_index], true[true != self.ignore_index]
        # Whole numbers that name no class are a regression's, of a mean and a variance, say.
        return None if ((true < 0) | (true >= scores.shape[1])).any() else (predicted, true)


def find_class_rule(
    calls: Sequence[LossCall], scores: Any, targets: Any, loss_fn: Any
) -> ClassRule:
    """The rule that follows from the first call that was given these very targets."""
    if isinstance(scores, Tensor) and isinstance(targets, Tensor):
        for call in calls:
            if not _has_same_values(call.targets, targets):
                continue
            if call.ignore_index is not None:
                return ClassRule(has_labels=True, ignore_index=call.ignore_index)
            takes_logits = call.function is F.binary_cross_entropy_with_logits
            if _has_same_values(call.scores, scores):
                return ClassRule(threshold=0.0 if takes_logits else 0.5)
            if not takes_logits and _has_same_values(call.scores, scores.sigmoid()):
                return ClassRule(threshold=0.0)
    ignore_index = getattr(loss_fn, "ignore_index", None)
    return ClassRule() if ignore_index is None else ClassRule(ignore_index=ignore_index)


def _has_same_values(one: Tensor, other: Tensor) -> bool:
    return torch.equal(one.flatten().float(), other.flatten().float())
