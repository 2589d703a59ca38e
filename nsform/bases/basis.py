"""What every basis is: a list of two-scale steps, and the orthogonal operator that they make."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._inputs import is_sparse, numeric_array, working_dtype
from ..blocks.tiles import TILE
from .scale import Scale
from .step import Step, padded
from .transform import Transform, workspace

#: An operator may treat this many samples at each end specially, and still share its stencils' places with others.
MARGIN = 16


def map_columns(function: Callable[[np.ndarray], np.ndarray], x: Any) -> np.ndarray:
    """Extend a function of (n, k) arrays to all that scipy hands to ``_matmat``, batches included."""
    if is_sparse(x):
        x = x.toarray() if sp.issparse(x) else x.todense()
    x = numeric_array(x, "the operand")
    if x.ndim == 2:
        return function(x)
    columns = np.moveaxis(x, -2, 0)
    result = function(columns.reshape(len(columns), columns[0].size))
    return np.moveaxis(result.reshape(len(result), *columns.shape[1:]), 0, -2)


class Basis(LinearOperator):
    """An orthogonal n x n operator from samples to coefficients: finest wavelets first, scaling functions last.

    Parameters
    ----------
    steps : sequence of Step
        From fine to coarse. Those that have a filter all have the same one.
    order : int array, optional
        The first step acts on ``x[order]``.
    """

    #: Whether the last function of each scale is a neighbour of the first.
    _wraps = False
    #: Whether the samples lie at scattered points.
    _scattered = False
    #: Where functions have more neighbours than on a line, the same error needs a cut that is lower by this factor.
    _cut_factor = 1.0

    def __init__(self, n: int, steps: Sequence[Step], order: np.ndarray | None = None) -> None:
        super().__init__(np.float64, (n, n))
        self._order = order
        self._scales: list[Scale] = []
        self._coarse = range(n)
        for step in steps:
            self._scales.append(Scale.after(self._coarse, step))
            self._coarse = self._scales[-1].s
        self._size = padded(self._coarse.stop)  # of the extended coordinates
        self._results_from = self._scale(0).d.start  # a form adds nothing to s_0, unless that is the coarse scale

    @property
    def n(self) -> int:
        """The number of samples."""
        return self.shape[0]

    @property
    def levels(self) -> int:
        """The number of scales."""
        return len(self._scales)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of wavelets on each scale from the finest, then the number of scaling functions."""
        return tuple(len(part) for part in self._parts)

    def scaling(self, order: float = 2) -> sp.dia_array:
        """The diagonal matrix P with ``2**(j * order / 2)`` on scale j = 1 (finest), ..., `levels`.

        The scaling functions count as the coarsest scale. If A is a periodic operator of this order and
        W is the basis, the condition number of ``P W A W.T P`` is bounded in n.
        """
        scale = np.minimum(np.arange(1, self.levels + 2), self.levels)
        return sp.diags_array(np.repeat(2.0 ** (scale * order / 2), self.sizes))

    def __eq__(self, other: object) -> bool:
        """Bases are equal if they hold the same functions."""
        return self is other or (
            isinstance(other, Basis)
            and self.sizes == other.sizes
            and np.array_equal(self._order, other._order)  # type: ignore[arg-type]
            and all(a.matches(b) for a, b in zip(self._steps, other._steps, strict=True))
        )

    def __hash__(self) -> int:
        return hash(self.sizes)

    @property
    def _steps(self) -> list[Step]:
        return [scale.step for scale in self._scales if scale.step]

    @property
    def _parts(self) -> list[range]:
        """Where the coefficients lie in extended coordinates."""
        return [*(scale.d for scale in self._scales), self._coarse]

    @property
    def _places(self) -> np.ndarray:
        """The extended coordinate of each coefficient."""
        return np.concatenate([np.arange(part.start, part.stop) for part in self._parts])

    @property
    def _all_parts(self) -> list[range]:
        """Where s_0, d_1, s_1, d_2, ... lie in extended coordinates."""
        return [range(self.n), *(part for scale in self._scales for part in (scale.d, scale.s))]

    def _by_scale(self, values: np.ndarray) -> list[np.ndarray]:
        """One value for each coefficient, split as in `sizes`."""
        return np.split(values, np.cumsum(self.sizes)[:-1])

    def _scale(self, j: int) -> Scale:
        """Scale j, from 0 for the finest. It is idle if the basis is not that deep."""
        return self._scales[j] if j < self.levels else Scale.after(self._coarse, None)

    def _scale_of(self, tiles: np.ndarray) -> np.ndarray:
        """The scale of each tile of the extended coordinates. The coarsest s counts as one past the last."""
        return np.searchsorted([part.start // TILE for part in self._parts[1:]], tiles, side="right")

    def _internal(self, index: np.ndarray) -> np.ndarray:
        """Where the user's samples `index` lie in s_0."""
        return index if self._order is None else np.argsort(self._order)[index]

    def _resized(self, n: int) -> Basis:
        """A basis of the same kind for n samples."""
        if n != self.n:
            raise ValueError(f"this basis has no counterpart of size {n}; wrap the sparse matrix in aslinearoperator")
        return self

    def _shifts(self, margin: int) -> list[range]:
        """For the samples and then each scale, the functions that no edge row went into: shifts of one another.

        Those that touch the first or last `margin` samples are left out.
        """
        spans = [range(margin, self.n - margin)]
        for step in self._steps:
            spans.append(step.regular(spans[-1]))
        return spans

    @cached_property
    def _regular(self) -> list[range]:
        return self._shifts(0)

    @cached_property
    def _regular_tiles(self) -> list[range]:
        """Where stencils lie: the whole tiles of `_regular` that stay `MARGIN` and half a filter clear of the ends."""
        spans = self._shifts(max([MARGIN, *(step.h.size // 2 for step in self._steps)]))
        return [range(padded(span.start), span.stop // TILE * TILE) or range(0) for span in spans]

    @cached_property
    def _transform(self) -> Transform:
        return Transform(self._scales)

    @property
    def _permutation(self) -> np.ndarray | slice:
        return slice(None) if self._order is None else self._order

    def _place(self, x: np.ndarray, work: np.ndarray) -> None:
        """Put a real vector in the s_0 of a work array."""
        work[: self.n], work[self.n : padded(self.n)] = x[self._permutation], 0

    def _analyse(self, x: np.ndarray, work: np.ndarray, threads: int = 1) -> None:
        """`Transform.analyse`, from the user's order."""
        self._transform.analyse(x if self._order is None else x[self._order], work, threads)

    def _synthesise(self, work: np.ndarray, factor: float, out: np.ndarray, threads: int = 1) -> None:
        """`Transform.synthesise`, to the user's order."""
        ordered = out if self._order is None else np.empty(out.shape)
        self._transform.synthesise(work, factor, ordered, threads)
        if self._order is not None:
            out[self._order] = ordered

    def _support(self, x: np.ndarray) -> np.ndarray:
        """For each tile of the extended coordinates, whether a real vector has a coefficient there."""
        self._analyse(x, work := workspace(self._size))
        return (work != 0).view(np.uint64) != 0

    def _matmat(self, x: Any) -> np.ndarray:
        return map_columns(lambda columns: self._run(self._forward, columns), x)

    def _rmatmat(self, x: Any) -> np.ndarray:
        return map_columns(lambda columns: self._run(self._backward, columns), x)

    def _run(self, direction: Callable[[np.ndarray, np.ndarray, np.ndarray], None], x: np.ndarray) -> np.ndarray:
        out = np.empty(x.shape, np.result_type(working_dtype(x.dtype, "the operand"), float))
        for source, target in [(x.real, out.real), (x.imag, out.imag)] if out.dtype.kind == "c" else [(x, out)]:
            if x.shape[1] == 1:
                direction(source[:, 0], workspace(self._size), target[:, 0])
                continue
            work = workspace(self._size * TILE).reshape(-1, TILE)
            for k in range(0, x.shape[1], TILE):
                direction(source[:, k : k + TILE], work, target[:, k : k + TILE])
        return out

    def _forward(self, x: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
        self._analyse(x, work)
        used = work if x.ndim == 1 else work[:, : x.shape[1]]
        np.concatenate([used[part.start : part.stop] for part in self._parts], out=out)

    def _backward(self, c: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
        work.fill(0)
        used, start = work if c.ndim == 1 else work[:, : c.shape[1]], 0
        for part in self._parts:
            used[part.start : part.stop] = c[start : (start := start + len(part))]
        self._synthesise(work, 1.0, out)
