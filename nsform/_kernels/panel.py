"""The kernels of `vector` for eight vectors at once, interleaved: entry i of all eight is one vector."""

import numpy as np

from .jit import kernel
from .simd import (
    AHEAD,
    add,
    fma,
    load,
    load_splat,
    load_tile,
    prefetch,
    prefetch_tile,
    zero_tile,
    splat,
    store,
    store_tile,
    tile_fma,
    tile_product,
)

Array = np.ndarray


@kernel
def tiles(
    row: Array, col: Array, data: Array, plane: int, sign: float, x: Array, y: Array, transposed: bool
) -> None:
    """``y += sign * A @ x``, or the same with ``A.T``, for a sign of 1 or -1."""
    stride, count = 64 * data.shape[1], row.size
    target, source = (col, row) if transposed else (row, col)
    # Tiles are widened into a ring ahead of their use, so that single entries can be broadcast from memory.
    ring, sums, current, reached = np.empty(64 * 8), zero_tile(), -1, -1
    for t in range(-4, count):
        if t + 4 < count:
            prefetch_tile(data, stride * (t + AHEAD) + 64 * plane)
            entries = load_tile(data, stride * (t + 4) + 64 * plane)
            store_tile(ring, 64 * (t + 4 & 7), entries if sign > 0 else tile_fma(entries, splat(-1.0), zero_tile()))
        if t < 0:
            continue
        if target[np.uintp(t)] != current:
            if current >= 0:
                store_tile(y, 64 * current, sums)
            current = target[np.uintp(t)]
            sums = load_tile(y, 64 * current)
            prefetch_tile(y, 64 * (current + 4))
        if source[np.uintp(t)] > reached:
            reached = source[np.uintp(t)]
            prefetch_tile(x, 64 * (reached + 4))
        operand = load_tile(x, 64 * source[np.uintp(t)])
        if transposed:
            sums = tile_product(ring, 64 * (t & 7), 1, 8, operand, sums)
        else:
            sums = tile_product(ring, 64 * (t & 7), 8, 1, operand, sums)
    if current >= 0:
        store_tile(y, 64 * current, sums)


@kernel
def copy_columns(source: Array, step: int, factor: float, out: Array, out_step: int, n: int) -> None:
    """Copy n runs of 8 numbers, times `factor`, between evenly spaced places of two flat arrays."""
    for i in range(n):
        prefetch(source, (i + 32) * step + 7)
        prefetch(out, (i + 32) * out_step + 7)
        store(out, i * out_step, fma(load(source, i * step), splat(factor), splat(0.0)))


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
def analyse(steps: Array, taps: Array, row: Array, col: Array, data: Array, w: Array) -> None:
    """Run the steps from fine to coarse."""
    for n in range(steps.shape[0]):
        d, s, stop, low, high = steps[n, 1], steps[n, 2], steps[n, 3], steps[n, 5], steps[n, 6]
        for k in range(low, high, 2):
            at = 8 * (steps[n, 0] + steps[n, 4] + 2 * k)
            s0 = s1 = d0 = d1 = splat(0.0)
            for p in range(taps.shape[0]):
                for r in range(2):
                    x0, x1 = load(w, at + 16 * p + 8 * r), load(w, at + 16 * p + 8 * r + 16)
                    h, g = load_splat(taps, 16 * p + r), load_splat(taps, 16 * p + 8 + r)
                    s0, s1, d0, d1 = fma(h, x0, s0), fma(h, x1, s1), fma(g, x0, d0), fma(g, x1, d1)
            store(w, 8 * (s + k), s0)
            store(w, 8 * (s + k + 1), s1)
            store(w, 8 * (d + k), d0)
            store(w, 8 * (d + k + 1), d1)
        for begin, end in ((d, d + low), (d + high, s + low), (s + high, stop)):
            for i in range(begin, end):
                store(w, 8 * i, splat(0.0))
        a, b = steps[n, 9], steps[n, 10]
        tiles(row[a:b], col[a:b], data[a:b], np.intp(0), 1.0, w, w, np.bool_(False))


@kernel
def synthesise(steps: Array, taps: Array, row: Array, col: Array, data: Array, w: Array) -> None:
    """Run the transposed steps from coarse to fine, adding to what each finer scale already holds."""
    for n in range(steps.shape[0] - 1, -1, -1):
        d, s = steps[n, 1], steps[n, 2]
        for k in range(steps[n, 7], steps[n, 8]):
            at = 8 * (steps[n, 0] + steps[n, 4] + 2 * k)
            even_s, odd_s, even_d, odd_d = load(w, at), load(w, at + 8), splat(0.0), splat(0.0)
            for p in range(taps.shape[0]):
                scaling, wavelet = load(w, 8 * (s + k - p)), load(w, 8 * (d + k - p))
                even_s = fma(load_splat(taps, 16 * p), scaling, even_s)
                odd_s = fma(load_splat(taps, 16 * p + 1), scaling, odd_s)
                even_d = fma(load_splat(taps, 16 * p + 8), wavelet, even_d)
                odd_d = fma(load_splat(taps, 16 * p + 9), wavelet, odd_d)
            store(w, at, add(even_s, even_d))
            store(w, at + 8, add(odd_s, odd_d))
        a, b = steps[n, 10], steps[n, 11]
        tiles(row[a:b], col[a:b], data[a:b], np.intp(0), 1.0, w, w, np.bool_(False))
