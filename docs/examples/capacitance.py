"""The capacitance of a unit cube, from constant charges on triangles that shrink towards its edges.

An entry is the potential at the centroid of one triangle of a unit charge on another. It is integrated exactly where
the two are near, and is a point charge and a quadrupole elsewhere. No closed form is known, but many methods agree on
0.660678, in units of 4 pi epsilon.
"""

import sys
import time

import numpy as np

import nsform

cells = round(np.sqrt((int(sys.argv[1]) if len(sys.argv) > 1 else 20_000) / 12))
ticks = np.cos(np.linspace(0, np.pi, cells + 1)) / 2
face = np.stack(np.broadcast_arrays(ticks[:, None], ticks, 0.5), axis=-1)
a, b, c, d = face[:-1, :-1], face[1:, :-1], face[1:, 1:], face[:-1, 1:]
top = np.stack([np.stack(corners, axis=2) for corners in ((a, b, c), (a, c, d))]).reshape(-1, 3, 3)
triangles = np.concatenate([sign * np.roll(top, turn, axis=2) for sign in (1, -1) for turn in range(3)])

n, centroids, sides = len(triangles), triangles.mean(axis=1), np.roll(triangles, -1, axis=1) - triangles
lengths, normals = np.linalg.norm(sides, axis=2), np.cross(sides[:, 0], sides[:, 1])
areas = np.linalg.norm(normals, axis=1) / 2
normals /= 2 * areas[:, None]
outward = np.cross(sides / lengths[..., None], normals[:, None])
planes, reach = centroids.T.copy(), 2 * lengths.max(axis=1)
corners = (triangles - centroids[:, None]).transpose(1, 2, 0).copy()
spread = (corners**2).sum(axis=(0, 1))


def integrated(i, j):
    """A logarithm for each side, less the height times the solid angle."""
    arms = triangles[j] - centroids[i, None]
    r, following = np.linalg.norm(arms, axis=2), np.roll(arms, -1, axis=1)
    ends, height = r + np.roll(r, -1, axis=1), abs((arms[:, 0] * normals[j]).sum(axis=1))
    along_sides = ((arms * outward[j]).sum(axis=2) * np.log((ends + lengths[j]) / (ends - lengths[j]))).sum(axis=1)
    cosine = r.prod(axis=1) + ((arms * following).sum(axis=2) * np.roll(r, -2, axis=1)).sum(axis=1)
    return (along_sides - 2 * height * np.arctan2(2 * areas[j] * height, cosine)) / areas[j]


def potential(i, j):
    d = [x[i] - x[j] for x in planes]
    square = sum(x * x for x in d)
    along = sum(sum(x * y[j] for x, y in zip(d, corner, strict=True)) ** 2 for corner in corners)
    values, near = (1 + (3 * along / square - spread[j]) / (24 * square)) / np.sqrt(square), square < reach[j] ** 2
    values[near] = integrated(*(index[near] for index in np.broadcast_arrays(i, j)))
    return values


start = time.perf_counter()
A = nsform.from_entries(potential, n, points=centroids, tol=1e-5)
capacitance = nsform.solve(A, np.ones(n)).sum()
seconds = time.perf_counter() - start

error = abs(capacitance / 0.660678 - 1)
print(f"n = {n:,}: capacitance {capacitance:.5f}, error {error:.1e}, time {seconds:.2f} s, {A.nbytes / 1e6:.0f} MB")
assert error < 2 / n
