"""The one training loop: a model under one method, an epoch at a time."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from fmgd_torch.comparing.processes import share_buffers, sum_over_ranks
from fmgd_torch.nests import map_tensors
from fmgd_torch.optimizer import FMGD
from fmgd_torch.ranks import current_ranks

LossFunction = Callable[[Any, Any], Tensor]


@dataclass(frozen=True)
class Recipe:
    """What all methods share."""

    loss_fn: LossFunction
    make_optimizer: Callable[[Iterable[nn.Parameter]], Optimizer]
    make_scheduler: Callable[[Optimizer], LRScheduler] | None
    schedule_each_batch: bool
    augment: Callable[[Any], Any] | None
    device: torch.device
    autocast_dtype: torch.dtype | None


class Trainer:
    def __init__(self, model: nn.Module, recipe: Recipe) -> None:
        self.recipe = recipe
        self.model = model.to(recipe.device)
        self.optimizer = recipe.make_optimizer(self.model.parameters())
        self.scheduler = recipe.make_scheduler(self.optimizer) if recipe.make_scheduler else None
        if isinstance(self.scheduler, ReduceLROnPlateau):
            raise ValueError(
                "ReduceLROnPlateau would give each method its own rates, and they must share them. "
                "Use a schedule that is fixed beforehand, such as StagewiseDecay."
            )
        self._scaler = torch.amp.GradScaler("cuda", enabled=recipe.autocast_dtype == torch.float16)
        self._schedule_each_batch = (
            recipe.schedule_each_batch or getattr(self.scheduler, "steps_per_epoch", 1) > 1
        )
        several_ranks = current_ranks()[1] > 1
        self._replica = DistributedDataParallel(self.model) if several_ranks else self.model

    def train_epoch(self, batches: Iterable[Any], loss_weight: Callable[[int], float]) -> float:
        """Take a step on each batch, and return the seconds taken, loading included."""
        self._replica.train()
        started = time.perf_counter()
        for step, batch in enumerate(batches):
            inputs, targets = self._on_device(batch)
            if self.recipe.augment is not None:
                inputs[0] = self.recipe.augment(inputs[0])
            loss, _ = self._loss(self._replica, inputs, targets)
            self.optimizer.zero_grad()
            self._scaler.scale(loss * loss_weight(step)).backward()
            self._scaler.step(self.optimizer)
            self._scaler.update()
            if self.scheduler is not None and self._schedule_each_batch:
                self.scheduler.step()
        if self.scheduler is not None and not self._schedule_each_batch:
            self.scheduler.step()
        torch.get_device_module(self.recipe.device).synchronize()
        return time.perf_counter() - started

    @torch.no_grad()
    def evaluate(self, batches: Iterable[Any]) -> tuple[float, float | None]:
        """The mean loss over all ranks' batches, and the accuracy if the task has one."""
        share_buffers(self.model)
        self.model.eval()
        loss_sum = samples = correct = labels = 0.0
        for batch in batches:
            inputs, targets = self._on_device(batch)
            loss, outputs = self._loss(self.model, inputs, targets)
            loss_sum += loss.item() * _count(targets)
            samples += _count(targets)
            if (hits := _hits(outputs, targets, self.recipe.loss_fn)) is not None:
                correct += hits.sum().item()
                labels += hits.numel()
        loss_sum, samples, correct, labels = sum_over_ranks(
            [loss_sum, samples, correct, labels], self.recipe.device
        )
        return loss_sum / samples, correct / labels if labels else None

    def estimate(self) -> AbstractContextManager[None]:
        """Within the block, the model has the weights that the optimizer offers as its result."""
        optimizer = self.optimizer
        if isinstance(optimizer, FMGD) and any(
            group["average"] for group in optimizer.param_groups
        ):
            return optimizer.averaged()
        return nullcontext()

    def planned_rates(self, epochs: int, steps: int) -> list[float]:
        """The rate at the start of each epoch. This uses the trainer up."""
        self.optimizer.zero_grad()
        self.optimizer.step()  # Moves nothing, but a scheduler warns if it is stepped first.
        rates = []
        for _ in range(epochs):
            rates.append(float(self.optimizer.param_groups[0]["lr"]))
            if self.scheduler is not None and len(rates) < epochs:
                for _ in range(steps if self._schedule_each_batch else 1):
                    self.scheduler.step()
        return rates

    def state_dict(self) -> dict[str, Any]:
        return {
            "model": self.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "scheduler": None if self.scheduler is None else self.scheduler.state_dict(),
            "scaler": self._scaler.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])
        if self.scheduler is not None:
            self.scheduler.load_state_dict(state["scheduler"])
        if state["scaler"]:
            self._scaler.load_state_dict(state["scaler"])

    def _on_device(self, batch: Any) -> tuple[list[Any], Any]:
        if not isinstance(batch, list | tuple) or len(batch) < 2:
            raise ValueError(
                f"A batch must be (inputs, targets), not this {type(batch).__name__}. "
                "Return such a pair from the dataset, or from a collate_fn."
            )
        device = self.recipe.device
        overlap = device.type == "cuda"
        *inputs, targets = map_tensors(lambda t: t.to(device, non_blocking=overlap), batch)
        return inputs, targets

    def _loss(self, model: nn.Module, inputs: list[Any], targets: Any) -> tuple[Tensor, Any]:
        dtype = self.recipe.autocast_dtype
        with torch.autocast(self.recipe.device.type, dtype, enabled=dtype is not None):
            outputs = model(*inputs)
            try:
                loss = self.recipe.loss_fn(outputs, targets)
            except (RuntimeError, ValueError):
                # Some losses refuse NaN. That is divergence, which must not end the comparison.
                if isinstance(outputs, Tensor) and not outputs.isfinite().all():
                    return outputs.sum() * math.nan, outputs
                raise
        if loss.numel() != 1:
            raise ValueError(
                f"loss_fn gave shape {tuple(loss.shape)}, not one number. Return the batch's mean."
            )
        return loss, outputs


def _count(targets: Any) -> int:
    """The samples in a batch. Targets may be nested, one entry for each head of a model."""
    if isinstance(targets, Mapping):
        return _count(next(iter(targets.values())))
    if isinstance(targets, list | tuple) and isinstance(targets[0], Tensor) and targets[0].ndim:
        return len(targets[0])
    return len(targets)


def _hits(outputs: Any, targets: Any, loss_fn: LossFunction) -> Tensor | None:
    """Which predictions are right, or None if this is not classification."""
    if not isinstance(outputs, Tensor) or not isinstance(targets, Tensor):
        return None
    if isinstance(loss_fn, nn.BCEWithLogitsLoss) or loss_fn is F.binary_cross_entropy_with_logits:
        return (outputs > 0) == (targets > 0.5)
    if isinstance(loss_fn, nn.BCELoss) or loss_fn is F.binary_cross_entropy:
        return (outputs > 0.5) == (targets > 0.5)
    has_classes = outputs.ndim == targets.ndim + 1 and outputs.shape[1] > 1
    if has_classes and not targets.is_floating_point():
        predictions = outputs.argmax(1)
        if predictions.shape == targets.shape:
            return (predictions == targets)[targets != getattr(loss_fn, "ignore_index", -100)]
    return None
