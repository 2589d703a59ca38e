"""Wavelet bases for equally spaced samples."""

from functools import lru_cache
from typing import Any

import numpy as np

from .. import wavelets
from .._inputs import whole_number
from .filtered import FilteredBasis, require_boundary
from .interval import interval_depth, interval_steps
from .periodic import periodic_depth, periodic_steps
from .step import Step

_LARGEST = 2**32  # tile indices are 32-bit


class WaveletBasis(FilteredBasis):
    """An orthonormal wavelet basis, as an orthogonal n x n `LinearOperator` that costs O(n).

    ``basis @ x`` gives the coefficients of x: the finest wavelets first, and the scaling functions last.
    ``basis.T @ c`` gives the samples back.

    Parameters
    ----------
    n : int
        The number of samples. Nothing is padded.
    wavelet : str or pywt.Wavelet
        ``"haar"``, ``"dbM"``, ``"symM"``, ``"coifK"``, or any orthonormal `pywt.Wavelet`.
    boundary : {"interval", "periodic"}
        On an interval, n is free, and the wavelets at the ends keep their vanishing moments. A periodic
        n must be a power of two times a number up to 256, or a multiple of ``2**levels``.
    levels : int, optional
        The number of scales. By default a periodic basis halves its size while that is even, and an
        interval basis while it is at least four filter lengths.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> basis = nsform.WaveletBasis(100, "db3")
    >>> basis.sizes
    (50, 25, 12, 13)
    >>> coefficients = basis @ np.linspace(0, 1, 100) ** 2
    >>> bool(abs(coefficients[:-13]).max() < 1e-14)
    True
    """

    def __init__(self, n: int, wavelet: Any = "db6", boundary: str = "interval", levels: int | None = None) -> None:
        if isinstance(n, tuple | list):
            raise TypeError(f"the size n must be an integer, not {n!r}; for a grid of that shape use nsform.GridBasis")
        n = whole_number(n, "the size n", 1)
        if n > _LARGEST:
            raise ValueError(f"the size n can be at most 2**32, got {n}")
        require_boundary(boundary)
        levels = None if levels is None else whole_number(levels, "levels", 0)
        taps = tuple(wavelets.filters(wavelet)[0])
        self._assemble(n, wavelet, boundary, _steps(n, taps, boundary, levels))

    @classmethod
    def _from_steps(cls, n: int, wavelet: Any, boundary: str, steps: list[Step]) -> "WaveletBasis":
        basis = cls.__new__(cls)
        basis._assemble(n, wavelet, boundary, steps)
        return basis

    def _assemble(self, n: int, wavelet: Any, boundary: str, steps: list[Step]) -> None:
        super().__init__(n, steps)
        self._set_wavelet(wavelet, boundary)

    def _resized(self, n: int) -> "WaveletBasis":
        return self if n == self.n else WaveletBasis(n, self._source, self.boundary)

    def __repr__(self) -> str:
        return f"WaveletBasis({self.n}, {self.wavelet!r}, boundary={self.boundary!r}, levels={self.levels})"


@lru_cache(maxsize=32)
def _steps(n: int, taps: tuple[float, ...], boundary: str, levels: int | None) -> list[Step]:
    if boundary == "periodic":
        return periodic_steps(n, np.array(taps), periodic_depth(n, levels))
    return interval_steps(n, np.array(taps), interval_depth(n, len(taps), levels))
