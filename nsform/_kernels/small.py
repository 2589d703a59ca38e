"""Stacks of small dense matrices, for which a call to LAPACK or BLAS would cost more than its work."""

import numpy as np

from .jit import kernel
from .simd import fma, load, load_splat, scratch, splat, store

Array = np.ndarray
_NOTHING_LEFT = 1e-100  # a squared norm: far below rounding, and far above underflow


def work_shape(height: int, width: int) -> tuple[int, int]:
    """For a matrix beside its Q, in whole pairs of vectors."""
    return height, width + height + (width + height) % 16


@kernel
def pivoted_qr(matrices: Array, last_height: int, rotations: Array, pivots: Array, work: Array) -> None:
    """For each matrix M, the orthogonal Q and the columns p that make ``Q @ M[:, p]`` upper triangular.

    Each step takes the column with the most left in it. Both sides of M are multiples of 8, and its entries
    are at most about 1. Only `last_height` rows of the last matrix count, and its Q is padded with zeros.
    `work` has the shape that `work_shape` gives.
    """
    count, height, width = matrices.shape
    stride = work.shape[1]
    norms, v = scratch(stride), scratch(height)
    for t in range(count):
        rows = last_height if t == count - 1 else height
        work[:] = 0
        norms[:] = 0
        for r in range(rows):
            work[r, width + r] = 1
            for c in range(0, width, 8):
                entries = load(matrices, (t * height + r) * width + c)
                store(work, r * stride + c, entries)
                store(norms, c, fma(entries, entries, load(norms, c)))
        pivots[t] = 0
        for k in range(min(rows, width)):
            best, most = 0, 0.0
            for c in range(width):
                if norms[c] > most:
                    best, most = c, norms[c]
            if most < _NOTHING_LEFT:
                break
            pivots[t, k], length = best, np.copysign(np.sqrt(most), work[k, best])
            for r in range(k, rows):
                v[r] = work[r, best]
            v[k] += length
            factor = splat(-1 / (length * v[k]))
            for c in range(0, stride, 16):  # two runs of columns, so that neither sum waits for itself
                along = other = left = beside = splat(0.0)
                for r in range(k, rows):
                    along = fma(load_splat(v, r), load(work, r * stride + c), along)
                    other = fma(load_splat(v, r), load(work, r * stride + c + 8), other)
                along, other = fma(along, factor, splat(0.0)), fma(other, factor, splat(0.0))
                for r in range(k, rows):
                    first = fma(load_splat(v, r), along, load(work, r * stride + c))
                    second = fma(load_splat(v, r), other, load(work, r * stride + c + 8))
                    store(work, r * stride + c, first)
                    store(work, r * stride + c + 8, second)
                    if r > k:
                        left, beside = fma(first, first, left), fma(second, second, beside)
                store(norms, c, left)
                store(norms, c + 8, beside)
            for r in range(k + 1, rows):
                work[r, best] = 0
            norms[best] = 0
        for r in range(height):
            for c in range(0, height, 8):
                store(rotations, (t * height + r) * height + c, load(work, r * stride + width + c))
