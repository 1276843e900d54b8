"""Running every method and replication of a comparison, and gathering the results."""

import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from torch import nn
from tqdm.auto import tqdm

from fmgd_torch.comparing.checkpoints import remove_scratch_files
from fmgd_torch.comparing.history import History, RunKey
from fmgd_torch.comparing.plan import Plan
from fmgd_torch.comparing.preflight import Trial, preflight
from fmgd_torch.comparing.processes import on_first_rank
from fmgd_torch.comparing.records import Row, write_run
from fmgd_torch.comparing.replications import notes_on_replications
from fmgd_torch.comparing.results import Comparison
from fmgd_torch.comparing.row_log import RowLog
from fmgd_torch.comparing.runs import TrainingRun
from fmgd_torch.comparing.verdict import judge, unfinished_verdict
from fmgd_torch.utils.ranks import current_ranks

# Methods take turns, an epoch each, if holding them all at once needs at most this much extra
# memory. Otherwise each method trains to its end before the next one starts.
_SPARE_BYTES = 1 << 29


def run_all(plan: Plan, saved: Mapping[RunKey, History]) -> Comparison:
    """Train every method in every replication, going on from the `saved` runs in `plan.out`."""
    model = plan.build_model(0)
    plan, trial = preflight(plan, model, saved)
    notes = notes_on_replications(plan, model)
    experiment = _Experiment(plan, trial, saved)
    try:
        experiment.train(model)
    except BaseException:
        experiment.save_curves_so_far()
        raise
    result = experiment.result(notes)
    if plan.out:
        on_first_rank(partial(result.save, plan.out))
    return result


class _Experiment:
    """Trains all runs and holds their histories, in the order of the result's rows."""

    def __init__(self, plan: Plan, trial: Trial, saved: Mapping[RunKey, History]) -> None:
        self._plan, self._trial, settings = plan, trial, plan.settings
        self._methods, self._replications = settings["methods"], range(settings["replications"])
        keys = [(method, number) for number in self._replications for method in self._methods]
        self._histories = {key: saved.get(key) or History() for key in keys}
        # Checkpoints omit these settings, because a run does not depend on which other methods and
        # replications share its folder.
        others = ("methods", "replications", "seeds")
        own_settings = {key: value for key, value in settings.items() if key not in others}
        for history in self._histories.values():
            history.settings, history.probe = own_settings, trial.probe
        self._untrained: list[Row] = []
        self._log = RowLog(plan.out, plan.callback)

    def train(self, first_model: nn.Module) -> None:
        plan, methods = self._plan, self._methods
        on_first_rank(self._begin_files)
        groups = [methods] if on_first_rank(self._can_take_turns) else [[name] for name in methods]
        with tqdm(
            total=self._steps_left(), unit="batch", disable=not plan.progress, mininterval=0.5
        ) as bar:
            start = partial(TrainingRun, plan, self._trial.loss_limit, self._log, bar)
            for replication in self._replications:
                model = plan.build_model(replication) if replication else first_model
                # The progress bar is cleared, because it still shows the previous run's losses.
                bar.set_postfix(refresh=False)
                bar.set_description("Measuring the untrained model")
                self._note_untrained(model, replication)
                for group in groups:
                    keys = [(method, replication) for method in group]
                    _train_in_turns(
                        start(model, key, self._histories[key])
                        for key in keys
                        if not self._histories[key].is_finished(plan.settings["epochs"])
                    )

    def result(self, notes: list[str]) -> Comparison:
        plan, histories = self._plan, self._histories
        clocks = {
            method: [histories[method, number].clock for number in self._replications]
            for method in self._methods
        }
        verdict = judge(
            self._rows(),
            clocks,
            plan.settings,
            plan.loaders,
            plan.criterion,
            untrained=self._untrained,
            labels=self._trial.labels,
            notes=notes,
        )
        return Comparison(self._rows(), plan.settings, plan.hardware, verdict, self._step_rows())

    def save_curves_so_far(self) -> None:
        """Save an interrupted run's curves, with no collective: other ranks may have exited."""
        plan, rows, step_rows = self._plan, self._rows(), self._step_rows()
        if plan.out and current_ranks()[0] == 0 and (rows or step_rows):
            verdict = self._unfinished_verdict()
            # A failure to save must not hide the exception that stopped the run.
            with suppress(OSError):
                Comparison(rows, plan.settings, plan.hardware, verdict, step_rows).save(plan.out)

    def _begin_files(self) -> None:
        if not (out := self._plan.out):
            return
        if self._plan.progress and self._rows():
            print(f"Taking the epochs that are already done from {out}", file=sys.stderr)
        remove_scratch_files(out)
        verdict = self._unfinished_verdict()
        write_run(out, self._plan.settings, hardware=self._plan.hardware, verdict=verdict)
        self._log.begin(self._step_rows())

    def _note_untrained(self, model: nn.Module, replication: int) -> None:
        histories = [self._histories[method, replication] for method in self._methods]
        untrained = next((history.untrained for history in histories if history.untrained), None)
        if untrained is None:
            trial = self._trial
            measures = self._plan.measure_untrained(model)[0] if replication else trial.untrained
            untrained = measures | {"labels": trial.labels.total}
        for history in histories:
            history.untrained = untrained
        self._untrained.append(untrained)

    def _can_take_turns(self) -> bool:
        cache_bytes, other_runs = self._plan.loaders.cache_bytes, len(self._methods) - 1
        return cache_bytes is not None and (
            other_runs * self._trial.run_bytes + cache_bytes <= _SPARE_BYTES
        )

    def _steps_left(self) -> int:
        epochs, steps = self._plan.settings["epochs"], self._plan.loaders.steps
        return sum(
            (epochs - len(history.rows)) * steps[method]
            for (method, _), history in self._histories.items()
            if not history.is_finished(epochs)
        )

    def _unfinished_verdict(self) -> dict[str, Any]:
        plan = self._plan
        return unfinished_verdict(plan.settings, plan.loaders, plan.criterion, self._untrained)

    def _rows(self) -> list[Row]:
        return [row for history in self._histories.values() for row in history.rows]

    def _step_rows(self) -> list[Row]:
        return [row for history in self._histories.values() for row in history.step_rows]


def _train_in_turns(runs: Iterable[TrainingRun]) -> None:
    """Train the runs to their ends, always giving the next epoch to the one furthest behind.

    The runs are referenced only here, so their models can be freed when this function returns.
    """
    runs = list(runs)
    while unfinished := [run for run in runs if not run.finished]:
        min(unfinished, key=lambda run: len(run.history.rows)).train_epoch()
