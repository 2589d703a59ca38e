"""Badly scaled matrices, as ``diag(left) @ core @ diag(right) + sparse`` with a core that is well scaled.

An error of tol times the norm wipes out the rows that are far smaller than the largest, and the form is then singular.
Rough weights also fill it. So weights, and diagonal entries that dwarf all else, are kept outside the transform. The
split is exact whatever the weights are: a poor guess at them costs size or conditioning, and never accuracy.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._caching import cached_property
from .._errors import CompressionError
from .._inputs import widened
from ..forms.accuracy import STEP_ROUNDING, TIGHTEST_TOL, Accuracy, Trial, refine
from ..forms.contents import Contents
from ..forms.error import Approximation
from ..forms.frame import Frame
from ..forms.norm import vector_norm
from ..forms.outside import INSIDE, Outside
from .fibres import survey_fibres
from .oracle import Oracle
from .weights import Weights, between_neighbours, from_neighbours, from_sums

_UNEVEN = 1e4  # rows that differ by less lose at most half of the default tol's digits, and are left as they are
_ENDS = 0.05  # the share of the rows at either extreme that may differ by its square, as a power law's do near 0
_WIDEST = 1e20  # weights that span more are a matrix that decays to nothing, and not a choice of units
_OUTLIER = 10  # once some diagonal entries must go outside, all go that are this far above the ordinary ones
_ROUGHER = 100  # weights that leave typical entries this much rougher than they were are not the matrix's own
_FINEST_COEFFICIENTS = 128  # that a fibre of a compressible core may have on a line
_PER_DIMENSION = 8  # each further dimension multiplies that
_CLEARLY_BETTER = 2  # a guess must beat a likelier one by this factor
_HOPEFUL = 4  # a core that must be this much more accurate than any tol is still tried, as forms beat their tol
_BUILDS = 3  # the first measures the norm, and the second as a rule meets tol


class Scaling(NamedTuple):
    """What lies `outside` the core, and the core's `diagonal`. The weights peak at 1.

    `excess` is about the core's norm over the matrix's. The core must be more accurate by that factor.
    """

    outside: Outside = INSIDE
    diagonal: np.ndarray | None = None
    excess: float = 1.0

    def core_of(self, matrix: Any) -> Any:
        """The core of an ndarray or a COO array, which is not modified."""
        if self.diagonal is None:
            return matrix
        left, right = _or_ones(self.outside, self.diagonal.size)
        if not sp.issparse(matrix):
            core = widened(matrix) / np.outer(left, right)
            np.fill_diagonal(core, self.diagonal)
            return core
        off, k = matrix.row != matrix.col, np.arange(self.diagonal.size)
        i, j = matrix.row[off], matrix.col[off]
        values = np.r_[matrix.data[off] / (left[i] * right[j]), self.diagonal]
        return sp.coo_array((values, (np.r_[i, k], np.r_[j, k])), shape=matrix.shape)


def equilibrated(
    oracle: Oracle, frame: Frame, accuracy: Accuracy, build: Callable[[Accuracy], Approximation]
) -> tuple[Approximation, Outside]:
    """The core and the outside of a callback's matrix, for `as_form`.

    ``build(accuracy)`` makes a form of what `oracle` returns while it runs, which is the core. It is called once
    for a matrix that is well scaled, and that costs 3 N more entries.
    """
    diagonal = oracle.diagonal

    def build_core(scaling: Scaling, core_accuracy: Accuracy) -> Approximation:
        oracle.weights, oracle.diagonal = scaling.outside, diagonal if scaling.diagonal is None else scaling.diagonal
        return build(core_accuracy)

    return _built(_scalings(oracle, frame, accuracy), accuracy, build_core)


def equilibrated_matrix(
    matrix: Any, frame: Frame, accuracy: Accuracy, build: Callable[[Any, Accuracy], Approximation]
) -> tuple[Approximation, Outside]:
    """`equilibrated` for an ndarray or a COO array. ``build(core, accuracy)`` gets one of the same kind."""
    scalings = _scalings(Oracle.of_matrix(matrix), frame, accuracy, matrix)
    return _built(scalings, accuracy, lambda scaling, tighter: build(scaling.core_of(matrix), tighter))


def _built(
    scalings: tuple[Scaling | None, Scaling], accuracy: Accuracy, build: Callable[[Scaling, Accuracy], Approximation]
) -> tuple[Approximation, Outside]:
    """The form with weights if it can meet `accuracy` as a whole, and else the one without."""
    weighted, plain = scalings
    if weighted is not None:
        tol = None if accuracy.tol is None else max(accuracy.tol / max(weighted.excess, 1), TIGHTEST_TOL)

        def attempt(factor: float) -> Trial[Approximation]:
            core = build(weighted, accuracy.scaled(factor) if tol is None else Accuracy(tol * factor))
            whole = Contents(core, accuracy, np.dtype(float), outside=weighted.outside)
            return Trial(core, core.error.total, accuracy.allowed(whole.norm))

        with suppress(CompressionError):  # the fibres that the weights were tried on did not show all
            trial = refine(attempt, floor=1 if tol is None else TIGHTEST_TOL / tol, most=_BUILDS)
            if trial.met:
                return trial.result, weighted.outside
            del trial
    return build(plain, accuracy), plain.outside


def _scalings(oracle: Oracle, frame: Frame, accuracy: Accuracy, matrix: Any = None) -> tuple[Scaling | None, Scaling]:
    """The best scaling with weights, if any are needed and help, and that without."""
    m, n = frame.shape
    if not accuracy.bounded or m != n or n == 1 or not np.array_equal(frame.rows.order, frame.columns.order):  # type: ignore[arg-type]
        return None, Scaling()
    sample = _Sample(oracle, frame, accuracy, matrix)
    with np.errstate(all="ignore"):  # a guess that is not finite fails its tests
        plain, peaks = sample.scaled(INSIDE)
        if not (peaks.uneven and peaks.both.all() and sample.confirms(peaks)):  # no weight mends a row of zeros
            return None, plain
        best = sample.best(sample.guesses())
        return best or (None if matrix is None else sample.best([from_sums(matrix)])), plain


class _Peaks(NamedTuple):
    """The largest known entry of each row and of each column, in the basis's order, and that of the far corners."""

    both: np.ndarray
    corner: float

    @property
    def largest(self) -> float:
        return float(np.maximum(self.both.max(), self.corner))

    @property
    def uneven(self) -> bool:
        least = self.both.min()
        if self.largest <= _UNEVEN * least:
            return False
        low, high = np.quantile(self.both, [_ENDS, 1 - _ENDS])
        jump = np.abs(np.diff(np.log(self.both))).max()
        gradual = jump <= np.log(_UNEVEN) and high <= _UNEVEN * low and self.largest <= _UNEVEN**2 * least
        return not (gradual and self.corner <= _UNEVEN * self.both.max())


class _Texture(NamedTuple):
    """What exact fibres show of a core.

    That is how many finest coefficients matter in a typical one and in the worst, the median of those coefficients
    over that of the entries, and the largest entry.
    """

    kept: float
    most_kept: float
    roughness: float
    peak: float


@dataclass(frozen=True)
class _Sample:
    """O(N) entries of a square matrix, or all those of a sparse one, on which scalings are tried."""

    oracle: Oracle
    frame: Frame
    accuracy: Accuracy
    matrix: Any

    @cached_property
    def order(self) -> np.ndarray:
        return np.arange(self.frame.rows.n)[self.frame.rows.permutation]

    @cached_property
    def diagonal(self) -> np.ndarray:
        if sp.issparse(self.matrix):
            return widened(self.matrix.diagonal())
        return self.oracle.diagonal_entries()

    @cached_property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        return between_neighbours(self.oracle, self.order, 1)

    @cached_property
    def off_diagonal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, columns and magnitudes."""
        if sp.issparse(self.matrix):
            off = self.matrix.row != self.matrix.col
            return self.matrix.row[off], self.matrix.col[off], np.abs(widened(self.matrix.data[off]))
        first, second = self.order[:-1], self.order[1:]
        return np.r_[first, second], np.r_[second, first], np.concatenate(self.neighbours)

    @cached_property
    def far(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of entries at and near the two far corners."""
        inset = int(_ENDS * self.order.size)
        rows = self.order[[0, inset, -1 - inset, -1] if inset else [0, -1]]
        return rows, rows[::-1]

    @cached_property
    def corners(self) -> np.ndarray:
        """The magnitudes there. Weights that are smooth and cancel on the diagonal show nowhere else."""
        return np.zeros(1) if sp.issparse(self.matrix) else np.abs(self.oracle.pairs(*self.far))

    @cached_property
    def fibres(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        drawn = (fibres.in_order_of(self.frame) for fibres in survey_fibres(self.frame.shape))
        return [(*fibres, self.oracle.fibres(*fibres)) for fibres in drawn]

    def confirms(self, peaks: _Peaks) -> bool:
        """Whether whole fibres are as uneven as they seem. Their large entries could lie far from the diagonal."""
        if sp.issparse(self.matrix):
            return True
        extremes = (self.order[np.unique([side.argmin(), side.argmax()])] for side in peaks.both)
        fibres = [*(self.oracle.fibres(*pair) for pair in enumerate(extremes)), *(values for *_, values in self.fibres)]
        found = np.concatenate([np.abs(values).max(axis=1) for values in fibres])
        return bool(found.max() > _UNEVEN * found.min())

    def guesses(self) -> Iterable[Weights]:
        back = np.argsort(self.order)
        found = from_neighbours(self.oracle, self.order, np.abs(self.diagonal[self.order]), *self.neighbours)
        return ((left[back], right[back]) for left, right in found)

    def scaled(self, weights: Outside) -> tuple[Scaling, _Peaks]:
        """The scaling with these weights and with the outliers of the diagonal outside, and its core's peaks."""
        (i, j, entries), diagonal, corners = self.off_diagonal, self.diagonal, self.corners
        left, right = _or_ones(weights, diagonal.size)
        if weights:
            entries, diagonal = entries / (left[i] * right[j]), diagonal / (left * right)
            corners = corners / (left[self.far[0]] * right[self.far[1]])
        magnitudes, largest = np.abs(diagonal), max(entries.max(initial=0), corners.max())
        if magnitudes.max() > _UNEVEN * largest > 0:
            low = diagonal[np.argsort(magnitudes)[int(_ENDS * diagonal.size)]]
            if magnitudes.max() > _UNEVEN * abs(low):
                diagonal = np.where(magnitudes > _OUTLIER * max(largest, abs(low)), low, diagonal)
                rest = (self.diagonal - low * left * right) * (np.abs(diagonal) < magnitudes)
                weights, magnitudes = weights.plus(sp.diags_array(rest, format="csr")), np.abs(diagonal)
        peaks = np.array([magnitudes, magnitudes])
        np.maximum.at(peaks[0], i, entries)
        np.maximum.at(peaks[1], j, entries)
        scaling = Scaling(weights, diagonal if weights else None)
        return scaling, _Peaks(peaks[:, self.frame.rows.permutation], corners.max())

    def texture(self, scaling: Scaling, tol: float) -> _Texture:
        sides, basis, found = _or_ones(scaling.outside, self.order.size), self.frame.rows, []
        diagonal = self.diagonal if scaling.diagonal is None else scaling.diagonal
        for axis, indices, values in self.fibres:
            core = values / np.outer(sides[axis][indices], sides[1 - axis])
            core[np.arange(indices.size), indices] = diagonal[indices]
            finest, entries = np.abs(basis.by_scale(basis.forward(core.T))[0]), np.abs(core)
            finest *= bool(basis.levels)  # a basis that is yet to be fitted has none, and will suit any weights
            count = np.sum(finest > tol * max(map(vector_norm, core)), axis=0)
            typical = np.median(entries, axis=1)
            roughness = np.where(typical > 0, np.median(finest, axis=0) / typical, 0)
            found.append((np.median(count), count.max(), np.median(roughness), entries.max()))
        return _Texture(*np.max(found, axis=0))

    def best(self, guesses: Iterable[Weights]) -> Scaling | None:
        """Of the guesses that leave an even and compressible core within reach of rounding, the cheapest."""
        peak = max(np.abs(self.diagonal).max(), self.off_diagonal[2].max(initial=0), self.corners.max())
        tol = self.accuracy.relative(peak)
        plain = self.texture(Scaling(), tol)
        most = max(_FINEST_COEFFICIENTS * _PER_DIMENSION ** (self.frame.rows.dimension - 1), 2 * plain.most_kept)
        best, least = None, np.inf
        for guess in guesses:
            if not all(0 < side.max() <= _WIDEST * side.min() < np.inf for side in guess):
                continue
            scaling, peaks = self.scaled(_normalised(*guess))
            heaviest = np.abs(self.oracle.pairs(*(np.array([side.argmax()]) for side in guess)))[0]
            excess = peaks.largest / max(peak, plain.peak, heaviest)
            if peaks.uneven or not _HOPEFUL * tol >= TIGHTEST_TOL * excess:
                continue
            core = self.texture(scaling, max(tol / max(excess, 1), TIGHTEST_TOL))
            smooth = core.kept <= most and core.roughness <= max(tol, _ROUGHER * plain.roughness)
            spread = max(peaks.largest, core.peak) / peaks.both.min()
            cost = spread * (1 + core.kept) * (1 + np.log10(max(excess, 1)))
            if smooth and core.peak <= _UNEVEN * peaks.largest and _CLEARLY_BETTER * cost < least:
                best, least = scaling._replace(excess=excess), cost
        return best


def _normalised(left: np.ndarray, right: np.ndarray) -> Outside:
    """Weights that peak at 1. They are made equal, or ones, if they are so to the rounding of N ratios."""
    left, right, rounding = left / left.max(), right / right.max(), STEP_ROUNDING * left.size
    if np.allclose(left, right, rtol=rounding, atol=0):
        right = left
    return Outside(*(None if side.min() >= 1 - rounding else side for side in (left, right)))


def _or_ones(outside: Outside, n: int) -> Weights:
    left, right = (np.ones(n) if side is None else side for side in (outside.left, outside.right))
    return left, right
