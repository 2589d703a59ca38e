"""The kernels of `vector` for eight vectors at once, interleaved: entry i of all eight is one vector."""

import numpy as np

from .jit import kernel
from .simd import (
    AHEAD,
    fma,
    load,
    load_splat,
    load_tile,
    lower_corner_product,
    prefetch,
    prefetch_tile,
    splat,
    spread_pairs,
    store,
    store_rows,
    store_tile,
    tile_fma,
    tile_product,
    tile_quarters,
    upper_corner_product,
    zero_tile,
)

Array = np.ndarray


@kernel
def tiles(
    row: Array, col: Array, data: Array, plane: int, sign: float, x: Array, y: Array, transposed: bool, filled: Array
) -> None:
    """``y += sign * A @ x``, or the same with ``A.T``, for a sign of 1 or -1.

    Unless `filled` is empty, a tile row of y counts as zero until it is marked there, which saves a pass.
    """
    stride, count = 64 * data.shape[1], row.size
    target, source = (col, row) if transposed else (row, col)
    # Tiles are widened into a ring ahead of their use, so that single entries can be broadcast from memory.
    down, across = (1, 8) if transposed else (8, 1)
    ring, used, sums, current = np.empty(64 * 8), np.empty(8, np.intp), zero_tile(), -1
    for t in range(-4, count):
        if t + 4 < count:
            prefetch_tile(data, stride * (t + AHEAD) + 64 * plane)
            entries = load_tile(data, stride * (t + 4) + 64 * plane)
            store_tile(ring, 64 * (t + 4 & 7), entries if sign > 0 else tile_fma(entries, splat(-1.0), zero_tile()))
            used[t + 4 & 7] = tile_quarters(entries)
        if t < 0:
            continue
        if target[np.uintp(t)] != current:
            if current >= 0:
                store_tile(y, 64 * current, sums)
            current = target[np.uintp(t)]
            sums = load_tile(y, 64 * current) if filled.size == 0 or filled[current] else zero_tile()
            if filled.size:
                filled[current] = True
            prefetch_tile(y, 64 * (current + 4))
        j = source[np.uintp(t)]
        prefetch(x, 64 * (j + 6) + 8 * (t & 7))
        at, operand = 64 * (t & 7), load_tile(x, 64 * j)
        lower, upper = used[t & 7] & ~0x0F00 == 0, used[t & 7] & ~0x00F0 == 0  # as at the edges of a band
        if upper if transposed else lower:
            sums = lower_corner_product(ring, at, down, across, operand, sums)
        elif lower or upper:
            sums = upper_corner_product(ring, at, down, across, operand, sums)
        elif transposed:
            sums = tile_product(ring, at, 1, 8, operand, sums)
        else:
            sums = tile_product(ring, at, 8, 1, operand, sums)
    if current >= 0:
        store_tile(y, 64 * current, sums)


@kernel
def stencils(table: Array, taps: Array, sign: float, x: Array, y: Array) -> None:
    """``y += sign * A @ x``."""
    for n in range(table.shape[0]):
        i, stop = table[n, 0], table[n, 1]
        left, right, offset, first, width = table[n, 2], table[n, 3], table[n, 4], table[n, 5], table[n, 6]
        whole = min(stop, right - offset - width + 1)
        while i < stop:
            j = i + offset
            if j >= left and i + 8 <= whole:
                sums = load_tile(y, 8 * i)
                for k in range(width):
                    sums = tile_fma(load_tile(x, 8 * (j + k)), splat(sign * taps[first + k]), sums)
                store_tile(y, 8 * i, sums)
                i += 8
            else:
                total = load(y, 8 * i)
                for k in range(max(0, left - j), min(width, right - j)):
                    total = fma(splat(sign * taps[first + k]), load(x, 8 * (j + k)), total)
                store(y, 8 * i, total)
                i += 1


@kernel
def analyse(steps: Array, taps: Array, row: Array, col: Array, data: Array, w: Array, x: Array, x_step: int) -> None:
    """Run the steps from fine to coarse. The first one's filters read sample i at ``x[i * x_step]``."""
    for n in range(steps.shape[0]):
        d, s, stop, low, high = steps[n, 1], steps[n, 2], steps[n, 3], steps[n, 5], steps[n, 6]
        source, step = (w, 8) if n else (x, x_step)
        for k in range(low, high, 4):
            at = step * (steps[n, 0] + steps[n, 4] + 2 * k)
            for ahead in range(64, 72):
                prefetch(source, at + step * ahead)
                prefetch(source, at + step * ahead + 7)
            s0 = s1 = s2 = s3 = d0 = d1 = d2 = d3 = splat(0.0)
            for m in range(2 * taps.shape[0]):
                h, g = load_splat(taps, 8 * m - 7 * (m & 1)), load_splat(taps, 8 * m - 7 * (m & 1) + 8)
                x0, x1 = load(source, at + step * m), load(source, at + step * (m + 2))
                x2, x3 = load(source, at + step * (m + 4)), load(source, at + step * (m + 6))
                s0, s1, s2, s3 = fma(h, x0, s0), fma(h, x1, s1), fma(h, x2, s2), fma(h, x3, s3)
                d0, d1, d2, d3 = fma(g, x0, d0), fma(g, x1, d1), fma(g, x2, d2), fma(g, x3, d3)
            store(w, 8 * (s + k), s0)
            store(w, 8 * (s + k + 1), s1)
            store(w, 8 * (s + k + 2), s2)
            store(w, 8 * (s + k + 3), s3)
            store(w, 8 * (d + k), d0)
            store(w, 8 * (d + k + 1), d1)
            store(w, 8 * (d + k + 2), d2)
            store(w, 8 * (d + k + 3), d3)
        for begin, end in ((d, d + low), (d + high, s + low), (s + high, stop)):
            for i in range(begin, end):
                store(w, 8 * i, splat(0.0))
        a, b = steps[n, 9], steps[n, 10]
        tiles(row[a:b], col[a:b], data[a:b], np.intp(0), 1.0, w, w, np.bool_(False), np.empty(0, np.bool_))


@kernel
def synthesise(
    steps: Array, taps: Array, row: Array, col: Array, data: Array, w: Array, y: Array, y_step: int, factor: float
) -> None:
    """Run the transposed steps from coarse to fine, adding to what each finer scale already holds.

    The first step's filters do not add, but write `factor` times sample i to ``y[i * y_step]``.
    """
    for n in range(steps.shape[0] - 1, -1, -1):
        d, s = steps[n, 1], steps[n, 2]
        target, step, weight = (w, 8, splat(1.0)) if n else (y, y_step, splat(factor))
        for k in range(steps[n, 7], steps[n, 8], 4):
            at = step * (steps[n, 0] + steps[n, 4] + 2 * k)
            for ahead in range(64, 72):
                prefetch(target, at + step * ahead)
            sums = zero_tile()
            for p in range(taps.shape[0]):
                sums = spread_pairs(w, 8 * (s + k - p), taps, 16 * p, sums)
                sums = spread_pairs(w, 8 * (d + k - p), taps, 16 * p + 8, sums)
            store_rows(target, at, step, tile_fma(sums, weight, load_tile(w, at) if n else zero_tile()))
        a, b = steps[n, 10], steps[n, 11]
        tiles(row[a:b], col[a:b], data[a:b], np.intp(0), 1.0, w, w, np.bool_(False), np.empty(0, np.bool_))
