"""Values on a lattice, and the exact inversion that they allow."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy.fft

from dpptest._inversion.table import Table
from dpptest._inversion.transform import Transform, Window

_EPS = float(np.finfo(float).eps)

#: Values this close to a lattice, relative to their size, are on it: a short chain of roundings.
_ON_LATTICE = 128 * _EPS

#: The most steps in one value. Any number is within rounding of a lattice that is much finer.
_MOST_STEPS = 2**22


@dataclass(frozen=True)
class Rounding:
    """A total x is known to ``relative · (|x| + cancelled)``; totals that close are ties."""

    relative: float
    #: The size of the terms that may have cancelled in a total.
    cancelled: float = 0.0

    def radius(self, totals: np.ndarray) -> np.ndarray:
        return self.relative * (np.abs(totals) + self.cancelled)


@dataclass(frozen=True)
class Lattice:
    """The multiples of ``step``, from which no value strays by more than a relative ``slack``."""

    step: float
    slack: float = 0.0

    def span(self, window: Window) -> tuple[int, int]:
        """Return the first multiple in the window, and how many there are."""
        first = int(np.ceil(window.low / self.step - 0.25))
        return first, max(1, int(np.floor(window.high / self.step + 0.25)) - first + 1)

    def table(self, origin: float, first: int, masses: np.ndarray, rounding: Rounding) -> Table:
        """Return the table of masses at ``origin + step · (first, first + 1, ...)``."""
        multiples = first + np.arange(len(masses), dtype=float)
        whole = np.round(origin / self.step)
        if abs(origin - whole * self.step) <= _ON_LATTICE * abs(origin):
            origin, multiples = 0.0, multiples + whole
        # Dividing by 100 gives the double nearest to a price; multiplying by 0.01 may not.
        ratio = Fraction(self.step).limit_denominator(10**9)
        simple = abs(float(ratio) - self.step) <= 8 * _EPS * self.step and ratio.numerator < 10**4
        steps = multiples * ratio.numerator / ratio.denominator if simple else multiples * self.step
        knots = origin + steps
        alternating = np.zeros(2 * len(masses) - 1)
        alternating[::2] = masses
        return Table(knots, alternating, self.radius(knots, rounding))

    def radius(self, points: np.ndarray, rounding: Rounding) -> np.ndarray:
        """Return how near a total must be to a point of the lattice to tie with it."""
        widened = Rounding(rounding.relative + self.slack + 8 * _EPS, rounding.cancelled)
        return np.minimum(widened.radius(points), self.step / 4)


def find_lattice(values: np.ndarray, sizes: np.ndarray) -> Lattice | None:
    """Return the coarsest lattice through 0 that holds the values, if there is one.

    Each value is a difference of numbers no larger than its entry in ``sizes``, which sets its
    rounding. The step is refined by the continued fraction of each value that it misses.
    """
    if (every := len(values) // 1024) > 8 and values[::every].any():
        sample = values[::every]
        if len(np.unique(sample)) > 64 and find_lattice(sample, sizes[::every]) is None:
            return None
    sizes, values = sizes[np.abs(values) > 0], np.abs(values[np.abs(values) > 0])
    significant = values > _ON_LATTICE * sizes
    if not significant.any():
        return None
    largest = float(values.max())
    ratios, steps = values / largest, 1
    tolerance = _ON_LATTICE * (sizes + sizes[np.argmax(values)] * ratios) / largest
    while (misses := np.abs(ratios * steps - np.round(ratios * steps)) > tolerance * steps).any():
        miss = int(np.argmax(misses))
        factor = _denominator(ratios[miss] * steps, tolerance[miss] * steps, _MOST_STEPS // steps)
        if factor is None:
            return None
        steps *= factor
    strays = np.abs(ratios * steps - np.round(ratios * steps)) * largest / steps
    if (strays > 1e-4 * largest / steps).any():
        return None
    return Lattice(largest / steps, 2 * float((strays / sizes).max()))


def _denominator(x: float, tolerance: float, limit: int) -> int | None:
    """Return the first denominator in the continued fraction of x that comes within tolerance."""
    rest, previous, current = Fraction(x) % 1, 0, 1
    while rest:
        whole, rest = divmod(1 / rest, 1)
        previous, current = current, whole * current + previous
        if current > limit:
            return None
        if current > 1 and abs(x * current - round(x * current)) <= tolerance * current:
            return int(current)
    return None


def lattice_masses(
    transform: Transform, step: float, first: int, count: int
) -> tuple[np.ndarray, float]:
    """Return the masses of ``Y − origin`` at ``step · (first, ..., first + count − 1)``.

    One inverse real FFT of ``count / 2`` transforms gives them all; mass outside that range is
    folded into it. The second result is their rounding error, which negative masses reveal.
    """
    k = np.arange(1, count // 2 + 1)
    logs = transform(2j * np.pi / (count * step) * k) if len(k) else np.empty(0)
    values = np.exp(logs - 2j * np.pi * (k * (first % count) % count) / count)
    masses = scipy.fft.irfft(np.concatenate([[1.0], values.conj()]), count)
    # Masses that are only rounding would be atoms that cannot occur.
    noise = max(transform.noise / (4 * np.sqrt(count)), -1.5 * masses.min())
    kept = np.where(masses > min(noise, masses.max() / 2), masses, 0.0)
    change = float(np.abs(np.cumsum(kept - masses)).max())
    return kept / kept.sum(), 2 * change + transform.noise * (1 + np.log(count))


def decimal_values(values: np.ndarray, most_terms: int) -> tuple[np.ndarray, float]:
    """Undo a cast of decimals such as prices to single precision; also return its rounding.

    The rounding is capped, so that no sum of ``most_terms`` values ties with the next decimal.
    """
    sample = np.abs(values[:: max(1, len(values) // 1024)])
    with np.errstate(over="ignore", under="ignore"):
        if not sample.any() or not np.array_equal(sample.astype(np.float32), sample):
            return values, 0.0
        for digits in range(1, 7):
            if np.abs(values).max() * 10**digits > 2**21:
                break
            decimals = np.round(values, digits)
            if np.array_equal(decimals.astype(np.float32), values):
                largest = np.sort(np.abs(decimals))[-max(most_terms, 1) :].sum()
                rounding = min(4 * float(np.finfo(np.float32).eps), 10.0**-digits / (4 * largest))
                return decimals, 0.0 if np.array_equal(decimals, values) else rounding
    return values, 0.0
