"""Weights for the axes, under which a kernel varies alike in all directions whatever the units of the points.

Most kernels are monotone in a weighted distance. So the weights are fitted to make the order of the distances from a
point agree with the order of the entries in its row, which needs no model of the kernel and only the given points.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from ..bases.clusters import boxes, cluster_order
from ..bases.points import ClusterBasis
from ..forms.accuracy import APPLY_ROUNDING, Accuracy
from ..forms.norm import vector_norm
from .kernel_oracle import KernelOracle

_FIBRES = 8  # each gives some hundred comparisons
_MARKEDLY = 1.25  # weights must make the fibres cheaper by this factor, since they cost a basis that others share
_MILD = 12.0  # a smaller ratio of weights is left alone, so that ordinary kernels on the same points share one basis
_QUANTUM = 2  # weights are powers of 2**_QUANTUM, so that similar lengths give equal bases, at little cost in size
_EXPONENTS = np.arange(-48.0, 49)  # tried for an axis, in a unit box: as far as two axes can differ before rounding
_IGNORED = -20  # an axis shorter than 2**_IGNORED of the longest parts no cluster that fits in memory
_SWEEPS = 2  # over the axes, of which only two are free
_RANKS = 48  # entries of a fibre that are compared, at ranks from the nearest that grow geometrically
_NEAREST = 4  # points that are compared too, for each of several distances
_LAGS = (1, 2, 4, 8)  # each entry is compared with those this many ranks on
_LEADING = 3  # and these first ones with all, as a short range may hold no more
_ACROSS = 0.75  # of a side: points farther apart than this may be neighbours across a seam, and are left out
_MONOTONE = 0.02  # of the comparisons: with more of them out of order, a distance does not explain the kernel
_STRIPS = (1, 16, 256)  # on each other axis, in the search for rare neighbours along one
_MISFIT = 4.0  # a basis whose clusters are this many times longer than they need be is for other points
_SAME_SHAPE = 1.25  # and within this, it was made in the same units


class MetricSurvey:
    """A few exact fibres along the longer side of a kernel's matrix, and the weights that they suggest.

    Attributes
    ----------
    along : array of shape (n, d)
        The points of that side.
    candidates : list of arrays of shape (d,)
        Weights that may suit the kernel better than ones.
    isolated : bool
        Whether the first has to be used: the fibres hold a few isolated entries, which only it brings near.
    """

    def __init__(self, oracle: KernelOracle, accuracy: Accuracy, width: int) -> None:
        axis = int(oracle.shape[0] > oracle.shape[1])
        x, y = oracle.coordinates[axis], oracle.coordinates[1 - axis]
        self.along, self.isolated, self._width = y, False, width
        self.candidates: list[np.ndarray] = []
        if y.shape[1] == 1 or len(y) <= 2 * width:
            return
        indices = np.random.default_rng(0).choice(len(x), min(_FIBRES, len(x)), replace=False)
        self._read(oracle, axis, indices, accuracy)
        counts = np.count_nonzero(np.abs(self._fibres - self._background) > self._cut, axis=1)
        if np.count_nonzero(counts) < indices.size / 2:
            rare = _rare_neighbours(oracle, np.median(self._background), self._cut)[axis]
            indices = np.union1d(indices, rare[: 2 * _FIBRES])  # a symmetric kernel has each of them twice
            self._read(oracle, axis, indices, accuracy)
        values = np.abs(self._fibres) if np.iscomplexobj(self._fibres) else self._fibres
        self.candidates, explained = _candidates(x[indices], values, y, _sides(x, y), self._cut)
        self.isolated = explained and bool(np.median(counts) <= width)

    def _read(self, oracle: KernelOracle, axis: int, indices: np.ndarray, accuracy: Accuracy) -> None:
        """Read fibres without their entries at x = y, which may be of any magnitude and say nothing of lengths."""
        self._fibres = fibres = oracle.fibres(axis, indices)
        self._background = np.median(fibres.real, axis=1, keepdims=True)
        for fibre, point, background in zip(fibres, oracle.coordinates[axis][indices], self._background, strict=True):
            same = np.flatnonzero(self.along[:, 0] == point[0])
            fibre[same[(self.along[same] == point).all(axis=1)]] = background
        norm = max(map(vector_norm, fibres))
        self._cut = max(accuracy.cut(norm), APPLY_ROUNDING * norm)

    def best(self, adapted: Callable[[np.ndarray], ClusterBasis]) -> tuple[np.ndarray, ClusterBasis]:
        """The weights to use, and ``adapted(weights)``. They are ones, unless the fibres compress far better else."""
        weights = self.candidates[0] if self.isolated else np.ones(self.along.shape[1])
        basis = adapted(weights)
        if self.candidates and not self.isolated:
            least = self._cost(basis) / _MARKEDLY
            for candidate in self.candidates:
                if (cost := self._cost(other := adapted(candidate))) < least:
                    weights, basis, least = candidate, other, cost
        return weights, basis

    def _cost(self, basis: ClusterBasis) -> float:
        """The digits above the cut that a fibre's coefficients have. A count would stop growing once all are kept."""
        magnitudes = np.abs(basis.forward(self._fibres.T)) * np.sqrt(2 * self._width)  # as a pair's would be
        digits = np.log10(np.maximum(magnitudes / self._cut, 1)).sum() / len(self._fibres)
        # A cluster on each scale is what any singular kernel needs. Beside that, a smooth one has nothing to gain.
        return digits + self._width * basis.levels * np.log10(max(magnitudes.max() / self._cut, 1))


def _sides(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.maximum(x.max(axis=0), y.max(axis=0)) - np.minimum(x.min(axis=0), y.min(axis=0))


def _candidates(
    x: np.ndarray, values: np.ndarray, y: np.ndarray, sides: np.ndarray, cut: float
) -> tuple[list[np.ndarray], bool]:
    """Weights for real fibres, which pair each of `x` with all of `y`, and whether the first explains their order."""
    axes = np.flatnonzero(sides)
    if axes.size < 2:
        return [], False
    plain = np.log2(sides[axes]) - np.log2(sides.max())
    steps = _comparisons(x[:, axes], values, y[:, axes], sides[axes], cut)
    plain_misses = min(_out_of_order(step, plain[None])[0] for step in steps)
    if plain_misses == 0:
        return [], False
    misses, fitted = min((_fit(step) for step in steps), key=lambda fit: fit[0])
    explained = bool(2 * misses < plain_misses and np.ptp(fitted - plain) > np.log2(_MILD))
    found = [fitted] if explained else []
    if misses > _MONOTONE and np.ptp(plain) > np.log2(_MILD):  # with nothing better to go by, a unit box
        found.append(np.zeros(axes.size))
    weights = np.zeros((len(found), sides.size))
    for row, lengths in zip(weights, found, strict=True):
        kept = lengths > lengths.max() + _IGNORED
        exponents = (lengths - plain)[kept]
        row[axes[kept]] = 2.0 ** (_QUANTUM * np.round((exponents - exponents.max()) / _QUANTUM))
    return list(weights), explained


def _comparisons(x: np.ndarray, values: np.ndarray, y: np.ndarray, sides: np.ndarray, cut: float) -> list[np.ndarray]:
    """For a kernel that falls with distance and for one that grows: how the squared offsets, in a unit box, change
    from an entry to one that should be farther."""
    steps: list[list[np.ndarray]] = [[np.empty((0, sides.size))], [np.empty((0, sides.size))]]
    planes = np.ascontiguousarray(y.T)
    # The nearest points under the plain distance, and under each set of axes alone, refute wrong weights soonest.
    metrics = np.array([(sides / sides.max()) ** 2, *itertools.product((1, 0), repeat=sides.size)])[:-1]
    for point, fibre in zip(x, values, strict=True):
        squares = ((planes - point[:, None]) / sides[:, None]) ** 2
        inside = np.flatnonzero((squares.max(axis=0) < _ACROSS**2) & squares.any(axis=0))
        if inside.size <= _NEAREST:
            continue
        squares, fibre = squares[:, inside], fibre[inside]
        distances = metrics @ squares
        nearest = np.argpartition(distances, _NEAREST, axis=1)[:, :_NEAREST].ravel()
        ranks, order = np.geomspace(1, inside.size, _RANKS).astype(int) - 1, np.argsort(fibre)
        for found, sign in zip(steps, (-1, 1), strict=True):
            chosen = np.union1d(order[::sign][ranks], nearest)
            chosen = chosen[np.argsort(sign * fibre[chosen])]
            first, second = np.triu_indices(chosen.size, 1)
            compared = np.isin(second - first, _LAGS) | (first < _LEADING)
            near, far = chosen[first[compared]], chosen[second[compared]]
            found.append((squares[:, far] - squares[:, near]).T[np.abs(fibre[far] - fibre[near]) > cut])
    return [np.concatenate(found) for found in steps]


def _out_of_order(steps: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The share of `steps` that lead no farther, for each row of `lengths`: log2 of the box's sides."""
    return np.count_nonzero(4.0**lengths @ steps.T <= 0, axis=1) / max(len(steps), 1)


def _fit(steps: np.ndarray) -> tuple[float, np.ndarray]:
    """The least `_out_of_order`, and lengths in the middle of those that give it."""
    lengths, least = np.zeros(steps.shape[1]), 1.0
    for _, axis in itertools.product(range(_SWEEPS), range(lengths.size)):
        trials = np.tile(lengths, (_EXPONENTS.size, 1))
        trials[:, axis] = _EXPONENTS
        misses = _out_of_order(steps, trials)
        least = float(misses.min())
        lengths[axis] = np.quantile(_EXPONENTS[misses == least], 0.5, method="lower")
        lengths -= lengths.max()
    return least, lengths


def _rare_neighbours(oracle: KernelOracle, background: float, cut: float) -> np.ndarray:
    """The entries that stand out between neighbours in boxes of many shapes: rows over columns, from the largest.

    Where a kernel's range is so short that a random row holds nothing, only these show in which units it is short.
    """
    x, y = oracle.coordinates
    low, sides = np.minimum(x.min(axis=0), y.min(axis=0)), _sides(x, y)
    x, y = ((points - low) / np.where(sides > 0, sides, 1) for points in (x, y))
    i, found, dimension = np.arange(len(x)), [], low.size
    for axis, strips in itertools.product(range(dimension), _STRIPS):
        others = np.arange(dimension) != axis
        strides = 2.0 * (strips + 1) ** np.arange(dimension - 1)
        down, across = (np.floor(strips * points[:, others]) @ strides + points[:, axis] for points in (x, y))
        order = np.argsort(across)
        j = order.take(np.searchsorted(across[order], down, "right"), mode="clip")
        contrast = np.abs(oracle.pairs(i, j) - background) * (x != y[j]).any(axis=1)
        found.append(np.array([i, j, contrast])[:, contrast > cut])
    entries = np.hstack(found)
    entries = np.unique(entries, axis=1)
    return entries[:2, np.argsort(-entries[2], kind="stable")].astype(int)


def weights_of_basis(basis: ClusterBasis, points: np.ndarray) -> np.ndarray:
    """Weights under which a given basis suits these points. A basis keeps none, but its clusters' shapes show them.

    Raises
    ------
    ValueError
        If the points scatter its clusters under any weights. All pairs would be near, at a cost of N**2.
    """

    def sides(order: np.ndarray) -> np.ndarray:
        low, high = boxes(points[order], 2 * basis.width)
        return high - low

    def excess(weights: np.ndarray) -> float:
        best = sides(cluster_order(points * weights, basis.width))
        actual, least = (np.hypot.reduce(each * weights, axis=1).mean() for each in (own, best))
        return actual / least if least else 1.0 if actual == 0 else np.inf

    own, plain = sides(basis.order), np.ones(points.shape[1])
    if (plain_excess := excess(plain)) <= _SAME_SHAPE:
        return plain
    # No cluster is cut across an axis with few distinct values, so there the points' spacing stands in.
    lengths = np.maximum(own.mean(axis=0), np.ptp(points, axis=0) / basis.n)
    square = np.divide(lengths[lengths > 0].min(), lengths, out=np.zeros_like(lengths), where=lengths > 0)
    least, weights = min((plain_excess, plain), (excess(square), square), key=lambda trial: trial[0])
    if least > _MISFIT:
        raise ValueError("this basis was made for other points, or for another order of them; leave basis= out")
    return weights
