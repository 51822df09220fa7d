"""A proved enclosure of the distribution function of a mixture of pieces."""

import numpy as np

from dpptest._inversion.vaaler import enclosure
from dpptest._laws.inverted import InvertedLaw, Piece
from dpptest._laws.solve import Setting

#: The floating-point operations, and the nodes, that one piece's bounds may take.
_WORK, _MOST_NODES = 1e11, 2**18

#: Doubling the nodes halves the width unless an atom holds it open; this much shows an atom.
_STALLED = 0.9


def cdf_bounds(law: InvertedLaw, t: np.ndarray, width: float) -> np.ndarray:
    """Return lower and upper bounds (2, n) on P(Y ≤ t), ``width`` apart if that is in reach."""
    weights = np.exp([piece.log_weight for piece in law.pieces]).clip(1e-300)
    # The nodes of a piece go as one over its width, so these widths are the cheapest that add up.
    widths = 0.98 * width / (np.sqrt(weights) * np.sqrt(weights).sum())
    parts = (_piece_bounds(piece, t, own) for piece, own in zip(law.pieces, widths, strict=True))
    return sum(weight * part for weight, part in zip(weights, parts, strict=True)).clip(0.0, 1.0)


def _piece_bounds(piece: Piece, t: np.ndarray, width: float) -> np.ndarray:
    solution = piece.solution
    low, high = solution.support
    radius = 2 * solution.rounding.radius(np.array(solution.support))
    bounds = np.array([t > high + radius[1], t >= low - radius[0]], dtype=float)
    if (open_ := bounds[0] < bounds[1]).any() and (solution.table.exact or width < 1):
        bounds[:, open_] = _inner_bounds(piece, t[open_], width)
    return bounds.clip(0.0, 1.0)


def _inner_bounds(piece: Piece, t: np.ndarray, width: float) -> np.ndarray:
    solution, table = piece.solution, piece.solution.table
    if not table.exact:
        setting = Setting.of(piece.total, solution.support, dyadic=False)
        series = setting.series()
        series.peel(solution.peeled)
        most = min(max(_WORK / setting.transform.cost, 128), _MOST_NODES)
        count, widths, stalls = 32, np.full(len(t), np.inf), 0
        while count < setting.exact_nodes - 1:
            series.extend(count)
            bounds = np.array(enclosure(series, t, solution.rounding))
            bounds += 0.0 if solution.peeled is None else solution.peeled.error * np.c_[[-1, 1]]
            before, widths = widths, bounds[1] - bounds[0]
            wide = widths > width
            stalls = stalls + 1 if (widths[wide] > _STALLED * before[wide]).all() else 0
            resolvable = setting.exact_nodes <= most
            if not wide.any() or 2 * count > most or (stalls >= 4 and not resolvable):
                return bounds
            count *= 2
        table = setting.exact(solution.rounding)
    return table.below(t) + table.error * np.c_[[-1, 1]]
