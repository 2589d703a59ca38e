"""Sets of tile positions. A pattern is a sorted array of distinct keys, ``row * 2**32 + col``."""

import numpy as np


def keys_of(row: np.ndarray, col: np.ndarray) -> np.ndarray:
    return (row.astype(np.int64) << 32) | col


def positions(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (keys >> 32).astype(np.int32), (keys & 0xFFFFFFFF).astype(np.int32)


def distinct(*keys: np.ndarray) -> np.ndarray:
    """The sorted union. On integers this is many times faster than the hashing in `numpy.unique`."""
    merged = np.sort(keys[0]) if len(keys) == 1 else np.sort(np.concatenate(keys), kind="stable")  # merges sorted runs
    first = np.ones(merged.size, bool)
    np.not_equal(merged[1:], merged[:-1], out=first[1:])
    return merged[first]


def contains(pattern: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Which of `keys` are in `pattern`."""
    if pattern.size == 0:
        return np.zeros(keys.shape, bool)
    return pattern.take(np.searchsorted(pattern, keys), mode="clip") == keys


def ranges(start: np.ndarray, count: np.ndarray) -> np.ndarray:
    """``start[k], ..., start[k] + count[k] - 1`` for each k, end to end."""
    stops = np.cumsum(count)
    return np.repeat(start - (stops - count), count) + np.arange(stops[-1] if stops.size else 0)
