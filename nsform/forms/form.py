"""What the two forms share: their face to scipy, and their arithmetic."""

from __future__ import annotations

import numbers
import operator
import sys
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._inputs import coo_copy, is_sparse, result_dtype, whole_number
from .._memory import format_bytes
from ..bases.basis import Basis, map_columns
from . import edit, telescope
from .accuracy import Accuracy, Approximation, checked_threshold
from .addition import add
from .export import CoefficientMatrix
from .frame import Frame
from .product import product
from .summary import table_of_scales


class Form(LinearOperator):
    """The base of `NonStandardForm` and `StandardForm`: an immutable operator, held in wavelet coordinates."""

    _standard: bool

    def __init__(self, approximation: Approximation, accuracy: Accuracy, dtype: np.dtype) -> None:
        if not isinstance(approximation, Approximation):
            raise TypeError("forms are made by nsform.compress, nsform.from_entries and the other constructors")
        self._approximation = approximation
        self._coefficients = approximation.coefficients
        self._accuracy = accuracy
        super().__init__(dtype, self._coefficients.frame.shape)

    # What each kind of form supplies

    @classmethod
    def _from_form(cls, form: Form) -> Self:
        """Any form as one of this kind."""
        raise NotImplementedError

    @classmethod
    def _from_sparse(cls, matrix: sp.coo_array, frame: Frame, accuracy: Accuracy) -> Self:
        raise NotImplementedError

    def to_nonstandard(self) -> Form:
        raise NotImplementedError

    def to_standard(self, max_scale_gap: int | None = None) -> Form:
        raise NotImplementedError

    def _csr(self) -> sp.csr_array:
        raise NotImplementedError

    # Attributes

    @property
    def _frame(self) -> Frame:
        return self._coefficients.frame

    @property
    def row_basis(self) -> Basis:
        """The basis of the results."""
        return self._frame.rows

    @property
    def column_basis(self) -> Basis:
        """The basis of the operands."""
        return self._frame.columns

    @property
    def basis(self) -> Basis | tuple[Basis, Basis]:
        """The basis, or ``(row_basis, column_basis)`` where they differ. Constructors take either."""
        rows, columns = self.row_basis, self.column_basis
        return rows if rows == columns else (rows, columns)

    @property
    def matrix(self) -> CoefficientMatrix:
        """The coefficients as a new `csr_array` that also has ``.basis`` and ``.threshold(value)``."""
        return CoefficientMatrix(self._csr().astype(self.dtype, copy=False), basis=self.basis)

    @property
    def nnz(self) -> int:
        """The number of coefficients kept, whether or not a stencil holds many of them as one."""
        return self._coefficients.packed.nnz

    @property
    def nbytes(self) -> int:
        """The bytes that the coefficients and their indices take. The basis is shared, and is not counted."""
        return self._coefficients.packed.nbytes

    @property
    def compression(self) -> float:
        """``m * n / nnz``."""
        return self.shape[0] * self.shape[1] / self.nnz if self.nnz else np.inf

    @property
    def error_estimate(self) -> float:
        """The estimated 2-norm distance from the operator that the form stands for, relative to its norm."""
        error = self._approximation.error
        return error / max(self._coefficients.norm, error) if error else 0.0

    def __str__(self) -> str:
        tol, threshold = self._accuracy.tol, self._accuracy.threshold
        asked = f"threshold {threshold:.3g}" if tol is None else f"tol {tol:.3g}"
        return (
            f"{type(self).__name__}, {self.shape[0]} x {self.shape[1]}, {self.dtype}, in {self.basis!r}\n"
            f"{table_of_scales(self._coefficients)}\n"
            f"{self.nnz:,} coefficients in {format_bytes(self.nbytes)}, compression {self.compression:,.2f}, "
            f"{asked}, error estimate {self.error_estimate:.1e}"
        )

    __repr__ = __str__

    # Numbers out

    def _apply(self, x: np.ndarray) -> np.ndarray:
        return self._coefficients.apply(x, result_dtype(self.dtype, x.dtype))

    def _matmat(self, x: Any) -> np.ndarray:
        return map_columns(self._apply, x)

    def _rmatmat(self, x: Any) -> np.ndarray:
        return self._adjoint()._matmat(x)

    def toarray(self) -> np.ndarray:
        """The dense matrix that the form stands for. This takes O(m n) time and memory."""
        m, n = self.shape
        if m < n:
            return self.T.toarray().T
        dense = np.empty((m, n), self.dtype)
        for k in range(0, n, 64):
            dense[:, k : k + 64] = self._coefficients.apply(np.eye(n, min(64, n - k), -k))
        return dense

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        # In ``sparse @ form``, scipy.sparse leaves the product to the form only if it looks like an opaque object.
        if sys._getframe(1).f_globals.get("__name__") == "scipy.sparse._base":
            return np.array(None)
        raise TypeError("a form does not turn into a dense array by itself; call its toarray() if you mean that")

    def diagonal(self, k: int = 0) -> np.ndarray:
        """The entries (i, i + k) of the matrix that the form stands for, in time proportional to `nnz`."""
        i = np.arange(max(0, -operator.index(k)), min(self.shape[0], self.shape[1] - k))
        tiles = self._coefficients.packed.tiles()
        return telescope.entries(self._frame, tiles, self._standard, i, i + k).astype(self.dtype)

    def trace(self, offset: int = 0) -> Any:
        """The sum of a diagonal."""
        return self.diagonal(offset).sum()

    # Forms out

    def _with(self, approximation: Approximation) -> Self:
        return type(self)(approximation, self._accuracy, self.dtype)

    def threshold(self, value: float) -> Self:
        """A new form without the coefficients whose absolute value is below `value`.

        If that drops any, operations on the new form cut at `value` too.
        """
        value = checked_threshold(value)
        result = edit.threshold(self._approximation, value)
        dropped = result.coefficients.packed.nnz < self.nnz
        return type(self)(result, Accuracy(None, value) if dropped else self._accuracy, self.dtype)

    def truncate(self, bandwidth: int) -> Self:
        """A new form with only the coefficients (i, l) of each block for which ``|i - l| <= bandwidth``.

        Distances go around the circle in a periodic basis. Between two scales of a standard form they are
        counted on the coarser one. The coarse block stays whole.
        """
        return self._with(edit.truncate(self._approximation, whole_number(bandwidth, "bandwidth", 0)))

    def _transpose(self) -> Self:
        return self._with(self._approximation._replace(coefficients=self._coefficients.transposed()))

    def _adjoint(self) -> Self:
        return self._with(self._approximation._replace(coefficients=self._coefficients.adjoint))

    def conj(self) -> Self:
        """The complex conjugate."""
        return self._adjoint()._transpose()

    def _scaled(self, scalar: Any) -> Self:
        factor = complex(scalar) if np.iscomplexobj(scalar) else float(scalar)
        result = self._approximation.scaled(factor)
        if not np.isfinite(result.coefficients.packed.factor):
            raise ValueError(f"multiplying this form by {scalar} would not give finite coefficients")
        weak = type(scalar) in (complex, float) or not isinstance(scalar, np.generic | np.ndarray)
        dtype = np.result_type(self.dtype, factor) if weak else result_dtype(self.dtype, scalar.dtype)
        return type(self)(result, self._accuracy.scaled(abs(factor)), dtype)

    def _sparse_operand(self, matrix: Any, rows: Basis | None, columns: Basis | None) -> Self:
        """A sparse matrix as a form like this one, on the bases given. A missing one is made to match."""
        known = rows or columns
        assert known is not None
        frame = Frame(rows or known._resized(matrix.shape[0]), columns or known._resized(matrix.shape[1]))
        return self._from_sparse(coo_copy(matrix), frame, self._accuracy)

    def _times(self, other: Form) -> Self:
        accuracy, other = self._accuracy.joined(other._accuracy), self._from_form(other)
        result = product(self._approximation, other._approximation, accuracy, self._standard)
        return type(self)(result, accuracy, np.result_type(self.dtype, other.dtype))

    def _mismatch(self, sign: str, other: Any) -> ValueError:
        return ValueError(f"dimension mismatch: a form of shape {self.shape} {sign} an operand of shape {other.shape}")

    def dot(self, x: Any) -> Any:
        """The product with an array (an array), or with a number, sparse matrix or form (a form).

        With any other operator, or a form in another basis, the result is scipy's lazy product.
        """
        if _is_scalar(x):
            return self._scaled(x)
        if isinstance(x, LinearOperator):
            return self._times(x) if isinstance(x, Form) and x.row_basis == self.column_basis else super().dot(x)
        x = x if is_sparse(x) or np.ma.isMaskedArray(x) else np.asarray(x)
        if x.shape[-2 if x.ndim > 1 else 0] != self.shape[1]:
            raise self._mismatch("times", x)
        if is_sparse(x) and x.ndim == 2:
            same_size = x.shape[1] == self.shape[0] != self.shape[1]
            return self._times(self._sparse_operand(x, self.column_basis, self.row_basis if same_size else None))
        return self._matmat(x[:, None])[:, 0] if x.ndim == 1 else self._matmat(x)

    def __matmul__(self, other: Any) -> Any:
        if type(other) is np.ndarray and other.shape == self.shape[1:]:  # spares small forms scipy's checks
            return self._apply(other)
        if _is_scalar(other):
            raise ValueError("Scalar operands are not allowed, use '*' instead")
        return self.dot(other)

    def __rmul__(self, other: Any) -> Any:
        if _is_scalar(other):
            return self._scaled(other)
        if isinstance(other, LinearOperator):
            return other.dot(self)
        other = other if is_sparse(other) else np.asanyarray(other)
        if other.shape[-1] != self.shape[0]:
            raise self._mismatch("on the right of", other)
        if other.ndim > 2:
            return self.T.dot(other.swapaxes(-1, -2)).swapaxes(-1, -2)
        return self.T.dot(other.T).T

    def __truediv__(self, other: Any) -> Self:
        if not _is_scalar(other):
            raise ValueError("a form can only be divided by a number")
        if other == 0:
            raise ZeroDivisionError("a form was divided by zero")
        return self._scaled(1 / other)

    def __neg__(self) -> Self:
        return self._scaled(-1.0)

    def __add__(self, other: Any) -> Any:
        if type(other) is int and other == 0:  # as sum() starts
            return self
        if isinstance(other, np.ndarray) and other.ndim == 2:
            other = aslinearoperator(other)
        if not (is_sparse(other) or isinstance(other, LinearOperator)):
            return NotImplemented
        if other.shape != self.shape:
            raise self._mismatch("plus", other)
        if is_sparse(other):
            other = self._sparse_operand(other, self.row_basis, self.column_basis)
        if not (isinstance(other, Form) and other._frame == self._frame):
            return super().__add__(other)
        total = add(self._approximation, self._from_form(other)._approximation)
        return type(self)(total, self._accuracy.joined(other._accuracy), np.result_type(self.dtype, other.dtype))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        # Negating the form, not the operand, is right for unsigned and boolean operands too.
        total = (-self).__add__(other)
        return total if total is NotImplemented else -total

    def __rsub__(self, other: Any) -> Any:
        return (-self).__add__(other)

    def __pow__(self, power: Any) -> Any:
        """A power 0, 1, 2, ... by repeated squaring."""
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"only a square form has powers, and this one has shape {self.shape}")
        if not isinstance(power, numbers.Integral) or int(power) < 0:
            raise ValueError(f"the power must be an integer, 0 or more, not {power!r}; see nsform.inv and nsform.sqrtm")
        if self.row_basis != self.column_basis:
            return super().__pow__(power)
        if power == 0:
            return self._sparse_operand(sp.eye_array(self.shape[0], dtype=self.dtype), self.row_basis, self.row_basis)
        result = self
        for bit in bin(int(power))[3:]:
            result = result._times(result)
            result = result._times(self) if bit == "1" else result
        return result


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.bool_) or (isinstance(value, np.ndarray) and value.ndim == 0)
