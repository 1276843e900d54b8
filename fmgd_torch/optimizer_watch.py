"""What has happened to a scheduler's optimizer, which torch does not tell the scheduler.

The NOTE in `schedulers.py` says why our schedulers need to know. This module relies on two details
of torch, and the tests check both: `Optimizer.load_state_dict` replaces the list `param_groups`,
and a scheduler wraps `Optimizer.step` so that it sets `_opt_called`.
"""

import gc
from contextlib import suppress
from operator import is_
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

# The optimizer's attribute of this name holds the `param_groups` list that one of our schedulers
# last worked on.
_SCHEDULED_GROUPS = "_fmgd_scheduled_groups"


class OptimizerWatch:
    """Tracks whether an optimizer has been loaded from a checkpoint, or has taken a step.

    Create it just before the scheduler first changes the optimizer.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer
        self._first_groups = groups = getattr(optimizer, "param_groups", [])
        self._first_rates = self._rates()
        self._scheduled_groups: list[dict[str, Any]] | None = None
        self._had_trained = False
        # `known` is the `param_groups` list that an earlier scheduler on this optimizer worked on,
        # if any. Only a scheduler sets `initial_lr`. So if the current groups have that key but are
        # not `known`, they must have been loaded from a checkpoint.
        has_scheduler = hasattr(getattr(optimizer, "step", None), "_wrapped_by_lr_sched")
        known = getattr(optimizer, _SCHEDULED_GROUPS, groups if has_scheduler else None)
        if groups is not known and any("initial_lr" in group for group in groups):
            setattr(optimizer, _SCHEDULED_GROUPS, None)
            _set_stepped(optimizer, False)
        elif groups:
            self.note_scheduled()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_had_trained": self.has_trained}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy of an optimizer has lost the wrapper around `step`, so a hook takes its place."""
        vars(self).update(state)
        # A class that wraps an optimizer may skip `Optimizer.__init__`, and then cannot take hooks.
        with suppress(AttributeError):
            self._optimizer.register_step_post_hook(_note_step)

    @property
    def has_trained(self) -> bool:
        """Whether the optimizer has taken a step."""
        return self._had_trained or getattr(self._optimizer, "_opt_called", False)

    @property
    def was_loaded(self) -> bool:
        """Whether the optimizer has been loaded since `note_scheduled`."""
        before = self._scheduled_groups
        if before is None or before is self._optimizer.param_groups:
            return before is None
        # The `param_groups` list was replaced, so `load_state_dict` has run. But Accelerate calls
        # it with the optimizer's own state, which must not count as loading a checkpoint. That case
        # is recognised by each group's `lr` still being the very same object as before.
        return not all(map(is_, self._rates(), (group["lr"] for group in before)))

    @property
    def keeps_loaded_rates(self) -> bool:
        """Whether the optimizer's learning rates are the loaded ones, or were since set by hand.

        Some of torch's schedulers overwrite a loaded rate when they are built.
        """
        if self._optimizer.param_groups is not self._first_groups or not self.was_loaded:
            return self.was_loaded
        return all(map(is_, self._rates(), self._first_rates)) or self._count_schedulers() == 1

    def note_scheduled(self) -> None:
        """Record that the scheduler, not a checkpoint, set the optimizer's current rates."""
        self._scheduled_groups = self._optimizer.param_groups
        setattr(self._optimizer, _SCHEDULED_GROUPS, self._scheduled_groups)

    def _rates(self) -> list[Any]:
        return [group["lr"] for group in getattr(self._optimizer, "param_groups", [])]

    def _count_schedulers(self) -> int:
        """An optimizer keeps no list of its schedulers, but the garbage collector knows them."""
        schedulers = (each for each in gc.get_objects() if issubclass(type(each), LRScheduler))
        return sum(vars(each).get("optimizer") is self._optimizer for each in schedulers)


def _note_step(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
    _set_stepped(optimizer, True)


def _set_stepped(optimizer: Optimizer, stepped: bool) -> None:
    optimizer._opt_called = stepped  # type: ignore[attr-defined]  # noqa: SLF001
