"""Who samples a callback's matrix and keeps its coefficients: this process, unless `nsform.distributed` steps in."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._memory import require_memory
from ..bases.points import ClusterBasis, require_room_for_basis
from ..bases.transform import workspace
from ..blocks.sums import overlaid
from ..forms.coefficients import Coefficients
from ..forms.cutting import Packer, pack_here
from .geometry import Clusters, clusters_of

if TYPE_CHECKING:
    from .fibres import Source


class Keeper:
    """This process. All else that a constructor does, its forecasts, retries and checks, is the same for any keeper."""

    def require_memory(self, nbytes: float, kept: float, what: str, advice: str) -> None:
        """Refuse a pass that would hold `nbytes` until it is checked, and leave a form of the bytes `kept`."""
        require_memory(nbytes, what, advice)

    def require_room_for_basis(self, n: int, width: int) -> None:
        require_room_for_basis(n, width)

    def basis(self, points: np.ndarray, width: int, levels: int) -> ClusterBasis:
        return ClusterBasis.adapted(points, width, levels)

    def clusters(self, basis: ClusterBasis, points: np.ndarray, depth: int) -> list[Clusters]:
        return clusters_of(basis, points, depth)

    def packer(self, source: Source) -> Packer:
        """What runs the pass for `cut_stream`."""
        return partial(pack_here, divide=source.divide)

    def columns(self, parts: list[Coefficients], indices: np.ndarray) -> Iterable[np.ndarray]:
        """Some columns of the sum of what was kept and what was lost."""
        frame, met = parts[0].frame, None
        unit = np.zeros(frame.columns.n)
        if indices.size > 2:  # for fewer, picking out the tiles costs more than it saves
            unit[indices] = 1 + np.sin(indices) / 2
            frame.columns.analyse(unit, work := workspace(frame.columns.extent))
            met = (work != 0).view(np.uint64) != 0  # the tiles in which `unit` has a coefficient
        both = Coefficients(frame, overlaid([part.packed for part in parts], met))
        for index in indices:
            unit[indices] = indices == index
            yield both.apply(unit)


HERE = Keeper()
_chosen: ContextVar[Sequence[tuple[object, Keeper]]] = ContextVar("nsform_keeper", default=())


@contextmanager
def kept_by(keeper: Keeper, callback: object) -> Iterator[None]:
    """Inside the block, the forms of this callback go to `keeper`. Any that the callback builds itself do not."""
    token = _chosen.set(choice := [(callback, keeper)])
    try:
        yield
    finally:
        _chosen.reset(token)
        choice.clear()  # an event loop that started meanwhile has a copy of the context, and would keep them alive


def keeper_of(callback: object) -> Keeper:
    return next((keeper for chosen, keeper in _chosen.get() if callback is chosen), HERE)
