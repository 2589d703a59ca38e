"""Factor once, solve many times: the choice of solver, and the checks of what it made."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning
from scipy.sparse.linalg import LinearOperator

from .._errors import warn
from .._inputs import is_sparse, numeric_array, require_finite, result_dtype
from .._memory import format_bytes
from .._progress import Advance, progress_bar
from ..bases.basis import map_columns
from ..blocks.elimination import Breakdown
from ..forms.accuracy import EPS, Accuracy
from ..forms.coefficients import Coefficients
from ..forms.form import Form
from ..forms.norm import Map, estimate_norm, length
from .operands import as_tol, require_form, scale_weights
from .reduction import tiles_of
from .solvers import MultiresolutionSolver, PivotedSolver

Solver = MultiresolutionSolver | PivotedSolver
SINGULAR_CONDITION = 0.1 / EPS  # a condition number that rounding alone can turn a singular operator into
_SINGLE_FROM = 1e-6  # the tol from which the factors are stored in float32


class SlogdetResult(NamedTuple):
    """``det = sign * exp(logabsdet)``, as in `numpy.linalg.slogdet`."""

    sign: Any
    logabsdet: float


class Factorization:
    """The factors of a square form, made by `factorize`.

    Attributes
    ----------
    shape, dtype
        Those of the form.
    condition_estimate : float
        An estimate of the 2-norm condition number, from below.
    """

    def __init__(self, solver: Solver, unit: float, dtype: np.dtype, condition_estimate: float) -> None:
        self._solver, self._unit = solver, unit  # the solver is for the operator over `unit`
        self.shape, self.dtype, self.condition_estimate = solver.frame.shape, dtype, condition_estimate

    @property
    def nbytes(self) -> int:
        """The bytes that the factors take."""
        return self._solver.nbytes

    @property
    def inverse(self) -> LinearOperator:
        """The inverse as a `LinearOperator`, with an adjoint. It can be ``M=`` in scipy's solvers."""
        return _Inverse(self)

    def solve(self, b: Any, trans: str = "N") -> np.ndarray:
        """Solve ``A x = b`` for a vector or for the columns of a matrix.

        ``trans="T"`` solves with the transpose of A, and ``"H"`` with its adjoint.
        """
        if trans not in ("N", "T", "H"):
            raise ValueError(f"trans must be 'N', 'T' or 'H', not {trans!r}")
        b = b if is_sparse(b) else numeric_array(b, "b")
        if b.ndim not in (1, 2) or b.shape[0] != self.shape[0]:
            raise ValueError(f"b must have shape ({self.shape[0]},) or ({self.shape[0]}, k), not {b.shape}")
        x = map_columns(lambda columns: self._solve(columns, trans), b if b.ndim == 2 else b[:, None])
        return x.reshape(b.shape)

    def _solve(self, b: np.ndarray, trans: str) -> np.ndarray:
        require_finite(b if b.shape[1] != 1 else b[:, 0], "the right-hand side")
        x = self._solver.solve(b.conj() if trans == "T" else b, trans != "N")
        x /= self._unit
        return (x.conj() if trans == "T" else x).astype(result_dtype(self.dtype, b.dtype), copy=False)

    def slogdet(self) -> SlogdetResult:
        """The sign of the determinant, complex for a complex form, and the logarithm of its absolute value."""
        solver = self._solver
        sign = np.exp(1j * solver.log_determinant.imag)
        return SlogdetResult(
            sign if self.dtype.kind == "c" else np.sign(sign.real),
            np.float64(solver.log_determinant.real + self.shape[0] * math.log(self._unit)),
        )

    def __repr__(self) -> str:
        return (
            f"<{self.shape[0]}x{self.shape[1]} Factorization with dtype={self.dtype} in {format_bytes(self.nbytes)}, "
            f"condition number about {self.condition_estimate:.1e}>"
        )


class _Inverse(LinearOperator):
    def __init__(self, factorization: Factorization) -> None:
        super().__init__(factorization.dtype, factorization.shape)
        self.factorization = factorization

    def _matmat(self, x: Any) -> np.ndarray:
        return map_columns(lambda columns: self.factorization._solve(columns, "N"), x)

    def _rmatmat(self, x: Any) -> np.ndarray:
        return map_columns(lambda columns: self.factorization._solve(columns, "H"), x)


def factorize(
    A: Form, *, tol: float | None = None, threshold: float | None = None, progress: bool = False
) -> Factorization:
    """Factor a square form in O(N), to solve with it and to take its determinant.

    The wavelet unknowns are eliminated scale by scale, with half the work if A is Hermitian. The factors are
    then tested, so that solutions meet ``norm(A x - b) <= 10 * tol * norm(A) * norm(x)``. If they fail,
    because a wavelet block is ill-conditioned, A is factored again more accurately, and last with pivoting.

    Parameters
    ----------
    A : NonStandardForm or StandardForm
    tol, threshold : float, optional
        The accuracy of the factors. The default is A's own. A loose one makes a cheap preconditioner.
    progress : bool
        Show a progress bar.

    Raises
    ------
    numpy.linalg.LinAlgError
        If A is singular, or so near to it that its own error could make it so.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If the condition number exceeds 1 / tol, so that a solution may have no correct digit.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> A = nsform.from_entries(lambda i, j: 1 / (i - j), 5000, diagonal=1)
    >>> F = nsform.factorize(A)
    >>> np.allclose(A @ F.solve(np.ones(5000)), 1)
    True
    """
    form = require_form(A, "factorize", square=True)
    accuracy = Accuracy.requested(tol, threshold, form._accuracy)
    tol = as_tol(accuracy, form._coefficients.norm)
    with progress_bar(progress, "factorize", 1.1) as advance:
        factorization = checked_factors(form, tol, advance).factorization
    if factorization.condition_estimate * tol >= 1:
        warn(
            f"the condition number is about {factorization.condition_estimate:.1e}, so at tol={tol:.1e} a solution "
            "has a small residual but may have no correct digit. Build and factorize the form with a smaller tol, "
            "or regularise the operator.",
            LinAlgWarning,
        )
    return factorization


def solve(A: Form, b: Any, *, tol: float | None = None, threshold: float | None = None) -> np.ndarray:
    """Solve ``A x = b``. This is ``factorize(A).solve(b)``: keep the factorization to solve again.

    Examples
    --------
    >>> import nsform
    >>> nsform.solve(nsform.compress([[2, 0], [1, 1]]), [2, 3])
    array([1., 2.])
    """
    return factorize(A, tol=tol, threshold=threshold).solve(b)


class Checked(NamedTuple):
    """A factorization, and the condition number that matters for errors that are relative to each scale."""

    factorization: Factorization
    scaled_condition: float


def singular_error(condition: float = np.inf, error: float = 0.0) -> np.linalg.LinAlgError:
    cause = (
        ""
        if condition >= SINGULAR_CONDITION
        else f" to within its own error of {error:.1e} (condition {condition:.1e})"
    )
    return np.linalg.LinAlgError(
        f"the operator is singular{cause}. Use nsform.pinv for a least-squares solution, add a multiple of the "
        "identity, or, if it is merely ill-conditioned, build it with a smaller tol."
    )


def checked_factors(form: Form, tol: float, advance: Advance) -> Checked:
    """The cheapest factorization that is seen to meet `tol`."""
    form = form.to_nonstandard()
    norm, weights = form._coefficients.norm, scale_weights(form)
    if norm == 0:
        raise singular_error()
    unit = 2.0 ** round(math.log2(norm))
    operator, norm = Coefficients(form._frame, form._coefficients.packed.scaled(1 / unit)), norm / unit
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
        if condition >= SINGULAR_CONDITION or scaled * form.error_estimate >= 1:
            raise singular_error(condition, form.error_estimate)
        return Checked(Factorization(solver, unit, form.dtype, condition), scaled)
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
        hermitian = is_hermitian(operator, tol)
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


def is_hermitian(operator: Coefficients, tol: float) -> bool:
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
