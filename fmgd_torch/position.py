"""Where training stands: the epoch and the step, through resuming and abandoned passes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Protocol, TypeVar

from fmgd_torch.checks import differences, whole_number
from fmgd_torch.early_stops import EarlyStops
from fmgd_torch.partition import Mode

Batch = TypeVar("Batch")


class Plan(Protocol):
    """What a position is in. All of it is asked when needed, as ranks may join later."""

    @property
    def mode(self) -> Mode: ...
    @property
    def steps(self) -> int | None: ...
    def ranks(self) -> tuple[int, int]: ...
    def settings(self) -> dict[str, Any]: ...


class Position:
    """Each pass is the next epoch, even if the last one was abandoned.

    Attributes:
        epoch, next_batch: What comes next.
        running_epoch: The epoch that is being trained on. It stays when a pass ends, because a
            DataLoader's workers end the pass before training does.
        is_new: Whether it has yet to run a pass or be given a step.
    """

    def __init__(self, plan: Plan, **more_settings: Any) -> None:
        self._plan, self._more_settings = plan, more_settings
        self.epoch = self.next_batch = self.running_epoch = 0
        self.is_new = True
        self._restored = self._in_pass = False
        # The number of the pass that may move the position; older passes are abandoned.
        self._pass = 0
        self._overruled_pass: int | None = None
        self._early_stops = EarlyStops()

    def run(self, batches_of: Callable[[int, int], Iterable[Batch]]) -> Iterator[Batch]:
        """Yield `batches_of(epoch, first_step)`, and keep up to date.

        Nothing happens before the first `next`: DataLoader makes an iterator that it never starts.
        """
        plan = self._plan
        if self._in_pass:  # The last pass was abandoned, or stopped on its last batch.
            if self.next_batch != plan.steps and plan.mode != "fixed" and plan.ranks()[1] > 1:
                self._early_stops.tell_ranks(f"{plan.settings()} {self.epoch}")
            self._move_to(self.epoch + 1, 0)
        epoch, first_step = self.epoch, self.next_batch
        self._move_to(epoch, first_step)
        self._in_pass, self.is_new, this_pass, steps = True, False, self._pass, plan.steps
        self._early_stops.begin(plan.mode, steps)
        for step, batch in enumerate(batches_of(epoch, first_step), first_step + 1):
            if this_pass == self._pass:
                self.next_batch = self._early_stops.reached = step
                if step == steps:
                    self._early_stops.finish()
            elif this_pass == self._overruled_pass:
                raise RuntimeError(
                    f"set_epoch was called after the loader had begun to read epoch {epoch}, so "
                    "these batches are from the wrong epoch. Call it before iterating."
                )
            yield batch
        if this_pass == self._pass:
            self._early_stops.finish()
            self._move_to(epoch + 1, 0)
            self.running_epoch = epoch

    def set_epoch(self, epoch: int, start_batch: int = 0) -> None:
        epoch = whole_number("epoch", epoch, minimum=0)
        start_batch = self._checked_step("start_batch", start_batch)
        if self._in_pass and epoch != self.epoch and self._plan.mode != "fixed":
            self._overruled_pass = self._pass
        if not (self._restored and epoch == self.epoch and start_batch == 0):
            self._move_to(epoch, start_batch)
        self.is_new &= not start_batch

    def state_dict(self) -> dict[str, Any]:
        return {**self._settings(), "epoch": self.epoch, "next_batch": self.next_batch}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        settings = {**self._settings()}
        for key in ("batches", "split"):  # A state may have these where the settings do not.
            settings.setdefault(key, None)
        if not state.get("next_batch"):  # Between epochs, steps of any width start alike.
            settings.pop("world_size", None)
        if changed := differences({key: state.get(key) for key in settings}, settings):
            raise ValueError(
                f"This state is from another partition: {changed}. "
                "Use the saved settings, or start afresh."
            )
        self._move_to(
            whole_number("epoch", state["epoch"], minimum=0),
            self._checked_step("next_batch", state["next_batch"]),
        )
        self._restored, self.is_new = True, False

    def _settings(self) -> dict[str, Any]:
        return {**self._plan.settings(), **self._more_settings}

    def _move_to(self, epoch: int, next_batch: int) -> None:
        self.epoch = self.running_epoch = epoch
        self.next_batch = next_batch
        self._in_pass = self._restored = False
        self._pass += 1

    def _checked_step(self, name: str, step: int) -> int:
        step = whole_number(name, step, minimum=0)
        if step and (steps := self._plan.steps) is not None and step > steps:
            raise ValueError(f"{name}={step} is past the end of an epoch of {steps} batches.")
        return step
