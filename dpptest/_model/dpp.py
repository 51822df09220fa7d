"""The public model."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from dpptest._kernels.arrays import is_pandas, is_sparse, numeric, require_finite
from dpptest._kernels.base import ImpossibleEventError, Kernel, PrecisionError
from dpptest._kernels.from_matrix import kernel_from_factors, kernel_from_matrix
from dpptest._model import moments
from dpptest._model.labels import Labels, frame_labels
from dpptest._model.process import Process
from dpptest._random import RandomState, as_generator
from dpptest._sampling.draw import draw
from dpptest._transform.laplace import laplace


class DPP:
    """An immutable determinantal point process on N items, perhaps under conditions.

    Build one with a ``from_...`` constructor. Kernels may be real or complex, symmetric or not,
    dense, sparse or factored.

    Examples
    --------
    >>> from dpptest import DPP
    >>> dpp = DPP.from_marginal([[0.5, 0.25], [0.25, 0.5]], items=["tea", "coffee"])
    >>> dpp.inclusion_probabilities()
    array([0.5, 0.5])
    >>> dpp.condition(include=["tea"]).inclusion_probabilities()
    array([1.   , 0.375])
    """

    def __init__(
        self, process: Process, labels: Labels, approximation_error: float | None = None
    ) -> None:
        if not isinstance(process, Process):
            raise TypeError("build a DPP with DPP.from_marginal(K), DPP.from_likelihood(L), ...")
        self._process, self._labels = process, labels
        self._approximation_error = approximation_error

    @classmethod
    def from_marginal(cls, K: Any, *, items: Any = None) -> "DPP":
        """Return the DPP with ``P(A ⊆ X) = det K_A``.

        Parameters
        ----------
        K : array_like, sparse matrix or DataFrame, shape (N, N)
            The marginal kernel. One of low numerical rank is recognised and factored.
        items : sequence of N distinct labels, optional
            By default a DataFrame's index, or else the positions.

        Raises
        ------
        InvalidKernelError
            If K defines no DPP. Violations at the level of rounding are accepted.
        """
        return cls._labelled(kernel_from_matrix(K, likelihood=False), items, frame_labels(K, True))

    @classmethod
    def from_likelihood(cls, L: Any, *, items: Any = None) -> "DPP":
        """Return the DPP with ``P(X = A) = det L_A / det(I + L)``; see `from_marginal`."""
        return cls._labelled(kernel_from_matrix(L, likelihood=True), items, frame_labels(L, True))

    @classmethod
    def from_marginal_factors(cls, U: Any, V: Any = None, *, items: Any = None) -> "DPP":
        """Return the DPP with the marginal kernel ``K = U Vᴴ``, in O(N D²).

        Parameters
        ----------
        U, V : array_like, shape (N, D)
            V defaults to U. Memory maps, Dask arrays and arrays above 128 MB are read in place
            rather than copied, so they must not change while the DPP is in use.
        items : sequence of N distinct labels, optional
            By default a DataFrame's index, or else the positions.
        """
        return cls._from_factors(U, V, items, likelihood=False)

    @classmethod
    def from_likelihood_factors(cls, U: Any, V: Any = None, *, items: Any = None) -> "DPP":
        """Return the DPP with the likelihood kernel ``L = U Vᴴ``; see `from_marginal_factors`."""
        return cls._from_factors(U, V, items, likelihood=True)

    @classmethod
    def _from_factors(cls, U: Any, V: Any, items: Any, likelihood: bool) -> "DPP":
        index, other = frame_labels(U, False), frame_labels(V, False)
        if index is not None and other is not None and not index.equals(other):
            raise ValueError("U and V must have the same index; pass V.loc[U.index]")
        return cls._labelled(kernel_from_factors(U, V, likelihood), items, index)

    @classmethod
    def _labelled(cls, kernel: Kernel, items: Any, index: Any) -> "DPP":
        if items is None and index is not None and index.tolist() != list(range(len(index))):
            items = index
        return cls(Process(kernel), Labels(kernel.n_items, items))

    @property
    def n_items(self) -> int:
        """The number of items, N."""
        return self._labels.n_items

    @property
    def items(self) -> np.ndarray:
        """The labels of the items, or their positions if they have none: shape (N,)."""
        return self._labels.items

    @property
    def approximation_error(self) -> float | None:
        """How far `approximate` moved the kernel, or None if it was never approximated."""
        return self._approximation_error

    def inclusion_probabilities(self) -> np.ndarray:
        """Return P(i ∈ X) for every item: shape (N,)."""
        return self._inclusion.copy()

    @cached_property
    def _inclusion(self) -> np.ndarray:
        return moments.inclusion(self._process)

    def _covariance(self, values: np.ndarray, cross: bool = True) -> np.ndarray:
        """Return the covariance of the statistics in the columns of (N, p), or its diagonal."""
        return moments.covariance(self._process, self._inclusion, values, cross)

    def log_prob(self, subsets: Any) -> Any:
        """Return log P(X = S) for each subset S.

        Parameters
        ----------
        subsets : sequence of subsets, or one flat subset
            A subset lists labels or positions, or is a boolean mask. The rows of a sparse matrix
            are subsets too. Where the labels are integers, an integer is always a label.

        Returns
        -------
        ndarray of shape (n_subsets,), or a float for one flat subset
        """
        if is_sparse(subsets) or is_pandas(subsets, "DataFrame"):
            subsets = self._matrix_rows(subsets)
        elif isinstance(subsets, str) or not isinstance(subsets, Iterable):
            raise ValueError(f"subsets must be a list of subsets; got {subsets!r}")
        else:
            subsets = list(subsets)
            if subsets and all(isinstance(s, str) or not isinstance(s, Iterable) for s in subsets):
                return float(self.log_prob([subsets])[0])
            subsets = [self._labels.indices(subset, "a subset") for subset in subsets]
        return self._log_prob(subsets)

    def _log_prob(self, subsets: list[np.ndarray]) -> np.ndarray:
        """Return log P(X = S) for arrays S of distinct positions."""
        by_size = defaultdict(list)
        for number, subset in enumerate(subsets):
            by_size[len(subset)].append(number)
        result = np.empty(len(subsets))
        for numbers in by_size.values():
            rows = np.array([subsets[number] for number in numbers], dtype=np.intp)
            result[numbers] = self._process.log_prob(rows)
        return result

    def _matrix_rows(self, matrix: Any) -> list[np.ndarray]:
        if matrix.ndim != 2 or matrix.shape[1] != self.n_items:
            raise ValueError(f"subsets needs one column per item; got shape {matrix.shape}")
        if is_sparse(matrix):
            present = (matrix.tocsr(copy=True) > 0).tocsr()
            return np.split(present.indices, present.indptr[1:])[:-1]
        order = self._labels.columns(matrix.columns)
        return [np.flatnonzero(row[order] > 0) for row in numeric(matrix, "subsets")]

    def laplace(self, values: Any, s: Any) -> Any:
        """Return ``E[exp(−s·Y)] = det(I − diag(1 − exp(−s·values)) K)``, for Y = Σ values[X].

        Parameters
        ----------
        values : array_like or Series, shape (N,)
            Real or complex.
        s : complex or array_like

        Returns
        -------
        scalar or ndarray with the shape of ``s``
            Real if ``values`` and ``s`` both are.
        """
        values = self._labels.values(values, complex_allowed=True)
        points = numeric(s, "s")
        require_finite(points, "s")
        try:
            result = laplace(self._process, values, points.astype(complex).ravel())
        except PrecisionError:
            raise ValueError("exp(−s·values) spans more than double precision holds") from None
        if not (np.iscomplexobj(values) or np.iscomplexobj(points)):
            result = result.real
        return result.reshape(points.shape)[()]

    def sample(
        self, n: int, method: str = "auto", random_state: RandomState = None
    ) -> list[np.ndarray]:
        """Draw exact, independent samples.

        Parameters
        ----------
        n : int
            The number of samples. One call for many is much faster than many calls for one.
        method : {"auto", "hkpv", "lu"}
            The spectral sampler, which needs a Hermitian kernel, or the LU sampler, which takes
            any. ``"auto"`` is the first where it applies.
        random_state : None, int, RandomState or Generator

        Returns
        -------
        list of n sorted arrays of positions
            ``dpp.items[sample]`` gives a sample's labels.

        Raises
        ------
        InvalidKernelError
            If a sample shows that a nonsymmetric kernel defines no DPP.

        Examples
        --------
        >>> dpp = DPP.from_marginal([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])
        >>> dpp.condition(exclude=[0]).sample(2, random_state=0)
        [array([1, 2]), array([1, 2])]
        """
        if isinstance(n, bool) or not isinstance(n, Integral) or n < 0:
            raise ValueError(f"n, the number of samples, must be a nonnegative integer; got {n!r}")
        return draw(self._process, int(n), method, as_generator(random_state))

    def condition(
        self, include: Any = (), exclude: Any = (), size: int | None = None, nonempty: bool = False
    ) -> "DPP":
        """Return the model given an event. It has the same items and the same methods.

        Parameters
        ----------
        include, exclude : labels or positions
            Items that every sample holds, and that none does. Statistics count the included ones.
        size : int, optional
            The number of items in a sample, included ones among them: the k-DPP.
        nonempty : bool
            Whether to rule out the empty sample.

        Raises
        ------
        ValueError
            If the event has probability 0.
        """
        present = self._labels.indices(include, "include")
        absent = self._labels.indices(exclude, "exclude")
        if size is not None and (isinstance(size, bool) or not isinstance(size, Integral)):
            raise ValueError(f"size must be an integer or None; got {size!r}")
        size = None if size is None else int(size)
        try:
            process, _ = self._process.condition(present, absent, size, bool(nonempty))
        except ImpossibleEventError:
            cause = self._why_impossible(present, absent, size)
            raise ValueError(f"cannot condition on an event of probability 0: {cause}") from None
        return DPP(process, self._labels, self._approximation_error)

    def _why_impossible(self, include: np.ndarray, exclude: np.ndarray, size: int | None) -> str:
        least, most = (end + len(self._process.certain) for end in self._process.size_range)
        if len(both := np.intersect1d(include, exclude)):
            return f"the items {self.items[both].tolist()} are both included and excluded"
        if size is not None and size < 0:
            return f"size is {size}, which is negative"
        if size is not None and len(include) > size:
            return f"{len(include)} items are included, which is more than size={size}"
        if len(include) > most or not (size is None or least <= size <= most):
            wanted = len(include) if size is None else size
            return f"samples have sizes from {least} to {most} (the kernel's rank), never {wanted}"
        parts = [f"holds {self.items[include[:8]].tolist()}"] * bool(len(include))
        parts += [f"lacks {self.items[exclude[:8]].tolist()}"] * bool(len(exclude))
        parts += [f"has size {size}"] * (size is not None)
        return f"no {'sample' if parts else 'sample is nonempty'} {' and '.join(parts)}".strip()

    def __repr__(self) -> str:
        process, kernel = self._process, self._process.kernel
        form = f"rank {kernel.rank}" if hasattr(kernel, "rank") else "dense"
        parts = [f"{self.n_items} items", form, "Hermitian" if kernel.hermitian else "nonsymmetric"]
        parts += [f"{len(process.certain)} included"] * bool(len(process.certain))
        if process.size is not None:
            parts.append(f"size {process.size + len(process.certain)}")
        parts += ["nonempty"] * process.nonempty
        if self._approximation_error is not None:
            parts.append(f"approximated with error {self._approximation_error:.2g}")
        return f"<DPP: {', '.join(parts)}>"

    def __sklearn_clone__(self) -> "DPP":
        return self
