"""The non-standard form of a matrix from O(N) of its entries.

A *site* is a tile position on a scale: one tile each of alpha, beta, gamma and the next T. On each scale,
from fine to coarse, some sites are computed from the T before. Its tiles are known exactly where its own sites
were computed. Elsewhere the matrix was smooth on all finer scales, and a quadrature gives them.

The sites are those of the seeds, those above anything significant on a finer scale, and then, until there
are none, the neighbours of any site whose significant coefficients come near its edge.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from .._kernels import tiles as kernels
from .._memory import aligned_empty, require_memory
from .._progress import Advance
from ..bases.scale import Scale
from ..bases.step import Step
from ..bases.wavelet import LineBasis
from ..blocks.pattern import contains, distinct, keys_of, positions
from ..blocks.tiles import TILE, TILE_BYTES, Tiles, tile_count, tiles_of
from ..forms.accuracy import NEGLIGIBLE, STEP_ROUNDING, TILE_MARGIN, Accuracy
from ..forms.frame import Frame, separate
from ..forms.telescope import telescope
from .oracle import Oracle
from .quadrature import Rule, integrate, sandwich

INCOMPRESSIBLE = (
    "If its rows or columns carry rough weights or components, or are out of order, say where they lie with points=. "
    "Known weights can also be left out, and put back with scipy.sparse.diags_array. "
    "Otherwise its entries may not be smooth away from the diagonal: try a larger tol or more vanishing moments"
)
_WHOLE_UP_TO, _WHOLE_FILTERS = 128, 8  # a T of this size, or this many filters long, is mostly ends and band
_NEAR = 3  # sites from the diagonal, within which coefficients still fall off too quickly to add up
_TILES_PER_SITE = 4
_CHUNK = 2048  # sites at a time, so that their inputs stay in cache
_MARGIN = 3  # significant coefficients this near the edge of a site call for its neighbour
_DIRECTIONS = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1)]
_lane = np.arange(TILE)
_near = {-1: _lane < _MARGIN, 0: _lane >= 0, 1: _lane >= TILE - _MARGIN}
#: For each entry of a tile, a bit for each direction in which it calls for a site.
_CALLS = sum(np.outer(_near[d], _near[a]) << bit for bit, (d, a) in enumerate(_DIRECTIONS))


def sampled_depth(frame: Frame) -> int:
    """The number of levels that are sampled. The T after them is small, and is formed whole."""
    for j, pair in enumerate(frame.scales()):
        if any(s.step is None or len(s.finer) <= max(_WHOLE_UP_TO, _WHOLE_FILTERS * s.step.h.size) for s in pair):
            return j
    return frame.depth


def far_cut_factor(distance: np.ndarray) -> np.ndarray:
    """How much lower the cut is, at this many sites from the diagonal.

    Far from it, equal coefficients come in long rows, and their norm grows as the root of their number.
    """
    return np.sqrt(_NEAR / np.maximum(np.abs(distance), _NEAR))


class Sampler:
    """One pass over the scales.

    Parameters
    ----------
    cuts : array
        For each level, the magnitude from which a coefficient is significant.
    seeds : sequence of patterns
        For each sampled level, the sites to start from.
    slope : float
        The diagonal is where ``column = slope * row``.
    """

    def __init__(
        self, oracle: Oracle, frame: Frame, cuts: np.ndarray, seeds: Sequence[np.ndarray], slope: float
    ) -> None:
        self.oracle, self.frame, self.cuts, self.seeds, self.slope = oracle, frame, cuts, seeds, slope
        self.rules = [Rule.finest(cast(LineBasis, basis)) for basis in (frame.rows, frame.columns)]
        self.level = self.held = 0
        self.known = Tiles.zeros()  # the exact tiles of the current T, sorted
        self.known_keys = self.known.keys

    def run(self, accuracy: Accuracy, advance: Advance) -> Iterator[Tiles]:
        """All the coefficients that matter, and some more."""
        rough = np.empty(0, np.int64)  # the sites of the last level with something significant, or finer, in them
        for seeds in self.seeds:
            # Copies, so that their O(N) tiled matrices do not outlive the pass.
            rows, columns = (replace(scale) for scale in self.frame.scale(self.level))
            above = rough + keys_of(np.array(rows.finer.start // TILE), np.array(columns.finer.start // TILE))
            above = Tiles.zeros(columns.transpose.spread(rows.transpose.spread(above, 0), 1))
            above = separate(above, rows, columns)[1].shifted(-rows.s.start, -columns.s.start)
            sites = self._with_ends(distinct(seeds, above.keys), rows, columns)
            significant = yield from self._explore(rows, columns, sites, advance)
            rough = distinct(significant, keys_of(*(index // 2 for index in positions(rough))))
            same = self.frame.rows is self.frame.columns
            self.rules = [self.rules[0].coarser()] * 2 if same else [rule.coarser() for rule in self.rules]
            self.level += 1
        yield from telescope(self._whole(), self.frame, accuracy, self.level)

    def _with_ends(self, sites: np.ndarray, rows: Scale, columns: Scale) -> np.ndarray:
        """`sites`, the corners of a basis that wraps, and the rest of each end that any of them is in.

        The quadrature of the functions at an end reaches over all of them, past their own supports. So it
        would meet what is rough there even for a site in which nothing is significant.
        """
        wraps, ends = self.frame.rows.wraps or self.frame.columns.wraps, []
        for scale in (rows, columns):
            tiles, length = np.arange(tile_count(len(scale.s))), tile_count(cast(Step, scale.step).h.size)
            first, last = tiles[: 2 * length], tiles[-(2 + wraps) * length :]
            ends.append([np.r_[first, last]] if wraps else [first, last])
        found = [sites, *(keys_of(row[:, None], col).ravel() for row, col in zip(*ends, strict=True))]
        places = positions(sites)
        for axis, basis in enumerate((self.frame.rows, self.frame.columns)):
            regular = basis.regular_tiles[self.level + 1]
            for end in ends[axis]:
                end = end[(TILE * end < regular.start) | (TILE * end >= regular.stop)]
                pair = end[:, None], np.unique(places[1 - axis][np.isin(places[axis], end)])
                found.append(keys_of(*(pair[::-1] if axis else pair)).ravel())
        return distinct(*found)

    def wanted(self, sites: np.ndarray) -> np.ndarray:
        """Which of these sites this sampler is responsible for."""
        return np.ones(sites.shape, bool)

    def unknown(self, keys: np.ndarray) -> Tiles:
        """Tiles of the current T whose sites were not computed."""
        return integrate(self.oracle, self.rules[0], self.rules[1], keys)

    def _fetch(self, keys: np.ndarray) -> list[Tiles]:
        """Some tiles of the current T, as a sum."""
        exact = contains(self.known_keys, keys)
        parts = [self.known.select(np.searchsorted(self.known_keys, keys[exact]))] if exact.any() else []
        return parts if exact.all() else [*parts, self.unknown(keys[~exact])]

    def _whole(self) -> Tiles:
        spans = (scale.finer for scale in self.frame.scale(self.level))
        row, col = (tiles_of(span) for span in spans)
        require_memory(self.held + 2 * row.size * col.size * TILE_BYTES, "The coarse block", "Try more levels")
        keys, step = keys_of(row[:, None], col).ravel(), _TILES_PER_SITE * _CHUNK
        return Tiles.union([part for k in range(0, keys.size, step) for part in self._fetch(keys[k : k + step])])

    def _explore(
        self, rows: Scale, columns: Scale, sites: np.ndarray, advance: Advance
    ) -> Generator[Tiles, None, np.ndarray]:
        """Yield the details of `sites` and of all that they call for. Returns the significant sites."""
        limits = np.array([[tile_count(len(rows.s))], [tile_count(len(columns.s))]])
        row, col = positions(sites)
        done = sites = sites[(row < limits[0]) & (col < limits[1]) & self.wanted(sites)]
        origins, share = np.array(positions(sites)), 0.5 ** (self.level + 1) / max(sites.size, 1)
        coarser: list[Tiles] = []
        significant = [sites[:0]]
        while sites.size:
            require_memory(self.held + _TILES_PER_SITE * sites.size * TILE_BYTES, "This matrix", INCOMPRESSIBLE)
            calls = np.zeros(sites.size, np.int64)
            data = aligned_empty((sites.size, 1 + (self.oracle.dtype.kind == "c"), TILE, TILE))
            for part in (slice(k, k + _CHUNK) for k in range(0, sites.size, _CHUNK)):
                detail, smooth = self._compute(rows, columns, sites[part], calls[part])
                if smooth.planes > data.shape[1]:  # the callback has just turned complex
                    data = np.concatenate([data, np.zeros_like(data)], axis=1)
                smooth.copy_to(data[part])
                self.held += detail.nbytes
                advance(share * len(smooth))
                yield detail
            coarser.append(Tiles(*positions(sites), data).shifted(rows.s.start, columns.s.start))
            significant.append(sites[calls != 0])
            sites, origins = self._frontier(sites, origins, calls, done, limits)
            done, share = distinct(done, sites), 0.0
        self.known = coarser[0] if len(coarser) == 1 else Tiles.sum(coarser)
        self.known_keys = self.known.keys
        return distinct(*significant)

    def _frontier(
        self, sites: np.ndarray, origins: np.ndarray, calls: np.ndarray, done: np.ndarray, limits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The new sites that `sites` call for, each with the place that its growth set out from.

        Growth also leaps ahead along its own direction, so that it follows a long curve in few rounds.
        """

        def fresh(places: np.ndarray) -> np.ndarray:
            keys = keys_of(*places)
            return ((places >= 0) & (places < limits)).all(axis=0) & ~contains(done, keys) & self.wanted(keys)

        places, growing = np.array(positions(sites)), np.zeros(sites.size, bool)
        wraps = np.array([[self.frame.rows.wraps], [self.frame.columns.wraps]])
        found, starts = [], []
        for bit, direction in enumerate(_DIRECTIONS):
            callers = np.flatnonzero((calls >> bit) & any(direction))  # none for (0, 0), which is the site itself
            offset = keys_of(np.array(direction[0]), np.array(0)) + direction[1]
            callers = callers[~contains(done, sites[callers] + offset)]
            neighbours = places[:, callers] + np.array(direction)[:, None]
            neighbours = np.where(wraps, neighbours % limits, neighbours) if wraps.any() else neighbours
            new = fresh(neighbours)
            found.append(neighbours[:, new])
            starts.append(origins[:, callers[new]])
            growing[callers[new]] = True
        stride = places[:, growing] - origins[:, growing]
        leaps = places[:, growing] + 2 * stride
        new = fresh(leaps) & (np.abs(stride).max(axis=0) > 2)
        keys, first = np.unique(keys_of(*np.hstack([leaps[:, new], *found])), return_index=True)
        return keys, np.hstack([places[:, growing][:, new], *starts])[:, first]

    def _compute(self, rows: Scale, columns: Scale, sites: np.ndarray, calls: np.ndarray) -> tuple[Tiles, Tiles]:
        """The details of `sites` and their T. Notes which neighbours they call for."""
        row, col = positions(sites)
        own = keys_of(row + rows.s.start // TILE, col + columns.s.start // TILE)
        half = columns.matrix.spread(own, 1)
        block = self._fetch(rows.matrix.spread(half, 0))
        keys = _with_wavelets(_with_wavelets(own, columns, 1), rows, 0)
        both = sandwich(rows.matrix, block, columns.transpose, _with_wavelets(half, rows, 0), keys)
        detail, smooth = separate(both, rows, columns)
        site = np.searchsorted(sites, keys_of(rows.within_part(detail.row), columns.within_part(detail.col)))
        significant = TILE_MARGIN * self.cuts[self.level] * far_cut_factor(col - self.slope * row)
        rounding = STEP_ROUNDING * smooth.peaks
        cuts = np.maximum(significant, rounding)[site]
        kernels.mark(detail.data, detail.slot, cuts, _CALLS, site, calls)
        return detail.select(detail.peaks > NEGLIGIBLE * cuts), smooth


def _with_wavelets(keys: np.ndarray, scale: Scale, axis: int) -> np.ndarray:
    """A pattern on the scaling functions of one axis, and the same on the wavelets beside them."""
    place = list(positions(keys))
    place[axis] = place[axis] - (scale.s.start - scale.d.start) // TILE
    return distinct(keys, keys_of(*place)[place[axis] < tile_count(scale.d.stop)])
