"""The default law: pieces solved on their own scales, with tails from their ladders."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dpptest._errors import InvalidKernelError
from dpptest._inversion.adaptive import Goal
from dpptest._inversion.table import Table, mixture
from dpptest._laws.base import Law
from dpptest._laws.ladder import trusted_from, untilted_digits
from dpptest._laws.piece import Piece
from dpptest._laws.solve import Solution
from dpptest._laws.split import WEIGHT_ERROR, split
from dpptest._model.process import INVALID_PROBABILITY
from dpptest._transform.total import Total

#: A term this much smaller than a sum, in log scale, does not change the sum's last bit.
_UNSEEN = 40.0

#: With a tail error below this, one minus a tail needs no tilt to be as good as was promised.
_FINE = 1e-9

#: A light piece is still solved this well, since it is the whole of some tail.
_COARSEST = 1e-3

#: Merging tables keeps absolute accuracy only, so below this the pieces are summed afresh.
_MIXED_FLOOR = 1e-7

#: Pieces far out in a tail are solved only on demand, if they weigh less than this together.
_REMOTE = 2.5e-4

_ROUTES = ("listing", "counts", "lattice", "series")


class InvertedLaw(Law):
    """The law by listing, FFT or Fourier series, whichever suits each piece.

    ``extra`` is the relative error of each value, and ``dyadic`` asks for nodes that other sizes
    of the same family can share.
    """

    def __init__(self, total: Total, goal: Goal, extra: float = 0.0, dyadic: bool = False) -> None:
        parts = split(total)
        self.pieces = [
            Piece(log_weight, part, _share(goal, log_weight, len(parts)), extra, dyadic)
            for log_weight, part in parts
        ]
        tables, solutions, self._unsolved = _first_tables(self.pieces, goal)
        table = mixture([piece.weight for piece in self.pieces], tables)
        if len(parts) > 1:
            table = replace(table, error=table.error + WEIGHT_ERROR)
        ends = [solutions[0].support] if len(parts) == 1 else [p.support for p in self.pieces]
        low, high = table.atom_at(np.array([np.min(ends), np.max(ends)]))[0]
        name = max((solution.route for solution in solutions), key=_ROUTES.index)
        super().__init__(name, table, (float(low), float(high)))
        #: Below this probability the tails come from the ladders.
        self.floor = max(
            trusted_from(table, untilted_digits(total)),
            _MIXED_FLOOR * (len(parts) > 1),
            2 * self._unsolved,
        )
        #: Whether probabilities that near 1 come from the ladders too.
        self._fine_near_one = table.tail_error > _FINE or self._unsolved > 0

    @property
    def error(self) -> float:
        return max(
            super().error, min(self.drawn_from.error + WEIGHT_ERROR * bool(self._unsolved), 1.0)
        )

    @property
    def error_ceiling(self) -> float:
        return super().error + self._unsolved

    @cached_property
    def drawn_from(self) -> Table:
        if not self._unsolved:
            return self.table
        return mixture(*zip(*((p.weight, p.solution.table) for p in self.pieces), strict=True))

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
        if self._fine_near_one and near_one.any():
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
        for piece in self.pieces:
            for side, ladder in list(piece.ladders.items()):
                for rung in ladder.rungs:
                    knots, found = rung.table.atom_at(side * sign * u)
                    result = np.where((atoms == 0) & (found > 0), side * sign * knots, result)
                    atoms = np.maximum(atoms, found)
        return np.clip(result, *np.sort(sign * np.array(self.support)))

    def quantile(self, q: np.ndarray, sign: int, strict: bool) -> np.ndarray:
        result = super().quantile(q, sign, strict)
        tilted = (q <= self.floor) | ((q >= 1 - self.floor) & self._fine_near_one)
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
        """Return numbers that compare with the levels as `below` does, with the fewest tilts."""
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
        negligible = np.broadcast_to(exact_above - 1e-6, u.shape)
        if len(self.pieces) > 1:
            known = [piece.log_below(u, sign, inclusive, None) for piece in self.pieces]
            negligible = np.maximum(negligible, np.max(known, axis=0)) - _UNSEEN
        result = np.full(u.shape, -np.inf)
        for piece in self.pieces:
            result = np.logaddexp(result, piece.log_below(u, sign, inclusive, negligible))
            negligible = np.maximum(negligible, result - _UNSEEN)
        return result


def _first_tables(pieces: list[Piece], goal: Goal) -> tuple[list[Table], list[Solution], float]:
    """Return a table for each piece, the solutions found, and a bound on the weight left waiting.

    A light piece waits behind a stand-in if it is lost in the others' error, or if it lies beyond
    them all. There it is in a tail, and whatever asks about that tail will solve it.
    """
    tables, solutions = [], []
    error, unsolved, low, high = 0.0, 0.0, np.inf, -np.inf
    lighter = np.cumsum([piece.weight for piece in pieces][::-1])[::-1]
    for piece, rest in zip(pieces, lighter, strict=True):
        under, over = piece.beyond(np.array([high, low]), 1)
        remote = bool(under[0] or over[1])
        if rest < (min(_REMOTE, goal.acceptable / 4) if remote else error / 4):
            tables.append(piece.stand_in(error=float(not remote)))
            unsolved = max(unsolved, rest)
        else:
            solutions.append(_checked(piece))
            tables.append(table := piece.solution.table)
            error += piece.weight * table.error
            low, high = min(low, table.knots[0]), max(high, table.knots[-1])
    return tables, solutions, unsolved


def _share(goal: Goal, log_weight: float, count: int) -> Goal:
    """Return a piece's goal, such that the weighted errors add up to the whole one."""
    if count == 1:
        return goal
    weight = max(float(np.exp(log_weight)), 1e-300)
    share = 0.5 * max(1.0, 1 / (count * weight))
    return Goal(
        target=min(goal.target * share, _COARSEST),
        work=goal.work * max(weight, 1 / 32),
        acceptable=goal.acceptable * share,
        limit=goal.limit * max(weight, 1 / count),
    )


def _checked(piece: Piece) -> Solution:
    """Return the piece's solution, unless it proves the kernel invalid."""
    negative = piece.weight * piece.solution.defect
    if negative > INVALID_PROBABILITY and not piece.total.process.kernel.hermitian:
        raise InvalidKernelError(
            "the kernel defines no DPP: its transform is that of a law with negative "
            f"probabilities, of about {negative:.2g}"
        )
    return piece.solution
