"""The lowest eigenvalues of the half Laplacian on (-1, 1), by eigsh with a factorization for its shift and invert.

They are known to many digits, and the k-th tends to (k - 1/4) pi / 2. The error falls as 1 / n.
"""

import sys
import time

import numpy as np
from scipy.sparse.linalg import eigsh

import nsform

n = int(sys.argv[1]) if len(sys.argv) > 1 else 2**16
known = np.array([1.157774, 2.754755, 4.316801, 5.892147])

start = time.perf_counter()
A = nsform.fractional_laplacian(n, 1, spacing=2 / (n + 1), tol=1e-10)
F = nsform.factorize(A)
values, vectors = eigsh(A, k=4, sigma=0, OPinv=F.inverse, tol=1e-8)
seconds = time.perf_counter() - start

error = abs(np.sort(values) / known - 1).max()
print(np.sort(values))
print(f"n = {n:,}: error {error:.1e}, time {seconds:.2f} s, memory of the factors {F.nbytes / 1e6:.1f} MB")
assert error < 1 / n + 1e-6
