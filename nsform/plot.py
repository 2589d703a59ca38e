"""Pictures of forms. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ._progress import batches
from .bases.basis import Basis
from .blocks.packed import Packed
from .blocks.stencil import Stencil
from .blocks.tiles import TILE, magnitudes
from .forms.form import Form, contents_of
from .forms.frame import Frame

_CHUNK = 2**12  # tiles at a time
_FAINTEST = 1e-16, 1e-4  # the bounds on where the colours start, relative to the largest coefficient
_LONGEST = 4  # a matrix with a larger ratio of sides is stretched to fill the axes


def spy(A: Form, ax: Any = None, *, colorbar: bool = True) -> Any:
    """Draw the coefficients of a form, coloured by magnitude, with lines between the scales.

    The layout is that of ``A.matrix``. Where there are more rows than the axes have pixels, a pixel shows the
    largest coefficient in it, so nothing that is kept goes unseen. The matrix is never formed.

    Parameters
    ----------
    A : NonStandardForm or StandardForm
    ax : matplotlib.axes.Axes, optional
        By default a new figure is made.
    colorbar : bool
        Whether to add a colour bar.

    Returns
    -------
    matplotlib.image.AxesImage
        Its ``set_clim`` and ``set_cmap`` change the colours, and its ``figure`` can be saved.

    Examples
    --------
    >>> import nsform
    >>> from matplotlib.figure import Figure
    >>> A = nsform.from_entries(lambda i, j: 1 / (i - j), 128, diagonal=0, wavelet="db3", boundary="periodic")
    >>> nsform.spy(A.to_standard(), Figure().add_subplot()).get_array().shape
    (128, 128)
    """
    whole = contents_of(A, "spy").absorbed()
    try:
        from matplotlib.axes import Axes
        from matplotlib.collections import LineCollection
        from matplotlib.colors import LogNorm
    except ImportError as error:
        raise ImportError("spy needs matplotlib: pip install matplotlib, or install nsform[plot]") from error
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(layout="compressed").add_subplot()
    elif not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")

    layout = _Layout(whole.frame, whole.standard)
    (m, n), stretched = layout.shape, max(layout.shape) > _LONGEST * min(layout.shape)
    # Fewer bins than pixels, with room for the colour bar: resampling would drop lines that are one bin wide.
    spare = np.array([m / max(0.9 * ax.bbox.height, 1), n / max(0.75 * ax.bbox.width, 1)])
    bins = np.ceil(spare if stretched else [spare.max()] * 2).astype(int)
    sizes = _binned(whole.core.coefficients.packed, layout, bins)
    high = sizes.max() or 1.0
    low = np.clip(sizes.min(where=sizes > 0, initial=high), high * _FAINTEST[0], high * _FAINTEST[1])

    ax.add_collection(LineCollection(list(layout.lines() - 0.5), colors="0.7", linewidths=0.6, zorder=1))
    bottom, right = bins * sizes.shape - 0.5
    image = ax.imshow(
        np.ma.masked_equal(sizes, 0),
        cmap="viridis_r",
        norm=LogNorm(low, high),
        interpolation="nearest",
        origin="upper",
        extent=(-0.5, right, bottom, -0.5),
        aspect="auto" if stretched else "equal",
        zorder=2,
    )
    ax.set(xlim=(-0.5, n - 0.5), ylim=(m - 0.5, -0.5))
    ax.locator_params(integer=True, nbins=5)
    if colorbar:
        ax.figure.colorbar(image, ax=ax, label="absolute value")
    return image


class _Layout:
    """Where the extended coordinates go in ``A.matrix``."""

    def __init__(self, frame: Frame, standard: bool) -> None:
        self.frame, self.standard = frame, standard
        self.sides = [self._side(basis) for basis in (frame.rows, frame.columns)]
        self.shape = int(self.sides[0][-1, 2]), int(self.sides[1][-1, 2])

    def _side(self, basis: Basis) -> np.ndarray:
        """For each level: where its d starts, where its s starts, and where that stops. The coarse block is last."""
        edges, start = [], 0
        for scale in map(basis.scale, range(self.frame.depth)):
            middle = start + len(scale.d)
            edges.append((start, middle, basis.n if self.standard else middle + len(scale.s)))
            start = edges[-1][1 if self.standard else 2]
        _, middle, stop = edges[-1] if edges else (0, 0, basis.n)
        return np.array([*edges, (middle, middle, stop)])

    def corners(self, row: np.ndarray, col: np.ndarray) -> Iterator[np.ndarray]:
        """The row, and then the column, of the first entry of some tiles."""
        scales = self.frame.scales_of(row, col)
        for basis, edges, own, tile in zip(
            (self.frame.rows, self.frame.columns), self.sides, scales, (row, col), strict=True
        ):
            starts = np.array([(s.d.start, s.s.start) for s in map(basis.scale, range(self.frame.depth + 1))])
            level, first = own if self.standard else np.minimum(*scales), TILE * tile.astype(np.int64)
            shifts = edges[:, :2] - starts
            yield first + shifts[level, (first >= starts[level, 1]).astype(int)]

    def lines(self) -> np.ndarray:
        """The boundaries between blocks, as segments of (x, y) points."""
        lines = []
        for (top, y, bottom), (left, x, right) in zip(*(edges[:-1] for edges in self.sides), strict=True):
            top, left = (0, 0) if self.standard else (top, left)
            lines += [[(left, level), (right, level)] for level in ([y] if self.standard else [top, y, bottom])]
            lines += [[(level, top), (level, bottom)] for level in ([x] if self.standard else [left, x, right])]
        return np.array(lines, float).reshape(-1, 2, 2)


def _binned(packed: Packed, layout: _Layout, bins: np.ndarray) -> np.ndarray:
    """The largest absolute value in each rectangle of `bins` entries."""
    height, width = -(-np.array(layout.shape) // bins)
    image = np.zeros((height + TILE, width + TILE))  # with a margin for the tiles' padding
    for row, col, sizes, slot in _tile_batches(packed):
        i, j = layout.corners(row, col)
        whole = (i % bins[0] + TILE <= bins[0]) & (j % bins[1] + TILE <= bins[1])  # the tile lies in one bin
        peaks = sizes.reshape(len(sizes), -1).max(axis=1)[slot[whole]].astype(float)
        np.maximum.at(image.reshape(-1), i[whole] // bins[0] * image.shape[1] + j[whole] // bins[1], peaks)
        down, across = ((first[~whole, None] + np.arange(TILE)) // size for first, size in ((i, bins[0]), (j, bins[1])))
        places = down[:, :, None] * image.shape[1] + across[:, None]
        values = sizes[slot[~whole]].astype(float)
        values = values.swapaxes(1, 2) if packed.transposed else values
        np.maximum.at(image.reshape(-1), places.ravel(), values.ravel())
    image *= abs(packed.factor)
    for stencil in packed.stencils():
        corner = stencil.corner
        shifts = np.array(list(layout.corners(*corner))) - TILE * corner
        _add_stencil(image, stencil.shifted(*map(int, shifts.ravel())), bins)
    return image[:height, :width]


def _tile_batches(packed: Packed) -> Iterator[tuple[np.ndarray, ...]]:
    """Batches of tiles: their rows and columns in the form, stored absolute values, and which of those each has."""

    def batch(row: np.ndarray, col: np.ndarray, data: np.ndarray, slot: np.ndarray) -> tuple[np.ndarray, ...]:
        sizes = magnitudes(data)
        return (col, row, sizes, slot) if packed.transposed else (row, col, sizes, slot)

    for group in packed.store.groups:
        for chunk in batches(group.row.size, _CHUNK):
            row, col, data = (array[chunk] for array in group)
            yield batch(row, col, data, np.arange(row.size))
    for part in packed.store.repeated:
        for chunk in batches(part.row.size):
            row, col, slot = (array[chunk] for array in part[:3])
            used = np.bincount(slot) > 0
            yield batch(row, col, part.data[np.flatnonzero(used)], (np.cumsum(used) - 1)[slot])


def _add_stencil(image: np.ndarray, stencil: Stencil, bins: np.ndarray) -> None:
    """Each bin meets a run of the stencil's diagonals, and gets the largest of their taps."""
    (top, rows), (left, cols) = (
        (span.start // size, np.r_[span.start, (span.start // size + 1) * size : span.stop : size, span.stop])
        for span, size in zip((stencil.rows, stencil.cols), bins, strict=True)
    )
    start = np.maximum(cols[:-1] - (rows[1:, None] - 1) - stencil.offset, 0)
    stop = np.minimum(cols[1:] - rows[:-1, None] - stencil.offset, stencil.taps.size)
    i, j = np.nonzero(start < stop)
    bounds = np.stack([start[i, j], stop[i, j]], axis=1).ravel()
    peaks = np.maximum.reduceat(np.append(np.abs(stencil.taps), 0), bounds)[::2]
    image[top + i, left + j] = np.maximum(image[top + i, left + j], peaks)
