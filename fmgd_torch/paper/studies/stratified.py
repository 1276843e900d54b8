"""Stratified batches beside random ones, on the paper's logistic model with a rare class.

An intercept makes the class rare, and is fitted too. Both partitions of a replication see the same
data, so their differences are paired.
"""

from itertools import product
from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from torch import Tensor
from tqdm import tqdm

from fmgd_torch.batching import stratified_batches
from fmgd_torch.chosen_partition import AnyPartition, ChosenPartition
from fmgd_torch.comparing.style import BLUE, VERMILION, new_figure
from fmgd_torch.datasets.even_batches import even_partition
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.theory.optimum import find_optimum
from fmgd_torch.paper.studies.data import generate
from fmgd_torch.paper.studies.engine import chunks, train
from fmgd_torch.paper.studies.report import REFERENCE_LINE, Report, Row, estimate, schedule_label
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec, polynomial, refuse_divergence
from fmgd_torch.utils.devices import choose_device
from fmgd_torch.utils.seeding import derive_seed

# On the paper's data, the first intercept gives balanced classes, as in the paper, and the second
# gives a rare class of about 2%.
INTERCEPTS = (0.0, -4.5)
# With a rare class, the loss has about a tenth of the curvature that it has with balanced classes.
# So each learning rate is also tried at ten times its size.
_RATE_SCALES = (1, 10)
_MEASURES = {"mse": "MSE", "distance": "Squared distance from the MLE"}


class _Outcome(NamedTuple):
    """One replication's squared errors, or many with replications first.

    Attributes:
        mse: From the true θ: (random, stratified) × runs × (last, average).
        distance: From the MLE, likewise.
    """

    mse: Tensor
    distance: Tensor
    mle_mse: Tensor
    share: Tensor


def report(settings: StudySettings, *, progress: bool) -> Report:
    device = choose_device(settings.device, float64=True)
    runs = [
        RunSpec("logistic", "fmgd", scale * lr, power)
        for scale in _RATE_SCALES
        for lr, power in ((settings.constant_lr, 0.0), (settings.lr, settings.power))
    ]
    values_each = 3 * settings.num_samples * (settings.num_features + 1)
    figure, panels = new_figure(1, len(_MEASURES))
    rows: list[Row] = []
    total = len(INTERCEPTS) * settings.replications
    with tqdm(desc="stratified", total=total, unit="replication", disable=not progress) as bar:
        for intercept in INTERCEPTS:
            pieces = []
            for chunk in chunks(settings.replications, values_each, device):
                pieces.append(_simulate(settings, intercept, runs, chunk, device))
                bar.update(len(chunk))
            rows += _rows(_Outcome(*map(torch.cat, zip(*pieces, strict=True))), intercept, runs)
    for panel, measure in zip(panels, _MEASURES, strict=True):
        _draw(panel, rows, measure)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return Report(figure, rows, rows)


def _simulate(
    settings: StudySettings,
    intercept: float,
    runs: list[RunSpec],
    chunk: range,
    device: torch.device,
) -> _Outcome:
    family, size = FAMILIES["logistic"], settings.num_samples
    draws = []
    random: list[AnyPartition] = []
    stratified: list[AnyPartition] = []
    for replication in chunk:
        data_seed, seed = (derive_seed(settings.seed, replication, key) for key in (0, 1))
        x, y, theta = generate(
            "logistic",
            num_samples=size,
            num_features=settings.num_features,
            seed=data_seed,
            intercept=intercept,
        )
        draws.append((x, y, theta, find_optimum(family, x, y)))
        random.append(like := even_partition(size, settings.batch_size, seed=seed))
        batches = stratified_batches(y, like.batch_size, num_batches=like.num_batches, seed=seed)
        stratified.append(ChosenPartition.of(size, batches))
    x, y, theta, optimum = (torch.stack(column).to(device) for column in zip(*draws, strict=True))
    rates = torch.stack([polynomial(run.lr, run.power, settings.epochs) for run in runs])
    finals = []
    for partitions in (random, stratified):
        *_, final = train(family, x, y, partitions, rates)
        finals.append(torch.stack(final, 2))
    estimates = torch.stack(finals, 1)
    mse, distance = (
        (estimates - target[:, None, None, None]).square().sum(-1) for target in (theta, optimum)
    )
    for run, squares in zip(runs, mse.unbind(2), strict=True):
        refuse_divergence(run, squares.sqrt())
    return _Outcome(mse, distance, (optimum - theta).square().sum(-1), y.mean(1))


def _rows(outcome: _Outcome, intercept: float, runs: list[RunSpec]) -> list[Row]:
    """For each estimate: its excess ln MSE on random batches, and what stratifying changes."""
    rows = []
    for (number, run), average in product(enumerate(runs), (False, True)):
        mse, distance = (errors[:, :, number, int(average)].log() for errors in outcome[:2])
        paired = {
            "excess": mse[:, 0] - outcome.mle_mse.log(),
            "mse_change": mse[:, 1] - mse[:, 0],
            "distance_change": distance[:, 1] - distance[:, 0],
        }
        row: Row = {"intercept": intercept, "share": float(outcome.share.mean())}
        row |= {"lr": run.lr, "power": run.power, "average": average}
        for name, values in paired.items():
            row |= estimate(name, values)
        rows.append(row)
    return rows


def _draw(panel: Axes, rows: list[Row], measure: str) -> None:
    for intercept, colour, shift in zip(INTERCEPTS, (BLUE, VERMILION), (-0.15, 0.15), strict=True):
        own = [row for row in rows if row["intercept"] == intercept]
        panel.errorbar(
            [row[f"{measure}_change"] for row in own],
            [place + shift for place in range(len(own))],
            xerr=[2 * (row[f"{measure}_change_se"] or 0) for row in own],
            fmt="s" if intercept else "o",
            markersize=4,
            color=colour,
            label=f"A class of {own[0]['share']:.0%}",
        )
    labels = [
        schedule_label(RunSpec("logistic", "fmgd", row["lr"], row["power"]))
        + (", averaged" if row["average"] else "")
        for row in own
    ]
    panel.set_yticks(range(len(own)), labels)
    panel.invert_yaxis()
    panel.axvline(0, **REFERENCE_LINE)
    panel.set(title=_MEASURES[measure], xlabel="Change in its log, ± 2 standard errors")
