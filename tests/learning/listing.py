"""Small DPPs with every subset listed, as independent truth for the fit."""

import itertools

import numpy as np
from scipy import sparse


def all_subsets(n_items):
    """Return every subset as a row of 0s and 1s, the empty one first."""
    return np.array(list(itertools.product([0.0, 1.0], repeat=n_items)))


def minors(L, rows):
    return np.array([np.linalg.det(L[np.ix_(row > 0, row > 0)]) for row in rows])


def probabilities(L, nonempty=False):
    weights = np.maximum(minors(L, all_subsets(len(L))), 0)
    weights[0] *= not nonempty
    return weights / weights.sum()


def pair_probabilities(L):
    """Return P(i and j), with the inclusion probabilities on the diagonal."""
    subsets = all_subsets(len(L))
    return subsets.T @ (probabilities(L)[:, None] * subsets)


def random_kernel(n_items, rank, symmetric, rng):
    Z = rng.normal(size=(n_items, rank)) * rng.uniform(0.1, 0.35, size=(n_items, 1))
    A = np.zeros((rank, rank)) if symmetric else rng.normal(size=(rank, rank))
    return Z @ (np.eye(rank) + A - A.T) @ Z.T


def simulate(L, n, rng, nonempty=False):
    return sparse.csr_array(rng.choice(all_subsets(len(L)), size=n, p=probabilities(L, nonempty)))
