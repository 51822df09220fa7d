"""Where a characteristic function that has decayed comes back.

Suppose Y changes by independent small moves, of lengths d and rates w. Then ``|φ(ω)|`` is near
``exp(−Q(ω))`` with ``Q(ω) = Σ w (1 − cos ωd)``, and Q can be scanned by one FFT to frequencies far
beyond any node. Its minima say where to look; the transform itself says what is there.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

#: The least and greatest length of the scan's FFT, a quarter of which is free of aliasing.
_SCAN, _LONGEST_SCAN = 2**17, 2**23

#: The scan reaches about twenty times as far as this many nodes; it grows with more.
SCANNED_NODES = 2**11

#: The minima kept from each octave of the scan.
_PER_OCTAVE = 3

#: Values are often rounded to these digits times a power of ten.
_ROUND_STEPS = np.array([1.0, 0.5, 0.25, 0.2])


@dataclass(frozen=True)
class Suspects:
    """Frequencies at which φ may revive, with Q there, and the deviation that the moves give."""

    frequencies: np.ndarray
    depths: np.ndarray
    #: How many times its own ripple each stands for, as one of a crowd of like revivals.
    crowds: np.ndarray
    deviation: float
    #: Whether ``|φ| ≤ exp(−Q)`` is known to hold, rather than being a rule of thumb.
    bounding: bool = False


def find_suspects(
    lengths: np.ndarray, rates: np.ndarray, values: np.ndarray, nodes: int = 0
) -> Suspects:
    """Return the likeliest revivals, given the moves and a sample of the values behind them.

    The search reaches well beyond a series with this many ``nodes``.
    """
    unit = float(np.abs(lengths).max(initial=0.0))
    if not unit or not (deviation := unit * float(np.sqrt(rates @ (lengths / unit) ** 2))):
        return Suspects(np.empty(0), np.empty(0), np.empty(0), 0.0)
    spacing = 0.5 / max(deviation, unit / 64)
    size = min(_SCAN << (max(nodes - 1, 0) // SCANNED_NODES).bit_length(), _LONGEST_SCAN)
    scan = _scan(lengths, rates, spacing, size)
    minima = 1 + np.flatnonzero((scan[1:-1] < scan[:-2]) & (scan[1:-1] <= scan[2:]))
    octaves = np.frexp(minima)[1]
    # Within an octave a revival weighs exp(−Q) / ω.
    order = np.argsort(octaves * (2 * rates.sum() + 32) + scan[minima] + np.log(minima))
    minima, octaves = minima[order], octaves[order]
    leaders = np.searchsorted(octaves, octaves)
    kept = np.arange(len(minima)) - leaders < _PER_OCTAVE
    # Ripples of unrelated phases add in squares. The last octave also stands for all beyond it.
    alike = np.bincount(octaves, np.exp(-2 * (scan[minima] - scan[minima[leaders]]).clip(0)))
    crowds = np.sqrt(np.maximum(alike / _PER_OCTAVE**2, 1.0))
    crowds[-1:] *= 1 / (1 - np.sqrt(0.5))
    minima, crowds = minima[kept], crowds[octaves[kept]]
    # Revivals that are nearly whole are the harmonics of one lattice, whose first few suffice.
    crowds = 1 + (crowds - 1) * np.expm1(-scan[minima].clip(0) / 2) ** 2
    before, at, after = scan[minima - 1], scan[minima], scan[minima + 1]
    scanned = spacing * (minima + (before - after) / (2 * (before - 2 * at + after)))

    reach = spacing * len(scan)
    decades = 10.0 ** (np.ceil(np.log10(2 * np.pi / reach)) - np.arange(7))
    finer = np.append(2 * np.pi / np.outer(decades, _ROUND_STEPS), _fine_lattice(values))
    finer = np.sort(finer[finer > reach])
    finer = finer[np.diff(finer, prepend=0.0) > spacing]
    every = max(1, len(lengths) // 256)
    rough = _cosines(finer, lengths[::every]) @ rates[::every] / rates[::every].sum()
    finer = finer[rough > 0.2]
    depths = (1 - _cosines(finer, lengths)) @ rates
    depths, crowds = np.append(at, depths).clip(0), np.append(crowds, np.ones(len(finer)))
    return Suspects(np.append(scanned, finer), depths, crowds, deviation)


def _cosines(frequencies: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return cos ωd for each pair. Once whole turns are taken out, single precision will do."""
    turns = np.outer(frequencies / (2 * np.pi), lengths)
    return np.cos((turns - np.round(turns)).astype(np.float32) * (2 * np.pi))


def _scan(lengths: np.ndarray, rates: np.ndarray, spacing: float, size: int) -> np.ndarray:
    """Return Q at the multiples of ``spacing``, with the moves rounded to a grid of this size.

    The cosine is even, so half of the grid and a cosine transform are enough.
    """
    turns = lengths * (spacing / (2 * np.pi))
    places = np.abs(turns - np.round(turns)) * size
    # The grid has no point at 0, and a move that is nearest to 0 adds nothing to Q.
    moving = places > 0.25
    grid, shares = np.zeros(size // 2, dtype=np.float32), rates[moving].astype(np.float32)
    np.add.at(grid, np.minimum(places[moving], size // 2 - 1).astype(np.intp), shares)
    cosines = scipy.fft.dct(grid, overwrite_x=True)[: size // 4]
    # Rounding the lengths damps the cosines by sinc(k / size), which this undoes to second order.
    damping = np.arange(size // 4, dtype=np.float32) ** 2 * ((np.pi / size) ** 2 / 6)
    return rates[moving].sum() - cosines * (1 + damping) / 2


def _fine_lattice(values: np.ndarray) -> np.ndarray:
    """Return the first harmonics of a lattice that most values are near, if it is a fine one.

    The gaps between neighbouring values are short moves, so their scan reaches much further. Its
    coarse answer is sharpened on ever longer gaps.
    """
    ordered = np.unique(values)
    gaps = np.diff(ordered)
    if len(gaps) < 8 or len(gaps := gaps[gaps > np.sort(gaps)[3 * len(gaps) // 4] / 16]) < 8:
        return np.empty(0)
    spacing = 0.25 / np.sort(gaps)[3 * len(gaps) // 4]
    scan = _scan(gaps, np.full(len(gaps), 1 / len(gaps)), spacing, _SCAN // 4)
    risen = int(np.argmax(scan > 0.8))
    dips = risen + np.flatnonzero(scan[risen:] < max(0.1, 0.7 - 3 / np.sqrt(len(gaps))))
    if not risen or not len(dips):
        return np.empty(0)
    step = 2 * np.pi / (spacing * (dips[0] + np.argmin(scan[dips[0] : dips[0] + 16])))
    for stride in 2 ** np.arange(int(np.log2(len(ordered)))):
        gaps = ordered[stride:] - ordered[:-stride]
        multiples = np.round(gaps / step)
        if (near := (np.abs(gaps / step - multiples) < 0.3) & (multiples > 0)).any():
            step = float(np.median(gaps[near] / multiples[near]))
    return 2 * np.pi / step * np.arange(1, 5)
