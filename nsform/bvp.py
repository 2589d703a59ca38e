"""Two-point boundary-value problems, ``-(p u')' + q u + K u = f``, and their Green's functions.

The scheme is conservative differences on a uniform grid, which are symmetric and of second order. A Dirichlet
end lies one step from the nearest unknown. A Neumann or Robin end lies half a step from it, on a cell face.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgWarning

from ._caching import cached_property
from ._errors import warn
from ._inputs import dense_operand, numeric_array, require_finite, whole_number, widened
from ._memory import metered, require_memory
from ._progress import no_progress
from .bases.periodic import can_halve
from .construct.options import Options
from .construct.scaling import equilibrated_matrix
from .forms.accuracy import DEFAULT_TOL, NEGLIGIBLE, SINGULAR_CONDITION
from .forms.contents import Contents
from .forms.form import Form, contents_of
from .forms.kinds import NonStandardForm
from .forms.norm import estimate_norm
from .forms.telescope import sparse_operand
from .linalg.factored import factor_form
from .linalg.factorization import warn_of_lost_digits
from .linalg.inverse import inv
from .linalg.operands import square_contents
from .linalg.selection import refined
from .linalg.superlu import superlu

__all__ = ["Dirichlet", "Neumann", "Problem", "Robin"]

_UNKNOWN_BYTES = 200  # the grid, the coefficients, the banded matrix and its factors


class _Condition:
    """``a u + b u' = value`` at one end."""

    a: complex
    b: complex
    value: complex

    def __post_init__(self) -> None:
        if not all(isinstance(x, numbers.Number) and np.isfinite(complex(x)) for x in (self.a, self.b, self.value)):
            raise ValueError(f"{self} must hold finite numbers")
        if self.a == self.b == 0:
            raise ValueError("a Robin condition needs a or b to be non-zero")


@dataclass(frozen=True)
class Dirichlet(_Condition):
    """``u = value`` at one end."""

    a, b = 1, 0
    value: complex = 0


@dataclass(frozen=True)
class Neumann(_Condition):
    """``u' = value`` at one end. The derivative is d/dx at both ends, not the outward one."""

    a, b = 0, 1
    value: complex = 0


@dataclass(frozen=True)
class Robin(_Condition):
    """``a u + b u' = value`` at one end. The derivative is d/dx at both ends, not the outward one."""

    a: complex
    b: complex
    value: complex = 0


_ZERO = Dirichlet(0)


def _gap(end: _Condition) -> float:
    """How many steps an end lies from its unknown."""
    return 1 / 2 if end.b else 1.0


class Problem:
    """The problem ``-(p u')' + q u + K u = f`` on an interval, with n unknowns.

    Parameters
    ----------
    n : int
        The number of unknowns. They lie at `x`.
    interval : (float, float)
    p, q : number, array of shape (n,), or function of x
        Arrays hold the values at `x`. p is real and of one sign. It may be 0 throughout, which leaves
        ``q u + K u = f`` with nothing to impose at the ends.
    left, right : Dirichlet, Neumann or Robin
    nonlocal_term : form of shape (n, n), optional
        K. It acts on the values at `x`, so it includes its own quadrature weights.
    periodic : bool
        Replaces both end conditions.
    basis : WaveletBasis, optional
        The basis of `operator` and `green`. The default is that of K, or else that of the other constructors.

    Attributes
    ----------
    x : array of shape (n,)
    spacing : float

    Examples
    --------
    >>> import numpy as np
    >>> from nsform.bvp import Neumann, Problem
    >>> problem = Problem(1000, right=Neumann(0))  # -u'' = 2, u(0) = 0, u'(1) = 0
    >>> np.allclose(problem.solve(2), problem.x * (2 - problem.x), atol=1e-6)
    True
    """

    @metered
    def __init__(
        self,
        n: int,
        interval: tuple[float, float] = (0, 1),
        p: Any = 1.0,
        q: Any = 0.0,
        left: _Condition = _ZERO,
        right: _Condition = _ZERO,
        nonlocal_term: Form | None = None,
        *,
        periodic: bool = False,
        basis: Any = None,
    ) -> None:
        n = whole_number(n, "n", 1)
        require_memory(_UNKNOWN_BYTES * n, f"A problem with {n} unknowns", "Try fewer")
        if np.shape(interval) != (2,) or not -np.inf < interval[0] < interval[1] < np.inf:
            raise ValueError(f"interval must be two finite numbers in increasing order, not {interval!r}")
        if not (isinstance(left, _Condition) and isinstance(right, _Condition)):
            raise TypeError(f"left and right must be Dirichlet, Neumann or Robin conditions, not {left!r}, {right!r}")
        if periodic and (left, right) != (_ZERO, _ZERO):
            raise ValueError("periodic=True replaces both end conditions, so give neither left nor right")
        if nonlocal_term is not None:
            square_contents(nonlocal_term, "nonlocal_term", one_basis=True)
            nonlocal_term = nonlocal_term.to_nonstandard()
            if nonlocal_term.shape != (n, n):
                raise ValueError(f"nonlocal_term must have shape ({n}, {n}), not {nonlocal_term.shape}")
            if basis is not None and basis != nonlocal_term.basis:
                raise ValueError("basis must be that of nonlocal_term; leave it out")
            basis = nonlocal_term.basis
        self._nonlocal, self._basis, self._periodic = nonlocal_term, basis, periodic

        gaps = (0.0, 1.0) if periodic else (_gap(left), _gap(right))
        self.spacing = (interval[1] - interval[0]) / (n - 1 + sum(gaps))
        self.x = interval[0] + self.spacing * (gaps[0] + np.arange(n))
        self.x.flags.writeable = False
        self._p, self._q = self._on_faces(p, interval), _sampled(q, self.x, "q")
        self._local, self._source = self._discretise(left, right)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, x=state["x"].view())
        self.x.flags.writeable = False

    def _on_faces(self, p: Any, interval: tuple[float, float]) -> np.ndarray:
        """p half a step before each unknown, and after the last."""
        nodes = _sampled(p, self.x, "p")
        if callable(p):
            places = np.clip(np.append(self.x, self.x[-1] + self.spacing) - self.spacing / 2, *interval)
            faces = _sampled(p, places, "p")
        else:
            with np.errstate(all="ignore"):  # harmonic means, and beyond the ends a constant ratio
                faces = np.nan_to_num(2 / (1 / np.roll(nodes, 1) + 1 / nodes))[np.r_[: nodes.size, 0]]
                if not self._periodic:
                    ratios = nodes[[0, -1]] / nodes.take([1, nodes.size - 2], mode="clip")
                    faces[[0, -1]] = nodes[[0, -1]] * np.nan_to_num(np.sqrt(ratios))
        if self._periodic:
            faces[0] = faces[-1]
        inside = np.r_[nodes, faces[1:-1]]
        one_sign = inside.dtype.kind != "c" and np.all(inside * inside[0] > 0) and np.all(faces * inside[0] >= 0)
        if inside.any() and not one_sign:
            raise ValueError(
                "p must be real and keep one sign. Where it vanishes or changes sign the problem is ill-posed: "
                "split the interval there."
            )
        return faces

    def _discretise(self, left: _Condition, right: _Condition) -> tuple[sp.csc_array, np.ndarray]:
        """The local part of the operator, and what the end conditions add to f."""
        n, h = self.x.size, self.spacing
        conductance, index = self._p / h**2, np.arange(n)
        links = index if self._periodic else index[1:]  # face k lies between unknowns k - 1 and k
        ends = np.zeros((2, 2), np.result_type(*(x for end in (left, right) for x in (end.a, end.b, end.value)), float))
        for k, (end, outward) in enumerate([] if self._periodic else [(left, -1), (right, 1)]):
            # Between the end and its unknown, the outward slope is (value - a u) / (a gap + outward b).
            scale = end.a * h * _gap(end) + outward * end.b
            if scale == 0:
                raise ValueError(f"{end} has a boundary layer of half a step, which this grid cannot resolve: raise n")
            if self._p[-k] == 0 and (end.value != 0 or (end.a != 0 and self._p.any())):
                raise ValueError(f"p vanishes at the {('left', 'right')[k]} end, so {end} cannot be imposed there")
            ends[:, k] = np.array([end.a, end.value]) * self._p[-k] / (h * scale)
        difference = sp.eye_array(n, format="csr")[links] - sp.eye_array(n, format="csr")[links - 1]
        diagonal, source = self._q + 0 * ends[0, 0], np.zeros(n, ends.dtype)
        np.add.at(diagonal, [0, -1], ends[0])
        np.add.at(source, [0, -1], ends[1])
        diagonal = diagonal if diagonal.imag.any() else diagonal.real
        local = difference.T @ sp.diags_array(conductance[links]) @ difference + sp.diags_array(diagonal)
        self._anchored = bool(diagonal.any())
        return local.tocsc(), source

    @cached_property
    def operator(self) -> Form:
        """The left-hand side with zero end data, as a form. Its local part is exact to rounding."""
        if self._nonlocal is not None:
            return self._nonlocal + self._local if self._local.count_nonzero() else self._nonlocal
        n = self.x.size
        boundary = "periodic" if self._periodic and can_halve(n) and self._basis is None else None
        options = Options(boundary=boundary, basis=self._basis)
        accuracy = options.accuracy(self._local.dtype)
        frame = options.frame((n, n), accuracy)
        core, outside = equilibrated_matrix(self._local.tocoo(), frame, accuracy, lambda m, _: sparse_operand(m, frame))
        return NonStandardForm(Contents(core, accuracy, self._local.dtype, outside=outside))

    @metered
    def solve(self, f: Any) -> np.ndarray:
        """The solution at `x`, for f a number, an array of shape (n,) or (n, k), or a function of x.

        The first call factors the problem in O(N): as a banded matrix if it is local, and else as a form.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the problem has no unique solution.
        """
        f = f if callable(f) else dense_operand(f, "f")
        columns = not callable(f) and f.ndim == 2
        sides = f.T if columns else [f]
        solutions = [self._solver(_sampled(side, self.x, "f") + self._source) for side in sides]
        return np.reshape(solutions, (-1, self.x.size)).T if columns else solutions[0]

    @metered
    def green(self, tol: float = DEFAULT_TOL, *, progress: bool = False) -> Form:
        """The Green's function as a form, in O(N): the inverse of `operator`, to `tol`.

        ``green() @ f`` solves the problem with zero end data, so entry (i, j) is ``spacing * G(x[i], x[j])``.
        Rounding limits the relative accuracy to about ``eps * n**2``.
        """
        if self._nonlocal is None:
            self._solver  # noqa: B018 (it says why a problem is ill-posed)
        return inv(self.operator, tol=tol, progress=progress)

    @cached_property
    def _solver(self) -> Callable[[np.ndarray], np.ndarray]:
        if self._nonlocal is None:
            return self._banded_solver()
        contents = contents_of(self.operator, "Problem")
        factored, _, found = factor_form(contents, contents.accuracy, None, no_progress, loosest=DEFAULT_TOL)
        warn_of_lost_digits(found.inverse_error, factored.condition, contents.relative_error)
        return refined(
            contents.apply, factored.solve, NEGLIGIBLE * min(contents.accuracy.relative(contents.norm), DEFAULT_TOL)
        )

    def _banded_solver(self) -> Callable[[np.ndarray], np.ndarray]:
        if not self._anchored:
            raise np.linalg.LinAlgError(
                "the problem is singular: with q = 0 and Neumann or periodic ends, any constant can be added to a "
                "solution. Fix one end by Dirichlet or Robin, give q, or use nsform.pinv(problem.operator)."
            )
        lu, smallest = superlu(self._local, permc_spec="NATURAL"), 0.0
        if lu is not None:
            smallest = 1 / estimate_norm(lu.solve, lambda b: lu.solve(b, "H"), self.x.size, steps=2)
        if not smallest * SINGULAR_CONDITION > abs(self._local).max():
            raise np.linalg.LinAlgError(
                "the problem is singular: it has a solution other than 0 for f = 0 and zero end data. Change q or "
                "the end conditions, or use nsform.pinv(problem.operator)."
            )
        if self._p.any():  # the scheme moves an eigenvalue of size w by about (w h)**2 / (12 p)
            p = np.abs(self._p[1:] + self._p[:-1]) / 2
            shift = np.max(np.minimum(self._q.real * np.sign(self._p.sum()), 0) ** 2 / p) * self.spacing**2 / 12
            if smallest < 2 * shift:
                warn(
                    "the problem is resonant, as far as this grid can tell, so the solution may have no correct "
                    "digit. Raise n; if the warning stays, the problem is ill-posed.",
                    LinAlgWarning,
                )
        return lambda b: lu.solve(b.real) + 1j * lu.solve(b.imag) if b.dtype.kind == "c" else lu.solve(b)


def _sampled(values: Any, x: np.ndarray, name: str) -> np.ndarray:
    """A number, an array or a function of x, as a new array like x."""
    array = numeric_array(values(x.copy()) if callable(values) else values, name)
    if array.shape not in ((), x.shape):
        raise ValueError(f"{name} must be a number, or give one for each of {x.size} points, not shape {array.shape}")
    require_finite(array, name)
    return np.full(x.shape, widened(array))
