"""The 2-norm of an operator that can only be applied."""

from collections.abc import Callable

import numpy as np

Map = Callable[[np.ndarray], np.ndarray]
STEPS = 6


def length(x: np.ndarray) -> float:
    """The Euclidean norm, safe from overflow and underflow."""
    with np.errstate(over="ignore", under="ignore"):
        result = float(np.linalg.norm(x))
    if 1e-140 < result < 1e140:
        return result
    peak = float(np.abs(x).max(initial=0))
    return peak * float(np.linalg.norm(x / peak)) if 1e-300 < peak < np.inf else peak


def estimate_norm(forward: Map, backward: Map, n: int, steps: int = STEPS) -> float:
    """Estimate the 2-norm of an operator on n-vectors, given its product and its adjoint's.

    This is Golub-Kahan bidiagonalization from a fixed pseudo-random vector. The result is a lower bound.
    It is usually within 5%, and within 25% even where the top singular vector is one sample in a million.
    """
    v = np.random.default_rng(1993).random(n) - 0.5
    v /= length(v)
    u: np.ndarray | float = 0.0
    entries = [0.0]
    for k in range(2 * steps):
        w = (backward if k % 2 else forward)(v) - entries[-1] * u
        entries.append(length(w))
        if not entries[-1] > 1e-10 * max(entries):
            break
        u, v = v, w / entries[-1]
    if not np.isfinite(entries).all():
        return np.inf
    # The singular values of a bidiagonal matrix are the eigenvalues of this tridiagonal one.
    return float(np.linalg.eigvalsh(np.diag(entries[1:], -1))[-1])
