"""A form's error on each scale: how it is measured, and how sums, products and inverses pass it on.

Let E be what a form is off by, Q_j the projector on the wavelets of scale j, and P_j that on all coarser functions.
Level j of E is ``Q_j E Q_j + Q_j E P_j + P_j E Q_j``, the errors of alpha, beta and gamma, and the last level is that
of the coarse block. With e_j a bound on the norm of level j, and W the diagonal operator that is e_j on scale j,

    E = W B + C W    for some B and C with norms of about 1 at most,  so  |X E Y| <= |X W| |Y| + |X| |W Y|.

That is far below ``|X| |E| |Y|`` if the error lies on scales that X and Y damp, as a differential operator's does
beside its inverse. Whether it does is thus measured, for any operator.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._workers import in_parallel
from ..bases.basis import Basis
from .coefficients import Coefficients
from .frame import Frame, on_levels
from .norm import ROUGH, Map, estimate_norm
from .probes import frobenius_norms, probe, scale_norms, spread

_EVEN = 4  # errors within this factor on all scales are not worth telling apart


@dataclass(frozen=True, eq=False)
class Error:
    """An estimate of an error's 2-norm, and bounds on that of each level from the finest.

    The last of `scales` holds for all deeper levels too. So with a single one, nothing is known beyond `total`.
    """

    total: float
    scales: np.ndarray

    @classmethod
    def anywhere(cls, total: float) -> Error:
        """An error that may lie on any scale."""
        return cls(float(total), np.array([float(total)]))

    @classmethod
    def within(cls, total: float, bounds: np.ndarray) -> Error:
        return cls(float(total), np.minimum(bounds, total))

    @classmethod
    def of(cls, lost: Coefficients) -> Error:
        """The error of leaving these coefficients out."""
        return cls.within(lost.norm, lost.level_norms())

    @classmethod
    def measured(cls, forward: Map, backward: Map, frame: Frame, cuts: np.ndarray | None = None) -> Error:
        """An error that can be applied. Its scales are probed, unless it comes from `cuts` that are even."""
        total = estimate_norm(forward, backward, frame.columns.n)
        if not 0 < total < np.inf or (cuts is not None and cuts.min() * _EVEN >= cuts.max()):
            return cls.anywhere(total)
        return cls.within(total, frobenius_norms(forward, frame))

    @classmethod
    def between(cls, first: Coefficients, second: Coefficients, cuts: np.ndarray | None = None) -> Error:
        return cls.measured(*first.minus(second), first.frame, cuts)

    def on(self, depth: int) -> np.ndarray:
        """`scales`, with one for each level of a frame this deep."""
        return on_levels(self.scales, depth)

    def __add__(self, other: Error) -> Error:
        depth = max(self.scales.size, other.scales.size) - 1
        return Error(self.total + other.total, self.on(depth) + other.on(depth))

    def scaled(self, factor: float) -> Error:
        return Error(self.total * factor, self.scales * factor)

    def through(self, forward: Map, backward: Map, frame: Frame, norm: float) -> float:
        """``|X W| + |W X|``, but at most ``|X| |E|``, for an X of this `norm` from the frame's rows to its columns.

        If X is the inverse of the form, this is the relative error that the form's own error gives it.
        """
        if self.scales.min() * _EVEN >= self.total:
            return norm * self.total

        def weighted(x_of: Map, adjoint: Map, basis: Basis) -> float:
            weigh = self._weigher(basis)
            return estimate_norm(lambda v: x_of(weigh(v)), lambda v: weigh(adjoint(v)), basis.n, ROUGH)

        sides = (forward, backward, frame.rows), (backward, forward, frame.columns)
        return min(sum(in_parallel(lambda side: weighted(*side), sides)), norm * self.total)

    def _weigher(self, basis: Basis) -> Callable[[np.ndarray], np.ndarray]:
        weights = spread(basis, self.scales)
        return lambda x: basis.backward(weights * basis.forward(x))


EXACT = Error.anywhere(0.0)


class Approximation(NamedTuple):
    """Coefficients, and their distance from the operator that they stand for."""

    coefficients: Coefficients
    error: Error = EXACT

    def scaled(self, factor: complex) -> Approximation:
        return Approximation(self.coefficients.scaled(factor), self.error.scaled(abs(factor)))

    def transposed(self) -> Approximation:
        return Approximation(self.coefficients.transposed(), self.error)

    def adjoint(self) -> Approximation:
        return Approximation(self.coefficients.adjoint, self.error)

    def plus_error(self, error: Error) -> Approximation:
        return Approximation(self.coefficients, self.error + error)


def inherited_by_product(a: Approximation, b: Approximation) -> Error:
    """``E_A B + A E_B + E_A E_B``. Each operand also carries the other's error across scales, which a probe shows."""
    total = a.error.total * b.coefficients.norm + b.error.total * a.coefficients.norm + a.error.total * b.error.total
    depth = Frame(a.coefficients.frame.rows, b.coefficients.frame.columns).depth
    bounds = np.full(depth + 1, a.error.total * b.error.total)
    for carrier, other in ((a.coefficients, b), (b.coefficients.adjoint, a)):
        if other.error.total:
            rows, inner = carrier.frame.rows, carrier.frame.columns
            carried = scale_norms(rows, carrier.apply(probe(inner, other.error.scales)))  # |Q_j A W| in Frobenius norm
            bounds += on_levels(carried, depth) + carrier.norm * other.error.on(depth)
    return Error.within(total, bounds)
