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

from .._memory import require_memory
from .._progress import Advance
from ..bases.clusters import boxes
from ..bases.points import PointBasis
from ..blocks.pattern import contains, distinct, keys_of
from ..blocks.tiles import TILE, Tiles, tile_count, to_planes
from ..forms.frame import Frame
from .oracle import Oracle

_CHUNK = 2**18  # coefficients at a time
_BATCH = 2**15  # values of the kernel a call, so that its temporaries stay in cache
_PILOT = 2**16  # coefficients on each scale of a forecast
_MEASURED = 1 / 32  # of the cut: tiles down to this size are handed on, so that their loss is measured
_SIGNIFICANT = 4  # cuts: a far cell with a coefficient this large is split


class Clusters(NamedTuple):
    """One scale of one basis. A cluster has `fan` children: two, or itself alone past the basis's depth.

    Attributes
    ----------
    size : int
        The points in a full cluster.
    nodes : int array of shape (clusters, fan * width)
        The children's skeletons, as the user's indices.
    step, rule : arrays of shape (clusters, fan * width, fan * width)
        The maps to the cluster's scaling and then wavelet coefficients, from those of its children, and from
        values at the nodes.
    tiles : int array of shape (clusters, fan * width / 8)
        Where those coefficients lie in extended coordinates, or -1 for padding.
    low, high : arrays of shape (clusters, d)
        The box around each cluster.
    """

    fan: int
    size: int
    nodes: np.ndarray
    step: np.ndarray
    rule: np.ndarray
    tiles: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def width(self) -> int:
        return self.nodes.shape[1] // self.fan


def clusters_of(basis: PointBasis, points: np.ndarray, depth: int) -> list[Clusters]:
    """The clusters of `depth` scales, from the finest."""
    skeletons, blocks, width = basis._skeletons(), basis._blocks, basis._width
    low, high = boxes(points.reshape(basis.n, -1)[basis._order], width)
    found = []
    for j in range(depth):
        scale, skeleton = basis._scale(j), skeletons[min(j, basis.levels)]
        if scale.step is None:
            nodes, rule = skeleton.nodes, skeleton.weights
            parts, step = [scale.s], np.broadcast_to(np.eye(width), rule.shape)
        else:
            parts, step, children = [scale.s, scale.d], blocks[j], skeleton.paired()
            nodes, rule = children.nodes.reshape(len(step), -1), np.empty_like(step) if j else step
            for child, half in enumerate((slice(width), slice(width, None)) if j else ()):
                np.matmul(step[:, :, half], children.weights[:, child], out=rule[:, :, half])
            low, high = boxes(low, 2)[0], boxes(high, 2)[1]
        own = np.arange(len(nodes) * width // TILE).reshape(len(nodes), -1)
        tiles = np.hstack([np.where(own < tile_count(len(part)), own + part.start // TILE, -1) for part in parts])
        size = width << min(j + 1, basis.levels)
        found.append(Clusters(len(parts), size, basis._order[nodes], step, rule, tiles, low, high))
    return found


class Forecast(NamedTuple):
    """Estimates for a whole pass.

    Attributes
    ----------
    computed, kept : float
        The coefficients in the cells that are visited, and in the tiles that are above the cut.
    unresolved : float
        The part of the matrix where neighbouring entries far from x = y are unrelated.
    """

    computed: float
    kept: float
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
            i, j = self.frame.rows._internal(index), self.frame.columns._internal(index)
            pairs = zip(self.rows, self.columns, strict=True)
            self.diagonal = [distinct(keys_of(i // rows.size, j // columns.size)) for rows, columns in pairs]

    def run(self, advance: Advance) -> Iterator[Tiles]:
        """All the coefficients that matter, and some more. `advance` gets the number computed."""
        yield from self._descend(self.frame.depth - 1, *self._coarsest(), advance)

    def forecast(self) -> Forecast:
        """What `run` will meet, from a random few of the cells on each scale."""
        rng, (a, b) = np.random.default_rng(0), self._coarsest()
        weight, computed, kept, unresolved = 1.0, 0.0, 0.0, 0.0
        for j in reversed(range(self.frame.depth)):
            area = self._area(j)
            if a.size > (most := max(_PILOT // area, 64)):
                weight, chosen = weight * a.size / most, rng.choice(a.size, most, replace=False)
                a, b = a[chosen], b[chosen]
            if not a.size:
                break
            near, copies = self._near(j, a, b), weight * (1 + (a != b) * bool(self.mirror))
            both = self._sampled(j, a, b)
            detail, smooth = self._peaks(j, both)
            tiles = np.abs(both).reshape(a.size, -1, TILE, both.shape[2] // TILE, TILE).max(axis=(2, 4))
            tiles[:, : self.rows[j].width // TILE, : self.columns[j].width // TILE] = -1
            kept += TILE**2 * (copies * (tiles >= 8 * self.cut).sum(axis=(1, 2))).sum()
            computed += area * weight * a.size
            split = near | (detail >= _SIGNIFICANT * self.cut)
            if j:
                a, b, _ = self._children(j, a[split], b[split])
            else:
                unresolved = area * (copies * (split & ~near & (detail > smooth / 4))).sum()
        return Forecast(computed, kept, unresolved / np.prod(self.frame.shape, dtype=float))

    def _area(self, j: int) -> int:
        return self.rows[j].nodes.shape[1] * self.columns[j].nodes.shape[1]

    def _coarsest(self) -> tuple[np.ndarray, np.ndarray]:
        height, width = map(len, self.frame.coarse)
        require_memory(8 * height * width, "The coarse block", "Try more levels")
        a, b = np.indices((len(self.rows[-1].nodes), len(self.columns[-1].nodes))).reshape(2, -1)
        return (a[a <= b], b[a <= b]) if self.mirror else (a, b)

    def _descend(self, j: int, a: np.ndarray, b: np.ndarray, advance: Advance) -> Generator[Tiles, None, np.ndarray]:
        """Yield the coefficients of the cells (a, b) on scale j and of all below them. Returns their blocks of T."""
        rows, columns = self.rows[j], self.columns[j]
        step, coarser = max(_CHUNK // self._area(j), 1), []
        for start in range(0, a.size, step):
            down, across = a[start : start + step], b[start : start + step]
            if j == 0:
                both = self._sampled(j, down, across)
            else:
                split = self._near(j, down, across)
                far = self._sampled(j, down[~split], across[~split])
                both = np.empty((down.size, *far.shape[1:]), far.dtype)
                both[~split] = far
                split[~split] = self._peaks(j, far)[0] >= _SIGNIFICANT * self.cut
                if split.any():
                    joined = yield from self._joined(j, down[split], across[split], advance)
                    both = both.astype(np.result_type(both, joined), copy=False)  # a kernel may turn complex
                    both[split] = joined
            yield from self._tiles(j, down, across, both)
            advance(both.size)
            if j < self.frame.depth - 1:
                coarser.append(both[:, : rows.width, : columns.width].copy())
        return np.concatenate(coarser or [np.empty(0)])

    def _joined(self, j: int, a: np.ndarray, b: np.ndarray, advance: Advance) -> Generator[Tiles, None, np.ndarray]:
        """The coefficients of some cells, from their children's."""
        rows, columns = self.rows[j], self.columns[j]
        down, across, (cell, upper, left) = self._children(j, a, b)
        children = yield from self._descend(j - 1, down, across, advance)
        block = np.zeros((a.size, rows.fan, rows.width, columns.fan, columns.width), children.dtype)
        block[cell, upper, :, left] = children
        if self.mirror:
            corner = block[a == b, 0, :, 1].swapaxes(1, 2)
            block[a == b, 1, :, 0] = corner.conj() if self.mirror == "hermitian" else corner
        block = block.reshape(a.size, rows.fan * rows.width, -1)
        return _sandwich(rows.step[a], block, columns.step[b])

    def _children(self, j: int, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells below (a, b), and for each its parent's number and its place in that."""
        place = cell, upper, left = np.indices((a.size, self.rows[j].fan, self.columns[j].fan)).reshape(3, -1)
        down, across = self.rows[j].fan * a[cell] + upper, self.columns[j].fan * b[cell] + left
        wanted = (down < len(self.rows[j - 1].nodes)) & (across < len(self.columns[j - 1].nodes))
        if self.mirror:
            wanted &= down <= across
        return down[wanted], across[wanted], place[:, wanted]

    def _near(self, j: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Which cells their samples cannot be trusted to settle."""
        rows, columns = self.rows[j], self.columns[j]
        low, high, start, stop = rows.low[a], rows.high[a], columns.low[b], columns.high[b]
        gap = np.maximum(np.maximum(start - high, low - stop), 0)
        gap, height, width = np.hypot.reduce(np.array([gap, high - low, stop - start]), axis=2)
        replaced = a == b if self.diagonal is None else contains(self.diagonal[j], keys_of(a, b))
        rough = self.rough[0][j][a] | self.rough[1][j][b]
        return (gap < self.separation * np.maximum(height, width)) | replaced | rough

    def _sampled(self, j: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The coefficients of some cells, from the kernel at their nodes."""
        rows, columns, step = self.rows[j], self.columns[j], max(_BATCH // self._area(j), 1)
        both = np.empty((a.size, rows.nodes.shape[1], columns.nodes.shape[1]))
        for start in range(0, a.size, step):
            down, across = a[start : start + step], b[start : start + step]
            samples = self.oracle(rows.nodes[down][:, :, None], columns.nodes[across][:, None, :])
            both = both.astype(np.result_type(both, samples), copy=False)
            both[start : start + step] = _sandwich(rows.rule[down], samples, columns.rule[across])
        return both

    def _peaks(self, j: int, both: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest coefficient of each cell in alpha, beta and gamma, and in T."""
        sizes = np.abs(both)
        corner = sizes[:, : self.rows[j].width, : self.columns[j].width]
        smooth = corner.max(axis=(1, 2))
        corner[...] = 0
        return sizes.max(axis=(1, 2)), smooth

    def _tiles(self, j: int, a: np.ndarray, b: np.ndarray, both: np.ndarray) -> Iterator[Tiles]:
        """What the form takes from some cells, and from their mirror images."""
        rows, columns = self.rows[j], self.columns[j]
        row, col = np.broadcast_arrays(rows.tiles[a][:, :, None], columns.tiles[b][:, None, :])
        wanted = (row >= 0) & (col >= 0)
        if j < self.frame.depth - 1:
            wanted[:, : rows.width // TILE, : columns.width // TILE] = False
        data = to_planes([both.reshape(a.size, row.shape[1], TILE, -1, TILE).swapaxes(2, 3)])
        row, col, slot = row.ravel(), col.ravel(), np.flatnonzero(wanted)
        slot = slot[np.argsort(row[slot], kind="stable")]
        tiles = Tiles(row[slot], col[slot], data, slot)
        yield (tiles := tiles.select(tiles.peaks > _MEASURED * self.cut))
        if self.mirror:
            yield tiles.select((a != b)[tiles.slot // wanted[0].size]).transposed(self.mirror == "hermitian")


def _sandwich(left: np.ndarray, blocks: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ blocks @ right.T`` for stacks of matrices. An overflow is reported when the tiles are packed."""
    with np.errstate(over="ignore", invalid="ignore"):
        return left @ blocks @ right.swapaxes(1, 2)
