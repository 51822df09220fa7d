"""The cumulant function ``log E[exp(z·(Y − origin))]`` under each kind of condition."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dpptest._kernels.linalg import Stacks, log_det
from dpptest._model.sizes import log_generating, log_nonempty, log_radius, log_sum
from dpptest._transform.pencil import Pencil
from dpptest._transform.total import Total

#: At real z, no item may outweigh the rest by more than e to this power, or they would be lost.
_LARGEST_EXPONENT = 22.0

#: The first nodes and Chernoff points lie within this many reciprocal standard deviations.
_FIRST_RADIUS = 20.0

#: The spectra are taken about this point, where ``det(B + z M)`` has no reason to vanish.
_GENERIC_POINT = np.exp(0.7j)

#: A spectrum costs about this many determinants.
_SPECTRUM_COST = 8.0


class Cumulant:
    """The cumulant function of a DPP's statistic: one determinant at each point.

    Under a fixed size the values are centred, which moves Y by a constant and keeps phases and
    exponents small.
    """

    def __init__(self, total: Total) -> None:
        self.total, kernel = total, total.process.anchored[0]
        self.family = total.family.on(kernel)
        centre = self.family.centre if total.fixed_size else 0.0
        self.origin = total.offset + (total.fixed_size or 0) * centre
        self.values = np.where(kernel.inclusion > 0, total.values - centre, 0.0)
        self.pencil = Pencil(kernel, self.values, _FIRST_RADIUS / self.scale)
        #: The floating-point operations of one point, and the error of the transform there.
        self.cost, self.noise = self.pencil.cost, self.pencil.noise

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.pencil.map(log_generating, z)

    @cached_property
    def scale(self) -> float:
        """The standard deviation that independent items would give."""
        largest, chances = np.abs(self.values).max(initial=0.0), self.total.chances
        if not largest:
            return 1.0
        spread = (chances * (1 - chances)) @ (self.values / largest) ** 2
        return float(largest * np.sqrt(max(spread, 1e-12)))

    def reach(self, side: int) -> float:
        """Return how far along the real axis, on one side, the function keeps its accuracy."""
        values, chances = side * self.values, self.family.kernel.inclusion
        # An unlikely item has room to grow, and loses nothing by shrinking.
        room = _LARGEST_EXPONENT - np.log(chances.clip(1e-250))
        growth = np.where((values > 0) | (chances > 0.01), np.abs(values), 0.0) / room
        return 1 / max(growth.max(initial=0.0), 1e-12 * self.scale)


class NonemptyCumulant(Cumulant):
    """Given a nonempty sample: the empty set's term is taken out."""

    def __init__(self, total: Total) -> None:
        super().__init__(total)
        self.noise /= max(np.exp(total.process.log_mass), 0.01)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.pencil.map(log_nonempty, z) - self.total.process.log_mass


class SizedCumulant(Cumulant):
    """Given the size k: the coefficient of ``y^k`` in ``det(B + y M)``.

    One spectrum at each point gives that polynomial for every y, so the family keeps the spectra
    for its other sizes.
    """

    def __init__(self, total: Total) -> None:
        super().__init__(total)
        self.circle = total.process.circle
        self.cost *= _SPECTRUM_COST
        terms = self.circle.own_terms
        cancellation = np.exp(np.logaddexp.reduce(terms.real) - log_sum(terms).real)
        self.noise *= 4 * cancellation * np.exp(abs(self.circle.log_radius))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        known: dict[complex, np.ndarray] = self.family.remember("spectra", dict)
        points = z.astype(complex).tolist()
        if new := [point for point in points if point not in known]:
            known.update(zip(new, self.pencil.map(_spectra, np.array(new)), strict=True))
        rows = np.array([known[point] for point in points])
        log_scale, eigenvalues = rows[:, 0], rows[:, 1:]
        # Move the polynomial's base point from the generic one to 1.
        at_one = 1 + (1 / _GENERIC_POINT - 1) * eigenvalues
        at_one[at_one == 0] = 1e-30
        log_scale = log_scale + np.log(at_one).sum(axis=1)
        eigenvalues = eigenvalues / (_GENERIC_POINT * at_one)
        radii = np.full(len(z), self.circle.log_radius)
        if (real := (z.imag == 0) & (z.real != 0)).any():
            radii[real] = log_radius(eigenvalues[real], self.circle.mean)
        terms = self.circle.log_terms(eigenvalues, radii, complete=bool(z.real.any()))
        return log_scale + log_sum(terms) - self.total.process.anchored[1]


def _spectra(complement: Stacks, grams: Stacks, count: int) -> np.ndarray:
    """Return rows of ``log det A`` and the eigenvalues of ``A⁻¹ y₀ M``, for ``A = B + y₀ M``."""
    log_scale, eigenvalues = np.zeros((count, 1), dtype=complex), []
    for b, m in zip(complement, grams, strict=True):
        m = _GENERIC_POINT * m
        log_scale[:, 0] += log_det(b + m).sum(axis=1)
        ratio = np.linalg.solve(b + m, m)
        eigenvalues.append(np.linalg.eigvals(ratio).reshape(count, -1))
    return np.concatenate([log_scale, *eigenvalues], axis=1)


class TouchedCumulant(Cumulant):
    """Given at least one of some items: the whole law, less its part without them."""

    def __init__(self, total: Total, whole: Cumulant, part: Cumulant, log_share: float) -> None:
        super().__init__(total)
        self.whole, self.part, self.log_share = whole, part, log_share
        self.origin, self.cost = whole.origin, whole.cost + part.cost
        self.noise = (whole.noise + part.noise) / np.exp(total.log_touched)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        whole = self.whole(z)
        part = self.part(z) + z * (self.part.origin - self.origin) + self.log_share
        result = log_sum(np.column_stack([whole, part + np.pi * 1j]))
        # At real z the determinants have few digits, and a difference of them may have none.
        result[(z.real != 0) & (result.real < whole.real - 7)] = np.nan
        return result - self.total.log_touched

    def reach(self, side: int) -> float:
        return min(self.whole.reach(side), self.part.reach(side))


def cumulant(total: Total) -> Cumulant:
    """Return the cumulant function that suits the statistic's condition."""
    if total.touched is not None:
        whole = cumulant(replace(total, touched=None))
        if total.untouched is None:
            return whole
        part, log_share = total.untouched
        return TouchedCumulant(total, whole, cumulant(part), log_share)
    if total.process.size is not None:
        return SizedCumulant(total)
    return NonemptyCumulant(total) if total.process.nonempty else Cumulant(total)
