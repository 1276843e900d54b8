"""How a run trains: the one training loop, an epoch at a time."""

import copy
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from fmgd_torch.batch.move import to_device
from fmgd_torch.batch.size import count_samples
from fmgd_torch.comparing.objective import Forward, LossFunction, Objective, placed
from fmgd_torch.comparing.processes import share_buffers, sum_over_ranks
from fmgd_torch.optimizer import FMGD
from fmgd_torch.ranks import current_ranks


@dataclass(frozen=True)
class Recipe:
    """What all methods share."""

    loss_fn: LossFunction | None
    forward: Forward | None
    make_optimizer: Callable[[Iterable[nn.Parameter]], Optimizer]
    make_scheduler: Callable[[Optimizer], LRScheduler] | None
    schedule_each_batch: bool
    augment: Callable[[Any], Any] | None
    device: torch.device
    autocast_dtype: torch.dtype | None

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.loss_fn, self.forward, self.device, self.autocast_dtype)


class Evaluation(NamedTuple):
    """The mean loss, and the accuracy over so many labels if the task has one."""

    loss: float
    accuracy: float | None
    labels: int


class Trainer:
    def __init__(self, model: nn.Module, recipe: Recipe) -> None:
        self.recipe = recipe
        self.model = model.to(recipe.device)
        self.optimizer = recipe.make_optimizer(self.model.parameters())
        self.scheduler = recipe.make_scheduler(self.optimizer) if recipe.make_scheduler else None
        if isinstance(self.scheduler, ReduceLROnPlateau):
            raise ValueError(
                "ReduceLROnPlateau would give each method its own learning rates, and they must "
                "share them. Use a schedule that is fixed beforehand, such as StagewiseDecay."
            )
        self._augment = placed(recipe.augment, recipe.device)
        self._scaler = torch.amp.GradScaler(
            recipe.device.type, enabled=recipe.autocast_dtype == torch.float16
        )
        self.schedule_each_batch = (
            recipe.schedule_each_batch or getattr(self.scheduler, "steps_per_epoch", 1) > 1
        )
        self._set_optimizer_mode("train")

    @cached_property
    def _replica(self) -> nn.Module:
        """Made for the first step, since all ranks must take part."""
        return DistributedDataParallel(self.model) if current_ranks()[1] > 1 else self.model

    def counts_batches(self, steps: int) -> bool:
        """Whether the optimizer keeps track of an epoch of this many batches."""
        groups = self.optimizer.param_groups
        return isinstance(self.optimizer, FMGD) and (
            {group["num_batches"] for group in groups} - {None} == {steps}
        )

    def train_epoch(
        self,
        batches: Iterable[Any],
        loss_weight: Callable[[int], float] = lambda step: 1.0,
        batch_order: Sequence[int] | None = None,
    ) -> tuple[float, float]:
        """Take a step on each batch. `batch_order` gives FMGD each step's `batch_index`.

        Returns the seconds in all, and those of them spent waiting for the next batch.
        """
        self._replica.train()
        waiting = 0.0
        started = asked = time.perf_counter()
        for step, batch in enumerate(batches):
            waiting += time.perf_counter() - asked
            index = {} if batch_order is None else {"batch_index": batch_order[step]}
            self._step(batch, loss_weight(step), index)
            asked = time.perf_counter()
        waiting += time.perf_counter() - asked
        if self.scheduler is not None and not self.schedule_each_batch:
            self.scheduler.step()
        torch.get_device_module(self.recipe.device).synchronize()
        return time.perf_counter() - started, waiting

    @torch.no_grad()
    def evaluate(self, batches: Iterable[Any]) -> Evaluation:
        """Over all ranks' batches."""
        share_buffers(self.model)
        self.model.eval()
        objective = self.recipe.objective
        loss_sum = samples = correct = labels = unscored = 0.0
        for batch in batches:
            loss, outputs, targets = objective(self.model, self._on_device(batch))
            size = count_samples(batch if targets is None else targets)
            loss_sum += loss.item() * size
            samples += size
            if (hits := objective.hits(outputs, targets)) is not None:
                correct += hits.sum().item()
                labels += hits.numel()
            else:
                unscored += 1
        loss_sum, samples, correct, labels, unscored = sum_over_ranks(
            [loss_sum, samples, correct, labels, unscored], self.recipe.device
        )
        accuracy = correct / labels if labels and not unscored else None
        return Evaluation(loss_sum / samples, accuracy, int(labels))

    @contextmanager
    def estimate(self) -> Iterator[None]:
        """Within the block, the model has the weights that the optimizer offers as its result.

        An optimizer offers them through `averaged()`, as FMGD does, or between `eval()` and
        `train()`, as schedule-free ones do.
        """
        optimizer = self.optimizer
        averages = any(group.get("average", True) for group in optimizer.param_groups)
        if averages and hasattr(optimizer, "averaged"):
            with optimizer.averaged():
                yield
            return
        self._set_optimizer_mode("eval")
        yield
        self._set_optimizer_mode("train")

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

    def _step(self, batch: Any, weight: float, step_options: dict[str, int]) -> None:
        batch = self._augmented(self._on_device(batch))
        loss = self.recipe.objective(self._replica, batch).loss
        self.optimizer.zero_grad()
        self._scaler.scale(loss if weight == 1 else loss * weight).backward()
        self._scaler.step(self.optimizer, **step_options)
        self._scaler.update()
        if self.scheduler is not None and self.schedule_each_batch:
            self.scheduler.step()

    def _on_device(self, batch: Any) -> Any:
        device = self.recipe.device
        return to_device(batch, device, non_blocking=device.type == "cuda")

    def _augmented(self, batch: Any) -> Any:
        if self._augment is None:
            return batch
        if not isinstance(batch, list | tuple):
            return self._augment(batch)
        parts = [self._augment(batch[0]), *batch[1:]]
        return type(batch)(*parts) if hasattr(batch, "_fields") else parts

    def _set_optimizer_mode(self, mode: str) -> None:
        if hasattr(self.optimizer, "train") and hasattr(self.optimizer, "eval"):
            getattr(self.optimizer, mode)()


def planned_rates(
    model: nn.Module, recipe: Recipe, epochs: int, steps: int, saved: dict[str, Any] | None = None
) -> list[float]:
    """The learning rate at the start of each epoch, or of each that is left after a checkpoint."""
    trainer = Trainer(copy.deepcopy(model), recipe)
    optimizer, scheduler = trainer.optimizer, trainer.scheduler
    optimizer.zero_grad()
    optimizer.step()  # Moves nothing, but a scheduler warns if it is stepped first.
    if saved:
        trainer.load_state_dict(saved)
        epochs -= len(saved["rows"])
    rates = []
    for _ in range(epochs):
        rates.append(float(f"{float(optimizer.param_groups[0]['lr']):.10g}"))
        if scheduler is not None and len(rates) < epochs:
            for _ in range(steps if trainer.schedule_each_batch else 1):
                scheduler.step()
    return rates
