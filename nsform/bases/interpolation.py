"""Polynomial interpolation, which moves a quadrature rule from one set of nodes to another."""

import numpy as np


def chebyshev_nodes(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * np.sin(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2


def lagrange(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The Lagrange polynomials of `nodes` at `x`, on a new last axis.

    A rule ``weights @ f(x)`` becomes ``(weights @ lagrange(nodes, x)) @ f(nodes)``. The plain product
    formula is used because it stays accurate outside the nodes' range too.
    """
    same = np.eye(nodes.size, dtype=bool)
    factors = (x[..., None, None] - nodes) / np.where(same, 1, nodes[:, None] - nodes)
    return np.where(same, 1, factors).prod(axis=-1)
