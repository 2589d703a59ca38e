import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import nsform
from nsform.diagnostics import bmo_norms, decay, decay_rates
from tests.problems import cauchy, laplacian, norm, random, twisted


def periodic_cauchy(n, wavelet):
    column = np.r_[0, np.pi / n / np.tan(np.pi * np.arange(1, n) / n)]
    return nsform.circulant(column, wavelet=wavelet, boundary="periodic", threshold=0)


def decay_of_blocks(A, wraps=False):
    profiles = []
    for blocks in A.blocks:
        profile = np.zeros(max(A.shape))
        for block in (block.tocoo() for block in blocks):
            apart = np.abs(block.row - block.col)
            np.maximum.at(profile, np.minimum(apart, block.shape[0] - apart) if wraps else apart, np.abs(block.data))
        profiles.append(np.trim_zeros(profile, "b"))
    return profiles


@pytest.mark.parametrize("boundary", ["interval", "periodic"])
def test_decay_is_that_of_the_blocks(boundary):
    column = np.r_[0, 1 / np.arange(1, 2048)]
    forms = [nsform.toeplitz(column, -2j * column, boundary=boundary), nsform.compress(twisted(200), boundary=boundary)]
    if boundary == "interval":
        forms.append(nsform.compress(twisted(220, 160)))
    for A in forms:
        for found, expected in zip(decay(A), decay_of_blocks(A, boundary == "periodic"), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_a_standard_form_is_converted():
    A = nsform.compress(cauchy(200), threshold=0)
    np.testing.assert_allclose(decay(A.to_standard())[0][:20], decay(A)[0][:20], atol=1e-13)


@pytest.mark.parametrize("moments", [1, 2, 3, 4])
def test_coefficients_fall_at_the_papers_rate(moments):
    A = nsform.compress(cauchy(1024), wavelet=f"db{moments}", threshold=0)
    finest = decay(A)[0]
    assert np.log2(finest[100] / finest[200]) == pytest.approx(moments + 1, abs=0.2)
    assert decay_rates(A)[:2] == pytest.approx(moments + 1, abs=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("moments", [1, 2, 3, 4])
def test_truncation_error_falls_at_the_papers_rate(moments):
    A = periodic_cauchy(1024, f"db{moments}")
    dense = A.toarray()
    errors = [norm(A.truncate(bandwidth).toarray() - dense) for bandwidth in (16, 32)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(moments, abs=0.5)


def test_rates_tell_rough_and_banded_operators():
    assert abs(decay_rates(nsform.compress(random(512, 512), threshold=0))[0]) < 0.2
    assert np.isnan(decay_rates(nsform.compress(laplacian(512)))).all()


@pytest.mark.parametrize("n", [1, 2, 7, 100])
def test_the_zero_matrix(n):
    A = nsform.compress(np.zeros((n, n)))
    assert [profile.size for profile in decay(A)] == [0] * A.basis.levels
    assert np.isnan(decay_rates(A)).sum() == A.basis.levels
    assert bmo_norms(A) == (0, 0)


def oscillation(f):
    n = f.size
    pieces = (f[k * n >> j : (k + 1) * n >> j] for j in range(n.bit_length()) for k in range(2**j))
    return max(piece.std() for piece in pieces if piece.size)


@pytest.mark.filterwarnings("ignore::nsform.CompressionWarning")
@given(m=st.integers(1, 150), n=st.integers(1, 150), factor=st.sampled_from([1, 1e-200, 1e200]))
def test_bmo_norms_by_their_definition(m, n, factor):
    matrix = random(m, n, dtype=complex)
    expected = oscillation(matrix.sum(axis=1)), oscillation(matrix.sum(axis=0))
    found = bmo_norms(nsform.compress(factor * matrix, tol=1e-12))
    assert np.divide(found, factor) == pytest.approx(expected, rel=1e-9)


def test_bmo_norms_tell_bounded_operators_from_unbounded():
    def norms(n, weight):
        return bmo_norms(nsform.from_entries(lambda i, j: weight(i, j) / abs(i - j), n, diagonal=0))

    def odd(i, j):
        return np.sign(i - j)

    assert norms(4096, odd) == pytest.approx(norms(256, odd), rel=0.03)
    small, large = (norms(n, lambda i, j, n=n: i / n)[0] for n in (256, 4096))
    assert large - small == pytest.approx(2 * np.log(16) / np.sqrt(12), rel=0.1)  # T(1) is about 2 x log(n)


def test_bmo_norms_on_a_grid_are_over_boxes():
    f = np.zeros((8, 8))
    f[0, 0] = 4  # its deviation is sqrt(3) over 2 x 2 samples, and would be 2 over two in a row
    A = nsform.compress(np.diag(f.ravel()), basis=nsform.GridBasis((8, 8)), threshold=0)
    assert bmo_norms(A) == pytest.approx([np.sqrt(3)] * 2)


def test_only_forms_are_taken():
    for function in (decay, decay_rates, bmo_norms):
        with pytest.raises(TypeError, match="compress"):
            function(np.eye(3))


@pytest.mark.slow
def test_weights_count_unless_they_would_fill_the_form():
    A, n = nsform.hilbert(2**14), 2**14
    smooth, rough = (sp.diags_array(w) @ A for w in (3 + 1e-3 * np.linspace(0, 1, n), 2 + np.sin(np.arange(n) ** 2)))
    own = nsform.diagnostics.decay(A)[0]
    assert nsform.diagnostics.decay(smooth)[0][:4] == pytest.approx(3 * own[:4], rel=1e-3)
    with pytest.warns(nsform.CompressionWarning, match="leaves out the diagonal factors"):
        assert np.array_equal(nsform.diagnostics.decay(rough)[0], own)
