"""Where the determinant of a Hermitian kernel is too small to matter, or to feel errors.

By the inequality of the means, a product of n singular values of ``A = B + M`` is at most
``(‖A‖_F² / n)^(n/2)``, and the moments give that norm without forming A. With n = D this bounds
|det A|, which spares the factorisations where φ has died away.

With n = D − 1 it bounds the adjugate. If each weight is off by at most δ, then A is off by a matrix
of nuclear norm at most δk, where k is the mean size, and det A by at most δk times that bound. So
errors are *damped* where interpolation is hardest, and a rule of low order serves a smooth law.
"""

from dataclasses import dataclass

import numpy as np

from dpptest._kernels.base import Kernel
from dpptest._transform.moments import Moments

#: Beyond this many moments, the products of their pairs cost more than they save.
MOST_MOMENTS = 1024

#: At real z only Chernoff's exponent is wanted, and it may be off by this much.
_EXPONENT_ERROR = 0.01

#: Revivals are allowed for by counting on only this power of the usual damping.
_CAUTION = 0.75

#: A norm whose square is found by cancellation is known to this much.
_NORM_ROUNDING = 1e-5


@dataclass(frozen=True)
class Damping:
    """The proofs that a kernel's determinant is within ``error`` on the imaginary axis."""

    kernel: Kernel
    error: float

    def tolerance(self) -> float:
        """Return the error in the weights that should do once their phases are as good as random.

        This is a forecast. `is_accurate` checks each point.
        """
        chances, order = self.kernel.inclusion, self.kernel.order
        norm = np.sqrt((np.abs(self.kernel.complement[0]) ** 2).sum() + chances @ chances)
        felt = chances.sum() * _product_bound(norm, order - 1) ** _CAUTION
        return float(self.error / max(felt, self.error * order / _EXPONENT_ERROR))

    def is_accurate(self, moments: Moments, z: np.ndarray) -> np.ndarray:
        """Return where the moments can serve, whatever the radius of their rule."""
        errors, order = moments.rule.errors(z), moments.order
        felt = self.kernel.inclusion.sum() * _product_bound(_norms(moments, z), order - 1)
        # At real z the transform is a sum of positive terms, each with at most D weights.
        return np.where(z.imag == 0, errors <= _EXPONENT_ERROR / order, errors * felt <= self.error)

    def is_negligible(self, moments: Moments, z: np.ndarray) -> np.ndarray:
        """Return where the determinant may be taken as 0."""
        return _product_bound(_norms(moments, z), moments.order) <= self.error


def _norms(moments: Moments, z: np.ndarray) -> np.ndarray:
    """Return bounds on ‖A‖_F, true or interpolated; they are infinite off the imaginary axis."""
    errors, norms = moments.rule.errors(z), np.full(len(z), np.inf)
    known = (z.real == 0) & (errors < 1) & (len(moments.rule.nodes) <= MOST_MOMENTS)
    if known.any():
        slack = errors[known] * np.sqrt(moments.order) + _NORM_ROUNDING
        norms[known] = moments.norms(z.imag[known]) + slack
    return norms


def _product_bound(norms: np.ndarray, count: int) -> np.ndarray:
    """Return the most that ``count`` singular values can multiply to, at each Frobenius norm."""
    with np.errstate(over="ignore"):
        return (norms / np.sqrt(max(count, 1))) ** count
