"""What a callback has already said, so that no entry of a matrix is asked for twice."""

from collections.abc import Callable

import numpy as np

from .._memory import memory_limit
from ..blocks.pattern import contains, distinct

Ask = Callable[[np.ndarray, np.ndarray], np.ndarray]
BATCH = 2**16  # entries a call, so that the callback's temporaries stay in cache
DENSE_BYTES = 16  # for each entry of a matrix that is read whole: itself, and its copy in tiles
_LISTED_FIBRES = 32  # a list holds as many entries as this many rows and columns, which is more than any survey reads


class Record:
    """Entries by their place. The few of a survey are kept in a sorted list, and after `expand` all are, in an array.

    In between nothing is kept: a sampler that reads a small share of the matrix is quicker without. Nor is anything
    kept of a matrix that would not fit in memory.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.fits = DENSE_BYTES * shape[0] * shape[1] <= memory_limit()
        self.listing = self.fits
        self._keys, self._values = np.empty(0, np.int64), np.empty(0)
        self._known: np.ndarray | None = None

    def expand(self) -> None:
        """Keep every entry from now on."""
        if self._known is None:
            size, listed = self.shape[0] * self.shape[1], self._values
            self._known, self._values, self.listing = np.zeros(size, bool), np.empty(size, listed.dtype), False
            self._store(self._keys, listed)

    def read(self, ask: Ask, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """``ask(i, j)``, which is asked only for what is not known. It may write to its arguments."""
        if self._known is None and not self.listing:
            return ask(i, j)
        keys = i.astype(np.int64) * self.shape[1] + j
        if self._known is not None:
            self._ask_singly(ask, keys[~self._known[keys]])
            return self._values[keys]
        missing = ~contains(self._keys, keys)
        fresh = missing.all(axis=tuple(range(keys.ndim - 1)))
        if fresh.any():  # these still broadcast, so that what the callback computes from one index is shared
            self._store(keys[..., fresh], ask(*(k[..., fresh] if k.shape[-1] > 1 else k for k in (i, j))))
        self._ask_singly(ask, keys[missing & ~fresh])
        self.listing = self._keys.size < _LISTED_FIBRES * sum(self.shape)
        return self._values[np.searchsorted(self._keys, keys)]

    def whole(self, ask: Ask) -> np.ndarray:
        """The matrix. This is the record's own array."""
        self.expand()
        assert self._known is not None
        tall = self.shape[0] > self.shape[1]
        known = self._known.reshape(self.shape).T if tall else self._known.reshape(self.shape)

        def fill(fibres: np.ndarray, along: np.ndarray) -> None:
            for start in range(0, along.size, BATCH):
                part = along[start : start + BATCH]
                pair = fibres[:, None].copy(), part[None].copy()
                answer = self._widened_for(ask(*pair[::-1]) if tall else ask(*pair))
                values = self._values.reshape(self.shape).T if tall else self._values.reshape(self.shape)
                values[fibres if part.size == known.shape[1] else np.ix_(fibres, part)] = answer

        touched, step = known.any(axis=1), max(BATCH // known.shape[1], 1)
        untouched = np.flatnonzero(~touched)
        for start in range(0, untouched.size, step):
            fill(untouched[start : start + step], np.arange(known.shape[1]))
        for fibre in np.flatnonzero(touched & ~known.all(axis=1)):
            fill(np.array([fibre]), np.flatnonzero(~known[fibre]))
        known.fill(True)
        return self._values.reshape(self.shape)

    def _ask_singly(self, ask: Ask, keys: np.ndarray) -> None:
        if keys.size:
            keys = distinct(keys)[None]
            self._store(keys, ask(*np.divmod(keys, self.shape[1])))

    def _widened_for(self, values: np.ndarray) -> np.ndarray:
        """Make room for values that have just turned complex."""
        if values.dtype.kind == "c":
            self._values = self._values.astype(complex, copy=False)
        return values

    def _store(self, keys: np.ndarray, values: np.ndarray) -> None:
        values = self._widened_for(values).astype(self._values.dtype, copy=False)
        if self._known is not None:
            self._values[keys], self._known[keys] = values, True
            return
        keys = np.append(self._keys, keys)
        order = np.argsort(keys, kind="stable")
        self._keys, self._values = keys[order], np.append(self._values, values)[order]
