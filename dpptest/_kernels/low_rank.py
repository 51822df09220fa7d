"""Recognition of dense matrices of low numerical rank.

Ranks are judged after scaling rows and columns alike, so that an item is never dropped for being
merely unlikely.
"""

import numpy as np
import scipy.linalg

from dpptest._kernels.linalg import EPS, adjoint
from dpptest._parallel import slices

#: The trace that truncation may discard, which bounds the change in any probability.
_DISCARDED_TRACE = 1e-12

#: Up to this order a full SVD is quicker than a search by random sketches.
_FULL_SVD = 256


def hermitian_factor(matrix: np.ndarray, largest_rank: int) -> np.ndarray | None:
    """Return U with ``matrix = U Uᴴ`` to rounding, by pivoted Cholesky, or None if U is too wide.

    Raises ``LinAlgError`` unless the matrix is positive semidefinite to rounding.
    """
    n, diagonal = len(matrix), np.diagonal(matrix).real
    scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max()).clip(np.finfo(float).tiny))
    with np.errstate(over="ignore"):
        scaled = matrix / scale / scale[:, None]
    if not np.abs(scaled).max() < 2:
        raise np.linalg.LinAlgError
    noise = (n + 32) * EPS
    tolerance = np.clip(_DISCARDED_TRACE / max(diagonal.sum(), 1e-300), 32 * EPS, noise)
    (pstrf,) = scipy.linalg.get_lapack_funcs(("pstrf",), (scaled,))
    triangle, pivots, rank, _ = pstrf(scaled, tol=tolerance, lower=True)
    if rank == n:
        return None
    factor = np.tril(triangle[:, :rank])[np.argsort(pivots)]
    rest = pivots[rank:] - 1
    for rows in slices(len(rest), 512):
        residual = scaled[np.ix_(rest[rows], rest)] - factor[rest[rows]] @ adjoint(factor[rest])
        if np.abs(residual).max() > 8 * noise:
            raise np.linalg.LinAlgError
    return factor * scale[:, None] if rank <= largest_rank else None


def general_factors(
    matrix: np.ndarray, largest_rank: int, precision: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return U and V with ``matrix = U Vᴴ`` to ``precision``, or None if they are too wide.

    The range is found by sketches of doubling width (Halko, Martinsson and Tropp, 2011), so the
    cost is O(N² D). The sketches are seeded: the result is a function of the matrix.
    """
    n = len(matrix)
    rows, columns = _equilibrate(np.abs(matrix))
    scaled = matrix / rows[:, None] / columns
    noise = max(precision, 8 * EPS) * np.linalg.norm(scaled) * 2
    rng, width = np.random.default_rng(0), 64
    while True:
        whole = n <= _FULL_SVD or width >= n
        basis = np.eye(n) if whole else np.linalg.qr(scaled @ rng.standard_normal((n, width)))[0]
        inner = adjoint(basis) @ scaled
        _, singular, right = np.linalg.svd(inner, full_matrices=False)
        rank = int((singular > noise).sum())
        if rank > largest_rank:
            return None
        if whole or rank <= width - 16:
            break
        width = min(2 * width, largest_rank + 17)
    # One more product with the matrix removes the sketch's own error from the left factor.
    v = adjoint(right[:rank])
    root = np.sqrt(singular[:rank])
    return rows[:, None] * (scaled @ v) / root, columns[:, None] * v * root


def _equilibrate(magnitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return row and column scales that bring the largest entry of each near 1 (Ruiz, 2001)."""
    rows, columns = np.ones((2, len(magnitudes)))
    for _ in range(12):
        row, column = (np.sqrt(magnitudes.max(axis=axis)) for axis in (1, 0))
        row[row == 0] = column[column == 0] = 1.0
        magnitudes /= row[:, None]
        magnitudes /= column
        rows, columns = rows * row, columns * column
        if np.abs(np.log2([row, column])).max() < 0.5:
            break
    return rows, columns
