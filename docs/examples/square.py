"""Steady fractional diffusion on the square (-1, 1)**2, of order a along x and b along y, with u = 0 outside.

The operator is a sum of two on a line, so the values U[i, j] = u(x[i], y[j]) solve A U + U B.T = F. The solution is
(1 - x**2)**(a / 2) (1 - y**2)**(b / 2), and the error falls as 1 / n. The argument is the number of unknowns, n**2.
"""

import math
import sys
import time

import numpy as np

import nsform

n = math.isqrt(int(sys.argv[1]) if len(sys.argv) > 1 else 2**20)
a, b = 1.8, 1.2
x = np.linspace(-1, 1, n + 2)[1:-1]
along_x, along_y = (1 - x[:, None] ** 2) ** (a / 2), (1 - x**2) ** (b / 2)
F = math.gamma(1 + a) * along_y + math.gamma(1 + b) * along_x

start = time.perf_counter()
A, B = (nsform.fractional_laplacian(n, order, spacing=2 / (n + 1)) for order in (a, b))
U = nsform.solve_sylvester(A, B.T, F)
seconds = time.perf_counter() - start

error = np.linalg.norm(U - along_x * along_y) / np.linalg.norm(along_x * along_y)
print(f"{n:,} x {n:,} points: error {error:.1e}, time {seconds:.2f} s, memory of the solution {U.nbytes / 1e6:.1f} MB")
assert error < 2 / n
