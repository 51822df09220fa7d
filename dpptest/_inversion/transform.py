"""What inversion asks of a transform, and the window that it can prove from one."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

#: Chernoff's exponent is trusted to this much, which is far more than its rounding.
_EXPONENT_SLACK = 0.05

#: The search for a window ends when no more than this share of its width could still be gained.
_WORTHWHILE = 0.15

#: One step's overhead may be this many times the whole budget, since it runs at the speed of large
#: products, but no more than a minute or so of them.
_OVERHEAD, _MOST_OVERHEAD = 4.0, 2e12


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

    def overhead(self, z: np.ndarray, count: int) -> float:
        """Return the operations, beyond their `cost`, of ``count`` points like these."""

    def __call__(self, z: np.ndarray) -> np.ndarray: ...


def is_dear(transform: Transform, frequencies: np.ndarray, work: float) -> bool:
    """Return whether the overhead at these frequencies is out of proportion to a budget.

    Budgets count determinants. Their matrices usually cost about as much again, but at high
    frequencies and with many items they can cost thousands of times more.
    """
    some = frequencies[:: -1 - len(frequencies) // 16]
    allowed = min(_OVERHEAD * work, _MOST_OVERHEAD)
    return len(some) > 0 and transform.overhead(1j * some, len(frequencies)) > allowed


@dataclass(frozen=True)
class Window:
    """``Y − origin`` lies in [low, high], except with probability at most ``outside``."""

    low: float
    high: float
    outside: float


def chernoff_window(transform: Transform, support: tuple[float, float], tail: float) -> Window:
    """Return a window with at most ``tail`` of the mass beyond each end, within the support.

    ``P(Y ≥ t) ≤ exp(K(θ) − θt)`` for every θ > 0. The t that makes this equal to ``tail`` is
    unimodal in θ, so a walk over the powers of two finds nearly its least value.
    """
    sides, depth = (-1, 1), _EXPONENT_SLACK - np.log(tail)
    limits = {s: s * (end - transform.origin) for s, end in zip(sides, support, strict=True)}
    tops = {side: int(np.floor(np.log2(transform.reach(side)))) for side in sides}
    guess = int(np.floor(np.log2(8 / transform.scale)))
    wanted = [(s, min(guess + 1, tops[s]) - back) for s in sides for back in range(3)]
    ends: dict[int, dict[int, float]] = {side: {} for side in sides}
    while wanted:
        logs = transform(np.array([side * 2.0**power for side, power in wanted]))
        # A moment generating function is positive, so any phase shows that accuracy was lost.
        sound = np.isfinite(logs) & (np.cos(np.nan_to_num(logs.imag)) > 1 - 1e-4)
        for (side, power), log in zip(wanted, np.where(sound, logs.real, np.inf), strict=True):
            ends[side][power] = float(log + depth) / 2.0**power
        proved = {side: min(limits[side], *ends[side].values()) for side in sides}
        wanted = []
        for side in sides:
            best = min(sorted(ends[side]), key=ends[side].__getitem__)
            # K(θ)/θ rises with θ, which limits what a larger θ can gain.
            gain = depth / 2.0**best - (ends[side][best] - proved[side])
            worthwhile = best < tops[side] and gain > _WORTHWHILE * sum(proved.values())
            steps = (best - 1, best + 1) if worthwhile else (best - 1,)
            wanted += [(side, p) for p in steps if p not in ends[side] and len(ends[side]) < 48]
    outside = tail * sum(proved[side] < limits[side] for side in sides)
    return Window(min(-proved[-1], proved[1]), max(-proved[-1], proved[1]), outside)
