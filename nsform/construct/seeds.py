"""What a few exact rows and columns say about a matrix: its norm on each scale, and where it is rough."""

from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from ..blocks.pattern import distinct, keys_of, ranges
from ..blocks.tiles import TILE, TILE_BYTES, tile_count
from ..forms.accuracy import APPLY_ROUNDING, TILE_MARGIN, Accuracy
from ..forms.frame import Frame, largest_onwards, on_levels
from .adaptive import INCOMPRESSIBLE, WIDEST_BAND, far_cut_factor, sampled_depth
from .fibres import Fibres, sampling_cuts, spectra
from .keeper import Keeper
from .options import require_reachable
from .oracle import Oracle

_TYPICAL = 0.6  # the quantile of a few fibres that stands for all: just above the median, as the ends are often small
_SITE_ENTRIES = 2 * (2 * TILE) ** 2  # its own square of the finer T, and as much again that the filters reach


class Survey:
    """The wavelet coefficients of some fibres, reduced to the largest in each tile."""

    def __init__(self, oracle: Oracle, frame: Frame, fibres: Fibres) -> None:
        self.fibres, values = fibres, oracle.fibres(*fibres)
        self.largest = np.array([np.abs(fibre).argmax() for fibre in values])
        self.peak = float(np.abs(values[np.arange(len(values)), self.largest]).max()) or 1.0
        basis = fibres.along(frame)
        _, squares, peaks = spectra(basis, np.divide(values, self.peak, out=values))
        self.peaks = [peaks[:, part.start // TILE : tile_count(part.stop)] for part in basis.parts]

        # The root mean square of the singular values of A P_j, from the fibres' norms on scale j and up.
        norms = np.sqrt(np.cumsum(squares.T[::-1], axis=0))[::-1]
        counts = np.cumsum(basis.sizes[::-1])[::-1]
        typical = np.quantile(norms, _TYPICAL, axis=1) * np.sqrt(oracle.shape[fibres.axis] / counts)
        bounds = self.peak * np.maximum(typical, norms.max(axis=1))
        self.norms = on_levels(largest_onwards(bounds), frame.depth)

    def rough(self, j: int, cut: float, slope: float, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The significant sites of level j, which is `width` sites wide, with their fibres and distances.

        Those are from the diagonal, where ``column = slope * row``.
        """
        peak = self.peaks[j] * (self.peak * 2 ** ((j + 1) / 2))  # a wavelet coefficient averages 2**(j + 1) such fibres
        cut *= TILE_MARGIN
        fibre, along = np.nonzero(peak > max(cut * far_cut_factor(np.array(width)), APPLY_ROUNDING * self.peak))
        across = self.fibres.indices[fibre] // (TILE << j + 1)
        row, col = (along, across) if self.fibres.axis else (across, along)
        distance = np.abs(col - slope * row)
        rough = peak[fibre, along] > cut * far_cut_factor(distance)
        return keys_of(row[rough], col[rough]), fibre[rough], distance[rough]


class Plan(NamedTuple):
    """The `peaks` for `cut_stream`, the arguments of a `Sampler`, and about how many `entries` it will read."""

    peaks: np.ndarray
    cuts: np.ndarray
    seeds: list[np.ndarray]
    slope: float
    entries: float


def plan_sampling(frame: Frame, surveys: Sequence[Survey], accuracy: Accuracy, factor: float, keeper: Keeper) -> Plan:
    """For the usual cuts times `factor`. Refuses a matrix whose fibres show that it cannot fit."""
    (m, n), rows = frame.shape, surveys[0]
    peaks = np.max([survey.norms for survey in surveys], axis=0)
    require_reachable(accuracy, peaks[0])
    cuts = sampling_cuts(accuracy.scale_cuts(peaks, accuracy.cut(peaks[0])), peaks[0]) * factor
    slope = min((1.0, n / m), key=lambda slope: np.median(np.abs(rows.largest - slope * rows.fibres.indices)))
    seeds, tiles, sites = [], 0.0, 0.0
    for j in range(sampled_depth(frame)):
        height, width = (tile_count(len(scale.s)) for scale in frame.scale(j))
        found, counts, reaches = [], [], []
        for survey in surveys:
            rough, fibre, distance = survey.rough(j, cuts[j], slope, width)
            found.append(rough)
            typical = median(np.bincount(fibre, minlength=survey.fibres.indices.size).tolist())
            counts.append(typical * (width if survey.fibres.axis else height))
            near = distance <= WIDEST_BAND
            np.maximum.at(farthest := np.full(survey.fibres.indices.size, -1.0), fibre[near], distance[near])
            reaches.append(median(farthest.tolist()))
        # A site that is rough along both axes has three tiles of details, and along one, a single tile.
        tiles += 2 * min(counts) + max(counts)
        needed = 2 * (tiles + max(counts)) * TILE_BYTES  # with the next T, and what the cut drops
        what = f"Judging by its exact rows and columns, this {m} x {n} matrix"
        keeper.require_memory(needed, tiles * TILE_BYTES / 2, what, INCOMPRESSIBLE)  # a form has about 32 bits a number
        reach = round(max(reaches))
        bands = [_band(height, width, 1.0, 1), _band(height, width, slope, max(reach, 2) if reach >= 0 else -1)]
        seeds.append(distinct(*found, *bands))
        sites += max(*counts, seeds[-1].size)
    return Plan(peaks, cuts, seeds, slope, sites * _SITE_ENTRIES)


def _band(height: int, width: int, slope: float, reach: int) -> np.ndarray:
    """The sites within `reach` of a diagonal."""
    row = np.arange(height)
    start = np.maximum(np.floor(slope * row).astype(int) - reach, 0)
    counts = np.maximum(np.minimum(np.ceil(slope * (row + 1)).astype(int) + reach, width) - start, 0) * (reach >= 0)
    return keys_of(np.repeat(row, counts), ranges(start, counts))
