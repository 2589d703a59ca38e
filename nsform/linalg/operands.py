"""Checks of the forms that the functions of this package are given."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._inputs import is_sparse
from ..blocks.tiles import TILE
from ..forms.accuracy import TIGHTEST_TOL, Accuracy
from ..forms.form import Form


def require_form(operand: Any, function: str, *, square: bool = False, one_basis: bool = False) -> Form:
    if not isinstance(operand, Form):
        if isinstance(operand, LinearOperator):
            found = "a lazy scipy operator, which has no coefficients to compute with"
            advice = (
                "Sums and products are forms only if all their operands are forms in one basis, or scipy.sparse "
                "arrays. Build each with basis=A.basis, by nsform.compress or nsform.from_entries."
            )
        else:
            found = "a sparse matrix" if is_sparse(operand) else type(operand).__name__
            advice = "nsform.compress makes a form of a matrix."
        raise TypeError(f"{function} needs a NonStandardForm or a StandardForm, but got {found}. {advice}")
    if (square or one_basis) and operand.shape[0] != operand.shape[1]:
        advice = "; nsform.pinv takes any shape" if square else ""
        raise ValueError(f"{function} needs a square form, but its shape is {operand.shape}{advice}")
    if one_basis and operand.row_basis != operand.column_basis:
        raise ValueError(f"{function} needs a form whose rows and columns are in the same basis")
    return operand


def as_tol(accuracy: Accuracy, norm: float) -> float:
    """The relative error that `accuracy` amounts to, for an operator with this norm."""
    if accuracy.tol is not None:
        return accuracy.tol
    return float(np.clip(8 * accuracy.threshold / norm if norm else 0, TIGHTEST_TOL, 0.1))


def scale_weights(form: Form) -> np.ndarray | None:
    """Each level's size relative to the finest, or None unless they fall, as a differential operator's do.

    The coarse block counts as large as the last wavelets, because it may be a null space.
    """
    largest = form._coefficients.sizes[:-1]
    if not largest.size or not 0 < largest[-1] < largest[0] / 4:
        return None
    # The largest entries are at the ends, where boundary conditions make them fall more slowly.
    packed = form._coefficients.packed.untransposed()
    middles = (rows.d.start + len(rows.d) // (2 * TILE) * TILE for rows, _ in form._frame.scales())
    typical = np.maximum.accumulate([packed.band(range(k, k + 1)).peak for k in middles][::-1])[::-1]
    if not typical[-1] < typical[0] / 8:
        return None
    weights = np.clip(typical / typical[0], (largest / largest[0]) ** 8, largest / largest[0])
    return np.append(weights, weights[-1])
