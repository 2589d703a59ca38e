"""What all constructors promise: atol, and an error that is bounded on every scale."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.special

import nsform
from tests.problems import dense, norm, warped_entries

N = 1152  # past the size that is read whole
COLUMN = 50 / (1 + np.arange(N)) ** 1.5
WEIGHTS = 10 ** np.random.default_rng(0).uniform(-4, 2, N)


def symbol(x, xi):
    return np.sqrt(1 + (2 + np.cos(2 * np.pi * x)) * xi**2)


CONSTRUCTORS = {
    "compress": lambda **options: nsform.compress(30 * dense(warped_entries(300), 300, 1), **options),
    "from_entries": lambda **options: nsform.from_entries(lambda i, j: 1e3 / (i - j + 0.5), N, **options),
    "weighted": lambda **options: nsform.from_entries(lambda i, j: WEIGHTS[i] / (i - j + 0.5), N, **options),
    "toeplitz": lambda **options: nsform.toeplitz(COLUMN, **options),
    "circulant": lambda **options: nsform.circulant(COLUMN, boundary="periodic", **options),
    "derivative": lambda **options: nsform.derivative(300, spacing=0.1, **options),
    "identity": lambda **options: nsform.identity(300, **options),
    "fractional_derivative": lambda **options: nsform.fractional_derivative(N, 0.5, spacing=1e-3, **options),
    "fractional_laplacian": lambda **options: nsform.fractional_laplacian(N, 1.5, spacing=0.01, **options),
    "hilbert": lambda **options: nsform.hilbert(N, **options),
    "convolution": lambda **options: nsform.convolution(lambda d: np.log(abs(d)), N, spacing=0.1, **options),
    "from_symbol": lambda **options: nsform.from_symbol(symbol, N, **options),
    "riesz": lambda **options: nsform.riesz((24, 24), 0, **options),
    "grid": lambda **options: nsform.fractional_laplacian((20, 24), 1.0, spacing=0.01, **options),
}


@pytest.mark.filterwarnings("ignore::nsform.CompressionWarning")
@pytest.mark.parametrize("name", CONSTRUCTORS)
def test_atol_bounds_the_error(name):
    build = CONSTRUCTORS[name]
    form, whole = build(atol=1e-5, wavelet="sym8"), build(threshold=0, wavelet="sym8")
    assert norm(form.toarray() - whole.toarray()) <= 1e-5
    assert name in ("derivative", "identity") or form.nnz < whole.nnz


@pytest.mark.parametrize("name", CONSTRUCTORS)
def test_an_atol_that_cannot_be_met_is_refused(name):
    with pytest.raises(nsform.CompressionError, match=r"atol .* below its rounding errors"):
        CONSTRUCTORS[name](atol=1e-18)
    with pytest.raises(ValueError, match="either tol or atol"):
        CONSTRUCTORS[name](atol=1e-5, tol=1e-5)


def power_law(n, order):
    """The first column of the centred differences of a fractional order, which are positive definite."""
    k = np.arange(n - 1)
    return np.cumprod(np.r_[1, (k - order / 2) / (k + 1 + order / 2)])


def faint_spike(n):
    return power_law(n, 1.9) + 1e-9 * (np.arange(n) == 301)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize("column", [power_law(N, 1.9), faint_spike(N)], ids=["power law", "faint spike"])
@pytest.mark.parametrize("sampled", [False, True])
def test_an_inverse_is_as_accurate_as_the_errors_on_each_scale_say(sampled, column, tol):
    if sampled:
        form = nsform.from_entries(lambda i, j: column[abs(i - j)], N, tol=tol)
    else:
        form = nsform.toeplitz(column, tol=tol)
    inverse, exact = nsform.inv(form), np.linalg.inv(scipy.linalg.toeplitz(column))
    assert norm(inverse.toarray() - exact) / norm(exact) <= 10 * inverse.error_estimate < 1


@pytest.mark.slow
def test_a_large_operator_of_high_order_is_not_singular():
    n = 2**16
    t = (np.arange(n) + 1) / (n + 1)
    u = nsform.inv(nsform.fractional_laplacian(n, 1.9, spacing=t[0])) @ np.ones(n)
    assert np.abs(u - (t * (1 - t)) ** 0.95 / scipy.special.gamma(2.9)).max() < 1e-4


def test_an_identity_less_a_mean_is_singular():
    j = np.arange(2048)
    c = np.exp(-(np.minimum(j, 2048 - j) ** 2.0))
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        nsform.inv(sp.eye_array(2048) - nsform.circulant(c / c.sum()))


@pytest.mark.parametrize(
    "build",
    [
        lambda: nsform.from_entries(lambda i, j: 1 / (i + j + 1), (2, 10**8)),
        lambda: nsform.compress(sp.coo_array((10**9, 10**9))),
        lambda: nsform.fractional_laplacian((4096, 4096), -0.5),
        lambda: nsform.fractional_laplacian((200, 200, 200), -1),
    ],
    ids=["thin", "empty", "square", "cube"],
)
def test_what_cannot_fit_is_refused_before_it_is_allocated(build):
    tracemalloc.start()
    try:
        with nsform.set_memory_limit(2**32), pytest.raises(nsform.CompressionError, match=r"needs .* memory limit"):
            build()
        assert tracemalloc.get_traced_memory()[1] < 2**30
    finally:
        tracemalloc.stop()
