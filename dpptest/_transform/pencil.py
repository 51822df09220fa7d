"""The matrices ``M(z) = Vᴴ diag(exp(z·values)) U``, for many z from one pass over the items."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np

from dpptest._kernels.base import Kernel
from dpptest._kernels.factored import Factored
from dpptest._kernels.linalg import EPS, Stacks
from dpptest._memory import require_memory
from dpptest._parallel import LARGE_ORDER, slices, spread
from dpptest._progress import progress
from dpptest._transform.rule import Rule, cheapest_rule

#: Maps the complement B, the matrices M and their number to one result for each M.
Reduction: TypeAlias = Callable[[Stacks, Stacks, int], np.ndarray]

#: Matrix entries in one thread's task, at most.
_TASK_ENTRIES = 2**18

#: Fewer points than this are taken for stray probes, not for the start of a longer run.
_RUN = 16


class Moments:
    """The matrices that stand for all the items, one for each node of a rule.

    Real symmetric ones are kept as their triangles, which halves the work at each point.
    """

    def __init__(self, rule: Rule, matrices: np.ndarray, hermitian: bool) -> None:
        self.rule, self.order = rule, matrices.shape[-1]
        self._flat, self._unfold = matrices.reshape(len(matrices), -1), None
        if hermitian and not np.iscomplexobj(matrices):
            i, j = np.triu_indices(self.order)
            self._flat = self._flat.take(i * self.order + j, axis=1)
            self._unfold = np.empty((self.order, self.order), dtype=np.intp)
            self._unfold[i, j] = self._unfold[j, i] = np.arange(len(i))

    def at(self, z: np.ndarray) -> np.ndarray:
        """Return M(z) for each z, in real arithmetic if the moments are real."""
        weights, flat = np.exp(np.outer(z, self.rule.nodes)), self._flat
        if np.iscomplexobj(flat) or not np.iscomplexobj(weights):
            result = weights @ flat
        else:
            parts = np.concatenate([weights.real, weights.imag]) @ flat
            result = np.empty((len(z), flat.shape[1]), dtype=complex)
            result.real, result.imag = parts[: len(z)], parts[len(z) :]
        if self._unfold is not None:
            return result.take(self._unfold, axis=1, mode="clip")
        return result.reshape(len(z), self.order, self.order)


class Pencil:
    """Evaluates functions of ``B`` and ``M(z)``.

    On factors, the items are summed once into moments (see `Rule`), after which a point costs
    O(D²) per moment. ``first_radius`` is how far out the first requests are expected to reach.
    """

    def __init__(self, kernel: Kernel, values: np.ndarray, first_radius: float = 0.0) -> None:
        self.kernel, self.values, self.first_radius = kernel, values, first_radius
        #: The relative error allowed in each weight ``exp(z·value)``: at first, a few roundings.
        self.tolerance = 8 * EPS
        self._held: Moments | None = None
        self._entries = sum(stack.size for stack in kernel.complement)

    @property
    def cost(self) -> float:
        """The floating-point operations of one determinant, with what small ones waste."""
        shapes = [stack.shape for stack in self.kernel.complement]
        return 3e3 + sum(m * (8 / 3 * b**3 + 150.0 * b**2 + 1e3) for m, b, _ in shapes)

    @property
    def noise(self) -> float:
        """The rounding error of a determinant of size at most 1."""
        return EPS * (32 + 2 * self.kernel.total_order)

    def map(self, reduction: Reduction, z: np.ndarray) -> np.ndarray:
        """Return ``reduction`` at each point of a flat, nonempty array."""
        z = z if z.imag.any() else z.real
        kernel, held = self.kernel, self._moments(z)
        require_memory(64.0 * self._entries, "the transform", "use a kernel of lower rank")
        # Long tasks read the moments fewer times; a short run is still cut in two.
        step = min(max(len(z) // 2, _TASK_ENTRIES // 8 // (self._entries + 1)), len(z))
        step = min(step, _TASK_ENTRIES // (self._entries + 1))
        if held is None:
            step = min(step, 2**22 // (kernel.n_items + 1))

        def evaluate(at: slice) -> np.ndarray:
            if held is None:
                grams = kernel.gram(np.exp(np.outer(z[at], self.values)))
            else:
                grams = [held.at(z[at])[:, None]]
            return reduction(kernel.complement, grams, len(z[at]))

        threaded = kernel.order < LARGE_ORDER and not (held is None and kernel.streamed)
        tasks = slices(len(z), step)
        if len(tasks) == 1:
            return evaluate(tasks[0])
        results = []
        with progress(len(z), "evaluating the transform", "node") as bar:
            for result in (spread if threaded else map)(evaluate, tasks):
                results.append(result)
                bar.update(len(result))
        return np.concatenate(results)

    @cached_property
    def _ordered(self) -> np.ndarray:
        return np.sort(self.values)

    def _moments(self, z: np.ndarray) -> Moments | None:
        """Return moments that reach every z, or None to sum the items anew."""
        if not isinstance(self.kernel, Factored) or not self.kernel.rank:
            return None
        radius, factors = float(np.abs(z).max()), self.kernel.factors
        if self._held is not None and radius <= self._held.rule.radius:
            return self._held
        lasting = radius <= self.first_radius or len(z) >= _RUN
        n_points = max(3 * len(z), 2 * _RUN) if lasting else len(z)
        # A rule that will be kept looks ahead, as far as a rule of fair size can.
        furthest = self.first_radius if radius <= self.first_radius else 2 * radius
        reaches = [r for r in furthest / 2.0 ** np.arange(4 * lasting) if r > radius] + [radius]
        settings = self.tolerance, n_points, self.kernel.rank, factors.n_blocks
        rules = (cheapest_rule(self._ordered, reach, *settings) for reach in reaches)
        if (rule := next(filter(None, rules), None)) is None:
            return None
        held = Moments(rule, factors.moments(self.values, rule), factors.hermitian)
        if lasting or np.isinf(rule.radius):
            self._held = held
        return held
