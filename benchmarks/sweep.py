"""Time hmat-oss over its settings, to find those that the benchmarks give it.

Usage: python -m benchmarks.sweep {warped,2d,3d} N EPSILON
"""

import itertools
import sys
from functools import partial

from threadpoolctl import threadpool_limits

from benchmarks.peers import Hmat
from benchmarks.problems import best_time, covariance, product_error, random_vectors, timed, warped

LEAVES = (64, 200, 400)
ETAS = {"warped": (0, 3), "2d": (3, 1000), "3d": (3, 1000)}


def main(name: str, n: int, epsilon: float) -> None:
    problem, x = warped(n) if name == "warped" else covariance(n, int(name[0])), random_vectors(n)
    Hmat(warped(256), single=True)  # loads its BLAS, so that the limit on threads reaches it
    print(" leaf   eta    error  apply ms  build s  factor s  solve ms  bytes/row")
    with threadpool_limits(1):
        for leaf, eta in itertools.product(LEAVES, ETAS[name]):
            peer, build = timed(partial(Hmat, eta=eta, leaf=leaf, single=True), problem, epsilon)
            nbytes, error = peer.nbytes, product_error(peer.apply, problem)
            apply, factor = best_time(partial(peer.apply, x)), best_time(peer.factor, 1)
            solve = best_time(partial(peer.solve, x))
            print(
                f"{leaf:5} {eta:5} {error:8.1e} {1e3 * apply:9.2f} {build:8.2f} {factor:9.2f} {1e3 * solve:9.2f} "
                f"{nbytes / n:10.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))
