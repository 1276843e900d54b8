"""What `compare` tries and checks before it trains, or writes a file."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import nn

from fmgd_torch.batch.size import bytes_by_device
from fmgd_torch.comparing.checkpoints import (
    refuse_other_histories,
    refuse_other_run,
    refuse_other_schedule,
)
from fmgd_torch.comparing.edits import GRADIENT, Probe, refuse_edits, saved_probe
from fmgd_torch.comparing.evaluation import Labels, evaluate
from fmgd_torch.comparing.history import History, RunKey
from fmgd_torch.comparing.identity import identify
from fmgd_torch.comparing.plan import Plan
from fmgd_torch.comparing.processes import on_first_rank
from fmgd_torch.comparing.records import Row
from fmgd_torch.comparing.training import Trainer, planned_rates
from fmgd_torch.utils.seeding import seeded

# A run has diverged if its loss is this many times the untrained model's, even if it is finite.
_DIVERGENCE_FACTOR = 1e6


class Trial(NamedTuple):
    """The results of measuring the first replication's model and taking one step on a copy.

    Attributes:
        loss_limit: The training loss that counts as divergence.
        run_bytes: About how much memory a run holds.
    """

    untrained: Row
    labels: Labels
    probe: Probe
    loss_limit: float
    run_bytes: int


def preflight(plan: Plan, model: nn.Module, saved: Mapping[RunKey, History]) -> tuple[Plan, Trial]:
    """Try `model`, and refuse a criterion that cannot work or a run that cannot be resumed.

    Returns the plan, with descriptions of its code added to the settings, and the trial.
    """
    trial = _try(plan, model, 0)
    monitor, _, margin = plan.criterion
    judges_accuracy = trial.labels.total and monitor in (None, "val_accuracy")
    if judges_accuracy and margin is not None and margin >= 1:
        raise ValueError(f"margin={margin:g} would cover any accuracy. One point of it is 0.01.")
    if monitor == "val_accuracy" and not trial.labels.total:
        raise ValueError(
            "monitor='val_accuracy' needs class labels and a score for each class, or a binary "
            "cross-entropy loss. Monitor 'val_loss', or pass your own measure in metrics=."
        )
    recipe, epochs, out = plan.recipe, plan.settings["epochs"], plan.out
    with seeded(0, recipe.device):
        rates = partial(planned_rates, model, recipe, epochs, plan.settings["num_batches"])
        plan = replace(plan, settings=plan.settings | identify(model, recipe, rates()))
        if out:
            on_first_rank(partial(refuse_other_run, out, plan.settings))
            refuse_other_histories(out, saved, plan.settings)
            on_first_rank(partial(refuse_other_schedule, out, epochs, rates))
    if out and (probe := on_first_rank(partial(saved_probe, out, saved))):
        refuse_edits(
            out, probe, trial.probe, lambda seed: _try(plan, model, seed).probe, plan.settings
        )
    return plan, trial


def _try(plan: Plan, model: nn.Module, seed: int) -> Trial:
    """Measure the untrained model, and take one training step on a copy of it.

    The step also warms torch up, so that the first method's time does not include the warm-up.
    """
    untrained, labels = plan.measure_untrained(model, seed)
    with seeded(seed, plan.recipe.device):
        trainer = Trainer(copy.deepcopy(model), plan.recipe)
        loss = evaluate(trainer.model, plan.recipe, [plan.loaders.first_batch()]).loss
        trainer.begin_epoch()
        trainer.step(plan.loaders.first_batch())
    weights, state = list(trainer.model.parameters()), list(trainer.optimizer.state.values())
    norm = math.hypot(*(p.grad.norm().item() for p in weights if p.grad is not None))
    values = untrained | ({GRADIENT: norm} if math.isfinite(norm) else {})
    return Trial(
        untrained,
        labels,
        {"values": values, "hardware": plan.hardware | {"workers": plan.loaders.workers}},
        _DIVERGENCE_FACTOR * (1 + abs(loss)) if math.isfinite(loss) else math.inf,
        2 * bytes_by_device(weights).total() + bytes_by_device(state).total(),
    )
