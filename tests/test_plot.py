import subprocess
import sys
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure

import nsform
from tests.io.samples import path_of
from tests.problems import cauchy, twisted, warped
from tests.scattered import exponential, uniform

pytestmark = pytest.mark.filterwarnings("ignore::nsform.CompressionWarning")

FORMS = {
    "interval": lambda: nsform.compress(warped(301)),
    "periodic": lambda: nsform.compress(cauchy(128), boundary="periodic"),
    "unequal depths": lambda: 2j * nsform.compress(twisted(50, 400)).H,
    "no levels": lambda: nsform.compress(warped(5)),
    "tiny": lambda: nsform.compress(1e-100 * warped(200)),
    "zero": lambda: nsform.compress(np.zeros((100, 100))),
    "stencils": lambda: nsform.fractional_derivative(1501, 0.5).T,
    "points": lambda: nsform.from_kernel(exponential, uniform(300, 2), uniform(130, 2, 1), tol=1e-4),
    "grid": lambda: nsform.derivative((32, 24), wavelet="db2").T,
}


def axes(inches):
    return Figure((inches, inches), dpi=100).add_subplot()


@pytest.mark.parametrize("name", FORMS)
def test_each_pixel_is_the_largest_coefficient_in_it(name):
    form = FORMS[name]()
    for A in (form, form.to_standard()):
        matrix = abs(A.matrix).tocoo()
        for inches in (1, 3, 20):
            image = nsform.spy(A, axes(inches))
            found, (left, right, bottom, top) = image.get_array(), image.get_extent()
            height, width = round((bottom - top) / found.shape[0]), round((right - left) / found.shape[1])
            expected = np.zeros(found.shape)
            np.maximum.at(expected, (matrix.row // height, matrix.col // width), matrix.data)
            np.testing.assert_allclose(found.filled(0), expected, rtol=1e-6)
            assert image.axes.get_xlim()[1] + 0.5 == matrix.shape[1]
            if inches == 3:  # resampling would lose bins if there were more of them than pixels
                image.figure.draw_without_rendering()
                assert found.shape[0] <= image.axes.bbox.height and found.shape[1] <= image.axes.bbox.width


def test_scale_boundaries():
    A = nsform.compress(cauchy(64), wavelet="db2", levels=2)
    for form, expected in [(A, {0, 32, 64, 80, 96}), (A.to_standard(), {32, 48})]:
        (lines,) = nsform.spy(form, axes(4)).axes.collections
        for k in (0, 1):
            assert {line[0, k] + 0.5 for line in lines.get_segments() if line[0, k] == line[1, k]} == expected


def test_a_new_figure_has_a_colour_bar():
    plt.switch_backend("agg")
    A = nsform.compress(cauchy(200), threshold=1e-5)
    image = nsform.spy(A)
    plt.close(image.figure)
    assert image.colorbar.norm.vmax == pytest.approx(abs(A.matrix).max()) and image.colorbar.norm.vmin >= 1e-5
    assert nsform.spy(A, axes(3), colorbar=False).colorbar is None


@pytest.mark.slow
def test_stencils_are_not_written_out():
    A, ax = nsform.hilbert(2**18, boundary="periodic"), axes(5)
    tracemalloc.start()
    try:
        assert nsform.spy(A, ax).get_array().count() > 300
        assert tracemalloc.get_traced_memory()[1] < A.nnz
    finally:
        tracemalloc.stop()


def test_bad_arguments():
    with pytest.raises(TypeError, match="spy needs a form"):
        nsform.spy(np.eye(3))
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        nsform.spy(nsform.identity(8), Figure().subplots(2))


@pytest.mark.slow
def test_nsform_works_without_matplotlib():
    code = "import sys; sys.modules['matplotlib'] = None; import nsform; nsform.spy(nsform.load(sys.argv[1]))"
    sample = path_of("interval")
    result = subprocess.run([sys.executable, "-c", code, sample], capture_output=True, text=True, cwd=sample.parents[3])
    assert "ImportError: spy needs matplotlib" in result.stderr


def test_rough_weights_are_left_out_where_they_would_fill_the_form():
    A = nsform.hilbert(2**15)
    weights = sp.diags_array(1 + np.random.default_rng(0).random(2**15))
    with pytest.warns(nsform.CompressionWarning, match="leaves out the diagonal factors"):
        image = nsform.spy(weights @ A, axes(3))
    assert np.array_equal(image.get_array().filled(0), nsform.spy(A, axes(3)).get_array().filled(0))
