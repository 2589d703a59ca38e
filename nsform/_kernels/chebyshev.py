"""Between points in boxes and the coefficients of products of Chebyshev polynomials on those boxes."""

import numpy as np

from .jit import kernel
from .simd import fma, load, splat, store

Array = np.ndarray
_RUN = 128  # points at a time, whose polynomials stay in cache


@kernel
def transfer(x: Array, starts: Array, stops: Array, degrees: Array, values: Array, series: Array, gather: bool) -> None:
    """``series[box] += values @ P`` if `gather`, and otherwise ``values += series[box] @ P.T``.

    P holds the products of these `degrees` at a box's points.
    `x` has shape (d, points) and lies in [-1, 1]. `values` is (columns, points), and `series` (boxes, columns, terms).
    """
    dimension, order = len(x), max(degrees.max() + 1, 2)
    powers, term, lanes = np.ones((dimension, order, _RUN)), np.empty(_RUN), np.empty(8)
    padded = np.zeros((len(values), _RUN))
    for box in range(starts.size):
        for first in range(starts[box], stops[box], _RUN):
            count = min(_RUN, stops[box] - first)
            whole = -(-count // 8) * 8
            for axis in range(dimension):
                for i in range(count):
                    powers[axis, 1, i] = x[axis, first + i]
                for n in range(2, order):
                    new, line, last, before = powers[axis, n], powers[axis, 1], powers[axis, n - 1], powers[axis, n - 2]
                    for i in range(whole):
                        new[i] = 2 * line[i] * last[i] - before[i]
            for column in range(len(values)):
                for i in range(whole):
                    padded[column, i] = values[column, first + i] if i < count else 0.0
            for k in range(len(degrees)):
                for axis in range(dimension):
                    factor = powers[axis, degrees[k, axis]]
                    for i in range(whole):
                        term[i] = factor[i] * term[i] if axis else factor[i]
                for column in range(len(values)):
                    own, coefficient = padded[column], series[box, column, k]
                    if gather:
                        total = splat(0.0)
                        for i in range(0, whole, 8):
                            total = fma(load(term, i), load(own, i), total)
                        store(lanes, 0, total)
                        series[box, column, k] += lanes.sum()
                    else:
                        for i in range(whole):
                            own[i] += coefficient * term[i]
            for column in range(0 if gather else len(values)):
                for i in range(count):
                    values[column, first + i] = padded[column, i]
