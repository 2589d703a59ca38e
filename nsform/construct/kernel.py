"""Forms of kernels on scattered points."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import wavelets
from .._errors import CompressionError
from .._inputs import whole_number
from .._memory import require_memory
from .._progress import Advance, progress_bar
from ..bases.clusters import boxes, cluster_order, full_depth
from ..bases.points import ClusterBasis, width_for
from ..forms.accuracy import Accuracy
from ..forms.error import Approximation
from ..forms.frame import Frame
from ..forms.kinds import NonStandardForm
from .cells import CellSampler, Forecast, clusters_of
from .entries import READ_WHOLE, from_oracle
from .fibres import Fibres, Source, draw_fibres, sample_and_verify
from .kernel_oracle import Kernel, KernelOracle, checked_points
from .options import Options, as_form
from .probe import Profile, neighbour_entries

#: In each dimension, the scaling functions of a cluster for each tol and above.
_WIDTHS = {
    1: ((1e-11, 8), (0, 16)),
    2: ((1e-3, 16), (1e-5, 24), (1e-8, 32), (1e-10, 48), (0, 64)),
    3: ((1e-2, 24), (1e-4, 40), (1e-7, 56), (0, 88)),
}
_WIDEST = 128
_SEPARATION = 0.25
_REFUSED_FROM = 2**22  # entries; a smaller matrix that does not compress is built all the same, with a warning
_INCOMPRESSIBLE = "Try a larger tol or fewer points"


def from_kernel(
    kernel: Kernel,
    points: Any,
    sources: Any = None,
    *,
    diagonal: Any = None,
    tol: float | None = None,
    threshold: float | None = None,
    wavelet: Any = None,
    boundary: str | None = None,
    levels: int | None = None,
    basis: Any = None,
    progress: bool = False,
) -> NonStandardForm:
    """The non-standard form of the matrix ``kernel(points[i], sources[j])``, in O(N) evaluations and memory.

    Its basis consists of multiwavelets that are adapted to the points. These may be unsorted, repeated,
    clustered, or on a curve or surface, and the form acts on vectors in the order given. The kernel must be
    smooth away from x = y, and is evaluated only at pairs of the given points. The result is checked against
    exact rows and columns. A narrow feature far from x = y that none of them meets cannot be seen. A matrix of
    up to 2**20 entries is read whole.

    Parameters
    ----------
    kernel : callable
        Gets two float64 arrays of points that broadcast, and returns a real or complex number for each pair.
        If `points` has shape (m, d), the coordinates are on the last axis.
    points : array_like of shape (m,) or (m, d), with d = 1, 2 or 3
    sources : array_like of shape (n,) or (n, d), optional
        The points of the columns. The default is `points`.
    diagonal : number or array, optional
        Replaces the entries at ``i == j``, where `kernel` may then return anything.
    tol, threshold, levels, progress
        As in `compress`. Each scale halves the number of clusters, in any dimension.
    wavelet : str or pywt.Wavelet, optional
        Only its number M of vanishing moments counts: each cluster gets enough scaling functions for the
        polynomials of degree below M. The default suits `tol`.
    boundary : {"interval"}, optional
        Scattered points do not wrap, so ``"periodic"`` is refused.
    basis : basis or pair of bases, optional
        In place of `wavelet` and `levels`: ``A.basis`` of a form on the same points. With a `WaveletBasis`,
        which suits sorted and evenly spaced points, the matrix is sampled as in `from_entries`.

    Raises
    ------
    CompressionError
        If the kernel oscillates too fast to compress, the check still fails after refinement, or the form
        would not fit the memory limit.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> points = np.random.default_rng(0).random((3000, 2))
    >>> def kernel(x, y):
    ...     return np.exp(-np.linalg.norm(x - y, axis=-1))
    >>> A = nsform.from_kernel(kernel, points, tol=1e-6)
    >>> np.allclose((A @ np.ones(3000))[7], kernel(points[7], points).sum())
    True
    """
    points = checked_points(points, "points")
    sources = points if sources is None else checked_points(sources, "sources")
    oracle = KernelOracle(kernel, points, points if np.array_equal(points, sources) else sources, diagonal)
    m, n = oracle.shape
    # Its dtype decides the default tol. No side of this sample is 1, 2 or 3, so none can pass for the coordinates.
    oracle(np.arange(4)[:, None] * m // 4, np.arange(5)[None] * n // 5)
    options = Options(tol, threshold, wavelet, boundary, levels, basis)
    accuracy = options.accuracy(oracle.dtype)
    with progress_bar(progress, "from_kernel", 1.4) as advance:
        frame = _adapted_frame(oracle, options, accuracy) if basis is None else options.frame((m, n), accuracy)
        advance(0.2)
        rows, columns = frame.rows, frame.columns
        if isinstance(rows, ClusterBasis) and isinstance(columns, ClusterBasis) and m * n > READ_WHOLE and frame.depth:
            if basis is not None:
                _require_fit(rows, oracle.points)
                _require_fit(columns, oracle.sources)
            result = _sample(oracle, rows, columns, accuracy, advance)
        else:
            result = from_oracle(oracle, frame, accuracy, progress)
    return as_form(result, accuracy, oracle.dtype)


def _adapted_frame(oracle: KernelOracle, options: Options, accuracy: Accuracy) -> Frame:
    if options.boundary not in (None, "interval"):
        raise ValueError(
            f"boundary must be 'interval' for scattered points, not {options.boundary!r}. For a periodic kernel, "
            "leave it out, or give points on a circle."
        )
    dimension = oracle.points[0].size
    width = next(width for least, width in _WIDTHS[dimension] if (accuracy.tol or 1e-7) >= least)
    if options.wavelet is not None:
        moments = wavelets.vanishing_moments(options.wavelet)
        if (width := width_for(moments, dimension)) > _WIDEST:
            raise ValueError(
                f"{moments} vanishing moments in {dimension}-D need {width} functions to a cluster, and at most "
                f"{_WIDEST} are supported. Use a wavelet with fewer moments."
            )
    depth = full_depth(max(oracle.shape), width)
    levels = depth if options.levels is None else whole_number(options.levels, "levels", 0)
    if levels > depth:
        raise ValueError(f"the basis for {max(oracle.shape)} points has at most {depth} levels here, not {levels}")

    def adapted(points: np.ndarray) -> ClusterBasis:
        return ClusterBasis.adapted(points.reshape(len(points), -1), width, min(levels, full_depth(len(points), width)))

    rows = adapted(oracle.points)
    return Frame(rows, rows if oracle.sources is oracle.points else adapted(oracle.sources))


def _require_fit(basis: ClusterBasis, points: np.ndarray) -> None:
    """Refuse a basis whose clusters these points scatter. All cells would be near, at a cost of N**2."""
    points = points.reshape(basis.n, -1)

    def extent(order: np.ndarray) -> float:
        low, high = boxes(points[order], 2 * basis.width)
        return np.hypot.reduce(high - low, axis=1).mean()

    if extent(basis.order) > 4 * extent(cluster_order(points, basis.width)):
        raise ValueError("this basis was made for other points, or for another order of them; leave basis= out")


def _sample(
    oracle: KernelOracle, row_basis: ClusterBasis, column_basis: ClusterBasis, accuracy: Accuracy, advance: Advance
) -> Approximation:
    frame, square = Frame(row_basis, column_basis), oracle.sources is oracle.points and row_basis is column_basis
    rows = clusters_of(row_basis, oracle.points, frame.depth)
    columns = rows if square else clusters_of(column_basis, oracle.sources, frame.depth)
    peak, mirror = neighbour_entries(oracle, row_basis) if square else (0.0, None)
    lines = list(draw_fibres(frame.shape, np.random.default_rng(0), 8))
    in_rows = Profile(oracle, frame, lines[0].in_order_of(frame))
    in_columns = in_rows if mirror else Profile(oracle, frame, lines[1].in_order_of(frame))
    size = max(peak, in_rows.norm, in_columns.norm) * frame.cut_factor

    def prepare(failed: Sequence[Fibres], factor: float) -> Source:
        cut = accuracy.cut(size) * factor**0.75
        rough = in_columns.rough(rows, columns, 8 * cut), in_rows.rough(columns, rows, 8 * cut)
        # A mismatch may also come from an asymmetry, or from a short range that fell between the nodes.
        separation, symmetry = _SEPARATION * factor**-0.25, None if failed else mirror
        sampler = CellSampler(oracle, frame, rows, columns, cut, separation, rough, symmetry)
        forecast = sampler.forecast()
        _require_compression(forecast, frame.shape, accuracy)
        sizes = np.full(frame.depth + 1, size)
        return Source(lambda: sampler.run(lambda count: advance(count / forecast.computed)), sizes, costly=True)

    return sample_and_verify(prepare, oracle, frame, accuracy, 12)


def _require_compression(forecast: Forecast, shape: tuple[int, int], accuracy: Accuracy) -> None:
    m, n = shape
    if forecast.unresolved > 0.25 and m * n > _REFUSED_FROM and accuracy != Accuracy(None, 0.0):
        raise CompressionError(
            f"this kernel does not compress: on about {min(forecast.unresolved, 1):.0%} of the {m} x {n} matrix it "
            "changes from one point to the next, even far from x = y. It oscillates too fast for these points, or "
            "is noisy. Try a larger tol, or the dense matrix."
        )
    require_memory(max(4 * forecast.held, forecast.computed), f"This kernel on {m} x {n} points", _INCOMPRESSIBLE)
