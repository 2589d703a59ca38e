"""Forms in float64 tiles: what products and iterations work on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._caching import cached_property
from ..blocks.packed import Packed
from ..blocks.tiles import Tiles
from .coefficients import Coefficients
from .frame import Frame
from .telescope import identity


@dataclass(frozen=True, eq=False)
class Unpacked:
    """A form of either kind."""

    frame: Frame
    tiles: Tiles
    standard: bool

    @classmethod
    def of(cls, coefficients: Coefficients, standard: bool) -> Unpacked:
        return cls(coefficients.frame, coefficients.packed.tiles(), standard)

    @classmethod
    def combination(cls, terms: Sequence[Unpacked], factors: Sequence[float]) -> Unpacked:
        return replace(terms[0], tiles=Tiles.sum([term.tiles for term in terms], factors))

    @cached_property
    def levels(self) -> list[Tiles]:
        return self.frame.by_level(self.tiles)

    @cached_property
    def peaks(self) -> np.ndarray:
        return self.frame.peaks([self.tiles])

    @cached_property
    def coefficients(self) -> Coefficients:
        """The same operator, ready to be applied."""
        return Coefficients(self.frame, Packed.around(self.tiles))

    def level(self, j: int) -> Tiles:
        return self.levels[j] if j < self.frame.depth else Tiles.zeros()

    def identity(self) -> Unpacked:
        """The identity on the rows."""
        return Unpacked.of(identity(Frame(self.frame.rows, self.frame.rows)), self.standard)

    def scaled(self, factor: float) -> Unpacked:
        return replace(self, tiles=self.tiles.scaled(factor))

    def transposed(self, conjugate: bool = False) -> Unpacked:
        return replace(self, frame=self.frame.transposed(), tiles=self.tiles.transposed(conjugate))
