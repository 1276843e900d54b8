"""How a run trains: the recipe that all methods share, and one step of it."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from fmgd_torch.batch.move import to_device
from fmgd_torch.comparing.objective import Forward, LossFunction, Objective, placed
from fmgd_torch.optimizer import FMGD
from fmgd_torch.utils.ranks import current_ranks


@dataclass(frozen=True)
class Recipe:
    """The loss, optimizer, schedule, augmentation, device and precision that all methods share."""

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

    def on_device(self, batch: Any) -> Any:
        return to_device(batch, self.device, non_blocking=self.device.type == "cuda")


class Trainer:
    """A model with its optimizer, scheduler and gradient scaler.

    Attributes:
        last_lr: The first group's learning rate in the last step, or before any step.
    """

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
        self.last_lr = self._current_lr()
        self._set_optimizer_mode("train")

    @cached_property
    def _replica(self) -> nn.Module:
        """The model to train, wrapped in DistributedDataParallel if there are several ranks.

        Wrapping is a collective operation, so it waits until training begins. That lets one rank
        alone build a Trainer, as `planned_rates` does.
        """
        return DistributedDataParallel(self.model) if current_ranks()[1] > 1 else self.model

    def counts_batches(self, steps: int) -> bool:
        """Whether the optimizer is an FMGD whose `num_batches` equals `steps`."""
        groups = self.optimizer.param_groups
        return isinstance(self.optimizer, FMGD) and (
            {group["num_batches"] for group in groups} - {None} == {steps}
        )

    def begin_epoch(self) -> None:
        self._replica.train()

    def step(self, batch: Any, loss_weight: float = 1.0, batch_index: int | None = None) -> None:
        """Train on one batch. `batch_index` tells FMGD which of the fixed batches it is."""
        batch = self._augmented(self.recipe.on_device(batch))
        loss = self.recipe.objective(self._replica, batch).loss
        self.optimizer.zero_grad()
        self._scaler.scale(loss if loss_weight == 1 else loss * loss_weight).backward()
        self.last_lr = self._current_lr()
        options = {} if batch_index is None else {"batch_index": batch_index}
        self._scaler.step(self.optimizer, **options)
        self._scaler.update()
        if self.scheduler is not None and self.schedule_each_batch:
            self.scheduler.step()

    def end_epoch(self) -> None:
        if self.scheduler is not None and not self.schedule_each_batch:
            self.scheduler.step()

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

    def _current_lr(self) -> float | Tensor:
        lr = self.optimizer.param_groups[0]["lr"]
        # A tensor learning rate is cloned, because a scheduler changes it in place.
        return lr.clone() if isinstance(lr, Tensor) else lr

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
    # A scheduler warns if it steps before the optimizer, so the optimizer first takes a step, which
    # changes nothing as there are no gradients.
    optimizer.step()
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
