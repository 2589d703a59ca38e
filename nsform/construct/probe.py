"""What a few exact entries tell about a kernel before it is sampled: its norm, symmetry and rough places."""

from __future__ import annotations

import numpy as np

from ..bases.points import ClusterBasis
from ..forms.accuracy import EPS
from ..forms.frame import Frame
from ..forms.norm import vector_norm
from .cells import Clusters
from .fibres import Fibres
from .oracle import Oracle

_BATCH = 2**16


class Profile:
    """The typical size, over some exact lines, of each of their coefficients in the basis along them."""

    def __init__(self, oracle: Oracle, frame: Frame, lines: Fibres) -> None:
        self.axis, self.count = lines.axis, frame.shape[lines.axis]
        self.basis = frame.rows if lines.axis else frame.columns
        exact = oracle.fibres(*lines)
        # The median ignores a line's own singularity, which the others do not share.
        self.typical = np.sort(np.abs(self.basis.forward(exact.T)), axis=1)[:, (len(exact) - 1) // 2]
        #: A rough lower bound on the matrix's norm: that of a line, or of its product with a basis function.
        self.norm = max(*map(vector_norm, exact), self.typical.max() * np.sqrt(self.count))

    def rough(self, along: list[Clusters], across: list[Clusters], cut: float) -> list[np.ndarray]:
        """For each scale, the clusters with a finer wavelet that most lines need, however far off they are."""
        parts = self.basis.by_scale(self.typical)[:-1]
        marked = [np.zeros(len(clusters.nodes), bool) for clusters in along]
        for j, part in enumerate(parts[: len(along) - 1]):
            own = np.flatnonzero(part * np.sqrt(min(across[j].size, self.count)) > cut) // along[j].width
            marked[j + 1][np.r_[own, np.flatnonzero(marked[j])] // along[j + 1].fan] = True
        for j in range(len(parts), len(along) - 1):
            marked[j + 1] |= marked[j]
        return marked


def neighbour_entries(oracle: Oracle, basis: ClusterBasis) -> tuple[float, str | None]:
    """The largest entry between neighbours of a square kernel matrix, and its symmetry as `CellSampler` takes it.

    Every point is paired with itself, with the next one in the tree, and with one at a random distance in the
    tree, of any order of magnitude. So a symmetry that fails for even one point is not taken for granted.
    """
    n, order, rng = basis.n, basis.order, np.random.default_rng(0)
    peak, kinds = 0.0, ["symmetric", "hermitian"]
    for start in range(0, n, _BATCH):
        place = np.arange(start, min(start + _BATCH, n))
        i = order[place][None]
        peak = max(peak, np.abs(oracle(i, i)).max())
        for offset in (1, (n ** rng.random(place.size)).astype(int), rng.integers(n, size=place.size)):
            j = order[(place + offset) % n][None]
            there, back = oracle(i, j), oracle(j, i)
            peak = max(peak, np.abs(there).max(), np.abs(back).max())
            for kind in list(kinds):
                difference = np.abs(there - (back.conj() if kind == "hermitian" else back))
                if np.any((difference > 8 * EPS * np.abs(there)) & (i != j)):
                    kinds.remove(kind)
    return float(peak), kinds[0] if kinds else None
