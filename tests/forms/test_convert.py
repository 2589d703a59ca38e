import numpy as np
import pytest

import nsform
from tests.problems import assert_close, error, laplacian, random, twisted, warped, warped_entries


@pytest.mark.parametrize("tol", [1e-2, 1e-7, 1e-13])
@pytest.mark.parametrize("matrix", [warped(640), twisted(320, 704)], ids=["square", "wide"])
@pytest.mark.parametrize("boundary", ["interval", "periodic"])
def test_both_directions_keep_tol(matrix, tol, boundary):
    form = nsform.compress(matrix, tol=tol, boundary=boundary)
    standard = form.to_standard()
    back = standard.to_nonstandard()
    assert isinstance(standard, nsform.StandardForm) and isinstance(back, nsform.NonStandardForm)
    for converted in (standard, back):
        assert converted.error_estimate / 10 <= error(converted, matrix) <= tol


@pytest.mark.slow
def test_large_conversions_stay_sparse():
    n = 2**16
    x = random(n)
    for form in (nsform.from_entries(warped_entries(n), n, diagonal=1, tol=1e-6), nsform.compress(laplacian(n))):
        standard = form.to_standard()
        back = standard.to_nonstandard()
        assert standard.nnz < 25 * n * np.log2(n) and back.nnz < 2.5 * form.nnz
        assert_close(standard @ x, form @ x, 1e-6)
        assert_close(back @ x, form @ x, 1e-6)


@pytest.mark.parametrize("gap", [0, 1, 2])
def test_distant_scales_can_be_dropped(gap):
    matrix = warped(512)
    form = nsform.compress(matrix, wavelet="db3", threshold=0)
    scale = np.repeat(np.arange(form.basis.levels + 1), form.basis.sizes)
    expected = form.to_standard().matrix.toarray() * (abs(scale - scale[:, None]) <= gap)
    for near in (form.to_standard(max_scale_gap=gap), form.to_standard().to_standard(gap)):
        np.testing.assert_allclose(near.matrix.toarray(), expected, atol=1e-14)
        assert near.error_estimate == pytest.approx(error(near, matrix), rel=0.5)
