"""One method's run within a comparison, from its checkpoint to its last epoch."""

import copy
import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import nn
from tqdm.auto import tqdm

from fmgd_torch.comparing.checkpoints import checkpoint_path, load_checkpoint, save_checkpoint
from fmgd_torch.comparing.methods import label_of
from fmgd_torch.comparing.named_loaders import NamedLoaders, RunLoader, ValidationData
from fmgd_torch.comparing.processes import on_first_rank
from fmgd_torch.comparing.records import Clock, Row
from fmgd_torch.comparing.training import Recipe, Trainer
from fmgd_torch.partition import derive_seed
from fmgd_torch.ranks import current_ranks
from fmgd_torch.seeding import seeded


@dataclass(frozen=True)
class Experiment:
    """What the runs of a comparison share.

    Attributes:
        untrained: Each replication's measures at epoch 0, which its first run adds.
    """

    recipe: Recipe
    loaders: NamedLoaders
    validation: ValidationData | None
    settings: dict[str, Any]
    loss_limit: float
    out: Path | None
    bar: "tqdm[Any]"
    untrained: list[Row] = field(default_factory=list)

    def measure(self, trainer: Trainer, *, trained: bool) -> tuple[Row, int]:
        """The measures, and how many predictions the accuracy counts."""
        # One seed for all epochs: a dataset that augments then gives the same samples each time.
        with seeded(0, self.recipe.device), trainer.estimate() if trained else nullcontext():
            measures: Row = {"train_loss": trainer.evaluate(self.loaders.measured()).loss}
            if not self.validation:
                return measures, 0
            loss, accuracy, labels = trainer.evaluate(self.validation.batches())
            return measures | {"val_loss": loss, "val_accuracy": accuracy}, labels


class TrainingRun:
    def __init__(self, shared: Experiment, model: nn.Module, method: str, replication: int) -> None:
        self.rows: list[Row] = []
        self.clock = Clock()
        self._shared, self._method, self._replication = shared, method, replication
        self._seed, self._epochs = shared.settings["seeds"][replication], shared.settings["epochs"]
        self._steps = shared.loaders.steps[method]
        self._trainer = Trainer(copy.deepcopy(model), shared.recipe)
        self._path = path = shared.out and checkpoint_path(shared.out, method, replication)
        state = (path and on_first_rank(lambda: load_checkpoint(path, shared.settings))) or {}
        if len(shared.untrained) == replication:
            shared.untrained.append(state.get("untrained") or self._measure_untrained(model))
        if state:
            self._trainer.load_state_dict(state)
            self.rows, self.clock = state["rows"], Clock(**state.get("clock", {}))
        self._skip(self._epochs if self.finished else len(self.rows))

    @property
    def finished(self) -> bool:
        return len(self.rows) == self._epochs or self._diverged

    def train_epoch(self) -> None:
        loader, epoch = self._loader, len(self.rows)
        self._show(f"epoch {epoch + 1}/{self._epochs}")
        order = loader.batch_order(epoch) if self._trainer.counts_batches(self._steps) else None
        with self._seeded(epoch):
            batches = self._counted(loader.batches(epoch))
            seconds, waiting = self._trainer.train_epoch(batches, loader.loss_weight(), order)
        setup = 0.0 if epoch else loader.setup_seconds
        self.clock.seconds += seconds + setup
        self.clock.waiting += waiting + setup
        seconds += self.rows[-1]["seconds"] if epoch else setup
        row = {"method": self._method, "replication": self._replication, "epoch": epoch + 1}
        self.rows.append({**row, "seconds": seconds, **self._measure()})
        if self._path:
            self._save(self._path)
        if self._diverged:
            self._skip(self._epochs - len(self.rows))

    @property
    def _diverged(self) -> bool:
        return bool(self.rows) and math.isnan(self.rows[-1]["train_loss"])

    @cached_property
    def _loader(self) -> RunLoader:
        """Made when it is first needed, and brought to where the checkpoint left it."""
        loader = self._shared.loaders.makers[self._method](self._replication, self._seed)
        self.clock.resumed |= bool(self.rows)
        for epoch in range(len(self.rows) if loader.stateful else 0):
            # Off the clock, which has counted these epochs once.
            self._show(f"reads epoch {epoch + 1} again, to resume")
            with self._seeded(epoch):
                for _ in loader.batches(epoch):
                    pass
        return loader

    def _seeded(self, epoch: int) -> AbstractContextManager[None]:
        # A seed for each epoch, so that a checkpoint needs no generator's state.
        seed = derive_seed(self._seed, epoch, current_ranks()[0])
        return seeded(seed, self._shared.recipe.device)

    def _measure(self) -> Row:
        measures, _ = self._shared.measure(self._trainer, trained=True)
        shown = {name: value for name, value in measures.items() if value is not None}
        self._shared.bar.set_postfix(shown, refresh=False)
        if not -math.inf < measures["train_loss"] < self._shared.loss_limit:
            return {name: None if name == "val_accuracy" else math.nan for name in measures}
        return measures

    def _measure_untrained(self, model: nn.Module) -> Row:
        self._shared.bar.set_postfix(refresh=False)  # Clears the last run's losses.
        self._shared.bar.set_description("Measuring the untrained model")
        spare = Trainer(copy.deepcopy(model), self._shared.recipe)  # Measuring may change a model.
        measures, labels = self._shared.measure(spare, trained=False)
        finite = {name: x for name, x in measures.items() if x is not None and math.isfinite(x)}
        return finite | {"labels": labels}

    def _save(self, path: Path) -> None:
        # A run does not depend on which others share its folder.
        others = ("methods", "replications", "seeds")
        state = {
            "settings": {key: x for key, x in self._shared.settings.items() if key not in others},
            "rows": self.rows,
            "untrained": self._shared.untrained[self._replication],
            "clock": vars(self.clock),
        }
        on_first_rank(lambda: save_checkpoint(path, state | self._trainer.state_dict()))

    def _counted(self, batches: Iterable[Any]) -> Iterator[Any]:
        steps = 0
        for batch in batches:
            yield batch
            steps += 1
            self._shared.bar.update()
        if not steps:
            raise ValueError(
                f"{label_of(self._method)} got no batches in epoch {len(self.rows) + 1}. "
                "Its loader must start afresh each time it is iterated."
            )

    def _show(self, doing: str) -> None:
        self._shared.bar.set_description(f"{label_of(self._method)} {doing}", refresh=False)

    def _skip(self, epochs: int) -> None:
        """Take epochs that will not be trained off the progress bar."""
        bar = self._shared.bar
        bar.total = (bar.total or 0) - epochs * self._steps
