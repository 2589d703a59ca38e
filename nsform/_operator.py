"""What all of the library's `LinearOperator`s share: the operands that they take, and those that they refuse."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ._inputs import is_sparse, map_columns, numeric_array


def is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.bool_) or (isinstance(value, np.ndarray) and value.ndim == 0)


class Operator(LinearOperator):
    """A subclass gives its product, and its adjoint's, with the columns of a checked array."""

    def _apply(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _apply_adjoint(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _matmat(self, x: Any) -> np.ndarray:
        return map_columns(self._apply, x)

    def _rmatmat(self, x: Any) -> np.ndarray:
        return map_columns(self._apply_adjoint, x)

    def _adjoint(self) -> Operator:
        return _Flipped(self, conjugate=True)

    def _transpose(self) -> Operator:
        return _Flipped(self, conjugate=False)

    def transpose(self, axes: Any = None) -> Any:
        """The transpose, as ``self.T``."""
        if axes is not None:  # this is also how pydata sparse learns to leave ``COO @ self`` to this operand
            raise NotImplementedError("an operator has no axes to permute; use its .T")
        return self._transpose()

    def _mismatch(self, sign: str, other: Any) -> ValueError:
        return ValueError(
            f"dimension mismatch: an operator of shape {self.shape} {sign} an operand of shape {other.shape}"
        )

    def dot(self, x: Any) -> Any:
        """The product with an array. With a number or another operator, it is scipy's lazy product."""
        if is_scalar(x) or isinstance(x, LinearOperator):
            return super().dot(x)
        x = x if is_sparse(x) else numeric_array(x, "the operand")
        if x.shape[-2 if x.ndim > 1 else 0] != self.shape[1]:
            raise self._mismatch("times", x)
        return self._matmat(x[:, None])[:, 0] if x.ndim == 1 else self._matmat(x)

    def __rmul__(self, other: Any) -> Any:
        if is_scalar(other):
            return self.dot(other)
        if isinstance(other, LinearOperator):
            return other.dot(self)
        other = other if is_sparse(other) else numeric_array(other, "the operand")
        if other.shape[-1] != self.shape[0]:
            raise self._mismatch("on the right of", other)
        if other.ndim > 2:
            return self.T.dot(other.swapaxes(-1, -2)).swapaxes(-1, -2)
        return self.T.dot(other.T).T


class _Flipped(Operator):
    """The adjoint or the transpose of an operator."""

    def __init__(self, operator: Operator, conjugate: bool) -> None:
        super().__init__(operator.dtype, operator.shape[::-1])
        self._operator, self._conjugate = operator, conjugate

    def _apply(self, x: np.ndarray) -> np.ndarray:
        return self._operator._apply_adjoint(x) if self._conjugate else self._operator._apply_adjoint(x.conj()).conj()

    def _apply_adjoint(self, x: np.ndarray) -> np.ndarray:
        return self._operator._apply(x) if self._conjugate else self._operator._apply(x.conj()).conj()
