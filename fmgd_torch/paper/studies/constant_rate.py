"""Box plots of ln MSE at constant learning rates, for the linear model."""

from matplotlib.axes import Axes
from torch import Tensor

from fmgd_torch.comparing.methods import LABELS, MODES
from fmgd_torch.comparing.style import BLACK, COLOURS, new_figure
from fmgd_torch.paper.studies.efficiency import constant_runs, efficiency_row, excess_summary
from fmgd_torch.paper.studies.report import Report, Row, schedule_label
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.paper.studies.simulations import RunSpec, Simulations


def runs(settings: StudySettings) -> list[RunSpec]:
    return constant_runs(settings, "linear")


def report(simulations: Simulations) -> Report:
    rates = simulations.settings.rates
    figure, panels = new_figure((len(rates) + 1) // 2, min(len(rates), 2))
    rows: list[Row] = []
    for panel, lr in zip(panels, rates, strict=False):
        errors = {method: simulations.errors(RunSpec("linear", method, lr)) for method in MODES}
        log_mse = {method: errors[method].log_mse for method in MODES}
        log_mse["ols"] = errors["fmgd"].whole_sample_log_mse
        if panel is not panels[0]:
            panel.sharey(panels[0])
        _draw_boxes(panel, log_mse)
        title = f"Learning rate {schedule_label(RunSpec('linear', 'fmgd', lr))}"
        panel.set(title=title, xlabel="Estimator", ylabel="ln MSE")
        rows += [
            {"lr": lr, "method": method, "replication": replication, "log_mse": value}
            for method, values in log_mse.items()
            for replication, value in enumerate(values.tolist())
        ]
    for spare in panels[len(rates) :]:
        spare.remove()
    means = [efficiency_row(simulations, run) for run in runs(simulations.settings)]
    return Report(figure, rows, excess_summary(means))


def _draw_boxes(panel: Axes, log_mse: dict[str, Tensor]) -> None:
    drawn = panel.boxplot(
        [values[~values.isnan()].numpy() for values in log_mse.values()],
        widths=0.55,
        patch_artist=True,
        medianprops={"color": BLACK},
        flierprops={"markersize": 3},
    )
    for box, method in zip(drawn["boxes"], log_mse, strict=True):
        box.set_facecolor(COLOURS.get(method, "white"))
    panel.set_xticks(range(1, len(log_mse) + 1), [LABELS.get(name, "OLS") for name in log_mse])
    panel.grid(False, axis="x")
