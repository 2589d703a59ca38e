"""Packed coefficients in a frame: the operator inside a form, and how it is applied."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._memory import aligned_empty
from .._workers import run_parts, workers
from ..bases.transform import workspace
from ..blocks.packed import Packed
from ..blocks.tiles import TILE, Tiles
from .frame import Frame
from .norm import STEPS, estimate_norm

_THREADS_FROM = 2**15  # entries of the operand
_PANELS_FROM = 3  # columns
_UNMARKED = np.empty(0, bool)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """An operator in either form. Both apply alike: transform, one sparse product, transform back."""

    frame: Frame
    packed: Packed

    def transposed(self) -> Coefficients:
        return Coefficients(self.frame.transposed(), self.packed.transpose())

    def scaled(self, factor: complex) -> Coefficients:
        return Coefficients(self.frame, self.packed.scaled(factor))

    @cached_property
    def adjoint(self) -> Coefficients:
        return Coefficients(self.frame.transposed(), self.packed.transpose().conjugate())

    @cached_property
    def norm(self) -> float:
        """An estimate of the 2-norm, from below."""
        return self.estimate_norm()

    @cached_property
    def sizes(self) -> np.ndarray:
        """`Frame.sizes` of these coefficients."""
        store, frame = self.packed.store, self.frame.transposed() if self.packed.transposed else self.frame
        tiles = [Tiles(*group) for group in store.groups] + [part.shared for part in store.repeated]
        return abs(self.packed.factor) * frame.sizes([*tiles, *store.stencils])

    def estimate_norm(self, steps: int = STEPS) -> float:
        return 0.0 if self.packed.empty else estimate_norm(self.apply, self.adjoint.apply, self.frame.columns.n, steps)

    def distance(self, other: Coefficients) -> float:
        """An estimate of the 2-norm of the difference, from below."""
        return estimate_norm(
            lambda x: self.apply(x) - other.apply(x),
            lambda y: self.adjoint.apply(y) - other.adjoint.apply(y),
            self.frame.columns.n,
        )

    def apply(self, x: np.ndarray, dtype: np.dtype | None = None) -> np.ndarray:
        """The product with a vector or with the columns of a matrix, as a new array. Sums are in float64."""
        if dtype is None:
            dtype = np.dtype(complex if x.dtype.kind == "c" or self.packed.is_complex else float)
        if x.ndim == 1 and dtype.kind == "f":
            return self._apply_real_vector(x, dtype)
        y = np.empty(self.frame.rows.n, dtype) if x.ndim == 1 else aligned_empty((self.frame.rows.n, x.shape[1]), dtype)
        threads = workers() if x.size >= _THREADS_FROM else 1
        if x.ndim == 1:
            self._apply(x, y, threads)
        elif x.shape[1] < _PANELS_FROM:
            for k in range(x.shape[1]):
                self._apply(x[:, k], y[:, k], threads)
        else:
            starts = range(0, x.shape[1], TILE)
            parts = min(threads, len(starts))

            def panels(part: int) -> None:
                for k in starts[part::parts]:
                    self._apply(x[:, k : k + TILE], y[:, k : k + TILE], 1)

            run_parts(panels, parts)
        return y

    def _apply_real_vector(self, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """`_apply` without its loops, which would be a tenth of the time for a few thousand rows."""
        rows, columns = self.frame.rows, self.frame.columns
        work, y = workspace(columns._size + rows._size), np.empty(rows.shape[0], dtype)
        source, target = work[: columns._size], work[columns._size :]
        threads = workers() if x.size >= _THREADS_FROM else 1
        target[rows._results_from :].fill(0)
        columns._analyse(x, source, threads)
        self.packed.add_product(0, 1.0, source, target, _UNMARKED, threads)
        rows._synthesise(target, self.packed.factor.real, y, threads)
        return y

    def _apply(self, x: np.ndarray, y: np.ndarray, threads: int) -> None:
        """One vector or one panel. The kernels are real, so complex numbers go through them in parts."""
        rows, columns, packed = self.frame.rows, self.frame.columns, self.packed
        inputs = (x.real, x.imag) if x.dtype.kind == "c" else (x,)
        outputs = (y.real, y.imag) if y.dtype.kind == "c" else (y,)
        size = columns._size + len(outputs) * rows._size
        work = workspace(size) if x.ndim == 1 else workspace(size * TILE).reshape(size, TILE)
        source, rest = work[: columns._size], work[columns._size :]
        targets = rest[: rows._size], rest[rows._size :]
        start = rows._results_from
        marked = x.ndim == 2 and not (packed.store.stencils or packed.store.repeated)
        filled = np.zeros((2, rows._size // TILE if marked else 0), bool)
        if not filled.size:
            for target in targets[: len(outputs)]:
                target[start:].fill(0)
        for part, values in enumerate(inputs):
            columns._analyse(values, source, threads)
            for plane in range(packed.store.planes):
                sign = -1.0 if part & plane else 1.0  # i * i
                k = part ^ plane  # 1 if the product is imaginary
                packed.add_product(plane, sign, source, targets[k], filled[k], threads)
        for target, marks, values in zip(targets, filled, outputs, strict=False):
            if marks.size:
                target[start:].reshape(-1, TILE, TILE)[~marks[start // TILE :]] = 0
            rows._synthesise(target, 1.0 if packed.factor.imag else packed.factor.real, values, threads)
        if packed.factor.imag:
            y *= packed.factor
