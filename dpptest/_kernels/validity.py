"""Checks that a matrix defines a DPP, and the errors that say why not."""

from dataclasses import dataclass
from itertools import combinations
from typing import NoReturn

import numpy as np
import scipy.linalg

from dpptest._errors import InvalidKernelError
from dpptest._kernels.base import Kernel
from dpptest._kernels.linalg import EPS

#: Every subset is checked up to this many items.
ALL_SUBSETS = 10

#: Pairs are checked among this many of the likeliest items.
_PAIRED_ITEMS = 512

#: The spectrum of a larger nonsymmetric block is not cheap, and is left unchecked.
_LARGEST_SPECTRUM = 1500

_HINT = "if this is a likelihood kernel, use from_likelihood"


@dataclass(frozen=True)
class Source:
    """How the caller stated a kernel, which sets what is forgiven and how errors are worded."""

    likelihood: bool
    precision: float
    factored: bool = False

    @property
    def tolerance(self) -> float:
        """The violation that rounding can explain, after the arithmetic that made the kernel."""
        return 1e-8 if self.precision == EPS else 256 * self.precision

    def refuse(self, cause: str, too_large: bool = False) -> NoReturn:
        """Raise the error for a kernel that defines no DPP."""
        name = "L is not a likelihood" if self.likelihood else "K is not a marginal"
        hint = f"; {_HINT}{'_factors' if self.factored else ''}"
        remedy = hint if too_large and not self.likelihood else ""
        raise InvalidKernelError(f"{name} kernel: {cause}{remedy}")

    def check_spectrum(self, eigenvalues: np.ndarray) -> None:
        """Check the eigenvalues of a Hermitian K or L."""
        least, most = eigenvalues.min(initial=0.0), eigenvalues.max(initial=0.0)
        if least < -self.tolerance * max(most, EPS if self.likelihood else self.tolerance):
            self.refuse(f"it is not positive semidefinite, its smallest eigenvalue is {least:.3g}")
        if not self.likelihood and most > 1 + self.tolerance:
            self.refuse(f"its largest eigenvalue is {_beyond_one(most)}, above 1", too_large=True)

    def check_nonsymmetric(self, kernel: Kernel) -> None:
        """Check what is cheap: the spectrum, the diagonal and small minors."""
        if kernel.order <= _LARGEST_SPECTRUM:
            self._check_real_eigenvalues(kernel)
        diagonal = kernel.diagonal()
        self._check_chances(diagonal, "item {} is present", np.arange(kernel.n_items))
        self._check_chances(1 - diagonal, "item {} is absent", np.arange(kernel.n_items))
        items = np.sort(np.argsort(-diagonal.real)[:_PAIRED_ITEMS])
        pairs = np.column_stack(np.triu_indices(len(items), 1))
        i, j = pairs.T
        p, exchange = diagonal[items], kernel.exchanges(items, len(items))[1][i, j]
        for chances, event in (
            (p[i] * p[j] - exchange, "both are present"),
            ((1 - p[i]) * (1 - p[j]) - exchange, "both are absent"),
            (p[i] * (1 - p[j]) + exchange, "only the first is present"),
            ((1 - p[i]) * p[j] + exchange, "only the second is present"),
        ):
            self._check_chances(chances, f"of items {{}} {event}", items[pairs])
        for size in range(kernel.n_items + 1 if kernel.n_items <= ALL_SUBSETS else 0):
            subsets = np.array(list(combinations(range(kernel.n_items), size)), dtype=np.intp)
            self._check_chances(np.exp(kernel.log_prob(subsets)), "the sample is {}", subsets)

    def _check_chances(self, chances: np.ndarray, event: str, items: np.ndarray) -> None:
        violations = np.maximum(-chances.real, np.abs(chances.imag))
        if violations.max(initial=0.0) > self.tolerance:
            worst = int(np.argmax(violations))
            chance = np.real_if_close(chances[worst], tol=1e6).item()
            self.refuse(
                f"the probability that {event.format(items[worst].tolist())} would be {chance:.3g}"
                + (", so some principal minor is negative" if self.likelihood else ""),
                too_large="absent" in event,
            )

    def _check_real_eigenvalues(self, kernel: Kernel) -> None:
        """A real eigenvalue of K outside [0, 1] makes ``E[z^|X|]`` vanish at some z > 0."""

        def outside(values: np.ndarray, margin: np.ndarray | float) -> np.ndarray:
            return (np.abs(values.imag) <= self.tolerance) & (abs(values.real - 0.5) > 0.5 + margin)

        if not outside(kernel.eigenvalues, self.tolerance).any():
            return
        for stack in kernel.gram(np.ones((1, kernel.n_items))):
            for block in stack[0]:
                # Rounding moves an eigenvalue by its condition number, without limit if defective.
                values, left, right = scipy.linalg.eig(block, left=True)
                overlap = np.abs((left.conj() * right).sum(axis=0)).clip(EPS)
                proved = values.real[outside(values, self.tolerance / overlap)]
                if len(proved) and self.likelihood:
                    self.refuse(f"it has the negative eigenvalue {proved[0] / (1 - proved[0]):.3g}")
                if len(proved) and proved.max() > 1:
                    largest = _beyond_one(proved.max())
                    self.refuse(f"its largest real eigenvalue is {largest}, above 1", True)
                if len(proved):
                    self.refuse(f"it has the negative eigenvalue {proved.min():.3g}")


def _beyond_one(value: float) -> str:
    return f"{value:.3g}" if value > 1.1 else f"{value:.10g}"
