"""Conversion between the two forms, in O(N log N).

They share alpha. The standard form holds each beta with its rows transformed through all the coarser
scales, and each gamma with its columns transformed. Both directions are written for beta, and transposed.
"""

from collections.abc import Callable

import numpy as np

from .._memory import require_memory
from ..blocks.packing import pack
from ..blocks.tiles import Tiles
from .accuracy import EPS, ERROR_PER_CUT, Accuracy, Approximation, cut_by_scale
from .coefficients import Coefficients
from .fill import require_room, unpacked_bytes
from .frame import Frame

#: Converts the entries of one level whose columns are coarser than their rows, given each scale's cut.
Sweep = Callable[[Tiles, Frame, int, np.ndarray], list[Tiles]]


def to_standard(source: Approximation, accuracy: Accuracy, max_scale_gap: int | None) -> Approximation:
    def descend(beta: Tiles, frame: Frame, j: int, cuts: np.ndarray) -> list[Tiles]:
        fingers = []
        for k in range(j + 1, frame.depth + 1):
            if not len(beta) or (max_scale_gap is not None and k - j > max_scale_gap):
                break
            scale = frame.columns._scale(k)
            beta = scale.split_columns(beta, np.sqrt(cuts[j]) * np.sqrt(cuts[-1]) / 8)
            fingers.append(beta if k == frame.depth else beta.window(cols=scale.d).compacted())
            beta = beta.window(cols=scale.s)
        return fingers

    if max_scale_gap is None:
        original = source.coefficients
        require_room(
            original.apply,
            original.frame,
            _allowed(source, accuracy) * original.frame.cut_factor / (2 * ERROR_PER_CUT),
            True,
            copies=2,
            held=unpacked_bytes([original]),
            what="The fill-in of this standard form",
            advice="Try a larger tol, keep the non-standard form",
        )
    return _convert(source, accuracy, descend, check=max_scale_gap is None)


def to_nonstandard(source: Approximation, accuracy: Accuracy) -> Approximation:
    def ascend(fingers: Tiles, frame: Frame, j: int, cuts: np.ndarray) -> list[Tiles]:
        beta = fingers.window(cols=frame.columns._coarse)
        for k in range(frame.depth - 1, j, -1):
            scale = frame.columns._scale(k)
            beta = scale.merge_columns(Tiles.union([fingers.window(cols=scale.d), beta]), cuts[j] / 2)
        return [beta]

    return _convert(source, accuracy, ascend, check=True)


def drop_distant_scales(source: Approximation, max_scale_gap: int) -> Approximation:
    """A standard form without the interactions between scales further apart than this."""
    frame, tiles = source.coefficients.frame, source.coefficients.packed.tiles()
    near = np.abs(np.subtract(*frame.scales_of(tiles.row, tiles.col))) <= max_scale_gap
    result = Coefficients(frame, pack([tiles.select(near)]))
    return Approximation(result, source.error + result.distance(source.coefficients))


def _allowed(source: Approximation, accuracy: Accuracy) -> float:
    """Under tol, a conversion adds at most a quarter to the error, so an exact form stays exact."""
    norm = source.coefficients.norm
    return max(min(source.error / 4, (accuracy.tol or 0) * norm / 8), 32 * EPS * norm)


def _convert(source: Approximation, accuracy: Accuracy, sweep: Sweep, check: bool) -> Approximation:
    original = source.coefficients
    frame, tiles = original.frame, original.packed.tiles()
    sizes = frame.sizes([tiles])
    allowed = _allowed(source, accuracy)
    cut = allowed * frame.cut_factor / (2 * ERROR_PER_CUT)
    while True:
        cuts = accuracy.scale_cuts(sizes, cut)
        pieces = _sweep_levels(frame, tiles, sweep, np.maximum(cuts, 2 * EPS * sizes))
        result = Coefficients(frame, pack(pieces, cut_by_scale(frame, cuts), accuracy.slack))
        added = result.distance(original)
        if added <= allowed or not check or accuracy.tol is None or cut < EPS * sizes[0]:
            return Approximation(result, source.error + added)
        cut *= min(0.5 * allowed / added, 0.3)


def _sweep_levels(frame: Frame, tiles: Tiles, sweep: Sweep, cuts: np.ndarray) -> list[Tiles]:
    *levels, coarse = frame.by_level(tiles)
    pieces = [coarse]
    for j, level in enumerate(levels):
        rows, columns = frame.scale(j)
        top, left = level.window(rows.d), level.window(cols=columns.d)
        pieces.append(top.window(cols=columns.d))
        pieces += sweep(top.window(cols=range(columns.s.start, frame.columns._size)), frame, j, cuts)
        gamma = left.window(range(rows.s.start, frame.rows._size)).transposed()
        pieces += [piece.transposed() for piece in sweep(gamma, frame.transposed(), j, cuts)]
        require_memory(sum(piece.nbytes for piece in pieces), "The converted form")
    return pieces
