"""Tall factors held in memory, and the sums over their rows."""

from typing import Protocol

import numpy as np

from dpptest._kernels.linalg import adjoint
from dpptest._parallel import slices, spread

#: Entries of a block of rows that is worked on at once; it should stay in cache.
_BLOCK_ENTRIES = 2**18

#: The pieces that a sum over bins is cut into, for threads to share.
_TASKS = 8


class Quadrature(Protocol):
    """A rule that shares each item among a few nodes, by its value."""

    @property
    def nodes(self) -> np.ndarray:
        """The values that stand for all the others."""

    def shares(self, values: np.ndarray) -> list[tuple[np.ndarray, int, np.ndarray | None]]:
        """Return groups (items, first node, weights (items, nodes) or None for a single node)."""


class Factors:
    """The N×D matrices U and V. They are one object when the kernel is Hermitian."""

    streamed = False
    n_blocks = 1

    def __init__(self, u: np.ndarray, v: np.ndarray | None = None) -> None:
        self.u, self.v = u, u if v is None else v

    @property
    def shape(self) -> tuple[int, int]:
        return self.u.shape

    @property
    def hermitian(self) -> bool:
        return self.u is self.v

    def load(self, purpose: str) -> "Factors":
        """Return the factors in memory."""
        return self

    def take(self, items: np.ndarray | slice) -> "Factors":
        """Return some rows."""
        sides = [self.u] if self.hermitian else [self.u, self.v]
        return Factors(*(x[items] if isinstance(items, slice) else x.take(items, 0) for x in sides))

    def stacked(self, below: "Factors") -> "Factors":
        """Return these rows followed by others."""
        u = np.concatenate([self.u, below.u])
        return Factors(u, None if self.hermitian else np.concatenate([self.v, below.v]))

    def scaled(self, scale: np.ndarray) -> "Factors":
        """Return ``diag(scale) U`` and ``diag(scale) V``."""
        column = scale[:, None]
        return Factors(column * self.u, None if self.hermitian else column * self.v)

    def times(self, left: np.ndarray, right: np.ndarray | None) -> "Factors":
        """Return ``U · left`` and ``V · right``; None leaves V as it is."""
        if self.hermitian:
            return Factors(self.u @ left)
        return Factors(self.u @ left, self.v if right is None else self.v @ right)

    def diagonal(self, core: np.ndarray | None = None) -> np.ndarray:
        """Return the diagonal of ``U C Vᴴ``."""
        return np.einsum("ij,ji->i", self.u if core is None else self.u @ core, adjoint(self.v))

    def total(self) -> np.ndarray:
        """Return ``Vᴴ U``."""
        return adjoint(self.v) @ self.u

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Return ``Vᴴ diag(w) U`` for each row w of ``weights``, in O(N D²) a row."""
        if np.iscomplexobj(weights) and not np.iscomplexobj(self.u):
            return self.gram(weights.real) + 1j * self.gram(weights.imag)
        n, d = self.shape
        result = np.zeros((len(weights), d, d), np.result_type(weights, self.u))
        for rows in slices(n, max(_BLOCK_ENTRIES // (d + 1), 4 * d)):
            u, v = self.u[rows], adjoint(self.v[rows])
            for total, w in zip(result, weights[:, rows], strict=True):
                total += v @ (w[:, None] * u)
        return result

    def moments(self, values: np.ndarray, rule: Quadrature) -> np.ndarray:
        """Return ``Σ_i share_j(values[i]) · v̄_i u_iᵀ`` for each node j of the rule."""
        d = self.shape[1]
        result = np.zeros((len(rule.nodes), d, d), self.u.dtype)

        def fill(groups: list[tuple[np.ndarray, int, np.ndarray | None]]) -> None:
            for items, first, shares in groups:
                if shares is None:
                    rows = self.take(items)
                    np.matmul(adjoint(rows.v), rows.u, out=result[first])
                    continue
                own = result[first : first + shares.shape[1]]
                for at in slices(len(items), max(_BLOCK_ENTRIES // (d * len(own)), 4 * d)):
                    own += self.take(items[at])._shared(shares[at].T)

        # Each group has nodes of its own, so the groups can be filled side by side.
        groups = rule.shares(values)
        list(spread(fill, [groups[start::_TASKS] for start in range(min(_TASKS, len(groups)))]))
        return result

    def _shared(self, shares: np.ndarray) -> np.ndarray:
        """Return the `gram` of shares that are above −1 and add up to 1 for each item."""
        if not self.hermitian:
            return adjoint(self.v) @ (shares[:, :, None] * self.u)
        # Raised by 1 the shares have square roots, and a symmetric product is half the work.
        scaled = np.sqrt(shares + 1)[:, :, None] * self.u
        raised = adjoint(scaled) @ scaled
        raised -= raised.sum(axis=0) / (len(shares) + 1)
        return raised
