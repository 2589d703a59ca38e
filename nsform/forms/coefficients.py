"""Packed coefficients in a frame: the operator inside a form, and how it is applied."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._caching import cached_property
from .._memory import aligned_empty
from .._workers import run_parts, workers
from ..bases.transform import workspace
from ..blocks.packed import Packed
from ..blocks.tiles import TILE
from .frame import Frame
from .norm import USUAL, Map, difference, estimate_norm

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
    def _results_from(self) -> int:
        """A form adds nothing to s_0, unless that is the coarse scale."""
        return self.frame.rows.scale(0).d.start

    @cached_property
    def adjoint(self) -> Coefficients:
        return Coefficients(self.frame.transposed(), self.packed.transpose().conjugate())

    @cached_property
    def norm(self) -> float:
        """An estimate of the 2-norm, from below."""
        return self.estimate_norm()

    @cached_property
    def peaks(self) -> np.ndarray:
        """`Frame.peaks` of these coefficients."""
        frame = self.frame.transposed() if self.packed.transposed else self.frame
        return abs(self.packed.factor) * frame.peaks(self.packed.stored_pieces())

    def level_norms(self) -> np.ndarray:
        """A bound on the 2-norm of each level: Schur's test on the norms of its tiles, plus that on its stencils."""
        frame = self.frame
        sums = [np.zeros((frame.depth + 1, basis.extent // TILE)) for basis in (frame.rows, frame.columns)]
        for row, col, norms in self.packed.tile_norms():
            level = np.minimum(*frame.scales_of(row, col)).astype(np.intp)
            for total, index in zip(sums, (row, col), strict=True):
                np.add.at(total.reshape(-1), level * total.shape[1] + index, norms)
        bounds = np.sqrt(sums[0].max(axis=1)) * np.sqrt(sums[1].max(axis=1))
        for stencil in self.packed.stencils():
            bounds[frame.level_of(stencil)] += np.abs(stencil.taps).sum()
        return bounds

    def estimate_norm(self, steps: int = USUAL) -> float:
        return 0.0 if self.packed.empty else estimate_norm(self.apply, self.adjoint.apply, self.frame.columns.n, steps)

    def minus(self, other: Coefficients) -> tuple[Map, Map]:
        """The product with the difference, and with its adjoint."""
        return difference((self.apply, self.adjoint.apply), (other.apply, other.adjoint.apply))

    def distance(self, other: Coefficients) -> float:
        """An estimate of the 2-norm of the difference, from below."""
        return estimate_norm(*self.minus(other), self.frame.columns.n)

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
        work, y = workspace(columns.extent + rows.extent), np.empty(rows.n, dtype)
        source, target = work[: columns.extent], work[columns.extent :]
        threads = workers() if x.size >= _THREADS_FROM else 1
        target[self._results_from :].fill(0)
        columns.analyse(x, source, threads)
        self.packed.add_product(0, 1.0, source, target, _UNMARKED, threads)
        rows.synthesise(target, self.packed.factor.real, y, threads)
        return y

    def _apply(self, x: np.ndarray, y: np.ndarray, threads: int) -> None:
        """One vector or one panel. The kernels are real, so complex numbers go through them in parts."""
        rows, columns, packed = self.frame.rows, self.frame.columns, self.packed
        inputs = (x.real, x.imag) if x.dtype.kind == "c" else (x,)
        outputs = (y.real, y.imag) if y.dtype.kind == "c" else (y,)
        size = columns.extent + len(outputs) * rows.extent
        work = workspace(size) if x.ndim == 1 else workspace(size * TILE).reshape(size, TILE)
        source, rest = work[: columns.extent], work[columns.extent :]
        targets = rest[: rows.extent], rest[rows.extent :]
        start = self._results_from
        marked = x.ndim == 2 and packed.only_tiles
        filled = np.zeros((2, rows.extent // TILE if marked else 0), bool)
        if not filled.size:
            for target in targets[: len(outputs)]:
                target[start:].fill(0)
        for part, values in enumerate(inputs):
            columns.analyse(values, source, threads)
            for plane in range(packed.planes):
                sign = -1.0 if part & plane else 1.0  # i * i
                k = part ^ plane  # 1 if the product is imaginary
                packed.add_product(plane, sign, source, targets[k], filled[k], threads)
        for target, marks, values in zip(targets, filled, outputs, strict=False):
            if marks.size:
                target[start:].reshape(-1, TILE, TILE)[~marks[start // TILE :]] = 0
            rows.synthesise(target, 1.0 if packed.factor.imag else packed.factor.real, values, threads)
        if packed.factor.imag:
            y *= packed.factor
