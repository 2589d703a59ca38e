import pytest

import nsform
from tests.problems import error
from tests.scattered import clustered, coulomb, exponential, gaussian, logarithm, matrix_of, uniform

pytestmark = pytest.mark.filterwarnings("ignore::nsform.CompressionWarning")
N = 1100  # just past the size that is read whole


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("cloud", [uniform, clustered])
@pytest.mark.parametrize(("kernel", "diagonal"), [(coulomb, 0), (logarithm, 0), (exponential, None), (gaussian, None)])
def test_true_error_is_within_tol(kernel, diagonal, cloud, d):
    points = cloud(N, d)
    A = nsform.from_kernel(kernel, points, diagonal=diagonal, tol=1e-5)
    true = error(A, matrix_of(kernel, points, diagonal=diagonal))
    assert true <= 1e-5
    assert true / 2 <= A.error_estimate <= 2 * true
