"""The non-standard form of a kernel, from O(N) of its values.

A *cell* is a pair of a row cluster and a column cluster on one scale: one block each of alpha, beta, gamma and
the next T. Cells are visited from the coarsest down. Where the two clusters lie apart, the kernel is sampled on
their children's skeletons, and if the wavelet coefficients of these samples are small, that settles the cell.
Every other cell is put together from its four children, and on the finest scale the samples are the entries.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.small import sandwich
from .._memory import aligned_empty, require_memory
from .._progress import Advance
from ..bases.clusters import boxes
from ..bases.points import ClusterBasis, tiled
from ..blocks.pattern import contains, distinct, keys_of
from ..blocks.tiles import TILE, Tiles, tile_count
from ..forms.accuracy import EPS
from ..forms.frame import Frame
from .oracle import Oracle

_CHUNK = 2**18  # coefficients at a time
_BATCH = 2**15  # values of the kernel a call, so that its temporaries stay in cache
_PILOT = 2**16  # coefficients on each scale of a forecast
_MEASURED = 1 / 24  # of the cut: tiles down to this size are handed on, so that their loss is measured
_LEAST_TRUST = 1e-3
_SIGNIFICANT = 2  # cuts: a far cell with a coefficient this large is split


class Clusters(NamedTuple):
    """One scale of one basis. A cluster has `fan` children: two, or itself alone past the basis's depth.

    Attributes
    ----------
    size : int
        The points in a full cluster.
    nodes : int array of shape (clusters, fan * width)
        The children's skeletons, as the user's indices.
    step, rule : arrays
        The maps to the cluster's scaling and then wavelet coefficients, from those of its children, and from
        values at the nodes. They are transposed and `tiled`.
    tiles : int array of shape (clusters, fan * width / 8)
        Where those coefficients lie in extended coordinates, or -1 for padding.
    low, high : arrays of shape (clusters, d)
        The box around each cluster.
    trust : array
        From 0 to 1: how far small coefficients on a cluster's wavelets show that its children's are small too.
    """

    fan: int
    size: int
    nodes: np.ndarray
    step: np.ndarray
    rule: np.ndarray
    tiles: np.ndarray
    low: np.ndarray
    high: np.ndarray
    trust: np.ndarray

    @property
    def width(self) -> int:
        return self.nodes.shape[1] // self.fan


def clusters_of(basis: ClusterBasis, points: np.ndarray, depth: int) -> list[Clusters]:
    """The clusters of `depth` scales, from the finest."""
    skeletons, blocks, width = basis.skeletons(), basis.blocks, basis.width
    low, high = boxes(points.reshape(basis.n, -1)[basis.order], width)
    found = []
    for j in range(depth):
        scale, skeleton = basis.scale(j), skeletons[min(j, basis.levels)]
        if scale.step is None:
            nodes, rule = skeleton.nodes, skeleton.weights
            parts, step = [scale.s], np.broadcast_to(np.eye(width), rule.shape)
            trust = np.zeros(len(nodes))
        else:
            parts, step, children = [scale.s, scale.d], blocks[j], skeleton.paired()
            nodes, rule = children.nodes.reshape(len(step), -1), np.empty_like(step) if j else step
            for child, half in enumerate((slice(width), slice(width, None)) if j else ()):
                np.matmul(step[:, :, half], children.weights[:, child], out=rule[:, :, half])
            sides, low, high = high - low, boxes(low, 2)[0], boxes(high, 2)[1]
            trust = _trust(sides, high - low, len(scale.d) // width)
        own = np.arange(len(nodes) * width // TILE).reshape(len(nodes), -1)
        tiles = np.hstack([np.where(own < tile_count(len(part)), own + part.start // TILE, -1) for part in parts])
        size = width << min(j + 1, basis.levels)
        step = tiled(step.swapaxes(1, 2))
        rule = tiled(rule.swapaxes(1, 2)) if j else step
        found.append(Clusters(len(parts), size, basis.order[nodes], step, rule, tiles, low, high, trust))
    return found


def _trust(children: np.ndarray, sides: np.ndarray, whole: int) -> np.ndarray:
    """`Clusters.trust`, from the sides of the boxes. Only the first `whole` clusters have all their wavelets.

    Beside a tight child, a broad one keeps nearly all the scaling functions, and hardly a wavelet tests it.
    """
    axis, trust = np.argmax(sides[:whole], axis=1), np.zeros(len(sides))
    lengths = np.sort(children[np.arange(2 * whole).reshape(-1, 2), axis[:, None]], axis=1)
    ratio = np.divide(lengths[:, 0], lengths[:, 1], out=np.ones(whole), where=lengths[:, 1] > 0)
    trust[:whole] = np.clip(2 * ratio, _LEAST_TRUST**0.5, 1) ** 2
    return trust


class Cells(NamedTuple):
    """The coefficients of some cells, of shape (cells, tiles, tiles, planes, 8, 8), and each tile's largest."""

    data: np.ndarray
    peaks: np.ndarray

    def filled(
        self, which: np.ndarray, left: np.ndarray, a: np.ndarray, blocks: np.ndarray, right: np.ndarray, b: np.ndarray
    ) -> Cells:
        """Set the cells `which` to ``left[a].T @ blocks @ right[b]``, in place unless the kernel has turned complex."""
        data = self.data
        if blocks.dtype.kind == "c" and data.shape[3] == 1:
            data = np.concatenate([data, np.zeros_like(data)], axis=3)
        planes = np.asarray(blocks, complex if data.shape[3] == 2 else float)[..., None].view(float)
        sandwich(left, a[which], planes, right, b[which], which, data, self.peaks)
        return Cells(data, self.peaks)


class Forecast(NamedTuple):
    """Estimates for a whole pass.

    Attributes
    ----------
    computed, held : float
        The coefficients in the cells that are visited, and those that are held until the check is done.
    unresolved : float
        The part of the matrix where neighbouring entries far from x = y are unrelated.
    """

    computed: float
    held: float
    unresolved: float


@dataclass
class CellSampler:
    """One pass over the cells.

    Parameters
    ----------
    cut : float
        The size from which a coefficient matters.
    separation : float
        Two clusters are near if the gap between them is less than this times the larger diameter.
    rough : lists of bool arrays
        For each scale, the row clusters and the column clusters whose cells are all split.
    mirror : {None, "symmetric", "hermitian"}
        Unless None, only the cells on and above the diagonal are computed.
    """

    oracle: Oracle
    frame: Frame
    rows: list[Clusters]
    columns: list[Clusters]
    cut: float
    separation: float
    rough: tuple[list[np.ndarray], list[np.ndarray]]
    mirror: str | None

    def __post_init__(self) -> None:
        # The cells that hold an entry that `diagonal` replaces. Between distinct bases they can lie anywhere.
        index = np.arange(0 if self.oracle.diagonal is None else min(self.frame.shape))
        self.diagonal = None
        if self.rows is not self.columns:
            i, j = self.frame.rows.position_of(index), self.frame.columns.position_of(index)
            pairs = zip(self.rows, self.columns, strict=True)
            self.diagonal = [distinct(keys_of(i // rows.size, j // columns.size)) for rows, columns in pairs]

    def run(self, advance: Advance) -> Iterator[Tiles]:
        """All the coefficients that matter, and some more. `advance` gets the number computed."""
        yield from self._descend(self.frame.depth - 1, *self._coarsest(), advance)

    def forecast(self) -> Forecast:
        """What `run` will meet, from a random few of the cells on each scale."""
        rng, (a, b) = np.random.default_rng(0), self._coarsest()
        weight, computed, held, unresolved = 1.0, 0.0, 0.0, 0.0
        for j in reversed(range(self.frame.depth)):
            area = self._area(j)
            if a.size > (most := max(_PILOT // area, 64)):
                weight, chosen = weight * a.size / most, rng.choice(a.size, most, replace=False)
                a, b = a[chosen], b[chosen]
            if not a.size:
                break
            (near, discount), cells = self._geometry(j, a, b), self._empty(j, a.size)
            cells = self._sample(j, a, b, np.arange(a.size), cells)
            copies, details = weight * (1 + (a != b) * bool(self.mirror)), self._details(j, cells)
            # A tile that is kept is held twice: what rounding takes from it is measured too.
            tiles = sum((details > share * self.cut).sum(axis=1) for share in (8, _MEASURED))
            held += TILE**2 * cells.data.shape[3] * (copies * tiles).sum()
            computed += area * weight * a.size
            split = near | self._unsettled(j, cells, discount)
            if j:
                a, b, _ = self._children(j, a[split], b[split])
            else:
                unresolved = area * copies[~near][self._unresolved(a[~near], b[~near], cells.peaks[~near])].sum()
        return Forecast(computed, held, unresolved / np.prod(self.frame.shape, dtype=float))

    def _unresolved(self, a: np.ndarray, b: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """In which far cells of the finest scale alpha is as large as beta and gamma, though nothing decays steeply."""
        rows, columns = self.rows[0], self.columns[0]
        if not a.size:
            return np.zeros(0, bool)
        sizes = np.abs(self.oracle(rows.nodes[a, :, None], columns.nodes[b, None, :]))
        alpha = peaks[:, rows.width // TILE :, columns.width // TILE :].max(axis=(1, 2))
        least = np.maximum(peaks[:, self._in_details(0)].max(axis=1) / 4, 64 * EPS * peaks.max(axis=(1, 2)))
        return (alpha > np.maximum(least, 8 * self.cut)) & (sizes.mean(axis=(1, 2)) > sizes.max(axis=(1, 2)) / 8)

    def _area(self, j: int) -> int:
        return self.rows[j].nodes.shape[1] * self.columns[j].nodes.shape[1]

    def _coarsest(self) -> tuple[np.ndarray, np.ndarray]:
        height, width = map(len, self.frame.coarse)
        require_memory(8 * height * width, "The coarse block", "Try more levels")
        a, b = np.indices((len(self.rows[-1].nodes), len(self.columns[-1].nodes))).reshape(2, -1)
        return (a[a <= b], b[a <= b]) if self.mirror else (a, b)

    def _descend(self, j: int, a: np.ndarray, b: np.ndarray, advance: Advance) -> Generator[Tiles, None, np.ndarray]:
        """Yield the coefficients of the cells (a, b) on scale j and of all below them. Returns their blocks of T."""
        step = max(_CHUNK // self._area(j), 1)
        coarser: list[np.ndarray] = []
        height, width = self.rows[j].width, self.columns[j].width
        for start in range(0, a.size, step):
            down, across = a[start : start + step], b[start : start + step]
            split, discount = self._geometry(j, down, across) if j else np.zeros((2, down.size), bool)
            cells = self._sample(j, down, across, np.flatnonzero(~split), self._empty(j, down.size))
            if j and (which := np.flatnonzero(split | self._unsettled(j, cells, discount))).size:
                blocks = yield from self._joined(j, down[which], across[which], advance)
                cells = cells.filled(which, self.rows[j].step, down, blocks, self.columns[j].step, across)
            yield from self._tiles(j, down, across, cells)
            advance(down.size * self._area(j))
            if j < self.frame.depth - 1:
                corner = cells.data[:, : height // TILE, : width // TILE].transpose(0, 1, 4, 2, 5, 3).copy()
                coarser.append(corner.view(complex if corner.shape[-1] == 2 else float).reshape(-1, height, width))
        return coarser[0] if len(coarser) == 1 else np.concatenate(coarser or [np.empty(0)])

    def _joined(self, j: int, a: np.ndarray, b: np.ndarray, advance: Advance) -> Generator[Tiles, None, np.ndarray]:
        """The blocks of the finer T that some cells cover, from their children."""
        rows, columns = self.rows[j], self.columns[j]
        down, across, (cell, upper, left) = self._children(j, a, b)
        children = yield from self._descend(j - 1, down, across, advance)
        block = np.zeros((a.size, rows.fan, rows.width, columns.fan, columns.width), children.dtype)
        block[cell, upper, :, left] = children
        if self.mirror:
            corner = block[a == b, 0, :, 1].swapaxes(1, 2)
            block[a == b, 1, :, 0] = corner.conj() if self.mirror == "hermitian" else corner
        return block.reshape(a.size, rows.fan * rows.width, -1)

    def _children(self, j: int, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells below (a, b), and for each its parent's number and its place in that."""
        place = cell, upper, left = np.indices((a.size, self.rows[j].fan, self.columns[j].fan)).reshape(3, -1)
        down, across = self.rows[j].fan * a[cell] + upper, self.columns[j].fan * b[cell] + left
        wanted = (down < len(self.rows[j - 1].nodes)) & (across < len(self.columns[j - 1].nodes))
        if self.mirror:
            wanted &= down <= across
        return down[wanted], across[wanted], place[:, wanted]

    def _geometry(self, j: int, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which cells their samples cannot be trusted to settle, and a factor of at most 1 for the cut of the rest.

        A cluster that is far from one much smaller than the gap may have many such partners. Their errors are
        alike, and the norm of them all grows as the root of their number.
        """
        rows, columns = self.rows[j], self.columns[j]
        low, high, start, stop = rows.low[a], rows.high[a], columns.low[b], columns.high[b]
        gap = np.maximum(np.maximum(start - high, low - stop), 0)
        gap, height, width = np.hypot.reduce(np.array([gap, high - low, stop - start]), axis=2)
        replaced = a == b if self.diagonal is None else contains(self.diagonal[j], keys_of(a, b))
        near = (
            (gap < self.separation * np.maximum(height, width)) | replaced | self.rough[0][j][a] | self.rough[1][j][b]
        )
        with np.errstate(all="ignore"):  # repeated points make clusters of no size
            partners = (gap / np.minimum(height, width)) ** low.shape[1]
        partners = np.fmax(np.fmin(partners, max(len(rows.nodes), len(columns.nodes))), 1)
        trust = np.minimum(rows.trust[a], columns.trust[b])
        return near | (trust == 0), trust / np.sqrt(partners)

    def _unsettled(self, j: int, cells: Cells, discount: np.ndarray) -> np.ndarray:
        """Which cells have coefficients that call for their children. No discount goes below rounding errors."""
        least, noise = _SIGNIFICANT * self.cut, 64 * EPS * cells.peaks.max(axis=(1, 2))
        return self._details(j, cells).max(axis=1) > np.clip(noise, discount * least, least)

    def _empty(self, j: int, count: int) -> Cells:
        shape = count, self.rows[j].tiles.shape[1], self.columns[j].tiles.shape[1]
        return Cells(aligned_empty((*shape, 1 + (self.oracle.dtype.kind == "c"), TILE, TILE)), np.zeros(shape))

    def _sample(self, j: int, a: np.ndarray, b: np.ndarray, which: np.ndarray, cells: Cells) -> Cells:
        """Fill some of the cells from the kernel at their nodes."""
        rows, columns, step = self.rows[j], self.columns[j], max(_BATCH // self._area(j), 1)
        for batch in (which[k : k + step] for k in range(0, which.size, step)):
            samples = self.oracle(rows.nodes[a[batch], :, None], columns.nodes[b[batch], None, :])
            cells = cells.filled(batch, rows.rule, a, samples, columns.rule, b)
        return cells

    def _in_details(self, j: int) -> np.ndarray:
        """Which tiles of a cell belong to alpha, beta and gamma."""
        down, across = (
            np.arange(0, side.nodes.shape[1], TILE) >= side.width for side in (self.rows[j], self.columns[j])
        )
        return down[:, None] | across

    def _details(self, j: int, cells: Cells) -> np.ndarray:
        """For each cell, the peaks of its tiles of alpha, beta and gamma."""
        return cells.peaks[:, self._in_details(j)]

    def _tiles(self, j: int, a: np.ndarray, b: np.ndarray, cells: Cells) -> Iterator[Tiles]:
        """What the form takes from some cells, and from their mirror images."""
        wanted = ~(cells.peaks <= _MEASURED * self.cut) & (self._in_details(j) | (j == self.frame.depth - 1))
        cell, down, across = np.nonzero(wanted)
        row, col = self.rows[j].tiles[a[cell], down], self.columns[j].tiles[b[cell], across]
        inside = np.flatnonzero((row >= 0) & (col >= 0))
        inside = inside[np.argsort(row[inside], kind="stable")]
        data, slot = cells.data.reshape(-1, *cells.data.shape[3:]), np.flatnonzero(wanted)[inside]
        tiles = Tiles(row[inside], col[inside], data, slot)
        tiles.peaks = cells.peaks.ravel()[slot]
        yield tiles
        if self.mirror:
            yield tiles.select((a != b)[cell[inside]]).transposed(self.mirror == "hermitian")
