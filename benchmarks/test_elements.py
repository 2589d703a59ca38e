"""Wavelets that are fitted to a matrix: their sizes, and the double layer beside hmat-oss."""

from functools import partial

import numba
import numpy as np
import pytest

import nsform
from benchmarks.elements import DoubleLayer, Simpson, Stokes
from benchmarks.peers import Hmat
from benchmarks.problems import best_time, product_error, random_vectors, residual_error, timed
from benchmarks.test_points import sizes

TOL = 1e-6
SURFACE = 2**15
PEER = partial(Hmat, epsilon=4e-6, single=True)  # its error is then nsform's


def build(problem, entries=None):
    return nsform.from_entries(entries or problem, problem.n, points=problem.points, tol=TOL)


@numba.njit(fastmath=True, error_model="numpy")
def double_layer_blocks(points, dipoles, rows, columns):
    out, y = np.empty((*rows.shape, columns.shape[1])), np.empty((6, columns.shape[1]))
    for t in range(len(rows)):
        for c, j in enumerate(columns[t]):
            for k in range(3):
                y[k, c], y[3 + k, c] = points[j, k], dipoles[j, k]
        for r, i in enumerate(rows[t]):
            x0, x1, x2 = points[i]
            for c in range(columns.shape[1]):
                d0, d1, d2 = x0 - y[0, c], x1 - y[1, c], x2 - y[2, c]
                square = d0 * d0 + d1 * d1 + d2 * d2
                entry = (d0 * y[3, c] + d1 * y[4, c] + d2 * y[5, c]) / (square * np.sqrt(square))
                out[t, r, c] = entry if columns[t, c] != i else -0.5
    return out


class CompiledDoubleLayer(DoubleLayer):
    """Stacks of blocks are computed in a compiled loop, as hmat-oss's entries are."""

    def __call__(self, i, j):
        blocks = partial(double_layer_blocks, self.points, self.dipoles)
        if i.ndim == 3 and i.shape[2] == j.shape[1] == 1:
            return blocks(i[:, :, 0].copy(), j[:, 0].copy())
        if i.ndim == 3 and i.shape[1] == j.shape[2] == 1:
            return blocks(i[:, 0].copy(), j[:, :, 0].copy()).swapaxes(1, 2)
        return super().__call__(i, j)


@pytest.mark.parametrize("n", [2**16, 2**17, 2**18])
@pytest.mark.parametrize("make", [Stokes, Simpson])
def test_curve(measure, record, make, n):
    problem, x, read = make(n), random_vectors(n), []

    def counted(i, j):
        read.append(np.broadcast(i, j).size)
        return problem(i, j)

    build(make(4200))  # loads the kernels
    A, seconds = timed(build, problem, counted)
    measure(lambda: A @ x, n)
    record(error=product_error(A.dot, problem, rows=32), read_per_row=sum(read) / n, build_s=seconds, **sizes(A))


@pytest.mark.parametrize("make", [DoubleLayer, CompiledDoubleLayer])
def test_double_layer(measure, record, make):
    problem, x = make(SURFACE), random_vectors(SURFACE)
    nsform.solve(build(make(2048)), x[:2048])
    A, building = timed(build, problem)
    measure(lambda: A @ x, SURFACE)
    factors, factoring = timed(nsform.factorize, A)
    record(error=product_error(A.dot, problem), build_s=building, factor_s=factoring, **sizes(A))
    record(solve_ms=1e3 * best_time(lambda: factors.solve(x)), residual=residual_error(factors.solve, problem))


def test_double_layer_hmat(measure, record):
    problem, x = DoubleLayer(SURFACE), random_vectors(SURFACE)
    PEER(DoubleLayer(512))
    peer, building = timed(PEER, problem)
    measure(lambda: peer.apply(x), SURFACE)
    record(error=product_error(peer.apply, problem), bytes_per_row=peer.nbytes / SURFACE, build_s=building)
    record(factor_s=timed(peer.factor)[1], residual=residual_error(peer.solve, problem))
    record(solve_ms=1e3 * best_time(lambda: peer.solve(x)))
