"""The autocorrelation Phi of a scaling function: all that a convolution operator sees of a wavelet.

Phi is 1 at zero and 0 at the other integers, and its shifts reproduce the polynomials of degree below 2M.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg
from scipy.special import binom, factorial

from .. import wavelets

TERMS = 48  # of every power series
_LADDER = [*(f"sym{m}" for m in range(2, 21)), *(f"db{m}" for m in range(21, 39))]  # ever smoother


def mask(wavelet: Any) -> np.ndarray:
    """The weights in ``Phi(y) = sum_k mask[k] Phi(2y - k)``, for k = 1 - L, ..., L - 1."""
    a = wavelets.autocorrelation(wavelet) / 2
    return np.r_[a[:0:-1], a]


def moment_series(wavelet: Any) -> np.ndarray:
    """The Taylor coefficients of the integral of ``Phi(y) exp(s y)``: the moments over their factorials."""
    weights, k = mask(wavelet), np.arange(TERMS)
    shifts = np.arange(weights.size) - weights.size // 2
    factor = (shifts / 2) ** k[:, None] @ weights / (2 * factorial(k))
    factor[1::2] = factor[: 2 * wavelets.vanishing_moments(wavelet)] = 0
    series = np.eye(TERMS)[0]
    for m in k[1:]:
        series[m] = factor[m:0:-1] @ (series[:m] * 0.5 ** k[:m]) / (1 - 0.5**m)
    return series


def refinement(weights: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The recursion from the entries `columns` of a stencil to the entries `rows` on the next coarser scale."""
    index = columns - 2 * rows[:, None] + weights.size // 2
    return np.where((index >= 0) & (index < weights.size), weights.take(index, mode="clip"), 0)


def supports(wavelet: Any, order: float) -> bool:
    """Whether the scaling function has more than ``order / 2`` derivatives in the mean square."""
    zeros = min(int(order + 0.5) // 2 + 1, wavelets.vanishing_moments(wavelet))
    return order <= 0 or order < _roughness_limit(tuple(wavelets.filters(wavelet)[0]), zeros) - 1e-6


@lru_cache(maxsize=256)
def _roughness_limit(h: tuple[float, ...], zeros: int) -> float:
    """Twice the Sobolev exponent, or twice `zeros` if that is less.

    Dividing some zeros at pi out of the filter removes the eigenvalues of the recursion that belong to polynomials.
    The largest that is left gives the exponent.
    """
    factor = binom(zeros, np.arange(zeros + 1)) / 2**zeros
    quotient = np.linalg.lstsq(scipy.linalg.convolution_matrix(factor, len(h) - zeros), np.array(h))[0]
    l = np.arange(1 - quotient.size, quotient.size)
    radius = np.abs(np.linalg.eigvals(refinement(np.correlate(quotient, quotient, "full"), l, l))).max()
    return 2 * zeros - float(np.log2(radius))


def smooth_enough(order: float) -> str:
    """The shortest symlet or Daubechies wavelet that has a derivative of this order, with some room to spare."""
    return next(name for name in _LADDER if supports(name, order + 0.5))


def require_support(wavelet: Any, order: float) -> None:
    if not supports(wavelet, order):
        name = wavelet if isinstance(wavelet, str) else wavelet.name
        raise ValueError(
            f"the wavelet {name!r} is too rough for an operator of order {order:.15g}: the integrals that define its "
            f"coefficients diverge. Use {smooth_enough(order)!r}, or a wavelet with more vanishing moments."
        )
