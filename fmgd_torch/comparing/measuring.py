"""Measuring a run without changing its model or the random numbers that its training draws."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from fmgd_torch.comparing.evaluation import Labels, evaluate
from fmgd_torch.comparing.measures import columns_of
from fmgd_torch.comparing.metrics import Metric, compute_metrics
from fmgd_torch.comparing.named_loaders import NamedLoaders, ValidationData
from fmgd_torch.comparing.processes import on_first_rank
from fmgd_torch.comparing.records import Row
from fmgd_torch.comparing.training import Trainer
from fmgd_torch.utils.generators import Generators
from fmgd_torch.utils.seeding import seeded


@dataclass(frozen=True)
class Measurer:
    """Measures every run on the same data and with the same metrics.

    Attributes:
        users_objects: The datasets and functions that measuring shares with training. Their
            random generators are put back afterwards.
    """

    loaders: NamedLoaders
    validation: ValidationData | None
    metrics: Mapping[str, Metric]
    users_objects: Sequence[Any]

    @property
    def columns(self) -> list[str]:
        return columns_of(self.validation is not None, self.metrics)

    def generators(self, model: nn.Module) -> Generators:
        """Find the random generators that `measure` must preserve.

        The search walks the user's objects, so a run does it once and keeps the result.
        """
        return Generators(*self.users_objects, model)

    def measure(
        self, trainer: Trainer, generators: Generators, *, averaged: bool, seed: int = 0
    ) -> tuple[Row, Labels]:
        """The measures of the model, or of the optimizer's average, and the validation labels.

        With one seed for all epochs, a dataset that augments gives the same samples each time.
        """
        model, recipe = trainer.model, trainer.recipe
        with (
            seeded(seed, recipe.device),
            generators.own_preserved(),
            _preserved(model),
            trainer.estimate() if averaged else nullcontext(),
        ):
            measures: Row = {"train_loss": evaluate(model, recipe, self.loaders.measured()).loss}
            if not self.validation:
                return measures, Labels()
            batches, metrics = self.validation.batches(), self.metrics
            held_out = evaluate(model, recipe, batches, keep_predictions=bool(metrics))
            measures |= {"val_loss": held_out.loss, "val_accuracy": held_out.accuracy}
            # Many metrics raise on NaN, and one method's divergence must not end the comparison.
            if metrics and math.isfinite(held_out.loss):
                measures |= on_first_rank(lambda: compute_metrics(metrics, held_out.predictions))
            else:
                measures |= {f"val_{name}": math.nan for name in metrics}
            return measures, held_out.labels


@contextmanager
def _preserved(model: nn.Module) -> Iterator[None]:
    """Restore the model's mode, attributes, buffers and trainable weights after the block.

    A model may change even in eval mode: it may count its calls, or keep a hidden state.
    """
    was_training = model.training
    attributes = [vars(module) for module in model.modules()]
    buffers = [table.get("_buffers") for table in attributes]
    tables = [table for table in attributes + buffers if isinstance(table, dict)]
    saved_tables = list(map(dict, tables))
    tensors = [*model.buffers(), *(p for p in model.parameters() if p.requires_grad)]
    tensors = [tensor for tensor in tensors if tensor.layout == torch.strided]
    saved_tensors = [tensor.detach().clone() for tensor in tensors]
    yield
    model.train(was_training)
    for table, saved_table in zip(tables, saved_tables, strict=True):
        table.clear()
        table.update(saved_table)
    for tensor, saved in zip(tensors, saved_tensors, strict=True):
        if tensor.shape != saved.shape:
            tensor.data = saved
        elif not torch.equal(tensor, saved):
            # A tensor is written only if its values have changed. Any in-place write raises a
            # parameter's version counter, which `cache_frozen` takes to mean that the weights have
            # changed and that its cached outputs are out of date.
            tensor.detach().copy_(saved)
