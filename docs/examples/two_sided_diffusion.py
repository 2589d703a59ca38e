"""Two-sided fractional diffusion with variable coefficients and zero ends, stepped in time by Crank and Nicolson.

u_t = d(x) D_left u + d(1 - x) D_right u + s on (0, 1), with d = x**order. The solution is exp(-t) x**2 (1 - x)**2.
"""

import sys
import time

import numpy as np
import scipy.sparse as sp
from scipy.special import binom, gamma

import nsform

n = int(sys.argv[1]) if len(sys.argv) > 1 else 2**14
order, steps = 1.6, 100
h, dt = 1 / (n + 1), 1 / steps
x = h * np.arange(1, n + 1)

start = time.perf_counter()
k = np.arange(n + 1)
g = (-1) ** k * binom(order, k) / h**order  # Gruenwald's weights, shifted by one sample
left = nsform.toeplitz(g[1:], np.r_[g[1], g[0], np.zeros(n - 2)], tol=1e-11)
A = sp.diags_array(x**order) @ left + sp.diags_array((1 - x) ** order) @ left.T
F = nsform.factorize(sp.eye_array(n) - dt / 2 * A)

u = shape = x**2 * (1 - x) ** 2
flux = sum(c * gamma(k + 1) / gamma(k + 1 - order) * (x**k + (1 - x) ** k) for k, c in ((2, 1), (3, -2), (4, 1)))
for t in dt * (np.arange(steps) + 0.5):
    u = 2 * F.solve(u - dt / 2 * np.exp(-t) * (shape + flux)) - u
seconds = time.perf_counter() - start

error = abs(u - np.exp(-1) * shape).max() / (np.exp(-1) * shape.max())
print(f"n = {n:,}: error {error:.1e}, time {seconds:.2f} s, memory of the factors {F.nbytes / 1e6:.1f} MB")
assert error < 3 * h + dt**2
