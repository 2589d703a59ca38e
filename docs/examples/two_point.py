"""A two-point problem with variable coefficients, and its Green's function.

-((1 + x**2) u')' + u = f on (0, 1), with u(0) = 0 and u(1) + u'(1) = -pi. The solution is sin(pi x).
"""

import sys
import time

import numpy as np

from nsform.bvp import Dirichlet, Problem, Robin

n = int(sys.argv[1]) if len(sys.argv) > 1 else 2**14


def f(x):
    return (1 + np.pi**2 * (1 + x**2)) * np.sin(np.pi * x) - 2 * np.pi * x * np.cos(np.pi * x)


start = time.perf_counter()
problem = Problem(n, p=lambda x: 1 + x**2, q=1, left=Dirichlet(0), right=Robin(1, 1, -np.pi))
error = abs(problem.solve(f) - np.sin(np.pi * problem.x)).max()
print(f"solution:         error {error:.1e}, time {time.perf_counter() - start:.3f} s")
assert error < 2 / n**2 + 1e-16 * n**2

# The Green's function solves with zero end data. What the data add is the solution for f = 0.
start = time.perf_counter()
green = problem.green(tol=1e-10)
seconds = time.perf_counter() - start
error = abs(green @ f(problem.x) + problem.solve(0) - np.sin(np.pi * problem.x)).max()
print(f"Green's function: error {error:.1e}, time {seconds:.3f} s, memory {green.nbytes / 1e6:.1f} MB")
print(f"It keeps {green.nnz / n:.1f} coefficients a row. The dense one would take {8 * n**2 / 1e6:,.0f} MB.")
assert error < 2 / n**2 + 1e-15 * n**2
