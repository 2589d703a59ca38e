"""The non-standard and the standard form."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import whole_number
from ..blocks.tiles import TILE
from . import convert, export, telescope
from .accuracy import Accuracy
from .form import Form
from .frame import Frame


class NonStandardForm(Form):
    """An operator in the non-standard form of Beylkin, Coifman and Rokhlin.

    It is a chain of sparse blocks alpha, beta and gamma, one triple a scale, and a small coarse block. The
    scales are not coupled, so a form with banded blocks is applied in O(N). It is an immutable
    `LinearOperator` on ordinary vectors: ``A @ x`` approximates ``matrix @ x``. Forms are made by
    `compress`, `from_entries` and the other constructors.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> A = nsform.from_entries(lambda i, j: 1 / (i - j), 1024, diagonal=0, wavelet="db6", threshold=1e-7)
    >>> A.blocks[0].alpha.shape, A.coarse.shape, A.compression > 16
    ((512, 512), (32, 32), True)
    >>> type(A.T + 2 * A).__name__
    'NonStandardForm'
    """

    _standard = False

    @classmethod
    def _from_form(cls, form: Form) -> NonStandardForm:
        if isinstance(form, NonStandardForm):
            return form
        return cls(convert.to_nonstandard(form._approximation, form._accuracy), form._accuracy, form.dtype)

    @classmethod
    def _from_sparse(cls, matrix: sp.coo_array, frame: Frame, accuracy: Accuracy) -> NonStandardForm:
        return cls(telescope.sparse_operand(matrix, frame, accuracy), accuracy, matrix.dtype)

    @property
    def blocks(self) -> list[export.Blocks]:
        """``alpha``, ``beta`` and ``gamma`` of each scale as new `csr_array`, finest first."""
        return export.blocks(self._frame, self._coefficients.packed.tiles(), self.dtype)

    @property
    def coarse(self) -> np.ndarray:
        """The block T_n between the coarsest scaling functions, as a new dense array."""
        return self._coarse().toarray()

    def _coarse(self) -> sp.csr_array:
        rows, cols = self._frame.coarse
        corner = self._coefficients.packed.restricted(lambda i, j: (TILE * i >= rows.start) & (TILE * j >= cols.start))
        return corner.stored_tiles().to_csr(rows, cols).astype(self.dtype)

    def _csr(self) -> sp.csr_array:
        return export.nonstandard_matrix(self.blocks, self._coarse())

    def to_pydata(self) -> Any:
        """The coefficients as a `sparse.COO` array indexed by scale, block, row and column.

        Blocks 0, 1 and 2 are alpha, beta and gamma. Block 3 of the last scale is `coarse`.
        """
        return export.nonstandard_pydata(self.blocks, self._coarse())

    def to_nonstandard(self) -> NonStandardForm:
        """The form itself."""
        return self

    def to_standard(self, max_scale_gap: int | None = None) -> StandardForm:
        """The same operator in the standard form, in O(N log N).

        Parameters
        ----------
        max_scale_gap : int, optional
            Drop the interactions between scales that are further apart. The coarsest scaling functions
            count as one scale past the coarsest wavelets. `error_estimate` includes what is lost.
        """
        gap = None if max_scale_gap is None else whole_number(max_scale_gap, "max_scale_gap", 0)
        return StandardForm(convert.to_standard(self._approximation, self._accuracy, gap), self._accuracy, self.dtype)


class StandardForm(Form):
    """An operator in the standard form: the sparse matrix ``W A W.T`` for a wavelet basis W.

    Every pair of scales interacts, so it holds O(N log N) coefficients. Like a `NonStandardForm`, from whose
    `to_standard` it comes, it is an immutable `LinearOperator` on ordinary vectors.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> matrix = 1 / (1 + abs(np.subtract.outer(np.arange(300), np.arange(300))))
    >>> S = nsform.compress(matrix).to_standard()
    >>> W = S.basis @ np.eye(300)
    >>> np.allclose(S.matrix.toarray(), W @ matrix @ W.T, atol=1e-6)
    True
    """

    _standard = True

    @classmethod
    def _from_form(cls, form: Form) -> StandardForm:
        return form.to_standard()

    @classmethod
    def _from_sparse(cls, matrix: sp.coo_array, frame: Frame, accuracy: Accuracy) -> StandardForm:
        return NonStandardForm._from_sparse(matrix, frame, accuracy).to_standard()

    def _csr(self) -> sp.csr_array:
        return export.standard_matrix(self._frame, self._coefficients.packed.tiles())

    def to_pydata(self) -> Any:
        """`matrix` as a `sparse.COO` array."""
        import sparse

        return sparse.COO.from_scipy_sparse(self._csr().astype(self.dtype))

    def to_nonstandard(self) -> NonStandardForm:
        """The same operator in the non-standard form."""
        return NonStandardForm._from_form(self)

    def to_standard(self, max_scale_gap: int | None = None) -> StandardForm:
        """The form itself, or a new one without the interactions between scales more than this far apart."""
        if max_scale_gap is None:
            return self
        gap = whole_number(max_scale_gap, "max_scale_gap", 0)
        return self._with(convert.drop_distant_scales(self._approximation, gap))
