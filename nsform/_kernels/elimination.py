"""Block Gaussian elimination on tiles, and substitution with its factors.

A matrix is factored as ``L @ D @ U`` plus a Schur complement, where D is block diagonal and L and U have unit
diagonals. Rows are exchanged only inside a tile of D. `data` arrays have shape (tiles, planes, 8, 8).
"""

import numpy as np

from .jit import kernel
from .simd import (
    AHEAD,
    add,
    combine_rows,
    fma,
    load,
    load_tile,
    prefetch_tile,
    row_sums,
    splat,
    store,
    store_tile,
    tile_fma,
    tile_peak,
    tile_product,
    zero_tile,
)

Array = np.ndarray
Output = tuple[Array, Array, Array]
DONE, PAUSED, FULL, SINGULAR = range(4)
_EPS = 2.0**-52
_LEAST_PIVOT = 1e-150  # the square of its reciprocal is still finite
_EFFORT = 4_000_000  # products of tiles in one call, after which Ctrl-C is seen
_SPARED = 32  # two tiles are not multiplied if their peaks give this much less than the cut, as an entry sums 8 terms
_WELL_CONDITIONED = 16.0  # a tile whose inverse leaves no more residual than a solve with it would
_CORRECTIONS = 4  # enough for a condition number of 1e13


@kernel
def _invert(tile: Array, out: Array, scratch: Array) -> complex:
    """Gauss-Jordan with row exchanges. Returns the logarithm of the determinant, which is -inf if it is zero."""
    log = 0j
    for r in range(8):
        for c in range(8):
            scratch[r, c] = complex(tile[0, r, c], tile[1, r, c] if len(tile) == 2 else 0.0)
            scratch[r, 8 + c] = r == c
    for k in range(8):
        best, largest = k, abs(scratch[k, k].real) + abs(scratch[k, k].imag)
        for r in range(k + 1, 8):
            size = abs(scratch[r, k].real) + abs(scratch[r, k].imag)
            if size > largest:
                best, largest = r, size
        pivot = scratch[best, k]
        if not abs(pivot) > _LEAST_PIVOT:
            return complex(-np.inf, 0.0)
        log += np.log(pivot if best == k else -pivot)
        reciprocal = 1 / pivot
        for c in range(16):
            entry = scratch[best, c] * reciprocal
            scratch[best, c] = scratch[k, c]
            scratch[k, c] = entry
        for r in range(8):
            factor = scratch[r, k]
            if r != k:
                for c in range(k + 1, 16):
                    scratch[r, c] -= factor * scratch[k, c]
    for r in range(8):
        for c in range(8):
            out[0, r, c] = scratch[r, 8 + c].real
            if len(out) == 2:
                out[1, r, c] = scratch[r, 8 + c].imag
    return log


@kernel
def _assign_product(a: Array, at: int, adjoint: bool, b: Array, bt: int, out: Array, to: int) -> float:
    """``out[to] = a[at] @ b[bt]``, or the same with the adjoint of ``a[at]``. Returns its peak."""
    planes, peak = a.shape[1], 0.0
    down, across = (1, 8) if adjoint else (8, 1)
    for plane in range(planes):
        sums = zero_tile()
        for p in range(planes):
            right = load_tile(b, 64 * (planes * bt + (p ^ plane)))
            if p == 1 and (plane == 0) != adjoint:
                right = tile_fma(right, splat(-1.0), zero_tile())
            sums = tile_product(a, 64 * (planes * at + p), down, across, right, sums)
        store_tile(out, 64 * (planes * to + plane), sums)
        peak = max(peak, tile_peak(sums))
    return peak


@kernel
def _divide(
    diagonal: tuple[Array, Array, Array], k: int, on_left: bool, b: Array, bt: int, peak: float, cut: float, x: Array
) -> None:
    """``x[0] = D^-1 @ b[bt]`` or ``b[bt] @ D^-1`` for tile k of D, with a residual below `cut` or near rounding.

    A product with an inverse leaves a residual of ``EPS * condition`` times b's `peak`. Each correction gains as much.
    """
    d_data, d_inverse, conditions = diagonal
    planes, zero, plain = b.shape[1], np.intp(0), np.bool_(False)
    if on_left:
        _assign_product(d_inverse, k, plain, b, bt, x, zero)
    else:
        _assign_product(b, bt, plain, d_inverse, k, x, zero)
    residual = peak
    for _ in range(_CORRECTIONS):  # x[1] is the residual, and x[2] the correction
        residual *= _EPS * conditions[k]
        if residual <= max(cut, _WELL_CONDITIONED * _EPS * peak):
            return
        if on_left:
            _assign_product(d_data, k, plain, x, zero, x, zero + 1)
        else:
            _assign_product(x, zero, plain, d_data, k, x, zero + 1)
        for p in range(planes):
            at = 64 * (planes + p)
            store_tile(x, at, tile_fma(load_tile(x, at), splat(-1.0), load_tile(b, 64 * (planes * bt + p))))
        if on_left:
            _assign_product(d_inverse, k, plain, x, zero + 1, x, zero + 2)
        else:
            _assign_product(x, zero + 1, plain, d_inverse, k, x, zero + 2)
        for p in range(planes):
            store_tile(x, 64 * p, tile_fma(load_tile(x, 64 * (2 * planes + p)), splat(1.0), load_tile(x, 64 * p)))


@kernel
def _move(source: Array, at: int, out: Array, to: int) -> float:
    """``out[to] = source[at]``. Returns its peak."""
    planes, peak = source.shape[1], 0.0
    for p in range(planes):
        entries = load_tile(source, 64 * (planes * at + p))
        store_tile(out, 64 * (planes * to + p), entries)
        peak = max(peak, tile_peak(entries))
    return peak


@kernel
def eliminate(
    band: tuple[Array, Array, Array, Array],
    pivot: Array,
    lower: Output,
    upper: Output,
    schur: Output,
    diagonal: tuple[Array, Array, Array],
    links: tuple[Array, Array, Array, Array],
    scratch: tuple[Array, Array, Array, Array],
    state: Array,
    log: Array,
    cut: float,
    schur_cut: float,
    hermitian: bool,
) -> int:
    """Reduce a band of rows by the pivot rows before it, dropping the tiles of ``L @ D`` and ``D @ U`` below `cut`.

    `band` is (row, col, slot, data). ``pivot[i]`` numbers the tile indices that are eliminated, in increasing
    order, and is -1 for the rest, whose rows must come last. Outputs are (row, col, data), and `diagonal` is D,
    its inverse, and about the condition number of each tile. If `hermitian`, L is the adjoint of U and is not stored,
    and only the upper half of the Schur complement is computed.

    `links` is where each pivot row of U starts, the peak of each tile of U, and, for each column and then each
    tile, the next tile of U up that column. `scratch` is each column's place in the row at hand (else -1), the
    row's columns, its tiles, and a list of indices. `state` counts the tiles of band, lower, upper and schur.
    `log` gains the logarithm of the determinant of D. On PAUSED, or FULL with larger outputs, call again.
    """
    band_row, band_col, band_slot, band_data = band
    u_row, u_col, u_data = upper
    d_data, d_inverse, conditions = diagonal
    u_start, u_peak, column_head, column_next = links
    place, columns, work, pending = scratch
    planes, effort = work.shape[1], _EFFORT
    spare, quotient, small = np.empty((2, planes, 8, 8)), np.empty((3, planes, 8, 8)), np.empty((8, 16), np.complex128)
    zero = np.intp(0)  # numba would compile a kernel again for each literal
    while state[0] < band_row.size:
        if effort < 0:
            return PAUSED
        t, n_lower, n_upper, n_schur = state[0], state[1], state[2], state[3]
        i, count, waiting, full = band_row[t], 0, 0, False
        rank = pivot[i] if pivot[i] >= 0 else len(d_data) + i  # the order of elimination
        while t < band_row.size and band_row[t] == i:
            j = band_col[t]
            earlier = (pivot[j] if pivot[j] >= 0 else len(d_data) + j) < rank
            if not (hermitian and earlier):
                place[j], columns[count] = count, j
                for p in range(planes):
                    entries = (
                        load_tile(band_data, 64 * (band_data.shape[1] * band_slot[t] + p))
                        if p < band_data.shape[1]
                        else zero_tile()
                    )
                    store_tile(work, 64 * (planes * count + p), entries)
                if earlier and pivot[j] >= 0:
                    pending[waiting] = j
                    waiting += 1
                count += 1
            t += 1

        above = column_head[i] if hermitian else -1
        while waiting or above >= 0:
            # spare[0] becomes the tile (i, k) of L @ D.
            if hermitian:
                k = u_row[above]
                for p in range(planes):
                    store_tile(spare, 64 * (planes + p), load_tile(u_data, 64 * (planes * above + p)))
                peak = _assign_product(spare, zero + 1, np.bool_(True), d_data, np.intp(pivot[k]), spare, zero)
                above = column_next[above]
            else:
                first = 0
                for w in range(1, waiting):
                    first = w if pending[w] < pending[first] else first
                k, waiting, peak = pending[first], waiting - 1, 0.0
                pending[first] = pending[waiting]
                for p in range(planes):
                    entries = load_tile(work, 64 * (planes * place[k] + p))
                    store_tile(spare, 64 * p, entries)
                    peak = max(peak, tile_peak(entries))
                if peak < cut or peak == 0:
                    continue
                if n_lower == lower[0].size:
                    full = True
                    break
                lower[0][n_lower], lower[1][n_lower] = i, k
                _divide(diagonal, np.intp(pivot[k]), np.bool_(False), spare, zero, peak, schur_cut, quotient)
                _move(quotient, zero, lower[2], n_lower)
                n_lower += 1
            for u in range(u_start[pivot[k]], u_start[pivot[k] + 1]):
                j = u_col[np.uintp(u)]
                order = pivot[np.uintp(j)]
                if peak * u_peak[np.uintp(u)] < (schur_cut if order < 0 and pivot[i] < 0 else cut) / _SPARED:
                    continue
                if hermitian and (order if order >= 0 else len(d_data) + j) < rank:
                    continue
                at = place[np.uintp(j)]
                if at < 0:
                    place[j], columns[count], at = count, j, count
                    count += 1
                    for p in range(planes):
                        store_tile(work, 64 * (planes * at + p), zero_tile())
                    if 0 <= order < rank:
                        pending[waiting] = j
                        waiting += 1
                for p in range(planes):
                    for q in range(planes):
                        right = load_tile(u_data, 64 * (planes * u + q))
                        right = tile_fma(right, splat(1.0 if p + q == 2 else -1.0), zero_tile())
                        to = 64 * (planes * at + (p ^ q))
                        store_tile(work, to, tile_product(spare, 64 * p, 8, 1, right, load_tile(work, to)))
                effort -= 1

        own = place[i]
        for w in range(count):
            place[columns[w]] = -1
        if full or (n_upper + count > u_row.size if pivot[i] >= 0 else n_schur + count > schur[0].size):
            return FULL
        if pivot[i] >= 0:
            term = _invert(work[own], d_inverse[rank], small) if own >= 0 else complex(-np.inf, 0.0)
            if term.real == -np.inf:
                return SINGULAR
            log[0] = complex(log[0].real + term.real, (log[0].imag + term.imag) % (2 * np.pi))
            conditions[rank] = _move(work, np.intp(own), d_data, np.intp(rank))
            conditions[rank] *= _move(d_inverse, np.intp(rank), quotient, zero)
        for w in range(count):
            j, peak = columns[w], 0.0
            if 0 <= pivot[j] <= rank:
                continue
            for p in range(planes):
                peak = max(peak, tile_peak(load_tile(work, 64 * (planes * w + p))))
            if pivot[i] >= 0 and peak >= cut and peak > 0:
                u_row[n_upper], u_col[n_upper] = i, j
                _divide(diagonal, np.intp(rank), np.bool_(True), work, w, peak, schur_cut, quotient)
                u_peak[n_upper] = _move(quotient, zero, u_data, n_upper)
                column_next[n_upper], column_head[j] = column_head[j], n_upper
                n_upper += 1
            elif pivot[i] < 0 and peak >= schur_cut and peak > 0:
                schur[0][n_schur], schur[1][n_schur] = i, j
                for p in range(planes):
                    store_tile(schur[2], 64 * (planes * n_schur + p), load_tile(work, 64 * (planes * w + p)))
                n_schur += 1
        if pivot[i] >= 0:
            u_start[rank + 1] = n_upper
        state[0], state[1], state[2], state[3] = t, n_lower, n_upper, n_schur
    return DONE


@kernel
def substitute(row: Array, col: Array, data: Array, x: Array, backward: bool, adjoint: bool) -> None:
    """Solve in place with a unit triangular matrix, or its adjoint, given its tiles off the diagonal.

    Their rows are visited in the order of storage, or `backward`. `x` has shape (vectors, planes, size).
    """
    planes, size, step = data.shape[1], x.shape[2], -1 if backward else 1
    start, end = (row.size - 1, -1) if backward else (0, row.size)
    while start != end:
        i, stop = row[start], start
        while stop != end and row[stop] == i:
            stop += step
        for k in range(x.shape[0]):
            for p in range(planes):
                for q in range(planes):
                    source, target = (planes * k + q) * size, (planes * k + (p ^ q)) * size
                    sign = splat(1.0 if p == 1 and (q == 1) != adjoint else -1.0)
                    if adjoint:
                        for t in range(start, stop, step):
                            prefetch_tile(data, 64 * (planes * (t + step * AHEAD) + p))
                            term = combine_rows(x, source + 8 * i, load_tile(data, 64 * (planes * t + p)))
                            store(x, target + 8 * col[t], fma(sign, term, load(x, target + 8 * col[t])))
                    else:
                        sums = zero_tile()
                        for t in range(start, stop, step):
                            prefetch_tile(data, 64 * (planes * (t + step * AHEAD) + p))
                            sums = tile_fma(load_tile(data, 64 * (planes * t + p)), load(x, source + 8 * col[t]), sums)
                        store(x, target + 8 * i, fma(sign, row_sums(sums), load(x, target + 8 * i)))
        start = stop


@kernel
def scale(index: Array, data: Array, x: Array, adjoint: bool) -> None:
    """Multiply tile rows `index` of `x` in place by the diagonal tiles `data`, or by their adjoints."""
    planes, size = data.shape[1], x.shape[2]
    for t in range(index.size):
        prefetch_tile(data, 64 * planes * (t + AHEAD))
        for k in range(x.shape[0]):
            at, real, imaginary = planes * k * size + 8 * index[t], splat(0.0), splat(0.0)
            for p in range(planes):
                entries = load_tile(data, 64 * (planes * t + p))
                for q in range(planes):
                    if adjoint:
                        term = combine_rows(x, at + q * size, entries)
                    else:
                        term = row_sums(tile_fma(entries, load(x, at + q * size), zero_tile()))
                    term = fma(term, splat(-1.0 if p == 1 and (q == 1) != adjoint else 1.0), splat(0.0))
                    real, imaginary = (real, add(imaginary, term)) if p ^ q else (add(real, term), imaginary)
            store(x, at, real)
            if planes == 2:
                store(x, at + size, imaginary)
