"""A user's callback for entries, with every answer validated and counted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs import fits, numeric_array, require_finite, widened, working_dtype
from .._kernels import tiles as kernels
from .._memory import aligned_empty
from ..blocks.pattern import positions
from ..blocks.tiles import TILE, Tiles

Entries = Callable[[np.ndarray, np.ndarray], Any]
_BATCH = 2**16  # entries a call, so that the callback's temporaries stay in cache


class Oracle:
    """The matrix ``entries(i, j)``, with `diagonal` in place of the entries at ``i == j``.

    Attributes
    ----------
    dtype
        One that holds all that the callback has returned so far.
    entries_read : int
        How many entries the callback has been asked for so far.
    """

    def __init__(self, entries: Entries, shape: tuple[int, int], diagonal: Any = None) -> None:
        if not callable(entries):
            raise TypeError(f"entries must be a function of two index arrays, not {type(entries).__name__}")
        self.entries, self.shape, self.diagonal = entries, shape, None
        self.dtype: np.dtype = np.dtype(np.float32)
        self.entries_read = 0
        if diagonal is not None:
            values = numeric_array(diagonal, "diagonal")
            if values.shape not in ((), (min(shape),)):
                raise ValueError(f"diagonal must be a number or have shape ({min(shape)},), not {values.shape}")
            require_finite(values, "diagonal")
            self.diagonal = np.array(widened(values), ndmin=1)  # a single number is not repeated
            self.dtype = np.dtype(np.complex64) if values.dtype.kind == "c" else self.dtype

    def _raw(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """What the callback says at indices that broadcast. This may be an array of its own."""
        shape = np.broadcast(i, j).shape
        with np.errstate(all="ignore"):  # whatever is not finite in the end is reported
            answer = self.entries(i, j)
        values = numeric_array(answer, "what entries(i, j) returns")
        self.dtype = np.result_type(self.dtype, working_dtype(values.dtype, "entries"))
        if values.shape == shape:
            return values
        if not fits(answer, shape):
            raise ValueError(
                f"entries(i, j) returned shape {values.shape} for i of shape {i.shape} and j of shape {j.shape}. "
                f"It must work entry by entry, and return their broadcast shape {shape}."
            )
        return np.broadcast_to(values, shape)

    def _read(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """`_raw`, counted."""
        values = self._raw(i, j)
        self.entries_read += values.size
        return values

    def __call__(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The entries at indices that broadcast, as a new array of double precision."""
        values = self._read(i.copy(), j.copy())  # the callback may write to its arguments
        values = values.astype(np.result_type(self.dtype, float), order="C")
        if self.diagonal is not None and values.size and i.min() <= j.max() and j.min() <= i.max():
            np.copyto(values, self.diagonal.take(i, mode="clip"), where=i == j)
        if not np.isfinite(values).all():
            self._refuse(values, i, j)
        return values

    def _refuse(self, values: np.ndarray, i: np.ndarray, j: np.ndarray) -> None:
        """Raise the error that names the first of `values` that is not finite."""
        singular = not np.isfinite(values[i == j]).all()
        advice = ". Pass diagonal= to replace the entries at i == j." if singular else ""
        require_finite(values, "entries(i, j)", i, j, advice=advice)

    def fibres(self, axis: int, indices: np.ndarray) -> np.ndarray:
        """Whole rows (axis 0) or columns (axis 1), each as a row of the result."""
        size, step = self.shape[1 - axis], max(_BATCH // indices.size, 1)
        result = np.empty((indices.size, size))
        for start in range(0, size, step):
            pair = indices[:, None], np.arange(start, min(start + step, size))[None, :]
            values = self(*pair[::-1]) if axis else self(*pair)
            result = result.astype(values.dtype, copy=False)
            result[:, start : start + step] = values
        return result

    def dense(self) -> np.ndarray:
        m, n = self.shape
        return self.fibres(0, np.arange(m)) if m <= n else self.fibres(1, np.arange(n)).T

    def tiles(self, keys: np.ndarray, row_nodes: np.ndarray, col_nodes: np.ndarray) -> Tiles:
        """Some tiles of the submatrix on `row_nodes` and `col_nodes`, which have shape (tiles, 8).

        Tiles that lie side by side are evaluated as one strip, so that what the callback computes from
        i alone is shared, and numpy's inner loops are long.
        """
        row, col = positions(keys)
        first = np.flatnonzero((np.diff(keys, prepend=-2) != 1) | (col % (_BATCH // TILE**2) == 0))
        lengths = np.diff(first, append=keys.size)
        planes = 1 + (self.dtype.kind == "c")
        data = aligned_empty((keys.size, planes, TILE, TILE))
        for length in np.flatnonzero(np.bincount(lengths)):
            equal, step = first[lengths == length], _BATCH // (length * TILE**2)
            i = row_nodes.take(row[equal], axis=0)[:, :, None]
            j = col_nodes.take(col[equal, None] + np.arange(length), axis=0).reshape(equal.size, 1, -1)
            for batch in (slice(k, k + step) for k in range(0, equal.size, step)):
                strips = self._read(i[batch], j[batch])
                if planes == 1 and strips.dtype.kind == "c":  # the callback has just turned complex
                    return self.tiles(keys, row_nodes, col_nodes)
                for plane in range(planes):
                    part = np.require(strips.imag if plane else strips.real, float, ["C", "W"])
                    kernels.from_strips(part, equal[batch], plane, data)
        diagonal = np.empty((0, 1))
        if self.diagonal is not None:
            diagonal = self.diagonal.view(float).reshape(self.diagonal.size, -1)
        if (t := kernels.finish_samples(row, col, data, row_nodes, col_nodes, diagonal)) >= 0:
            self(row_nodes[row[t], :, None], col_nodes[col[t], None, :])  # names the entry
            raise ValueError("entries(i, j) gave a value that is not finite, and then another for the same entry")
        return Tiles(row, col, data)
