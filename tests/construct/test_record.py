import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsform.construct.record import Record


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(0, 6), st.booleans())
def test_no_entry_is_asked_for_twice_and_all_are_right(seed, expanded_at, ordered):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 30, 2)
    matrix, asked, record = rng.random((m, n)) + 1j * (rng.random((m, n)) < 0.01), np.zeros((m, n), int), Record((m, n))

    def ask(i, j):
        np.add.at(asked, (i, j), 1)
        values, i[...], j[...] = np.real_if_close(matrix[i, j]), -1, -1
        return values

    for step, shapes in enumerate(2 * [((3, 1), (1, 5)), ((1, 9), (1, 9)), ((4, 2, 1), (4, 1, 3))]):
        if step == expanded_at:
            record.expand((rng.permutation(m), rng.permutation(n)) if ordered else None)
        i, j = rng.integers(m, size=shapes[0]), rng.integers(n, size=shapes[1])
        assert np.array_equal(record.read(ask, i.copy(), j.copy()), matrix[i, j])
    assert np.array_equal(record.whole(ask), matrix)
    assert np.all(asked == 1)


def test_a_callback_that_fails_leaves_nothing_on_record():
    record, i, j = Record((4, 4)), np.arange(4)[:, None], np.arange(4)[None]
    with pytest.raises(ZeroDivisionError):
        record.read(lambda i, j: 1 // 0, i, j)
    assert np.array_equal(record.read(np.subtract, i, j), i - j)
