import re
import runpy
import sys
import warnings
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import pywt

import nsform
from tests.problems import twisted

DOCS = Path(__file__).parents[1] / "docs"


def pairs(page, heading, column):
    """Our numbers and the published ones, from a column of the first table under a heading."""
    rows = re.search(r"(^\|.*\n)+", page[page.index(heading) :], re.MULTILINE)[0].splitlines()[2:]
    return np.array([row.split("|")[1 + column].strip(" )").split(" (") for row in rows]).T


@pytest.mark.slow
def test_the_script_reproduces_the_paper(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["paper.py", str(tmp_path)])
    with warnings.catch_warnings():
        runpy.run_path(str(DOCS / "paper.py"), run_name="__main__")
    for folder in (tmp_path, DOCS):
        page = (folder / "paper.md").read_text(encoding="utf-8")
        np.testing.assert_array_equal(*pairs(page, "## The derivative", 3))
        for heading, column, rtol, atol in [
            ("## Example 1", 1, 0, 0.021),
            ("## Example 1", 5, 1, 0),
            *((f"Table {number}, M", column, 1e-4, 0) for number in (2, 3) for column in (1, 2)),
            ("## Table 5", 1, 0, 1e-7),
            ("## The generalized inverse", 1, 1.5, 0),
        ]:
            np.testing.assert_allclose(*pairs(page, heading, column).astype(float), rtol=rtol, atol=atol)
        assert float(re.search(r"closed form is (\S+)", page)[1]) < 1e-10
        figures = [folder / name for name in re.findall(r"figures/\S+\.png", page)]
        assert len(figures) == 5 and sum(path.stat().st_size for path in figures) < 600_000
        assert all(matplotlib.image.imread(path).std() > 0.05 for path in figures)


@pytest.mark.parametrize(("wavelet", "n", "levels"), [("haar", 64, 6), ("db3", 192, 4)])
def test_every_scale_follows_the_papers_recursion(wavelet, n, levels):
    """alpha = G T G', beta = G T H', gamma = H T G', and the next T is H T H', for periodized filters G and H."""
    T, h = twisted(n), np.array(pywt.Wavelet(wavelet).rec_lo)
    form = nsform.compress(T, wavelet=wavelet, boundary="periodic", levels=levels, threshold=0)
    assert len(form.blocks) == levels
    for blocks in form.blocks:
        k = np.arange(len(T) // 2)[:, None]
        G, H = np.zeros((2, k.size, len(T)))
        for rows, taps in ((G, h[::-1] * (-1) ** np.arange(h.size)), (H, h)):
            np.add.at(rows, (k, (2 * k + np.arange(h.size)) % len(T)), taps)
        for found, expected in zip(blocks, (G @ T @ G.T, G @ T @ H.T, H @ T @ G.T), strict=True):
            np.testing.assert_allclose(found.toarray(), expected, rtol=0, atol=1e-13)
        T = H @ T @ H.T
    np.testing.assert_allclose(form.coarse, T, rtol=0, atol=1e-13)
