"""The storage that a form keeps and applies: tiles in two precisions, tiles that repeat, and stencils."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._caching import cached_property
from .._kernels import panel, shared, vector
from .._kernels import tiles as kernels
from .._memory import aligned_empty, require_memory
from .._progress import batches
from .._workers import run_parts
from .pattern import keys_of, positions
from .repeated import Repeated
from .stencil import Piece, Stencil, merge
from .tiles import TILE, Tiles, magnitudes, tile_count

_EVERYTHING = 2**40  # past any tile row
_SAMPLED = 64  # one tile in this many says where the work of an apply lies
_CHUNK = 2**14  # tiles whose magnitudes are held at a time
_TABLE_COLUMNS = 7  # see `_kernels.vector`


class Group(NamedTuple):
    """Tiles of one precision."""

    row: np.ndarray
    col: np.ndarray
    data: np.ndarray


class Store:
    """The arrays of a packed matrix, shared by its transpose and its multiples."""

    def __init__(self, groups: Sequence[Group], stencils: Sequence[Stencil], repeated: Sequence[Repeated] = ()) -> None:
        self.groups = [group for group in groups if group.row.size]
        self.stencils = list(stencils)
        self.repeated = [part for part in repeated if part.row.size]
        parts: list[Group | Repeated] = [*self.groups, *self.repeated]
        is_complex = any(part.data.shape[1] == 2 for part in parts) or any(np.iscomplexobj(s.taps) for s in stencils)
        self.planes = planes = 1 + is_complex
        self.tables = [_table(self.stencils, planes), _table([s.transposed() for s in stencils], planes)]
        self._shares: dict[tuple[bool, int], list[int]] = {}

    @cached_property
    def nnz(self) -> int:
        others = sum(s.nnz for s in self.stencils) + sum(part.nnz for part in self.repeated)
        return sum(kernels.count_nonzero(group.data) for group in self.groups) + others

    def shares(self, transposed: bool, parts: int) -> list[int]:
        """Bounds that cut the output's tile rows into `parts` ranges of equal work."""
        if (transposed, parts) not in self._shares:
            samples = [(group.col if transposed else group.row)[::_SAMPLED] for group in self.groups]
            samples += [(part.col if transposed else part.row)[::_SAMPLED] for part in self.repeated]
            for start, stop, *_, width in self.tables[transposed][0]:
                samples.append(np.linspace(start, stop, 1 + (stop - start) * width // (_SAMPLED * TILE**2)) // TILE)
            inner = np.quantile(np.concatenate([*samples, [0]]), np.arange(1, parts) / parts)
            self._shares[transposed, parts] = [0, *map(int, inner), _EVERYTHING]
        return self._shares[transposed, parts]


def _table(stencils: Sequence[Stencil], planes: int) -> tuple[np.ndarray, np.ndarray]:
    """Stencils as the kernels read them: a table, and the taps of each plane."""
    rows, first = [], 0
    for s in stencils:
        rows.append((s.reach().start, s.reach().stop, s.cols.start, s.cols.stop, s.offset, first, s.taps.size))
        first += s.taps.size
    taps = np.concatenate([np.empty(0), *(s.taps for s in stencils)])
    return np.array(rows, np.int64).reshape(-1, _TABLE_COLUMNS), np.array([taps.real, taps.imag][:planes])


@dataclass(frozen=True, eq=False)
class Packed:
    """``factor`` times a stored matrix, which may be transposed and conjugated: all three cost O(1).

    The stored entries are scaled to a peak near 1, so float32 neither overflows nor underflows. Only `blocks` and the
    file format read `store`. For all other code the interface is:

    ====================================================  ===================================================
    ``scaled, transpose, conjugate, restricted``          Another packed matrix
    ``add_product``                                       The product with a work array
    ``tiles, band, stored_tiles, stencils``               The entries in float64, to compute with
    ``pattern, census, tile_norms, stored_pieces``        Where the tiles lie and how large they are, cheaply
    ``nnz, nbytes, unpacked_bytes, planes, shares_tiles``  Its size and kind
    ====================================================  ===================================================
    """

    store: Store
    factor: complex = 1.0
    transposed: bool = False
    conjugated: bool = False

    @property
    def nnz(self) -> int:
        return self.store.nnz if self.factor else 0

    @property
    def nbytes(self) -> int:
        arrays = [array for part in (*self.store.groups, *self.store.repeated, *self.store.tables) for array in part]
        return sum(array.nbytes for array in arrays) + sum(s.taps.nbytes for s in self.store.stencils)

    @property
    def unpacked_bytes(self) -> int:
        """What its own tiles take in float64."""
        return sum(group.data.size * np.dtype(float).itemsize for group in self.store.groups)

    @property
    def planes(self) -> int:
        return self.store.planes

    @property
    def shares_tiles(self) -> bool:
        return bool(self.store.repeated)

    @property
    def only_own_tiles(self) -> bool:
        return not (self.store.stencils or self.store.repeated)

    @property
    def empty(self) -> bool:
        return not (self.factor and (self.store.groups or self.store.stencils or self.store.repeated))

    @property
    def is_complex(self) -> bool:
        return self.store.planes == 2 or self.factor.imag != 0

    @classmethod
    def around(cls, tiles: Tiles) -> Packed:
        """Tiles as they are, ready to be applied. Their data is shared if it is in order."""
        tiles = tiles if np.array_equal(tiles.slot, np.arange(len(tiles.data))) else tiles.compacted()
        return cls(Store([Group(tiles.row, tiles.col, tiles.data)], []))

    def scaled(self, factor: complex) -> Packed:
        return replace(self, factor=self.factor * factor)

    def transpose(self) -> Packed:
        return replace(self, transposed=not self.transposed)

    def conjugate(self) -> Packed:
        return replace(self, factor=self.factor.conjugate(), conjugated=not self.conjugated)

    def consolidated(self) -> Packed:
        """The same matrix in its one canonical layout: a group for each precision, sorted by position."""
        groups = []
        for dtype in (np.float32, np.float64):
            parts = [group for group in self.store.groups if group.data.dtype == dtype]
            keys = np.concatenate([np.empty(0, np.int64), *(keys_of(part.row, part.col) for part in parts)])
            order = np.argsort(keys, kind="stable")
            target, start = np.empty_like(order), 0
            target[order] = np.arange(order.size)
            data = aligned_empty((keys.size, self.store.planes, TILE, TILE), dtype)
            filled = np.zeros(keys.size, bool)
            for part in parts:
                places = target[start : (start := start + part.row.size)]
                slots = np.arange(places.size, dtype=np.int32)
                for batch in batches(places.size):
                    kernels.accumulate(part.data, slots[batch], 1.0, data, places[batch], filled)
            groups.append(Group(*positions(keys[order]), data))
        stencils = sorted(self.store.stencils, key=lambda s: (s.rows.start, s.cols.start, s.offset))
        return replace(self, store=Store(groups, stencils, self.store.repeated))

    def restricted(self, keep: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Packed:
        """The stencils, and the tiles for which ``keep(row, col)`` holds."""
        masks = [keep(g.col, g.row) if self.transposed else keep(g.row, g.col) for g in self.store.groups]
        groups = [Group(*(array[mask] for array in g)) for g, mask in zip(self.store.groups, masks, strict=True)]
        repeated = [part.restricted(keep, self.transposed) for part in self.store.repeated]
        return replace(self, store=Store(groups, self.store.stencils, repeated)).consolidated()

    def untransposed(self) -> Packed:
        """The same matrix, stored by its own rows."""
        if not self.transposed:
            return self
        groups = [Group(g.col, g.row, np.ascontiguousarray(g.data.swapaxes(2, 3))) for g in self.store.groups]
        repeated = [Repeated.of(part.shared.transposed()) for part in self.store.repeated]
        store = Store(groups, [s.transposed() for s in self.store.stencils], repeated)
        return replace(self, store=store, transposed=False).consolidated()

    def _in_rows(self, rows: range) -> Packed:
        """Some rows of a consolidated matrix that is not transposed, as a view."""
        bounds = np.array([rows.start // TILE, tile_count(rows.stop)], np.int32)
        groups = [Group(*(a[slice(*g.row.searchsorted(bounds))] for a in g)) for g in self.store.groups]
        stencils = [
            replace(s, rows=range(max(s.rows.start, rows.start), min(s.rows.stop, rows.stop)))
            for s in self.store.stencils
            if s.rows.start < rows.stop and rows.start < s.rows.stop
        ]
        repeated = [Repeated.of(part.shared.window(rows)) for part in self.store.repeated]
        return replace(self, store=Store(groups, stencils, repeated))

    def band(self, rows: range) -> Tiles:
        """`tiles` for some rows of a consolidated matrix that is not transposed."""
        return self._in_rows(rows).tiles()

    def pattern(self, rows: range | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The tile rows and columns of `tiles`, or of a `band`, in no order and perhaps with repeats."""
        store = (self if rows is None else self._in_rows(rows)).store
        parts: list[Group | Repeated | Tiles] = [Tiles.zeros(), *store.groups, *store.repeated]
        parts += [s.tiles() for s in store.stencils]
        row, col = np.concatenate([part.row for part in parts]), np.concatenate([part.col for part in parts])
        return (col, row) if self.transposed else (row, col)

    def stencils(self) -> list[Stencil]:
        """The part of the matrix that is held in stencils."""
        stencils = [s.transposed() if self.transposed else s for s in self.store.stencils]
        return [s.with_taps(self.factor * (s.taps.conj() if self.conjugated else s.taps)) for s in stencils]

    def stored_tiles(self) -> Tiles:
        """The rest of a consolidated matrix, in float64."""
        factor = 1.0 if self.factor.imag else self.factor.real
        repeated = [part.tiles(factor, self.transposed, self.conjugated) for part in self.store.repeated]
        tiles = Tiles.union([self._grouped_tiles(factor), *repeated])
        return tiles.scaled(self.factor) if self.factor.imag else tiles

    def _grouped_tiles(self, factor: float) -> Tiles:
        groups = self.store.groups
        if not groups:
            return Tiles.zeros()
        require_memory(self.unpacked_bytes / 2, "Writing out this form")  # the copy is a temporary of what is held
        rows = np.concatenate([group.col if self.transposed else group.row for group in groups])
        cols = np.concatenate([group.row if self.transposed else group.col for group in groups])
        data, start = aligned_empty((rows.size, self.store.planes, TILE, TILE)), 0
        for group in groups:
            source = group.data.swapaxes(2, 3) if self.transposed else group.data
            for batch in batches(len(source)):
                np.multiply(source[batch], factor, out=data[start:][batch], dtype=np.float64)
            start += len(source)
        if self.conjugated:
            data[:, 1:] *= -1
        order = np.argsort(rows, kind="stable")
        return Tiles(rows[order], cols[order], data, order)

    def tiles(self) -> Tiles:
        """The whole matrix, with its stencils written out."""
        return merge([self.stored_tiles(), *self.stencils()])

    def stored_pieces(self) -> list[Piece]:
        """The stored matrix, before `factor` and the flags, without a copy. Its tiles may be in float32."""
        store = self.store
        return [*(Tiles(*group) for group in store.groups), *(part.shared for part in store.repeated), *store.stencils]

    def tile_norms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, the column and the Frobenius norm of each of `stored_tiles`."""
        found = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))]
        parts: list[Group | Repeated] = [*self.store.groups, *self.store.repeated]
        for part in parts:
            kernels.norms(part.data, norms := np.empty(len(part.data)))
            found.append((part.row, part.col, norms[part.slot] if isinstance(part, Repeated) else norms))
        row, col, norms = map(np.concatenate, zip(*found, strict=True))
        norms *= abs(self.factor)
        return (col, row, norms) if self.transposed else (row, col, norms)

    def census(self) -> tuple[np.ndarray, ...]:
        """For each tile and each stencil: its tile row and column, its nonzeros and its largest entry."""
        found: list[tuple[np.ndarray, ...]] = [(np.empty(0, int),) * 4]
        for group in self.store.groups:
            for batch in batches(group.row.size, _CHUNK):
                row, col, data = (array[batch] for array in group)
                entries = magnitudes(data).reshape(row.size, -1)
                found.append((row, col, np.count_nonzero(entries, axis=1), entries.max(axis=1)))
        found += [part.census() for part in self.store.repeated]
        for s in self.store.stencils:
            found.append(tuple(map(np.atleast_1d, (s.rows.start // TILE, s.cols.start // TILE, s.nnz, s.peak))))
        row, col, nonzeros, largest = map(np.concatenate, zip(*found, strict=True))
        if self.transposed:
            row, col = col, row
        return row, col, nonzeros * bool(self.factor), largest * abs(self.factor)

    def add_product(
        self, plane: int, sign: float, x: np.ndarray, y: np.ndarray, filled: np.ndarray, parts: int
    ) -> None:
        """``y += sign * P @ x``, where P is the real (0) or imaginary (1) plane of this matrix over `factor`.

        `x` and `y` are float64 work arrays that span all tiles: vectors, or panels of shape (n, 8).
        `filled` is as in `panel.tiles`, and must be empty for vectors, stencils and repeated tiles.
        """
        store, sign = self.store, -sign if plane and self.conjugated else sign
        table, taps = store.tables[self.transposed]
        groups = [group for group in store.groups if plane < group.data.shape[1]]
        repeated = [part for part in store.repeated if plane < part.data.shape[1]]
        if x.ndim == 2:
            x, y = x.reshape(-1), y.reshape(-1)
            for group in groups:
                panel.tiles(*group, plane, sign, x, y, self.transposed, filled)
            for part in repeated:
                shared.panel(*part, plane, sign, x, y, self.transposed)
            if table.size:
                panel.stencils(table, taps[plane], sign, x, y)
            return
        tiles = vector.tiles_transposed if self.transposed else vector.tiles

        def run(low: int, high: int) -> None:
            for group in groups:
                tiles(*group, plane, sign, x, y, low, high)
            for part in repeated:
                (shared.vector_transposed if self.transposed else shared.vector)(*part, plane, sign, x, y, low, high)
            if table.size:
                vector.stencils(table, taps[plane], sign, x, y, low, high)

        if parts == 1:
            run(0, _EVERYTHING)
        else:
            bounds = store.shares(self.transposed, parts)
            run_parts(lambda part: run(bounds[part], bounds[part + 1]), parts)
