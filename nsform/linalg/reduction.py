"""Elimination of a non-standard form's wavelet unknowns, one scale at a time.

On a scale the operator is ``[[alpha, beta], [gamma, T]]``. Eliminating the wavelets leaves
``T - gamma alpha^-1 beta``. T stays in the coarser levels, and the update, which is banded, is split by the
next step and added to them. The idea is that of Gines, Beylkin and Dunn, Appl. Comput. Harmon. Anal. 5 (1998).

A wavelet with a long row or column, as periodization makes, would fill the update. It is *delayed*: passed
down with the scaling functions, and eliminated in the dense coarse block.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._memory import require_memory
from .._progress import Advance, no_progress, show_stage
from ..bases.scale import Scale
from ..bases.step import padded
from ..bases.wavelet import LineBasis
from ..blocks.elimination import Factors, eliminate
from ..blocks.mirror import Mirror
from ..blocks.pattern import keys_of
from ..blocks.tiles import TILE, TILE_BYTES, Tiles, tile_count, tiles_of
from ..forms.accuracy import ERROR_PER_TILE_CUT, FACTOR_SHARE, LOWEST_CUT
from ..forms.coefficients import Coefficients
from ..forms.frame import separate
from ..forms.product import long_fibres

_BAND = 4096  # tiles of the form at a time
_WIDEST = 64  # tiles in a row of U, on average
_FULLEST = 4  # or U over the level itself, where that is wider
_MOST_DELAYED = 16  # tiles a scale
_DENSE_COPIES = 3  # of the coarse block, while it is put together and factored
_UPDATE_FALL = 0.01  # where the scales fall, the updates of all levels add up in the coarse block, and are cut lower


def scale_weights(operator: Coefficients) -> np.ndarray:
    """The size of each level and those coarser, relative to the finest, as a guide for first cuts.

    It is read in the middle of each scale, as the ends can be far larger. The coarse block counts as large as the last
    wavelets, because it may be a null space.
    """
    packed = operator.packed.listing().in_order()
    middles = [rows.d.start + len(rows.d) // (2 * TILE) * TILE for rows, _ in operator.frame.scales()]
    typical = np.maximum.accumulate([packed.band(range(k, k + 1)).peak for k in middles][::-1])[::-1]
    if not typical.size or not typical[-1]:
        return np.ones(operator.frame.depth + 1)
    return np.append(typical, typical[-1]) / typical[0]


def level_cuts(operator: Coefficients, tol: float, weights: np.ndarray) -> np.ndarray:
    """The cuts of a `Reduction` whose error on each scale is about `tol` times its weight."""
    cuts = np.full(
        weights.shape, FACTOR_SHARE * tol * operator.frame.cut_factor / (2 * ERROR_PER_TILE_CUT)
    )  # in L and in U
    cuts[-1] *= max(weights[-1], _UPDATE_FALL)
    return np.maximum(cuts, LOWEST_CUT) * weights


def diagonal(span: range, value: float) -> Tiles:
    index = np.arange(span.start, span.stop)
    return Tiles.from_coo(index, index, np.full(index.size, value))


class Reduction:
    """The state of the elimination of an operator of norm near 1, in one basis.

    Parameters
    ----------
    cuts : array
        For each level, the size of the tiles that its factors may drop. The updates are all cut at the
        last of them, because what they drop moves the smallest eigenvalues.
    advance : callable
        Is given shares of the work, which add up to about 1.
    """

    def __init__(
        self, operator: Coefficients, cuts: np.ndarray, mirror: Mirror | None, advance: Advance = no_progress
    ) -> None:
        self.frame, self.packed = operator.frame, operator.packed.listing().in_order()
        self.cuts, self.mirror, self.advance = cuts, mirror, advance
        self.planes = 1 + operator.packed.is_complex
        self.size = self.frame.rows.extent // TILE
        self.update = Tiles.zeros()  # on the current scaling functions and the delayed wavelets
        self.delayed = np.empty(0, int)
        self.log_determinant, self.held = 0j, 0

    def long_wavelets(self, j: int) -> np.ndarray:
        """The tiles of scale j's wavelets that have long rows or columns."""
        rows, columns = self.frame.scale(j)
        row, col = self.packed.in_rows(rows.span).pattern()
        long = long_fibres(row, self.size) | long_fibres(col, self.size)
        for scale, index in ((rows, self.update.row), (columns, self.update.col)):
            if (fibres := np.flatnonzero(long_fibres(index, self.size))).size:
                long[scale.transpose.in_rows(fibres).col] = True
        found = tiles_of(rows.d)[long[tiles_of(rows.d)]]
        return found if found.size <= _MOST_DELAYED else found[:0]

    def factor(self, j: int) -> Factors:
        """Eliminate the wavelets of scale j."""
        long = self.long_wavelets(j)
        factors, self.update = self._eliminate(j, long, Tiles.zeros(), Tiles.zeros())
        self.delayed = np.r_[self.delayed, long]
        self.held += factors.nbytes
        return factors

    def invert(self, j: int, peak: float) -> tuple[Tiles, Tiles, Tiles]:
        """Eliminate all the wavelets of scale j. Returns ``alpha^-1``, ``-alpha^-1 beta`` and ``-gamma alpha^-1``.

        They are the Schur complement of the level bordered by identities, which are scaled to alpha's `peak`.
        """
        (rows, columns), far = self.frame.scale(j), TILE * self.size
        border, wavelets = diagonal(rows.d, peak), range(far + rows.d.start, far + rows.d.stop)
        rest = self._eliminate(j, self.delayed, border.shifted(0, far), border.shifted(far, 0))[1]
        self.update = rest.window(rows.s, columns.s)
        return (
            rest.window(wavelets, wavelets).shifted(-far, -far).scaled(-1 / peak**2),
            rest.window(wavelets, columns.s).shifted(-far, 0).scaled(1 / peak),
            rest.window(rows.s, wavelets).shifted(0, -far).scaled(1 / peak),
        )

    def coarse(self) -> tuple[np.ndarray, np.ndarray]:
        """The extended coordinates that are left when all scales are done, and the dense matrix on them."""
        span = self.frame.rows.coarse
        tiles = np.r_[self.delayed, tiles_of(span)]
        require_memory(
            _DENSE_COPIES * tiles.size**2 * self.planes * TILE_BYTES, "The dense coarse block", "Try more levels"
        )
        block = Tiles.sum([self.packed.band(span).window(cols=span), self.update, _padding(span)])
        block = Tiles(np.searchsorted(tiles, block.row), np.searchsorted(tiles, block.col), block.data)
        everything = range(TILE * tiles.size)
        return (TILE * tiles[:, None] + np.arange(TILE)).ravel(), block.to_csr(everything, everything).toarray()

    def _eliminate(self, j: int, long: np.ndarray, right: Tiles, below: Tiles) -> tuple[Factors, Tiles]:
        show_stage("eliminating", j, self.frame.depth)
        rows, _ = self.frame.scale(j)
        own = self.packed.in_rows(rows.span).pattern()[0].size
        count = own + len(self.update) + _FULLEST * len(right)
        # On a line, factors that are not banded mean that alpha is near singular, and pivoting does better.
        on_a_line = isinstance(self.frame.rows, LineBasis) and self.frame.rows.order is None
        banded = max(_WIDEST * tile_count(len(rows.d)), _FULLEST * own) * (1 + bool(len(right)))
        factors, rest, log = eliminate(
            self._bands(j, long, right, below, count),
            np.setdiff1d(tiles_of(rows.d), long, assume_unique=True),
            2 * self.size,
            self.planes,
            (self.cuts[j], self.cuts[-1]),
            count,
            mirror=self.mirror,
            held=self.held,
            most=banded if on_a_line else np.inf,
        )
        self.log_determinant += log
        return factors, rest

    def _bands(self, j: int, long: np.ndarray, right: Tiles, below: Tiles, count: int) -> Iterator[Tiles]:
        """Level j plus the update, bordered by `right` and `below`, with the rows of the pivots first."""
        rows, columns = self.frame.scale(j)
        height = TILE * max(1, tile_count(len(rows.span)) * _BAND // max(count, 1))
        waiting = [_split_columns(self.update.window(range(rows.finer.start)), columns)]
        for part in (rows.d, rows.s):
            for start in range(part.start, part.stop, height):
                span = range(start, min(start + height, part.stop))
                update = _split_columns(rows.matrix.window(span).times(self.update), columns)
                terms = [separate(self.packed.band(span), rows, columns)[0], update]
                if part is rows.d:  # every pivot row must be seen, even if it is zero
                    terms += [Tiles.zeros(keys_of(tiles_of(span), tiles_of(span))), _padding(span), right.window(span)]
                band = Tiles.sum(terms)
                if (is_long := np.isin(band.row, long)).any():
                    waiting.append(band.select(is_long).compacted())
                    band = band.select(~is_long)
                yield band
                self.advance(len(span) / (2 * self.frame.rows.n))
            yield from waiting if part is rows.d else [below]


def _padding(span: range) -> Tiles:
    """Ones on the diagonal, from the end of `span` to the end of its last tile."""
    return diagonal(range(span.stop, padded(span.stop)), 1.0)


def _split_columns(block: Tiles, scale: Scale) -> Tiles:
    """The step applied to the columns of the scaling functions. Those of the delayed wavelets stay."""
    return Tiles.union([block.window(cols=range(scale.finer.start)), scale.split_columns(block)])
