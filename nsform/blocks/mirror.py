"""The symmetries under which one triangle of a matrix is enough."""

from __future__ import annotations

from enum import StrEnum

import numpy as np

from .tiles import Tiles


class Mirror(StrEnum):
    """How entry (j, i) follows from entry (i, j)."""

    SYMMETRIC = "symmetric"
    HERMITIAN = "hermitian"
    SKEW = "skew-symmetric"
    SKEW_HERMITIAN = "skew-hermitian"

    @property
    def sign(self) -> float:
        return -1.0 if self in (Mirror.SKEW, Mirror.SKEW_HERMITIAN) else 1.0

    @property
    def conjugates(self) -> bool:
        return self in (Mirror.HERMITIAN, Mirror.SKEW_HERMITIAN)

    @property
    def plane_signs(self) -> tuple[float, float]:
        """What the real and the imaginary part are multiplied by."""
        return self.sign, -self.sign if self.conjugates else self.sign

    @property
    def on_reals(self) -> list[Mirror]:
        """The mirrors that do the same as this one to real numbers."""
        return [other for other in Mirror if other.sign == self.sign]

    def image(self, values: np.ndarray) -> np.ndarray:
        """The entries that lie opposite to these."""
        return self.sign * (values.conj() if self.conjugates else values)

    def of_tiles(self, tiles: Tiles) -> Tiles:
        """The tiles that lie opposite to these."""
        return tiles.transposed(self.conjugates).scaled(self.sign)

    def folded(self, tiles: Tiles) -> Tiles:
        """The mean of a matrix and its image, on and above the diagonal."""
        upper, lower = tiles.select(tiles.row <= tiles.col), tiles.select(tiles.row >= tiles.col)
        return Tiles.sum([upper, lower.transposed(self.conjugates)], [0.5, 0.5 * self.sign])

    def holds_for(self, tiles: Tiles) -> bool:
        """Whether the tiles below the diagonal are exactly the images of those above it."""
        above, below = tiles.select(tiles.row < tiles.col), tiles.select(tiles.row > tiles.col)
        return not (len(above) + len(below) and Tiles.sum([self.of_tiles(above), below], [1, -1]).peak)
