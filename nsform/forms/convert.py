"""Conversion between the two forms, in O(N log N).

They share alpha. The standard form holds each beta with its rows transformed through all the coarser
scales, and each gamma with its columns transformed. Both directions are written for beta, and transposed.
"""

from collections.abc import Callable

import numpy as np

from .._memory import require_memory
from ..blocks.packing import pack
from ..blocks.tiles import Tiles
from .accuracy import (
    CONVERSION_SHARE,
    EPS,
    ERROR_PER_CUT,
    STEP_ROUNDING,
    TILE_MARGIN,
    Accuracy,
    Trial,
    announced,
    refine,
)
from .coefficients import Coefficients
from .cutting import cut_by_scale
from .error import Approximation, Error
from .fill import Refusal, require_room, unpacked_bytes
from .frame import Frame

#: Converts the entries of one level whose columns are coarser than their rows, given each scale's cut.
Sweep = Callable[[Tiles, Frame, int, np.ndarray], list[Tiles]]


def to_standard(source: Approximation, accuracy: Accuracy, max_scale_gap: int | None) -> Approximation:
    def descend(beta: Tiles, frame: Frame, j: int, cuts: np.ndarray) -> list[Tiles]:
        fingers = []
        for k in range(j + 1, frame.depth + 1):
            if not len(beta) or (max_scale_gap is not None and k - j > max_scale_gap):
                break
            scale = frame.columns.scale(k)
            beta = scale.split_columns(beta, np.sqrt(cuts[j]) * np.sqrt(cuts[-1]) / TILE_MARGIN)
            fingers.append(beta if k == frame.depth else beta.window(cols=scale.d).compacted())
            beta = beta.window(cols=scale.s)
        return fingers

    if max_scale_gap is None:
        original = source.coefficients
        require_room(
            (original.apply, original.adjoint.apply),
            original.frame,
            _first_cut(source, accuracy),
            True,
            copies=2,
            held=unpacked_bytes([original]),
            refusal=Refusal("The fill-in of this standard form", "Try a larger tol, keep the non-standard form"),
        )
    return _convert(source, accuracy, descend, check=max_scale_gap is None)


def to_nonstandard(source: Approximation, accuracy: Accuracy) -> Approximation:
    def ascend(fingers: Tiles, frame: Frame, j: int, cuts: np.ndarray) -> list[Tiles]:
        beta = fingers.window(cols=frame.columns.coarse)
        for k in range(frame.depth - 1, j, -1):
            scale = frame.columns.scale(k)
            beta = scale.merge_columns(Tiles.union([fingers.window(cols=scale.d), beta]), cuts[j] / 2)
        return [beta]

    return _convert(source, accuracy, ascend, check=True)


def drop_distant_scales(source: Approximation, max_scale_gap: int) -> Approximation:
    """A standard form without the interactions between scales further apart than this."""
    frame, tiles = source.coefficients.frame, source.coefficients.packed.tiles()
    near = np.abs(np.subtract(*frame.scales_of(tiles.row, tiles.col))) <= max_scale_gap
    result = Coefficients(frame, pack([tiles.select(near)], mirror=source.coefficients.packed.mirror))
    return Approximation(result, source.error + Error.between(result, source.coefficients))


def _allowed(source: Approximation, accuracy: Accuracy) -> float:
    """A share of the form's error, or of half its allowance if it has more. It is measured between two applies."""
    norm = source.coefficients.norm
    error = min(source.error.total, accuracy.allowed(norm) / 2) if accuracy.bounded else 0.0
    return max(CONVERSION_SHARE * error, 2 * STEP_ROUNDING * norm)


def _first_cut(source: Approximation, accuracy: Accuracy) -> float:
    """Half the allowed error goes to the sweep, and half to the final cut."""
    return _allowed(source, accuracy) * source.coefficients.frame.cut_factor / (2 * ERROR_PER_CUT)


def _convert(source: Approximation, accuracy: Accuracy, sweep: Sweep, check: bool) -> Approximation:
    original = source.coefficients
    frame, tiles = original.frame, original.packed.tiles()
    peaks, cut = frame.peaks([tiles]), _first_cut(source, accuracy)
    allowed = _allowed(source, accuracy) if check and accuracy.bounded else np.inf

    def attempt(factor: float) -> Trial[Approximation]:
        cuts = accuracy.scale_cuts(peaks, cut * factor)
        pieces = _sweep_levels(frame, tiles, sweep, np.maximum(cuts, 2 * EPS * peaks))
        result = Coefficients(
            frame, pack(pieces, cut_by_scale(frame, cuts), accuracy.tile_margin, original.packed.mirror)
        )
        added = Error.between(result, original, cuts)
        return Trial(Approximation(result, source.error + added), added.total, allowed)

    return announced(refine(attempt, floor=EPS * peaks[0] / (cut or 1)), "this change of form", original.norm)


def _sweep_levels(frame: Frame, tiles: Tiles, sweep: Sweep, cuts: np.ndarray) -> list[Tiles]:
    *levels, coarse = frame.by_level(tiles)
    pieces = [coarse]
    for j, level in enumerate(levels):
        rows, columns = frame.scale(j)
        top, left = level.window(rows.d), level.window(cols=columns.d)
        pieces.append(top.window(cols=columns.d))
        pieces += sweep(top.window(cols=range(columns.s.start, frame.columns.extent)), frame, j, cuts)
        gamma = left.window(range(rows.s.start, frame.rows.extent)).transposed()
        pieces += [piece.transposed() for piece in sweep(gamma, frame.transposed(), j, cuts)]
        require_memory(sum(piece.nbytes for piece in pieces), "The converted form")
    return pieces
