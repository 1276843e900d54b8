"""One method's run within a comparison, from its checkpoint to its last epoch."""

import copy
import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from torch import nn
from tqdm.auto import tqdm

from fmgd_torch.comparing.checkpoints import checkpoint_path, read_checkpoint, save_checkpoint
from fmgd_torch.comparing.clock import Stopwatch
from fmgd_torch.comparing.hardware import machine_name
from fmgd_torch.comparing.history import History, RunKey
from fmgd_torch.comparing.methods import label_of
from fmgd_torch.comparing.named_loaders import RunLoader
from fmgd_torch.comparing.plan import Plan
from fmgd_torch.comparing.processes import on_first_rank
from fmgd_torch.comparing.records import Row
from fmgd_torch.comparing.row_log import RowLog
from fmgd_torch.comparing.training import Trainer
from fmgd_torch.utils.files import latest
from fmgd_torch.utils.ranks import current_ranks
from fmgd_torch.utils.seeding import Seeds, derive_seed, seeded

# A checkpoint holds the results of all epochs so far, so each save is slower than the last, and
# with many short epochs the saving could take longer than the training. A run therefore saves after
# every epoch only for the first `_EPOCHS_ALWAYS_SAVED` epochs. From then on, the time between two
# saves is at least `_WORK_PER_SAVE` times as long as the last save took.
_EPOCHS_ALWAYS_SAVED = 20
_WORK_PER_SAVE = 10


class TrainingRun:
    """Trains a copy of `model`, an epoch at a time, and adds what it measures to `history`."""

    def __init__(
        self,
        plan: Plan,
        loss_limit: float,
        log: RowLog,
        bar: "tqdm[Any]",
        model: nn.Module,
        key: RunKey,
        history: History,
    ) -> None:
        self.history = history
        self._plan, self._loss_limit, self._log, self._bar = plan, loss_limit, log, bar
        self._method, self._replication = key
        self._seed = plan.settings["seeds"][self._replication]
        self._epochs, self._eval_every = plan.settings["epochs"], plan.settings["eval_every"]
        self._steps_per_epoch = plan.loaders.steps[self._method]
        self._step = history.steps or len(history.rows) * self._steps_per_epoch
        self._trainer = Trainer(copy.deepcopy(model), plan.recipe)
        self._generators = plan.measurer.generators(self._trainer.model)
        self._measures: dict[int, Row] = {}
        self._path = path = plan.out and checkpoint_path(plan.out, *key)
        self._next_save = 0.0
        if path and history.rows:
            self._trainer.load_state_dict(on_first_rank(lambda: read_checkpoint(latest(path))))

    @property
    def finished(self) -> bool:
        return self.history.is_finished(self._epochs)

    def train_epoch(self) -> None:
        history, loader, epoch = self.history, self._loader, len(self.history.rows)
        self._show(f"epoch {epoch + 1}/{self._epochs}")
        if self._eval_every and not self._step:
            self._add_step_row(self._row(0, 0.0, self._untrained_measures()))
        setup = 0.0 if epoch else loader.setup_seconds
        earlier = history.rows[-1]["seconds"] if epoch else setup
        with self._seeded(epoch):
            seconds, waiting = self._take_steps(loader, epoch, earlier)
        row = self._row(epoch + 1, earlier + seconds, self._measure())
        history.rows.append(row)
        history.steps = self._step
        history.clock.seconds += seconds + setup
        history.clock.waiting += waiting + setup
        if (machine := machine_name(self._plan.hardware)) not in history.clock.machines:
            history.clock.machines.append(machine)
        if self._path:
            on_first_rank(partial(self._save_if_due, self._path))
        self._report(self._log.announce, self._with_step(row))
        if history.has_diverged:
            self._bar.total -= (self._epochs - len(history.rows)) * self._steps_per_epoch

    def _take_steps(self, loader: RunLoader, epoch: int, earlier: float) -> tuple[float, float]:
        """Train for one epoch. Return its total seconds and the seconds spent waiting for data."""
        trainer, first_step = self._trainer, self._step
        counts_batches = trainer.counts_batches(self._steps_per_epoch)
        order = loader.batch_order(epoch) if counts_batches else None
        loss_weight = loader.loss_weight()
        trainer.begin_epoch()
        stopwatch = Stopwatch(trainer.recipe.device)
        for number, batch in enumerate(stopwatch.waiting_for(loader.batches(epoch))):
            trainer.step(batch, loss_weight(number), None if order is None else order[number])
            self._step += 1
            self._bar.update()
            if self._eval_every and self._step % self._eval_every == 0:
                with stopwatch.paused() as seconds:
                    self._add_step_row(self._row(epoch + 1, earlier + seconds, self._measure()))
        if self._step == first_step:
            raise ValueError(
                f"{self._label} got no batches in epoch {epoch + 1}. Its loader must start "
                "afresh each time it is iterated."
            )
        trainer.end_epoch()
        return stopwatch.read(), stopwatch.waiting

    @property
    def _label(self) -> str:
        return label_of(self._method, self._plan.loaders.names)

    @cached_property
    def _loader(self) -> RunLoader:
        """The run's loader, built on first use. A stateful one replays the finished epochs."""
        loader = self._plan.loaders.makers[self._method](self._replication, self._seed)
        self.history.clock.resumed |= bool(self.history.rows)
        for epoch in range(len(self.history.rows) if loader.stateful else 0):
            # The replay is not timed, because the clock already counted these epochs.
            self._show(f"reads epoch {epoch + 1} again, to resume")
            with self._seeded(epoch):
                for _ in loader.batches(epoch):
                    pass
        return loader

    def _seeded(self, epoch: int) -> AbstractContextManager[None]:
        # Each epoch has its own seed, so that checkpoints need not save any random state.
        seed = derive_seed(self._seed, epoch, current_ranks()[0])
        return seeded(Seeds.of(seed), self._plan.recipe.device)

    def _measure(self) -> Row:
        """The measures after this step. An epoch's end reuses those of a step row just before."""
        if self._step not in self._measures:
            # An optimizer that averages its weights has no average until the first epoch ends.
            averaged = bool(self.history.rows) or self._step >= self._steps_per_epoch
            measurer = self._plan.measurer
            measures, _ = measurer.measure(self._trainer, self._generators, averaged=averaged)
            shown = {name: value for name, value in measures.items() if value is not None}
            self._bar.set_postfix(shown, refresh=False)
            if not -math.inf < measures["train_loss"] < self._loss_limit:
                measures = self._unknown_measures()
            self._measures = {self._step: measures}
        return self._measures[self._step]

    def _unknown_measures(self) -> Row:
        columns = self._plan.measurer.columns
        return {name: None if name == "val_accuracy" else math.nan for name in columns}

    def _untrained_measures(self) -> Row:
        untrained = self.history.untrained or {}
        return {name: untrained.get(name, x) for name, x in self._unknown_measures().items()}

    def _row(self, epoch: int, seconds: float, measures: Row) -> Row:
        run = {"method": self._method, "replication": self._replication}
        return {**run, "epoch": epoch, "seconds": seconds, **measures}

    def _with_step(self, row: Row) -> Row:
        return row | {"step": self._step, "lr": float(self._trainer.last_lr)}

    def _add_step_row(self, row: Row) -> None:
        self.history.step_rows.append(self._with_step(row))
        self._report(self._log.add_step_row, self.history.step_rows[-1])

    def _report(self, report: Callable[[Row], None], row: Row) -> None:
        # The random state is restored afterwards, so that a callback that draws random numbers does
        # not change the training.
        with seeded(self._step, self._plan.recipe.device), self._generators.own_preserved():
            on_first_rank(partial(report, row))

    def _save_if_due(self, path: Path) -> None:
        started = time.monotonic()
        is_early = len(self.history.rows) <= _EPOCHS_ALWAYS_SAVED
        if is_early or self.finished or started >= self._next_save:
            save_checkpoint(path, self.history.for_checkpoint() | self._trainer.state_dict())
            ended = time.monotonic()
            self._next_save = ended + _WORK_PER_SAVE * (ended - started)

    def _show(self, doing: str) -> None:
        self._bar.set_description(f"{self._label} {doing}", refresh=False)
