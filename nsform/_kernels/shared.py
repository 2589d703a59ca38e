"""The tile kernels of `vector` and `panel` for tiles that repeat: tile t is ``data[slot[t]]``."""

import numpy as np

from .jit import kernel
from .simd import (
    combine_rows,
    fma,
    load,
    load_tile,
    row_sums,
    splat,
    store,
    store_tile,
    tile_fma,
    tile_product,
    zero_tile,
)

Array = np.ndarray


@kernel
def vector(
    row: Array, col: Array, slot: Array, data: Array, plane: int, sign: float, x: Array, y: Array, low: int, high: int
) -> None:
    """``y += sign * A @ x`` for the tile rows from `low` to `high`. Tiles are sorted by row."""
    stride, t, stop = 64 * data.shape[1], np.searchsorted(row, low), np.searchsorted(row, high)
    while t < stop:
        i, sums = row[t], zero_tile()
        while t < stop and row[t] == i:
            sums = tile_fma(load_tile(data, stride * slot[t] + 64 * plane), load(x, 8 * col[t]), sums)
            t += 1
        store(y, 8 * i, fma(splat(sign), row_sums(sums), load(y, 8 * i)))


@kernel
def vector_transposed(
    row: Array, col: Array, slot: Array, data: Array, plane: int, sign: float, x: Array, y: Array, low: int, high: int
) -> None:
    """``y += sign * A.T @ x`` for the tile columns from `low` to `high`."""
    stride = 64 * data.shape[1]
    for t in range(row.size):
        j = col[t]
        if low <= j < high:
            sums = combine_rows(x, 8 * row[t], load_tile(data, stride * slot[t] + 64 * plane))
            store(y, 8 * j, fma(splat(sign), sums, load(y, 8 * j)))


@kernel
def panel(
    row: Array, col: Array, slot: Array, data: Array, plane: int, sign: float, x: Array, y: Array, transposed: bool
) -> None:
    """``y += sign * A @ x``, or the same with ``A.T``, for eight interleaved vectors."""
    stride = 64 * data.shape[1]
    for t in range(row.size):
        at = stride * slot[t] + 64 * plane
        if transposed:
            i, product = col[t], tile_product(data, at, 1, 8, load_tile(x, 64 * row[t]), zero_tile())
        else:
            i, product = row[t], tile_product(data, at, 8, 1, load_tile(x, 64 * col[t]), zero_tile())
        store_tile(y, 64 * i, tile_fma(product, splat(sign), load_tile(y, 64 * i)))
