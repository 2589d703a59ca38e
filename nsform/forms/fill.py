"""Fill-in: a forecast that refuses what cannot fit before its work is done, and a warning for what is not sparse.

A result can be nearly dense on any basis: if an operand is rough in one variable for all of the other, as a product
that sums over irregular points is, or in 3-D because a cluster has so many neighbours.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import CompressionWarning, warn
from .._memory import memory_limit, require_memory
from ..bases.transform import workspace
from ..blocks.tiles import TILE, TILE_BYTES, tile_count
from .accuracy import Accuracy
from .coefficients import Coefficients
from .frame import Frame
from .norm import Map

_PROBED_SCALES = np.array([0, 0, 0, 1, 1, 1, 2, 2])  # one panel, on the finest scales, which hold most of a form
_DENSE_BYTES = 16  # a complex entry
_PEAK_OVER_HELD = 2  # the limit allows for a peak of three times itself, and a forecast can be a third short

#: The most coefficients a row that kernels which are smooth off the diagonal were seen to need, down to tol=1e-12,
#: by the dimension: on equally spaced samples, and on scattered points.
_LONGEST_ROWS = {False: {1: 500, 2: 8_000, 3: 60_000}, True: {1: 500, 2: 2_500, 3: 10_000}}
_STANDARD_ROWS = 4  # the fingers of a standard form make its rows up to this many times longer
_HALVING = 1.5  # in O(N) the rows of a scale are about as long as the next one's. In O(N**2) they are twice as long.
_COMPARED = 2  # coarser scales: the fullest may itself be only partly full
_LEAST_SHARE = 0.005  # of the dense matrix, below which a form is not called full however its rows grow


class Refusal(NamedTuple):
    """The subject of the sentence that refuses an operation, and its advice."""

    what: str
    advice: str


def unpacked_bytes(operands: Sequence[Coefficients]) -> int:
    """What the tiles of some forms take in float64."""
    return sum(operand.packed.unpacked_bytes for operand in operands)


def require_peak(nbytes: float, refusal: Refusal) -> None:
    """Refuse an operation by a forecast of all that it will have in memory at once."""
    require_memory(nbytes / _PEAK_OVER_HELD, *refusal)


def require_room(
    maps: tuple[Map, Map], frame: Frame, cut: float, standard: bool, *, copies: int, held: int, refusal: Refusal
) -> None:
    """Refuse to form an operator if `copies` of it do not fit beside `held` bytes.

    `maps` are its product and its adjoint's, with columns. The tiles above `cut` are counted in the images of some
    wavelets: those of alpha and gamma by the first, and those of alpha and beta by the second.
    """
    if held + _DENSE_BYTES * copies * frame.rows.n * frame.columns.n <= _PEAK_OVER_HELD * memory_limit():
        return
    needed = float(held)
    for apply, side in zip(maps, (frame, frame.transposed()), strict=True):
        require_peak(needed, refusal)
        needed += copies * TILE_BYTES * _tiles_below_wavelets(apply, side, cut, standard)
    require_peak(needed, refusal)


def _tiles_below_wavelets(apply: Map, frame: Frame, cut: float, standard: bool) -> float:
    """About how many tiles gamma and half of alpha have, on the finest scales."""
    rows, columns, rng = frame.rows, frame.columns, np.random.default_rng(0)
    scales = _PROBED_SCALES[columns.levels > _PROBED_SCALES]
    if not scales.size:
        return 0.0
    work = workspace(max(rows.extent, columns.extent) * TILE).reshape(-1, TILE)
    work.fill(0)
    for k, j in enumerate(
        scales
    ):  # a tile's wavelets together, so that each entry of the image is near its tile's peak
        d = columns.scale(j).d
        chosen = d[TILE * rng.integers(tile_count(len(d))) :][:TILE]
        work[chosen.start : chosen.stop, k] = rng.choice([-0.5, 0.5], len(chosen))
    columns.synthesise(work[: columns.extent], 1.0, probes := np.empty((columns.n, scales.size)))
    image, counts = apply(probes), np.zeros(scales.size)
    for part in (image.real, image.imag) if np.iscomplexobj(image) else (image,):
        rows.analyse(part, work := workspace(rows.extent * TILE).reshape(-1, TILE))
        for k, j in enumerate(scales):
            spans = [rows.scale(j).d, *(rows.parts[j + 1 :] if standard else [rows.scale(j).s])]
            large = [np.flatnonzero(np.abs(work[span.start : span.stop, k]) > cut) // TILE for span in spans]
            alpha, *gamma = (np.count_nonzero(np.diff(tiles, prepend=-1)) for tiles in large)
            counts[k] += alpha / 2 + sum(gamma)
    # The lower median passes over a probe that fell on one of the few long rows.
    typical = {j: np.quantile(counts[scales == j], 0.5, method="lower") for j in set(scales)}
    return float(sum(count * tile_count(columns.sizes[j]) for j, count in typical.items()))


def keeps_fixed_share(coefficients: Coefficients, standard: bool) -> bool:
    """Whether the form grows as N**2: its rows are long, and longer on its fullest scale than on coarser ones."""
    frame, packed = coefficients.frame, coefficients.packed
    longest = max(_LONGEST_ROWS[basis.scattered][basis.dimension] for basis in (frame.rows, frame.columns))
    m, n = frame.shape
    least = max(longest * (_STANDARD_ROWS if standard else 1) * (m + n) / 2, _LEAST_SHARE * m * n)
    if not frame.depth or m * n <= least or packed.nnz <= least:
        return False
    row, col, nonzeros, _ = packed.census()
    counts = np.bincount(np.minimum(*frame.scales_of(row, col)), nonzeros, frame.depth + 1)
    wavelets = [len(down.d) + len(across.d) for down, across in frame.scales()] + [sum(map(len, frame.coarse))]
    fullest = int(counts.argmax())
    own, *coarser = (counts / wavelets)[fullest:][: 1 + _COMPARED]
    return any(own > _HALVING**k * length for k, length in enumerate(coarser, 1))


def announce_fill(coefficients: Coefficients, standard: bool, accuracy: Accuracy, remedy: str) -> bool:
    """Warn, with this `remedy`, of a form that keeps a fixed share of N**2. Returns whether it did."""
    if accuracy.keeps_all or not keeps_fixed_share(coefficients, standard):
        return False
    m, n = coefficients.frame.shape
    warn(
        f"this {m} x {n} operator does not compress: the form is right, but keeps "
        f"{coefficients.packed.nnz / (m * n):.0%} as many numbers as the dense matrix, and so grows as N**2. {remedy}",
        CompressionWarning,
    )
    return True
