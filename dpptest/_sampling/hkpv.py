"""The spectral sampler of Hough, Krishnapur, Peres and Virág (2006), for Hermitian kernels.

A sample keeps eigenvector j with probability λ_j, and is then drawn from the projection on the
vectors kept.
"""

from collections.abc import Callable, Iterator

import numpy as np

from dpptest._progress import progress
from dpptest._sampling.projections import Projections
from dpptest._sampling.proposals import Proposals
from dpptest._sampling.spectrum import Spectrum

#: Eigenvector choices that are held at once, to be sorted into batches of similar size.
CHUNK_ENTRIES = 2**22
#: Entries in the bases of one batch (4 MB): enough to hide Python's overhead, and still in cache.
BATCH_ENTRIES = 2**19


def sample_hkpv(
    eigenvalues: np.ndarray,
    eigenvectors: np.ndarray,
    n: int,
    rng: np.random.Generator,
    size: int | None = None,
) -> list[np.ndarray]:
    """Draw exact samples from the DPP with marginal kernel ``K = Q diag(λ) Qᴴ``.

    After one pass over Q, a sample of k items costs O(D + k³ log k).

    Parameters
    ----------
    eigenvalues : ndarray of shape (D,)
        λ, within [0, 1].
    eigenvectors : ndarray of shape (N, D)
        Q, real or complex, with orthonormal columns.
    n : int
        The number of samples.
    rng : numpy.random.Generator
    size : int, optional
        Condition on this number of items.

    Returns
    -------
    list of n sorted index arrays

    Examples
    --------
    >>> sample_hkpv(np.array([1.0, 0.0, 1.0]), np.eye(3), 2, np.random.default_rng(0))
    [array([0, 2]), array([0, 2])]
    """
    spectrum = Spectrum(eigenvalues, size)
    n_items = len(eigenvectors)
    if 2 * (spectrum.eigenvalues.sum() if size is None else size) <= n_items:
        return _sample(eigenvectors, spectrum.draw, n, rng)

    # Most items are present. The others follow the projection on the vectors that are not kept.
    optional = spectrum.eigenvalues < 1
    vectors = np.hstack([eigenvectors[:, optional], _orthogonal_complement(eigenvectors, rng)])

    def not_kept(count: int, rng: np.random.Generator) -> np.ndarray:
        mask = np.ones((count, vectors.shape[1]), dtype=bool)
        mask[:, : optional.sum()] = ~spectrum.draw(count, rng)[:, optional]
        return mask

    return [_other_items(absent, n_items) for absent in _sample(vectors, not_kept, n, rng)]


def _orthogonal_complement(vectors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return N − D orthonormal columns that are orthogonal to these D."""
    rest = rng.standard_normal((len(vectors), len(vectors) - vectors.shape[1]))
    for _ in range(2):  # The second pass removes what rounding left in the first.
        rest = np.linalg.qr(rest - vectors @ (vectors.conj().T @ rest))[0]
    return rest


def _other_items(sample: np.ndarray, n_items: int) -> np.ndarray:
    others = np.ones(n_items, dtype=bool)
    others[sample] = False
    return others.nonzero()[0]


def _sample(
    vectors: np.ndarray,
    choose: Callable[[int, np.random.Generator], np.ndarray],
    n: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Draw n samples, each from the projection on the vectors in a mask from ``choose``."""
    if n == 0 or vectors.size == 0:
        return [np.empty(0, dtype=np.intp) for _ in range(n)]
    proposals = Proposals(vectors)
    chunk = max(1, CHUNK_ENTRIES // vectors.shape[1])
    samples: list[np.ndarray] = []
    with progress(n, "Sampling", "sample") as bar:
        for start in range(0, n, chunk):
            kept = choose(min(chunk, n - start), rng)
            drawn: dict[int, np.ndarray] = {}
            for rows in _batches(kept.sum(axis=1), proposals.run):
                batch = Projections(proposals, kept[rows], rng)
                drawn.update(zip(rows.tolist(), batch.sample(), strict=True))
                bar.update(len(rows))
            samples += [drawn[row] for row in range(len(kept))]
    return samples


def _batches(sizes: np.ndarray, run: int) -> Iterator[np.ndarray]:
    """Group the samples by similar size, so that little of a batch is padding."""
    waiting = np.argsort(-sizes, kind="stable")
    while len(waiting):
        width = int(sizes[waiting[0]])
        count = max(1, BATCH_ENTRIES // ((width + 2) * (width + 2 + run)))
        yield waiting[:count]
        waiting = waiting[count:]
