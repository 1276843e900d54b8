"""Where training stands: the epoch and the step, through resuming and abandoned passes.

With three batches an epoch, the state is (epoch, next_batch):

| Moment | State | After loading that state, the next pass yields |
|---|---|---|
| In the loop, on the second batch of epoch 0 | (0, 2) | The last batch of epoch 0 |
| In the loop, on the last batch | (0, 3) | Nothing, and the pass after it is epoch 1 |
| After the loop has ended | (1, 0) | All of epoch 1 |

The empty pass lets a script that resumes its loop at the saved epoch finish that epoch's own work,
such as validation, just once.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Protocol, TypeVar

from fmgd_torch.partial_epochs import PartialEpochs
from fmgd_torch.partition import Mode
from fmgd_torch.utils.checks import differences, whole_number

Batch = TypeVar("Batch")


class Epochs(Protocol):
    """The epochs that a position moves through. They may change, as ranks can join later."""

    @property
    def mode(self) -> Mode: ...
    @property
    def fixes_order(self) -> bool:
        """Whether every epoch begins with the same batches, where a stock loader's would not."""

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
        has_run: Whether a pass has begun.
    """

    def __init__(self, epochs: Epochs, *, of_loader: bool = False, **more_settings: Any) -> None:
        """With `of_loader`, the position counts batches delivered, not those prefetched."""
        self._epochs, self._of_loader, self._more_settings = epochs, of_loader, more_settings
        self.epoch = self.next_batch = self.running_epoch = 0
        self.has_run = self._in_pass = False
        self._restored: tuple[int, int] | None = None
        # A pass is one iteration over the loader, and several can be under way at once. An older
        # pass sets `epoch` back to its own whenever it yields a batch, so `_move_on` counts on from
        # this number instead, which is the epoch of the pass that began last.
        self._latest_epoch = -1
        # `_jumps` counts how often `set_epoch` or `load_state_dict` has moved the position. A pass
        # updates the position only while this count is the same as when the pass began, so that an
        # old iterator cannot undo such a move.
        self._jumps = 0
        self._overruled: int | None = None
        self._partial_epochs = PartialEpochs()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In a sampler that release 0.3.0 pickled, `_epochs` is called `_plan`."""
        vars(self).update({"_epochs" if key == "_plan" else key: x for key, x in state.items()})

    @property
    def knows_its_epoch(self) -> bool:
        """Whether this is the position of a loader that has run or was restored, so is reliable."""
        return self._of_loader and not self.is_new

    @property
    def is_new(self) -> bool:
        """Whether no pass has run, no state was loaded, and no starting step was set."""
        return not (self.has_run or self._restored or self.next_batch)

    @property
    def begins_an_epoch(self) -> bool:
        """Whether the next pass starts at step 0."""
        return self._in_pass or not self.next_batch

    @property
    def steps(self) -> int | None:
        return self._epochs.steps

    def run(self, batches_of: Callable[[int, int], Iterable[Batch]]) -> Iterator[Batch]:
        """Yield `batches_of(epoch, first_step)`. The pass that yielded last holds the position.

        Nothing happens before the first `next`: DataLoader makes an iterator that it never starts.
        """
        epochs = self._epochs
        # `_in_pass` is still true if the previous pass never ran to its end: the user's loop either
        # left it early, or took its last batch and did not ask for another. In both cases the new
        # pass is the next epoch.
        if self._in_pass:
            if self.next_batch != epochs.steps and epochs.mode != "fixed" and epochs.ranks()[1] > 1:
                self._partial_epochs.tell_ranks(f"{epochs.settings()} {self.epoch}")
            self._move_on()
        epoch, first_step, jumps, steps = self.epoch, self.next_batch, self._jumps, epochs.steps
        self.running_epoch = self._latest_epoch = epoch
        self.has_run = self._in_pass = True
        self._partial_epochs.begin(epochs.fixes_order, steps)
        for step, batch in enumerate(batches_of(epoch, first_step), first_step + 1):
            if jumps == self._jumps:
                self.epoch = self.running_epoch = epoch
                self.next_batch = self._partial_epochs.reached = step
                self._in_pass = True
                # `_restored` lets `set_epoch` go back to the step that a checkpoint saved. It is
                # cleared only at the second batch of a pass, so that training still resumes at that
                # step after the user has looked at one batch with `next(iter(loader))`.
                if step > first_step + 1:
                    self._restored = None
                if step == steps:
                    self._partial_epochs.finish()
            elif jumps == self._overruled:
                raise RuntimeError(
                    f"set_epoch was called after the loader had begun to read epoch {epoch}, so "
                    "these batches are from the wrong epoch. Call it before iterating."
                )
            yield batch
        if jumps == self._jumps:
            self._partial_epochs.finish()
            self._restored = None
            self._move_on()

    def set_epoch(self, epoch: int, start_batch: int = 0) -> None:
        epoch = whole_number("epoch", epoch, minimum=0)
        start_batch = self._checked_step("start_batch", start_batch)
        if self._in_pass and epoch != self.epoch and self._epochs.mode != "fixed":
            self._overruled = self._jumps
        if self._restored and self._restored[0] == epoch and start_batch == 0:
            start_batch = self._restored[1]
        else:
            self._restored = None
        # A trainer may call `set_epoch` with the epoch of a pass that it has already begun, and
        # then continue that pass. `_jumps` stays the same in that case, so that the pass goes on
        # updating the position.
        if not (self._in_pass and epoch == self.epoch):
            self._jumps += 1
        self._move_to(epoch, start_batch)

    def skip_rest_of_epoch(self) -> None:
        """If a restored position lies within an epoch, begin the next epoch instead."""
        if self.next_batch and not self._in_pass:
            self._move_on()
            self._restored = self.epoch, 0

    def skip_to(self, epoch: int | None, step: int) -> None:
        """Begin the next pass at `step`, in `epoch` or else in the one that comes next."""
        if epoch is None and self._in_pass:
            self._move_on()
        self._restored = None
        self.set_epoch(
            self.epoch if epoch is None else epoch, min(step, self._epochs.steps or step)
        )

    def state_dict(self) -> dict[str, Any]:
        return {**self._settings(), "epoch": self.epoch, "next_batch": self.next_batch}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        settings = {**self._settings()}
        # Only the keys of `settings` are compared below, and only some samplers have these two.
        # They are added as None, so that a state that has one is refused by a sampler that does
        # not.
        for key in ("batches", "split"):
            settings.setdefault(key, None)
        # `world_size` has to match only for a state saved in the middle of an epoch, where the
        # batches that remain depend on it. Between epochs, the number of ranks may change.
        if not state.get("next_batch"):
            settings.pop("world_size", None)
        if changed := differences({key: state.get(key) for key in settings}, settings):
            raise ValueError(
                f"This state is from another partition: {changed}. "
                "Use the saved settings, or start again."
            )
        self._move_to(
            whole_number("epoch", state["epoch"], minimum=0),
            self._checked_step("next_batch", state["next_batch"]),
        )
        self._restored = self.epoch, self.next_batch
        self._jumps += 1

    def _settings(self) -> dict[str, Any]:
        return {**self._epochs.settings(), **self._more_settings}

    def _move_to(self, epoch: int, next_batch: int) -> None:
        self.epoch = self.running_epoch = self._latest_epoch = epoch
        self.next_batch, self._in_pass = next_batch, False

    def _move_on(self) -> None:
        self.epoch, self.next_batch, self._in_pass = self._latest_epoch + 1, 0, False

    def _checked_step(self, name: str, step: int) -> int:
        step = whole_number(name, step, minimum=0)
        if step and (steps := self._epochs.steps) is not None and step > steps:
            raise ValueError(f"{name}={step} is past the end of an epoch of {steps} batches.")
        return step
