"""Conformal p-values: the rank of a basket's surprise among baskets that the fit did not see.

A new basket that is at most as surprising as m of n calibration baskets has the p-value
``(m + 1) / (n + 1)``. If the baskets are exchangeable this is valid for any measure of surprise,
so neither the model's misfit nor the error of its laws can raise the rate of false alarms.
"""

import numpy as np
from scipy.special import logit

from dpptest._errors import warn
from dpptest._estimators.basket_laws import SIGNS, Observed
from dpptest._laws.base import Law
from dpptest._laws.testing import tied_to_thresholds
from dpptest._result import TestResult
from dpptest._statistic import LinearStatistic

#: Tails are followed down to this probability, which needs no tilted inversion.
_FOLLOWED = 1e-3

#: Probabilities that agree to this many decimals are equal, as in the two tails of a binomial.
_DECIMALS = 10


class _Tail:
    """The surprise of a low value of ``U = sign · Y``: minus the log-odds of P(U ≤ u).

    Beyond the outer quantiles it goes on in a straight line, as it would for a logistic law.
    So it still orders outliers whose probability underflows, or is 0.
    """

    def __init__(self, statistic: LinearStatistic, sign: int) -> None:
        self.sign, self.table = sign, statistic._law.oriented(sign)
        quantiles = self.table.quantile(np.array([_FOLLOWED, 0.5, 1 - _FOLLOWED]))
        self.low, self.high = quantiles[::2]
        widths = np.diff(quantiles)
        fallback = widths.max() or np.abs(statistic._values.given).max() or 1.0
        self.units = np.where(widths > 0, widths, fallback) / logit(1 - _FOLLOWED)

    def surprise(self, u: np.ndarray) -> np.ndarray:
        u = self.table.atom_at(u)[0]
        chances = self.table.below(u).round(_DECIMALS).clip(_FOLLOWED, 1 - _FOLLOWED)
        below, above = (self.low - u).clip(0), (u - self.high).clip(0)
        return below / self.units[0] - logit(chances) - above / self.units[1]

    def of_totals(self, totals: np.ndarray, benefit: np.ndarray) -> np.ndarray:
        """Return the surprise of totals, after moving those that are not atoms by ``benefit``."""
        u, atoms = self.table.atom_at(self.sign * totals)
        return self.surprise(np.where(atoms > 0, u, u + benefit))

    def threshold(self, cutoff: float) -> float:
        """Return the most extreme total whose surprise is at most the cutoff."""
        if np.isinf(cutoff):
            return -self.sign * np.inf
        reach = (abs(cutoff) + 1) * self.units.max()
        wide = Law("", self.table, (self.low - reach, self.high + reach))
        least = wide.search(lambda u, _: self.surprise(u) <= cutoff, 1, 1)[0]
        return self.sign * float(least) + 0.0


class Calibration:
    """The surprises of the calibration baskets, in both tails."""

    def __init__(self, observed: Observed) -> None:
        # Rounding counts against these baskets and for those tested, so that ties stay ties.
        testable = observed.testable
        self._sides = {sign: _side(observed, sign, -1)[testable] for sign in (1, -1)}
        self.count = int(testable.sum())

    def test(
        self, observed: Observed, alternative: str, alpha: float, own: bool = False
    ) -> TestResult:
        """Test new baskets or, if ``own``, each calibration basket against all the others."""
        signs = SIGNS[alternative]
        ranked = np.sort(_combined([self._sides[sign] for sign in signs]))
        pvalues = self._pvalues(own)
        # A basket is rejected if fewer than this many calibration baskets are as surprising.
        needed = np.count_nonzero(pvalues <= alpha)
        cutoff = ranked[-needed] if needed and self.count else np.inf
        matched = self.count - np.searchsorted(ranked, surprises(observed, alternative))

        def test(law: LinearStatistic, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple]:
            lower, upper = (
                _Tail(law, sign).threshold(cutoff if sign in signs else np.inf) for sign in (1, -1)
            )
            pvalue = pvalues[matched[rows]]
            statistic = tied_to_thresholds(observed.totals[rows], pvalue <= alpha, lower, upper)
            return statistic, pvalue, (lower, upper)

        return observed.gather(test, alternative, alpha)

    def warn_if_powerless(self, alpha: float, own: bool = False) -> None:
        """Warn if even the most surprising basket could not be rejected."""
        if self._pvalues(own)[0] > alpha:
            warn(
                f"no basket can be rejected at alpha={alpha:g}: that takes "
                f"{np.ceil(1 / alpha) - (not own):.0f} testable baskets to calibrate on, and there "
                f"are {self.count}; use more baskets, a larger alpha or no calibration"
            )

    def _pvalues(self, own: bool) -> np.ndarray:
        """Return the p-value of a basket that 0, 1, ... calibration baskets match in surprise."""
        return (np.arange(self.count + 1) + (not own)).clip(1) / max(self.count + (not own), 1)


def surprises(observed: Observed, alternative: str) -> np.ndarray:
    """Return the conformal score of each basket, which is NaN if it is untestable."""
    return _combined([_side(observed, sign, 1) for sign in SIGNS[alternative]])


def _side(observed: Observed, sign: int, leniency: int) -> np.ndarray:
    result = np.full(len(observed.totals), np.nan)
    for law, rows in observed.groups:
        benefit = leniency * observed.rounding[rows]
        result[rows] = _Tail(law, sign).of_totals(observed.totals[rows], benefit)
    return result


def _combined(sides: list[np.ndarray]) -> np.ndarray:
    """Return the larger surprise. With two tails, a median is as unsurprising as can be."""
    return sides[0] if len(sides) == 1 else np.maximum(*sides).clip(0)
