import numpy as np
import pytest
import scipy.sparse as sp

import nsform
from tests.problems import assert_close, random
from tests.scattered import exponential, uniform
from tests.test_memory import peak_of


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


@pytest.fixture(scope="module")
def covariance():
    return nsform.from_kernel(exponential, uniform(3000, 2), diagonal=1.01, tol=1e-7) / 1000


OPERATIONS = {
    "product": lambda K: K @ K,
    **{name: getattr(nsform, name) for name in ("inv", "pinv", "expm", "sinm", "sqrtm")},
}


@pytest.mark.parametrize(
    ("name", "forecast"),
    [*((name, True) for name in OPERATIONS), ("product", False), ("expm", False), ("sqrtm", False)],
)
def test_what_outgrows_the_limit_is_refused_below_three_times_it(covariance, name, forecast, monkeypatch):
    limit = 20e6 if name == "product" else 40e6
    if not forecast:
        monkeypatch.setattr("nsform.forms.fill._tiles_below_wavelets", lambda *_: 0)
        monkeypatch.setattr("nsform.forms.product._BAND", 512)  # as small a share of the limit as at full size

    def attempt():
        with nsform.set_memory_limit(limit), pytest.raises(nsform.CompressionError, match="fill-in"):
            OPERATIONS[name](covariance)

    assert peak_of(attempt) < 3 * limit


@pytest.mark.filterwarnings("ignore::nsform.CompressionWarning")
def test_a_product_on_points_peaks_near_its_forecast_and_is_made_if_that_fits(covariance, monkeypatch):
    forecasts = []
    monkeypatch.setattr("nsform.forms.fill._DENSE_BYTES", np.inf)
    with monkeypatch.context() as patched:
        patched.setattr("nsform.forms.fill.require_peak", lambda nbytes, _: forecasts.append(nbytes))
        covariance @ covariance
        peak = peak_of(lambda: covariance @ covariance)
    assert 0.7 * peak < forecasts[-1] < 1.1 * peak
    with nsform.set_memory_limit(peak / 2):
        x = random(3000)
        assert_close((covariance @ covariance) @ x, covariance @ (covariance @ x), 1e-5)
