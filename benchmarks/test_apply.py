"""The time of one product, as a user calls it."""

import numpy as np
import pytest

from benchmarks.peers import ON_WARPED, cases
from benchmarks.problems import (
    SIZES,
    best_time,
    cauchy,
    cauchy_form,
    product_error,
    random_vectors,
    warped,
    warped_form,
)

sizes = pytest.mark.parametrize("n", SIZES)


def ratio(call, other):
    """The best time of one call over that of another, timed in turns."""
    first, second = np.min([(best_time(call, 3), best_time(other, 3)) for _ in range(8)], axis=0)
    return first / second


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
def test_adjoint_warped(measure_product, record, n):
    A, x = warped_form(n), random_vectors(n)
    measure_product(A.H, warped(n), adjoint=True)
    record(over_apply=ratio(lambda: A.H @ x, lambda: A @ x))


@sizes
def test_apply_cauchy_toeplitz(measure_product, n):
    measure_product(cauchy_form(n), cauchy(n))


@sizes
def test_apply_warped_column_of_32(measure, record, n):
    A, block = warped_form(n), random_vectors(n, 32)
    measure(lambda: A @ block, n, rounds=10, per=32)
    x = block[:, 0].copy()
    record(over_apply=ratio(lambda: A @ block, lambda: A @ x) / 32)

    def last_column(x):
        block[:, -1] = x
        return (A @ block)[:, -1]

    record(error=product_error(last_column, warped(n)))


@pytest.mark.parametrize(("name", "n"), cases("pyfmmlib", "hmat", "hmat32"))
def test_apply_warped_peer(measure, record, name, n):
    problem, x = warped(n), random_vectors(n)
    peer = ON_WARPED[name](problem)
    measure(lambda: peer.apply(x), n, rounds=10)
    record(error=product_error(peer.apply, problem), bytes_per_row=peer.nbytes / n)
