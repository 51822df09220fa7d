"""The law that each basket's total is compared with, and the model's own test of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dpptest._errors import AccuracyWarning, InvalidKernelError, warn
from dpptest._laws.choose import DEFAULT_GOAL, Values
from dpptest._model.dpp import DPP
from dpptest._progress import progress
from dpptest._result import TestResult
from dpptest._statistic import LinearStatistic

#: The tails that each alternative tests: 1 is the lower tail of Y, and −1 that of −Y.
SIGNS = {"less": (1,), "greater": (-1,), "two-sided": (1, -1)}

#: Totals of prices are rounded to the prices' decimals if those are this few, and if a price
#: has so few digits that the rounding of a sum stays far below the last one.
_MOST_DECIMALS, _MOST_UNITS = 6, 2.0**32


@dataclass(frozen=True, eq=False)
class Observed:
    """Baskets reduced to their totals, and grouped by the law that they are compared with."""

    sizes: np.ndarray
    totals: np.ndarray
    #: A bound on the rounding in each total.
    rounding: np.ndarray
    #: Pairs of a law and its rows. A basket that is in none is untestable.
    groups: list[tuple[LinearStatistic, np.ndarray]]
    by_size: bool

    @property
    def testable(self) -> np.ndarray:
        found = np.zeros(len(self.sizes), dtype=bool)
        for _, rows in self.groups:
            found[rows] = True
        return found

    def gather(
        self,
        test: Callable[[LinearStatistic, np.ndarray], tuple[np.ndarray, np.ndarray, tuple]],
        alternative: str,
        alpha: float,
    ) -> TestResult:
        """Return one result from the statistics, p-values and thresholds of ``test(law, rows)``."""
        statistic, pvalue = self.totals.copy(), np.full(len(self.sizes), np.nan)
        lower, upper = np.full(len(pvalue), -np.inf), np.full(len(pvalue), np.inf)
        for law, rows in self.groups:
            statistic[rows], pvalue[rows], (lower[rows], upper[rows]) = test(law, rows)
        shared = not self.by_size and len(self.groups) == 1 and self.testable.all()
        threshold = (float(lower[0]), float(upper[0])) if shared else (lower, upper)
        reduced = self.groups[0][0].approximation_error if self.groups else None
        reject = pvalue <= alpha
        return TestResult(statistic, pvalue, threshold, reject, float(alpha), alternative, reduced)


class BasketLaws:
    """The law of the total under a model, or its laws given each size, built when first needed."""

    def __init__(self, dpp: DPP, values: np.ndarray, nonempty: bool, by_size: bool) -> None:
        self.model = dpp.condition(nonempty=True) if nonempty else dpp
        self.nonempty, self.by_size = nonempty, by_size
        self._values = Values(self.model._process, values, shared=True)
        self._given_size: dict[int, LinearStatistic | None] = {}

    @cached_property
    def overall(self) -> LinearStatistic:
        """The law over baskets of every size."""
        return LinearStatistic(self.model, self._values.given)

    def given_size(self, size: int) -> LinearStatistic | None:
        """Return the law among baskets of one size, or None if the model has none of that size."""
        if size not in self._given_size:
            try:
                model = self.model.condition(size=size)
            except InvalidKernelError:
                raise
            except ValueError:
                self._given_size[size] = None
            else:
                self._given_size[size] = LinearStatistic._sharing(model, self._values)
        return self._given_size[size]

    def observe(self, baskets: sparse.csr_array) -> Observed:
        """Return the totals of the rows of a 0/1 matrix, each with its law."""
        # Prices that came in single precision are decimals again here, as they are in the laws.
        sizes, values = np.diff(baskets.indptr), self._values.family.values
        rounding = (sizes + 4) * np.finfo(float).eps * (baskets @ np.abs(values))
        groups = [(law, rows) for law, rows in self._groups(sizes) if law is not None and len(rows)]
        return Observed(sizes, _totals(baskets, values), rounding, groups, self.by_size)

    def _groups(self, sizes: np.ndarray) -> list[tuple[LinearStatistic | None, np.ndarray]]:
        if not self.by_size:
            return [(self.overall, np.flatnonzero(sizes >= self.nonempty))]
        groups, distinct = [], np.unique(sizes).tolist()
        with progress(len(distinct), "Conditioning on size", unit="size") as bar:
            for size in distinct:
                groups.append((self.given_size(size), np.flatnonzero(sizes == size)))
                bar.update()
        return groups


def model_test(observed: Observed, alternative: str, alpha: float) -> TestResult:
    """Test each basket against its law, and warn if the error of a law could change a verdict."""

    def test(law: LinearStatistic, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple]:
        result = law.test(observed.totals[rows], alternative, alpha)
        return result.statistic, result.pvalue, result.threshold

    result = observed.gather(test, alternative, alpha)
    if observed.by_size:
        _warn_of_doubts(observed, result)
    return result


def _warn_of_doubts(observed: Observed, result: TestResult) -> None:
    errors = np.zeros(len(observed.sizes))
    for law, rows in observed.groups:
        if law.error_estimate > DEFAULT_GOAL.acceptable:
            errors[rows] = len(SIGNS[result.alternative]) * law.error_estimate
    if (doubtful := np.abs(result.pvalue - result.alpha) < errors).any():
        warn(
            f"the p-values of baskets of size {np.unique(observed.sizes[doubtful]).tolist()} are "
            f"accurate to about {errors[doubtful].max():.2g}, and {doubtful.sum()} of them lie "
            "that close to alpha; calibrated p-values do not depend on this error",
            AccuracyWarning,
        )


def _totals(baskets: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Return the sums of the values, such that prices of 0.1 and 0.2 make 0.3."""
    totals = baskets @ values
    for decimals in range(_MOST_DECIMALS + 1):
        if np.abs(values).max() > _MOST_UNITS / 10**decimals:
            break
        if np.array_equal(np.round(values, decimals), values):
            return np.round(totals, decimals) + 0.0
    return totals
