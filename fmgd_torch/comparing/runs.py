"""One method's run within a comparison, from its checkpoint to its last epoch."""

import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import nn
from tqdm.auto import tqdm

from fmgd_torch.comparing.checkpoints import checkpoint_path, load_checkpoint, save_checkpoint
from fmgd_torch.comparing.feeds import Feed, HeldOut, Source
from fmgd_torch.comparing.methods import label_of
from fmgd_torch.comparing.processes import on_first_rank
from fmgd_torch.comparing.records import Clock, Row
from fmgd_torch.comparing.training import Recipe, Trainer
from fmgd_torch.partition import derive_seed
from fmgd_torch.ranks import current_ranks
from fmgd_torch.seeding import seeded


@dataclass(frozen=True)
class Plan:
    """What the runs of a comparison share."""

    recipe: Recipe
    source: Source
    validation: HeldOut | None
    settings: dict[str, Any]
    loss_limit: float
    out: Path | None
    bar: "tqdm[Any]"


class Run:
    def __init__(self, plan: Plan, model: nn.Module, method: str, replication: int) -> None:
        self.rows: list[Row] = []
        self.clock = Clock()
        self._plan, self._method, self._replication = plan, method, replication
        self._seed = plan.settings["seeds"][replication]
        self._steps = plan.source.steps(method)
        self._trainer = Trainer(model, plan.recipe)
        self._path = plan.out and checkpoint_path(plan.out, method, replication)
        if self._path:
            self._load(self._path)
        self._skip(plan.settings["epochs"] if self.finished else len(self.rows))

    @property
    def finished(self) -> bool:
        return len(self.rows) == self._plan.settings["epochs"] or self._diverged

    def train_epoch(self) -> None:
        feed, epoch, epochs = self._feed, len(self.rows), self._plan.settings["epochs"]
        self._show(f"epoch {epoch + 1}/{epochs}")
        order = None
        if self._trainer.counts_batches(self._steps):
            order = feed.batch_order(epoch)
        with self._seeded(epoch):
            batches = self._counted(feed.batches(epoch))
            timing = self._trainer.train_epoch(batches, feed.loss_weight(), order)
        preparation = 0.0 if epoch else feed.preparation
        self.clock.seconds += timing.seconds + preparation
        self.clock.waiting += timing.waiting + preparation
        seconds = timing.seconds + (self.rows[-1]["seconds"] if epoch else preparation)
        row = {"method": self._method, "replication": self._replication, "epoch": epoch + 1}
        self.rows.append({**row, "seconds": seconds, **self._measure()})
        if self._path:
            self._save(self._path)
        if self._diverged:
            self._skip(epochs - len(self.rows))

    @property
    def _diverged(self) -> bool:
        return bool(self.rows) and math.isnan(self.rows[-1]["train_loss"])

    @cached_property
    def _feed(self) -> Feed:
        """Made when it is first needed, and brought to where the checkpoint left it."""
        feed = self._plan.source.feed(self._method, self._replication, self._seed)
        if self.rows:
            self.clock.resumed = True
        for epoch in range(len(self.rows) if feed.remembers else 0):
            # Off the clock, which has counted these epochs once.
            self._show(f"reads epoch {epoch + 1} again, to resume")
            with self._seeded(epoch):
                for _ in feed.batches(epoch):
                    pass
        return feed

    def _seeded(self, epoch: int) -> AbstractContextManager[None]:
        # A seed for each epoch, so that a checkpoint needs no generator's state.
        return seeded(derive_seed(self._seed, epoch, current_ranks()[0]), self._plan.recipe.device)

    def _measure(self) -> Row:
        plan, trainer = self._plan, self._trainer
        # One seed for all epochs: a dataset that augments then gives the same samples each time.
        with seeded(0, plan.recipe.device), trainer.estimate():
            measures: Row = {"train_loss": trainer.evaluate(plan.source.measured_batches())[0]}
            if plan.validation:
                loss, accuracy = trainer.evaluate(plan.validation.evaluation_batches())
                measures |= {"val_loss": loss, "val_accuracy": accuracy}
        plan.bar.set_postfix({k: v for k, v in measures.items() if v is not None}, refresh=False)
        if not -math.inf < measures["train_loss"] < plan.loss_limit:
            return {name: None if name == "val_accuracy" else math.nan for name in measures}
        return measures

    def _load(self, path: Path) -> None:
        if state := on_first_rank(lambda: load_checkpoint(path, self._plan.settings)):
            self._trainer.load_state_dict(state)
            self.rows, self.clock = state["rows"], Clock(**state.get("clock", {}))

    def _save(self, path: Path) -> None:
        # A run does not depend on which others share its folder.
        others = ("methods", "replications", "seeds")
        settings = {key: value for key, value in self._plan.settings.items() if key not in others}
        state = {"settings": settings, "rows": self.rows, "clock": vars(self.clock)}
        on_first_rank(lambda: save_checkpoint(path, state | self._trainer.state_dict()))

    def _counted(self, batches: Iterable[Any]) -> Iterator[Any]:
        steps = 0
        for batch in batches:
            yield batch
            steps += 1
            self._plan.bar.update()
        if not steps:
            raise ValueError(
                f"{label_of(self._method)} got no batches in epoch {len(self.rows) + 1}. "
                "Its loader must start afresh each time it is iterated."
            )

    def _show(self, doing: str) -> None:
        self._plan.bar.set_description(f"{label_of(self._method)} {doing}", refresh=False)

    def _skip(self, epochs: int) -> None:
        """Take epochs that will not be trained off the progress bar."""
        bar = self._plan.bar
        bar.total = (bar.total or 0) - epochs * self._steps
