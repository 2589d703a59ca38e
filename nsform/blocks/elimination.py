"""Partial block LU factorization of a tiled matrix, thresholded as it goes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from .._kernels import elimination as kernels
from .._memory import aligned_empty, require_memory
from .packed import Group
from .tiles import TILE, Tiles, copy_in_batches


class Breakdown(Exception):
    """A pivot tile is singular, or the factors fill in. The matrix itself may well be nonsingular."""


@dataclass(frozen=True, eq=False)
class Factors:
    """``L @ D @ U``, with unit triangular L and U and a block diagonal D that is held inverted.

    Attributes
    ----------
    lower : Group or None
        None stands for the adjoint of `upper`.
    eliminated : int32 array
        The tile indices of D.
    """

    lower: Group | None
    eliminated: np.ndarray
    inverses: np.ndarray
    upper: Group

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*(self.lower or ()), self.eliminated, self.inverses, *self.upper))

    def triangle(self, lower: bool = False) -> Tiles:
        """The tiles of U off its diagonal, in float64. If `lower`, those of the adjoint of L, which lie likewise."""
        group = self.lower if lower and self.lower is not None else self.upper
        tiles = Tiles(*group)
        if group is self.lower or group.data.dtype != np.float64:
            tiles = tiles.select(np.argsort(group.row, kind="stable")).compacted()
        return tiles.transposed(conjugate=True) if group is self.lower else tiles

    def forward(self, x: np.ndarray, adjoint: bool) -> None:
        """Eliminate the unknowns of D from right-hand sides of shape (vectors, planes, size), in place."""
        if adjoint or self.lower is None:
            kernels.substitute(*self.upper, x, False, True)
        else:
            kernels.substitute(*self.lower, x, False, False)
        kernels.scale(self.eliminated, self.inverses, x, adjoint)

    def backward(self, x: np.ndarray, adjoint: bool) -> None:
        """Find the unknowns of D from the others, in place."""
        if adjoint and self.lower is not None:
            kernels.substitute(*self.lower, x, True, True)
        else:
            kernels.substitute(*self.upper, x, True, False)


def eliminate(
    bands: Iterable[Tiles],
    eliminated: np.ndarray,
    size: int,
    planes: int,
    cuts: tuple[float, float],
    expected: int,
    *,
    hermitian: bool = False,
    dtype: DTypeLike = np.float64,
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
        Smaller tiles are dropped from the factors, and from the Schur complement.
    expected : int
        About how many tiles the matrix has.
    dtype
        The precision that L and U are stored in.
    held : int
        Bytes that count towards the memory limit already.
    most : float
        The number of tiles in U at which to give up.
    """

    def output(room: int, dtype: DTypeLike) -> Group:
        return Group(
            np.empty(room, np.int32), np.empty(room, np.int32), aligned_empty((room, planes, TILE, TILE), dtype)
        )

    def grown(old: np.ndarray, used: int) -> np.ndarray:
        new = aligned_empty((2 * len(old), *old.shape[1:]), old.dtype)
        copy_in_batches(new, old[:used])
        return new

    pivot = np.full(size, -1, np.int32)
    pivot[eliminated] = np.arange(eliminated.size)
    room = 2 * expected + TILE**2  # pages that are never written cost nothing
    outputs = [output(0 if hermitian else room, dtype), output(room, dtype), output(room, np.float64)]
    diagonal = (*(aligned_empty((eliminated.size, planes, TILE, TILE)) for _ in range(2)), np.empty(eliminated.size))
    links: list[np.ndarray] = [
        np.zeros(eliminated.size + 1, np.int64),
        np.empty(room),
        np.full(size, -1, np.int32),
        np.empty(room, np.int32),
    ]
    work = aligned_empty((size, planes, TILE, TILE))
    scratch = (np.full(size, -1, np.int32), np.empty(size, np.int32), work, np.empty(size, np.int32))
    state, log = np.zeros(4, np.int64), np.zeros(1, complex)
    for band in bands:
        state[0], status = 0, kernels.PAUSED
        while status != kernels.DONE:
            operands = ((band.row, band.col, band.slot, band.data), pivot, *map(tuple, outputs), diagonal)
            status = kernels.eliminate(*operands, tuple(links), scratch, state, log, *map(float, cuts), hermitian)
            if status == kernels.SINGULAR or state[2] > most:
                raise Breakdown
            written = sum(out.data[:count].nbytes for out, count in zip(outputs, state[1:], strict=True))
            require_memory(held + written, "The fill-in of this factorization")
            if status == kernels.FULL:
                outputs = [
                    Group(*(grown(a, count) for a in out)) for out, count in zip(outputs, state[1:], strict=True)
                ]
                links[1], links[3] = grown(links[1], state[2]), grown(links[3], state[2])
    lower, upper, rest = (Group(*(a[:count] for a in out)) for out, count in zip(outputs, state[1:], strict=True))
    schur = Tiles(*rest)
    if hermitian:
        schur = Tiles.union([schur, schur.select(schur.row < schur.col).transposed(conjugate=True)])
    factors = Factors(None if hermitian else lower, eliminated.astype(np.int32), diagonal[1], upper)
    return factors, schur, complex(log[0])
