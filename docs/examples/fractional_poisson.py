"""The fractional Poisson problem on (-1, 1), with u = 0 outside. Its matrix is dense.

For f = 1 the solution is (1 - x**2)**(order / 2) / Gamma(1 + order). It is not smooth at the ends, so on a
uniform grid the error falls only as 1 / n.
"""

import math
import sys
import time

import numpy as np

import nsform
from nsform.bvp import Problem

n = int(sys.argv[1]) if len(sys.argv) > 1 else 2**16
order = 1.5

start = time.perf_counter()
K = nsform.fractional_laplacian(n, order, spacing=2 / (n + 1), tol=1e-10)
problem = Problem(n, interval=(-1, 1), p=0, nonlocal_term=K)
u = problem.solve(1)
seconds = time.perf_counter() - start

exact = (1 - problem.x**2) ** (order / 2) / math.gamma(1 + order)
error = np.linalg.norm(u - exact) / np.linalg.norm(exact)
print(f"n = {n:,}: error {error:.1e}, time {seconds:.2f} s, memory of the operator {K.nbytes / 1e6:.2f} MB")
assert error < 5 / n
