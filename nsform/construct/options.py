"""The options that every constructor takes, and the form that it returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import CompressionWarning, warn
from ..bases.basis import Basis
from ..bases.wavelet import WaveletBasis
from ..forms.accuracy import Accuracy, Approximation
from ..forms.frame import Frame
from ..forms.kinds import NonStandardForm

#: The default wavelet for each tol and above. More moments narrow the bands, and longer filters widen them.
_WAVELETS = ((1e-3, "sym4"), (1e-5, "sym6"), (1e-8, "sym8"), (1e-10, "sym10"), (0, "sym12"))
_WARN_FROM = 64  # smaller matrices have too few scales to compress, whatever their entries


def default_wavelet(accuracy: Accuracy) -> str:
    if accuracy.tol is None:
        return "db6"
    return next(name for least, name in _WAVELETS if accuracy.tol >= least)


@dataclass(frozen=True)
class Options:
    """A user's options, as given. docs/reference.md describes them."""

    tol: float | None = None
    threshold: float | None = None
    wavelet: Any = None
    boundary: str | None = None
    levels: int | None = None
    basis: Any = None

    def accuracy(self, dtype: np.dtype) -> Accuracy:
        single = np.finfo(dtype).bits == 32
        return Accuracy.requested(self.tol, self.threshold, Accuracy(1e-5 if single else 1e-8))

    def frame(self, shape: tuple[int, int], accuracy: Accuracy) -> Frame:
        if min(shape) < 1:
            raise ValueError(f"the matrix must have at least one row and one column, but its shape is {shape}")
        if self.basis is not None:
            return self._given_frame(shape)
        wavelet = default_wavelet(accuracy) if self.wavelet is None else self.wavelet
        boundary = "interval" if self.boundary is None else self.boundary
        bases = {n: WaveletBasis(n, wavelet, boundary, self.levels) for n in set(shape)}
        return Frame(bases[shape[0]], bases[shape[1]])

    def _given_frame(self, shape: tuple[int, int]) -> Frame:
        if any(option is not None for option in (self.wavelet, self.boundary, self.levels)):
            raise ValueError("give either basis, or wavelet, boundary and levels, not both")
        pair = self.basis if isinstance(self.basis, tuple | list) else (self.basis, self.basis)
        if len(pair) != 2 or not all(isinstance(basis, Basis) for basis in pair):
            raise TypeError(f"basis must be a basis such as A.basis, or a pair of them, not {self.basis!r}")
        frame = Frame(*pair)
        if frame.shape != shape:
            raise ValueError(f"the basis suits a matrix of shape {frame.shape}, but this one has shape {shape}")
        return frame


def finished(approximation: Approximation, accuracy: Accuracy, dtype: np.dtype) -> NonStandardForm:
    """The form, with a warning if it gained nothing."""
    form = NonStandardForm(approximation, accuracy, dtype)
    m, n = form.shape
    kept_all = accuracy == Accuracy(None, 0.0)
    if min(m, n) >= _WARN_FROM and form._frame.depth and not kept_all and form.nnz >= 0.95 * m * n:
        warn(
            f"this {m} x {n} matrix does not compress: the form is right, but keeps {form.nnz / (m * n):.0%} as many "
            "numbers. Its entries are not smooth away from the diagonal, its rows and columns are out of order, or "
            "it is too small for this tol. Try a larger tol, more vanishing moments, or the dense matrix itself.",
            CompressionWarning,
        )
    return form
