"""The coefficients of a kernel in bases on its points: by sampling pairs, or whole where that reads about as much."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._errors import CompressionError, CompressionWarning, warn
from .._memory import require_memory
from .._progress import Advance
from ..bases.points import ClusterBasis
from ..forms.accuracy import TILE_MARGIN, Accuracy
from ..forms.error import Approximation
from ..forms.frame import Frame
from .fibres import CHECKED, Fibres, Source, draw_fibres, sample_and_verify
from .geometry import Clusters, Geometry, clusters_of
from .options import require_reachable
from .oracle import Oracle
from .pairs import Forecast, PairSampler, pilot_entries
from .probe import Profile, mirrors_along, neighbour_entries
from .seams import Side, find_seams

_PROFILED = 8  # rows, and as many columns: the two at the ends, and enough between them for a median
_SEPARATION = 0.25  # of the larger diameter. At a smaller gap, nodes that miss a singularity's foot are too likely.
_WIDENING = 0.25  # of a retry's factor, as an exponent: this much widens what is near, and the rest lowers the cut
_WHOLE_SHARE = 0.8  # of the matrix. An estimate above this may be past all of it in fact.
_ALL_SCALES = 4 / 3  # of the finest scale's coefficients, if no pair is admissible
_LOWERED = 1 / 4  # of the cut: about what its partners lower it to, in a pair that is just admissible
_UNRESOLVED_SHARE = 0.25  # of the matrix, above which the form could not be much smaller than it
_REFUSED_FROM = 2**22  # entries; a smaller matrix that does not compress is built all the same, with a warning
_HELD_BYTES = 4  # a coefficient in float32
_ROUGH = 1e-2  # a `Profile.roughness` that no smooth kernel has on a large matrix, even in 3-D
_SLOW_FROM = 2**30  # entries, which take minutes to read and transform
_ROUGH_REMEDY = (
    "If the kernel carries rough weights of x or y, leave those out and multiply the form by scipy.sparse.diags_array. "
    "Otherwise try a larger tol or fewer points"
)
_SEAMS_UP_TO = 3  # dimensions; the possible seams grow as their square, and nearly every point lies near a face

#: Gives `Clusters.reach` on each scale, for a cut.
Reach = Callable[[float], Sequence[np.ndarray]]


def kernel_coefficients(
    oracle: Oracle,
    bases: tuple[ClusterBasis, ClusterBasis],
    coordinates: tuple[np.ndarray, np.ndarray],
    advance: Advance,
    accuracy: Accuracy,
    reaches: tuple[Reach, Reach] | None = None,
) -> Approximation:
    """The rows and the columns lie at `coordinates`, which is one array twice if they lie alike.

    `advance` gets shares that add up to 1. Bases that were fitted to the matrix bring their `reaches`.
    """
    x, y = coordinates
    frame, square = Frame(*bases), x is y and bases[0] is bases[1]
    rows = clusters_of(bases[0], x, frame.depth)
    columns = rows if square else clusters_of(bases[1], y, frame.depth)
    peak, mirrors = neighbour_entries(oracle, bases[0].order) if square else (0.0, [])
    drawn = [fibres.in_order_of(frame) for fibres in draw_fibres(frame.shape, np.random.default_rng(0), _PROFILED)]
    in_rows = Profile(oracle.fibres(*drawn[0]), bases[1], frame.rows.n)
    in_columns = in_rows if mirrors else Profile(oracle.fibres(*drawn[1]), bases[0], frame.columns.n)
    norm = max(peak, in_rows.norm, in_columns.norm) * frame.cut_factor
    require_reachable(accuracy, norm)
    box = Geometry(np.minimum(x.min(axis=0), y.min(axis=0)), np.maximum(x.max(axis=0), y.max(axis=0)), _SEPARATION)

    share = max(
        _share_sampled(profile, basis.width, accuracy.cut(norm))
        for profile, basis in ((in_columns, bases[0]), (in_rows, bases[1]))
    )
    budget = _Budget(oracle, pilot_entries(rows, columns), rows[0].size)
    geometry, exact = box, np.empty((2, 0), int)
    if not budget.plan(share, bool(mirrors)) and np.count_nonzero(box.high > box.low) <= _SEAMS_UP_TO:
        down = Side(bases[0].order, x[bases[0].order], rows)
        across = down if square else Side(bases[1].order, y[bases[1].order], columns)
        geometry, exact = find_seams(oracle, (down, across), box, accuracy.cut(norm), bool(mirrors))

    def prepare(failed: Sequence[Fibres], factor: float) -> Source:
        cut = accuracy.cut(norm) * factor ** (1 - _WIDENING)
        rough = in_columns.rough(rows, columns, TILE_MARGIN * cut), in_rows.rough(columns, rows, TILE_MARGIN * cut)
        # A mismatch may also come from an asymmetry, or from a short range that fell between the nodes.
        mirror = next(iter(mirrors_along(oracle, failed, mirrors)), None)
        widened = replace(geometry, separation=_SEPARATION * factor**-_WIDENING)
        down = _reaching(rows, reaches[0](cut)) if reaches else rows
        across = down if square else _reaching(columns, reaches[1](cut)) if reaches else columns
        sampler = PairSampler(oracle, frame, down, across, cut, widened, exact, rough, mirror)
        forecast = sampler.forecast()
        uneven = not reaches and max(in_rows.roughness, in_columns.roughness) > _ROUGH
        _require_compression(forecast, frame, accuracy, uneven)
        computed = forecast.computed
        if budget.reads_whole(forecast.read, mirror is not None, bool(failed)):
            sampler = replace(sampler, geometry=replace(geometry, separation=np.inf))
            computed = _ALL_SCALES * budget.whole(mirror is not None)
        peaks = np.full(frame.depth + 1, norm)
        return Source(lambda: sampler.run(lambda count: advance(count / computed)), peaks, costly=True)

    return sample_and_verify(prepare, oracle, frame, accuracy, CHECKED)


def _reaching(scales: list[Clusters], reach: Sequence[np.ndarray]) -> list[Clusters]:
    """Past the basis's depth, its one cluster is near all others anyway."""
    return [clusters._replace(reach=reach[j]) if j < len(reach) else clusters for j, clusters in enumerate(scales)]


class _Budget:
    """Keeps all that is read below the size of the matrix.

    A pass in which every pair is near reads each entry once, or half of them under a symmetry, and misses nothing.
    Where the probes would come on top of all of them, the oracle keeps a record, so that none is read twice.

    Parameters
    ----------
    pilots : int
        The entries of a forecast.
    size : int
        The points in a cluster of the finest scale.
    """

    def __init__(self, oracle: Oracle, pilots: int, size: int) -> None:
        m, n = oracle.shape
        self._oracle, self._total, self._on_diagonal = oracle, m * n, m * size
        self._probes, self._planned, self._recorded = pilots + CHECKED * (m + n), False, False

    def whole(self, mirrored: bool) -> float:
        """What a pass reads in which every pair is near."""
        return (self._total + self._on_diagonal) / 2 if mirrored else self._total

    def plan(self, share: float, mirrored: bool) -> bool:
        """Whether to read the matrix whole, if sampling would read this `share` of it without a symmetry."""
        oracle, others = self._oracle, self._oracle.entries_read + self._probes
        sampled, once = share * self.whole(mirrored), self.whole(mirrored) + others <= self._total
        self._planned = sampled + others > _WHOLE_SHARE * self._total and (once or oracle.record.fits)
        # A core under weights is often built twice: the first time shows the norm of the whole.
        repeated = oracle.weights.weighted and 2 * (sampled + others) > self._total
        self._recorded = self._planned and oracle.record.fits and (repeated or not once)
        oracle.record.listing, oracle.record_from = False, 0 if self._recorded or repeated else np.inf
        if self._recorded and self._total <= _REFUSED_FROM:  # no forecast can spare this, and one is quicker after it
            oracle.dense()
        return self._planned

    def reads_whole(self, sampled: float, mirrored: bool, retry: bool) -> bool:
        """Whether the next pass should, if it would otherwise read `sampled` entries."""
        oracle, whole = self._oracle, self.whole(mirrored)
        if self._recorded:
            oracle.dense()  # in long runs, which is quicker than by pairs
        left = self._total - oracle.entries_read - self._probes
        if self._planned or sampled > whole or (retry and whole <= left < whole + sampled):
            return True
        if retry and left < 2 * sampled:  # this round and the next would not both fit
            oracle.record_from = 0
        return False


def _share_sampled(profile: Profile, width: int, cut: float) -> float:
    """About what share of the matrix a pass reads, without a symmetry. This costs no further entries.

    A pair that is not admissible has its four children sampled, and a sample thins by 4 with each scale.
    """
    split = [needed.mean() if needed.size else 1.0 for needed in profile.needed(width, _LOWERED * cut)]
    return sum(share / 4**j for j, share in enumerate([*split[1:], 1.0]))


def _require_compression(forecast: Forecast, frame: Frame, accuracy: Accuracy, rough: bool) -> None:
    """Refuse a pass that is pointless or would not fit, and announce a slow one over a `rough` kernel."""
    m, n = frame.shape
    if forecast.unresolved > _UNRESOLVED_SHARE and m * n > _REFUSED_FROM and not accuracy.keeps_all:
        raise CompressionError(
            f"this kernel does not compress: on about {min(forecast.unresolved, 1):.0%} of the {m} x {n} matrix it "
            "changes from one point to the next, even far from x = y. It oscillates too fast for these points, or "
            "is noisy. Try a larger tol, or the dense matrix."
        )
    # Even a form that fits is refused if its work is more than a coefficient for each byte of the limit.
    needed = max(_HELD_BYTES * forecast.held, forecast.computed)
    require_memory(
        needed, f"This kernel on {m} x {n} points", _ROUGH_REMEDY if rough else "Try a larger tol or fewer points"
    )
    if rough and forecast.read > max(_SLOW_FROM, _UNRESOLVED_SHARE * m * n) and not accuracy.keeps_all:
        warn(
            f"this kernel is not smooth enough away from x = y for sampling, so much of the {m} x {n} matrix will be "
            f"read, in a time that grows as N**2. {_ROUGH_REMEDY}.",
            CompressionWarning,
        )
