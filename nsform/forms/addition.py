"""Sums of forms."""

import numpy as np

from ..blocks.sums import add_packed
from .accuracy import EPS
from .coefficients import Coefficients
from .error import Approximation, Error


def add(a: Approximation, b: Approximation) -> Approximation:
    """The sum, with nothing dropped. Each coefficient is rounded once, which shows where later sums cancel."""
    first, second = a.coefficients, b.coefficients
    peaks = np.zeros(1) if first.packed.empty or second.packed.empty else first.peaks + second.peaks
    rounding = Error(EPS * float(peaks[0]), EPS * peaks)
    return Approximation(
        Coefficients(first.frame, add_packed(first.packed, second.packed)), a.error + b.error + rounding
    )
