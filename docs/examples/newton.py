"""A nonlinear nonlocal problem by Newton's method: the fractional Laplacian plus u**3 on (-1, 1), with u = 0 outside.

The solution is (1 - x**2)**(order / 2). It is not smooth at the ends, so the error falls only as 1 / n.
"""

import math
import sys
import time

import numpy as np
import scipy.sparse as sp

import nsform

n = int(sys.argv[1]) if len(sys.argv) > 1 else 2**14
order = 1.5
x = np.linspace(-1, 1, n + 2)[1:-1]
exact = (1 - x**2) ** (order / 2)
f = math.gamma(1 + order) + exact**3

start = time.perf_counter()
K = nsform.fractional_laplacian(n, order, spacing=2 / (n + 1), tol=1e-10)
u, change = np.ones(n), np.inf
while change > 1e-5:  # the error that is left is about its square
    F = nsform.factorize(K + sp.diags_array(3 * u**2))
    step = F.solve(f - K @ u - u**3)
    u, change = u + step, abs(step).max()
    print(f"step of {change:.1e}")
seconds = time.perf_counter() - start

error = np.linalg.norm(u - exact) / np.linalg.norm(exact)
print(f"n = {n:,}: error {error:.1e}, time {seconds:.2f} s, memory of the factors {F.nbytes / 1e6:.1f} MB")
assert error < 5 / n
