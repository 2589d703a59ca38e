"""A pass of a sampler, run on the workers.

The pass is divided into jobs, each of which samples the fine scales of one part of the matrix, and packs them where it
runs. It hands up only its T. The client samples the few coarser scales from those, and sends out one more shard.

What the cut loses is measured before it is let go of, and can be several times the form. It is a result apart from
what is kept, so that Dask can move it to disk meanwhile.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from distributed import Future

from .._caching import cached_property
from .._memory import set_memory_limit
from ..bases.points import ClusterBasis, require_room_for_basis
from ..blocks.packed import Packed
from ..blocks.packing import replayed
from ..blocks.stencil import Piece
from ..construct.adaptive import Sampler
from ..construct.fibres import Source
from ..construct.geometry import Clusters, clusters_of
from ..construct.keeper import Keeper
from ..construct.oracle import Oracle
from ..construct.pairs import PairSampler
from ..forms.coefficients import Coefficients
from ..forms.cutting import Packer, Packing, Produce
from ..forms.frame import Frame
from .bands import Bands
from .basis import adapted_on, adapting_bytes, outline
from .cluster import Cluster, Held, Job, same
from .room import Room
from .shards import Facts, Shard, Sharded
from .subtrees import Subtrees, most_on_client


class _Notes(NamedTuple):
    """Of what a job kept and lost, the `level_norms` of the latter, and what its sampler handed up and advanced by."""

    facts: list[Facts]
    level_norms: np.ndarray
    handed: Any = None
    advanced: float = 0.0
    dtype: np.dtype = np.dtype(np.float32)


@dataclass(frozen=True, eq=False)
class _Lost(Coefficients):
    """What all shards have lost. The sum of their bounds on a level is a bound for the whole."""

    bounds: np.ndarray

    def level_norms(self) -> np.ndarray:
        return self.bounds


class ClusterKeeper(Keeper):
    """The workers of a cluster, for one call of a constructor."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._turns = cluster, 1
        self._clusters: dict[tuple[int, int], tuple[ClusterBasis, np.ndarray, list[Clusters]]] = {}

    @cached_property
    def _room(self) -> Room:
        """Before the first task. A later pass takes the place of the first."""
        return self._cluster.room()

    def require_memory(self, nbytes: float, kept: float, what: str, advice: str) -> None:
        self._room.require(kept, what, advice)
        self._room.require(nbytes, what, advice, passing=True)
        self._turns = self._room.turns(nbytes)

    def require_room_for_basis(self, n: int, width: int) -> None:
        require_room_for_basis(n, width, laid_out=False)
        self._room.require_on_each(adapting_bytes(self._cluster, n, width), "A part of the basis", "Try fewer points")

    def basis(self, points: np.ndarray, width: int, levels: int) -> ClusterBasis:
        return adapted_on(self._cluster, points, width, levels)

    def clusters(self, basis: ClusterBasis, points: np.ndarray, depth: int) -> list[Clusters]:
        """A second build of the same matrix, under other weights, finds them here."""
        key = id(basis), id(points)
        if key not in self._clusters:
            self._clusters[key] = basis, points, clusters_of(basis, points, depth, most_on_client(self._cluster))
        return self._clusters[key][-1]

    def packer(self, source: Source) -> Packer:
        return partial(self._pack, source)

    def columns(self, parts: list[Coefficients], indices: np.ndarray) -> Iterable[np.ndarray]:
        """All at once, since each product costs a round trip."""
        units = np.zeros((parts[0].frame.columns.n, indices.size))
        units[indices, np.arange(indices.size)] = 1
        return np.sum([part.apply(units) for part in parts], axis=0).T

    def dealt(self, coefficients: Coefficients) -> Coefficients:
        """Coefficients on the workers. Those of a matrix that was read whole go there now, as one shard."""
        if isinstance(coefficients.packed, Sharded):
            return coefficients
        shard, frame = Shard(coefficients.packed), self._cluster.share(outline(coefficients.frame))
        self._room.require_on_each(shard.footprint.nbytes, "This form", "Try more levels")
        futures = self._cluster.submit("whole", [Job(partial(same, Held(shard, None)))])
        sharded = Sharded.of(self._cluster, futures, [shard.facts], frame, self._room)
        return Coefficients(coefficients.frame, sharded.consolidated().as_packed)

    def _pack(self, source: Source, _: Produce, packing: Packing, earlier: list[Coefficients]) -> list[Coefficients]:
        cluster, portable = self._cluster, packing._replace(frame=cast(Frame, None))  # the frame goes separately
        if earlier:
            before = [cast(Sharded, each.packed) for each in earlier]
            frame, pairs = before[0].frame, zip(*(each.spread.futures for each in before), strict=True)
            halves, asked = self._split(
                cluster.submit("cut", [Job(partial(_replayed, portable), [frame, *pair]) for pair in pairs])
            )
            for each in before:
                each.spread.futures.clear()  # so that each goes when its successor is done
            earlier.clear()
            notes = [each for _, each in sorted(asked)]
        else:
            frame = cluster.share(outline(packing.frame))
            halves, notes = self._sample(source, packing, portable, frame)
        facts = [[each.facts[k] for each in notes] for k in (0, 1)]
        sizes = [sum(each.footprint.nbytes for each in half) for half in facts]
        self._room.require(sizes[0], "This form", "Try a larger tol")  # which a forecast may have understated
        kept, lost = (Sharded.of(cluster, halves[k], facts[k], frame, self._room, sizes[1 - k]) for k in (0, 1))
        bounds = np.sum([each.level_norms for each in notes], axis=0)
        return [Coefficients(packing.frame, kept.as_packed), _Lost(packing.frame, lost.as_packed, bounds)]

    def _split(self, futures: list[Future]) -> tuple[list[list[Future]], Iterator[tuple[int, _Notes]]]:
        """What some jobs keep and what they lose, and their notes. Their own results go once these are taken."""
        halves = [self._cluster.then(name, partial(_half, k), futures) for k, name in enumerate(("kept", "lost"))]
        notes = self._cluster.notes(futures)
        for future in futures:
            future.release()
        return halves, notes

    def _sample(
        self, source: Source, packing: Packing, portable: Packing, frame: Future
    ) -> tuple[list[list[Future]], list[_Notes]]:
        cluster, places, sampler = self._cluster, self._cluster.places(self._turns), source.sampler
        assert isinstance(sampler, PairSampler | Sampler)
        if isinstance(sampler, PairSampler):
            division: Subtrees | Bands = Subtrees(sampler, len(places), cluster, source.density)
        else:
            division = Bands(sampler, len(places), packing.accuracy)
        jobs, futures, found = division.jobs(cluster, self._room), [], {}
        for k in range(len(jobs)):
            job = Job(partial(_sampled, portable, jobs[k].function), [frame, *jobs[k].needs])
            futures += cluster.submit("sample", [job], places[k * len(places) // len(jobs)])
        del jobs, job  # what they need is then freed as they end
        halves, asked = self._split(futures)
        for k, notes in asked:
            found[k], sampler.oracle.dtype = notes, np.result_type(sampler.oracle.dtype, notes.dtype)
            source.advance(notes.advanced)
        ordered = [found[k] for k in range(len(futures))]
        top = _held(packing.frame, packing(division.top([each.handed for each in ordered], source.advance)))
        coarse = cluster.submit("coarse", [Job(partial(same, _half(k, top))) for k in (0, 1)])
        return [[*half, last] for half, last in zip(halves, coarse, strict=True)], [*ordered, top.notes]


def _half(k: int, both: Held) -> Held:
    return Held(both.part[k], None)


def _held(frame: Frame, both: tuple[Packed, Packed]) -> Held:
    shards = tuple(map(Shard, both))
    return Held(shards, _Notes([shard.facts for shard in shards], Coefficients(frame, both[1]).level_norms()))


def _packed(packing: Packing, frame: Frame, pieces: Iterable[Piece]) -> Held:
    with set_memory_limit(np.inf):  # the forecast has been held against the workers' own limits
        return _held(frame, packing._replace(frame=frame)(pieces))


def _replayed(packing: Packing, frame: Frame, kept: Held, lost: Held) -> Held:
    return _packed(packing, frame, replayed(kept.part.in_place(), lost.part.in_place()))


def _sampled(
    packing: Packing, sample: Callable[..., Generator[Piece, None, tuple[Any, Oracle]]], frame: Frame, *needs: Any
) -> Held:
    steps: list[float] = []
    returned: list[Any] = []

    def pieces() -> Iterator[Piece]:
        returned.extend((yield from sample(steps.append, *needs)))

    both, notes = _packed(packing, frame, pieces())
    return Held(both, notes._replace(handed=returned[0], advanced=sum(steps), dtype=returned[1].dtype))
