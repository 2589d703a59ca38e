import numpy as np
import pytest
import pywt

import nsform
from nsform import wavelets

ALL = ["haar", *pywt.wavelist("db"), *pywt.wavelist("sym"), *pywt.wavelist("coif")]


def test_every_filter_is_orthonormal_to_rounding_and_close_to_its_table():
    for name in ALL:
        h, g = wavelets.filters(name)
        lags = np.correlate(h, h, "full")[h.size - 1 :: 2]
        np.testing.assert_allclose(lags, np.eye(lags.size)[0], atol=1e-15, err_msg=name)
        np.testing.assert_allclose(h, pywt.Wavelet(name).rec_lo, atol=1e-10, err_msg=name)
        polynomials = np.linspace(-1, 1, h.size) ** np.arange(wavelets.vanishing_moments(name))[:, None]
        assert np.abs(polynomials @ g).max() < 2e-15, name


def test_autocorrelation_is_the_papers():
    np.testing.assert_allclose(wavelets.autocorrelation("db2")[1::2], [9 / 8, -1 / 8], atol=1e-15)
    np.testing.assert_allclose(wavelets.autocorrelation("db3")[1::2], [75 / 64, -25 / 128, 3 / 128], atol=1e-15)


def test_transfer_functions():
    xi = np.linspace(-4, 4, 9)
    np.testing.assert_allclose(wavelets.m0("haar", xi), (1 + np.exp(1j * xi)) / 2, atol=1e-15)
    np.testing.assert_allclose(wavelets.m1("haar", xi), (1 - np.exp(1j * xi)) / 2, atol=1e-15)
    np.testing.assert_allclose(abs(wavelets.m0("sym7", xi)) ** 2 + abs(wavelets.m0("sym7", xi + np.pi)) ** 2, 1)


def test_moments():
    np.testing.assert_allclose(wavelets.moments("haar", 6), 1 / np.arange(1, 7), rtol=1e-14)
    first = (3 - np.sqrt(3)) / 2
    np.testing.assert_allclose(wavelets.moments("db2", 3), [1, first, first**2], rtol=1e-14)
    np.testing.assert_allclose(wavelets.moments("coif2"), 4.0 ** np.arange(4), rtol=1e-12)  # a point mass at 4
    assert wavelets.moments("db4", 0).size == 0


def test_a_custom_wavelet_has_its_moments_counted():
    custom = pywt.Wavelet("mine", filter_bank=pywt.Wavelet("sym5").filter_bank)
    assert wavelets.vanishing_moments(custom) == 5
    assert nsform.WaveletBasis(200, custom) == nsform.WaveletBasis(200, "sym5")


@pytest.mark.parametrize("wavelet", ["bior2.2", "dmey", "rbio3.1", "nonsense", "morl", pywt.Wavelet("bior4.4")])
def test_other_wavelets_are_refused_with_the_ones_that_work(wavelet):
    with pytest.raises(ValueError, match=r"'haar'.*'db38'.*'sym20'.*'coif17'"):
        nsform.compress(np.eye(8), wavelet=wavelet)


def test_filters_are_copies():
    wavelets.filters("db2")[0][:] = 0
    assert wavelets.filters("db2")[0].sum() == pytest.approx(np.sqrt(2))
