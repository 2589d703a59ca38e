"""A plane wave that meets a sound-soft polygon, thirty wavelengths across, with a notch.

The scattered field is a double and a single layer together, which has no false resonances. The midpoint rule is graded
towards the corners, and is of third order with the diagonal below. Two exact results check it: the boundary values of
a source inside must give back that source's field, and the power that is scattered is what the shadow lacks.
"""

import sys
import time

import numpy as np
from scipy.special import j0, j1, y0, y1

import nsform

corners = np.array([-0.5 - 0.1j, 0.1 - 0.35j, 0.5 + 0.05j, 0.1 + 0.1j, -0.15 + 0.4j])
k, each = 2 * np.pi * 30, (int(sys.argv[1]) if len(sys.argv) > 1 else 2**14) // len(corners)
t, sides = (np.arange(each) + 0.5) / each, np.roll(corners, -1) - corners
z = (corners[:, None] + sides[:, None] * (t - np.sin(2 * np.pi * t) / (2 * np.pi))).ravel()
weights = (abs(sides)[:, None] * (1 - np.cos(2 * np.pi * t)) / each).ravel()
n, normals = z.size, np.repeat(-1j * sides / abs(sides), each)


def layers(x, j):
    """The field at x of a unit density at the points j."""
    offset = x - z[j]
    kr = k * abs(offset)
    double = 1j * k * (j1(kr) + 1j * y1(kr)) * (offset / normals[j]).real / kr
    return k / 4 * weights[j] * (double + j0(kr) + 1j * y0(kr))


def source(x):
    return j0(k * abs(x + 0.1)) + 1j * y0(k * abs(x + 0.1))


start = time.perf_counter()
diagonal = 0.5 + k * weights * (1 / 4 + 1j * (np.log(k * weights / (4 * np.pi)) + np.euler_gamma) / (2 * np.pi))
A = nsform.from_entries(lambda i, j: layers(z[i], j), n, points=np.c_[z.real, z.imag], diagonal=diagonal, tol=1e-6)
scattered, radiated = nsform.solve(A, np.c_[-np.exp(1j * k * z.real), source(z)]).T
seconds = time.perf_counter() - start

outside = np.exp(2j * np.pi * np.arange(16) / 16)
error = abs(layers(outside[:, None], np.arange(n)) @ radiated / source(outside) - 1).max()
directions = np.exp(2j * np.pi * np.arange(256) / 256)  # forward first
far = np.array(
    [k / 4 * (1 + (normals / d).real) * np.exp(-1j * k * (z / d).real) @ (weights * scattered) for d in directions]
)
width, shadow = 4 / k * np.mean(abs(far) ** 2), -4 / k * far[0].real
error = max(error, abs(width / shadow - 1))
print(f"n = {n:,}: cross-section {width:.5f}, error {error:.1e}, time {seconds:.2f} s, {A.nbytes / 1e6:.0f} MB")
assert error < 1e-5 + (250 / n) ** 3
