"""Kernels and point sets that tests share."""

import numpy as np


def distance(x, y):
    return np.sqrt(((x - y) ** 2).sum(axis=-1))


def exponential(x, y):
    return np.exp(-distance(x, y) / 0.1)


def gaussian(x, y):
    return np.exp(-((distance(x, y) / 0.1) ** 2))


def coulomb(x, y):
    return 1 / distance(x, y)


def logarithm(x, y):
    return np.log(distance(x, y))


def uniform(n, d, seed=0):
    return np.random.default_rng(seed).random((n, d))


def clustered(n, d, seed=0):
    """Six blobs, of widths from 0.1 down to 1e-4."""
    rng = np.random.default_rng(seed)
    blob = rng.integers(6, size=n)
    return rng.random((6, d))[blob] + rng.standard_normal((n, d)) * np.geomspace(0.1, 1e-4, 6)[blob, None]


def matrix_of(kernel, points, sources=None, diagonal=None):
    sources = points if sources is None else sources
    with np.errstate(all="ignore"):
        matrix = np.array(kernel(np.asfortranarray(points)[:, None], np.asfortranarray(sources)[None]))
    if diagonal is not None:
        np.fill_diagonal(matrix, diagonal)
    return matrix
