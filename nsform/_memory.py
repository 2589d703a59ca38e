"""The memory limit, and arrays aligned for vector instructions."""

import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import DTypeLike

from ._errors import CompressionError

_CACHE_LINE = 64
_limit: ContextVar[float] = ContextVar("nsform_memory_limit", default=4 * 2.0**30)


@contextmanager
def set_memory_limit(nbytes: float) -> Iterator[None]:
    """Set, inside a ``with`` block, how many bytes of coefficients one operation may hold.

    The default is 4 GiB. Past the limit, constructors, products and factorizations raise
    `CompressionError`. With their temporaries, they peak at up to three times what they hold.

    Examples
    --------
    >>> import nsform
    >>> with nsform.set_memory_limit(16 * 2**30):
    ...     A = nsform.from_entries(lambda i, j: 1 / (i - j), 2000, diagonal=0)
    """
    if not isinstance(nbytes, numbers.Real) or not float(nbytes) > 0:
        raise ValueError(f"the memory limit must be a positive number of bytes, not {nbytes!r}")
    token = _limit.set(float(nbytes))
    try:
        yield
    finally:
        _limit.reset(token)


def memory_limit() -> float:
    return _limit.get()


def require_memory(nbytes: float, what: str, advice: str = "Try a larger tol") -> None:
    """Refuse `what` if it needs more than the memory limit."""
    if nbytes > _limit.get():
        raise CompressionError(
            f"{what} needs {format_bytes(nbytes)} or more, past the memory limit of "
            f"{format_bytes(_limit.get())}. {advice}, or raise the limit with nsform.set_memory_limit."
        )


def format_bytes(nbytes: float) -> str:
    power = min(int(math.log2(max(nbytes, 1))) // 10, 4)
    return f"{nbytes / 1024**power:.4g} {('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """An uninitialised array that starts on a cache line, so that no vector load straddles two."""
    nbytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(nbytes + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.__array_interface__["data"][0] % _CACHE_LINE)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array
