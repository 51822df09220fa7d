"""Kernels that the tests of both samplers use."""

import numpy as np


def gaussian(shape, dtype=float, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return real + 1j * imaginary if dtype is complex else real


def orthonormal(n_items, rank, dtype=float, seed=0):
    return np.linalg.qr(gaussian((n_items, rank), dtype, seed))[0]


def duplicated_rbf(n_points):
    """Return the spectrum of an RBF kernel on which items i and i + n_points are one point."""
    points = np.tile(np.random.default_rng(0).random(n_points), 2)
    weights, vectors = np.linalg.eigh(100 * np.exp(-200 * (points[:, None] - points) ** 2))
    weights = weights.clip(0)
    return weights / (1 + weights), vectors


def sizes(samples):
    return {len(sample) for sample in samples}
