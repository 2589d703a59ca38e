"""Exact rows and columns: they show the sampler where to start, and then check its result."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._errors import CompressionError
from .._kernels.sites import tally
from .._progress import Advance, no_progress
from ..bases.basis import Basis
from ..bases.transform import workspace
from ..bases.wavelet import LineBasis
from ..blocks.mirror import Mirror
from ..blocks.stencil import Piece
from ..blocks.tiles import TILE, tile_count
from ..forms.accuracy import APPLY_ROUNDING, EPS, ERROR_PER_CUT, SAMPLING_SHARE, STEP_ROUNDING, Accuracy, Trial, refine
from ..forms.coefficients import Coefficients
from ..forms.cutting import Divide, cut_stream
from ..forms.error import EXACT, Approximation, Error
from ..forms.frame import Frame
from ..forms.norm import vector_norm
from .keeper import keeper_of
from .oracle import Oracle

CHECKED = 12  # rows, and as many columns, that a sampled form is compared with
_SURVEYED = 6  # the two at the ends, and enough between them for a median
_ROUNDS = 3  # each further one would be a chance for scattered features to slip past the fresh fibres
# The sampler's error falls in jumps, and a large one is a feature that it missed, which the failed fibres then show it.
# So a round lowers the cuts by a factor between these two, whatever the size of the mismatch.
_LEAST_STEP, _LARGEST_STEP = 4.0, 16.0
_STEEPEST_FALL = 1e3  # a sampler misses far less than a cut drops, so up to this it hardly shows on the coarsest scale
_ENOUGH_MOMENTS = 4  # with fewer, the coefficients below a cut die out so slowly that they add up to far more


class Source(NamedTuple):
    """The arguments of `cut_stream`, and what is known of the errors in the pieces.

    `dropped` is what the producer left out knowingly. Exact fibres see that too, so only the `unexplained` share of
    their mismatch may lie on any scale. A `Keeper` that divides the pass runs the `sampler` behind `produce` itself,
    and tells `advance` what that would. The pass is forecast to compute a share `density` of all coefficients.
    """

    produce: Callable[[], Iterable[Piece]]
    peaks: np.ndarray
    costly: bool = False
    dropped: Error = EXACT
    unexplained: float = 1.0
    mirror: Mirror | None = None
    sampler: object = None
    advance: Advance = no_progress
    divide: Divide | None = None
    density: float = 0.0


class Fibres(NamedTuple):
    """Some whole rows (axis 0) or columns (axis 1) of the matrix."""

    axis: int
    indices: np.ndarray

    def in_order_of(self, frame: Frame) -> Fibres:
        """The fibres at these places in the basis's own order, so that they spread over scattered points."""
        order = (frame.columns if self.axis else frame.rows).order
        return self if order is None else Fibres(self.axis, order[self.indices])

    def sharing(self, frame: Frame, index: int) -> np.ndarray:
        """For each scale, how many fibres lie under a function that lies over this one.

        That is 2**j, but fewer at the ends, and among scattered points an outlier has functions to itself.
        """
        basis, scales = frame.columns if self.axis else frame.rows, np.arange(frame.depth + 1)
        if not basis.scattered and 0 < index < basis.n - 1:
            return 2.0**scales
        on_each = spectra(basis, np.eye(1, basis.n, index)).squares[0]
        weights = np.cumsum(on_each[::-1])[::-1] * 2.0 ** np.arange(basis.levels + 1)  # near 1 for most points
        return 2.0**scales / np.maximum(weights, 1).take(scales, mode="clip")

    def along(self, frame: Frame) -> Basis:
        """The basis that each of them is a vector in."""
        return frame.rows if self.axis else frame.columns


class Spectra(NamedTuple):
    """The coefficients of some vectors in brief, with a row for each vector.

    Attributes
    ----------
    sums, squares : arrays with a column for each scale, and one for the scaling coefficients
        The sums of the magnitudes that count, and of all their squares.
    peaks : array
        The largest magnitude in each tile of the extended coordinates, where that is one of those.
    """

    sums: np.ndarray
    squares: np.ndarray
    peaks: np.ndarray


def spectra(basis: Basis, vectors: np.ndarray, least: Sequence[float] | None = None) -> Spectra:
    """Of the rows of `vectors`. In each, the magnitudes above its `least` count."""
    spans = np.array([(part.start // TILE, tile_count(part.stop)) for part in basis.parts])
    sums, peaks = np.empty((len(vectors), 2, len(spans))), np.empty((len(vectors), basis.extent // TILE))
    work, other = workspace(2 * basis.extent).reshape(2, -1)
    for k, vector in enumerate(vectors):
        basis.analyse(vector.real, work)
        if vector.dtype.kind == "c":
            basis.analyse(vector.imag, other)
            for start, stop in TILE * spans:
                np.hypot(work[start:stop], other[start:stop], out=work[start:stop])
        tally(work, spans, 0.0 if least is None else float(least[k]), peaks[k], sums[k])
    return Spectra(sums[:, 0], sums[:, 1], peaks)


def draw_fibres(shape: tuple[int, int], rng: np.random.Generator, count: int) -> Iterator[Fibres]:
    """`count` rows, and as many columns: the first, the last, and one from each of some equal parts."""
    for axis, size in enumerate(shape):
        inner = (np.arange(count - 2) + rng.random(count - 2)) * size / max(count - 2, 1)
        yield Fibres(axis, np.unique(np.r_[0, inner.astype(int), size - 1]))


def survey_fibres(shape: tuple[int, int]) -> Iterator[Fibres]:
    """The rows and the columns that are read before any sampling."""
    return draw_fibres(shape, np.random.default_rng(0), _SURVEYED)


def checked_fibres(frame: Frame, count: int) -> Iterator[list[Fibres]]:
    """The rows and the columns that each round of sampling is compared with."""
    rng = np.random.default_rng(1991)
    while True:
        yield [drawn.in_order_of(frame) for drawn in draw_fibres(frame.shape, rng, count)]


def sampling_cuts(cuts: np.ndarray, peak: float) -> np.ndarray:
    """The cuts of a sampler, given those of the form and a bound on its norm.

    What a sampler misses on a fine scale spoils its quadrature on all coarser ones, and exact fibres cannot say
    where their mismatch lies. So where the cuts fall with the scale, it takes the fine ones lower.
    """
    return np.minimum(cuts, max(_STEEPEST_FALL * cuts[-1], APPLY_ROUNDING * peak))


def _fibre_errors(oracle: Oracle, parts: Sequence[Coefficients], fibres: Fibres) -> tuple[np.ndarray, list[float]]:
    """The exact fibres less those of a sum of forms, and their norms."""
    parts = [part if fibres.axis else part.transposed() for part in parts]
    errors = oracle.fibres(*fibres)
    norms = [vector_norm(fibre) for fibre in errors]
    for error, column in zip(errors, keeper_of(oracle.entries).columns(parts, fibres.indices), strict=True):
        error -= column
    return errors, norms


def unseen_error(oracle: Oracle, parts: Sequence[Coefficients], fibres: Fibres) -> tuple[float, tuple[int, int]]:
    """The 2-norm error of what `cut_stream` kept and lost, if all fibres are like these, and the worst entry."""
    (errors, norms), count = _fibre_errors(oracle, parts, fibres), oracle.shape[fibres.axis]
    peak, index, along = max(
        (abs(error[at := int(np.abs(error).argmax())]), int(index), at)
        for error, index in zip(errors, fibres.indices, strict=True)
    )
    worst = (along, index) if fibres.axis else (index, along)
    if peak == 0:
        return 0.0, worst
    errors /= peak
    frame = parts[0].frame
    # An error on scale j is shared by neighbouring fibres. This is Schur's test on that scale's block.
    # It leaves out rounding errors, which have random signs and do not add up as it assumes.
    sums = spectra(fibres.along(frame), errors, [EPS * norm / peak for norm in norms]).sums
    sharing = np.array([fibres.sharing(frame, index) for index in fibres.indices])[:, : sums.shape[1]]
    local = (sums * np.sqrt(sharing * count / errors.shape[1])).max()
    # An error that most fibres have in common has a norm that grows with their number.
    gram = np.abs(errors @ errors.conj().T)
    shared = np.sort(gram / np.sqrt(np.maximum(gram.diagonal(), EPS)), axis=0)[:-1]
    common = np.median(shared, axis=0).max() * np.sqrt(count) if len(errors) > 2 else 0.0
    return float(peak * max(local, common)), worst


def sample_and_verify(
    prepare: Callable[[Sequence[Fibres], float], Source],
    oracle: Oracle,
    frame: Frame,
    accuracy: Accuracy,
    count: int,
    first_factor: float = 1.0,
) -> Approximation:
    """Sample, cut, and compare with `count` fresh rows and columns. On a mismatch, sample again more finely.

    ``prepare(failed, factor)`` gets the fibres that have shown a mismatch, and a factor for its cuts.
    `first_factor` is as in `cut_stream`.
    """
    checks, rounds = checked_fibres(frame, count), itertools.count()
    failed: list[Fibres] = []
    found: list[Trial[tuple[int, int]]] = []  # for the rows and for the columns, with the worst entry
    missing_moments = max(_ENOUGH_MOMENTS - frame.rows.vanishing_moments, 0) if isinstance(frame.rows, LineBasis) else 0

    def inspect(kept: Coefficients, rest: Coefficients, norm: float) -> None:
        wanted = SAMPLING_SHARE * accuracy.allowed(norm) if accuracy.bounded else ERROR_PER_CUT * accuracy.threshold
        allowed = max(wanted, check_rounding(frame) * norm)
        found.clear()
        drawn = next(checks)
        for fibres, (error, worst) in zip(
            drawn, oracle.each(partial(unseen_error, oracle, (kept, rest)), drawn), strict=True
        ):
            found.append(Trial(worst, error, allowed))
            if not found[-1].met:
                failed.append(fibres)

    def attempt(factor: float) -> Trial[Approximation]:
        done = next(rounds)
        factor = float(np.clip(factor, _LARGEST_STEP**-done, _LEAST_STEP**-done)) * _LARGEST_STEP**-missing_moments
        source = prepare(failed, factor)
        pack = keeper_of(oracle.entries).packer(source)
        result = cut_stream(
            frame, source.produce, source.peaks, accuracy, inspect, source.costly, first_factor, source.mirror, pack
        )
        mismatch = max(trial.error for trial in found)
        total = float(np.hypot(result.error.total, max(mismatch, source.dropped.total)))
        scales = (result.error + source.dropped).scales + source.unexplained * mismatch
        return Trial(result._replace(error=Error.within(total, scales)), mismatch, found[0].allowed)

    result, error, allowed = refine(attempt, most=_ROUNDS)
    if error <= allowed:
        return result
    worst = max(found, key=lambda trial: trial.error).result
    raise CompressionError(
        f"sampling cannot reach the accuracy asked for: after {_ROUNDS} rounds, exact rows and columns still show a "
        f"relative error of about {error / max(result.coefficients.norm, error):.1e}, largest at entry {worst}. The "
        "entries are noisy, or have features that are scattered, not on a curve. Try a larger tol, add isolated "
        "entries to the form as a scipy.sparse matrix, or pass the dense matrix to nsform.compress."
        + (
            ""
            if frame.rows.scattered
            else " If the rows or columns carry rough weights or are out of order, give points=."
        )
    )


def check_rounding(frame: Frame) -> float:
    """What rounding alone shows on exact fibres, relative to the norm: a step down and up for each level and end."""
    return 2 * STEP_ROUNDING * (frame.depth + 2) * max(frame.rows.rounding, frame.columns.rounding)
