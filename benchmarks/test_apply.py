"""The time of one product, as a user calls it."""

from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest

import nsform
from benchmarks.peers import ON_WARPED
from benchmarks.problems import cauchy, cauchy_form, product_error, random_vectors, warped, warped_form

sizes = pytest.mark.parametrize("n", [2**12, 2**16, 2**20])


@pytest.fixture
def measure_product(measure, record):
    def measure_product(A, problem, adjoint=False):
        x = random_vectors(problem.n)
        measure(lambda: A @ x, problem.n)
        error = product_error(lambda v: A @ v, problem, adjoint=adjoint)
        record(error=error, bytes_per_row=A.nbytes / problem.n)

    return measure_product


@sizes
def test_apply_warped(measure_product, n):
    measure_product(warped_form(n), warped(n))


@sizes
def test_adjoint_warped(measure_product, n):
    measure_product(warped_form(n).H, warped(n), adjoint=True)


@sizes
def test_apply_cauchy_toeplitz(measure_product, n):
    measure_product(cauchy_form(n), cauchy(n))


@sizes
def test_apply_warped_column_of_32(measure, record, n):
    A, block = warped_form(n), random_vectors(n, 32)
    measure(lambda: A @ block, n, rounds=10, per=32)

    def last_column(x):
        block[:, -1] = x
        return (A @ block)[:, -1]

    record(error=product_error(last_column, warped(n)))


@pytest.mark.parametrize("n", [2**16, 2**20])
def test_apply_warped_two_workers(measure_product, n):
    A = warped_form(n)
    with nsform.set_workers(2):
        measure_product(A, warped(n))


@pytest.mark.parametrize("threads", [1, 2])
def test_memory_bandwidth(measure, record, threads):
    """Read as many bytes as Warped holds at N = 2**20, and do nothing else: the floor for its apply."""
    halves = np.ones((2, warped_form(2**20).nbytes // 16))
    with ThreadPoolExecutor(threads) as pool:
        measure(lambda: list(pool.map(lambda half: np.dot(half, half), halves)), 2**20)
    record(gigabytes=halves.nbytes / 1e9)


@pytest.mark.parametrize(("name", "n"), [("dense", 2**12), *product(["pyfmmlib", "hmat", "hmat32"], [2**12, 2**16])])
def test_apply_warped_peer(measure, record, name, n):
    problem, x = warped(n), random_vectors(n)
    peer = ON_WARPED[name](problem)
    measure(lambda: peer.apply(x), n, rounds=10)
    record(error=product_error(peer.apply, problem), bytes_per_row=peer.nbytes / n)
