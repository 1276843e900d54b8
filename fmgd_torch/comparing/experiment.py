"""All the runs of a comparison: warming up, taking turns, and gathering the results."""

import copy
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from tqdm.auto import tqdm

from fmgd_torch.batch.size import bytes_by_device
from fmgd_torch.comparing.checkpoints import refuse_other_run, refuse_other_schedule
from fmgd_torch.comparing.identity import identify
from fmgd_torch.comparing.named_loaders import NamedLoaders, ValidationData
from fmgd_torch.comparing.processes import on_first_rank
from fmgd_torch.comparing.records import Clock, Row, write_run
from fmgd_torch.comparing.results import Comparison
from fmgd_torch.comparing.runs import Experiment, TrainingRun
from fmgd_torch.comparing.training import Recipe, Trainer, planned_rates
from fmgd_torch.comparing.verdict import judge
from fmgd_torch.partition import derive_seed
from fmgd_torch.ranks import current_ranks
from fmgd_torch.seeding import seeded

# A loss this many times the untrained model's has diverged, even if it is still finite.
_DIVERGENCE_FACTOR = 1e6
# Methods take turns if holding them all at once takes no more than this in extra memory.
_SPARE_BYTES = 1 << 29


def run_all(
    make_model: Callable[[], nn.Module],
    recipe: Recipe,
    loaders: NamedLoaders,
    validation: ValidationData | None,
    settings: dict[str, Any],
    margin: float | None,
    out: Path | None,
    progress: bool,
) -> Comparison:
    def build(seed: int) -> nn.Module:
        with seeded(derive_seed(seed), recipe.device):
            model = make_model()
            if any(map(nn.parameter.is_lazy, model.parameters())):
                Trainer(model, recipe).evaluate([loaders.first_batch()])  # Gives it its weights.
            return model

    model, methods = build(settings["seed"]), settings["methods"]
    with seeded(0, recipe.device):
        loss_limit, run_bytes = _warm_up(model, recipe, loaders, margin if validation else None)
        rates = partial(planned_rates, model, recipe, settings["epochs"], settings["num_batches"])
        settings = settings | identify(model, recipe, rates())
        settings["validation"] = validation and validation.fingerprint
        if out:
            on_first_rank(partial(refuse_other_run, out, settings))
            on_first_rank(partial(refuse_other_schedule, out, settings["epochs"], rates))
    take_turns = loaders.cache_bytes is not None and on_first_rank(
        lambda: (len(methods) - 1) * run_bytes + (loaders.cache_bytes or 0) <= _SPARE_BYTES
    )
    hardware = {
        "device": str(recipe.device),
        "autocast": recipe.autocast_dtype and str(recipe.autocast_dtype),
        "processes": current_ranks()[1],
        "threads": torch.get_num_threads(),
    }
    if out:
        if progress and any(out.glob("checkpoints/*.pt")):
            print(f"Taking the epochs that are already done from {out}", file=sys.stderr)
        on_first_rank(partial(write_run, out, settings, hardware=hardware))

    rows: list[Row] = []
    clocks: dict[str, list[Clock]] = {method: [] for method in methods}
    steps = settings["replications"] * settings["epochs"] * sum(loaders.steps.values())
    with tqdm(total=steps, unit="batch", disable=not progress, mininterval=0.5) as bar:
        experiment = Experiment(recipe, loaders, validation, settings, loss_limit, out, bar)
        for replication, seed in enumerate(settings["seeds"]):
            model = build(seed) if replication else model
            for together in [methods] if take_turns else [[method] for method in methods]:
                runs = (TrainingRun(experiment, model, name, replication) for name in together)
                for run_rows, clock in _finish(runs):
                    rows += run_rows
                    clocks[run_rows[0]["method"]].append(clock)
    labels = experiment.untrained[0]["labels"]
    batch_norm = any(isinstance(module, _BatchNorm) for module in model.modules())
    verdict = judge(rows, clocks, settings, loaders, margin, labels=labels, batch_norm=batch_norm)
    verdict |= {"untrained": experiment.untrained, "optimum": loaders.optimum}
    result = Comparison(rows, settings, hardware, verdict)
    if out:
        on_first_rank(partial(result.save, out))
    return result


def _finish(runs: Iterable[TrainingRun]) -> Iterator[tuple[list[Row], Clock]]:
    """Train these runs in turns. Only their records outlive this, so their memory is free again."""
    runs = list(runs)
    while unfinished := [run for run in runs if not run.finished]:
        min(unfinished, key=lambda run: len(run.rows)).train_epoch()
    return ((run.rows, run.clock) for run in runs)


def _warm_up(
    model: nn.Module, recipe: Recipe, loaders: NamedLoaders, margin: float | None
) -> tuple[float, int]:
    """Take one step on a copy, so that the first method's clock does not pay for it.

    Returns the loss that counts as divergence, and about how many bytes a run holds.
    """
    trainer = Trainer(copy.deepcopy(model), recipe)
    loss, accuracy, _ = trainer.evaluate([loaders.first_batch()])
    if accuracy is not None and margin is not None and margin >= 1:
        raise ValueError(f"margin={margin:g} would cover any accuracy. One point of it is 0.01.")
    trainer.train_epoch([loaders.first_batch()])
    limit = _DIVERGENCE_FACTOR * (1 + abs(loss)) if math.isfinite(loss) else math.inf
    weights, state = list(model.parameters()), list(trainer.optimizer.state.values())
    return limit, 2 * bytes_by_device(weights).total() + bytes_by_device(state).total()
