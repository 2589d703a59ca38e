"""The fallback of `factorize`, for an operator of norm near 1 whose wavelet blocks are singular or nearly so."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._memory import require_memory
from ..bases.basis import Basis
from ..blocks.elimination import Breakdown
from ..forms.coefficients import Coefficients
from ..forms.frame import Frame
from .solvers import log_product

_BYTES_PER_ENTRY = 150  # what SuperLU's factors take, roughly, for each entry of the extended system
_SLOW_FROM = 2**20  # coefficients; pivoting on more takes over a second or so


def is_slow(operator: Coefficients) -> bool:
    return operator.packed.nnz > _SLOW_FROM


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
        steps = sum(step.nnz for step in frame.rows.steps)
        require_memory(
            _BYTES_PER_ENTRY * (operator.packed.nnz + 2 * steps),
            "A wavelet block of this operator is singular or nearly so, and the operator itself may be. Pivoting",
            "Try nsform.pinv or scipy's gmres",
        )
        rows, columns = range(frame.rows.extent), range(frame.columns.extent)
        matrix = operator.packed.tiles().to_csr(rows, columns)
        down, up = sp.eye_array(len(columns)) - _steps(frame.columns), _steps(frame.rows).T.tocsr()
        blocks = [[matrix[:n], up[:n, n:]], [down[n:], None], [-matrix[n:], sp.eye_array(len(rows) - n) - up[n:, n:]]]
        try:
            lu = splu(sp.block_array(blocks, format="csc", dtype=complex if operator.packed.is_complex else float))
        except RuntimeError:
            raise Breakdown from None
        orders = (order for order in (lu.perm_r, lu.perm_c, frame.rows.order, frame.columns.order) if order is not None)
        return cls(operator, lu, log_product(lu.U.diagonal(), sum(map(_parity, orders))))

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
            extended[: len(b)] = b[frame.rows.permutation, k]
            x[frame.columns.permutation, k] = self.lu.solve(extended, "H" if adjoint else "N")[: len(b)]
        return x


def _steps(basis: Basis) -> sp.csr_array:
    span = range(basis.extent)
    return sum((scale.matrix.to_csr(span, span) for scale in basis.scales), sp.csr_array((len(span), len(span))))


def _parity(permutation: np.ndarray) -> int:
    """The number of exchanges that make a permutation, up to an even number."""
    graph = sp.csr_array((np.ones(permutation.size), permutation, np.arange(permutation.size + 1)))
    return permutation.size - connected_components(graph, directed=False)[0]
