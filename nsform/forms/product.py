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

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from .._progress import show_stage
from .._workers import streamed
from ..bases.scale import Scale
from ..blocks.mirror import Mirror
from ..blocks.packing import Cut, pack, uniform_cut
from ..blocks.tiles import TILE, Tiles
from .accuracy import APPLY_ROUNDING, EPS, ERROR_PER_CUT, LOWEST_CUT, PRODUCT_SHARE, Accuracy, Trial, refine
from .coefficients import Coefficients
from .cutting import cut_by_scale
from .error import Approximation, Error, inherited_by_product
from .fill import LONG, SHORT, Meter, Refusal, require_room, unpacked_bytes
from .frame import Frame, separate
from .norm import Map, difference, estimate_norm, vector_norm
from .probes import probe_of_every_scale
from .telescope import split
from .unpacked import Unpacked

_BAND = 4096  # tiles that are made together: few enough to stay in cache, and to be metered in time
_FIRST_BAND = 256  # tiles of the operand, before it is known how many each of them makes
_COPIES = 2  # of a level, that are held at once: its terms and their sum, and later itself and its packed copy
_ITERATES = 3  # further copies that the next step of an iteration will hold, as its operands
_ITERATION = Refusal("The fill-in of this iteration", "Try a larger tol")


def long_fibres(tiles: np.ndarray, size: int) -> np.ndarray:
    """Which of `size` tile indices occur far more often than the rest."""
    counts = np.bincount(tiles, minlength=size)
    long = counts > SHORT
    return long & (counts > LONG * np.median(counts[counts > 0])) if long.any() else long


def with_length_factor(cut: Cut, pieces: Sequence[Tiles]) -> Cut:
    """The `cut`, lowered for each tile by how long its row and its column are in all the `pieces`."""
    across = np.bincount(np.concatenate([piece.row for piece in pieces]))
    down = np.bincount(np.concatenate([piece.col for piece in pieces]))
    return lambda row, col: cut(row, col) * np.sqrt(SHORT / np.maximum(np.maximum(across[row], down[col]), SHORT))


def thinned(tiles: Tiles, cut: float) -> Tiles:
    """Without the tiles below the lowered `cut`, and in data of its own."""
    return tiles.select(tiles.peaks >= with_length_factor(uniform_cut(cut), [tiles])(tiles.row, tiles.col)).compacted()


def by_bands(work: Callable[[Tiles], Tiles], tiles: Tiles) -> Iterator[Tiles]:
    """`work` on some rows at a time. A band has as many as make `_BAND` tiles, going by the last one."""
    start, count = 0, _FIRST_BAND

    def bands() -> Iterator[Tiles]:
        nonlocal start
        while start < len(tiles):
            stop = int(tiles.row.searchsorted(tiles.row[min(start + count, len(tiles)) - 1], "right"))
            band, start = tiles.select(slice(start, stop)), stop
            yield band

    for size, result in streamed(lambda band: (len(band), work(band)), bands()):
        count = 1 + _BAND * size // max(len(result), size)
        yield result


def times_by_bands(left: Tiles, right: Tiles, cut: float) -> Iterator[Tiles]:
    """``left @ right`` in bands of rows, each without the room to spare that a product's output has."""
    return by_bands(lambda band: band.times(right, cut=cut).compacted(), left)


def _multiply(a: Unpacked, b: Unpacked, cuts: np.ndarray | float, meter: Meter) -> list[Tiles]:
    """``a @ b`` in pieces with no tile in common, without the tiles below the cut of their level.

    The last cut serves for all deeper levels, and for whatever is passed down to them.
    """
    cuts = np.take(cuts, np.arange(max(a.frame.depth, b.frame.depth) + 1), mode="clip")
    return _standard(a, b, cuts, meter) if a.standard else _nonstandard(a, b, cuts, meter)


def _standard(a: Unpacked, b: Unpacked, cuts: np.ndarray, meter: Meter) -> list[Tiles]:
    pieces, right = [Tiles.zeros()], b.tiles.by_peak()
    for j, part in enumerate(a.frame.rows.parts):
        show_stage("multiplying", j, a.frame.rows.levels + 1)
        cut = np.sqrt(cuts[j]) * np.sqrt(cuts[-1])
        pieces += (meter.add(band, _COPIES) for band in times_by_bands(a.tiles.window(part), right, cut))
    return pieces


def _nonstandard(a: Unpacked, b: Unpacked, cuts: np.ndarray, meter: Meter) -> list[Tiles]:
    frame, flipped = Frame(a.frame.rows, b.frame.columns), a.transposed()
    pieces: list[Tiles] = []
    corner = u = v = Tiles.zeros()  # what is passed down: corner + u.T @ v
    for j, cut in enumerate(cuts[:-1]):
        show_stage("multiplying", j, len(cuts) - 1)
        (rows, columns), inner, coarser_cut = frame.scale(j), a.frame.columns.scale(j), cuts[-1]
        left, right, own = a.level(j), b.level(j), replace(meter)
        own.held += corner.nbytes - sum(piece.nbytes for piece in pieces)  # these are copied only after the last level
        beta, gamma = left.window(rows.d, inner.s), right.window(inner.s, columns.d).transposed()
        size = a.frame.columns.extent // TILE
        long = long_fibres(left.window(rows.s).col, size) | long_fibres(right.window(cols=columns.s).row, size)
        left_peak, right_peak = (form.peaks[min(j + 1, form.frame.depth)] for form in (a, b))
        made: Iterator[Tiles] = chain(
            map(Tiles.compacted, split(corner, rows, columns, coarser_cut / 2)),
            map(Tiles.compacted, times_coarser(beta, b.frame, b.levels, j, right_peak, cut / 2)),
            map(Tiles.transposed, times_coarser(gamma, flipped.frame, flipped.levels, j, left_peak, cut / 2)),
            times_by_bands(left.select(~long[left.col]), right, coarser_cut),
        )
        terms = [own.add(term, _COPIES) for term in made]
        if len(u) or long.any():
            u_cut, v_cut = (coarser_cut / (2 * other.peak) if other.peak else np.inf for other in (v, u))
            u = Tiles.union([rows.split_columns(u, u_cut), left.select(long[left.col]).transposed()])
            v = Tiles.union([columns.split_columns(v, v_cut), right.select(long[right.row])])
            u, v = own.add(u, _COPIES), own.add(v, _COPIES)
            made = times_by_bands(u.window(cols=rows.d).transposed(), v.by_peak(), cut / 2)
            terms += (own.add(term, _COPIES) for term in made)
            u = u.window(cols=rows.s)
            made = times_by_bands(v.window(cols=columns.d).transposed(), u.by_peak(), cut / 2)
            terms += (own.add(term.transposed(), _COPIES) for term in made)
            v = v.window(cols=columns.s)
        detail, corner = separate(Tiles.sum(terms), rows, columns)
        del terms, gamma
        pieces.append(meter.add(thinned(detail, cut), _COPIES))
        corner = corner.compacted()
        del detail
    return [*pieces, a.levels[-1].times(b.levels[-1], plus=u.transposed().times(v, plus=corner), cut=cuts[-1])]


def times_coarser(
    block: Tiles, frame: Frame, levels: Sequence[Tiles], j: int, peak: float, cut: float
) -> Iterator[Tiles]:
    """``block @ T`` in bands of rows, where T stands for the `levels` past j, and has entries of about `peak`."""

    def sweep(rows: Tiles) -> Tiles:
        visited: list[tuple[Tiles, Tiles, Scale]] = []
        for k in range(j + 1, frame.depth):
            if not len(rows):
                break
            inner, outer = frame.scale(k)
            both = inner.split_columns(rows, cut / (2 * peak))
            visited.append((both, levels[k], outer))
            rows = both.window(cols=inner.s)
        result = rows.times(levels[-1], cut=cut)
        while visited:
            both, level, outer = visited.pop()
            result = outer.merge_columns(both.times(level, plus=result, cut=cut), cut)
        return result

    return by_bands(sweep, block if peak else Tiles.zeros())


def _maps(left: Coefficients, right: Coefficients) -> tuple[Map, Map]:
    return lambda x: left.apply(right.apply(x)), lambda y: right.adjoint.apply(left.adjoint.apply(y))


def _miss(result: Coefficients, left: Coefficients, right: Coefficients) -> tuple[Map, Map]:
    """The product with ``result - left @ right``, and with its adjoint."""
    return difference((result.apply, result.adjoint.apply), _maps(left, right))


def product_error(result: Coefficients, left: Coefficients, right: Coefficients) -> float:
    """An estimate of ``|result - left @ right|``."""
    return estimate_norm(*_miss(result, left, right), result.frame.columns.n)


def _operand_bytes(left: Coefficients, right: Coefficients, standard: bool) -> int:
    """What a product holds of its operands: each in float64, and the transpose of a non-standard left one."""
    return unpacked_bytes([left] * (1 if standard else 2) + [right] * (right is not left))


def require_room_to_iterate(left: Coefficients, right: Coefficients, cut: float, standard: bool) -> None:
    """Refuse an iteration whose iterates, if they are like this product, would not fit."""
    frame, held = Frame(left.frame.rows, right.frame.columns), _operand_bytes(left, right, standard)
    require_room(_maps(left, right), frame, cut, standard, copies=_COPIES + _ITERATES, held=held, refusal=_ITERATION)


def iterate(a: Unpacked, b: Unpacked, cut: np.ndarray | float, beside: Sequence[Unpacked] = ()) -> Unpacked:
    """``a @ b`` without the tiles below `cut`, as a step of an iteration that also holds the operators `beside`."""
    require_room_to_iterate(a.coefficients, b.coefficients, float(np.max(cut)), a.standard)
    others = sum(other.tiles.nbytes for other in {*beside} - {a, b})
    meter = Meter(_operand_bytes(a.coefficients, b.coefficients, a.standard) + others, _ITERATION)
    return Unpacked(Frame(a.frame.rows, b.frame.columns), Tiles.sum(_multiply(a, b, cut, meter)), a.standard)


def product(a: Approximation, b: Approximation, accuracy: Accuracy, standard: bool) -> Approximation:
    """The product of two forms, measured to add at most `PRODUCT_SHARE` of ``tol * |A| * |B|`` to their errors."""
    left, right = a.coefficients, b.coefficients
    frame, bound = Frame(left.frame.rows, right.frame.columns), left.norm * right.norm
    if not np.isfinite(bound):
        raise OverflowError("the product overflows float64; scale the operands down")
    cut = accuracy.cut(bound, frame.cut_factor)
    advice = "Try a larger tol, apply the factors in turn" + ("" if standard else ", multiply their standard forms")
    held, refusal = _operand_bytes(left, right, standard), Refusal("The fill-in of this product", advice)
    require_room(_maps(left, right), frame, cut, standard, copies=_COPIES, held=held, refusal=refusal)

    inherited = inherited_by_product(a, b)
    first = Unpacked.of(left, standard)
    second = first if right is left else Unpacked.of(right, standard)
    depth = max(left.frame.depth, right.frame.depth)
    peaks = np.prod([form.peaks.take(np.arange(depth + 1), mode="clip") for form in (first, second)], axis=0)
    first_cuts = _first_cuts(accuracy, peaks, cut, inherited.on(depth) * frame.cut_factor)
    mirror = _mirror_of_product(left, right) if accuracy.bounded else None

    def attempt(factor: float) -> Trial[Approximation]:
        cuts = first_cuts * factor
        final = cut_by_scale(frame, cuts[[*range(frame.depth), -1]])
        pieces = _multiply(first, second, np.maximum(cuts, EPS * peaks), Meter(held, refusal))
        final = with_length_factor(final, pieces) if accuracy.bounded else final
        packed = pack(pieces, final, accuracy.tile_margin, mirror)
        del pieces
        result = Coefficients(frame, packed)
        added = Error.measured(*_miss(result, left, right), frame, cuts)
        return Trial(Approximation(result, inherited + added), added.total, PRODUCT_SHARE * accuracy.allowed(bound))

    return refine(attempt, floor=EPS * peaks[0] / (first_cuts[0] or 1)).result


def _mirror_of_product(left: Coefficients, right: Coefficients) -> Mirror | None:
    """A symmetry that the product has to rounding, as ``A.H @ A`` does, on a probe with as much on every scale."""
    if left.frame.rows != right.frame.columns:
        return None
    x = probe_of_every_scale(right.frame.columns)
    there, back = left.apply(right.apply(x)), right.transposed().apply(left.transposed().apply(x))
    least = APPLY_ROUNDING * vector_norm(there)
    return next((kind for kind in Mirror if vector_norm(there - kind.image(back)) <= least), None)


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
