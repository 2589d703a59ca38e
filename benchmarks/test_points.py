"""Kernels on scattered points: the apply, the build and the solver, beside the peers."""

import time
from functools import partial

import numpy as np
import pytest

import nsform
from benchmarks.peers import Celerite, Fmca, Hmat
from benchmarks.problems import TOL, Problem, covariance, product_error, random_vectors
from nsform.bases.faces import basis_of

N = 2**16
# Each peer at settings whose measured errors are near nsform's at tol=1e-6 and tol=1e-7.
PEERS = {
    "hmat32-loose": partial(Hmat, epsilon=1e-6, single=True),
    "hmat32-tight": partial(Hmat, epsilon=3e-7, single=True),
    "fmca": partial(Fmca, threshold=1e-5, moments=6),
}


def logarithm(n):
    return Problem("log", lambda x, y: np.log(np.abs(x - y)), np.random.default_rng(0).random(n), 0.0)


def build(problem, tol):
    return nsform.from_kernel(problem.kernel, problem.points, diagonal=problem.diagonal, tol=tol)


def timed(make, *arguments):
    """A slow build, made once, and its seconds."""
    start = time.perf_counter()
    return make(*arguments), time.perf_counter() - start


def sizes(A):
    """Bytes a row of the form, and of its basis, which an apply reads too."""
    basis = basis_of(A.basis).nbytes
    return {"bytes_per_row": A.nbytes / A.shape[0], "basis_bytes_per_row": basis / A.shape[0]}


def test_apply_log_1d(measure, record):
    problem, x = logarithm(N), random_vectors(N)
    A = build(problem, TOL)
    measure(lambda: A @ x, N)
    record(error=product_error(A.dot, problem), **sizes(A))


def test_build_log_1d(measure):
    problem = logarithm(N)
    measure(lambda: build(problem, TOL), N, rounds=5)


@pytest.mark.parametrize(
    ("dim", "n", "tol"), [(2, 2**13, 1e-6), (2, N, 1e-6), (2, N, 1e-7), (2, 2**17, 1e-6), (3, 2**15, 1e-6)]
)
def test_apply_covariance(measure, record, dim, n, tol):
    problem, x = covariance(n, dim), random_vectors(n)
    build(covariance(2048, dim), tol)  # loads the kernels
    A, seconds = timed(build, problem, tol)
    measure(lambda: A @ x, n)
    record(error=product_error(A.dot, problem), build_s=seconds, **sizes(A))


@pytest.mark.parametrize("name", PEERS)
def test_apply_covariance_2d_peer(measure, record, name):
    problem, x = covariance(N, 2), random_vectors(N)
    peer, seconds = timed(PEERS[name], problem)
    measure(lambda: peer.apply(x), N, rounds=15)
    record(error=product_error(peer.apply, problem), bytes_per_row=peer.nbytes / N, build_s=seconds)


@pytest.mark.parametrize("name", ["nsform", "celerite2"])
def test_log_likelihood_1d(measure, record, name):
    problem, y = covariance(100_000, 1), random_vectors(100_000)

    def likelihood():
        if name == "celerite2":
            return Celerite(problem).log_likelihood(y)
        factors = nsform.factorize(build(problem, 1e-11))
        return -(y @ factors.solve(y) + factors.slogdet().logabsdet + problem.n * np.log(2 * np.pi)) / 2

    exact = Celerite(problem).log_likelihood(y)
    record(error=abs(measure(likelihood, problem.n, rounds=3) / exact - 1))
