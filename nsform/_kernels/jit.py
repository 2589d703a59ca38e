"""How kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# numba renews a cached kernel only when the kernel's own file changes. Kernels call nothing outside
# their file but the intrinsics, so a checksum of those in the cache's name covers the rest.
_INTRINSICS = zlib.crc32(Path(__file__).with_name("simd.py").read_bytes())


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and cache on disk where some folder is writable."""
    function.__qualname__ += f"_{_INTRINSICS:08x}"
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
