"""What each study asks and how to read its answer, for above its table and its figure."""

import textwrap

from fmgd_torch.paper.studies.settings import Study

_EXCESS = "Excess ln MSE is that above the exact fit's on all samples: 0.05 is about 5% more error."
_LOG_MSE = "ln MSE is the log of the coefficients' mean squared error, so lower is better."
# These studies' tables give the excess ln MSE, but their figures draw plain ln MSE, as the paper
# does, so the figures need another caption.
_DRAW_LOG_MSE = ("constant-rate", "schedules", "glm")
_EARLY = "A method beats the exact fit only by stopping before it converges."
_CAPTIONS: dict[Study, str] = {
    "constant-rate": f"How accurate is each method at a constant learning rate? {_EXCESS}",
    "schedules": f"How accurate is each method when the learning rate decays? {_EXCESS}",
    "convergence": (
        "How does the error fall by epoch? Numerical error is the distance from the exact fit, and "
        "estimation error that from the true coefficients."
    ),
    "glm": f"Does decay work for logistic and Poisson regression too? {_EXCESS} {_EARLY}",
    "sampling-cost": (
        "How long does an epoch from disk take? Packing is counted in sFMGD epochs on the CSV, "
        "and the paper says that it takes two at most."
    ),
    "theory": (
        "Do the paper's theorems predict the simulation? A bound holds if it lies above the error, "
        "however far."
    ),
    "beyond": (
        "Do averaging and variance reduction make up for a constant learning rate? An MSE ratio of "
        f"1 is the exact fit's. {_EARLY} The figure leaves out variance reduction's ratio, which "
        "swings at first."
    ),
    "stratified": (
        "Are stratified batches better than random ones? A change below 0 says yes. The share is "
        "that of the rarer class."
    ),
    "optimizers": (
        f"Does the ranking hold under other optimizers? {_EXCESS} {_EARLY} In the figure, a cross "
        "marks a setting whose mean leaves out diverged replications. The largest are cut off."
    ),
    "dimension": (
        f"Does the ranking hold as features outnumber a batch's samples? {_EXCESS} The figure's "
        "upright dotted line is the batch size."
    ),
}


def caption(study: Study, width: int, note: str | None = None, *, of_figure: bool = False) -> str:
    """Return a study's caption, in lines of up to `width` characters."""
    text = _CAPTIONS[study]
    if of_figure and study in _DRAW_LOG_MSE:
        text = text.replace(_EXCESS, _LOG_MSE)
    return textwrap.fill(f"{study}: {text} {note or ''}", width)
