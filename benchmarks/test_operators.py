"""Building and applying the explicit operators, and the fractional derivative beside pycaputo."""

from functools import partial

import numpy as np
import pytest
from scipy.special import erf

import nsform
from benchmarks.peers.wrappers import Pycaputo
from benchmarks.problems import TOL, random_vectors

HOMOGENEOUS = {
    "derivative": nsform.derivative,
    "riemann_liouville": partial(nsform.fractional_derivative, order=0.5),
    "caputo": partial(nsform.fractional_derivative, order=0.5, kind="caputo"),
    "half_integral": partial(nsform.fractional_derivative, order=-0.5),
    "laplacian": partial(nsform.fractional_laplacian, order=1.5),
    "hilbert": nsform.hilbert,
    "hilbert_periodic": partial(nsform.hilbert, boundary="periodic"),
}
GENERAL = {
    "convolution": lambda n, tol: nsform.convolution(lambda x: np.log(abs(x)), n, spacing=1 / n, tol=tol),
    "symbol": partial(nsform.from_symbol, lambda x, xi: np.sqrt(1 + (2 + np.cos(2 * np.pi * x)) * xi**2)),
}


@pytest.mark.parametrize("name", HOMOGENEOUS)
def test_build_homogeneous(measure, record, name):
    n = 2**20
    A = measure(lambda: HOMOGENEOUS[name](n, tol=TOL), n, rounds=3)
    record(bytes_per_row=A.nbytes / n)


@pytest.mark.parametrize("name", HOMOGENEOUS)
def test_apply_homogeneous(measure, name):
    n = 2**16
    A, x = HOMOGENEOUS[name](n, tol=TOL), random_vectors(n)
    measure(lambda: A @ x, n)


@pytest.mark.parametrize("n", [2**14, 2**17])
@pytest.mark.parametrize("name", GENERAL)
def test_build_general(measure, record, name, n):
    A = measure(lambda: GENERAL[name](n, tol=TOL), n, rounds=2)
    record(bytes_per_row=A.nbytes / n)


@pytest.mark.parametrize("n", [2**10, 2**14])
@pytest.mark.parametrize("method", ["nsform_build_and_apply", "nsform_apply", "pycaputo"])
def test_caputo_of_exp(measure, record, method, n):
    """The half derivative of exp(t) on [0, 1]. The error leaves out t = 0, where pycaputo has no value."""
    t, h = np.linspace(0, 1, n, retstep=True)
    build, samples = partial(HOMOGENEOUS["caputo"], n, spacing=h, tol=1e-12), np.exp(t)
    if method == "pycaputo":
        apply = Pycaputo(n, 0.5, "caputo").apply
    else:
        apply = build().dot if method == "nsform_apply" else lambda x: build() @ x
    found, exact = measure(lambda: apply(samples), n, rounds=3), samples * erf(np.sqrt(t))
    record(error=np.abs(found - exact)[1:].max() / exact.max())
