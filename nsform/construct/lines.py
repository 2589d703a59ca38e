"""Exact rows and columns: they show the sampler where to start, and then check its result."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import CompressionError
from ..blocks.packed import Piece
from ..forms.accuracy import EPS, ERROR_PER_CUT, Accuracy, Approximation, cut_to_accuracy
from ..forms.coefficients import Coefficients
from ..forms.frame import Frame
from .oracle import Oracle

_ATTEMPTS = 3
_UNSEEN_SHARE = 0.3  # of tol, for what sampling missed or got wrong


@dataclass(frozen=True, eq=False)
class Lines:
    """Some whole rows (axis 0) or columns (axis 1) of the matrix."""

    axis: int
    indices: np.ndarray

    def values(self, oracle: Oracle) -> np.ndarray:
        """One line a column."""
        everything = np.arange(oracle.shape[1 - self.axis])
        return (
            oracle.block(everything, self.indices) if self.axis else oracle.block(self.indices, everything).T
        )

    def by_scale(self, frame: Frame, values: np.ndarray) -> list[np.ndarray]:
        """The wavelet coefficients of lines like these on each scale, and their coarsest scaling coefficients."""
        basis = frame.rows if self.axis else frame.columns
        return np.split(basis.matmat(values), np.cumsum(basis.sizes)[:-1])


def draw_lines(shape: tuple[int, int], rng: np.random.Generator, count: int) -> Iterator[Lines]:
    """`count` rows and as many columns, in eights: the first, the last, and one from each equal part."""
    for axis, size in enumerate(shape):
        inner = (np.arange(count - 2) + rng.random(count - 2)) * size / max(count - 2, 1)
        indices = np.r_[0, inner.astype(int), size - 1]
        groups = -(-count // 8)
        yield from (Lines(axis, indices[k::groups]) for k in range(groups))


def unseen_error(
    oracle: Oracle, parts: Sequence[Coefficients], lines: Lines
) -> tuple[float, tuple[int, int]]:
    """The 2-norm error of a sum of forms, if all lines are like these. Also returns the worst entry."""
    frame, count = parts[0].frame, lines.indices.size
    units = np.zeros((frame.shape[lines.axis], count))
    units[lines.indices, np.arange(count)] = 1
    errors = lines.values(oracle)
    for part in parts:
        errors = errors - (part if lines.axis else part.transposed()).apply(units)
    sizes = np.abs(errors)
    along, line = np.unravel_index(np.argmax(sizes), sizes.shape)
    worst = (int(along), int(lines.indices[line])) if lines.axis else (int(lines.indices[line]), int(along))
    if (peak := sizes[along, line]) == 0:
        return 0.0, worst
    errors /= peak
    # An error on scale j is shared by 2**j neighbouring lines. This is Schur's test on that scale's block.
    scales, ratio = lines.by_scale(frame, errors), len(units) / len(errors)
    local = max(np.abs(d).sum(axis=0).max() * np.sqrt(ratio * 2.0**j) for j, d in enumerate(scales))
    # An error that most lines have in common has a norm that grows with their number.
    gram = np.abs(errors.conj().T @ errors)
    common = np.median(np.sort(gram / np.sqrt(np.maximum(gram.diagonal(), EPS)), axis=0)[:-1], axis=0).max()
    return float(peak * max(local, common * np.sqrt(len(units)) * (count > 2))), worst


def checked(
    sample: Callable[[Sequence[Lines], float], list[Piece]],
    oracle: Oracle,
    frame: Frame,
    accuracy: Accuracy,
    count: int,
) -> Approximation:
    """Sample, cut, and compare with `count` fresh rows and columns. On a mismatch, sample again more finely.

    ``sample(lines, factor)`` gets the lines that have shown a mismatch, and a factor for its cuts.
    """
    rng = np.random.default_rng(1991)
    failed: list[Lines] = []
    for attempt in range(_ATTEMPTS):
        result, rest = cut_to_accuracy(frame, sample(failed, 16.0**-attempt), accuracy)
        norm = result.coefficients.norm
        if accuracy.tol is None:
            allowed = 4 * ERROR_PER_CUT * accuracy.threshold + 1e-13 * norm
        else:
            allowed = max(_UNSEEN_SHARE * accuracy.tol, 128 * EPS) * norm
        parts = (result.coefficients, rest)
        errors = {lines: unseen_error(oracle, parts, lines) for lines in draw_lines(frame.shape, rng, count)}
        error, worst = max(errors.values())
        if error <= allowed:
            return result._replace(error=float(np.hypot(result.error, error)))
        failed += [lines for lines in errors if errors[lines][0] > allowed]
        del result, rest, parts
    raise CompressionError(
        f"sampling cannot reach the accuracy asked for: after {_ATTEMPTS} rounds, exact rows and columns still show a "
        f"relative error of about {error / max(norm, error):.1e}, largest at entry {worst}. The entries are noisy, or "
        "have features that are scattered, not on a line. Try a larger tol, add isolated entries to the form as a "
        "scipy.sparse matrix, or pass the dense matrix to nsform.compress."
    )
