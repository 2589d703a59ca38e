"""The fast transforms of a basis, on work arrays in extended coordinates."""

import threading
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._kernels import panel, vector
from .._memory import aligned_empty
from .._workers import run_parts
from ..blocks.tiles import TILE, Tiles
from .scale import Scale
from .step import padded

_SPLIT_FROM = 2**17  # a smaller step is over before a second thread has woken
_KEPT_WORKSPACE = 2**24  # doubles
_local = threading.local()


def workspace(size: int) -> np.ndarray:
    """Scratch memory, valid until this thread asks again. Fresh pages would cost as much as an apply."""
    kept = getattr(_local, "array", None)
    if kept is None or kept.size < size:
        kept = aligned_empty((size,))
        if size <= _KEPT_WORKSPACE:
            _local.array = kept
    return kept[:size]


class Transform:
    """The steps of a basis, laid out for the kernels. Work arrays are vectors, or panels of shape (size, 8)."""

    def __init__(self, scales: Sequence[Scale]) -> None:
        rows, edges, count, h, g = [], [Tiles.zeros()], 0, np.empty(0), np.empty(0)
        for scale in scales:
            step = scale.step
            assert step is not None
            down = step.unfiltered_rows.shifted(scale.d.start, scale.finer.start)
            up = step.unfiltered_samples.shifted(scale.finer.start, scale.d.start)
            places = (scale.finer.start, scale.d.start, scale.s.start, padded(scale.s.stop), step.shift)
            filtered = [
                end for span in (step.filtered_rows, step.filtered_pairs) for end in (span.start, span.stop)
            ]
            rows.append((*places, *filtered, count, count + len(down), count := count + len(down) + len(up)))
            edges += [down, up]
            if step.h.size:
                h, g = step.h, step.g
        self.steps = np.array(rows, np.int64).reshape(-1, 12)
        self.split = sum(len(scale.finer) >= _SPLIT_FROM for scale in scales)
        taps = aligned_empty((h.size // 2, 2, TILE))
        taps[:, 0], taps[:, 1] = np.tile(h.reshape(-1, 2), 4), np.tile(g.reshape(-1, 2), 4)
        data = np.concatenate([e.data[e.slot] for e in edges], out=aligned_empty((count, 1, TILE, TILE)))
        self.arrays = (
            taps,
            np.concatenate([e.row for e in edges]),
            np.concatenate([e.col for e in edges]),
            data,
        )

    @property
    def nbytes(self) -> int:
        return self.steps.nbytes + sum(array.nbytes for array in self.arrays)

    def analyse(self, work: np.ndarray, parts: int = 1, scales: slice = slice(None)) -> None:
        """Fill in the d and s of the `scales`, from the s before them."""
        steps = self.steps[scales]
        if work.ndim == 2:
            panel.analyse(steps, *self.arrays, work)
            return
        split = self.split if parts > 1 else 0
        for j in range(split):
            run_parts(partial(vector.analyse, steps[j : j + 1], *self.arrays, work, parts=parts), parts)
        vector.analyse(steps[split:], *self.arrays, work, 0, 1)

    def synthesise(self, work: np.ndarray, parts: int = 1, scales: slice = slice(None)) -> None:
        """From coarse to fine, add the functions that each of the `scales` holds to the s before it."""
        steps = self.steps[scales]
        if work.ndim == 2:
            panel.synthesise(steps, *self.arrays, work)
            return
        split = self.split if parts > 1 else 0
        vector.synthesise(steps[split:], *self.arrays, work, 0, 1)
        for j in reversed(range(split)):
            run_parts(partial(vector.synthesise, steps[j : j + 1], *self.arrays, work, parts=parts), parts)
            edge = (array[steps[j, 10] : steps[j, 11]] for array in self.arrays[1:])
            vector.tiles(*edge, 0, 1.0, work, work, 0, work.size)
