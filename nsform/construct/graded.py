"""One pass over the pairs of clusters, with a cut for each scale, for a real kernel that the library wrote itself.

A covariance or a spline must be right relative to its own magnitude on each scale, and that grows from the finest. No
norm describes such an error. Meeting one would hold the coarse scales to a dozen digits, and take further passes that
change no result. So nothing is measured here, and the caller must compare what it computes with exact rows.
"""

from __future__ import annotations

import numpy as np

from .._memory import require_memory
from .._progress import Advance, no_progress
from ..bases.clusters import box_around
from ..bases.points import ClusterBasis
from ..blocks.mirror import Mirror
from ..blocks.packing import pack_stream
from ..forms.accuracy import TILE_MARGIN
from ..forms.coefficients import Coefficients
from ..forms.cutting import cut_by_scale
from ..forms.frame import Frame, on_levels
from .geometry import Geometry, clusters_of
from .kernel_oracle import KernelOracle
from .kernel_sampling import SEPARATION
from .pairs import PairSampler
from .subtrees import packed_pass


def growth_by_scale(basis: ClusterBasis, index: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """What the cut may be multiplied by on each scale and on the coarse block, from the `rows` at some `index`.

    A scale's least eigenvalues are about the typical ones of the scale below it. Cuts that follow them faster than
    the clusters grow in length save little more, and what they drop begins to show on the finest scale.
    """
    units = np.zeros(rows.shape[::-1])
    units[index, np.arange(index.size)] = 1
    images, parts = (basis.by_scale(basis.forward(columns))[:-1] for columns in (rows.T, units))
    with np.errstate(all="ignore"):  # a scale may hold nothing of these rows
        typical = np.array(
            [np.abs(image).sum() / np.abs(part).sum() for image, part in zip(images, parts, strict=True)]
        )
        measured = np.nan_to_num(np.r_[1, typical / typical[:1]], nan=1, posinf=1)
    return np.clip(measured, 1, 2 ** (np.arange(measured.size) / basis.dimension))


def graded_matrix(oracle: KernelOracle, frame: Frame, cuts: np.ndarray, advance: Advance = no_progress) -> Coefficients:
    """In bases on the oracle's points, with at least one scale. `advance` gets shares of 1.

    The kernel must be symmetric, and vary fastest where x is near y. The last of the `cuts` holds for further scales.
    """
    (x, y), cuts = oracle.coordinates, on_levels(cuts, frame.depth)
    assert isinstance(frame.rows, ClusterBasis) and isinstance(frame.columns, ClusterBasis)
    oracle.record.room, oracle.record_from = 0, np.inf  # a value costs less than looking it up
    rows, mirror = clusters_of(frame.rows, x, frame.depth), Mirror.HERMITIAN if x is y else None
    columns = rows if x is y else clusters_of(frame.columns, y, frame.depth)
    box = Geometry(*box_around(x, y), SEPARATION)
    down, across = ([np.zeros(len(scale.nodes), bool) for scale in side] for side in (rows, columns))
    sampler = PairSampler(oracle, frame, rows, columns, cuts, box, np.empty((2, 0), int), (down, across), mirror)
    forecast, what = sampler.forecast(), f"This kernel on {len(x)} x {len(y)} points"
    require_memory(max(forecast.held, forecast.computed), what, "Try more noise or smoothing, or fewer points")
    peak = max(float(np.abs(oracle.fibres(0, np.arange(1))).max()), cuts[0])
    cut = cut_by_scale(frame, cuts)
    packed, _ = packed_pass(
        sampler,
        lambda count: advance(count / forecast.computed),
        forecast.density,
        lambda pieces: pack_stream(pieces, peak, cut, TILE_MARGIN, mirror, keep_rest=False),
    )
    return Coefficients(frame, packed.consolidated())
