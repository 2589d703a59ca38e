"""The choice of a direct solver, the tests of what it made, and the verdict on whether an operator is singular."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._progress import Advance
from ..blocks.elimination import Breakdown
from ..blocks.tiles import tiles_of
from ..forms.accuracy import EPS
from ..forms.coefficients import Coefficients
from ..forms.form import Form
from ..forms.norm import Map, estimate_norm, length
from .operands import as_tol, scale_weights
from .solvers import MultiresolutionSolver, PivotedSolver

Solver = MultiresolutionSolver | PivotedSolver
SINGULAR_CONDITION = 0.1 / EPS  # a condition number that rounding alone can turn a singular operator into
_SINGLE_FROM = 1e-6  # the tol from which the factors are stored in float32


class Checked(NamedTuple):
    """A solver for a form over `unit`, and its condition number.

    `scaled_condition` is the one that matters for errors that are relative to each scale.
    """

    solver: Solver
    unit: float
    condition: float
    scaled_condition: float


def singular_error(condition: float = np.inf, error: float = 0.0) -> np.linalg.LinAlgError:
    cause = f" to within its own error of {error:.1e} (condition {condition:.1e})"
    return np.linalg.LinAlgError(
        f"the operator is singular{cause if condition < SINGULAR_CONDITION else ''}. If it is merely ill-conditioned, "
        "build it with a smaller tol. Otherwise add a multiple of the identity, or use nsform.pinv for least squares."
    )


def checked_factors(form: Form, tol: float, advance: Advance, lenient: bool = False) -> Checked:
    """The cheapest factorization that is seen to meet `tol`.

    A form that its own error could make singular is refused. If `lenient`, that is so only where a few singular
    values stand apart, as those of a null space do, and not where they fall off gradually.
    """
    form = form.to_nonstandard()
    norm, weights = form._coefficients.norm, scale_weights(form)
    if norm == 0:
        raise singular_error()
    unit = 2.0 ** round(math.log2(norm))
    operator, norm = form._coefficients.scaled(1 / unit), norm / unit
    # Factors as tight as the form must be able to tell whether it is singular. Looser ones need not.
    decisive, error = tol <= as_tol(form._accuracy, norm * unit), np.inf
    for solver in _candidates(operator, tol, weights, advance):
        forward, backward = inverse_maps(solver)
        with np.errstate(all="ignore"):
            error = _backward_error(operator, forward, backward) / norm
            condition = scaled = norm * estimate_norm(forward, backward, form.shape[0], steps=3)
        if not error <= max(3 * tol, 64 * EPS):
            continue
        if weights is not None and condition < SINGULAR_CONDITION:
            scaled = norm * _scaled_norm(form, weights, forward, backward)
        if decisive and scaled * error > 0.1 and error > max(form.error_estimate, 64 * EPS):
            continue
        doubt = scaled * form.error_estimate
        if condition >= SINGULAR_CONDITION or (doubt >= 1 and (not lenient or doubt * _gap(solver) < 0.01)):
            raise singular_error(condition, form.error_estimate)
        return Checked(solver, unit, condition, scaled)
    if not error < 1:
        raise singular_error()
    raise np.linalg.LinAlgError(
        f"even with pivoting, the factors have a relative error of {error:.1e}, above tol={tol:.1e}: the operator is "
        "probably singular. Try nsform.pinv, or a larger tol."
    )


def _candidates(operator: Coefficients, tol: float, weights: np.ndarray | None, advance: Advance) -> Iterator[Solver]:
    if _has_empty_line(operator):
        raise singular_error()
    if operator.frame.rows == operator.frame.columns:
        hermitian = _is_hermitian(operator, tol)
        for working in (tol, tol * 1e-4):
            try:
                dtype = np.float32 if working >= _SINGLE_FROM else np.float64
                yield MultiresolutionSolver.of(
                    operator, level_cuts(operator, working, weights), hermitian, dtype, advance
                )
            except Breakdown:
                break
    try:
        yield PivotedSolver.of(operator)
    except Breakdown:
        raise singular_error() from None


def _gap(solver: Solver) -> float:
    """The smallest singular value over the eighth smallest, roughly."""
    n = solver.frame.rows.n
    block = np.linalg.qr(solver.solve(np.random.default_rng(0).standard_normal((n, min(n, 8))), False))[0]
    values = np.linalg.svd(solver.solve(block, True), compute_uv=False)
    return float(values[-1] / values[0])


def _has_empty_line(operator: Coefficients) -> bool:
    """Whether some of the finest wavelets are dropped whole, as from a smooth kernel. That is singular."""
    pairs = zip(operator.packed.pattern(), operator.frame.scale(0), strict=True)
    return not all(np.bincount(index, minlength=scale.s.start)[tiles_of(scale.d)].all() for index, scale in pairs)


def level_cuts(operator: Coefficients, tol: float, weights: np.ndarray | None) -> np.ndarray:
    """The cuts of a `Reduction` whose error is about `tol`."""
    cut = max(tol * operator.frame.cut_factor / 10, EPS / 4)
    if weights is None:
        return np.full(operator.frame.depth + 1, cut)
    return np.append(cut * weights[:-1], max(cut / 100, EPS / 4) * weights[-1])


def _is_hermitian(operator: Coefficients, tol: float) -> bool:
    """Whether an operator of norm near 1 is Hermitian to about `tol`."""
    x = np.random.default_rng(0).standard_normal(operator.frame.rows.n)
    return length(operator.apply(x) - operator.adjoint.apply(x)) <= max(tol / 4, 16 * EPS) * length(x)


def inverse_maps(solver: Solver) -> tuple[Map, Map]:
    return lambda b: solver.solve(b[:, None], False)[:, 0], lambda b: solver.solve(b[:, None], True)[:, 0]


def refined(apply: Map, solve: Map) -> Map:
    """`solve` with iterative refinement, until that has converged or stalls."""

    def solution(b: np.ndarray) -> np.ndarray:
        x, before = solve(b), np.inf
        while True:
            x += (correction := solve(b - apply(x)))
            change = length(correction) / (length(x) or 1)
            if not 1e-8 < change < before / 2:
                return x
            before = change

    return solution


def _backward_error(operator: Coefficients, forward: Map, backward: Map) -> float:
    """The largest ``|A x - b| / |x|`` that a power iteration finds. It estimates ``|A - L D U|``."""
    v, errors = np.random.default_rng(1998).random(operator.frame.columns.n) - 0.5, []
    for apply, solve in [(operator.apply, forward), (operator.adjoint.apply, backward)] * 3:
        x = solve(b := apply(v / length(v)))
        v = b - apply(x)
        errors.append(length(v) / length(x) if b.any() else 0.0)
        if not errors[-1] > 0:
            break
    return float(np.max(errors))


def _scaled_norm(form: Form, weights: np.ndarray, forward: Map, backward: Map) -> float:
    """The norm of the inverse, once each scale of the operator is brought to the size of the finest."""
    rows, columns = form.row_basis, form.column_basis
    left, right = (np.repeat(np.sqrt(weights[[*range(b.levels), -1]]), b.sizes) for b in (columns, rows))
    return estimate_norm(
        lambda c: left * columns.matvec(forward(rows.rmatvec(right * c))),
        lambda c: right * rows.matvec(backward(columns.rmatvec(left * c))),
        rows.n,
        steps=3,
    )
