import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import factorial, rgamma

from nsform import derivative_coefficients, wavelets

TABLE_5 = [
    *(-2.82831017e-06, -1.68623867e-06, 4.45847796e-04, -4.34633415e-03, 2.28821728e-02, -8.49883759e-02),
    *(0.27799963, 0.84681966, -0.69847577, 2.36400139e-02, -8.97463780e-02, -2.77955293e-02, -2.61324170e-02),
    *(-1.91718816e-02, -1.52272841e-02, -1.24667403e-02, -1.04479500e-02, -8.92061945e-03, -7.73225246e-03),
    *(-6.78614593e-03, -6.01838599e-03, -5.38521459e-03),
]


@pytest.mark.parametrize(
    ("wavelet", "order", "fractions"),
    [
        ("db2", 1, [0, -2 / 3, 1 / 12]),
        ("db3", 1, [0, -272 / 365, 53 / 365, -16 / 1095, -1 / 2920]),
        ("sym3", 1, [0, -272 / 365, 53 / 365, -16 / 1095, -1 / 2920]),
        ("db3", 2, [-295 / 56, 356 / 105, -92 / 105, 4 / 35, 3 / 560]),
    ],
)
def test_the_papers_fractions(wavelet, order, fractions):
    l, r = derivative_coefficients(wavelet, order)
    np.testing.assert_array_equal(l, np.arange(1 - len(fractions), len(fractions)))
    np.testing.assert_allclose(r[l >= 0], fractions, rtol=0, atol=1e-13)
    np.testing.assert_array_equal(r[::-1], (-1) ** order * r)


def test_table_5():
    l, r = derivative_coefficients("db6", 0.5, extent=14)
    np.testing.assert_allclose(r[l >= -7], TABLE_5, rtol=0, atol=1e-8)


@pytest.mark.parametrize("order", [-3.5, -1, -0.5, 0, 0.3, 0.999])
def test_haar_is_the_second_difference_of_the_kernels_second_integral(order):
    l, r = derivative_coefficients("haar", order, extent=40)
    power = np.where(l > 0, np.abs(l) ** (1.0 - order), 0) * rgamma(2 - order)
    np.testing.assert_allclose(r[1:-1], np.diff(power, 2), rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    ("wavelet", "order"), [("db4", 3), ("coif3", 2), ("sym8", 1), ("sym12", 6), ("db20", 8), ("db38", 1), ("db38", 15)]
)
def test_a_whole_order_differentiates_polynomials(wavelet, order):
    l, r = derivative_coefficients(wavelet, order)
    k = np.arange(min(2 * wavelets.vanishing_moments(wavelet), order + 8))[:, None]
    terms = r * (-1.0 * l) ** k / factorial(k)
    assert np.all(np.abs(terms.sum(axis=1) - (k[:, 0] == order)) <= 1e-11 * np.abs(terms).sum(axis=1))


@given(st.sampled_from(["db4", "sym8", "coif4", "db15"]), st.floats(-4, 3.4))
def test_any_order_solves_the_papers_system_and_has_its_tail(wavelet, order):
    l, r = derivative_coefficients(wavelet, order, extent=4000)
    h = wavelets.filters(wavelet)[0]
    coarser = 2**order * np.convolve(r, np.correlate(h, h, "full"), "same")[::2]
    np.testing.assert_allclose(coarser[1900:2100], r[3900:4100], rtol=1e-11, atol=1e-13 * np.abs(r[3990:4010]).max())
    assert r[-1] == pytest.approx(rgamma(-order) * 4000 ** (-1 - order), rel=1e-13)
    assert not r[l < 2 - h.size].any()


@pytest.mark.parametrize("order", [0, 1, 2, 3, 4, 5])
@pytest.mark.parametrize("offset", [1e-7, -1e-10, 1e-13, -1e-15])
def test_nearly_whole_orders_are_near_the_whole_one(order, offset):
    whole, near = (derivative_coefficients("sym8", a, extent=30)[1] for a in (order, order + offset))
    rounding = 3e-14 * 2**order  # the linear system loses about a bit an order, by an amount that depends on LAPACK
    assert np.abs(near - whole).max() <= (50 * abs(offset) + rounding) * np.abs(whole).max()


@pytest.mark.parametrize(
    ("wavelet", "order"), [("haar", 1), ("db2", 2), ("db2", 3), ("db3", 2.9), ("db6", 5), ("sym8", 15)]
)
def test_a_rough_wavelet_is_refused_with_the_name_of_one_that_works(wavelet, order):
    with pytest.raises(ValueError, match="too rough") as caught:
        derivative_coefficients(wavelet, order)
    assert derivative_coefficients(str(caught.value).split("'")[3], order)[1].any()


def test_arguments():
    np.testing.assert_array_equal(derivative_coefficients("db2", 1, extent=0), [[0], [0]])
    assert not derivative_coefficients(pywt.Wavelet("db2"), np.int8(1), extent=50)[1][53:].any()
    for wavelet, order, extent in [("bior2.2", 1, 1), ("db4", np.nan, 1), ("db4", -16, 1), ("db4", 1, -1)]:
        with pytest.raises(ValueError, match=r"orthonormal|must be"):
            derivative_coefficients(wavelet, order, extent=extent)
    with pytest.raises(ValueError, match="memory"):
        derivative_coefficients("db4", 0.5, extent=10**12)
    with pytest.raises(TypeError, match="real number"):
        derivative_coefficients("db4", 1j)
