"""The algebra and the solvers on forms in a basis of scattered points."""

import numpy as np
import pytest

import nsform
from tests.problems import assert_close, random
from tests.scattered import gaussian, matrix_of, uniform


@pytest.mark.parametrize("d", [1, 2, 3])
def test_gaussian_process_on_unsorted_and_repeated_points(d):
    points = uniform(200, d)
    points[150:] = points[np.arange(50) % 20]
    matrix, b = matrix_of(gaussian, points, diagonal=1.01), random(200)
    F = nsform.factorize(nsform.from_kernel(gaussian, points, diagonal=1.01, tol=1e-12))
    assert tuple(F.slogdet()) == pytest.approx(tuple(np.linalg.slogdet(matrix)), abs=1e-7)
    assert_close(F.solve(b), np.linalg.solve(matrix, b), 1e-8)
