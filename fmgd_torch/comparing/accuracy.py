"""Whether a task is classification, and which class its model predicts.

A user's `loss_fn` may be any function, so its name says little. The arguments that it passes to
torch's own losses in its first call show how to interpret the outputs and the targets.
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

    def tally(self, scores: Any, targets: Any) -> Tensor | None:
        """Count a batch's labels, without waiting for its device. None if it has no classes.

        The result has each class's number of labels, then the number of labels that name no class,
        and last the number of right predictions.
        """
        if not isinstance(scores, Tensor) or not isinstance(targets, Tensor):
            return None
        if self.threshold is not None:
            return self._counted(scores > self.threshold, targets > 0.5, num_classes=2)
        if scores.ndim < 2 or scores.shape[1] < 2:
            return None
        if targets.is_floating_point() and not self.has_labels:
            return None
        predicted = scores.argmax(1)
        if targets.shape not in (predicted.shape, predicted.unsqueeze(1).shape):
            return None
        return self._counted(predicted, targets, num_classes=scores.shape[1])

    def _counted(self, predicted: Tensor, true: Tensor, num_classes: int) -> Tensor:
        predicted, true = predicted.flatten().long(), true.flatten().long()
        is_counted = true != self.ignore_index
        places = true.where((true >= 0) & (true < num_classes), num_classes)
        counts = true.new_zeros(num_classes + 1).index_add_(0, places, is_counted.long())
        return torch.cat([counts, (is_counted & (predicted == true)).sum()[None]])


def find_class_rule(
    calls: Sequence[LossCall], scores: Any, targets: Any, loss_fn: Any
) -> ClassRule:
    """Infer the rule from the first informative loss call that received the batch's own targets."""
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
