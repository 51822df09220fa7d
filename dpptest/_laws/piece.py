"""One part of a mixture, which is solved only when something asks about it."""

from functools import cached_property

import numpy as np

from dpptest._inversion.adaptive import Goal
from dpptest._inversion.table import Table
from dpptest._laws.ladder import Ladder
from dpptest._laws.solve import Solution, solve
from dpptest._laws.support import rounding, support
from dpptest._transform.total import Total


class Piece:
    """A statistic with its weight; see `solve` for ``extra`` and ``dyadic``."""

    def __init__(
        self, log_weight: float, total: Total, goal: Goal, extra: float, dyadic: bool
    ) -> None:
        self.log_weight, self.weight = log_weight, float(np.exp(log_weight))
        self.total, self.goal, self.extra, self.dyadic = total, goal, extra, dyadic
        self.support = support(total)
        self.ladders: dict[int, Ladder] = {}

    @cached_property
    def solution(self) -> Solution:
        return solve(self.total, self.goal, self.extra, self.dyadic)

    @cached_property
    def _radius(self) -> np.ndarray:
        return 4 * rounding(self.total, self.extra).radius(np.array(self.support))

    def stand_in(self, error: float) -> Table:
        """Return a single atom in the support, to hold the piece's place until it is solved."""
        nearer = int(abs(self.support[1]) < abs(self.support[0]))
        at = slice(nearer, nearer + 1)
        point = np.array(self.support)[at]
        return Table(point, np.ones(1), self._radius[at] / 4, error, error, exact=not error)

    def beyond(self, u: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """Return where u is clearly below the support of ``sign · Y``, and where clearly above."""
        low, high = (sign * (self.support + self._radius * [-1, 1]))[::sign]
        return u < low, u > high

    def log_below(
        self, u: np.ndarray, sign: int, inclusive: bool, negligible: np.ndarray | None
    ) -> np.ndarray:
        """Return the log of this piece's part of P(U ≤ u), down to what is ``negligible``.

        With None, return only what is known without a tilt, and −inf for the rest.
        """
        under, over = self.beyond(u, sign)
        logs, inside = np.where(over, 0.0, -np.inf), ~(under | over)
        if inside.any():
            if sign not in self.ladders:
                settings = self.goal, self.extra, self.dyadic
                self.ladders.setdefault(sign, Ladder(self.total, self.solution, sign, *settings))
            ladder, u = self.ladders[sign], u[inside]
            if negligible is None:
                logs[inside] = ladder.log_known(u, inclusive)
            else:
                logs[inside] = ladder.log_below(u, inclusive, negligible[inside] - self.log_weight)
        return self.log_weight + logs
