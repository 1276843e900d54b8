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
from tqdm.auto import tqdm

from fmgd_torch.comparing.batches import bytes_in
from fmgd_torch.comparing.checkpoints import refuse_other_run
from fmgd_torch.comparing.feeds import HeldOut, Source
from fmgd_torch.comparing.identity import identify
from fmgd_torch.comparing.processes import on_first_rank
from fmgd_torch.comparing.records import Clock, Row, write_run
from fmgd_torch.comparing.results import Comparison
from fmgd_torch.comparing.runs import Plan, Run
from fmgd_torch.comparing.training import Recipe, Trainer
from fmgd_torch.comparing.verdict import judge
from fmgd_torch.partition import derive_seed
from fmgd_torch.ranks import current_ranks
from fmgd_torch.seeding import seeded

# A loss this many times the untrained model's has diverged, even if it is still finite.
_DIVERGENCE_FACTOR = 1e6


def run_all(
    make_model: Callable[[], nn.Module],
    recipe: Recipe,
    source: Source,
    validation: HeldOut | None,
    settings: dict[str, Any],
    out: Path | None,
    progress: bool,
) -> Comparison:
    def build(seed: int) -> nn.Module:
        with seeded(derive_seed(seed), recipe.device):
            model = make_model()
            if any(map(nn.parameter.is_lazy, model.parameters())):
                Trainer(model, recipe).evaluate([source.first_batch()])  # Gives it its weights.
            return model

    model, methods = build(settings["seed"]), settings["methods"]
    with seeded(0, recipe.device):
        loss_limit, run_bytes = _rehearse(model, recipe, source)
        settings = settings | identify(model, recipe, settings["epochs"], settings["num_batches"])
        settings["validation"] = validation and validation.describe()
    take_turns = on_first_rank(partial(source.takes_turns, methods, run_bytes))
    hardware = {
        "device": str(recipe.device),
        "autocast": recipe.autocast_dtype and str(recipe.autocast_dtype),
        "processes": current_ranks()[1],
        "threads": torch.get_num_threads(),
    }
    progress = progress and current_ranks()[0] == 0
    if out:
        on_first_rank(partial(refuse_other_run, out, settings))
        if progress and any(out.glob("checkpoints/*.pt")):
            print(f"Taking the epochs that are already done from {out}", file=sys.stderr)
        on_first_rank(partial(write_run, out, settings, hardware=hardware))

    rows: list[Row] = []
    clocks: dict[str, list[Clock]] = {method: [] for method in methods}
    steps = settings["replications"] * settings["epochs"] * sum(map(source.steps, methods))
    with tqdm(total=steps, unit="batch", disable=not progress, mininterval=0.5) as bar:
        plan = Plan(recipe, source, validation, settings, loss_limit, out, bar)
        for replication, seed in enumerate(settings["seeds"]):
            model = build(seed) if replication else model
            for together in [methods] if take_turns else [[method] for method in methods]:
                runs = (Run(plan, copy.deepcopy(model), name, replication) for name in together)
                for run_rows, clock in _finish(runs):
                    rows += run_rows
                    clocks[run_rows[0]["method"]].append(clock)
    verdict = judge(rows, clocks, settings, source.notes, source.saving)
    result = Comparison(rows, settings, hardware, verdict)
    if out:
        on_first_rank(partial(result.save, out))
    return result


def _finish(runs: Iterable[Run]) -> Iterator[tuple[list[Row], Clock]]:
    """Train these runs in turns. Only their records outlive this, so their memory is free again."""
    runs = list(runs)
    while unfinished := [run for run in runs if not run.finished]:
        min(unfinished, key=lambda run: len(run.rows)).train_epoch()
    return ((run.rows, run.clock) for run in runs)


def _rehearse(model: nn.Module, recipe: Recipe, source: Source) -> tuple[float, int]:
    """Take one step on a copy, so that the first method's clock does not pay for warming up.

    Returns the loss that counts as divergence, and about how many bytes a run holds.
    """
    trainer = Trainer(copy.deepcopy(model), recipe)
    loss, _ = trainer.evaluate([source.first_batch()])
    trainer.train_epoch([source.first_batch()])
    limit = _DIVERGENCE_FACTOR * (1 + abs(loss)) if math.isfinite(loss) else math.inf
    weights_and_gradients = 2 * bytes_in(list(model.parameters()))
    return limit, weights_and_gradients + bytes_in(list(trainer.optimizer.state.values()))
