"""Forms of Toeplitz and circulant matrices: stencils, and tiles only along the borders.

Between regular basis functions every T_j is Toeplitz again, and all its diagonals follow exactly from those
of the T before, in O(N) altogether. The borders are sampled like any other matrix, with those diagonals to
say where it is rough.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import scipy.fft

from .._inputs import numeric_array, require_finite, widened, working_dtype
from .._memory import require_memory
from .._progress import progress_bar
from ..blocks.pattern import distinct, keys_of, positions
from ..blocks.stencil import Stencil
from ..blocks.tiles import TILE, Tiles, tile_count, to_planes
from ..forms.accuracy import EPS, Accuracy, Approximation
from ..forms.frame import Frame
from ..forms.kinds import NonStandardForm
from ..forms.norm import length
from .adaptive import Sampler, discount, sampled_depth
from .entries import can_sample, from_oracle
from .lines import Lines, Source, checked
from .options import Options, finished
from .oracle import Oracle


def toeplitz(
    c: Any,
    r: Any = None,
    *,
    tol: float | None = None,
    threshold: float | None = None,
    wavelet: Any = None,
    boundary: str | None = None,
    levels: int | None = None,
    basis: Any = None,
    progress: bool = False,
) -> NonStandardForm:
    """The non-standard form of ``scipy.linalg.toeplitz(c, r)``, in O(N) time and O(log N) storage.

    Parameters
    ----------
    c : array_like
        The first column.
    r : array_like, optional
        The first row, whose first entry is ignored. The default is the conjugate of `c`.
    tol, threshold, wavelet, boundary, levels, basis, progress
        As in `compress`.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> c = np.r_[0, 1 / np.arange(1, 2**16)]
    >>> A = nsform.toeplitz(c, -c, tol=1e-7)  # 1 / (i - j)
    >>> A.nnz > 3_000_000, A.nbytes < 500_000
    (True, True)
    """
    c = _vector(c, "c")
    r = c.conj() if r is None else _vector(r, "r", ignored=1)
    return _form(c, r, Options(tol, threshold, wavelet, boundary, levels, basis), progress)


def circulant(
    c: Any,
    *,
    tol: float | None = None,
    threshold: float | None = None,
    wavelet: Any = None,
    boundary: str | None = None,
    levels: int | None = None,
    basis: Any = None,
    progress: bool = False,
) -> NonStandardForm:
    """The non-standard form of ``scipy.linalg.circulant(c)``, in O(N) time and O(log N) storage.

    Parameters
    ----------
    c : array_like
        The first column.
    tol, threshold, wavelet, boundary, levels, basis, progress
        As in `compress`.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> nsform.circulant([1, 2, 3]) @ np.array([0.0, 1.0, 0.0])
    array([3., 1., 2.])
    """
    c = _vector(c, "c")
    return _form(c, np.roll(c[::-1], 1), Options(tol, threshold, wavelet, boundary, levels, basis), progress)


def _vector(values: Any, name: str, ignored: int = 0) -> np.ndarray:
    array = np.atleast_1d(numeric_array(values, name))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a vector with at least one entry, but its shape is {array.shape}")
    require_finite(array[ignored:], name, np.arange(ignored, array.size))
    return array


def _form(c: np.ndarray, r: np.ndarray, options: Options, progress: bool) -> NonStandardForm:
    dtype = working_dtype(np.result_type(c, r), "c and r")
    accuracy = options.accuracy(dtype)
    frame = options.frame((c.size, r.size), accuracy)
    diagonals = widened(np.concatenate([c[::-1], r[1:]]))
    return finished(from_diagonals(diagonals, frame, accuracy, progress), accuracy, dtype)


def from_diagonals(
    diagonals: np.ndarray,
    frame: Frame,
    accuracy: Accuracy,
    progress: bool = False,
    oracle: Oracle | None = None,
) -> Approximation:
    """The matrix whose entry (i, j) is ``diagonals[j - i + m - 1]``.

    An `oracle` may give other entries in the first and last 8 rows and columns, on an interval basis.
    """
    m, n = frame.shape
    oracle = oracle or Oracle(lambda i, j: diagonals[j - i + (m - 1)], (m, n))
    steps = [basis._steps[0] for basis in (frame.rows, frame.columns)] if can_sample(frame) else None
    if steps is None or steps[0].shift != steps[1].shift or not np.array_equal(steps[0].h, steps[1].h):
        return from_oracle(oracle, frame, accuracy, progress)

    with progress_bar(progress, "toeplitz", 1.5) as advance:
        coarser, details = [Stencil(range(m), range(n), 1 - m, diagonals)], []
        for _ in range(sampled_depth(frame)):
            *triple, smooth = _split(coarser[-1], steps[0].h, steps[0].g)
            coarser.append(smooth)
            details.append(triple)
        sizes = np.maximum.accumulate([length(t.taps) / np.sqrt(2) for t in coarser[::-1]])[::-1]
        sizes = sizes.take(np.arange(frame.depth + 1), mode="clip")

        def prepare(failed: Sequence[Lines], factor: float) -> Source:
            cuts = accuracy.scale_cuts(sizes, accuracy.cut(sizes[0])) * factor
            stencils, seeds = (
                _stencils(frame, details, coarser, cuts),
                _border_seeds(frame, details, coarser, cuts),
            )
            return Source(
                lambda: chain(stencils, _BorderSampler(oracle, frame, cuts, seeds, coarser).run(accuracy, advance)),
                sizes,
            )

        return checked(prepare, oracle, frame, accuracy, 2)


def _split(t: Stencil, h: np.ndarray, g: np.ndarray) -> list[Stencil]:
    """The diagonals of alpha, beta, gamma and the next T, on the whole line."""
    start = t.offset - (h.size - 1)  # of the full correlation
    blocks = []
    for left, right in ((g, g), (g, h), (h, g), (h, h)):
        taps = np.convolve(t.taps, np.correlate(left, right, "full"))[start % 2 :: 2]
        blocks.append(Stencil(t.rows, t.cols, (start + 1) // 2, taps.copy()))
    return blocks


def _stencils(frame: Frame, details: list[list[Stencil]], coarser: list[Stencil], cuts: np.ndarray) -> list[Stencil]:
    """Each block's diagonals on its regular rectangle, less a tail that is negligible as a whole."""
    stencils = []
    for j, triple in enumerate(details):
        rows, columns = frame.scale(j)
        down, across = frame.rows._regular_tiles[j + 1], frame.columns._regular_tiles[j + 1]
        corners = (rows.d, columns.d), (rows.d, columns.s), (rows.s, columns.d)
        for whole, (top, left) in zip(triple, corners, strict=True):
            block = Stencil(down, across, whole.offset, whole.taps).clipped()
            taps = _without_tail(block.taps, max(cuts[j] / 16, 2 * EPS * coarser[j].peak))
            stencils += block.with_taps(taps).shifted(top.start, left.start).runs()
    work = sum(stencil.taps.size * len(stencil.reach()) for stencil in stencils if stencil.taps.size > 2048)
    advice = "Its diagonals vary too roughly for wavelets: try a larger tol, or scipy.linalg.matmul_toeplitz"
    require_memory(8 * work, "Written out, the form of this Toeplitz matrix", advice)
    return stencils


def _without_tail(taps: np.ndarray, budget: float) -> np.ndarray:
    """`taps` without small ones that make a Toeplitz matrix of norm at most `budget`."""
    sizes, cut = np.abs(taps), budget / 4
    while True:
        tail = np.where(sizes < cut, taps, 0)
        if np.abs(tail).sum() <= budget:
            return taps - tail
        # Noise has a large sum, but a small symbol.
        if (
            length(tail) <= budget / 4
            and np.abs(scipy.fft.fft(tail, scipy.fft.next_fast_len(2 * tail.size))).max() <= budget
        ):
            return taps - tail
        cut /= 8


def _border_seeds(
    frame: Frame, details: list[list[Stencil]], coarser: list[Stencil], cuts: np.ndarray
) -> list[np.ndarray]:
    """The border cells on the diagonals that are rough on this level or a finer one."""
    seeds, rough = [], np.zeros(1, int)
    for j, triple in enumerate(details):
        rough, size = rough // 2, np.max([np.abs(block.taps) for block in triple], axis=0)
        large = np.flatnonzero(
            size > np.maximum(cuts[j] * discount(np.array(size.size)), 16 * EPS * np.abs(coarser[j + 1].taps))
        )
        offsets = (large + triple[0].offset) // TILE
        rough = np.union1d(rough, offsets[size[large] > cuts[j] * discount(offsets)])
        near = np.unique(rough[:, None] + np.arange(-1, 3))
        row, col = (
            np.r_[
                : basis._regular_tiles[j + 1].start // TILE,
                basis._regular_tiles[j + 1].stop // TILE : tile_count(len(scale.s)),
            ]
            for basis, scale in zip((frame.rows, frame.columns), frame.scale(j), strict=True)
        )
        places = [
            np.broadcast_arrays(row[:, None], row[:, None] + near),
            np.broadcast_arrays(col[:, None] - near, col[:, None]),
        ]
        seeds.append(distinct(*(keys_of(i, k)[(i >= 0) & (k >= 0)] for i, k in places)))
    return seeds


class _BorderSampler(Sampler):
    """Computes only the cells outside the regular rectangle, inside which each T is known by its diagonals."""

    def __init__(
        self, oracle: Oracle, frame: Frame, cuts: np.ndarray, seeds: list[np.ndarray], coarser: list[Stencil]
    ) -> None:
        super().__init__(oracle, frame, cuts, seeds, 1.0)
        self.coarser = coarser

    def _regular(self, row: np.ndarray, col: np.ndarray, level: int) -> np.ndarray:
        down, across = self.frame.rows._regular_tiles[level], self.frame.columns._regular_tiles[level]
        inside = (row >= down.start // TILE) & (row < down.stop // TILE)
        return inside & (col >= across.start // TILE) & (col < across.stop // TILE)

    def wanted(self, cells: np.ndarray) -> np.ndarray:
        return ~self._regular(*positions(cells), self.level + 1)

    def unknown(self, keys: np.ndarray) -> Tiles:
        if self.level == 0:
            return super().unknown(keys)
        row, col = positions(keys)
        top, left = (scale.finer.start // TILE for scale in self.frame.scale(self.level))
        regular = self._regular(row - top, col - left, self.level)
        inner = Tiles(
            row[regular],
            col[regular],
            to_planes([self.coarser[self.level].diagonal_tiles((col - left - row + top)[regular])]),
        )
        return inner if regular.all() else Tiles.union([inner, super().unknown(keys[~regular])])
