"""Which moments stand for the items at which points, and when to read the items again."""

from functools import cached_property

import numpy as np

from dpptest._kernels.base import Kernel
from dpptest._kernels.factored import Factored
from dpptest._kernels.linalg import EPS
from dpptest._transform.damping import Damping
from dpptest._transform.moments import Moments
from dpptest._transform.rule import Demand, cheapest_rule

#: Fewer points than this are taken for stray probes, not for the start of a longer run.
_RUN = 16

#: Damping is counted on beyond this share of the first radius.
_UNDAMPED = 1 / 6

#: The moments of single values are merged for a run only if they have this many entries.
_WORTH_MERGING = 2**18

#: Merged moments reach this many times as far as the run that first asks for them.
_MERGED_REACH = 3.01


class Summary:
    """The moments of a kernel's items, which are built when some points first need them.

    ``first_radius`` is how far out the first requests are expected to reach.
    """

    def __init__(self, kernel: Kernel, values: np.ndarray, first_radius: float) -> None:
        self.kernel, self.values, self.first_radius = kernel, values, first_radius
        #: The relative error allowed in each weight ``exp(z·value)``: at first, a few roundings.
        self.tolerance = 8 * EPS
        #: Set if only ``det(B + M)`` is wanted, to an absolute error.
        self.damping: Damping | None = None
        self.held: Moments | None = None
        self._merged: Moments | None = None

    def plan(self, z: np.ndarray) -> list[tuple[np.ndarray, Moments | None]]:
        """Return groups of positions in z, each with its moments, or None to sum the items anew."""
        served = self._served(z)
        if served.any() and not served.all() and len(z) < _RUN:
            near, far = np.flatnonzero(served), np.flatnonzero(~served)
            return [(near, self.held), (far, self._summed(z[far]))]
        moments = self.held if served.all() else self._summed(z)
        if moments is not None and np.isinf(moments.rule.radius) and not z.real.any():
            moments = self._fewer(moments, z)
        return [(np.arange(len(z)), moments)]

    def negligible(self, z: np.ndarray) -> np.ndarray:
        """Return the nodes of a run at which ``det(B + M)`` is known to be as good as 0."""
        if self.damping is not None and self.held is not None and len(z) >= _RUN:
            negligible = self.damping.is_negligible(self.held, z)
            # A run that needs new moments is left whole, or it would be taken for stray probes.
            if not negligible.any() or self._served(z[~negligible]).all():
                return negligible
        return np.zeros(len(z), dtype=bool)

    @cached_property
    def _ordered(self) -> np.ndarray:
        return np.sort(self.values)

    def _served(self, z: np.ndarray) -> np.ndarray:
        """Return where the moments that are held are accurate enough."""
        if self.held is None:
            return np.zeros(len(z), dtype=bool)
        served = self.held.rule.covers(z)
        if self.damping is not None and not served.all():
            served |= self.damping.is_accurate(self.held, z)
        return served

    def _summed(self, z: np.ndarray) -> Moments | None:
        """Return new moments that serve every z, or None if they would not pay."""
        if not isinstance(self.kernel, Factored) or not self.kernel.rank:
            return None
        radius, factors = float(np.abs(z).max()), self.kernel.factors
        real = float(np.abs(z.real).max())
        first = self.held is None and radius <= self.first_radius
        lasting = first or len(z) >= _RUN
        n_points = max(3 * len(z), 2 * _RUN) if lasting else len(z)
        settings = n_points, self.kernel.rank, factors.n_blocks
        if first and self.damping is not None:
            near = Demand(_UNDAMPED * self.first_radius, 0.0, self.tolerance)
            far = Demand(self.first_radius, real, self.damping.tolerance)
            rule = cheapest_rule(self._ordered, [near, far], *settings)
            if rule is not None and len(rule.nodes) <= self.damping.most_moments:
                self.held = Moments.of(factors, self.values, rule)
                if self._served(z).all():
                    return self.held
        # A rule that will be kept looks ahead, as far as a rule of fair size can.
        furthest = self.first_radius if radius <= self.first_radius else 2 * radius
        reaches = [r for r in furthest / 2.0 ** np.arange(4 * lasting) if r > radius] + [radius]
        demands = ([Demand(reach, real, self.tolerance)] for reach in reaches)
        rules = (cheapest_rule(self._ordered, demand, *settings) for demand in demands)
        if (rule := next(filter(None, rules), None)) is None:
            return None
        moments = Moments.of(factors, self.values, rule)
        if lasting or np.isinf(rule.radius):
            self.held = moments
        return moments

    def _fewer(self, exact: Moments, z: np.ndarray) -> Moments:
        """Return the moments of single values, merged into bins if that pays at these frequencies.

        Merging reads no items, and leaves the single values to serve the probes far beyond.
        """
        radius, nodes = float(np.abs(z).max()), exact.rule.nodes
        if self._merged is not None and radius <= self._merged.rule.radius:
            return self._merged
        if len(z) < _RUN or len(nodes) * exact.order**2 < _WORTH_MERGING:
            return exact
        demand = Demand(_MERGED_REACH * radius, 0.0, self.tolerance)
        rule = cheapest_rule(nodes, [demand], 2 * len(z), exact.order, 1)
        if rule is None or np.isinf(rule.radius):
            return exact
        self._merged = exact.merged(rule)
        return self._merged
