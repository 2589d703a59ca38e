"""Other libraries, in one shape.

Calling a class builds the operator, and its keywords set the accuracy. The result has ``apply(x)`` for a
vector in the problem's own ordering, and ``nbytes``. Where the library can solve, ``factor()`` returns the
same object, ready for ``solve(b)``. If the library is not installed, building skips the benchmark.
"""

from functools import partial

from benchmarks.peers.hmat import Hmat
from benchmarks.peers.wrappers import Celerite, Dense, Ferreus, Fmca, Fmm, Fmm3d, Gpboost, Pycaputo
from benchmarks.problems import SIZES

# The settings at which each peer's error on Warped is near 1e-7, or the next one below.
ON_WARPED = {
    "dense": Dense,
    "pyfmmlib": Fmm,
    "hmat": partial(Hmat, epsilon=5e-7),
    "hmat32": partial(Hmat, epsilon=3e-7, single=True),
}


def cases(*names):
    """(peer, n) for each size at which a peer takes seconds, not minutes."""
    return [("dense", 2**12), *((name, n) for name in names for n in SIZES[:-1])]


__all__ = ["ON_WARPED", "Celerite", "Dense", "Ferreus", "Fmca", "Fmm", "Fmm3d", "Gpboost", "Hmat", "Pycaputo", "cases"]
