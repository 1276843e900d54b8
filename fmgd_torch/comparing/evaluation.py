"""A model's loss and accuracy on some batches, over all ranks."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fmgd_torch.batch.prefetch import prefetch_to_device
from fmgd_torch.batch.size import count_samples
from fmgd_torch.comparing.metrics import Prediction, on_cpu
from fmgd_torch.comparing.processes import from_all_ranks, share_buffers
from fmgd_torch.comparing.training import Recipe


class Labels(NamedTuple):
    """The number of labels, the number of classes seen, and the most common class's share."""

    total: int = 0
    classes: int = 0
    majority: float = 0.0

    def is_beaten(self, share: float, accuracy: float) -> bool:
        """Whether `accuracy` exceeds `share` by more than both 0.01 and two standard errors."""
        return accuracy > share + max(0.01, 2 * math.sqrt(share * (1 - share) / self.total))


class Evaluation(NamedTuple):
    """The mean loss, the accuracy if the task has one, and the predictions if they were kept."""

    loss: float
    accuracy: float | None
    labels: Labels
    predictions: list[Prediction]


@dataclass
class _Totals:
    """One rank's sums over its batches, which are then added up over all ranks."""

    loss: float = 0.0
    samples: int = 0
    correct: int = 0
    has_accuracy: bool = True
    labels: Counter[int] = field(default_factory=Counter)
    predictions: list[Prediction] = field(default_factory=list)


@torch.no_grad()
def evaluate(
    model: nn.Module, recipe: Recipe, batches: Iterable[Any], *, keep_predictions: bool = False
) -> Evaluation:
    """Run the model, which must be on the recipe's device, and leave it in eval mode."""
    share_buffers(model)
    model.eval()
    totals = _Totals()
    # `losses` and `tallies` stay on the device until the loop ends, because reading a value after
    # each batch would make the CPU wait for the GPU.
    losses: list[Tensor] = []
    # A tally is a tensor of counts: a batch's labels in each class, its labels outside all classes,
    # and its correct predictions. Batches may differ in their number of classes, and only tallies
    # of equal length can be added, so this dict holds one running sum for each length.
    tallies: dict[int, Tensor] = {}
    sizes = []
    for batch in prefetch_to_device(batches, recipe.device):
        loss, outputs, targets = recipe.objective(model, batch)
        losses.append(loss.reshape(()).clone())
        sizes.append(count_samples(batch if targets is None else targets))
        if (tally := recipe.objective.tally(outputs, targets)) is None:
            totals.has_accuracy = False
        else:
            tallies[len(tally)] = tally + tallies.get(len(tally), 0)
        if keep_predictions:
            totals.predictions.append(on_cpu((outputs, targets)))
    for loss, size in zip(losses, sizes, strict=True):
        totals.loss += loss.item() * size
        totals.samples += size
    for tally in tallies.values():
        *counts, strays, correct = tally.tolist()
        totals.labels.update(dict(enumerate(counts)))
        totals.correct += correct
        # Integer targets outside the range of classes mean that the task is a regression (whose
        # outputs are a mean and a variance, for example), so an accuracy would be meaningless.
        totals.has_accuracy &= not strays
    return _summed(from_all_ranks(totals))


def _summed(ranks: list[_Totals]) -> Evaluation:
    loss = sum(rank.loss for rank in ranks) / sum(rank.samples for rank in ranks)
    predictions = [prediction for rank in ranks for prediction in rank.predictions]
    counts = sum((rank.labels for rank in ranks), Counter[int]())
    if not counts or not all(rank.has_accuracy for rank in ranks):
        return Evaluation(loss, None, Labels(), predictions)
    labels = Labels(counts.total(), len(counts), max(counts.values()) / counts.total())
    return Evaluation(loss, sum(rank.correct for rank in ranks) / labels.total, labels, predictions)
