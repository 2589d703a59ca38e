"""Heat flow on a ring in one step, by the exponential of the second derivative.

An explicit method would need about as many steps as the norm of t d2/dx2, which is printed.
"""

import sys
import time

import numpy as np

import nsform

n = int(sys.argv[1]) if len(sys.argv) > 1 else 2**12
x, t = np.arange(n) / n, 1e-3

start = time.perf_counter()
D2 = nsform.derivative(n, 2, spacing=1 / n, boundary="periodic")
heat = nsform.expm(t * D2)
seconds = time.perf_counter() - start


def exact(t):
    return sum(np.exp(-t * (2 * np.pi * k) ** 2) * np.cos(2 * np.pi * k * x) for k in (0, 1, 3, 10, 40))


error = abs(heat @ exact(0) - exact(t)).max()
print(f"norm {t * (np.pi * n) ** 2:.0e}: error {error:.1e}, time {seconds:.2f} s, memory {heat.nbytes / 1e6:.2f} MB")
assert error < 1e-7
