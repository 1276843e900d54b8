"""The paper's learning-rate schedules, for any torch optimizer.

NOTE on resuming. As in torch, a step multiplies the learning rate that it finds, and a rate that
was loaded with the optimizer, or set by hand afterwards, is never overwritten. We depart from
torch only where its result would not be the unbroken run's:

- If only the scheduler is loaded, its state supplies the learning rate.
- If only the optimizer is loaded, and the scheduler is stepped before any training, that is a
  replay. The loaded rate stays until the formula reaches it, and follows the formula from there.
- If `last_epoch` is set, the next step takes the formula's rate, unless the optimizer has just been
  loaded with a rate of its own.
"""

import math
from abc import ABC, abstractmethod
from itertools import zip_longest
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from fmgd_torch.optimizer_watch import OptimizerWatch
from fmgd_torch.utils.checks import differences, real_number, whole_number

Rate = float | Tensor
_UNSAVED = ("_watch", "_may_replay", "_expected_step")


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
        self._watch = OptimizerWatch(optimizer)
        self._may_replay, self._expected_step = last_epoch == -1, last_epoch + 1
        super().__init__(optimizer, last_epoch)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Schedulers that were pickled by release 0.3.0 or earlier have no `_watch`.
        if "_watch" not in state:
            vars(self).pop("_unloaded_groups", None)
            self._watch = OptimizerWatch(self.optimizer)
            self._watch.note_scheduled()
            self._may_replay, self._expected_step = False, self.last_epoch + 1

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

    def get_lr(self) -> list[Rate]:
        groups = self.optimizer.param_groups
        if not self._get_lr_called_within_step:
            return [_copy_of(group["lr"]) for group in groups]
        starting, jumped = self._step_count == 1, self.last_epoch != self._expected_step
        self._expected_step = self.last_epoch + 1
        self._may_replay &= not self._watch.has_trained
        loaded = not starting and self._watch.was_loaded

        # If the optimizer was loaded from a checkpoint, each group's `initial_lr` is that of the
        # saved run. The schedule must go on from those rates, and not from `base_lrs`, which this
        # scheduler may have recorded before the checkpoint was loaded.
        initials = [group.get("initial_lr") for group in groups] if loaded else self.base_lrs
        pairs = zip_longest((group["lr"] for group in groups), initials[: len(groups)])
        if starting:
            return [self._first_rate(*pair) for pair in pairs]
        if loaded and self._may_replay and not jumped:
            return [self._replayed_rate(*pair) for pair in pairs]
        self._watch.note_scheduled()
        if jumped:
            return [self._rate_after_jump(*pair, loaded) for pair in pairs]
        return [self._next_rate(*pair) for pair in pairs]

    def _get_closed_form_lr(self) -> list[Rate]:
        """torch asks for this when it jumps to an epoch, as at a milestone of `SequentialLR`."""
        self._expected_step = self.last_epoch + 1
        return [initial * self._factor_at(self.last_epoch) for initial in self.base_lrs]

    def _first_rate(self, rate: Rate, initial: Rate | None) -> Rate:
        """The learning rate that a new scheduler starts with.

        The initial rate, or the formula's rate for the step before, gives way to the formula's rate
        for `last_epoch`. Any other rate is taken to be that of `last_epoch` already, and is kept.
        """
        before = self._factor_at(self.last_epoch - 1)
        if initial is not None and (rate == initial or rate == initial * before):
            return initial * self._factor_at(self.last_epoch)
        return _copy_of(rate)

    def _next_rate(self, rate: Rate, initial: Rate | None) -> Rate:
        now, before = self._factor_at(self.last_epoch), self._factor_at(self.last_epoch - 1)
        # If nothing else has changed the learning rate, it is computed from the formula, so that
        # rounding errors do not build up.
        if initial is not None and rate == initial * before:
            return initial * now
        # `before` can underflow to zero late in a schedule. The learning rate then stays as it is.
        return rate * (now / before if before else 1.0)

    def _replayed_rate(self, rate: Rate, initial: Rate | None) -> Rate:
        if initial is not None and self._is_formula(rate, initial, self.last_epoch - 1):
            return initial * self._factor_at(self.last_epoch)
        return _copy_of(rate)

    def _rate_after_jump(self, rate: Rate, initial: Rate | None, loaded: bool) -> Rate:
        steps = (0, self.last_epoch - 1, self.last_epoch)
        if initial is None or (
            loaded and not any(self._is_formula(rate, initial, step) for step in steps)
        ):
            return self._next_rate(rate, initial)
        return initial * self._factor_at(self.last_epoch)

    def _is_formula(self, rate: Rate, initial: Rate, step: int) -> bool:
        """Whether `rate` is the formula's at that step, but for rounding."""
        tolerance = 1e-6 if isinstance(rate, Tensor) else 1e-12
        return math.isclose(rate, initial * self._factor_at(step), rel_tol=tolerance)

    def _factor_at(self, step: int) -> float:
        return self._factor(max(step, 0) // self.steps_per_epoch + 1)

    def state_dict(self) -> dict[str, Any]:
        # The learning rates are read from the optimizer, because another scheduler may have set or
        # scaled them.
        rates = [float(group["lr"]) for group in self.optimizer.param_groups]
        # The settings are copied because torch.distributed.checkpoint loads into the returned dict
        # in place, which would overwrite ours.
        state = {**super().state_dict(), "_settings": dict(self._settings), "rates": rates}
        return {name: value for name, value in state.items() if name not in _UNSAVED}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the schedule, and the optimizer's rate too unless that has been loaded."""
        if changed := differences(state_dict.get("_settings", {}), self._settings):
            raise ValueError(
                f"This state is from another schedule: {changed}. "
                "Build the scheduler with the saved settings."
            )
        state = dict(state_dict)
        rates = state.pop("rates")
        if self._watch.keeps_loaded_rates:
            rates = []
        # The number of groups may differ: some may have been added since the state was saved, and
        # some saved ones may not have been added yet.
        for group, rate in zip(self.optimizer.param_groups, rates, strict=False):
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
        steps_per_epoch: How many calls of the scheduler's `step()` make an epoch.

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
        steps_per_epoch: How many calls of the scheduler's `step()` make an epoch.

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
        steps_per_epoch: How many calls of the scheduler's `step()` make an epoch.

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


def _copy_of(rate: Rate) -> Rate:
    """`get_lr` must not hand out the optimizer's own tensor."""
    return rate.clone() if isinstance(rate, Tensor) else rate
