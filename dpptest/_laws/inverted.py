"""The default law: pieces solved on their own scales, with tails from their ladders."""

from dataclasses import dataclass, replace

import numpy as np

from dpptest._errors import InvalidKernelError
from dpptest._inversion.adaptive import Goal
from dpptest._inversion.table import mixture
from dpptest._laws.base import Law
from dpptest._laws.ladder import Ladder, trusted_from
from dpptest._laws.solve import Solution, solve
from dpptest._laws.split import pieces
from dpptest._model.process import INVALID_PROBABILITY
from dpptest._transform.total import Total

#: A term this much smaller than a sum, in log scale, does not change the sum's last bit.
_UNSEEN = 40.0

#: With a tail error below this, one minus a tail needs no tilt to be as good as was promised.
_FINE = 1e-9

#: A light piece is still solved this well, since it is the whole of some tail.
_COARSEST = 1e-3

_ROUTES = ("listing", "counts", "lattice", "series")


@dataclass(frozen=True)
class Piece:
    """One part of the mixture."""

    log_weight: float
    total: Total
    solution: Solution
    goal: Goal


class InvertedLaw(Law):
    """The law by listing, FFT or Fourier series, whichever suits each piece.

    ``extra`` is the relative error of each value, and ``dyadic`` asks for nodes that other sizes
    of the same family can share.
    """

    def __init__(self, total: Total, goal: Goal, extra: float = 0.0, dyadic: bool = False) -> None:
        self.extra, self.dyadic, self.goal = extra, dyadic, goal
        self.pieces: list[Piece] = []
        self._ladders: dict[int, list[Ladder]] = {}
        parts = pieces(total)
        for log_weight, part in parts:
            own = self._goal_for(np.exp(log_weight), len(parts))
            solution = solve(part, own, extra, dyadic)
            negative = np.exp(log_weight) * solution.defect
            if negative > INVALID_PROBABILITY and not part.process.kernel.hermitian:
                raise InvalidKernelError(
                    "the kernel defines no DPP: its transform is that of a law with negative "
                    f"probabilities, of about {negative:.2g}"
                )
            self.pieces.append(Piece(log_weight, part, solution, own))
        solutions = [piece.solution for piece in self.pieces]
        table = mixture([np.exp(w) for w, _ in parts], [s.table for s in solutions])
        ends = [end for solution in solutions for end in solution.support]
        low, high = table.atom_at(np.array([min(ends), max(ends)]))[0]
        name = max((solution.route for solution in solutions), key=_ROUTES.index)
        super().__init__(name, table, (float(low), float(high)))
        #: Below this probability the tails come from the ladders.
        self.floor = trusted_from(table, 4)
        if len(parts) > 1:
            self.floor = max(self.floor, 1e-7)

    def _goal_for(self, weight: float, count: int) -> Goal:
        """Share the goal out, so that the weighted errors add up to it."""
        goal = self.goal
        if count == 1:
            return goal
        share = 0.5 * max(1.0, 1 / (count * max(weight, 1e-300)))
        target, work = min(goal.target * share, _COARSEST), goal.work * max(weight, 1 / 32)
        return replace(goal, target=target, work=work, acceptable=goal.acceptable * share)

    def ladders(self, sign: int) -> list[Ladder]:
        """Return each piece's ladder for the lower tail of ``sign · Y``."""
        if sign not in self._ladders:
            self._ladders[sign] = [
                Ladder(piece.total, piece.solution, sign, piece.goal, self.extra, self.dyadic)
                for piece in self.pieces
            ]
        return self._ladders[sign]

    def below(
        self,
        u: np.ndarray,
        sign: int,
        inclusive: bool = True,
        exact_above: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        chances = super().below(u, sign, inclusive)
        far, near_one = chances < self.floor, chances > 1 - self.floor
        if far.any():
            levels = np.broadcast_to(exact_above, u.shape)[far]
            # Nothing below the least double needs to be known, except that it is not 0.
            logs = self._log_tail(u[far], sign, inclusive, np.log(levels.clip(5e-324)))
            tails = np.exp(logs).clip(5e-324, self.floor)
            chances[far] = np.where(np.isinf(logs), 0.0, tails)
        if self.table.tail_error > _FINE and near_one.any():
            tails = np.exp(self._log_tail(-u[near_one], -sign, not inclusive, -_UNSEEN))
            chances[near_one] = 1 - np.minimum(tails, self.floor)
        return chances

    def log_below(self, u: np.ndarray, sign: int, inclusive: bool = True) -> np.ndarray:
        far = self.oriented(sign).below(u, inclusive) < self.floor
        logs = np.empty(u.shape)
        logs[~far] = super().log_below(u[~far], sign, inclusive)
        if far.any():
            logs[far] = self._log_tail(u[far], sign, inclusive, -np.inf)
            logs[far] = np.minimum(logs[far], np.log(self.floor))
        return logs

    def atom(self, t: np.ndarray) -> np.ndarray:
        atoms = super().atom(t)
        for sign in (1, -1):
            if (far := self.oriented(sign).below(sign * t) < self.floor).any():
                u = sign * t[far]
                atoms[far] = (self.below(u, sign) - self.below(u, sign, inclusive=False)).clip(0)
        return atoms

    def snapped(self, u: np.ndarray, sign: int) -> np.ndarray:
        result, atoms = self.oriented(sign).atom_at(u)
        for side, ladders in list(self._ladders.items()):
            for rung in (rung for ladder in ladders for rung in ladder.rungs[1:]):
                knots, found = rung.table.atom_at(side * sign * u)
                result = np.where((atoms == 0) & (found > 0), side * sign * knots, result)
                atoms = np.maximum(atoms, found)
        return np.clip(result, *np.sort(sign * np.array(self.support)))

    def quantile(self, q: np.ndarray, sign: int, strict: bool) -> np.ndarray:
        result = super().quantile(q, sign, strict)
        tilted = (q <= self.floor) | ((q >= 1 - self.floor) & (self.table.tail_error > _FINE))
        if tilted.any():
            levels, where = np.unique(q[tilted], return_inverse=True)
            compare = np.greater if strict else np.greater_equal

            def reached(u: np.ndarray, which: np.ndarray) -> np.ndarray:
                return compare(self._below_near(u, sign, levels[which]), levels[which])

            result[tilted] = self.search(reached, len(levels), sign)[where]
        return result

    def threshold(self, alpha: float, sign: int) -> float:
        return float(self.search(lambda u, _: self._below_near(u, sign, alpha) > alpha, 1, sign)[0])

    def _below_near(self, u: np.ndarray, sign: int, levels: np.ndarray | float) -> np.ndarray:
        """Return numbers that compare with the levels as `below` does, tilting no more than that."""
        levels, chances = np.broadcast_to(levels, u.shape), self.oriented(sign).below(u)
        low = (chances < self.floor) & (levels <= self.floor)
        chances[low] = self.below(u[low], sign, exact_above=levels[low])
        high = (chances > 1 - self.floor) & (levels >= 1 - self.floor)
        chances[high] = self.below(u[high], sign)
        return chances

    def _log_tail(
        self, u: np.ndarray, sign: int, inclusive: bool, exact_above: np.ndarray | float
    ) -> np.ndarray:
        """Return log P(U ≤ u); results below ``exact_above`` need only stay below it."""
        pairs = list(zip(self.pieces, self.ladders(sign), strict=True))
        negligible = np.broadcast_to(exact_above - 1e-6, u.shape)
        if len(pairs) > 1:
            known = [piece.log_weight + ladder.log_known(u, inclusive) for piece, ladder in pairs]
            negligible = np.maximum(negligible, np.max(known, axis=0)) - _UNSEEN
        result = np.full(u.shape, -np.inf)
        for piece, ladder in pairs:
            logs = ladder.log_below(u, inclusive, negligible - piece.log_weight)
            result = np.logaddexp(result, piece.log_weight + logs)
            negligible = np.maximum(negligible, result - _UNSEEN)
        return result
