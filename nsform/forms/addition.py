"""Sums of forms."""

import numpy as np

from ..blocks.packed import Packed
from ..blocks.packing import pack, pack_repeated
from ..blocks.stencil import Piece, Stencil, merge
from ..blocks.tiles import Tiles
from .accuracy import EPS
from .coefficients import Coefficients
from .error import Approximation, Error


def add(a: Approximation, b: Approximation) -> Approximation:
    """The sum, with nothing dropped. Each coefficient is rounded once, which shows where later sums cancel."""
    first, second = a.coefficients, b.coefficients
    peaks = np.zeros(1) if first.packed.empty or second.packed.empty else first.peaks + second.peaks
    rounding = Error(EPS * float(peaks[0]), EPS * peaks)
    return Approximation(
        Coefficients(first.frame, add_packed(first.packed, second.packed)), a.error + b.error + rounding
    )


def add_packed(*packed: Packed) -> Packed:
    """Stencils stay stencils where the other operand allows it."""
    if any(term.shares_tiles for term in packed):
        return pack_repeated([merge([term.tiles() for term in packed]).pruned(0)])
    tiles = Tiles.sum([term.stored_tiles() for term in packed])
    blocks: dict[tuple[range, range], list[Stencil]] = {}
    for stencil in (stencil for term in packed for stencil in term.stencils()):
        blocks.setdefault((stencil.rows, stencil.cols), []).append(stencil)
    kept: list[Piece] = []
    written_out: list[Piece] = []
    for block, stencils in blocks.items():
        clash = any(_overlap(block, other) for other in blocks if other != block) or len(tiles.window(*block))
        (written_out if clash else kept).extend(Stencil.sum(stencils).runs())
    return pack([merge([tiles, *written_out]), *kept])


def _overlap(block: tuple[range, range], other: tuple[range, range]) -> bool:
    return all(mine.start < theirs.stop and theirs.start < mine.stop for mine, theirs in zip(block, other, strict=True))
