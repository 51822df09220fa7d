"""Far tails with small relative error, from a ladder of tilted laws.

Everything here is about a lower tail; an upper tail is the lower tail of U = −Y. Under the tilt
``exp(−τU − K(τ))`` the tail is no longer rare, and ``P(U ≤ u) = exp(K) Σ_{x≤u} exp(τx) p_τ(x)``. An
error ε in the tilted law becomes ``ε·exp(K + τu)``, a line in log scale, so each rung serves the
stretch of the tail where that line is far below the answer.

Rungs are built in order and only when needed. Each depends on those before it and on nothing
else, so no answer depends on what was asked earlier.
"""

import threading
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpptest._errors import InvalidKernelError
from dpptest._inversion.adaptive import Goal
from dpptest._inversion.table import Table
from dpptest._kernels.base import PrecisionError
from dpptest._laws.solve import Solution, solve
from dpptest._transform.total import Total

#: Tilted laws drop the items whose chances add up to less than this, which is below their rounding.
_NEGLIGIBLE = 1e-20

#: A listing is accurate in relative terms until its masses underflow.
_UNDERFLOW = 1e-280

#: The ladder ends after this many rungs, or this many in a row that reach no further.
_MOST_RUNGS, _MOST_IDLE = 400, 3

_climbing = threading.RLock()


def trusted_from(table: Table, digits: int) -> float:
    """Return the probability above which the table has ``digits`` right, or the most it can."""
    error = table.tail_error
    if table.exact:
        return float(np.clip(1e8 * error, _UNDERFLOW, 1e-3))
    return min(10.0**digits * error, max(1e-3, 20 * error), 0.05)


@dataclass(frozen=True, eq=False)
class Rung:
    """The law of U tilted by ``tau``, where ``log_mass`` is K(τ)."""

    table: Table
    tau: float
    log_mass: float
    trusted: float

    @cached_property
    def logs(self) -> np.ndarray:
        """The untilted counterpart of the table's cumulative masses, in log scale."""
        with np.errstate(divide="ignore"):
            terms = np.log(self.table.masses) + (self.tau * self.table.centres() + self.log_mass)
        sums = np.logaddexp.accumulate(terms)
        return np.concatenate([[-np.inf], sums, sums[-1:]])

    @cached_property
    def frontier(self) -> tuple[float, float]:
        """The lowest point that this rung is trusted at, and the log-probability up to it."""
        places, logs = np.repeat(self.table.knots, 2)[1:], self.logs[1:-1]
        shares = logs - self.log_mass - self.tau * places
        first = int(np.argmax(shares >= min(np.log(self.trusted), shares.max() - 1)))
        return float(places[first]), float(logs[first])

    @property
    def log_error(self) -> float:
        """The error line's value at u = 0."""
        return float(np.log(2 * max(self.table.tail_error, _UNDERFLOW))) + self.log_mass

    def log_below(self, u: np.ndarray, inclusive: bool) -> np.ndarray:
        """Return log P(U ≤ u), or the error line where that is higher and the estimate is noise."""
        index, fraction = self.table.locate(u, inclusive)
        logs, high = self.logs[index], self.logs[index + 1]
        if (within := (fraction > 0) & (high > logs)).any():
            low, high, fraction = logs[within], high[within], fraction[within]
            share = np.exp(low - high)
            logs[within] = np.clip(high + np.log(share + fraction * (1 - share)), low, high)
        return np.maximum(logs, self.log_error + self.tau * u)


class Ladder:
    """The lower tail of ``U = sign · Y``."""

    def __init__(
        self, total: Total, solution: Solution, sign: int, goal: Goal, extra: float, dyadic: bool
    ) -> None:
        self.total, self.sign, self.extra, self.dyadic = total, sign, extra, dyadic
        self.end = sign * solution.support[sign < 0]
        table = self._oriented(solution.table)
        self.end_radius = float(solution.rounding.radius(np.array(self.end)))
        if abs(table.knots[0] - self.end) <= table.radius[0] + self.end_radius and table.atoms[0]:
            self.end, self.end_radius = float(table.knots[0]), float(table.radius[0])
        # A tilt of an exact law is exact for about the same work, which it is then given.
        work = goal.limit / 4 if table.exact else goal.work / 8
        self.goal = Goal(min(goal.target, 1e-10), work, 1e-2, max(work, goal.work))
        self.rungs = [Rung(table, 0.0, 0.0, trusted_from(table, 4))]
        #: Below ``levels[j]``, in log-probability, the rungs up to j may need the next one.
        self.levels = [self.rungs[0].frontier[1]]
        #: Below ``handovers[j]`` they do hand over to it.
        self.handovers: list[float] = []
        self.finished = False

    def is_beyond(self, u: np.ndarray, inclusive: bool) -> np.ndarray:
        """Return where the tail is exactly empty."""
        return u < self.end - self.end_radius if inclusive else u <= self.end + self.end_radius

    def log_known(self, u: np.ndarray, inclusive: bool) -> np.ndarray:
        """Return the log-probabilities that need no tilt, and −inf for the others."""
        logs = self.rungs[0].log_below(u, inclusive)
        return np.where((logs >= self.levels[0]) & ~self.is_beyond(u, inclusive), logs, -np.inf)

    def log_below(self, u: np.ndarray, inclusive: bool, negligible: np.ndarray) -> np.ndarray:
        """Return log P(U ≤ u); once that is known to be ``negligible``, any such number."""
        result = np.where(self.is_beyond(u, inclusive), -np.inf, 0.0)
        todo, j = np.flatnonzero(result == 0), 0
        while len(todo):
            logs = np.minimum(self.rungs[j].log_below(u[todo], inclusive), result[todo])
            result[todo] = logs
            deeper = (logs < self.levels[j]) & (self.levels[j] > negligible[todo])
            if not deeper.any() or not self._has_rung(j + 1):
                break
            todo = todo[deeper & (logs < self.handovers[j])]
            result[todo], j = self.handovers[j], j + 1
        return result

    def _has_rung(self, j: int) -> bool:
        with _climbing:
            if j == len(self.rungs) and not self.finished:
                self._climb()
        return j < len(self.rungs)

    def _climb(self) -> None:
        last, idle = self.rungs[-1], self.levels.count(self.levels[-1]) > _MOST_IDLE
        try:
            if idle or len(self.rungs) >= _MOST_RUNGS:
                raise PrecisionError
            tau = self._next_tilt()
            tilted, log_mass = self._tilted(tau)
            table = solve(tilted.trimmed(_NEGLIGIBLE), self.goal, self.extra, self.dyadic).table
        except (PrecisionError, InvalidKernelError, np.linalg.LinAlgError):
            # The tilt has magnified rounding beyond use. The last error line bounds what is left.
            self.finished = True
            return
        table = self._oriented(replace(table, tail_error=max(table.tail_error, _NEGLIGIBLE)))
        rung = Rung(table, tau, log_mass, trusted_from(table, 6))
        crossing = np.array([(last.log_error - rung.log_error) / (tau - last.tau)])
        self.handovers.append(min(self.levels[-1], float(last.log_below(crossing, True)[0])))
        self.levels.append(min(self.levels[-1], rung.frontier[1]))
        self.rungs.append(rung)

    def _next_tilt(self) -> float:
        """Return the largest tilt, on a binary grid, that still sees the present frontier."""
        last = self.rungs[-1]
        place, level = min(rung.frontier for rung in self.rungs)
        needed = np.log(np.clip(10 * last.trusted, 1e-4, 0.01))

        def share(tau: float) -> float:
            try:
                return level - self._tilted(tau)[1] - tau * place
            except PrecisionError:
                return -np.inf

        distance = max(last.table.deviation(), min(abs(place - self.end) or np.inf, self._grain))
        step = 2.0 ** np.round(np.log2(6 / distance))
        start = np.floor(2 * last.tau / step) * step / 2
        while (seen := share(start + step)) < needed:
            # The share is concave in the tilt, so a rise this way means that the step is too long.
            start, step = np.floor(4 * last.tau / step) * step / 4, step / 2
            if step < 1e-6 / distance:
                raise PrecisionError
            if seen > -np.inf and share(start + step) <= seen:
                return float(start + 2 * step)
        for _ in range(12):
            if seen < needed + 4 or (seen := share(start + 2 * step)) < needed:
                break
            step *= 2
        return float(start + step)

    @cached_property
    def _grain(self) -> float:
        """A length by which the statistic can move, for tilts of a law that has one atom left."""
        values = self.total.values
        return float(np.ptp(values) or abs(values[0])) / 2**12

    def _tilted(self, tau: float) -> tuple[Total, float]:
        theta = -self.sign * tau
        tilted, log_mass = self.total.tilted(theta)
        return tilted, log_mass + theta * self.total.offset

    def _oriented(self, table: Table) -> Table:
        return table if self.sign > 0 else table.mirrored
