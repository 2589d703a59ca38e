"""A forecast of fill-in, so that an operation that cannot fit is refused before its work is done.

On scattered points a result can be nearly dense: in 3-D because a cluster has so many neighbours, and in any
dimension because a product sums over irregular points, and is then rough in one variable for all of the other.
"""

from collections.abc import Sequence

import numpy as np

from .._memory import memory_limit, require_memory
from ..bases.transform import workspace
from ..blocks.tiles import TILE, TILE_BYTES, tile_count
from .coefficients import Coefficients
from .frame import Frame
from .norm import Map

_SCALES = 3  # the finest, which hold most of a form
_PROBES = 3  # tile columns on each


def unpacked_bytes(operands: Sequence[Coefficients]) -> int:
    """What the tiles of some forms take in float64."""
    return sum(group.data.size * 8 for operand in operands for group in operand.packed.store.groups)


def require_room(
    apply: Map, frame: Frame, cut: float, standard: bool, *, copies: int, held: int, what: str, advice: str
) -> None:
    """Refuse to form an operator on scattered points if `copies` of it do not fit beside `held` bytes.

    `apply` gives its product with a few columns. The tiles above `cut` are counted in the images of some wavelets.
    """
    rows, columns = frame.rows, frame.columns
    if not (rows._scattered or columns._scattered) or held + 16 * copies * rows.n * columns.n <= memory_limit():
        return
    rng, first, needed = np.random.default_rng(0), 0, float(held)
    for j in range(min(columns.levels, _SCALES)):
        require_memory(needed, what, advice)
        scale, count = rows._scale(j), columns.sizes[j]
        beyond = [*rows._parts[j + 1 :]] if standard else [scale.s]
        found = []
        for start in first + TILE * rng.integers(tile_count(count), size=_PROBES):
            image = apply(columns.rmatmat(np.eye(columns.n, TILE, -start)))
            peaks, parts = np.zeros(rows._size // TILE), (image.real, image.imag)[: 1 + np.iscomplexobj(image)]
            for part in parts:
                rows._analyse(part, work := workspace(rows._size * TILE).reshape(-1, TILE))
                peaks = np.maximum(peaks, np.abs(work).reshape(peaks.size, -1).max(axis=1))
            alpha, *gamma = ((peaks[p.start // TILE : tile_count(p.stop)] > cut).sum() for p in (scale.d, *beyond))
            found.append(len(parts) * (alpha + 2 * sum(gamma)))  # beta is taken to be as full as gamma
        needed += copies * float(np.median(found)) * tile_count(count) * TILE_BYTES
        first += count
    require_memory(needed, what, advice)
