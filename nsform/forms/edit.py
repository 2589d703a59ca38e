"""The paper's two ways to cut a form: by its coefficients' magnitude, and by their distance from the diagonal."""

import numpy as np

from .._progress import batches
from ..bases.tensor import TensorBasis
from ..blocks.packing import pack, pack_stream, uniform_cut
from ..blocks.stencil import Piece
from ..blocks.tiles import TILE
from .coefficients import Coefficients
from .error import Approximation, Error
from .frame import Frame

_CHUNK = 2**14  # tiles whose distances are held at a time


def threshold(source: Approximation, value: float) -> Approximation:
    """Drop the coefficients below an absolute value."""
    frame, packed = source.coefficients.frame, source.coefficients.packed
    pieces: list[Piece] = [packed.stored_tiles(), *packed.stencils()]
    kept, rest = pack_stream(pieces, max(piece.peak for piece in pieces), uniform_cut(value), 0.0, packed.mirror)
    return Approximation(Coefficients(frame, kept.consolidated()), source.error + Error.of(Coefficients(frame, rest)))


def truncate(source: Approximation, bandwidth: int) -> Approximation:
    """Drop the coefficients further than `bandwidth` from the diagonal of their block, but not the coarse block."""
    frame, tiles = source.coefficients.frame, source.coefficients.packed.tiles().compacted()
    for part in batches(len(tiles), _CHUNK):
        tiles.data[part] *= (distances(frame, tiles.row[part], tiles.col[part]) <= bandwidth)[:, None]
    result = Coefficients(frame, pack([tiles], mirror=source.coefficients.packed.mirror))
    return Approximation(result, source.error + Error.between(result, source.coefficients))


def distances(frame: Frame, row: np.ndarray, col: np.ndarray) -> np.ndarray:
    """How far each entry of some tiles is from the diagonal of its block, with shape (tiles, 8, 8).

    That is ``|i - l|`` within a scale, and is counted on the coarser scale between two. It is taken around the
    circle in a periodic basis, and is zero in the coarse block. On a grid it is the largest along any axis.
    """
    if isinstance(frame.rows, TensorBasis) and frame.rows == frame.columns:
        apart = frame.rows.distances(row, col)
    else:
        apart = _along_line(frame, row, col)
    apart[np.minimum(*frame.scales_of(row, col)) == frame.depth] = 0
    return apart


def _along_line(frame: Frame, row: np.ndarray, col: np.ndarray) -> np.ndarray:
    places = []
    for basis, tile in ((frame.rows, row), (frame.columns, col)):
        parts = basis.all_parts
        which = np.searchsorted([part.start // TILE for part in parts], tile, side="right") - 1
        start, size = np.array([(part.start, len(part)) for part in parts])[which].T
        places.append(((TILE * tile - start)[:, None] + np.arange(TILE), (which + 1) // 2, size))
    (i, down, height), (l, across, width) = places
    coarser = np.maximum(down, across)
    apart = np.abs((i >> (coarser - down)[:, None])[:, :, None] - (l >> (coarser - across)[:, None])[:, None, :])
    if frame.rows.wraps and frame.rows == frame.columns:
        apart = np.minimum(apart, np.abs(np.minimum(height, width)[:, None, None] - apart))
    return apart
