"""Cutting coefficients as far as an accuracy allows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._workers import together
from ..blocks.mirror import Mirror
from ..blocks.packed import Packed
from ..blocks.packing import Cut, pack_stream, replayed
from ..blocks.stencil import Piece
from .accuracy import CUT_SHARE, EPS, Accuracy, Trial, refine
from .coefficients import Coefficients
from .error import Approximation, Error
from .frame import Frame
from .norm import QUICK

# What a cut drops is held in 8 bits, and serves for another cut within these factors of it. At the lowest, that
# rounding is a sixth of the new loss. Past the highest, a fresh pass has far less to sample.
_REPLAYABLE = 1 / 16, 100
_ORDER = 4  # the highest order of an operator whose smallest eigenvalues float64 holds on thousands of samples
_UNDERSTATED = 4  # a first cut that leaves this much of its share unused is made again, higher


def cut_by_scale(frame: Frame, cuts: np.ndarray, floor: float = 0.0) -> Cut:
    """An entry between two scales gets the geometric mean of their cuts.

    The ends make the cuts fall as they would for order 1, which leaves the coarse block's eigenvalues far lower. So
    that block's cut falls further, down to `floor`.
    """
    means = np.where(cuts == cuts[:, None], cuts, np.outer(np.sqrt(cuts), np.sqrt(cuts)))
    if cuts[0] > cuts[-1]:
        means[-1, -1] = max(cuts[-1] * (cuts[-1] / cuts[0]) ** _ORDER, min(cuts[-1], floor))
    return lambda row, col: means[frame.scales_of(row, col)]


class Packing(NamedTuple):
    """How one attempt of `cut_stream` cuts and stores coefficients."""

    frame: Frame
    peaks: np.ndarray
    accuracy: Accuracy
    cut: float
    mirror: Mirror | None

    def __call__(self, pieces: Iterable[Piece]) -> tuple[Packed, Packed]:
        """What is kept of any of the pieces, and what is lost."""
        cuts = cut_by_scale(self.frame, self.accuracy.scale_cuts(self.peaks, self.cut), EPS * self.peaks[-1])
        return pack_stream(pieces, self.peaks[0], cuts, self.accuracy.tile_margin, self.mirror)


Produce = Callable[[], Iterable[Piece]]
Packer = Callable[[Produce, Packing, list[Coefficients]], list[Coefficients]]
#: Gives ``packing(produce())``, by packing parts of the pieces on several threads.
Divide = Callable[[Packing], tuple[Packed, Packed]]


def pack_here(
    produce: Produce, packing: Packing, earlier: list[Coefficients], divide: Divide | None = None
) -> list[Coefficients]:
    """What is kept and what is lost. The pieces come from those of an `earlier` attempt, if any, which are used up."""
    pieces = replayed(earlier[0].packed, earlier[1].packed) if earlier else None
    earlier.clear()
    both = packing(pieces) if pieces else divide(packing) if divide else packing(produce())
    return [Coefficients(packing.frame, packed) for packed in both]


def cut_to_accuracy(
    frame: Frame, pieces: Sequence[Piece], accuracy: Accuracy, mirror: Mirror | None = None
) -> Approximation:
    """`cut_stream` for coefficients that are all at hand."""
    return cut_stream(frame, lambda: pieces, frame.peaks(pieces), accuracy, mirror=mirror)


def cut_stream(
    frame: Frame,
    produce: Produce,
    peaks: np.ndarray,
    accuracy: Accuracy,
    inspect: Callable[[Coefficients, Coefficients, float], object] | None = None,
    costly: bool = False,
    first_factor: float = 1.0,
    mirror: Mirror | None = None,
    pack: Packer = pack_here,
) -> Approximation:
    """Pack coefficients as they are produced, without those that `accuracy` can spare.

    What is dropped and rounded away is measured, and must be within `CUT_SHARE` of the allowed error.

    Parameters
    ----------
    peaks : array
        For each level j, a rough lower bound on the norm of T_j.
    inspect : callable, optional
        Is shown what was kept and what was lost, which add up to what was produced, and the norm.
    costly : bool
        Whether the pieces are all tiles, and cost more to produce again than to recover from the last attempt.
    first_factor : float
        Unless it is 1, the first cut is this many times the usual one, and is never raised.
    mirror : Mirror, optional
        A symmetry that the tiles are known to have. Those below the diagonal are ignored, and need not be produced.
    pack : callable
        Makes each attempt, in the place where the coefficients are to stay.
    """
    first_cut = base = accuracy.cut(peaks[0], first_factor)
    norm = 0.0
    last: list[Coefficients] = []  # kept and lost, by the latest attempt

    def pack_at(cut: float) -> None:
        if not (costly and _REPLAYABLE[0] * first_cut < cut < _REPLAYABLE[1] * first_cut):
            last.clear()
        last.extend(pack(produce, Packing(frame, peaks, accuracy, cut, mirror), last))

    def attempt(factor: float) -> Trial[None]:
        nonlocal base, norm
        pack_at(base * factor)
        if factor == 1:
            norm, lost = together(partial(last[0].estimate_norm, QUICK), lambda: last[1].norm)
            higher = accuracy.cut(norm / 2)
            unused = lost < CUT_SHARE * accuracy.allowed(norm) / _UNDERSTATED
            if first_factor == 1 and higher > 2 * base and unused:
                pack_at(base := higher)
        return Trial(None, last[1].norm, CUT_SHARE * accuracy.allowed(norm))

    refine(attempt)
    if inspect is not None:
        inspect(last[0], last[1], norm)
    kept = last.pop(0).packed  # on one thread, what was lost is freed before this is copied
    error, packed = together(lambda: Error.of(last.pop()), kept.consolidated)
    return Approximation(Coefficients(frame, packed), error)
