"""Two remedies for a constant learning rate's inefficiency, beside the paper's schedules.

One is Polyak–Ruppert averaging, over an epoch. The other is SAGA's gradient memory, for each batch.
"""

from typing import Any, NamedTuple

from matplotlib.axes import Axes

from fmgd_torch.comparing.methods import LABELS, MODES
from fmgd_torch.comparing.style import PURPLE, SKY, VERMILION, method_line, new_figure
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.paper.studies.report import (
    REFERENCE_LINE,
    TITLES,
    WHOLE_SAMPLE,
    Report,
    Row,
    draw_estimates,
    estimate,
    plain_log_ticks,
    schedule_label,
)
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec, Simulations

# These factors scale the learning rate of variance reduction. On the paper's data, the logistic
# loss has about a fifth of the curvature of the other two losses, so it gets five times the rate.
_RATE_SCALES = {"linear": 1, "logistic": 5, "poisson": 1}
_SUMMARY_EPOCHS = (5, 60)
_LARGEST_RATIO_SHOWN = 2.5


class _Curve(NamedTuple):
    run: RunSpec
    average: bool
    style: dict[str, Any]


def runs(settings: StudySettings) -> list[RunSpec]:
    return [
        curve.run for family in settings.families(FAMILIES) for curve in _curves(settings, family)
    ]


def report(simulations: Simulations) -> Report:
    settings = simulations.settings
    epochs = range(1, settings.epochs + 1)
    families = settings.families(FAMILIES)
    figure, panels = new_figure(2, len(families))
    rows: list[Row] = []
    for column, family in enumerate(families):
        top, bottom = panels[column :: len(families)]
        for run, average, style in _curves(settings, family):
            errors = simulations.errors(run, average=average)
            ratios, distances = errors.mse_ratios, errors.numerical
            setting = {**run._asdict(), "average": average}
            # These two settings never vary in this study, so they get no column.
            del setting["optimizer"], setting["decay"]
            own = [
                {
                    **setting,
                    "epoch": epoch,
                    **estimate("mse_ratio", ratios[:, epoch - 1]),
                    **estimate("distance", distances[:, epoch - 1]),
                    "largest_distance": float(distances[:, epoch - 1].nan_to_num().max()),
                }
                for epoch in epochs
            ]
            # Variance reduction's MSE ratio is not drawn, as its early swings would hide the rest.
            if not run.variance_reduction:
                draw_estimates(top, own, "epoch", "mse_ratio", **style)
            draw_estimates(bottom, own, "epoch", "distance", **style)
            rows += own
        _label(top, bottom, family)
    columns = len(families) + (len(families) > 2)
    figure.legend(
        handles=panels[-1].lines, loc="outside lower center", ncols=columns, frameon=False
    )
    shown = {min(epoch, settings.epochs) for epoch in _SUMMARY_EPOCHS}
    return Report(figure, rows, [row for row in rows if row["epoch"] in shown])


def _curves(settings: StudySettings, family: str) -> list[_Curve]:
    def curve(run: RunSpec, label: str, *, average: bool = False, **style: Any) -> _Curve:
        label = f"{LABELS[run.method]}, {label}"
        return _Curve(run, average, {**method_line(run.method), "label": label, **style})

    constant = {method: RunSpec(family, method, settings.constant_lr) for method in MODES}
    rate = schedule_label(constant["fmgd"])
    curves = [curve(run, f"{rate}, averaged", average=True, zorder=3) for run in constant.values()]
    curves.append(curve(constant["fmgd"], f"{rate}, last iterate", linestyle=":"))
    # Both the paper's decay power and the largest one are drawn, because which of them is better
    # depends on the epoch.
    for power, colour in {max(settings.powers): SKY, settings.power: PURPLE}.items():
        run = RunSpec(family, "fmgd", settings.lr, power)
        curves.append(curve(run, schedule_label(run), color=colour))
    lr = settings.variance_reduction_lr * _RATE_SCALES[family]
    run = RunSpec(family, "fmgd", lr, variance_reduction=True)
    return [*curves, curve(run, "variance reduction", color=VERMILION)]


def _label(top: Axes, bottom: Axes, family: str) -> None:
    estimator = WHOLE_SAMPLE[family]
    top.axhline(1, **REFERENCE_LINE)
    top.set(
        title=f"{TITLES[family]} regression", xlabel="Epoch", ylabel=f"MSE / MSE of {estimator}"
    )
    top.set_xscale("log")
    plain_log_ticks(top.xaxis)
    # The y-axis is capped, because the first epochs' large ratios would flatten the later ones.
    ratios = top.dataLim
    top.set_ylim(max(ratios.ymin - 0.05, 0), min(ratios.ymax + 0.05, _LARGEST_RATIO_SHOWN))
    bottom.set(xlabel="Epoch", ylabel=f"Mean distance from {estimator}", yscale="log")
