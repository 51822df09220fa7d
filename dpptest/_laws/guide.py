"""A law near the true one whose whole transform is cheap: a control variate for the series.

The guide draws the true number of items, but draws them independently. Prices that repeat make
the same atoms and the same revivals in both laws, so the series is left with a small difference.
A poor guide costs time and never accuracy, since the error is judged on that difference.
"""

import numpy as np
import scipy.fft
from numpy.polynomial import polynomial

from dpptest._inversion.series import Frame
from dpptest._model.sizes import log_polynomial
from dpptest._transform.cumulants import Cumulant

#: The guide's transform may take this many multiplications.
_MOST_WORK = 2e7

#: Sizes less likely than this are left out of the guide.
_UNLIKELY = 1e-9


def independent_draws(transform: Cumulant, frame: Frame) -> np.ndarray | None:
    """Return the guide's Fourier coefficients on a lattice frame, or None if they are too dear."""
    assert frame.lattice is not None
    total, kernel = transform.total, transform.family.kernel
    if kernel.streamed or sum(b.shape[0] * b.shape[1] for b in kernel.complement) > 512:
        return None
    chances, size = kernel.inclusion, total.process.size
    if size is None:
        count = len(kernel.eigenvalues) + 1
        roots = np.exp(-2j * np.pi * np.arange(count) / count)
        sizes = scipy.fft.ifft(
            np.exp(log_polynomial(kernel.eigenvalues[None], roots[None])[0])
        ).real
        sizes[: int(total.process.nonempty)] = 0.0
        sizes = sizes[: np.flatnonzero(sizes >= _UNLIKELY * sizes.max())[-1] + 1]
        if len(sizes) * frame.count > 2 * _MOST_WORK:
            return None
    else:
        z = np.exp(total.process.circle.log_radius)
        pairs = zip(
            kernel.complement, transform.family.remember("total", kernel.total), strict=True
        )
        chances = kernel.diagonal([np.linalg.inv(b / z + m[0]) for b, m in pairs]).real.clip(0)
    cells = np.round(transform.values / frame.lattice.step % frame.count).astype(np.intp)

    def generating(shares: np.ndarray) -> np.ndarray:
        one = scipy.fft.rfft(np.bincount(cells % frame.count, shares, frame.count)).conj()
        return polynomial.polyval(one, sizes) if size is None else one**size

    shares = chances / chances.sum()
    coefficients = generating(shares)
    if total.touched is not None:
        shares[total.touched] = 0.0
        coefficients -= generating(shares)
    if not coefficients[0].real > _UNLIKELY:
        return None
    turns = np.arange(len(coefficients)) * ((2 * frame.first - 1) / (2 * frame.count)) % 1
    return coefficients * np.exp(-2j * np.pi * turns) / coefficients[0].real
