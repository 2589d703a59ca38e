"""Convolutions on grids, beside the FFT that applies them faster."""

import math

import numpy as np
import pytest
import scipy.fft

import nsform
from benchmarks.problems import best_time, random_vectors

OPERATORS = {
    "riesz": lambda shape, tol: nsform.riesz(shape, 0, tol=tol),
    "laplacian": lambda shape, tol: nsform.fractional_laplacian(shape, 1.5, tol=tol),
}
cases = pytest.mark.parametrize(
    ("name", "shape", "tol"),
    [
        ("riesz", (64, 64), 1e-8),
        ("riesz", (256, 256), 1e-8),
        ("riesz", (256, 256), 1e-3),
        ("riesz", (32, 32, 32), 1e-8),
        ("riesz", (32, 32, 32), 1e-3),
        ("laplacian", (256, 256), 1e-8),
    ],
    ids=lambda value: "x".join(map(str, value)) if isinstance(value, tuple) else None,
)


@cases
def test_build_on_a_grid(measure, record, name, shape, tol):
    OPERATORS[name]((16,) * len(shape), tol)  # loads the kernels
    A = measure(lambda: OPERATORS[name](shape, tol), math.prod(shape), rounds=2, warmup=0)
    record(error=A.error_estimate, bytes_per_row=A.nbytes / A.shape[0], entries_per_row=A.nnz / A.shape[0])


@cases
def test_apply_on_a_grid(measure, record, name, shape, tol):
    A, x = OPERATORS[name](shape, tol), random_vectors(math.prod(shape))
    size = shape if A.basis.boundary == "periodic" else [2 * n for n in shape]  # zeros keep the ends apart
    symbol = scipy.fft.rfftn(np.ones(size))

    def by_fft():
        return scipy.fft.irfftn(symbol * scipy.fft.rfftn(x.reshape(shape), size), size)

    measure(lambda: A @ x, A.shape[0], rounds=5)
    record(over_grid_fft=best_time(lambda: A @ x, 5) / best_time(by_fft, 20))
