"""Factor once, solve many times."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.linalg import LinAlgWarning
from scipy.sparse.linalg import LinearOperator

from .._errors import warn
from .._inputs import is_sparse, numeric_array, require_finite, result_dtype
from .._memory import format_bytes
from .._progress import progress_bar
from ..bases.basis import map_columns
from ..forms.accuracy import EPS, TIGHTEST_TOL, Accuracy
from ..forms.form import Form
from .operands import as_tol, require_form
from .selection import Solver, checked_factors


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

    def __matmul__(self, other: Any) -> NoReturn:
        raise TypeError("a Factorization is not an operator: use F.solve(b), or F.inverse @ b")

    def __repr__(self) -> str:
        return (
            f"<{self.shape[0]}x{self.shape[1]} Factorization with dtype={self.dtype} in {format_bytes(self.nbytes)}, "
            f"condition number about {self.condition_estimate:.1e}>"
        )


class _Inverse(LinearOperator):
    def __init__(self, factorization: Factorization) -> None:
        super().__init__(factorization.dtype, factorization.shape)
        self._factorization = factorization

    def _matmat(self, x: Any) -> np.ndarray:
        return map_columns(lambda columns: self._factorization._solve(columns, "N"), x)

    def _rmatmat(self, x: Any) -> np.ndarray:
        return map_columns(lambda columns: self._factorization._solve(columns, "H"), x)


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
        If A is singular to rounding, or has a null space to within its own error.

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
    working = as_tol(accuracy, form._coefficients.norm)
    with progress_bar(progress, "factorize", 1.1) as advance:
        checked = checked_factors(form, working, advance, lenient=True)
    lost = checked.condition * max(working, form.error_estimate)
    if tol is None and form.error_estimate < TIGHTEST_TOL:  # exact, so only the factors err, and scale by scale
        lost = checked.scaled_condition * working + checked.condition * EPS
    if lost >= 1:
        warn(
            f"the condition number is about {checked.condition:.1e}, so at tol={working:.1e} a solution has a small "
            "residual but may have no correct digit. Build and factorize it with a smaller tol, or regularise it.",
            LinAlgWarning,
        )
    return Factorization(checked.solver, checked.unit, form.dtype, checked.condition)


def solve(A: Form, b: Any, *, tol: float | None = None, threshold: float | None = None) -> np.ndarray:
    """Solve ``A x = b``. This is ``factorize(A).solve(b)``: keep the factorization to solve again.

    Examples
    --------
    >>> import nsform
    >>> nsform.solve(nsform.compress([[2, 0], [1, 1]]), [2, 3])
    array([1., 2.])
    """
    return factorize(A, tol=tol, threshold=threshold).solve(b)
