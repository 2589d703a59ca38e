"""Fit a Gaussian process to scattered elevations, and map its mean and deviation.

The arguments are the number of points, and a file for the map. Two discs are left without data.
"""

import sys

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from nsform.gaussian_process import GaussianProcessRegressor

n = int(sys.argv[1]) if len(sys.argv) > 1 else 6000
step = 1 if n > 50_000 else 2 if n > 5000 else 6  # of the map, in pixels
heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
pixels = np.moveaxis(np.indices(heights.shape), 0, -1)
known = (np.linalg.norm(pixels - [110, 120], axis=-1) > 25) & (np.linalg.norm(pixels - [240, 290], axis=-1) > 12)
chosen = np.random.default_rng(0).permutation(np.count_nonzero(known))[:n]

kernel = Matern(10.0, nu=1.5) + WhiteKernel(1e-4, "fixed")
model = GaussianProcessRegressor(kernel, normalize_y=True, progress=True)
model.fit(pixels[known][chosen], heights[known][chosen])
truth = heights[::step, ::step]
maps = model.predict(pixels[::step, ::step].reshape(-1, 2), return_std=True)
mean, deviation = (values.reshape(truth.shape) for values in maps)

covered = np.mean(np.abs(mean - truth) < 2 * deviation)
print(f"{model.kernel_}: median error {np.median(np.abs(mean - truth)):.1f} m, {covered:.0%} within two deviations")
assert 0.85 < covered < 0.995

if len(sys.argv) > 2:
    figure = Figure(figsize=(9, 3.3), dpi=80, layout="constrained")
    for axes, values, title, colours in zip(
        figure.subplots(1, 2), (mean, deviation), ("Mean", "Deviation"), ("terrain", "magma"), strict=True
    ):
        image = axes.imshow(values, colours, norm="log" if values is deviation else None)
        figure.colorbar(image, label="metres")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(sys.argv[2])
