"""The potentials that charges in the plane exert on one another.

The charges have both signs, and lie in a few clumps of very different sizes. Direct sums at some of them give
the exact answer. Once the form is built, each new set of charges costs one product.
"""

import sys
import time

import numpy as np

import nsform

n = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000


def potential(x, y):
    return -np.log(((x - y) ** 2).sum(axis=-1)) / (4 * np.pi)


rng = np.random.default_rng(0)
clump = rng.integers(5, size=n)
points = rng.random((5, 2))[clump] + np.geomspace(0.2, 0.002, 5)[clump, None] * rng.standard_normal((n, 2))
charges = rng.standard_normal(n)

start = time.perf_counter()
A = nsform.from_kernel(potential, points, diagonal=0, tol=1e-6)  # no charge acts on itself
built = time.perf_counter()
potentials = A @ charges
applied = time.perf_counter()

some = rng.choice(n, min(n, 100), replace=False)
exact = np.array([potential(points[i], np.delete(points, i, axis=0)) @ np.delete(charges, i) for i in some])
error = np.linalg.norm(potentials[some] - exact) / np.linalg.norm(exact)
print(
    f"n = {n:,}: error {error:.1e}, time {built - start:.2f} s to build and {1e3 * (applied - built):.1f} ms to apply, "
    f"memory {A.nbytes / 1e6:.0f} MB"
)
assert error < 1e-4
