"""The paper's learning-rate schedules, for any torch optimizer."""

from abc import ABC, abstractmethod
from itertools import zip_longest
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from fmgd_torch.checks import differences, real_number, whole_number

_UNSAVED = ("_unloaded_groups", "_may_replay", "_expected_step")


class EpochDecay(LRScheduler, ABC):
    """A rate that is constant within each epoch: the initial rate times a factor.

    As `ExponentialLR` does, a step multiplies the rate that it finds. So the schedule composes
    with other schedulers, with a rate set by hand, and with groups that are added later.
    """

    def __init__(
        self, optimizer: Optimizer, steps_per_epoch: int, last_epoch: int, **settings: Any
    ) -> None:
        self.steps_per_epoch = whole_number("steps_per_epoch", steps_per_epoch)
        self._settings = {
            "schedule": type(self).__name__,
            "steps_per_epoch": self.steps_per_epoch,
            **settings,
        }
        # Only a scheduler sets `initial_lr`. If there has been none, the optimizer was loaded.
        was_scheduled = hasattr(getattr(optimizer, "step", None), "_wrapped_by_lr_sched")
        groups = getattr(optimizer, "param_groups", [])
        was_loaded = not was_scheduled and any("initial_lr" in group for group in groups)
        self._unloaded_groups = None if was_loaded else groups
        self._may_replay, self._expected_step = last_epoch == -1, last_epoch + 1
        super().__init__(optimizer, last_epoch)

    @abstractmethod
    def _factor(self, epoch: int) -> float:
        """α_t / α_1, where `epoch` is t and counts from 1."""

    @property
    @abstractmethod
    def sum_diverges(self) -> bool:
        """Whether Σα = ∞, so that training can travel any distance."""

    @property
    @abstractmethod
    def square_sum_converges(self) -> bool:
        """Whether Σα² < ∞, so that the batch noise dies out."""

    @property
    def meets_sum_conditions(self) -> bool:
        """Whether both hold, as Theorem 3 asks."""
        return self.sum_diverges and self.square_sum_converges

    def get_lr(self) -> list[float | Tensor]:
        groups = self.optimizer.param_groups
        now, before = self._factor_at(self.last_epoch), self._factor_at(self.last_epoch - 1)
        starting = self._step_count == 1
        if self._get_lr_called_within_step:
            replaying = not starting and self._is_replaying()
            self._expected_step = self.last_epoch + 1
            if replaying:
                return self._get_closed_form_lr()
        if not self._get_lr_called_within_step or (now == before and not starting):
            return [group["lr"] * 1.0 for group in groups]  # A copy, if it is a tensor.
        # The rate found at the start is already that of `last_epoch`. A factor can underflow.
        change = 1.0 if starting or not before else now / before
        rates = []
        for group, initial in zip_longest(groups, self.base_lrs[: len(groups)]):
            rate = group["lr"]
            # A rate that nothing else has changed follows the formula, so no rounding builds up.
            ours_alone = initial is not None and (
                rate == initial * before or (starting and rate == initial)
            )
            rates.append(initial * now if ours_alone else rate * change)
        return rates

    def _get_closed_form_lr(self) -> list[float | Tensor]:
        """torch asks for this when it jumps to an epoch, as at a milestone of `SequentialLR`."""
        self._expected_step = self.last_epoch + 1
        return [initial * self._factor_at(self.last_epoch) for initial in self.base_lrs]

    def _is_replaying(self) -> bool:
        """Whether a program resumes by hand, in a way that gives the step but not the rate.

        It sets `last_epoch`, or loads the optimizer alone and calls `step` up to its epoch.
        """
        self._may_replay &= not getattr(self.optimizer, "_opt_called", False)
        loaded = self.optimizer.param_groups is not self._unloaded_groups
        return (self._may_replay and loaded) or self.last_epoch > self._expected_step

    def _factor_at(self, step: int) -> float:
        return self._factor(max(step, 0) // self.steps_per_epoch + 1)

    def state_dict(self) -> dict[str, Any]:
        # The optimizer's rates, not ours: another schedule may be in charge, or share in them.
        rates = [float(group["lr"]) for group in self.optimizer.param_groups]
        # torch.distributed.checkpoint loads into what is returned, so the settings are a copy.
        state = {**super().state_dict(), "_settings": dict(self._settings), "rates": rates}
        return {name: value for name, value in state.items() if name not in _UNSAVED}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the schedule and the optimizer's rate, whichever of the two is loaded first."""
        if changed := differences(state_dict.get("_settings", {}), self._settings):
            raise ValueError(
                f"This state is from another schedule: {changed}. "
                "Build the scheduler with the saved settings."
            )
        state = dict(state_dict)
        # Groups may have been added since the state was saved, or be still to come.
        for group, rate in zip(self.optimizer.param_groups, state.pop("rates"), strict=False):
            if isinstance(group["lr"], Tensor):
                group["lr"].fill_(rate)
            else:
                group["lr"] = rate
        super().load_state_dict(state)
        self._may_replay, self._expected_step = False, self.last_epoch + 1


class PolynomialDecay(EpochDecay):
    """α_t = c · t^(−γ) in epoch t = 1, 2, …, where c is the optimizer's rate.

    Args:
        power: γ. Theorem 3's sum conditions hold for 0.5 < γ ≤ 1.
        steps_per_epoch: How many calls of `step()` make an epoch.

    >>> import torch
    >>> optimizer = torch.optim.SGD([torch.zeros(1)], lr=0.2)
    >>> scheduler = PolynomialDecay(optimizer, power=1)
    >>> for epoch in range(2):
    ...     print(scheduler.get_last_lr())
    ...     optimizer.step(); scheduler.step()
    [0.2]
    [0.1]
    """

    def __init__(
        self, optimizer: Optimizer, power: float, *, steps_per_epoch: int = 1, last_epoch: int = -1
    ) -> None:
        self.power = real_number("power", power, allow_zero=True)
        super().__init__(optimizer, steps_per_epoch, last_epoch, power=self.power)

    def _factor(self, epoch: int) -> float:
        return epoch**-self.power

    @property
    def sum_diverges(self) -> bool:
        return self.power <= 1

    @property
    def square_sum_converges(self) -> bool:
        return self.power > 0.5


class ExponentialDecay(EpochDecay):
    """α_t = c · γ^((t − 1) / b) in epoch t = 1, 2, …, where c is the optimizer's rate.

    The rates have a finite sum, so training can stop short of the optimum.

    Args:
        rate: γ, between 0 and 1.
        decay_epochs: b, the epochs over which the learning rate is multiplied by γ.
        steps_per_epoch: How many calls of `step()` make an epoch.

    >>> import torch
    >>> optimizer = torch.optim.SGD([torch.zeros(1)], lr=1.0)
    >>> scheduler = ExponentialDecay(optimizer, rate=0.25, decay_epochs=2)
    >>> for epoch in range(3):
    ...     print(scheduler.get_last_lr())
    ...     optimizer.step(); scheduler.step()
    [1.0]
    [0.5]
    [0.25]
    """

    def __init__(
        self,
        optimizer: Optimizer,
        rate: float,
        decay_epochs: float = 1,
        *,
        steps_per_epoch: int = 1,
        last_epoch: int = -1,
    ) -> None:
        self.rate = _decay_rate(rate)
        self.decay_epochs = real_number("decay_epochs", decay_epochs)
        super().__init__(
            optimizer, steps_per_epoch, last_epoch, rate=self.rate, decay_epochs=self.decay_epochs
        )

    def _factor(self, epoch: int) -> float:
        return self.rate ** ((epoch - 1) / self.decay_epochs)

    @property
    def sum_diverges(self) -> bool:
        return False

    @property
    def square_sum_converges(self) -> bool:
        return True


class StagewiseDecay(EpochDecay):
    """α = c / k, or c · γ^(k − 1), in stage k = 1, 2, …, where c is the optimizer's rate.

    Args:
        stage_epochs: The length of a stage.
        rate: γ, between 0 and 1. Only c / k, without it, meets Theorem 3's sum conditions.
        steps_per_epoch: How many calls of `step()` make an epoch.

    >>> import torch
    >>> optimizer = torch.optim.SGD([torch.zeros(1)], lr=1.0)
    >>> scheduler = StagewiseDecay(optimizer, stage_epochs=2)
    >>> for epoch in range(3):
    ...     print(scheduler.get_last_lr())
    ...     optimizer.step(); scheduler.step()
    [1.0]
    [1.0]
    [0.5]
    """

    def __init__(
        self,
        optimizer: Optimizer,
        stage_epochs: int,
        *,
        rate: float | None = None,
        steps_per_epoch: int = 1,
        last_epoch: int = -1,
    ) -> None:
        self.stage_epochs = whole_number("stage_epochs", stage_epochs)
        self.rate = None if rate is None else _decay_rate(rate)
        super().__init__(
            optimizer, steps_per_epoch, last_epoch, stage_epochs=self.stage_epochs, rate=self.rate
        )

    def _factor(self, epoch: int) -> float:
        stage = (epoch - 1) // self.stage_epochs + 1
        return 1 / stage if self.rate is None else self.rate ** (stage - 1)

    @property
    def sum_diverges(self) -> bool:
        return self.rate is None

    @property
    def square_sum_converges(self) -> bool:
        return True


def _decay_rate(rate: float) -> float:
    if real_number("rate", rate) >= 1:
        raise ValueError(f"rate must be below 1, or the learning rate does not decay; got {rate}.")
    return float(rate)
