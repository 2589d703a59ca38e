import numpy as np
import pytest
import scipy.sparse as sp

import nsform
from tests.problems import assert_close, random


def rough(n):
    return sp.diags_array(1 + np.random.default_rng(0).random(n))


def test_rough_weights_alone_cost_one_number_a_row():
    n = 2**16
    hilbert, x = nsform.hilbert(n), random(n)
    weighted = rough(n) @ hilbert
    assert weighted.nbytes == hilbert.nbytes + 8 * n
    assert_close(weighted @ x, rough(n) @ (hilbert @ x), 1e-14)


FILLING = {
    "product": lambda hilbert, weighted: hilbert @ weighted,
    "sum": lambda hilbert, weighted: hilbert + weighted,
    "coefficients": lambda _, weighted: weighted.matrix,
    "rough band": lambda hilbert, _: (rough(hilbert.shape[0]) @ sp.eye_array(*hilbert.shape, k=1)) @ hilbert,
    "exponential": lambda _, weighted: nsform.expm(weighted / 1e6, tol=1e-3),
}


@pytest.mark.parametrize("name", FILLING)
def test_a_fixed_share_of_the_dense_matrix_is_told(name):
    hilbert = nsform.hilbert(2048)
    with pytest.warns(nsform.CompressionWarning, match=r"keeps \d+% .* N\*\*2.*in turn"):
        FILLING[name](hilbert, rough(2048) @ hilbert)


@pytest.mark.parametrize("name", FILLING)
def test_and_is_refused_by_its_forecast_where_it_cannot_fit(name):
    hilbert = nsform.hilbert(2**16)
    with nsform.set_memory_limit(2**32), pytest.raises(nsform.CompressionError, match="fill-in of this product"):
        FILLING[name](hilbert, rough(2**16) @ hilbert)


def test_a_slow_oscillation_is_told():
    with pytest.warns(nsform.CompressionWarning, match="grows as N"):
        nsform.from_entries(lambda i, j: np.cos(0.3 * (i - j)) / np.sqrt(abs(i - j) + 1), 2048)
