"""What a form holds, as a plain record, and the arithmetic of such records."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .._caching import cached_property
from .._inputs import widened
from . import convert
from .accuracy import APPLY_ROUNDING, CONVERSION_SHARE, PRODUCT_SHARE, STEP_ROUNDING, Accuracy
from .addition import add
from .error import Approximation
from .frame import Frame
from .growth import announce_fill
from .norm import estimate_norm, vector_norm
from .outside import INSIDE, Outside, peak, weighted
from .probes import probe
from .product import product
from .telescope import sparse_operand

_PRODUCT_REMEDY = "Apply the factors in turn, multiply their standard forms, or try a larger tol."
_WEIGHTS_REMEDY = (
    "Its diagonal factors are rough, and this operation needs them inside the wavelet transform. Products with "
    "vectors, sums with sparse arrays, factorize and inv do not: keep to those, or apply the factors in turn."
)


@dataclass(frozen=True, eq=False)
class Contents:
    """The operator ``diag(left) @ core @ diag(right) + sparse``. This is all that other layers know of a form.

    Attributes
    ----------
    core : Approximation
        The wavelet coefficients, and their error on each scale.
    accuracy : Accuracy
        What operations on the whole operator keep to.
    dtype
        Of its results.
    standard : bool
        Whether the core is in the standard form.
    outside : Outside
        The weights and the sparse term. An algorithm that knows nothing of them starts from `absorbed`.
    """

    core: Approximation
    accuracy: Accuracy
    dtype: np.dtype
    standard: bool = False
    outside: Outside = INSIDE

    @classmethod
    def of_sparse(cls, matrix: sp.coo_array, frame: Frame, accuracy: Accuracy) -> Contents:
        """A sparse matrix with all of it inside the transform, exact to rounding."""
        return cls(sparse_operand(matrix, frame), accuracy, matrix.dtype)

    @property
    def frame(self) -> Frame:
        return self.core.coefficients.frame

    @property
    def nbytes(self) -> int:
        return self.core.coefficients.packed.nbytes + self.outside.nbytes

    @cached_property
    def norm(self) -> float:
        """An estimate of the 2-norm, from below."""
        if not self.outside:
            return self.core.coefficients.norm
        return estimate_norm(self.apply, self.adjoint.apply, self.frame.columns.n)

    @property
    def relative_error(self) -> float:
        error = self.core.error.total * self.outside.peak_weight
        return error / max(self.norm, error) if error else 0.0

    def apply(self, x: np.ndarray, dtype: np.dtype | None = None) -> np.ndarray:
        """The product with a vector or with the columns of a matrix, as a new array."""
        if not self.outside:
            return self.core.coefficients.apply(x, dtype)
        y = self.outside.apply(self.core.coefficients.apply, widened(x))
        return y if dtype is None else y.astype(dtype, copy=False)

    @cached_property
    def adjoint(self) -> Contents:
        return replace(self, core=self.core.adjoint(), outside=self.outside.transposed().conjugated())

    def transposed(self) -> Contents:
        return replace(self, core=self.core.transposed(), outside=self.outside.transposed())

    def scaled(self, factor: complex) -> Contents:
        accuracy = self.accuracy.scaled(abs(factor))
        return replace(self, core=self.core.scaled(factor), accuracy=accuracy, outside=self.outside.scaled(factor))

    def core_alone(self) -> Contents:
        """The core as an operator of its own."""
        return Contents(self.core, self.accuracy.scaled(1 / (self.outside.peak_weight or 1)), self.dtype, self.standard)

    def converted(self, standard: bool) -> Contents:
        """With the core in the standard form, or in the non-standard one."""
        if standard == self.standard:
            return self
        accuracy = self.core_alone().accuracy
        core = (
            convert.to_standard(self.core, accuracy, None) if standard else convert.to_nonstandard(self.core, accuracy)
        )
        return replace(self, core=core, standard=standard)

    def absorbed(self) -> Contents:
        """The same operator with nothing outside the transform."""
        inner, sparse = self.with_weights_absorbed(), self.outside.sparse
        if sparse is None:
            return inner
        term = Contents.of_sparse(sparse.tocoo(), self.frame, self.accuracy).converted(self.standard)
        return replace(inner, core=add(inner.core, term.core), outside=INSIDE)

    def with_weights_absorbed(self) -> Contents:
        """The same operator with only its sparse term outside. This is a change of form, with that share of tol."""
        if not self.outside.weighted:
            return self
        sides = sum(weights is not None for weights in (self.outside.left, self.outside.right))
        inner = self._core_to_compute_with(CONVERSION_SHARE / (sides * PRODUCT_SHARE))._times_inside(self.outside.right)
        inner = inner.transposed()._times_inside(self.outside.left).transposed()
        announce_fill(inner.core.coefficients, self.standard, self.accuracy, _WEIGHTS_REMEDY)
        return replace(self, core=inner.core, outside=Outside(sparse=self.outside.sparse))

    def _core_to_compute_with(self, share: float = 1.0) -> Contents:
        """`core_alone`, to be kept so accurate that the whole stays within this share of its allowed error.

        A few large weights enlarge errors by more than they do the norm.
        """
        core = self.core_alone()
        if not (self.outside.weighted and self.accuracy.bounded):
            return core
        accuracy, bound = core.accuracy, self.outside.peak_weight * core.norm
        tol = accuracy.tol and max(share * accuracy.tol * min(self.norm / (bound or 1), 1), STEP_ROUNDING)
        return replace(core, accuracy=Accuracy(tol, atol=accuracy.atol and share * accuracy.atol))

    def _times_inside(self, weights: np.ndarray | None) -> Contents:
        if weights is None:
            return self
        frame, accuracy = Frame(self.frame.columns, self.frame.columns), self.accuracy.scaled(peak(weights))
        diagonal = Contents.of_sparse(sp.diags_array(weights, format="coo"), frame, accuracy).converted(self.standard)
        return replace(self, core=product(self.core, diagonal.core, accuracy, self.standard), accuracy=accuracy)

    def plus_sparse(self, matrix: sp.coo_array) -> Contents:
        """The sum with a sparse matrix, which stays outside unless it is a multiple of the identity."""
        dtype = np.result_type(self.dtype, matrix.dtype)
        weights = _diagonal_of(matrix)
        constant = weights is not None and np.all(weights == weights[0]) and self.frame.rows == self.frame.columns
        if constant and not self.outside:
            return self.plus(Contents(sparse_operand(matrix, self.frame), self.accuracy, dtype, self.standard))
        term = matrix.tocsr().astype(np.result_type(matrix.dtype, float), copy=False)
        return replace(self, dtype=dtype, outside=self.outside.plus(term))

    def plus(self, other: Contents) -> Contents:
        """The sum with a form in the same frame."""
        if not self.outside.has_weights_of(other.outside) and (total := self.plus_if_sparse(other)) is not None:
            return total
        a, b = self, other.converted(self.standard)
        if not a.outside.has_weights_of(b.outside):
            a, b = a.with_weights_absorbed(), b.with_weights_absorbed()
        core, accuracy = add(a.core, b.core), a.accuracy.joined(b.accuracy)
        if accuracy.atol is not None:  # that of a tiny term would ask for digits which the other term lacks
            accuracy = replace(accuracy, atol=max(accuracy.atol, core.error.total * a.outside.peak_weight))
        return Contents(core, accuracy, np.result_type(a.dtype, b.dtype), a.standard, a.outside.plus(b.outside.sparse))

    @cached_property
    def _core_multiple(self) -> complex | None:
        """The number c if the core is c times the identity, to rounding, and otherwise None."""
        coefficients = self.core.coefficients
        if self.frame.rows != self.frame.columns or coefficients.packed.nnz != self.frame.rows.n:
            return None
        x = probe(self.frame.columns, np.ones(1))
        multiple = (x @ (y := coefficients.apply(x)) / (x @ x)).item()
        off = max(vector_norm(y - multiple * x) / vector_norm(x), self.core.error.total)
        return multiple if off <= APPLY_ROUNDING * abs(multiple) else None

    def _as_sparse(self) -> sp.coo_array | None:
        """The whole operator as a sparse matrix, if its core is a multiple of the identity."""
        if (multiple := self._core_multiple) is None:
            return None
        diagonal = weighted(self.outside.left, weighted(self.outside.right, np.full(self.frame.rows.n, multiple)))
        matrix = sp.diags_array(diagonal, format="coo")
        return matrix if self.outside.sparse is None else (matrix + self.outside.sparse).tocoo()

    def plus_if_sparse(self, other: Contents) -> Contents | None:
        """The sum with a form of the same shape, if either is only a sparse matrix, as the identity is. Or else None.

        That one has no need of its basis, and leaves the other's weights outside.
        """
        for first, second in ((self, other), (other, self)):
            if (term := second._as_sparse()) is not None:
                total = first.plus_sparse(term).converted(self.standard)
                return replace(total, dtype=np.result_type(self.dtype, other.dtype))
        return None

    def times_sparse(self, matrix: sp.coo_array, frame: Frame) -> Contents:
        """The product with a sparse matrix in this frame. A diagonal one stays outside."""
        weights = _diagonal_of(matrix)
        if weights is None or frame.rows != frame.columns:
            factor = Contents.of_sparse(matrix, frame, self.accuracy)
            return self.times(replace(factor, accuracy=self.accuracy.scaled(factor.norm / (self.norm or 1))))
        result = replace(self, dtype=np.result_type(self.dtype, matrix.dtype))
        if np.all(weights == weights[0]):
            return result.scaled(weights[0].item())
        if not np.isfinite(self.outside.peak_weight * peak(weights)):
            raise OverflowError("the product overflows float64; scale the operands down")
        return replace(result, accuracy=self.accuracy.scaled(peak(weights)), outside=self.outside.times(weights))

    def times_if_diagonal(self, other: Contents) -> Contents | None:
        """The product with a form in any basis, if either is only a diagonal matrix. Or else None."""
        for first, second, turned in ((self, other, False), (other.transposed(), self, True)):
            if (factor := second._as_sparse()) is not None and _diagonal_of(factor) is not None:
                result = first.times_sparse(factor, Frame(first.frame.columns, first.frame.columns))
                result = (result.transposed() if turned else result).converted(self.standard)
                return replace(result, dtype=np.result_type(self.dtype, other.dtype))
        return None

    def times(self, other: Contents) -> Contents:
        """The product with a form. The outer weights stay outside, unless a sparse term stands in the way."""
        if (self.outside or other.outside) and (result := self.times_if_diagonal(other)) is not None:
            return result
        a = self if self.outside.sparse is None else self.absorbed()
        b = a if other is self else other if other.outside.sparse is None else other.absorbed()
        b = b.converted(a.standard)
        outside, between = Outside(a.outside.left, b.outside.right), weighted(a.outside.right, b.outside.left)
        first, second = a._core_to_compute_with(), b._core_to_compute_with()
        if between is not None:
            accuracy = first.accuracy.scaled(peak(between))
            first = replace(first, accuracy=accuracy, outside=Outside(right=between)).with_weights_absorbed()
        core = product(first.core, second.core, _accuracy_of_product(first, second), a.standard)
        announce_fill(core.coefficients, a.standard, accuracy := _accuracy_of_product(a, b), _PRODUCT_REMEDY)
        return Contents(core, accuracy, np.result_type(a.dtype, b.dtype), a.standard, outside)


def _accuracy_of_product(a: Contents, b: Contents) -> Accuracy:
    return a.accuracy.inherited(b.norm).joined(b.accuracy.inherited(a.norm))


def _diagonal_of(matrix: sp.coo_array) -> np.ndarray | None:
    """The diagonal of a square matrix that has nothing else, in double precision."""
    if matrix.shape[0] != matrix.shape[1] or np.any((matrix.row != matrix.col) & (matrix.data != 0)):
        return None
    return widened(matrix.diagonal())
