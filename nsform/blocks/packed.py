"""The storage that a form keeps and applies: tiles in two precisions, and stencils."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._kernels import panel, vector
from .._kernels import tiles as kernels
from .._memory import aligned_empty, require_memory
from .._workers import run_parts
from .pattern import contains, positions
from .stencil import Stencil
from .tiles import TILE, TILE_BYTES, Tiles

Piece = Tiles | Stencil
#: The size below which entries are dropped, for arrays of tile rows and tile columns.
Cut = Callable[[np.ndarray, np.ndarray], np.ndarray]
_EVERYTHING = 2**40


class _Group(NamedTuple):
    """Tiles of one precision, sorted by position."""

    row: np.ndarray
    col: np.ndarray
    data: np.ndarray


class _Store:
    """The arrays of a packed matrix, shared by its transpose and its multiples."""

    def __init__(self, groups: Sequence[_Group], stencils: Sequence[Stencil], planes: int) -> None:
        self.groups = [group for group in groups if group.row.size]
        self.stencils = list(stencils)
        self.planes = planes
        self.tables = [_table(self.stencils, planes), _table([s.transposed() for s in stencils], planes)]
        self._shares: dict[tuple[bool, int], list[int]] = {}

    @cached_property
    def nnz(self) -> int:
        planes = (g.data if self.planes == 1 else g.data.any(axis=1) for g in self.groups)
        return sum(int(np.count_nonzero(data)) for data in planes) + sum(s.nnz for s in self.stencils)

    def shares(self, transposed: bool, parts: int) -> list[int]:
        """Bounds that cut the output's tile rows into `parts` ranges of equal work."""
        if (transposed, parts) not in self._shares:
            samples = [(group.col if transposed else group.row)[::64] for group in self.groups]
            for start, stop, *_, width in self.tables[transposed][0]:
                samples.append(np.linspace(start, stop, 1 + (stop - start) * width // 64**2) // TILE)
            inner = np.quantile(np.concatenate([*samples, [0]]), np.arange(1, parts) / parts)
            self._shares[transposed, parts] = [0, *map(int, inner), _EVERYTHING]
        return self._shares[transposed, parts]


def _table(stencils: Sequence[Stencil], planes: int) -> tuple[np.ndarray, np.ndarray]:
    """Stencils as the kernels read them: a table, and the taps of each plane."""
    rows, first = [], 0
    for s in stencils:
        rows.append(
            (s.reach().start, s.reach().stop, s.cols.start, s.cols.stop, s.offset, first, s.taps.size)
        )
        first += s.taps.size
    taps = np.concatenate([np.empty(0), *(s.taps for s in stencils)])
    return np.array(rows, np.int64).reshape(-1, 7), np.array([taps.real, taps.imag][:planes])


@dataclass(frozen=True, eq=False)
class Packed:
    """``factor`` times a stored matrix, which may be transposed and conjugated: all three cost O(1).

    The stored entries are scaled to a peak near 1, so float32 neither overflows nor underflows.
    """

    store: _Store
    factor: complex = 1.0
    transposed: bool = False
    conjugated: bool = False

    @property
    def nnz(self) -> int:
        return self.store.nnz if self.factor else 0

    @property
    def nbytes(self) -> int:
        arrays = [array for part in (*self.store.groups, *self.store.tables) for array in part]
        return sum(array.nbytes for array in arrays) + sum(s.taps.nbytes for s in self.store.stencils)

    @property
    def empty(self) -> bool:
        return not (self.factor and (self.store.groups or self.store.stencils))

    @property
    def is_complex(self) -> bool:
        return self.store.planes == 2 or self.factor.imag != 0

    def scaled(self, factor: complex) -> Packed:
        return replace(self, factor=self.factor * factor)

    def transpose(self) -> Packed:
        return replace(self, transposed=not self.transposed)

    def conjugate(self) -> Packed:
        return replace(self, factor=self.factor.conjugate(), conjugated=not self.conjugated)

    def stencils(self) -> list[Stencil]:
        """The part of the matrix that is held in stencils."""
        stencils = [s.transposed() if self.transposed else s for s in self.store.stencils]
        return [s.with_taps(self.factor * (s.taps.conj() if self.conjugated else s.taps)) for s in stencils]

    def stored_tiles(self, corner: tuple[int, int] = (0, 0)) -> Tiles:
        """The rest of the matrix in float64, or as much of it as lies below and right of `corner`."""
        groups = self.store.groups
        if corner != (0, 0):
            top, left = corner[::-1] if self.transposed else corner
            masks = [(group.row >= top // TILE) & (group.col >= left // TILE) for group in groups]
            groups = [
                _Group(*(array[mask] for array in group)) for group, mask in zip(groups, masks, strict=True)
            ]
        if not groups:
            return Tiles.zeros()
        rows = np.concatenate([group.col if self.transposed else group.row for group in groups])
        cols = np.concatenate([group.row if self.transposed else group.col for group in groups])
        data, start = aligned_empty((rows.size, self.store.planes, TILE, TILE)), 0
        factor = 1.0 if self.factor.imag else self.factor.real
        for group in groups:
            source = group.data.swapaxes(2, 3) if self.transposed else group.data
            np.multiply(source, factor, out=data[start : start + len(source)], dtype=np.float64)
            start += len(source)
        if self.conjugated:
            data[:, 1:] *= -1
        order = np.argsort(rows, kind="stable")
        tiles = Tiles(rows[order], cols[order], data, order)
        return tiles.scaled(self.factor) if self.factor.imag else tiles

    def tiles(self) -> Tiles:
        """The whole matrix, with its stencils written out."""
        return merge([self.stored_tiles(), *self.stencils()])

    def census(self) -> tuple[np.ndarray, ...]:
        """For each tile and each stencil: its tile row and column, its nonzeros and its largest entry."""
        found = [(np.empty(0, int),) * 4]
        for group in self.store.groups:
            for start in range(0, group.row.size, 2**14):
                row, col, data = (array[start : start + 2**14] for array in group)
                sizes = (
                    np.hypot(data[:, 0], data[:, 1]) if self.store.planes == 2 else np.abs(data)
                ).reshape(row.size, -1)
                found.append((row, col, np.count_nonzero(sizes, axis=1), sizes.max(axis=1)))
        for s in self.store.stencils:
            found.append(
                tuple(map(np.atleast_1d, (s.rows.start // TILE, s.cols.start // TILE, s.nnz, s.peak)))
            )
        row, col, nonzeros, largest = map(np.concatenate, zip(*found, strict=True))
        return (
            *((col, row) if self.transposed else (row, col)),
            nonzeros * bool(self.factor),
            largest * abs(self.factor),
        )

    def add_product(self, plane: int, sign: float, x: np.ndarray, y: np.ndarray, parts: int = 1) -> None:
        """``y += sign * P @ x``, where P is the real (0) or imaginary (1) plane of this matrix over `factor`.

        `x` and `y` are float64 work arrays that span all tiles: vectors, or panels of shape (n, 8).
        """
        store, sign = self.store, -sign if plane and self.conjugated else sign
        table, taps = store.tables[self.transposed]
        if x.ndim == 2:
            for group in store.groups:
                panel.tiles(*group, plane, sign, x, y, self.transposed)
            if table.size:
                panel.stencils(table, taps[plane], sign, x, y)
            return
        tiles = vector.tiles_transposed if self.transposed else vector.tiles

        def run(low: int, high: int) -> None:
            for group in store.groups:
                tiles(*group, plane, sign, x, y, low, high)
            if table.size:
                vector.stencils(table, taps[plane], sign, x, y, low, high)

        if parts == 1:
            run(0, _EVERYTHING)
        else:
            bounds = store.shares(self.transposed, parts)
            run_parts(lambda part: run(bounds[part], bounds[part + 1]), parts)


def merge(pieces: Sequence[Piece]) -> Tiles:
    """The sum of tiles and stencils, as tiles. Slots stay shared wherever the pieces do not meet."""
    terms = [piece.tiles() if isinstance(piece, Stencil) else piece for piece in pieces]
    if len(terms) == 1:
        return terms[0]
    keys = np.sort(np.concatenate([np.empty(0, np.int64), *(term.keys for term in terms)]))
    repeated = keys[1:][keys[1:] == keys[:-1]]
    meets = [contains(repeated, term.keys) for term in terms]
    common = Tiles.sum([term.select(meet) for term, meet in zip(terms, meets, strict=True)])
    return Tiles.union([common, *(term.select(~meet) for term, meet in zip(terms, meets, strict=True))])


def pack(pieces: Sequence[Piece], cut: Cut | None = None, rounding: float = 0.0) -> Packed:
    """Pack pieces that have no entry in common, and no tile either unless one is a stencil.

    Entries below `cut` are dropped. A tile is stored in float32 if that moves no entry by more than
    ``rounding * cut``. With the defaults, nothing changes.
    """
    return _pack(pieces, cut, rounding, keep_rest=False)[0]


def pack_with_rest(pieces: Sequence[Piece], cut: Cut, rounding: float) -> tuple[Packed, Packed]:
    """`pack`, and what it drops and rounds away, to a few digits."""
    return _pack(pieces, cut, rounding, keep_rest=True)


def _power_of_two(size: float) -> float:
    return math.ldexp(1.0, min(max(math.frexp(size)[1], -1000), 1000))


def _pack(
    pieces: Sequence[Piece], cut: Cut | None, rounding: float, keep_rest: bool
) -> tuple[Packed, Packed]:
    chunks = [piece for piece in pieces if isinstance(piece, Tiles) and len(piece)] or [Tiles.zeros()]
    stencils = [piece for piece in pieces if isinstance(piece, Stencil)]
    planes = max([chunk.planes for chunk in chunks] + [1 + np.iscomplexobj(s.taps) for s in stencils])
    peak = max([0.0, *(piece.peak for piece in pieces)])
    if not math.isfinite(peak):
        raise OverflowError("the coefficients overflow float64; scale the operator down")
    unit = _power_of_two(peak)
    cut = cut or (lambda row, col: np.zeros(row.shape))

    cuts = [cut(chunk.row, chunk.col) / unit for chunk in chunks]
    kinds = [np.empty(len(chunk), np.uint8) for chunk in chunks]
    for chunk, least, kind in zip(chunks, cuts, kinds, strict=True):
        kernels.classify(chunk.data, chunk.slot, 1 / unit, least, float(rounding), kind)

    keys = np.concatenate([chunk.keys for chunk in chunks])
    order = np.argsort(keys, kind="stable")
    sorted_kinds = np.concatenate(kinds)[order]
    members = [order[sorted_kinds == kind] for kind in (kernels.SINGLE, kernels.DOUBLE)]
    require_memory((members[0].size / 2 + members[1].size) * planes * TILE_BYTES, "The form")

    def group(chosen: np.ndarray, dtype: Any, target: np.ndarray) -> _Group:
        target[chosen] = np.arange(chosen.size)
        return _Group(*positions(keys[chosen]), aligned_empty((chosen.size, planes, TILE, TILE), dtype))

    target, rest_target = np.zeros(keys.size, np.int32), np.zeros(keys.size, np.int32)
    single, double = group(members[0], np.float32, target), group(members[1], np.float64, target)
    rest = group(order if keep_rest else order[:0], np.float32, rest_target)
    rest_unit = _power_of_two(min(max(least.max(initial=0) for least in cuts), 1.0))
    start = 0
    for chunk, least, kind in zip(chunks, cuts, kinds, strict=True):
        span = slice(start, start := start + len(chunk))
        outputs = (target[span], single.data, double.data, rest.data, rest_target[span], 1 / rest_unit)
        kernels.distribute(chunk.data, chunk.slot, 1 / unit, least, kind, *outputs)

    kept_stencils, rest_stencils = [], []
    for s in stencils:
        small = np.abs(s.taps) < cut(np.array([s.rows.start // TILE]), np.array([s.cols.start // TILE]))
        kept_stencils += s.with_taps(np.where(small, 0, s.taps / unit)).runs()
        if keep_rest:
            rest_stencils += s.with_taps(np.where(small, s.taps / unit / rest_unit, 0)).runs()
    return (
        Packed(_Store([single, double], kept_stencils, planes), unit),
        Packed(_Store([rest], rest_stencils, planes), unit * rest_unit),
    )
