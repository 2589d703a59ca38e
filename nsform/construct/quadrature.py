"""Entries of T_j far from any singularity, from samples of the matrix at the scale's own spacing.

Where the matrix K is smooth, ``T_j = W K[nodes, nodes] W.T``. Row k of W integrates polynomials against
scaling function k exactly. The regular functions, which are shifts of one another, share one rule on equally
spaced nodes. Those at the ends use Chebyshev nodes, because one-sided equal spacing is unstable.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._caching import cached_property
from ..bases.interpolation import chebyshev_nodes, lagrange
from ..bases.step import padded
from ..bases.wavelet import LineBasis
from ..blocks.pattern import distinct
from ..blocks.stencil import Stencil, merge
from ..blocks.tiles import TILE, Tiles
from .oracle import Oracle

_NODES = TILE + 1  # the most that keep the rows of one tile of W within two tiles
_SPARE_NODES = 3  # beyond the vanishing moments, so that the rule's error lies below the wavelets' coefficients
_SPARE_EDGE_NODES = 4  # the same beyond the filter's length, for the wider functions at the ends


@dataclass(frozen=True, eq=False)
class Rule:
    """How the scaling functions of one level integrate polynomials, from samples at whole-number nodes.

    Regular function k uses ``weights @ p(nodes + k * 2**level)``, and the others, in order,
    ``edge_weights @ p(edge_nodes)``.
    """

    basis: LineBasis
    level: int
    nodes: np.ndarray
    weights: np.ndarray
    edge_nodes: np.ndarray
    edge_weights: np.ndarray

    @classmethod
    def finest(cls, basis: LineBasis) -> Rule:
        return cls(basis, 0, np.zeros(1, int), np.ones(1), np.empty(0, int), np.empty((0, 0)))

    @property
    def _span(self) -> range:
        return self.basis.scale(self.level).finer

    @property
    def _irregular(self) -> np.ndarray:
        regular = self.basis.regular[self.level]
        return np.r_[: regular.start, regular.stop : len(self._span)]

    def coarser(self) -> Rule:
        """The rule of the next level: each function's children, interpolated to its own nodes."""
        step, spacing = self.basis.steps[self.level], 2**self.level
        children = self.nodes + spacing * (step.shift + np.arange(step.h.size))[:, None]
        centre = step.h @ children @ self.weights / (step.h.sum() * self.weights.sum())
        # Nodes stay inside the support, so that they meet no singularity which the wavelets did not.
        moments = self.basis.vanishing_moments
        count = _NODES if moments < _NODES else moments + _SPARE_NODES
        start = step.shift * (2 * spacing - 1)
        stop = start + (step.h.size - 1) * (2 * spacing - 1)
        count = min(count, (stop - start) // (2 * spacing) + 1)
        first = np.clip(round(centre - spacing * (count - 1)), start, stop - 2 * spacing * (count - 1))
        nodes = first + 2 * spacing * np.arange(count)
        weights = step.h @ (self.weights @ lagrange(nodes, children))
        return Rule(self.basis, self.level + 1, nodes, weights, *self._coarser_edges())

    def _coarser_edges(self) -> tuple[np.ndarray, np.ndarray]:
        step, regular = self.basis.steps[self.level], self.basis.regular[self.level + 1]
        irregular = np.r_[: regular.start, regular.stop : step.scaling]
        i, j, values = step.entries(irregular[(irregular >= step.interior.start) & (irregular < step.interior.stop)])
        scaling = i >= padded(step.wavelets)
        used, columns = np.unique(j[scaling], return_inverse=True)
        rows = np.searchsorted(irregular, i[scaling] - padded(step.wavelets))
        h = sp.coo_array((values[scaling], (rows, columns)), shape=(irregular.size, used.size)).toarray()

        at_edge = np.isin(used, self._irregular)
        inner = self.nodes + 2**self.level * used[~at_edge, None]
        points = np.r_[self.edge_nodes, inner.ravel()]
        edge = h[:, at_edge] @ self.edge_weights[np.searchsorted(self._irregular, used[at_edge])]
        weights = np.hstack([edge, np.kron(h[:, ~at_edge], self.weights)])
        sides = [(np.empty(0, int), np.empty((irregular.size, 0)))]
        for side in (points < self.basis.n / 2, points >= self.basis.n / 2):  # periodic functions touch both
            if side.any():
                spread = chebyshev_nodes(points[side].min(), points[side].max(), step.h.size + _SPARE_EDGE_NODES)
                nodes = np.unique(spread.round().astype(int))
                sides.append((nodes, weights[:, side] @ lagrange(nodes, points[side])))
        return np.concatenate([nodes for nodes, _ in sides]), np.hstack([weights for _, weights in sides])

    @cached_property
    def tiled_nodes(self) -> np.ndarray:
        """The equally spaced nodes and then the others, eight to a row. What pads them is a valid index too."""
        count = padded(self.basis.regular[self.level].stop + self.nodes.size - 1)
        uniform = np.clip(self.nodes[0] + 2**self.level * np.arange(count), 0, self.basis.n - 1)
        return np.r_[uniform, np.resize(self.edge_nodes, padded(self.edge_nodes.size))].reshape(-1, TILE)

    @cached_property
    def matrices(self) -> tuple[Tiles, Tiles]:
        """W, with its rows in extended coordinates, and ``W.T``."""
        regular, start = self.basis.regular[self.level], self._span.start
        count = regular.stop + self.nodes.size - 1
        rows = range(start + regular.start, start + regular.stop)
        i, j = np.indices(self.edge_weights.shape).reshape(2, -1)
        edge = Tiles.from_coo(start + self._irregular[i], padded(count) + j, self.edge_weights.ravel())
        matrix = merge([Stencil(rows, range(count), -start, self.weights), edge])
        return matrix, matrix.transposed()


def sandwich(left: Tiles, terms: list[Tiles], right_transposed: Tiles, half: np.ndarray, keys: np.ndarray) -> Tiles:
    """``left @ sum(terms) @ right.T`` on the pattern `keys`, which needs the first product on the pattern `half`."""
    left, product = left.in_rows(distinct(half >> 32)), Tiles.zeros(half)
    for term in terms:
        product = left.times(term, plus=product, closed=True)
    return product.times(right_transposed, plus=Tiles.zeros(keys), closed=True)


def integrate(oracle: Oracle, rows: Rule, columns: Rule, keys: np.ndarray) -> Tiles:
    """Some tiles of T_j."""
    if rows.level == 0:
        return oracle.tiles(keys, rows.tiled_nodes, columns.tiled_nodes)
    (left, _), (right, right_transposed) = rows.matrices, columns.matrices
    half = right.spread(keys, 1)
    samples = oracle.tiles(left.spread(half, 0), rows.tiled_nodes, columns.tiled_nodes)
    return sandwich(left, [samples], right_transposed, half, keys)
