"""What inversion asks of a transform, and the window that it can prove from one."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

#: Chernoff's exponent is trusted to this much, which is far more than its rounding.
_EXPONENT_SLACK = 0.05


class Transform(Protocol):
    """The cumulant function ``z ↦ log E[exp(z·(Y − origin))]``, at a flat array of points."""

    origin: float
    #: The floating-point operations of one point, and the rounding error of its exponential.
    cost: float
    noise: float

    @property
    def scale(self) -> float:
        """A rough standard deviation."""

    def reach(self, side: int) -> float:
        """Return how far along the real axis, on the side ±1, the function is accurate."""

    def __call__(self, z: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Window:
    """``Y − origin`` lies in [low, high], except with probability at most ``outside``."""

    low: float
    high: float
    outside: float


def chernoff_window(transform: Transform, support: tuple[float, float], tail: float) -> Window:
    """Return a window with at most ``tail`` of the mass beyond each end, within the support.

    ``P(Y ≥ t) ≤ exp(K(θ) − θt)`` for every θ > 0. The t that makes this equal to ``tail`` is
    unimodal in θ, so a walk over the powers of two finds its least value to within 6%.
    """
    ends, outside = [], 0.0
    for side, end in zip((-1, 1), support, strict=True):
        proved = _chernoff_end(transform, side, tail)
        limit = side * (end - transform.origin)
        ends.append(side * min(proved, limit))
        outside += tail * (proved < limit)
    return Window(min(ends), max(ends), outside)


def _chernoff_end(transform: Transform, side: int, tail: float) -> float:
    top = int(np.floor(np.log2(transform.reach(side))))
    guess = min(int(np.floor(np.log2(8 / transform.scale))), top)
    ends: dict[int, float] = {}
    powers = [guess - 1, guess, guess + 1]
    while powers := [power for power in powers if power <= top and power not in ends]:
        thetas = 2.0 ** np.array(powers)
        logs = transform(side * thetas)
        found = (logs.real + _EXPONENT_SLACK - np.log(tail)) / thetas
        # A moment generating function is positive, so any phase shows that accuracy was lost.
        sound = np.isfinite(logs) & (np.cos(np.nan_to_num(logs.imag)) > 1 - 1e-4)
        ends.update(zip(powers, np.where(sound, found, np.inf), strict=True))
        best = min(sorted(ends), key=ends.__getitem__)
        powers = [best - 1, best + 1] if len(ends) < 48 else []
    return float(min(ends.values()))
