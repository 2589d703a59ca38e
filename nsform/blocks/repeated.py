"""Tiles that repeat, as those of a convolution on a grid do. Each is stored once, and its places are listed."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._memory import aligned_empty, require_memory
from .tiles import TILE, Tiles, magnitudes


class Repeated(NamedTuple):
    """The arrays of `Tiles`, sorted by row."""

    row: np.ndarray
    col: np.ndarray
    slot: np.ndarray
    data: np.ndarray

    @classmethod
    def of(cls, tiles: Tiles, unit: float = 1.0) -> Repeated:
        """``tiles / unit``, with just the slots that it uses."""
        used = np.zeros(len(tiles.data), bool)
        used[tiles.slot] = True
        data = aligned_empty((int(used.sum()), tiles.planes, TILE, TILE))
        np.divide(tiles.data[used], unit, out=data)
        return cls(tiles.row, tiles.col, (np.cumsum(used, dtype=np.int32) - 1)[tiles.slot], data)

    @property
    def shared(self) -> Tiles:
        return Tiles(self.row, self.col, self.data, self.slot)

    def restricted(self, keep: Callable[[np.ndarray, np.ndarray], np.ndarray], transposed: bool) -> Repeated:
        mask = keep(self.col, self.row) if transposed else keep(self.row, self.col)
        return Repeated.of(self.shared.select(mask))

    def census(self) -> tuple[np.ndarray, ...]:
        """For each tile: its row and column, its nonzeros and its largest entry."""
        entries = magnitudes(self.data).reshape(-1, TILE * TILE)
        return self.row, self.col, np.count_nonzero(entries, axis=1)[self.slot], entries.max(axis=1)[self.slot]

    @property
    def nnz(self) -> int:
        return int(self.data.any(axis=1).sum(axis=(1, 2)) @ np.bincount(self.slot, minlength=len(self.data)))

    def tiles(self, factor: float, transposed: bool, conjugated: bool) -> Tiles:
        """For algebra, whose results have a slot for every tile, and so must have room for that."""
        tiles = Tiles(self.row, self.col, aligned_empty(self.data.shape), self.slot)
        require_memory(tiles.nbytes, "Writing out a convolution on a grid", "Try a larger tol or a smaller grid")
        np.multiply(self.data, factor, out=tiles.data)
        if conjugated:
            tiles.data[:, 1:] *= -1
        return tiles.transposed() if transposed else tiles
