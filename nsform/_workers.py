"""Threads for the apply.

The kernels release the GIL and run on an ordinary thread pool. numba's own ``parallel=True`` would
not survive a fork, nor calls from several threads at once.
"""

import operator
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar

_workers: ContextVar[int] = ContextVar("nsform_workers", default=1)
_pool = ThreadPoolExecutor(thread_name_prefix="nsform")  # starts its threads on first use


def _replace_pool() -> None:
    """A forked child has the parent's pool, but none of its threads."""
    global _pool
    _pool = ThreadPoolExecutor(thread_name_prefix="nsform")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_replace_pool)


@contextmanager
def set_workers(workers: int) -> Iterator[None]:
    """Apply forms on this many threads inside a ``with`` block, as in `scipy.fft`.

    A negative number counts back from the number of CPUs, so -1 is all of them. The setting holds
    for the calling thread only, and small forms run on one thread regardless.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> A = nsform.circulant(np.ones(512))
    >>> with nsform.set_workers(2):
    ...     y = A @ np.ones(512)
    """
    count, cpus = operator.index(workers), os.cpu_count() or 1
    if count == 0 or count < -cpus:
        raise ValueError(f"workers must be positive, or from -1 to {-cpus} to count back; got {workers}")
    token = _workers.set(count if count > 0 else cpus + 1 + count)
    try:
        yield
    finally:
        _workers.reset(token)


def workers() -> int:
    return _workers.get()


def run_parts(task: Callable[[int], None], parts: int) -> None:
    """Run ``task(0), ..., task(parts - 1)`` side by side, and wait for all of them."""
    others = [_pool.submit(task, part) for part in range(1, parts)]
    try:
        task(0)
    finally:
        wait(others)
    for other in others:
        other.result()
