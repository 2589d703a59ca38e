"""Cutting tiles and stencils, and packing what is left."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from .._kernels import tiles as kernels
from .._memory import aligned_empty, require_memory
from .._progress import batches
from .packed import Group, Packed, Store
from .repeated import Repeated
from .stencil import Piece, Stencil
from .tiles import TILE, Tiles

_EXPONENT = 1000  # the unit and its reciprocal stay within float64
_REPEATS = 3  # fewer copies take no more room in float32

#: The size below which entries are dropped, for arrays of tile rows and tile columns.
Cut = Callable[[np.ndarray, np.ndarray], np.ndarray]


def uniform_cut(value: float) -> Cut:
    return lambda row, col: np.full(row.shape, value)


def pack(pieces: Sequence[Piece], cut: Cut | None = None, margin: float = 0.0) -> Packed:
    """Pack pieces that have no tile in common, though stencils may interleave their diagonals.

    Entries below `cut` are dropped. Each tile then takes the cheapest storage (none, float32 or float64)
    that moves no entry by more than ``margin * cut``. With the defaults, nothing changes.
    """
    peak = max((piece.peak for piece in pieces), default=0.0)
    return pack_stream(pieces, peak, cut or uniform_cut(0.0), margin, keep_rest=False)[0].consolidated()


def pack_repeated(pieces: Sequence[Tiles], cut: Cut | None = None, margin: float = 0.0) -> Packed:
    """`pack`, but tiles that share a slot with several others go on sharing it, and are kept as they are."""
    often = [(np.bincount(piece.slot) >= _REPEATS)[piece.slot] for piece in pieces]
    peak = max((float(max(piece.data.max(), -piece.data.min())) for piece in pieces if len(piece)), default=0.0)
    singles = (piece.select(~mask) for piece, mask in zip(pieces, often, strict=True))
    packed = pack_stream(singles, peak, cut or uniform_cut(0.0), margin, keep_rest=False)[0].consolidated()
    repeated = [Repeated.of(piece.select(mask), packed.factor.real) for piece, mask in zip(pieces, often, strict=True)]
    return Packed(Store(packed.store.groups, [], repeated), packed.factor)


def pack_stream(
    pieces: Iterable[Piece], peak: float, cut: Cut, margin: float, keep_rest: bool = True
) -> tuple[Packed, Packed]:
    """`pack`, one piece at a time, for entries of about this `peak`.

    Returns what is kept, not yet consolidated, and what is dropped or rounded away, to a few digits.
    """
    unit = math.ldexp(1.0, min(max(math.frexp(peak)[1], -_EXPONENT), _EXPONENT))
    groups: tuple[list[Group], list[Group]] = [], []
    stencils: tuple[list[Stencil], list[Stencil]] = [], []
    held = 0
    for piece in pieces:
        if not math.isfinite(piece.peak):
            raise OverflowError("the coefficients overflow float64; scale the operator down")
        if isinstance(piece, Stencil):
            small = np.abs(piece.taps) < cut(*piece.corner)
            for found, which in zip(stencils, (~small, small & keep_rest), strict=True):
                found += piece.with_taps(np.where(which, piece.taps / unit, 0)).runs()
        elif len(piece):
            cuts, kind = cut(piece.row, piece.col) / unit, np.empty(len(piece), np.uint8)
            kernels.classify(piece.data, piece.slot, 1 / unit, cuts, float(margin), kind)
            single = _empty_group(piece, kind == kernels.SINGLE, np.float32)
            double = _empty_group(piece, kind == kernels.DOUBLE, np.float64)
            rest = _empty_group(piece, np.full(kind.size, keep_rest), np.float32)
            held += single.data.nbytes + double.data.nbytes
            require_memory(held, "The form")
            singles, doubles = single.data, double.data
            for batch in batches(len(piece)):
                kinds = kind[batch]
                kernels.distribute(
                    piece.data, piece.slot[batch], 1 / unit, cuts[batch], kinds, singles, doubles, rest.data[batch]
                )
                singles = singles[np.sum(kinds == kernels.SINGLE) :]
                doubles = doubles[np.sum(kinds == kernels.DOUBLE) :]
            groups[0].extend([single, double])
            groups[1].append(rest)
    return Packed(Store(groups[0], stencils[0]), unit), Packed(Store(groups[1], stencils[1]), unit)


def _empty_group(tiles: Tiles, which: np.ndarray, dtype: type) -> Group:
    """Room for the tiles that a mask picks."""
    return Group(tiles.row[which], tiles.col[which], aligned_empty((which.sum(), tiles.planes, TILE, TILE), dtype))


def replayed(kept: Packed, rest: Packed) -> Iterator[Tiles]:
    """The tiles that `pack_stream` was given, to a few digits of `rest`, from what it returned.

    The groups are let go of one by one, so their memory is freed if the caller holds neither result.
    """
    unit, parts, losses = kept.factor.real, deque(kept.store.groups), deque(rest.store.groups)
    del kept, rest
    while losses:
        terms = [losses.popleft()]  # it has all the tiles of a piece, and the piece's kept groups come next
        while parts and np.any((terms[0].row == parts[0].row[0]) & (terms[0].col == parts[0].col[0])):
            terms.append(parts.popleft())
        yield Tiles.sum([Tiles(row, col, data.astype(float)) for row, col, data in terms], [unit] * len(terms))
