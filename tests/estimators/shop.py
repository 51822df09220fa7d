"""A shop so small that all its baskets can be listed, with prices whose sums tie."""

import numpy as np
from numpy.testing import assert_array_equal

from tests.learning.listing import all_subsets, random_kernel

RANK = 5
LABELS = ["tea", "007", "NA", "85123A", "mug", "cup", "jam", "bun"]
CENTS = np.array([10, 20, 30, 70, 40, 110, 10, 199])
PRICES = CENTS / 100
KERNEL = random_kernel(8, RANK, False, np.random.default_rng(0))
SUBSETS = all_subsets(8).astype(int)

_minors = np.linalg.det([KERNEL * np.outer(x, x) + np.diag(1 - x) for x in SUBSETS])
MASSES = np.where(SUBSETS.sum(axis=1) <= RANK, _minors, 0) / _minors.sum()


def draw(n, seed, masses=MASSES):
    return SUBSETS[np.random.default_rng(seed).choice(len(SUBSETS), n, p=masses / masses.sum())]


def assert_thresholds_agree(result):
    lower, upper = result.threshold
    assert_array_equal(result.reject, result.pvalue <= result.alpha)
    assert_array_equal(result.reject, (result.statistic < lower) | (result.statistic > upper))
