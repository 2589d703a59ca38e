"""A user's callback for entries, with every answer checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs import numeric_array, require_finite, widened, working_dtype
from ..blocks.pattern import positions
from ..blocks.tiles import TILE, Tiles, to_planes

Entries = Callable[[np.ndarray, np.ndarray], Any]
_BATCH = 2**16  # entries a call, so that the callback's temporaries stay in cache


class Oracle:
    """The matrix ``entries(i, j)``, with `diagonal` in place of the entries at ``i == j``.

    Attributes
    ----------
    dtype
        One that holds all that the callback has returned so far.
    """

    def __init__(self, entries: Entries, shape: tuple[int, int], diagonal: Any = None) -> None:
        if not callable(entries):
            raise TypeError(f"entries must be a function of two index arrays, not {type(entries).__name__}")
        self.entries, self.shape, self.diagonal = entries, shape, None
        self.dtype = np.dtype(np.float32)
        if diagonal is not None:
            values = numeric_array(diagonal, "diagonal")
            if values.shape not in ((), (min(shape),)):
                raise ValueError(
                    f"diagonal must be a number or have shape ({min(shape)},), not {values.shape}"
                )
            require_finite(values, "diagonal")
            self.diagonal = np.broadcast_to(widened(values), min(shape))
            self.dtype = np.dtype(np.complex64) if values.dtype.kind == "c" else self.dtype

    def __call__(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The entries at indices that broadcast, in double precision. The result must not be written to."""
        shape = np.broadcast_shapes(i.shape, j.shape)
        with np.errstate(all="ignore"):  # whatever is not finite in the end is reported below
            values = numeric_array(self.entries(i.copy(), j.copy()), "what entries(i, j) returns")
        if values.ndim not in (0, len(shape)) or any(
            a not in (1, b) for a, b in zip(values.shape, shape, strict=False)
        ):
            raise ValueError(
                f"entries(i, j) returned shape {values.shape} for i of shape {i.shape} and j of shape {j.shape}. "
                f"It must work entry by entry, and return their broadcast shape {shape}."
            )
        self.dtype = np.result_type(self.dtype, working_dtype(values.dtype, "entries"))
        values = np.broadcast_to(widened(values), shape)
        if self.diagonal is not None and (on_diagonal := i == j).any():
            values = np.where(on_diagonal, self.diagonal.take(i, mode="clip"), values)
        if not np.isfinite(values).all():
            singular = not np.isfinite(values[i == j]).all()
            advice = ". Pass diagonal= to replace the entries at i == j." if singular else ""
            require_finite(values, "entries(i, j)", i, j, advice=advice)
        return values

    def block(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The dense block on rows `i` and columns `j`, evaluated in batches along its longer side."""
        if i.size >= j.size:
            step = max(_BATCH // j.size, 1)
            return np.hstack([self(i[None, k : k + step], j[:, None]) for k in range(0, i.size, step)]).T
        step = max(_BATCH // i.size, 1)
        return np.hstack([self(i[:, None], j[None, k : k + step]) for k in range(0, j.size, step)])

    def tiles(
        self, keys: np.ndarray, row_nodes: np.ndarray | None = None, col_nodes: np.ndarray | None = None
    ) -> Tiles:
        """Some tiles of the matrix, or of its submatrix on `row_nodes` and `col_nodes`."""
        row, col = positions(keys)
        indices = []
        for tile, nodes, size in ((row, row_nodes, self.shape[0]), (col, col_nodes, self.shape[1])):
            index = TILE * tile.astype(np.intp) + np.arange(TILE)[:, None]
            indices.append(np.minimum(index, size - 1) if nodes is None else nodes.take(index, mode="clip"))
        # With the tiles on the last axis, numpy's inner loops are long.
        (i, j), step = indices, _BATCH // TILE**2
        batches = [
            self(i[:, None, k : k + step], j[None, :, k : k + step]) for k in range(0, keys.size, step)
        ]
        return Tiles(row, col, to_planes([batch.transpose(2, 0, 1) for batch in batches]))
