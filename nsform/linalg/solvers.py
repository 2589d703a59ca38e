"""The two direct solvers behind `factorize`. Both take an operator whose norm is near 1."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import DTypeLike
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._memory import require_memory
from .._progress import Advance
from ..bases.basis import Basis
from ..bases.transform import workspace
from ..blocks.elimination import Breakdown, Factors
from ..forms.coefficients import Coefficients
from ..forms.frame import Frame
from .reduction import Reduction

_TOGETHER = 8  # right-hand sides for one pass over the factors
_BYTES_PER_ENTRY = 150  # what SuperLU's factors take, roughly, for each entry of the extended system


def _log_product(factors: np.ndarray, exchanges: int) -> complex:
    return complex(np.log(factors.astype(complex)).sum() + 1j * np.pi * (exchanges % 2))


@dataclass(frozen=True, eq=False)
class MultiresolutionSolver:
    """The factors of each scale, and the LU factorization of the dense block on the coordinates `remaining`.

    The rows and the columns are in the same basis, so the determinant is that of the factors.
    """

    frame: Frame
    levels: list[Factors]
    remaining: np.ndarray
    lu: np.ndarray
    exchanges: np.ndarray
    log_determinant: complex

    @classmethod
    def of(
        cls, operator: Coefficients, cuts: np.ndarray, hermitian: bool, dtype: DTypeLike, advance: Advance
    ) -> MultiresolutionSolver:
        reduction = Reduction(operator, cuts, hermitian, advance)
        levels = [reduction.factor(j, dtype) for j in range(operator.frame.depth)]
        remaining, dense = reduction.coarse()
        dense = dense.astype(complex if reduction.planes == 2 else float)
        lu, exchanges, info = scipy.linalg.get_lapack_funcs("getrf", (dense,))(dense)
        if info or not np.isfinite(lu).all():
            raise Breakdown
        log = _log_product(lu.diagonal(), int(np.count_nonzero(exchanges != np.arange(len(lu)))))
        return cls(operator.frame, levels, remaining, lu, exchanges, reduction.log_determinant + log)

    @property
    def nbytes(self) -> int:
        return (
            sum(level.nbytes for level in self.levels) + self.remaining.nbytes + self.lu.nbytes + self.exchanges.nbytes
        )

    def solve(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        """The solutions for the columns of b, in double precision."""
        if b.dtype.kind == "c" and self.lu.dtype.kind != "c":
            return self.solve(b.real, adjoint) + 1j * self.solve(b.imag, adjoint)
        x = np.empty(b.shape, self.lu.dtype)
        for k in range(0, b.shape[1], _TOGETHER):
            self._solve(b[:, k : k + _TOGETHER].T, x[:, k : k + _TOGETHER].T, adjoint)
        return x

    def _solve(self, b: np.ndarray, x: np.ndarray, adjoint: bool) -> None:
        basis, planes = self.frame.rows, 1 + (x.dtype.kind == "c")
        size = basis._size
        work = workspace(len(b) * planes * size).reshape(len(b), planes, size)
        vectors = work.reshape(-1, size)
        for vector, values in zip(vectors, _parts(b, planes), strict=True):
            basis._place(values, vector)
        for j, factors in enumerate(self.levels):
            for vector in vectors:
                basis._transform.split(j, vector)
            factors.forward(work, adjoint)
        coarse = work[:, :, self.remaining].transpose(2, 0, 1) @ np.array([1, 1j] if planes == 2 else [1.0])
        coarse = scipy.linalg.lu_solve((self.lu, self.exchanges), coarse, trans=2 * adjoint, check_finite=False)
        vectors[:, self.remaining] = _parts(coarse.T, planes)
        for j in reversed(range(len(self.levels))):
            self.levels[j].backward(work, adjoint)
            for vector in vectors:
                basis._transform.merge(j, vector)
        for vector, values in zip(vectors, _parts(x, planes), strict=True):
            values[basis._permutation] = vector[: values.size]


def _parts(vectors: np.ndarray, planes: int) -> list[np.ndarray]:
    """Each vector's real part, and with two planes its imaginary part, as views."""
    return [part for vector in vectors for part in (vector.real, vector.imag)[:planes]]


@dataclass(frozen=True, eq=False)
class PivotedSolver:
    """SuperLU with partial pivoting, for the sparse system that says how a form is applied.

    Its unknowns are the extended coordinates x of the solution and y of the product, whose s_0 is the right-hand
    side. With D the matrix of all steps and M that of the form, ``x = D x + x_0`` and ``y = M x + D.T y``. The
    Schur complement on x_0 is the operator, and the rest has determinant 1. It is many times slower than
    `MultiresolutionSolver`, but needs no block of the operator to be regular.
    """

    operator: Coefficients
    lu: Any
    log_determinant: complex

    @classmethod
    def of(cls, operator: Coefficients) -> PivotedSolver:
        frame, n = operator.frame, operator.frame.rows.n
        steps = sum(step.nnz for step in frame.rows._steps)
        require_memory(
            _BYTES_PER_ENTRY * (operator.packed.nnz + 2 * steps),
            "A wavelet block of this operator is singular or nearly so, and the operator itself may be. Pivoting",
            "Try nsform.pinv or scipy's gmres",
        )
        rows, columns = range(frame.rows._size), range(frame.columns._size)
        matrix = operator.packed.tiles().to_csr(rows, columns)
        down, up = sp.eye_array(len(columns)) - _steps(frame.columns), _steps(frame.rows).T.tocsr()
        blocks = [[matrix[:n], up[:n, n:]], [down[n:], None], [-matrix[n:], sp.eye_array(len(rows) - n) - up[n:, n:]]]
        try:
            lu = splu(sp.block_array(blocks, format="csc", dtype=complex if operator.packed.is_complex else float))
        except RuntimeError:
            raise Breakdown from None
        orders = (
            order for order in (lu.perm_r, lu.perm_c, frame.rows._order, frame.columns._order) if order is not None
        )
        return cls(operator, lu, _log_product(lu.U.diagonal(), sum(map(_parity, orders))))

    @property
    def frame(self) -> Frame:
        return self.operator.frame

    @property
    def nbytes(self) -> int:
        return self.lu.nnz * (20 if self.operator.packed.is_complex else 12)

    def __reduce__(self) -> tuple[Any, ...]:
        return PivotedSolver.of, (self.operator,)  # SuperLU's own objects cannot be pickled

    def solve(self, b: np.ndarray, adjoint: bool) -> np.ndarray:
        """The solutions for the columns of b, in double precision."""
        is_complex = self.operator.packed.is_complex
        if b.dtype.kind == "c" and not is_complex:
            return self.solve(b.real, adjoint) + 1j * self.solve(b.imag, adjoint)
        frame = self.operator.frame.transposed() if adjoint else self.operator.frame
        x = np.empty(b.shape, complex if is_complex else float)
        extended = np.zeros(self.lu.shape[0], x.dtype)
        for k in range(b.shape[1]):
            extended[: len(b)] = b[frame.rows._permutation, k]
            x[frame.columns._permutation, k] = self.lu.solve(extended, "H" if adjoint else "N")[: len(b)]
        return x


def _steps(basis: Basis) -> sp.csr_array:
    span = range(basis._size)
    return sum((scale.matrix.to_csr(span, span) for scale in basis._scales), sp.csr_array((len(span), len(span))))


def _parity(permutation: np.ndarray) -> int:
    """The number of exchanges that make a permutation, up to an even number."""
    graph = sp.csr_array((np.ones(permutation.size), permutation, np.arange(permutation.size + 1)))
    return permutation.size - connected_components(graph, directed=False)[0]
