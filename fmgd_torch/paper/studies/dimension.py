"""Linear regression as p grows to past the batch size, with N and the batch size held still."""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from fmgd_torch.comparing.methods import MODES
from fmgd_torch.comparing.style import BLACK, VERMILION, new_figure
from fmgd_torch.glm.theory import ConditionError
from fmgd_torch.glm.theory.optimum import gram
from fmgd_torch.paper.studies.efficiency import draw_excess, excess_summary, paired_row
from fmgd_torch.paper.studies.report import (
    REFERENCE_LINE,
    Report,
    Row,
    label_ticks,
    schedule_label,
)
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec, Simulations


def report(settings: StudySettings, *, progress: bool) -> Report:
    settings = settings.for_sweep()
    dimensions = sorted(p for p in settings.dimensions if p < settings.num_samples)
    if not dimensions:
        raise ValueError(
            f"OLS needs fewer features than num_samples={settings.num_samples}, but dimensions "
            f"are {settings.dimensions}. Lower them, or raise num_samples."
        )
    # This copy is made only to validate the largest dimension before the slow simulations.
    replace(settings, num_features=dimensions[-1])
    schedules = (settings.constant_lr, 0.0), (settings.lr, settings.power)
    runs = [RunSpec("linear", method, *schedule) for schedule in schedules for method in MODES]
    rows: list[Row] = []
    for p in tqdm(dimensions, desc="dimension", unit="p", disable=not progress):
        simulations = Simulations(replace(settings, num_features=p), runs, progress=False)
        predicted = _predictions(simulations)
        rows += [{"num_features": p, **paired_row(simulations, run), **predicted} for run in runs]
    summary = excess_summary(rows, ("num_features", "largest_stable_lr", "lr", "power"))
    return Report(_draw(rows, settings), rows, summary, {"replications": settings.replications})


def _predictions(simulations: Simulations) -> Row:
    """What the theory says of FMGD at the constant learning rate, on the first design."""
    problem, (x, _, _) = simulations.least_squares(), simulations.draw("linear", 0)
    row: Row = {
        "largest_stable_lr": problem.largest_stable_rate(),
        "gradient_descent_lr": 2 / float(torch.linalg.eigvalsh(gram(x))[-1]),
    }
    for name, covariance in (
        ("exact", problem.covariance),
        ("expansion", problem.covariance_expansion),
    ):
        row[f"{name}_fmgd_excess"] = None
        # The prediction stays None if FMGD diverges at this learning rate. The expansion of Theorem
        # 2 also stays None if the batches are not all of one size.
        with suppress(ConditionError):
            ratio = covariance(simulations.settings.constant_lr).mse_ratio
            row[f"{name}_fmgd_excess"] = math.log(ratio)
    return row


def _draw(rows: list[Row], settings: StudySettings) -> Figure:
    figure, (constant, decaying, limits) = new_figure(1, 3)
    for panel, decays in (constant, False), (decaying, True):
        own = [row for row in rows if bool(row["power"]) == decays]
        draw_excess(panel, own, "num_features")
        panel.set_title(schedule_label(RunSpec("linear", "fmgd", own[0]["lr"], own[0]["power"])))
    by_dimension = {row["num_features"]: row for row in rows}
    for panel, name, label, colour in (
        (constant, "exact_fmgd_excess", "FMGD, exact", BLACK),
        (constant, "expansion_fmgd_excess", "FMGD, Theorem 2", VERMILION),
        (limits, "gradient_descent_lr", r"Theorem 1's $2/\lambda_1$", VERMILION),
        (limits, "largest_stable_lr", "FMGD, exact", BLACK),
    ):
        values = [row[name] for row in by_dimension.values()]
        panel.plot(list(by_dimension), values, color=colour, linewidth=1, label=label)
    limits.set(title="Stability", ylabel="Largest stable learning rate", xscale="log", ylim=0)
    label_ticks(limits, list(by_dimension))
    for panel in constant, decaying, limits:
        panel.axvline(settings.batch_size, **REFERENCE_LINE)
        panel.set_xlabel(f"Features $p$, with batches of {settings.batch_size}")
    limits.legend(frameon=False, fontsize="small", loc="lower left")
    figure.legend(
        *constant.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    return figure
