"""One method's run within a comparison, from its checkpoint to its last epoch."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn
from tqdm.auto import tqdm

from fmgd_torch.comparing.checkpoints import checkpoint_path, load_checkpoint, save_checkpoint
from fmgd_torch.comparing.feeds import Feed
from fmgd_torch.comparing.methods import LABELS, MODES
from fmgd_torch.comparing.processes import on_first_rank
from fmgd_torch.comparing.results import Row
from fmgd_torch.comparing.training import Recipe, Trainer
from fmgd_torch.partition import derive_seed
from fmgd_torch.ranks import current_ranks
from fmgd_torch.sampler import FixedPartitionSampler
from fmgd_torch.seeding import seeded


@dataclass(frozen=True)
class Runner:
    recipe: Recipe
    train: Feed
    validation: Feed | None
    settings: dict[str, Any]
    loss_limit: float
    out: Path | None
    bar: "tqdm[Any]"

    def run(self, model: nn.Module, method: str, replication: int) -> list[Row]:
        trainer = Trainer(model, self.recipe)
        path = self.out and checkpoint_path(self.out, method, replication)
        rows = self._resume(trainer, path) if path else []
        seed = self.settings["seeds"][replication]
        loader = self.train.training_loader(MODES[method], seed)
        sampler = loader.batch_sampler
        assert isinstance(sampler, FixedPartitionSampler)
        epochs = self.settings["epochs"]
        self._skip(len(rows))
        while len(rows) < epochs and not (rows and math.isnan(rows[-1]["train_loss"])):
            epoch = len(rows)
            self.bar.set_description(f"{LABELS[method]} epoch {epoch + 1}/{epochs}", refresh=False)
            sampler.set_epoch(epoch)
            # A seed for each epoch, so that a checkpoint needs no generator's state.
            with seeded(derive_seed(seed, epoch, current_ranks()[0]), self.recipe.device):
                seconds = trainer.train_epoch(self._counted(loader), sampler.loss_weight)
            seconds += rows[-1]["seconds"] if rows else 0
            row = {"method": method, "replication": replication, "epoch": epoch + 1}
            rows.append({**row, "seconds": seconds, **self._measure(trainer)})
            if path:
                self._save(trainer, rows, path)
        self._skip(epochs - len(rows))
        return rows

    def _measure(self, trainer: Trainer) -> Row:
        # One seed for all epochs: a dataset that augments then gives the same samples each time.
        with seeded(0, self.recipe.device), trainer.estimate():
            batches = self.train.evaluation_batches(self.settings["loss_samples"])
            measures: Row = {"train_loss": trainer.evaluate(batches)[0]}
            if self.validation:
                loss, accuracy = trainer.evaluate(self.validation.evaluation_batches())
                measures |= {"val_loss": loss, "val_accuracy": accuracy}
        self.bar.set_postfix({k: v for k, v in measures.items() if v is not None}, refresh=False)
        if not -math.inf < measures["train_loss"] < self.loss_limit:
            return {name: None if name == "val_accuracy" else math.nan for name in measures}
        return measures

    def _resume(self, trainer: Trainer, path: Path) -> list[Row]:
        state = on_first_rank(lambda: load_checkpoint(path, self.settings))
        if state is None:
            return []
        trainer.load_state_dict(state)
        return state["rows"]

    def _save(self, trainer: Trainer, rows: list[Row], path: Path) -> None:
        # A run does not depend on which others share its folder.
        others = ("methods", "replications", "seeds")
        settings = {key: value for key, value in self.settings.items() if key not in others}
        state = {"settings": settings, "rows": rows, **trainer.state_dict()}
        on_first_rank(lambda: save_checkpoint(path, state))

    def _counted(self, batches: Iterable[Any]) -> Iterator[Any]:
        for batch in batches:
            yield batch
            self.bar.update()

    def _skip(self, epochs: int) -> None:
        """Take epochs that will not be trained off the progress bar."""
        self.bar.total = (self.bar.total or 0) - epochs * len(self.train.partition)
