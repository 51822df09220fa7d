"""Whether a model fits baskets, by the randomised probability integral transform.

With V uniform, ``P(Y < y) + V · P(Y = y)`` is exactly uniform when y is drawn from the law of Y,
atoms or not. So the transforms of all the baskets, whatever their laws, are one uniform sample.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.stats import kstest, kstwo

from dpptest._estimators.basket_laws import SIGNS, Observed
from dpptest._result import TestResult


@dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    """The outcome of testing a model on many baskets together.

    Attributes
    ----------
    statistic : float
        The Kolmogorov–Smirnov distance of the baskets' transforms from the uniform law.
    pvalue : float
        The chance of such a distance under the model, allowing for the error of its laws.
    rejection_rate : float
        The share of the testable baskets that ``test`` rejects. Unlike the two above, which are
        always about the model, it follows ``calibrate``.
    """

    statistic: float
    pvalue: float
    rejection_rate: float
    #: The share that the model's own p-values reject.
    _model_rate: float = field(repr=False)
    _pvalues: dict[str, np.ndarray] = field(repr=False)
    _alpha: float = field(repr=False)

    def plot(self, ax: Any = None) -> Any:
        """Draw the share of baskets rejected against the level, and return the matplotlib Axes.

        The model's curve is of randomised p-values, so it follows the diagonal if the model fits.
        """
        from dpptest._plots.calibration import plot_calibration

        return plot_calibration(self._pvalues, self._alpha, ax)


def goodness_of_fit(
    observed: Observed,
    alternative: str,
    alpha: float,
    rng: np.random.Generator,
    calibrated: TestResult | None,
) -> GoodnessOfFit:
    """Test the model on the testable baskets; ``calibrated`` is their conformal test, if any."""
    if not observed.groups:
        raise ValueError(
            "no basket is testable: the model rules out all their sizes; use a higher rank"
        )
    below, up_to, errors = _steps(observed)
    transforms = below + rng.random(len(below)) * (up_to - below)
    distance = float(kstest(transforms, "uniform", method="asymp").statistic)
    pvalue = float(kstwo.sf(max(distance - errors.mean(), 0.0), len(transforms)))

    rate = model_rate = _model_rejection_rate(observed, alternative, alpha)
    tails = [transforms if sign > 0 else 1 - transforms for sign in SIGNS[alternative]]
    pvalues = {"model, randomised": len(tails) * np.min(tails, axis=0)}
    if calibrated is not None:
        pvalues["calibrated"] = calibrated.pvalue[observed.testable]
        rate = float(np.mean(pvalues["calibrated"] <= alpha))
    return GoodnessOfFit(distance, pvalue, rate, model_rate, pvalues, float(alpha))


def _steps(observed: Observed) -> np.ndarray:
    """Return P(Y < y), P(Y ≤ y) and their absolute error, as rows over the testable baskets."""
    steps = np.empty((3, len(observed.totals)))
    for law, rows in observed.groups:
        table, totals = law._law.table, observed.totals[rows]
        steps[:2, rows] = table.below(totals, inclusive=False), table.below(totals)
        steps[2, rows] = law.error_estimate
    return steps[:, observed.testable]


def _model_rejection_rate(observed: Observed, alternative: str, alpha: float) -> float:
    """Return the share rejected, without the cost of the p-values that are far in the tails."""
    rejected = []
    for law, rows in observed.groups:
        lower, upper = law.test([], alternative, alpha).threshold
        totals = law._law.snapped(observed.totals[rows], 1)
        rejected.append((totals < lower) | (totals > upper))
    return float(np.concatenate(rejected).mean())
