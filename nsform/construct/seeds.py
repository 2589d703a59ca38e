"""What a few exact rows and columns say about a matrix: its size on each scale, and where it is rough."""

from collections.abc import Sequence

import numpy as np

from .._memory import require_memory
from ..blocks.pattern import distinct, keys_of, ranges
from ..blocks.tiles import TILE, TILE_BYTES, tile_count
from ..forms.accuracy import EPS
from ..forms.frame import Frame
from .adaptive import INCOMPRESSIBLE, discount, sampled_depth
from .fibres import Fibres
from .oracle import Oracle


class Survey:
    """The wavelet coefficients of some fibres, reduced to the largest in each tile."""

    def __init__(self, oracle: Oracle, frame: Frame, fibres: Fibres) -> None:
        self.fibres, values = fibres, oracle.fibres(*fibres)
        self.largest = np.array([np.abs(fibre).argmax() for fibre in values])
        self.peak = float(np.abs(values[np.arange(len(values)), self.largest]).max()) or 1.0
        peaks, squares = [], []
        for fibre in values:
            scales = fibres.by_scale(frame, fibre / self.peak)
            peaks.append([_tile_peaks(d) for d in scales])
            squares.append([d @ d for d in scales])
        self.peaks = [np.array(scale) for scale in zip(*peaks, strict=True)]

        # The root mean square of the singular values of A P_j, from the fibres' norms on scale j and up.
        norms = np.sqrt(np.cumsum(np.transpose(squares)[::-1], axis=0))[::-1]
        counts = np.cumsum([len(d) for d in scales[::-1]])[::-1]
        typical = np.quantile(norms, 0.6, axis=1) * np.sqrt(oracle.shape[fibres.axis] / counts)
        sizes = self.peak * np.maximum(typical, norms.max(axis=1))
        self.sizes = np.maximum.accumulate(sizes[::-1])[::-1].take(np.arange(frame.depth + 1), mode="clip")


def _tile_peaks(sizes: np.ndarray) -> np.ndarray:
    peaks = np.pad(sizes, (0, -sizes.size % TILE))
    for _ in range(3):
        peaks = np.maximum(peaks[::2], peaks[1::2])
    return peaks


def find_seeds(frame: Frame, surveys: Sequence[Survey], cuts: np.ndarray) -> tuple[list[np.ndarray], float]:
    """The seeds and slope for a `Sampler`. Refuses a matrix whose fibres show that it cannot fit."""
    m, n = frame.shape
    rows = surveys[0]
    slope = min((1.0, n / m), key=lambda slope: np.median(np.abs(rows.largest - slope * rows.fibres.indices)))
    seeds, needed = [], 0.0
    for j in range(sampled_depth(frame)):
        height, width = (tile_count(len(scale.s)) for scale in frame.scale(j))
        found, counts, reaches = [], [], []
        for survey in surveys:
            # A wavelet coefficient averages 2**(j + 1) fibres like this one.
            size = survey.peaks[j] * (survey.peak * 2 ** ((j + 1) / 2))
            fibre, along = np.nonzero(size > max(8 * cuts[j] * discount(np.array(width)), 64 * EPS * survey.peak))
            across = survey.fibres.indices[fibre] // (TILE << j + 1)
            row, col = (along, across) if survey.fibres.axis else (across, along)
            distance = np.abs(col - slope * row)
            rough = size[fibre, along] > 8 * cuts[j] * discount(distance)
            found.append(keys_of(row[rough], col[rough]))
            typical = np.median(np.bincount(fibre[rough], minlength=len(size)))
            counts.append(typical * (width if survey.fibres.axis else height))
            near = rough & (distance < 9)
            reaches.append(np.median([distance[near & (fibre == k)].max(initial=-1) for k in range(len(size))]))
        needed += min(counts) * 4 * TILE_BYTES
        require_memory(2 * needed, f"Judging by its exact rows and columns, this {m} x {n} matrix", INCOMPRESSIBLE)
        reach = round(max(reaches))
        bands = [_band(height, width, 1.0, 1), _band(height, width, slope, max(reach, 2) if reach >= 0 else -1)]
        seeds.append(distinct(*found, *bands))
    return seeds, slope


def _band(height: int, width: int, slope: float, reach: int) -> np.ndarray:
    """The cells within `reach` of a diagonal."""
    row = np.arange(height)
    start = np.maximum(np.floor(slope * row).astype(int) - reach, 0)
    counts = np.maximum(np.minimum(np.ceil(slope * (row + 1)).astype(int) + reach, width) - start, 0) * (reach >= 0)
    return keys_of(np.repeat(row, counts), ranges(start, counts))
