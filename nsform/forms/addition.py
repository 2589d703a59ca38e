"""Sums of forms."""

from ..blocks.packing import pack, pack_repeated
from ..blocks.stencil import Piece, Stencil, merge
from ..blocks.tiles import Tiles
from .accuracy import Approximation
from .coefficients import Coefficients


def add(a: Approximation, b: Approximation) -> Approximation:
    """The sum, with nothing dropped or rounded. Stencils stay stencils where the other operand allows it."""
    packed = a.coefficients.packed, b.coefficients.packed
    if any(term.store.repeated for term in packed):
        total = pack_repeated([merge([term.tiles() for term in packed]).pruned(0)])
        return Approximation(Coefficients(a.coefficients.frame, total), a.error + b.error)
    tiles = Tiles.sum([term.stored_tiles() for term in packed])
    blocks: dict[tuple[range, range], list[Stencil]] = {}
    for stencil in (stencil for term in packed for stencil in term.stencils()):
        blocks.setdefault((stencil.rows, stencil.cols), []).append(stencil)
    kept: list[Piece] = []
    written_out: list[Piece] = []
    for block, stencils in blocks.items():
        clash = any(_overlap(block, other) for other in blocks if other != block) or len(tiles.window(*block))
        (written_out if clash else kept).extend(Stencil.sum(stencils).runs())
    total = pack([merge([tiles, *written_out]), *kept])
    return Approximation(Coefficients(a.coefficients.frame, total), a.error + b.error)


def _overlap(block: tuple[range, range], other: tuple[range, range]) -> bool:
    return all(mine.start < theirs.stop and theirs.start < mine.stop for mine, theirs in zip(block, other, strict=True))
