import numpy as np
import pytest

import nsform
from tests.forms.test_fill import FILLING, rough


@pytest.mark.parametrize("name", FILLING)
def test_a_fixed_share_of_the_dense_matrix_is_told(name):
    hilbert = nsform.hilbert(2048)
    with pytest.warns(nsform.CompressionWarning, match=r"keeps \d+% .* N\*\*2.*in turn"):
        FILLING[name](hilbert, rough(2048) @ hilbert)


def test_a_slow_oscillation_is_told():
    with pytest.warns(nsform.CompressionWarning, match="grows as N"):
        nsform.from_entries(lambda i, j: np.cos(0.3 * (i - j)) / np.sqrt(abs(i - j) + 1), 2048)
