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

Those rows, and the like columns of T_A gamma_B, are most of a product on points. They are packed band by band, so
it is never held in float64. Under a symmetry the columns are not made at all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, repeat

import numpy as np

from .._progress import show_stage
from .._workers import streamed
from ..bases.scale import Scale
from ..blocks.mirror import Mirror
from ..blocks.packing import Cut, pack_stream, uniform_cut
from ..blocks.pattern import contains, distinct
from ..blocks.tiles import TILE, Tiles
from .accuracy import APPLY_ROUNDING, EPS, ERROR_PER_CUT, LOWEST_CUT, PRODUCT_SHARE, Accuracy, Trial, announced, refine
from .coefficients import Coefficients
from .cutting import cut_by_scale
from .error import Approximation, Error, inherited_by_product
from .fill import LONG, SHORT, Meter, Refusal, require_room, unpacked_bytes
from .frame import Frame, largest_onwards, on_levels, separate
from .norm import Map, difference, estimate_norm, vector_norm
from .probes import probe_of_every_scale
from .telescope import split
from .unpacked import Unpacked

_BAND = 4096  # tiles that are made together: few enough to stay in cache, and to be metered in time
_FIRST_BAND = 256  # tiles of the operand, before it is known how many each of them makes
_ROUNDS = 1, 1, 32  # bands of one size: at first, when the rows at the end have misled, and from then on
_COPIES = 2  # of a level, that are held at once: its terms and their sum, and later itself and its packed copy
_ITERATES = 3  # further copies that the next step of an iteration will hold, as its operands
_ITERATION = Refusal("The fill-in of this iteration", "Try a larger tol")


def long_fibres(tiles: np.ndarray, size: int) -> np.ndarray:
    """Which of `size` tile indices occur far more often than the rest."""
    counts = np.bincount(tiles, minlength=size)
    long = counts > SHORT
    return long & (counts > LONG * np.median(counts[counts > 0])) if long.any() else long


class _Lengths:
    """How many tiles each row and each column has, in the pieces that were counted so far."""

    def __init__(self, rows: int, columns: int) -> None:
        self._across, self._down = np.zeros(rows, int), np.zeros(columns, int)

    def count(self, tiles: Tiles) -> Tiles:
        self._across += np.bincount(tiles.row, minlength=self._across.size)
        self._down += np.bincount(tiles.col, minlength=self._down.size)
        return tiles

    def lowered(self, cut: Cut) -> Cut:
        """The `cut`, lowered for each tile by how long its row and its column are."""

        def lowered(row: np.ndarray, col: np.ndarray) -> np.ndarray:
            return cut(row, col) * np.sqrt(SHORT / np.maximum(np.maximum(self._across[row], self._down[col]), SHORT))

        return lowered


def thinned(tiles: Tiles, cut: float) -> Tiles:
    lengths = _Lengths(tiles.row.max(initial=0) + 1, tiles.col.max(initial=0) + 1)
    return lengths.count(tiles).select(tiles.peaks >= lengths.lowered(uniform_cut(cut))(tiles.row, tiles.col))


def by_bands(work: Callable[[Tiles], Tiles], tiles: Tiles) -> Iterator[Tiles]:
    """`work` on some rows at a time. A band has as many as make `_BAND` tiles, going by the last round of bands.

    So the bands do not depend on the number of workers.
    """
    start, count, rounds = 0, _FIRST_BAND, chain(_ROUNDS, repeat(_ROUNDS[-1]))
    while start < len(tiles):
        bands: list[Tiles] = []
        round_of = next(rounds)
        while start < len(tiles) and len(bands) < round_of:
            stop = int(tiles.row.searchsorted(tiles.row[min(start + count, len(tiles)) - 1], "right"))
            bands.append(tiles.select(slice(start, start := stop)))
        count = _BAND
        for band, result in zip(bands, streamed(work, bands), strict=True):
            count = min(count, 1 + _BAND * len(band) // max(len(result), 1))
            yield result


def times_by_bands(left: Tiles, right: Tiles, cut: float) -> Iterator[Tiles]:
    return by_bands(lambda band: band.times(right, cut=cut), left)


def _multiply(a: Unpacked, b: Unpacked, cuts: np.ndarray | float, meter: Meter, upper: bool = False) -> Iterator[Tiles]:
    """``a @ b`` in pieces with no tile in common, without the tiles below the cut of their level.

    The last cut serves for all deeper levels, and for whatever is passed down to them. The `meter` counts the work
    on the way, but not the pieces. If only the `upper` triangle is wanted, tiles below the diagonal may be wrong.
    """
    cuts = on_levels(cuts, max(a.frame.depth, b.frame.depth))
    return _standard(a, b, cuts) if a.standard else _nonstandard(a, b, cuts, meter, upper)


def _standard(a: Unpacked, b: Unpacked, cuts: np.ndarray) -> Iterator[Tiles]:
    right = b.tiles.by_peak()
    for j, part in enumerate(a.frame.rows.parts):
        show_stage("multiplying", j, a.frame.rows.levels + 1)
        yield from times_by_bands(a.tiles.window(part), right, np.sqrt(cuts[j]) * np.sqrt(cuts[-1]))


def _nonstandard(a: Unpacked, b: Unpacked, cuts: np.ndarray, meter: Meter, upper: bool) -> Iterator[Tiles]:
    frame = Frame(a.frame.rows, b.frame.columns)
    flipped = [] if upper else [Tiles.zeros(), *(level.transposed() for level in a.levels[1:])]  # the first is not met
    corner = u = v = Tiles.zeros()  # what is passed down: corner + u.T @ v
    for j, cut in enumerate(cuts[:-1]):
        show_stage("multiplying", j, len(cuts) - 1)
        (rows, columns), inner, coarser_cut = frame.scale(j), a.frame.columns.scale(j), cuts[-1]
        left, right, size = a.level(j), b.level(j), a.frame.columns.extent // TILE
        long = long_fibres(left.window(rows.s).col, size) | long_fibres(right.window(cols=columns.s).row, size)
        made: Iterator[Tiles] = chain(
            split(corner, rows, columns, coarser_cut / 2),
            times_by_bands(left.select(~long[left.col]), right, coarser_cut),
        )
        terms = [meter.keep(term, _COPIES) for term in made]
        if len(u) or long.any():
            u_cut, v_cut = (coarser_cut / (2 * other.peak) if other.peak else np.inf for other in (v, u))
            u = Tiles.union([rows.split_columns(u, u_cut), left.select(long[left.col]).transposed()])
            v = Tiles.union([columns.split_columns(v, v_cut), right.select(long[right.row])])
            u, v = meter.add(u, 1), meter.add(v, 1)
            made = times_by_bands(u.window(cols=rows.d).transposed(), v.by_peak(), cut / 2)
            terms += (meter.keep(term, _COPIES) for term in made)
            u = u.window(cols=rows.s)
            if not upper:
                made = times_by_bands(v.window(cols=columns.d).transposed(), u.by_peak(), cut / 2)
                terms += (meter.add(term.transposed(), _COPIES) for term in made)
            v = v.window(cols=columns.s)

        left_peak, right_peak = (form.peaks[min(j + 1, form.frame.depth)] for form in (a, b))
        made = times_coarser(left.window(rows.d, inner.s), b.frame, b.levels, j, right_peak, cut / 2)
        if not upper:
            gamma = right.window(inner.s, columns.d).transposed()
            gammas = times_coarser(gamma, a.frame.transposed(), flipped, j, left_peak, cut / 2)
            made = chain(made, map(Tiles.transposed, gammas))
        yield from _far_from(terms, made, cut, meter)
        detail, corner = separate(Tiles.sum(terms), rows, columns)
        corner = meter.keep(corner, 1)
        meter.release(terms, _COPIES)
        del terms
        yield thinned(detail, cut)
        del detail
    yield a.levels[-1].times(b.levels[-1], plus=u.transposed().times(v, plus=corner), cut=cuts[-1])


def _far_from(terms: list[Tiles], bands: Iterator[Tiles], cut: float, meter: Meter) -> Iterator[Tiles]:
    """Append the `bands`, which have no tile in common, to the `terms` of a sum.

    In large work, their tiles that meet no other term are yielded instead. Those are most of a product that fills in.
    """
    pattern = None
    for band in bands:
        if meter.large:
            pattern = distinct(Tiles.zeros().keys, *(term.keys for term in terms)) if pattern is None else pattern
            met = contains(pattern, band.keys)
            yield thinned(band.select(~met), cut)
            band = band.select(met)
        terms.append(meter.keep(band, _COPIES))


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
    """What a product holds of its operands: each in float64, and a non-standard left one's coarser half transposed."""
    return unpacked_bytes([left] + [right] * (right is not left)) + (0 if standard else unpacked_bytes([left]) // 2)


def require_room_to_iterate(left: Coefficients, right: Coefficients, cut: float, standard: bool) -> None:
    """Refuse an iteration whose iterates, if they are like this product, would not fit."""
    frame, held = Frame(left.frame.rows, right.frame.columns), _operand_bytes(left, right, standard)
    require_room(_maps(left, right), frame, cut, standard, copies=_COPIES + _ITERATES, held=held, refusal=_ITERATION)


def iterate(a: Unpacked, b: Unpacked, cut: np.ndarray | float, beside: Sequence[Unpacked] = ()) -> Unpacked:
    """``a @ b`` without the tiles below `cut`, as a step of an iteration that also holds the operators `beside`."""
    left, right = a.coefficients, b.coefficients
    held = _operand_bytes(left, right, a.standard) + sum(other.tiles.nbytes for other in {*beside} - {a, b})
    meter = Meter(held, _ITERATION, partial(require_room_to_iterate, left, right, float(np.max(cut)), a.standard))
    pieces = [meter.keep(piece, _COPIES) for piece in _multiply(a, b, cut, meter)]
    return Unpacked(Frame(a.frame.rows, b.frame.columns), Tiles.sum(pieces), a.standard)


def product(a: Approximation, b: Approximation, accuracy: Accuracy, standard: bool) -> Approximation:
    """The product of two forms, measured to add at most `PRODUCT_SHARE` of ``tol * |A| * |B|`` to their errors."""
    left, right = a.coefficients, b.coefficients
    frame, bound = Frame(left.frame.rows, right.frame.columns), left.norm * right.norm
    if not np.isfinite(bound):
        raise OverflowError("the product overflows float64; scale the operands down")
    cut, mirror = accuracy.cut(bound, frame.cut_factor), _mirror_of_product(left, right) if accuracy.bounded else None
    advice = "Try a larger tol, apply the factors in turn" + ("" if standard else ", multiply their standard forms")
    held, refusal = _operand_bytes(left, right, standard), Refusal("The fill-in of this product", advice)

    def meter_at(cut: float) -> Meter:
        """A non-standard product is packed as it is made. The cuts of a standard one wait for its columns' lengths."""
        copies, margin = (_COPIES, 0.0) if standard else (_COPIES / (1 + bool(mirror)), accuracy.tile_margin)
        forecast = partial(require_room, _maps(left, right), frame, cut, standard, margin=margin)
        return Meter(held, refusal, partial(forecast, copies=copies, held=held, refusal=refusal))

    first_meter = meter_at(cut)  # operands that are large themselves bring the forecast before they are unpacked
    inherited = inherited_by_product(a, b)
    first = Unpacked.of(left, standard)
    second = first if right is left else Unpacked.of(right, standard)
    depth = max(left.frame.depth, right.frame.depth)
    peaks = on_levels(first.peaks, depth) * on_levels(second.peaks, depth)
    first_cuts = _first_cuts(accuracy, peaks, cut, inherited.on(depth) * frame.cut_factor)

    def attempt(factor: float) -> Trial[Approximation]:
        cuts, meter = first_cuts * factor, first_meter if factor == 1 else meter_at(cut * factor)
        lengths = _Lengths(frame.rows.extent // TILE, frame.columns.extent // TILE)
        made = _multiply(first, second, np.maximum(cuts, EPS * peaks), meter, upper=mirror is not None)
        pieces: Iterable[Tiles] = map(lengths.count, made)
        pieces = [meter.keep(piece, _COPIES) for piece in pieces] if standard else pieces
        final = cut_by_scale(frame, cuts[[*range(frame.depth), -1]])
        final = lengths.lowered(final) if accuracy.bounded else final
        packed = pack_stream(pieces, bound, final, accuracy.tile_margin, mirror, keep_rest=False)[0]
        del pieces
        result = Coefficients(frame, packed := packed.consolidated())
        added = Error.measured(*_miss(result, left, right), frame, cuts)
        return Trial(Approximation(result, inherited + added), added.total, PRODUCT_SHARE * accuracy.allowed(bound))

    return announced(refine(attempt, floor=EPS * peaks[0] / (first_cuts[0] or 1)), "this product", bound)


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
    fall, matching = peaks[-2:][0] / peaks[0], largest_onwards(inherited) / ERROR_PER_CUT
    return np.minimum(cuts, np.max([matching, cuts * fall**2, LOWEST_CUT * peaks], axis=0))
