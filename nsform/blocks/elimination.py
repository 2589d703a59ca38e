"""Partial block LU factorization of a tiled matrix, thresholded as it goes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._kernels import elimination as kernels
from .._memory import aligned_empty, require_memory
from .coded import Coded
from .mirror import Mirror
from .tiles import TILE, Tiles, copy_in_batches


class Breakdown(Exception):
    """A pivot tile is singular, or the factors fill in. The matrix itself may well be nonsingular."""


@dataclass(frozen=True, eq=False)
class Factors:
    """``L @ D @ U``, with unit triangular L and U and a block diagonal D that is held inverted.

    Attributes
    ----------
    lower : Coded or None
        None where the matrix has the symmetry `mirror`. L is then the adjoint of U, or its transpose.
    eliminated : int32 array
        The tile indices of D.
    """

    lower: Coded | None
    eliminated: np.ndarray
    inverses: np.ndarray
    upper: Coded
    mirror: Mirror | None = None

    @property
    def conjugate(self) -> bool:
        return self.mirror is None or self.mirror.conjugates

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.lower, self.eliminated, self.inverses, self.upper) if part is not None)

    def triangle(self, lower: bool = False) -> Tiles:
        """The tiles of U off its diagonal, in float64. If `lower`, those of the adjoint of L, which lie likewise."""
        if lower and self.lower is not None:
            return self.lower.tiles().transposed(conjugate=True)
        tiles = self.upper.tiles()
        if lower and not self.conjugate:
            tiles.data[:, 1:] *= -1
        return tiles

    def forward(self, x: np.ndarray, adjoint: bool) -> None:
        """Eliminate the unknowns of D from right-hand sides of shape (vectors, planes, size), in place."""
        if adjoint or self.lower is None:
            kernels.substitute(self.upper.arrays, x, False, True, adjoint or self.conjugate)
        else:
            kernels.substitute(self.lower.arrays, x, False, False, False)
        kernels.scale(self.eliminated, self.inverses, x, adjoint)

    def backward(self, x: np.ndarray, adjoint: bool) -> None:
        """Find the unknowns of D from the others, in place."""
        if adjoint and self.lower is not None:
            kernels.substitute(self.lower.arrays, x, True, True, True)
        else:
            kernels.substitute(self.upper.arrays, x, True, False, adjoint and not self.conjugate)


def eliminate(
    bands: Iterable[Tiles],
    eliminated: np.ndarray,
    size: int,
    planes: int,
    cuts: tuple[float, float],
    expected: int,
    *,
    mirror: Mirror | None = None,
    held: int = 0,
    most: float = np.inf,
) -> tuple[Factors, Tiles, complex]:
    """Eliminate some tile rows and columns. Returns the factors, the Schur complement, and ``log(det(D))``.

    Parameters
    ----------
    bands : iterable of Tiles
        The matrix, in bands of whole rows: the pivot rows in increasing order, and then the others likewise.
        Every row must have a tile on the diagonal, if only a zero one.
    eliminated : increasing int array
    size : int
        A bound on the tile indices.
    cuts : (float, float)
        What dropping and rounding may move an entry of the factors by, and of the Schur complement.
    expected : int
        About how many tiles the matrix has.
    mirror : Mirror, optional
        A symmetry of the whole matrix. Only what lies right of the diagonal, in that order, is then read.
    held : int
        Bytes that count towards the memory limit already.
    most : float
        The number of tiles in U at which to give up.
    """
    pivot = np.full(size, -1, np.int32)
    pivot[eliminated] = np.arange(eliminated.size)
    room = 2 * expected + TILE**2  # pages that are never written cost nothing
    lower, upper = Coded.room(0 if mirror else room, planes), Coded.room(room, planes)
    schur = np.empty(room, np.int32), np.empty(room, np.int32), aligned_empty((room, planes, TILE, TILE))
    blocks = (aligned_empty((eliminated.size, planes, TILE, TILE)) for _ in range(2))
    diagonal = (*blocks, np.empty((eliminated.size, 2)))
    starts, heads = np.zeros(eliminated.size + 1, np.int64), np.full(size, -1, np.int32)
    peaks, chain = np.empty(room), np.empty(room, np.int32)
    columns, codes, pending = np.empty((3, size), np.int32)
    work, jobs = aligned_empty((size, planes, TILE, TILE)), np.empty((size, 2), np.int64)
    scratch = np.full(size, -1, np.int32), columns, work, codes, pending, jobs
    state, log = np.zeros(6, np.int64), np.zeros(1, complex)
    options = tuple(map(float, cuts)), mirror is not None, bool(mirror and mirror.conjugates)
    for band in bands:
        state[0], status = 0, kernels.PAUSED
        while status != kernels.DONE:
            operands = (band.row, band.col, band.slot, band.data), pivot, lower.arrays, upper.arrays, schur, diagonal
            status = kernels.eliminate(*operands, (starts, peaks, heads, chain), scratch, state, log, *options)
            _, in_schur, in_lower, lower_lines, in_upper, upper_lines = state.tolist()
            if status == kernels.SINGULAR or in_upper > most:
                raise Breakdown
            written = schur[2][:in_schur].nbytes + lower.data[:lower_lines].nbytes + upper.data[:upper_lines].nbytes
            require_memory(held + written, "The fill-in of this factorization")
            if status == kernels.FULL:
                lower, upper = _roomier(lower, in_lower, lower_lines), _roomier(upper, in_upper, upper_lines)
                schur = _grown(schur[0], in_schur), _grown(schur[1], in_schur), _grown(schur[2], in_schur)
                peaks, chain = _grown(peaks, in_upper), _grown(chain, in_upper)
    lower, upper = (
        factor.select(slice(count))._replace(data=factor.data[:lines])
        for factor, count, lines in ((lower, *state[2:4]), (upper, *state[4:]))
    )
    factors = Factors(None if mirror else lower, eliminated.astype(np.int32), diagonal[1], upper, mirror)
    rest = Tiles(*(array[: state[1]] for array in schur))
    if mirror:
        rest = Tiles.union([rest, mirror.of_tiles(rest.select(rest.row < rest.col))])
    return factors, rest, complex(log[0])


def _grown(old: np.ndarray, used: int) -> np.ndarray:
    new = aligned_empty((2 * len(old), *old.shape[1:]), old.dtype)
    copy_in_batches(new, old[:used])
    return new


def _roomier(factor: Coded, count: int, lines: int) -> Coded:
    row, col, slot, code = (_grown(array, count) for array in factor.arrays[:-1])
    return Coded(row, col, slot, code, _grown(factor.data, lines), factor.planes)
