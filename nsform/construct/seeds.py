"""What a few exact rows and columns say about a matrix: its size on each scale, and where it is rough."""

from collections.abc import Sequence

import numpy as np

from .._memory import require_memory
from ..blocks.pattern import distinct, keys_of, ranges
from ..blocks.tiles import TILE, tile_count
from ..forms.accuracy import EPS, Accuracy
from ..forms.frame import Frame
from .adaptive import INCOMPRESSIBLE, discount, sampled_depth
from .lines import Lines
from .oracle import Oracle


class Survey:
    """The wavelet coefficients of some lines, reduced to the largest in each tile."""

    def __init__(self, oracle: Oracle, frame: Frame, lines: Lines) -> None:
        self.lines, values = lines, lines.values(oracle)
        self.peak = float(np.abs(values).max()) or 1.0
        scales = [np.abs(d) for d in lines.by_scale(frame, values / self.peak)]
        self.peaks = [np.maximum.reduceat(d, np.arange(0, len(d), TILE)) for d in scales]
        self.largest = np.abs(values).argmax(axis=0)

        # The root mean square of the singular values of A P_j, from the lines' norms on scale j and up.
        norms = np.sqrt(np.cumsum([np.square(d).sum(axis=0) for d in scales[::-1]], axis=0))[::-1]
        counts = np.cumsum([len(d) for d in scales[::-1]])[::-1]
        typical = np.quantile(norms, 0.6, axis=1) * np.sqrt(oracle.shape[lines.axis] / counts)
        sizes = self.peak * np.maximum(typical, norms.max(axis=1))
        self.sizes = np.maximum.accumulate(sizes[::-1])[::-1].take(np.arange(frame.depth + 1), mode="clip")


def plan(
    frame: Frame, surveys: Sequence[Survey], accuracy: Accuracy, factor: float
) -> tuple[np.ndarray, list[np.ndarray], float]:
    """The cuts, seeds and slope for a `Sampler`. Refuses a matrix whose lines show that it cannot fit."""
    (m, n), sizes = frame.shape, np.max([survey.sizes for survey in surveys], axis=0)
    cuts = accuracy.scale_cuts(sizes, accuracy.cut(sizes[0])) * factor
    rows = surveys[0]
    slope = min((1.0, n / m), key=lambda slope: np.median(np.abs(rows.largest - slope * rows.lines.indices)))
    seeds, needed = [], 0.0
    for j in range(sampled_depth(frame)):
        height, width = (tile_count(len(scale.s)) for scale in frame.scale(j))
        found, counts, reaches = [], [], []
        for survey in surveys:
            along, line = np.indices(survey.peaks[j].shape)
            across = survey.lines.indices[line] // (TILE << j + 1)
            row, col = (along, across) if survey.lines.axis else (across, along)
            # A wavelet coefficient averages 2**(j + 1) lines like this one.
            size = survey.peak * survey.peaks[j] * 2 ** ((j + 1) / 2)
            rough = size > np.maximum(2 * cuts[j] * discount(col - slope * row), 64 * EPS * survey.peak)
            found.append(keys_of(row[rough], col[rough]))
            counts.append(np.median(rough.sum(axis=0)) * (width if survey.lines.axis else height))
            near = rough & (np.abs(col - slope * row) < 9)
            reaches.append(np.median(np.where(near, np.abs(col - slope * row), -1).max(axis=0)))
        needed += min(counts) * 4 * TILE**2 * 8
        require_memory(
            2 * needed, f"Judging by its exact rows and columns, this {m} x {n} matrix", INCOMPRESSIBLE
        )
        reach = round(max(reaches))
        bands = [_band(height, width, 1.0, 1), _band(height, width, slope, reach + (reach >= 0))]
        seeds.append(distinct(*found, *bands))
    return cuts, seeds, slope


def _band(height: int, width: int, slope: float, reach: int) -> np.ndarray:
    """The cells within `reach` of a diagonal."""
    row = np.arange(height)
    start = np.maximum(np.floor(slope * row).astype(int) - reach, 0)
    counts = np.maximum(np.minimum(np.ceil(slope * (row + 1)).astype(int) + reach, width) - start, 0) * (
        reach >= 0
    )
    return keys_of(np.repeat(row, counts), ranges(start, counts))
