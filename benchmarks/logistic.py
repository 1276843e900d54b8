"""A logistic regression on 1,000,000 × 50 in float32: one epoch, and a whole fit."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from glum import GeneralizedLinearRegressor
from sklearn.linear_model import LogisticRegression, SGDClassifier

from benchmarks.data import BATCH_SIZE
from benchmarks.racing import Ratio, race, ratio
from fmgd_torch import fit
from fmgd_torch.glm.fitting.passes import FusedPasses
from fmgd_torch.glm.fitting.rows import BatchGroup, between, held
from fmgd_torch.paper.studies.data import generate

# Each other solver is timed at the loosest tolerance that brings it within this many standard
# errors of the optimum.
_ACCURACY = 0.01


def logistic(scratch: Path, real_photos: Path, rounds: int) -> Iterator[Ratio]:
    x, y, _ = generate("logistic", num_samples=1_000_000)
    x, y = x.float().numpy(), y.numpy()
    yield from _epoch(x, y, rounds)
    yield from _whole_fit(x, y, rounds)


def _epoch(x: Any, y: Any, rounds: int) -> Iterator[Ratio]:
    rows = held(BatchGroup(x, y, between(np.arange(0, len(x) + 1, BATCH_SIZE))))
    passes, width = FusedPasses("logistic", np.zeros(x.shape[1])), x.shape[1] + 1
    sgd = SGDClassifier(
        "log_loss", penalty=None, learning_rate="constant", eta0=1e-5, shuffle=False
    )
    sgd.partial_fit(x[:100], y[:100], classes=[0, 1])
    contenders = {
        "ours": partial(passes.epoch, rows, np.zeros(width), 1e-5 * np.eye(width)),
        "SGDClassifier, unshuffled": partial(sgd.partial_fit, x, y),
        "one plain pass, x.max()": x.max,
    }
    seconds = race("Logistic epoch", contenders, 3 * rounds)
    for peer in ("SGDClassifier", "one plain pass"):
        yield ratio("Logistic epoch", seconds, peer)


def _whole_fit(x: Any, y: Any, rounds: int) -> Iterator[Ratio]:
    ours = partial(fit, x, y, family="logistic", progress=False)
    result = ours()
    # The reference optimum comes from an independent solver, which runs in float64.
    newton = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10)
    optimum = newton.fit(x.astype(np.float64), y).coef_[0]
    names = [name for name in result.coefficients if name != "intercept"]
    scale = np.array([result.standard_errors[name] for name in names])

    def error(slopes: Any) -> float:
        return np.abs((np.ravel(slopes) - optimum) / scale).max()

    slopes = [result.coefficients[name] for name in names]
    print(f"ours: {error(slopes):.1g} standard errors from the optimum")
    contenders = {"ours": ours}
    peers = {
        "lbfgs": lambda tol: LogisticRegression(C=np.inf, tol=tol),
        "glum": lambda tol: GeneralizedLinearRegressor(
            family="binomial", alpha=0, gradient_tol=tol
        ),
    }
    for name, make in peers.items():
        errors = {}
        for tolerance in (1e-3, 1e-4, 1e-5, 1e-6):
            errors[tolerance] = error(make(tolerance).fit(x, y).coef_)
            if errors[tolerance] <= _ACCURACY:
                break
        # A solver that never reaches `_ACCURACY` is timed at the tolerance that came closest.
        best = min(errors, key=errors.get)
        print(f"{name}, tol={best:g}: {errors[best]:.1g} standard errors from the optimum")
        contenders[name] = partial(make(best).fit, x, y)
    default = LogisticRegression(C=np.inf)
    print(f"default lbfgs: {error(default.fit(x, y).coef_):.1g} standard errors from the optimum")
    contenders["default lbfgs"] = partial(default.fit, x, y)
    seconds = race("Logistic fit", contenders, rounds)
    for name in (*peers, "default lbfgs"):
        yield ratio("Whole logistic fit", seconds, name)
