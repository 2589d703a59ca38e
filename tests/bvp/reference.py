"""Solutions of local problems on (0, 1) by shooting, with an adaptive integrator from one jump to the next."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from nsform.bvp import Dirichlet

ZERO = Dirichlet(0)


def layers(edges, values):
    """The function that is constant between these edges."""
    return lambda x: np.asarray(values)[np.searchsorted(edges, x, side="right")]


def shooting(jumps, f, p=1.0, q=0.0, convection=0.0, left=ZERO, right=ZERO, periodic=False):
    """The solution, as a function. The state is u and p u', for two homogeneous solutions and a particular one."""
    f, p, q, c = (given if callable(given) else lambda x, given=given: given for given in (f, p, q, convection))
    edges, state, parts = np.r_[0, jumps, 1], np.array([1, 0, 0, 0, 1, 0], complex), []
    for a, b in pairwise(edges):

        def slope(t, y, a=a, b=b):
            x, (u, flux) = a + (b - a) * np.clip(t, 1e-9, 1 - 1e-6 * (b - a < 1e-4) - 1e-9), y.reshape(2, 3)
            return (b - a) * np.r_[flux / p(x), c(x) * flux / p(x) + q(x) * u - [0, 0, f(x)]]

        parts.append(solve_ivp(slope, (0, 1), state, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True))
        state = parts[-1].y[:, -1]
    start, stop = np.eye(2, 3), state.reshape(2, 3)
    rows = stop - start
    if not periodic:
        ends = (left, 0.0, start), (right, 1.0, stop)
        rows = np.array([np.array([end.a, end.b / p(x)]) @ y - [0, 0, end.value] for end, x, y in ends])
    mix = np.r_[np.linalg.solve(rows[:, :2], -rows[:, 2]), 1]

    def solution(x):
        u, k = np.empty(x.size, complex), np.searchsorted(jumps, x, side="right")
        for j in np.unique(k):
            u[k == j] = mix @ parts[j].sol((x[k == j] - edges[j]) / (edges[j + 1] - edges[j]))[:3]
        return u

    return solution
