"""Products of forms, thresholded as they go.

Standard forms multiply as the sparse matrices that they are. For non-standard forms, level j of A B is

    [alpha_A  beta_A] [alpha_B  beta_B]       [0              beta_A T_B]
    [gamma_A  0     ] [gamma_B  0     ]   +   [T_A gamma_B    T_A T_B   ]

Here T_A T_B is the product of the coarser levels. The corner gamma_A beta_B of the first term is passed down
to be split along with them. T_B is dense, so beta_A T_B is found by applying the coarser levels of B to the
rows of beta_A, as to any other vectors. Rows that oscillate die out within a few scales, and those that do
not are followed as far as they matter. The pattern thus comes from the numbers alone.

Such rows are long: products and inverses are singular along the ends of the interval. A long column of
gamma_A times a long row of beta_B would fill the whole corner, so those few are passed down as two factors.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._memory import require_memory
from .._progress import show_stage
from ..bases.scale import Scale
from ..blocks.packing import Cut, pack
from ..blocks.tiles import TILE, Tiles
from .accuracy import EPS, ERROR_PER_CUT, LOWEST_CUT, PRODUCT_SHARE, Accuracy, Trial, refine
from .coefficients import Coefficients
from .cutting import cut_by_scale
from .error import Approximation, Error, inherited_by_product
from .fill import Refusal, require_room, unpacked_bytes
from .frame import Frame, separate
from .norm import Map, difference, estimate_norm
from .telescope import split
from .unpacked import Unpacked

_CHUNK = 256 * TILE  # rows that are swept together, so that they stay in cache
_SHORT = 16  # tiles; what a longer row or column drops adds up, so its cut is lower
_LONG = 4  # a row or column with this many times the usual number of tiles is long
_COPIES = 3  # of its result that a product holds at its peak
_ITERATES = 4  # the further operators of that size that an iteration holds


def long_fibres(tiles: np.ndarray, size: int) -> np.ndarray:
    """Which of `size` tile indices occur far more often than the rest."""
    counts = np.bincount(tiles, minlength=size)
    return counts > max(_SHORT, _LONG * np.median(counts[counts > 0]) if tiles.size else 0)


def length_factor(row: np.ndarray, col: np.ndarray) -> np.ndarray:
    """How much lower the cut is for each tile of a pattern, given how long its row and its column are."""
    return np.sqrt(_SHORT / np.maximum(np.maximum(np.bincount(row)[row], np.bincount(col)[col]), _SHORT))


def with_length_factor(cut: Cut) -> Cut:
    return lambda row, col: cut(row, col) * length_factor(row, col)


def thinned(tiles: Tiles, cut: float) -> Tiles:
    return tiles.select(tiles.peaks >= cut * length_factor(tiles.row, tiles.col))


def multiply(a: Unpacked, b: Unpacked, cuts: np.ndarray | float) -> Unpacked:
    """``a @ b``, without the tiles below the cut of their level.

    The last cut serves for all deeper levels, and for whatever is passed down to them.
    """
    depth = max(a.frame.depth, b.frame.depth)
    cuts = np.take(cuts, np.arange(depth + 1), mode="clip")
    pieces = _standard(a, b, cuts) if a.standard else _nonstandard(a, b, cuts)
    return Unpacked(Frame(a.frame.rows, b.frame.columns), Tiles.union(pieces), a.standard)


def _hold(pieces: list[Tiles], piece: Tiles) -> None:
    pieces.append(piece)
    require_memory(sum(piece.nbytes for piece in pieces), "The fill-in of a product")


def _standard(a: Unpacked, b: Unpacked, cuts: np.ndarray) -> list[Tiles]:
    pieces: list[Tiles] = []
    right = b.tiles.by_peak()
    for j, part in enumerate(a.frame.rows.parts):
        show_stage("multiplying", j, a.frame.rows.levels + 1)
        _hold(pieces, a.tiles.window(part).times(right, cut=np.sqrt(cuts[j]) * np.sqrt(cuts[-1])))
    return pieces


def _nonstandard(a: Unpacked, b: Unpacked, cuts: np.ndarray) -> list[Tiles]:
    frame, flipped = Frame(a.frame.rows, b.frame.columns), a.transposed()
    pieces: list[Tiles] = []
    corner = u = v = Tiles.zeros()  # what is passed down: corner + u.T @ v
    for j, cut in enumerate(cuts[:-1]):
        show_stage("multiplying", j, len(cuts) - 1)
        (rows, columns), inner, coarser_cut = frame.scale(j), a.frame.columns.scale(j), cuts[-1]
        left, right = a.level(j), b.level(j)
        beta, gamma = left.window(rows.d, inner.s), right.window(inner.s, columns.d).transposed()
        terms = [
            *split(corner, rows, columns, coarser_cut / 2),
            *times_coarser(beta, b.frame, b.levels, j, b.peaks[min(j + 1, b.frame.depth)], cut / 2),
        ]
        for band in times_coarser(gamma, flipped.frame, flipped.levels, j, a.peaks[min(j + 1, a.frame.depth)], cut / 2):
            terms.append(band.transposed())

        size = a.frame.columns.extent // TILE
        long = long_fibres(left.window(rows.s).col, size) | long_fibres(right.window(cols=columns.s).row, size)
        terms.append(left.select(~long[left.col]).times(right, cut=coarser_cut))
        if len(u) or long.any():
            u_cut, v_cut = (coarser_cut / (2 * other.peak) if other.peak else np.inf for other in (v, u))
            u = Tiles.union([rows.split_columns(u, u_cut), left.select(long[left.col]).transposed()])
            v = Tiles.union([columns.split_columns(v, v_cut), right.select(long[right.row])])
            terms.append(u.window(cols=rows.d).transposed().times(v.by_peak(), cut=cut / 2))
            u = u.window(cols=rows.s)
            terms.append(v.window(cols=columns.d).transposed().times(u.by_peak(), cut=cut / 2).transposed())
            v = v.window(cols=columns.s)
        detail, corner = separate(Tiles.sum(terms), rows, columns)
        _hold(pieces, thinned(detail, cut).compacted())
    return [*pieces, a.levels[-1].times(b.levels[-1], plus=u.transposed().times(v, plus=corner), cut=cuts[-1])]


def times_coarser(block: Tiles, frame: Frame, levels: Sequence[Tiles], j: int, peak: float, cut: float) -> list[Tiles]:
    """``block @ T`` in bands of rows, where T stands for the `levels` past j, and has entries of about `peak`."""
    bands: list[Tiles] = []
    if not len(block) or peak == 0:
        return bands
    for start in range(TILE * int(block.row[0]), TILE * int(block.row[-1]) + 1, _CHUNK):
        rows = block.window(range(start, start + _CHUNK))
        visited: list[tuple[Tiles, Tiles, Scale]] = []
        for k in range(j + 1, frame.depth):
            if not len(rows):
                break
            inner, outer = frame.scale(k)
            both = inner.split_columns(rows, cut / (2 * peak))
            visited.append((both, levels[k], outer))
            rows = both.window(cols=inner.s)
        result = rows.times(levels[-1], cut=cut)
        for both, level, outer in reversed(visited):
            result = outer.merge_columns(both.times(level, plus=result, cut=cut), cut)
        _hold(bands, result)
    return bands


def _maps(left: Coefficients, right: Coefficients) -> tuple[Map, Map]:
    return lambda x: left.apply(right.apply(x)), lambda y: right.adjoint.apply(left.adjoint.apply(y))


def _miss(result: Coefficients, left: Coefficients, right: Coefficients) -> tuple[Map, Map]:
    """The product with ``result - left @ right``, and with its adjoint."""
    return difference((result.apply, result.adjoint.apply), _maps(left, right))


def product_error(result: Coefficients, left: Coefficients, right: Coefficients) -> float:
    """An estimate of ``|result - left @ right|``."""
    return estimate_norm(*_miss(result, left, right), result.frame.columns.n)


def require_room_to_iterate(left: Coefficients, right: Coefficients, cut: float, standard: bool) -> None:
    """Refuse an iteration whose iterates, if they are like this product, would not fit."""
    refusal = Refusal("The fill-in of this iteration", "Try a larger tol")
    frame, held = Frame(left.frame.rows, right.frame.columns), unpacked_bytes([left, left, right])
    require_room(_maps(left, right), frame, cut, standard, copies=_COPIES + _ITERATES, held=held, refusal=refusal)


def iterate(a: Unpacked, b: Unpacked, cut: float) -> Unpacked:
    """`multiply` as a step of an iteration, which must have room for it."""
    require_room_to_iterate(a.coefficients, b.coefficients, cut, a.standard)
    return multiply(a, b, cut)


def product(a: Approximation, b: Approximation, accuracy: Accuracy, standard: bool) -> Approximation:
    """The product of two forms, measured to add at most `PRODUCT_SHARE` of ``tol * |A| * |B|`` to their errors."""
    left, right = a.coefficients, b.coefficients
    frame, bound = Frame(left.frame.rows, right.frame.columns), left.norm * right.norm
    if not np.isfinite(bound):
        raise OverflowError("the product overflows float64; scale the operands down")
    cut = accuracy.cut(bound, frame.cut_factor)
    advice = "Try a larger tol, apply the factors in turn" + ("" if standard else ", multiply their standard forms")
    held, refusal = unpacked_bytes([left, left, right]), Refusal("The fill-in of this product", advice)
    require_room(_maps(left, right), frame, cut, standard, copies=_COPIES, held=held, refusal=refusal)

    inherited = inherited_by_product(a, b)
    first, second = Unpacked.of(left, standard), Unpacked.of(right, standard)
    depth = max(left.frame.depth, right.frame.depth)
    peaks = np.prod([form.peaks.take(np.arange(depth + 1), mode="clip") for form in (first, second)], axis=0)
    first_cuts = _first_cuts(accuracy, peaks, cut, inherited.on(depth) * frame.cut_factor)

    def attempt(factor: float) -> Trial[Approximation]:
        cuts = first_cuts * factor
        final = cut_by_scale(frame, cuts[[*range(frame.depth), -1]])
        tiles = multiply(first, second, np.maximum(cuts, EPS * peaks)).tiles
        packed = pack([tiles], with_length_factor(final) if accuracy.bounded else final, accuracy.tile_margin)
        del tiles
        result = Coefficients(frame, packed)
        added = Error.measured(*_miss(result, left, right), frame, cuts)
        return Trial(Approximation(result, inherited + added), added.total, PRODUCT_SHARE * accuracy.allowed(bound))

    return refine(attempt, floor=EPS * peaks[0] / (first_cuts[0] or 1)).result


def _first_cuts(accuracy: Accuracy, peaks: np.ndarray, cut: float, inherited: np.ndarray) -> np.ndarray:
    """The cuts that `accuracy` asks for, lowered on each scale towards the error that the product inherits there.

    Singular values below tol survive in a product that is as accurate as its operands. The fall of the peaks bounds
    how low they lie: by its square, because the ends of an interval keep peaks from falling more than half as fast.
    """
    cuts = accuracy.scale_cuts(peaks, cut)
    if not accuracy.bounded or not peaks[0]:
        return cuts
    fall, matching = peaks[-2:][0] / peaks[0], np.maximum.accumulate(inherited[::-1])[::-1] / ERROR_PER_CUT
    return np.minimum(cuts, np.max([matching, cuts * fall**2, LOWEST_CUT * peaks], axis=0))
