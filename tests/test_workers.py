import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest

import nsform
from tests.problems import assert_close, random, warped_entries


@cache
def forms():
    n = 2**17 + 5
    c = 1 / (np.arange(n) + 0.5j)
    return nsform.from_entries(warped_entries(n), n, diagonal=1, tol=1e-4), nsform.toeplitz(c, -c, tol=1e-4)


@pytest.mark.parametrize("workers", [2, 3, -1])
def test_workers_change_no_result(workers):
    for form in (*forms(), forms()[0].T, forms()[1].H):
        for x in (random(form.shape[1]), random(form.shape[1], 11)):
            with nsform.set_workers(workers):
                threaded = form @ x
            assert_close(threaded, form @ x, 1e-14)


def test_one_form_from_several_threads_at_once():
    form = forms()[0]
    vectors = random(12, form.shape[1])

    def apply(k):
        with nsform.set_workers(1 + k % 2):
            return form @ vectors[k]

    with ThreadPoolExecutor(4) as pool:
        assert_close(np.array(list(pool.map(apply, range(12)))), (form @ vectors.T).T, 1e-14)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_work_after_a_fork():
    script = """
import os, numpy as np, nsform
A, x = nsform.toeplitz(1 / np.arange(1.0, 2**16), tol=1e-4), np.ones(2**16 - 1)
with nsform.set_workers(2):
    y = A @ x
    if os.fork() == 0:
        os._exit(0 if np.array_equal(A @ x, y) else 1)
    raise SystemExit(os.wait()[1] != 0)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120, check=False).returncode == 0


@pytest.mark.parametrize(("workers", "kind"), [(0, ValueError), (-10_000, ValueError), (1.5, TypeError)])
def test_bad_counts(workers, kind):
    with pytest.raises(kind), nsform.set_workers(workers):
        pass
