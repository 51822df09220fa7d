"""Tests of samples against exact probabilities. Subsets are bitmasks: bit i is item i."""

import numpy as np
from scipy import stats

#: A p-value below this fails a sampler; a right one falls below it once in 10,000 tests.
LEVEL = 1e-4
#: Cells that expect fewer samples are pooled, since the chi-square law would not hold for them.
MIN_EXPECTED = 10
#: A probability up to this is the rounding error of a determinant that is zero.
IMPOSSIBLE = 1e-13


def subset_probabilities(K, size=None):
    """Return ``|det(K − I_complement)|`` for every subset, given its size if there is one."""
    n_items = len(K)
    present = (np.arange(2**n_items)[:, None] >> np.arange(n_items)) & 1
    probabilities = np.abs(np.linalg.det(K - (1 - present)[:, None, :] * np.eye(n_items)))
    if size is None:
        return probabilities
    probabilities[present.sum(axis=1) != size] = 0
    return probabilities / probabilities.sum()


def indicators(samples, n_items):
    """Return the (n, N) 0/1 matrix of the samples, which must be strictly increasing."""
    owners = np.repeat(np.arange(len(samples)), [len(sample) for sample in samples])
    items = np.concatenate(samples).astype(np.intp)
    assert np.all((items >= 0) & (items < n_items))
    assert np.all(np.diff(owners * n_items + items) > 0)
    matrix = np.zeros((len(samples), n_items))
    matrix[owners, items] = 1
    return matrix


def subset_pvalue(samples, probabilities):
    """Return Pearson's p-value for the counts of all 2^N subsets; 0 if one is impossible."""
    probabilities = np.asarray(probabilities, dtype=float)
    assert abs(probabilities.sum() - 1) < 1e-4, "the probabilities are not a distribution"
    n_items = len(probabilities).bit_length() - 1
    masks = (indicators(samples, n_items) @ 2.0 ** np.arange(n_items)).astype(np.intp)
    counts = np.bincount(masks, minlength=len(probabilities))
    possible = probabilities > IMPOSSIBLE
    if counts[~possible].any():
        return 0.0
    expected = len(samples) * probabilities[possible] / probabilities[possible].sum()
    cells = _pool(expected)
    if cells.max() == 0:
        assert len(expected) == 1, "too few samples to test anything"
        return 1.0
    observed, expected = np.bincount(cells, counts[possible]), np.bincount(cells, expected)
    return float(stats.chisquare(observed, expected).pvalue)


def pair_pvalue(samples, K):
    """Return the least binomial p-value over all items and pairs, with Bonferroni's correction."""
    present = indicators(samples, len(K))
    single = np.diag(K).real
    joint = np.outer(single, single) - (K * K.T).real + np.diag(single)
    upper = np.triu_indices(len(K))
    counts, law = (present.T @ present)[upper], stats.binom(len(samples), joint[upper].clip(0, 1))
    return min(1.0, 2 * len(counts) * min(law.cdf(counts).min(), law.sf(counts - 1).min()))


def _pool(expected):
    """Number the cells from the rarest up, merging them until each expects enough samples."""
    cells = np.empty(len(expected), dtype=np.intp)
    cell, total = 0, 0.0
    for index in np.argsort(expected, kind="stable"):
        cells[index] = cell
        total += expected[index]
        if total >= MIN_EXPECTED:
            cell, total = cell + 1, 0.0
    return np.minimum(cells, max(cell - 1, 0))
