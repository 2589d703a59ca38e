"""Forms and factors with a cut for each scale, for covariances and splines. See construct/graded.py.

The usual tests of factors bound their error by the norm. That is too much to ask of a kernel that is smooth and nearly
singular, whose largest errors lie where they do no harm. Whoever uses these compares them with exact rows instead.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._progress import Advance, no_progress
from ..bases.points import ClusterBasis
from ..blocks.mirror import Mirror
from ..construct.graded import graded_matrix
from ..construct.kernel_oracle import Kernel, KernelOracle
from ..construct.kernel_sampling import kernel_coefficients
from ..construct.matrix import from_any_matrix
from ..construct.scaling import equilibrated
from ..forms.accuracy import EPS, SHORTFALL, TIGHTEST_TOL, Accuracy
from ..forms.coefficients import Coefficients
from ..forms.contents import Contents
from ..forms.error import Approximation, Error
from ..forms.frame import Frame
from ..forms.outside import INSIDE
from .cloud import PointCloud
from .factored import Factored
from .solvers import MultiresolutionSolver

_OF_THE_PEAK = 500 * TIGHTEST_TOL  # its cut is then what the finest scale rounds by


@dataclass(frozen=True, eq=False)
class Layout:
    """How kernels on a cloud are compressed: by `graded_matrix` with this `growth`, or else as in `from_kernel`."""

    cloud: PointCloud
    basis: ClusterBasis
    growth: np.ndarray | None

    def form(self, kernel: Kernel, accuracy: Accuracy, diagonal: Any = None, targets: Any = None) -> Contents:
        """Among the points, or between some `targets` and them. With a `growth`, `accuracy` only guides the cuts."""
        units, y = self.cloud.units, self.cloud.scaled
        x = y if targets is None else targets / units
        bases = self.basis if x is y else ClusterBasis.adapted(x, self.basis.width, None), self.basis
        scaled = kernel if np.all(units == 1) else lambda x, y: kernel(x * units, y * units)
        oracle, frame = KernelOracle(scaled, x, y, diagonal), Frame(*bases)
        if not frame.depth:
            core, outside = from_any_matrix(oracle.dense(), frame, accuracy, False)
        elif self.growth is None:
            build = partial(kernel_coefficients, oracle, bases, oracle.coordinates, no_progress)
            core, outside = equilibrated(oracle, frame, accuracy, build)
        else:
            matrix = graded_matrix(oracle, frame, accuracy.cut(1.0, frame.cut_factor) * self.growth)
            core, outside = Approximation(matrix, Error.anywhere(accuracy.allowed(1.0))), INSIDE
        return Contents(core, accuracy, np.dtype(float), outside=outside)


def least_error(graded: bool, peak: float, norm: float) -> float:
    """The error below which a `Layout` only stores rounding, for a kernel with this largest entry."""
    return max(_OF_THE_PEAK * peak, EPS * norm) if graded else SHORTFALL * TIGHTEST_TOL * norm


def graded_factors(matrix: Coefficients, cuts: np.ndarray, advance: Advance = no_progress) -> Factored:
    """Of a real symmetric matrix, with no pivots and no estimates. Raises `Breakdown`."""
    unit = math.ldexp(1.0, math.frexp(matrix.peaks[0])[1])
    solver = MultiresolutionSolver.of(matrix.scaled(1 / unit), cuts / unit, Mirror.HERMITIAN, advance)
    return Factored(solver, unit, np.dtype(float), np.inf, np.inf)
