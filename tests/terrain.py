"""Real elevations, from matplotlib's sample data, for tests and benchmarks."""

import numpy as np
from matplotlib import cbook


def terrain(n):
    """n points and their elevations in metres, and then the same for the rest of the 344 x 403 pixels."""
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    order = np.random.default_rng(0).permutation(heights.size)
    points, heights = np.indices(heights.shape).reshape(2, -1).T[order] / 400, heights.ravel()[order].astype(float)
    return points[:n], heights[:n], points[n:], heights[n:]


def standardised(values):
    return (values - values.mean()) / values.std()
