"""The non-standard form of a kernel, from O(N) of its values.

A *pair* is a row cluster and a column cluster on one scale: one block each of alpha, beta, gamma and the next T.
Pairs are visited from the coarsest down. Where the two clusters lie apart, the kernel is sampled on their
children's skeletons, and if the wavelet coefficients of these samples are small, the pair is *admissible*.
Every other pair is put together from its four children, and on the finest scale the samples are the entries.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.small import sandwich
from .._memory import aligned_empty, require_memory
from .._progress import Advance
from ..blocks.pattern import contains, distinct, keys_of
from ..blocks.tiles import TILE, Tiles
from ..forms.accuracy import APPLY_ROUNDING, TILE_MARGIN
from ..forms.frame import Frame
from .geometry import Clusters, Geometry, partners
from .oracle import Oracle

_CHUNK = 2**18  # coefficients at a time
_BATCH = 2**15  # values of the kernel a call, so that its temporaries stay in cache
_PILOT = 2**16  # coefficients on each scale of a forecast
_MEASURED = 1 / 24  # of the cut: tiles down to this peak are handed on, so that their loss is measured
_SIGNIFICANT = 2  # cuts: a far pair with a coefficient this large is split
_FEWEST_PILOTS = 64  # pairs on each scale of a forecast, however large they are
_UNDAMPED = 1 / 4  # of beta and gamma: an alpha this large has gained nothing from its second wavelet
_FLAT = 1 / 8  # of a pair's largest entry: with a mean above this, its entries do not decay steeply


class Pairs(NamedTuple):
    """The coefficients of some pairs, of shape (pairs, tiles, tiles, planes, 8, 8), and each tile's largest."""

    data: np.ndarray
    peaks: np.ndarray

    def filled(
        self, which: np.ndarray, left: np.ndarray, a: np.ndarray, blocks: np.ndarray, right: np.ndarray, b: np.ndarray
    ) -> Pairs:
        """Set the pairs `which` to ``left[a].T @ blocks @ right[b]``, in place unless the kernel has turned complex."""
        data = self.data
        if blocks.dtype.kind == "c" and data.shape[3] == 1:
            data = np.concatenate([data, np.zeros_like(data)], axis=3)
        planes = np.asarray(blocks, complex if data.shape[3] == 2 else float)[..., None].view(float)
        sandwich(left, a[which], planes, right, b[which], which, data, self.peaks)
        return Pairs(data, self.peaks)


class Forecast(NamedTuple):
    """Estimates for a whole pass.

    Attributes
    ----------
    computed, held : float
        The coefficients in the pairs that are visited, and those that are held until the check is done.
    read : float
        The entries that are read.
    unresolved : float
        The part of the matrix where neighbouring entries far from x = y are unrelated.
    """

    computed: float
    held: float
    read: float
    unresolved: float


def pilot_entries(rows: list[Clusters], columns: list[Clusters]) -> int:
    """The most entries that a forecast reads."""
    total = 0
    for down, across in zip(rows, columns, strict=True):
        area = down.nodes.shape[1] * across.nodes.shape[1]
        total += area * min(len(down.nodes) * len(across.nodes), _pilots(area))
    return total


def _pilots(area: int) -> int:
    return max(_PILOT // area, _FEWEST_PILOTS)


@dataclass
class PairSampler:
    """One pass over the pairs.

    Parameters
    ----------
    cut : float
        The magnitude from which a coefficient matters.
    geometry : Geometry
        Says which pairs are near, and so never admissible.
    exact : int array of shape (2, count)
        The rows and the columns of entries that no admissible pair may hold.
    rough : lists of bool arrays
        For each scale, the row clusters and the column clusters whose pairs are all split.
    mirror : {None, "symmetric", "hermitian"}
        Unless None, only the pairs on and above the diagonal are computed.
    """

    oracle: Oracle
    frame: Frame
    rows: list[Clusters]
    columns: list[Clusters]
    cut: float
    geometry: Geometry
    exact: np.ndarray
    rough: tuple[list[np.ndarray], list[np.ndarray]]
    mirror: str | None

    def __post_init__(self) -> None:
        i, j = self.exact
        if self.oracle.diagonal is not None and self.rows is not self.columns:  # it can lie anywhere
            i, j = (np.r_[index, : min(self.frame.shape)] for index in (i, j))
        if i.size:
            i, j = self.frame.rows.position_of(i), self.frame.columns.position_of(j)
        if self.mirror:
            i, j = np.minimum(i, j), np.maximum(i, j)
        scales = zip(self.rows, self.columns, strict=True)
        self._holding = [distinct(keys_of(i // rows.size, j // columns.size)) for rows, columns in scales]

    def run(self, advance: Advance) -> Iterator[Tiles]:
        """All the coefficients that matter, and some more. `advance` gets the number computed."""
        yield from self._descend(self.frame.depth - 1, *self._coarsest(), advance)

    def forecast(self) -> Forecast:
        """What `run` will meet, from a random few of the pairs on each scale."""
        rng, (a, b) = np.random.default_rng(0), self._coarsest()
        weight, computed, held, read, unresolved = 1.0, 0.0, 0.0, 0.0, 0.0
        for j in reversed(range(self.frame.depth)):
            area = self._area(j)
            if a.size > (most := _pilots(area)):
                weight, chosen = weight * a.size / most, rng.choice(a.size, most, replace=False)
                a, b = a[chosen], b[chosen]
            if not a.size:
                break
            near, pairs = self._near(j, a, b), self._sample(j, a, b, np.arange(a.size), self._empty(j, a.size))
            copies, details = weight * (1 + (a != b) * bool(self.mirror)), self._details(j, pairs)
            # A tile that is kept is held twice: what rounding takes from it is measured too.
            tiles = sum((details > share * self.cut).sum(axis=1) for share in (TILE_MARGIN, _MEASURED))
            held += TILE**2 * pairs.data.shape[3] * (copies * tiles).sum()
            computed += area * weight * a.size
            read += area * weight * (np.count_nonzero(~near) if j else a.size)
            split = near | self._significant(j, a, b, pairs)
            if j:
                a, b, _ = self._children(j, a[split], b[split])
            else:
                unresolved = area * copies[~near][self._unresolved(a[~near], b[~near], pairs.peaks[~near])].sum()
        return Forecast(computed, held, read, unresolved / np.prod(self.frame.shape, dtype=float))

    def _unresolved(self, a: np.ndarray, b: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """In which finest far pairs all of alpha is as large as beta and gamma, though nothing decays steeply.

        A singularity that is nearer than it seems, as under an anisotropic kernel, fills only a part of alpha.
        """
        rows, columns = self.rows[0], self.columns[0]
        if not a.size:
            return np.zeros(0, bool)
        entries = np.abs(self.oracle(rows.nodes[a, :, None], columns.nodes[b, None, :]))
        alpha = peaks[:, rows.width // TILE :, columns.width // TILE :].min(axis=(1, 2))
        least = np.maximum(
            _UNDAMPED * peaks[:, self._in_details(0)].max(axis=1), APPLY_ROUNDING * peaks.max(axis=(1, 2))
        )
        flat = entries.mean(axis=(1, 2)) > _FLAT * entries.max(axis=(1, 2))
        return (alpha > np.maximum(least, TILE_MARGIN * self.cut)) & flat

    def _area(self, j: int) -> int:
        return self.rows[j].nodes.shape[1] * self.columns[j].nodes.shape[1]

    def _coarsest(self) -> tuple[np.ndarray, np.ndarray]:
        height, width = map(len, self.frame.coarse)
        require_memory(np.dtype(float).itemsize * height * width, "The coarse block", "Try more levels")
        a, b = np.indices((len(self.rows[-1].nodes), len(self.columns[-1].nodes))).reshape(2, -1)
        return (a[a <= b], b[a <= b]) if self.mirror else (a, b)

    def _descend(self, j: int, a: np.ndarray, b: np.ndarray, advance: Advance) -> Generator[Tiles, None, np.ndarray]:
        """Yield the coefficients of the pairs (a, b) on scale j and of all below them. Returns their blocks of T."""
        step = max(_CHUNK // self._area(j), 1)
        coarser: list[np.ndarray] = []
        height, width = self.rows[j].width, self.columns[j].width
        for start in range(0, a.size, step):
            down, across = a[start : start + step], b[start : start + step]
            split = self._near(j, down, across) if j else np.zeros(down.size, bool)
            pairs = self._sample(j, down, across, np.flatnonzero(~split), self._empty(j, down.size))
            if j and (which := np.flatnonzero(split | self._significant(j, down, across, pairs))).size:
                blocks = yield from self._joined(j, down[which], across[which], advance)
                pairs = pairs.filled(which, self.rows[j].step, down, blocks, self.columns[j].step, across)
            yield from self._tiles(j, down, across, pairs)
            advance(down.size * self._area(j))
            if j < self.frame.depth - 1:
                corner = pairs.data[:, : height // TILE, : width // TILE].transpose(0, 1, 4, 2, 5, 3).copy()
                coarser.append(corner.view(complex if corner.shape[-1] == 2 else float).reshape(-1, height, width))
        return coarser[0] if len(coarser) == 1 else np.concatenate(coarser or [np.empty(0)])

    def _joined(self, j: int, a: np.ndarray, b: np.ndarray, advance: Advance) -> Generator[Tiles, None, np.ndarray]:
        """The blocks of the finer T that some pairs cover, from their children."""
        rows, columns = self.rows[j], self.columns[j]
        down, across, (pair, upper, left) = self._children(j, a, b)
        children = yield from self._descend(j - 1, down, across, advance)
        block = np.zeros((a.size, rows.fan, rows.width, columns.fan, columns.width), children.dtype)
        block[pair, upper, :, left] = children
        if self.mirror:
            corner = block[a == b, 0, :, 1].swapaxes(1, 2)
            block[a == b, 1, :, 0] = corner.conj() if self.mirror == "hermitian" else corner
        return block.reshape(a.size, rows.fan * rows.width, -1)

    def _children(self, j: int, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs below (a, b), and for each its parent's number and its place in that."""
        place = pair, upper, left = np.indices((a.size, self.rows[j].fan, self.columns[j].fan)).reshape(3, -1)
        down, across = self.rows[j].fan * a[pair] + upper, self.columns[j].fan * b[pair] + left
        wanted = (down < len(self.rows[j - 1].nodes)) & (across < len(self.columns[j - 1].nodes))
        if self.mirror:
            wanted &= down <= across
        return down[wanted], across[wanted], place[:, wanted]

    def _near(self, j: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Which pairs are not admissible, whatever their samples show."""
        rows, columns = self.rows[j], self.columns[j]
        near = self.geometry.near(rows, a, columns, b) | self.rough[0][j][a] | self.rough[1][j][b]
        near |= (rows.balance[a] == 0) | (columns.balance[b] == 0) | contains(self._holding[j], keys_of(a, b))
        return near | (a == b) if rows is columns else near

    def _significant(self, j: int, a: np.ndarray, b: np.ndarray, pairs: Pairs) -> np.ndarray:
        """Which pairs have coefficients that call for their children.

        A cluster that is far from one much smaller than the gap may have many such partners. Their errors are
        alike, and the norm of them all grows as the root of their number. That lowers the cut, down to rounding.
        """
        rows, columns = self.rows[j], self.columns[j]
        factor = np.minimum(rows.balance[a], columns.balance[b]) / np.sqrt(partners(rows, a, columns, b))
        least, noise = _SIGNIFICANT * self.cut, APPLY_ROUNDING * pairs.peaks.max(axis=(1, 2))
        return self._details(j, pairs).max(axis=1) > np.clip(noise, factor * least, least)

    def _empty(self, j: int, count: int) -> Pairs:
        shape = count, self.rows[j].tiles.shape[1], self.columns[j].tiles.shape[1]
        return Pairs(aligned_empty((*shape, 1 + (self.oracle.dtype.kind == "c"), TILE, TILE)), np.zeros(shape))

    def _sample(self, j: int, a: np.ndarray, b: np.ndarray, which: np.ndarray, pairs: Pairs) -> Pairs:
        """Fill some of the pairs from the kernel at their nodes."""
        rows, columns, step = self.rows[j], self.columns[j], max(_BATCH // self._area(j), 1)
        for batch in (which[k : k + step] for k in range(0, which.size, step)):
            samples = self.oracle(rows.nodes[a[batch], :, None], columns.nodes[b[batch], None, :])
            pairs = pairs.filled(batch, rows.rule, a, samples, columns.rule, b)
        return pairs

    def _in_details(self, j: int) -> np.ndarray:
        """Which tiles of a pair belong to alpha, beta and gamma."""
        down, across = (
            np.arange(0, side.nodes.shape[1], TILE) >= side.width for side in (self.rows[j], self.columns[j])
        )
        return down[:, None] | across

    def _details(self, j: int, pairs: Pairs) -> np.ndarray:
        """For each pair, the peaks of its tiles of alpha, beta and gamma."""
        return pairs.peaks[:, self._in_details(j)]

    def _tiles(self, j: int, a: np.ndarray, b: np.ndarray, pairs: Pairs) -> Iterator[Tiles]:
        """What the form takes from some pairs, and from their mirror images."""
        wanted = ~(pairs.peaks <= _MEASURED * self.cut) & (self._in_details(j) | (j == self.frame.depth - 1))
        pair, down, across = np.nonzero(wanted)
        row, col = self.rows[j].tiles[a[pair], down], self.columns[j].tiles[b[pair], across]
        inside = np.flatnonzero((row >= 0) & (col >= 0))
        inside = inside[np.argsort(row[inside], kind="stable")]
        data, slot = pairs.data.reshape(-1, *pairs.data.shape[3:]), np.flatnonzero(wanted)[inside]
        tiles = Tiles(row[inside], col[inside], data, slot)
        tiles.peaks = pairs.peaks.ravel()[slot]
        yield tiles
        if self.mirror:
            yield tiles.select((a != b)[pair[inside]]).transposed(self.mirror == "hermitian")
