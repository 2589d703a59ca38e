"""Products of forms, on unpacked tiles, thresholded as they go.

Standard forms multiply as the sparse matrices that they are. For non-standard forms, level j of A B is

    [alpha_A  beta_A] [alpha_B  beta_B]       [0              beta_A T_B]
    [gamma_A  0     ] [gamma_B  0     ]   +   [T_A gamma_B    T_A T_B   ]

Here T_A T_B is the product of the coarser levels. The corner gamma_A beta_B of the first term is sparse, and
is passed down to be split along with them. T_B is dense, so beta_A T_B is found by applying the coarser
levels of B to the rows of beta_A, as to any other vectors. Rows that oscillate die out within a few scales,
and those that do not are followed as far as they matter. The pattern thus comes from the numbers alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._memory import require_memory
from ..bases.scale import Scale
from ..blocks.packing import pack
from ..blocks.tiles import TILE, Tiles
from .accuracy import CUT_SHARE, EPS, Accuracy, Approximation, cut_by_scale
from .coefficients import Coefficients
from .frame import Frame, separate
from .norm import estimate_norm
from .telescope import split

_CHUNK = 128 * TILE  # rows that are swept together, so that they stay in cache


@dataclass(frozen=True, eq=False)
class Unpacked:
    """A form of either kind, in float64 tiles."""

    frame: Frame
    tiles: Tiles
    standard: bool

    @classmethod
    def of(cls, coefficients: Coefficients, standard: bool) -> Unpacked:
        return cls(coefficients.frame, coefficients.packed.tiles(), standard)

    @cached_property
    def levels(self) -> list[Tiles]:
        return self.frame.by_level(self.tiles)

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.frame.sizes([self.tiles])

    def level(self, j: int) -> Tiles:
        return self.levels[j] if j < self.frame.depth else Tiles.zeros()

    def transposed(self, conjugate: bool = False) -> Unpacked:
        return replace(self, frame=self.frame.transposed(), tiles=self.tiles.transposed(conjugate))


def multiply(a: Unpacked, b: Unpacked, cuts: np.ndarray) -> Unpacked:
    """``a @ b``, without the tiles below the cut of their level. The last cut serves for all deeper levels."""
    frame = Frame(a.frame.rows, b.frame.columns)
    depth = max(a.frame.depth, b.frame.depth)
    cuts = cuts.take(np.arange(depth + 1), mode="clip")
    pieces = _standard(a, b, cuts) if a.standard else _nonstandard(a, b, cuts)
    return Unpacked(frame, Tiles.union(pieces), a.standard)


def _standard(a: Unpacked, b: Unpacked, cuts: np.ndarray) -> list[Tiles]:
    pieces: list[Tiles] = []
    for j, part in enumerate(a.frame.rows._parts):
        pieces.append(a.tiles.window(part).times(b.tiles, cut=np.sqrt(cuts[j]) * np.sqrt(cuts[-1])))
        require_memory(sum(piece.nbytes for piece in pieces), "The fill-in of a product")
    return pieces


def _nonstandard(a: Unpacked, b: Unpacked, cuts: np.ndarray) -> list[Tiles]:
    frame, flipped = Frame(a.frame.rows, b.frame.columns), a.transposed()
    pieces: list[Tiles] = []
    carried = Tiles.zeros()
    for j, cut in enumerate(cuts[:-1]):
        (rows, columns), inner = frame.scale(j), a.frame.columns._scale(j)
        beta = a.level(j).window(rows.d, inner.s)
        gamma = b.level(j).window(inner.s, columns.d).transposed()
        terms = [
            *split(carried, rows, columns, min(cut, cuts[j + 1]) / 2),
            *_times_coarser(beta, b, j, cut / 2),
        ]
        terms += [term.transposed() for term in _times_coarser(gamma, flipped, j, cut / 2)]
        both = a.level(j).times(b.level(j), plus=Tiles.sum(terms), cut=min(cut, cuts[j + 1]))
        detail, carried = separate(both, rows, columns)
        pieces.append(detail.select(detail.peaks >= cut))
        require_memory(sum(piece.nbytes for piece in pieces), "The fill-in of a product")
    return [*pieces, a.levels[-1].times(b.levels[-1], plus=carried, cut=cuts[-1])]


def _times_coarser(block: Tiles, form: Unpacked, j: int, cut: float) -> list[Tiles]:
    """``block @ T``, where T stands for the levels of `form` past j. The result comes in bands of rows."""
    size = form.sizes[min(j + 1, form.frame.depth)]
    if not len(block) or size == 0:
        return []
    bands, held = [], 0
    for start in range(TILE * int(block.row[0]), TILE * int(block.row[-1]) + 1, _CHUNK):
        rows = block.window(range(start, start + _CHUNK))
        visited: list[tuple[Tiles, Tiles, Scale]] = []
        for k in range(j + 1, form.frame.depth):
            if not len(rows):
                break
            inner, outer = form.frame.scale(k)
            both = inner.split_columns(rows, cut / (2 * size))
            visited.append((both, form.levels[k], outer))
            rows = both.window(cols=inner.s)
        result = rows.times(form.levels[-1], cut=cut)
        for both, level, outer in reversed(visited):
            result = outer.merge_columns(both.times(level, plus=result, cut=cut), cut)
        bands.append(result)
        held += result.nbytes
        require_memory(held, "The fill-in of a product")
    return bands


def product(a: Approximation, b: Approximation, accuracy: Accuracy, standard: bool) -> Approximation:
    """The product of two forms. Under tol it is measured to add at most ``tol * |A| * |B|`` to their errors."""
    left, right = a.coefficients, b.coefficients
    frame, bound = Frame(left.frame.rows, right.frame.columns), left.norm * right.norm
    if not np.isfinite(bound):
        raise OverflowError("the product overflows float64; scale the operands down")
    first, second = Unpacked.of(left, standard), Unpacked.of(right, standard)
    depth = max(left.frame.depth, right.frame.depth)
    sizes = np.prod([form.sizes.take(np.arange(depth + 1), mode="clip") for form in (first, second)], axis=0)
    cut = accuracy.cut(bound)
    while True:
        cuts = accuracy.scale_cuts(sizes, cut)
        tiles = multiply(first, second, np.maximum(cuts / 2, EPS * sizes)).tiles
        result = Coefficients(frame, pack([tiles], cut_by_scale(frame, cuts), accuracy.slack))
        added = _product_error(result, left, right)
        allowed = 1.5 * CUT_SHARE * (accuracy.tol or np.inf) * bound
        if not added > allowed or cut < EPS * sizes[0]:
            return Approximation(result, a.error * right.norm + b.error * left.norm + added)
        cut *= min(0.5 * allowed / added, 0.3)


def _product_error(result: Coefficients, left: Coefficients, right: Coefficients) -> float:
    return estimate_norm(
        lambda x: result.apply(x) - left.apply(right.apply(x)),
        lambda y: result.adjoint.apply(y) - right.adjoint.apply(left.adjoint.apply(y)),
        result.frame.columns.n,
    )
