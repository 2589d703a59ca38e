"""What accuracy was asked for, and how coefficients are cut to meet it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..blocks.packing import Cut, pack_stream, replayed
from ..blocks.stencil import Piece
from .coefficients import Coefficients
from .frame import Frame

EPS = float(np.finfo(float).eps)
TIGHTEST_TOL = 1e-14
#: The 2-norm of all that a cut drops from a singular integral operator is about this many times the cut.
ERROR_PER_CUT = 40
#: The part of tol that a constructor spends on its final cut. The rest covers its other errors, and the
#: amount by which estimates of norms fall short.
CUT_SHARE = 0.6


def checked_threshold(value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"a threshold must be a finite number, zero or more, not {value!r}")
    return float(value)


@dataclass(frozen=True)
class Accuracy:
    """A relative 2-norm error `tol`, or, if that is None, the paper's absolute `threshold`."""

    tol: float | None
    threshold: float = 0.0

    @classmethod
    def requested(cls, tol: Any, threshold: Any, default: Accuracy) -> Accuracy:
        """Check a user's options."""
        if tol is not None and threshold is not None:
            raise ValueError("give either tol or threshold, not both")
        if threshold is not None:
            return cls(None, checked_threshold(threshold))
        if tol is None:
            return default
        if not isinstance(tol, numbers.Real) or not TIGHTEST_TOL <= float(tol) < 1:
            raise ValueError(
                f"tol must be a number from {TIGHTEST_TOL} to below 1, not {tol!r}; threshold=0 keeps every coefficient"
            )
        return cls(float(tol))

    def scaled(self, factor: float) -> Accuracy:
        return Accuracy(self.tol, self.threshold * factor)

    def joined(self, other: Accuracy) -> Accuracy:
        """The accuracy of a sum or product: the tighter tol, or else the lower threshold."""
        tols = [tol for tol in (self.tol, other.tol) if tol is not None]
        return Accuracy(min(tols)) if tols else Accuracy(None, min(self.threshold, other.threshold))

    def cut(self, norm: float) -> float:
        """The size below which an operator with this norm can probably spare its coefficients."""
        return self.threshold if self.tol is None else CUT_SHARE * self.tol * norm / ERROR_PER_CUT

    def scale_cuts(self, sizes: np.ndarray, cut: float) -> np.ndarray:
        """The cut on each scale: the threshold, or `cut` lowered in proportion to the scale's size.

        The coarse blocks of a differential operator are tiny, and yet they decide its smallest eigenvalues.
        Lowering stops at the finest scale's rounding errors.
        """
        if self.tol is None or sizes[0] == 0:
            return np.full(sizes.shape, self.threshold)
        return np.maximum(cut * (sizes / sizes[0]), min(cut, EPS * sizes[0]))

    @property
    def slack(self) -> float:
        """A tile is dropped whole, or else stored in float32, if that moves no entry by more than this many cuts."""
        return 0.0 if self.tol is None else 8.0


class Approximation(NamedTuple):
    """Coefficients, and their estimated 2-norm distance from the operator that they stand for."""

    coefficients: Coefficients
    error: float

    def scaled(self, factor: complex) -> Approximation:
        return Approximation(self.coefficients.scaled(factor), self.error * abs(factor))


def cut_by_scale(frame: Frame, cuts: np.ndarray, coarse: float | None = None) -> Cut:
    """An entry between two scales gets the geometric mean of their cuts. The `coarse` block may have its own."""
    means = np.where(cuts == cuts[:, None], cuts, np.outer(np.sqrt(cuts), np.sqrt(cuts)))
    means[-1, -1] = cuts[-1] if coarse is None else coarse
    return lambda row, col: means[frame.scales_of(row, col)]


def cut_to_accuracy(frame: Frame, pieces: Sequence[Piece], accuracy: Accuracy) -> Approximation:
    """`cut_stream` for coefficients that are all at hand."""
    return cut_stream(frame, lambda: pieces, frame.sizes(pieces), accuracy)


def cut_stream(
    frame: Frame,
    produce: Callable[[], Iterable[Piece]],
    sizes: np.ndarray,
    accuracy: Accuracy,
    inspect: Callable[[Coefficients, Coefficients, float], object] | None = None,
    costly: bool = False,
    caution: float = 1.0,
) -> Approximation:
    """Pack coefficients as they are produced, without those that `accuracy` can spare.

    Under tol, the norm of what is dropped and rounded away is measured. The cut is lowered, and the
    coefficients are produced again, until that is at most ``CUT_SHARE * tol`` times the norm of what is kept.

    Parameters
    ----------
    sizes : array
        For each level j, a rough lower bound on the norm of T_j.
    inspect : callable, optional
        Is shown what was kept and what was lost, which add up to what was produced, and the norm.
    costly : bool
        Whether the pieces are all tiles, and cost more to produce again than to recover from the last attempt.
    caution : float
        Under tol, start with a cut this many times lower than usual, and never raise it.
    """

    def attempt(cut: float, pieces: Iterable[Piece]) -> list[Coefficients]:
        cuts = accuracy.scale_cuts(sizes, cut)
        # The coarse block of a differential operator is large at the ends, and far larger than its eigenvalues.
        coarse = max(cuts[-1] * 1e-5, min(cuts[-1], EPS * sizes[-1])) if cuts[-1] < cuts[0] / 2 else None
        both = pack_stream(pieces, sizes[0], cut_by_scale(frame, cuts, coarse), accuracy.slack)
        return [Coefficients(frame, packed) for packed in both]

    def again(cut: float, kept: Coefficients, rest: Coefficients) -> Iterable[Piece]:
        """The pieces for another cut. The float32 of `rest` serves while the cut is within reach of its digits."""
        return replayed(kept.packed, rest.packed) if costly and 1e-3 * first_cut < cut < 1e3 * first_cut else produce()

    cut = first_cut = accuracy.cut(sizes[0] / caution)
    kept, rest = attempt(cut, produce())
    norm = kept.estimate_norm(steps=4)
    if accuracy.tol is not None:
        allowed, margin = CUT_SHARE * accuracy.tol * norm, 0.7
        if caution == 1 and norm > 4 * sizes[0] and rest.norm < allowed / 4:  # the sizes understated the norm
            cut = accuracy.cut(norm / 2)
            kept, rest = attempt(cut, again(cut, kept, rest))
        while rest.norm > allowed:
            cut *= margin * allowed / rest.norm
            margin /= 2
            pieces = again(cut, kept, rest)
            del kept, rest  # before their successors take as much memory again
            kept, rest = attempt(cut, pieces)
    if inspect is not None:
        inspect(kept, rest, norm)
    error = rest.norm
    del rest
    return Approximation(Coefficients(frame, kept.packed.consolidated()), error)
