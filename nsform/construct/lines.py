"""Exact rows and columns: they show the sampler where to start, and then check its result."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import CompressionError
from ..bases.transform import workspace
from ..bases.wavelet import LineBasis
from ..blocks.stencil import Piece
from ..forms.accuracy import EPS, ERROR_PER_CUT, Accuracy
from ..forms.addition import add_packed
from ..forms.coefficients import Coefficients
from ..forms.cutting import cut_stream
from ..forms.error import Approximation, Error
from ..forms.frame import Frame
from ..forms.norm import vector_norm
from .oracle import Oracle

_ATTEMPTS = 3
_UNSEEN_SHARE = 0.25  # of tol, for what sampling missed or got wrong


class Source(NamedTuple):
    """The arguments of `cut_stream`."""

    produce: Callable[[], Iterable[Piece]]
    sizes: np.ndarray
    costly: bool = False


class Lines(NamedTuple):
    """Some whole rows (axis 0) or columns (axis 1) of the matrix."""

    axis: int
    indices: np.ndarray

    def in_order_of(self, frame: Frame) -> Lines:
        """The lines at these places in the basis's own order, so that they spread over scattered points."""
        order = (frame.columns if self.axis else frame.rows).order
        return self if order is None else Lines(self.axis, order[self.indices])

    def sharing(self, frame: Frame, index: int) -> np.ndarray:
        """For each scale, how many lines lie under a function that lies over this one.

        That is 2**j, but fewer at the ends, and among scattered points an outlier has functions to itself.
        """
        basis, scales = frame.columns if self.axis else frame.rows, np.arange(frame.depth + 1)
        if not basis.scattered and 0 < index < basis.n - 1:
            return 2.0**scales
        squares = basis.forward(np.eye(1, basis.n, index)[0]) ** 2
        on_each = [part.sum() for part in basis.by_scale(squares)]
        weights = np.cumsum(on_each[::-1])[::-1] * 2.0 ** np.arange(basis.levels + 1)  # near 1 for most points
        return 2.0**scales / np.maximum(weights, 1).take(scales, mode="clip")

    def by_scale(self, frame: Frame, line: np.ndarray) -> list[np.ndarray]:
        """The sizes of one line's wavelet coefficients on each scale, and then of its scaling coefficients."""
        basis = frame.rows if self.axis else frame.columns
        return basis.by_scale(np.abs(basis.forward(line)))


def draw_lines(shape: tuple[int, int], rng: np.random.Generator, count: int) -> Iterator[Lines]:
    """`count` rows, and as many columns: the first, the last, and one from each of some equal parts."""
    for axis, size in enumerate(shape):
        inner = (np.arange(count - 2) + rng.random(count - 2)) * size / max(count - 2, 1)
        yield Lines(axis, np.r_[0, inner.astype(int), size - 1])


def _line_errors(oracle: Oracle, parts: Sequence[Coefficients], lines: Lines) -> tuple[np.ndarray, list[float]]:
    """The exact lines less those of a sum of forms, and their lengths."""
    parts = [part if lines.axis else part.transposed() for part in parts]
    basis, unit = parts[0].frame.columns, np.zeros(oracle.shape[lines.axis])
    if lines.indices.size > 2:  # for fewer, picking out the tiles costs more than it saves
        unit[lines.indices] = 1 + np.sin(lines.indices) / 2
        basis.analyse(unit, work := workspace(basis.extent))
        met = (work != 0).view(np.uint64) != 0  # the tiles in which `unit` has a coefficient
        few = (part.packed.restricted(lambda _, col: met[col]) for part in parts)
        parts = [Coefficients(parts[0].frame, add_packed(*few))]
    errors = oracle.lines(*lines)
    lengths = [vector_norm(line) for line in errors]
    for error, index in zip(errors, lines.indices, strict=True):
        unit[lines.indices] = lines.indices == index
        for part in parts:
            error -= part.apply(unit)
    return errors, lengths


def unseen_error(oracle: Oracle, parts: Sequence[Coefficients], lines: Lines) -> tuple[float, tuple[int, int]]:
    """The 2-norm error of a sum of forms, if all lines are like these. Also returns the worst entry."""
    (errors, lengths), count = _line_errors(oracle, parts, lines), oracle.shape[lines.axis]
    peak, index, along = max(
        (abs(error[at := int(np.abs(error).argmax())]), int(index), at)
        for error, index in zip(errors, lines.indices, strict=True)
    )
    worst = (along, index) if lines.axis else (index, along)
    if peak == 0:
        return 0.0, worst
    errors /= peak
    frame = parts[0].frame
    # An error on scale j is shared by neighbouring lines. This is Schur's test on that scale's block.
    # It leaves out rounding errors, which have random signs and do not add up as it assumes.
    local = max(
        d.sum(where=d * peak > EPS * size) * np.sqrt(sharing * count / error.size)
        for error, index, size in zip(errors, lines.indices, lengths, strict=True)
        for sharing, d in zip(lines.sharing(frame, index), lines.by_scale(frame, error), strict=False)
    )
    # An error that most lines have in common has a norm that grows with their number.
    gram = np.abs(errors @ errors.conj().T)
    shared = np.sort(gram / np.sqrt(np.maximum(gram.diagonal(), EPS)), axis=0)[:-1]
    common = np.median(shared, axis=0).max() * np.sqrt(count) if len(errors) > 2 else 0.0
    return float(peak * max(local, common)), worst


def checked(
    prepare: Callable[[Sequence[Lines], float], Source],
    oracle: Oracle,
    frame: Frame,
    accuracy: Accuracy,
    count: int,
    caution: float = 1.0,
) -> Approximation:
    """Sample, cut, and compare with `count` fresh rows and columns. On a mismatch, sample again more finely.

    ``prepare(lines, factor)`` gets the lines that have shown a mismatch, and a factor for its cuts.
    `caution` is as in `cut_stream`.
    """
    rng = np.random.default_rng(1991)
    failed: list[Lines] = []
    found: list[tuple[float, tuple[int, int]]] = []

    def inspect(kept: Coefficients, rest: Coefficients, norm: float) -> None:
        if accuracy.tol is None:
            allowed = ERROR_PER_CUT * accuracy.threshold + 1e-13 * norm
        else:
            allowed = max(_UNSEEN_SHARE * accuracy.tol, 32 * EPS * (frame.depth + 2)) * norm  # the check rounds too
        found.clear()
        for lines in (drawn.in_order_of(frame) for drawn in draw_lines(frame.shape, rng, count)):
            found.append(unseen_error(oracle, (kept, rest), lines))
            if found[-1][0] > allowed:
                failed.append(lines)

    # With few vanishing moments, the coefficients below a cut die out so slowly that they add up to far more.
    head_start = max(4 - frame.rows.vanishing_moments, 0) if isinstance(frame.rows, LineBasis) else 0
    for attempt in range(_ATTEMPTS):
        failures = len(failed)
        source = prepare(failed, 16.0 ** -(attempt + head_start))
        result = cut_stream(frame, source.produce, source.sizes, accuracy, inspect, source.costly, 1 / caution)
        error, worst = max(found)
        if len(failed) == failures:
            total = float(np.hypot(result.error.total, error))
            return result._replace(error=Error.within(total, result.error.scales + error))
        norm = result.coefficients.norm
        del result
    raise CompressionError(
        f"sampling cannot reach the accuracy asked for: after {_ATTEMPTS} rounds, exact rows and columns still show a "
        f"relative error of about {error / max(norm, error):.1e}, largest at entry {worst}. The entries are noisy, or "
        "have features that are scattered, not on a line. Try a larger tol, add isolated entries to the form as a "
        "scipy.sparse matrix, or pass the dense matrix to nsform.compress."
    )
