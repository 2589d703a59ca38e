"""Laplace's equation inside a starfish, by a boundary integral equation of the first kind.

The solution is the potential of charges on the curve: the integral of -log|x - y| sigma(y) / (2 pi) must equal
the boundary data. The trapezoidal rule is of third order if the singular diagonal is given the value below.
The data are those of a harmonic function, which the potential must therefore equal inside.
"""

import sys
import time

import numpy as np

import nsform

n = int(sys.argv[1]) if len(sys.argv) > 1 else 2**15
t = 2 * np.pi * np.arange(n) / n
radius, slope = 0.5 + 0.15 * np.cos(5 * t), -0.75 * np.sin(5 * t)
curve, speed = radius * np.exp(1j * t), np.hypot(radius, slope)


def harmonic(z):
    return np.exp(2 * z).real


def single_layer(z, j):
    return -np.log(abs(z - curve[j])) / n


start = time.perf_counter()
diagonal = -np.log(speed / n) / n
A = nsform.from_entries(lambda i, j: single_layer(curve[i], j), n, diagonal=diagonal, boundary="periodic", tol=1e-10)
factors = nsform.factorize(A)
charges = factors.solve(harmonic(curve))
seconds = time.perf_counter() - start

inside = np.array([0, 0.2 + 0.1j, -0.25j, 0.55])
error = abs(single_layer(inside[:, None], np.arange(n)) @ charges - harmonic(inside)).max()
print(f"n = {n:,}: error {error:.1e}, time {seconds:.2f} s, memory {(A.nbytes + factors.nbytes) / 1e6:.0f} MB")
assert error < 1e-9 + (10 / n) ** 3
