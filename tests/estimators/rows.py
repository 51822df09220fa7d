"""Data and independent truth for the estimators that sample rows."""

from functools import cache

import numpy as np
from sklearn import datasets
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

from tests import truth


@cache
def bundled(name):
    """Return a bundled data set: digits as 4 principal components, the others standardised."""
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    return PCA(4, svd_solver="full").fit_transform(X) if name == "digits" else scale(X), y


def sampled_totals(dpp, terms, count=2000):
    """Return the weighted totals of the terms over exact samples of a fixed size."""
    return (terms / dpp.inclusion_probabilities())[np.array(dpp.sample(count, random_state=0))].sum(
        1
    )


def within_dkw_band(cdf, draws):
    """Return whether the draws are within the 99.9% DKW band of a continuous cdf."""
    chances, count = cdf(np.sort(draws)), len(draws)
    distance = np.abs(chances - (np.arange(count) + 0.5) / count).max() + 0.5 / count
    return distance <= np.sqrt(np.log(2 / 1e-3) / (2 * count))


#: Small models in which every row can be drawn, as a kind of kernel and a condition.
SMALL = [
    ("projection", {}),
    ("symmetric", {}),
    ("complex factors", {"nonempty": True}),
    ("nonsymmetric", {}),
    ("symmetric", {"size": 3}),
    ("nonsymmetric factors", {"size": 2}),
    ("symmetric", {"include": [1]}),
    ("symmetric", {"include": [1], "size": 4}),
]


def listed(kind, condition, n=8):
    """Return a DPP, the probability of each subset, and the weight of each row in each subset."""
    case = truth.KINDS[kind](truth.seeded(kind), n).condition(**condition)
    return case.dpp, case.probabilities, case.masks / (case.probabilities @ case.masks)
