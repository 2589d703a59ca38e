"""The Dask workers of one form: finding or starting them, their room, and the tasks that are given to them.

Every task is a pure function of what stands in its graph. Nothing is scattered, and no task changes another's result.
So Dask can compute again whatever a lost worker held, and no code here deals with that.
"""

from __future__ import annotations

import pickle
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import cloudpickle
import dask
from distributed import Client, Future, LocalCluster, SchedulerPlugin, SpecCluster, as_completed

from .room import Room, Supply, return_pages, rounds_of_moves

_LOOPBACK = "127.0.0.1"
_PREFIX = "nsform-"  # of the keys of tasks
_SHARDS = 4  # to a worker, at least: enough to even out their shares, and each further one adds to the traffic
_RESTART = 60.0  # seconds that are waited for a worker where there is none, which is ample for a process to start
_TICK = "500 ms"  # between Dask's checks that an event loop is alive. Its 50 a second each interrupt the sampling.
#: Under Dask's own setting glibc maps fresh pages for each temporary of a callback, which doubles the time to sample.
_MALLOC = {"MALLOC_MMAP_THRESHOLD_": 2**22, "MALLOC_TRIM_THRESHOLD_": 2**25}
_configuring = threading.Lock()  # Dask's configuration is global


class Job(NamedTuple):
    """``function(*results of needs)``. Dask does not look into the function, so a `partial` carries any data."""

    function: Callable[..., Any]
    needs: Sequence[Future] = ()


class Held(NamedTuple):
    """The result of a task: the `part` that stays on its worker, and `notes` for the client."""

    part: Any
    notes: Any


class _PatientCluster(LocalCluster):
    """Dask's own gives up for good on a worker that takes over 15 s to restart, as on a busy machine.

    Its setting for that is global and is read only then, so it cannot be made for one cluster.
    """

    def _update_worker_status(self, op: str, msg: Any) -> None:
        super(SpecCluster, self)._update_worker_status(op, msg)


class _Preferences(SchedulerPlugin):
    """While there is no worker at all, Dask takes a task's preference for a lost one as binding. This moves it on."""

    name, idempotent = "nsform-preferences", True

    def add_worker(self, scheduler: Any, worker: str) -> None:
        stranded = (task.key for task in scheduler.unrunnable if str(task.key).startswith(_PREFIX))
        scheduler.set_restrictions({key: {worker} for key in stranded})


def local_cluster(**options: Any) -> LocalCluster:
    """Processes with one thread each, by default one for each core, that listen on the loopback address alone."""
    # Dask opens HTTP ports even without a dashboard, and the scheduler's would be on all addresses.
    options = {"threads_per_worker": 1, "scheduler_kwargs": {"dashboard_address": f"{_LOOPBACK}:0"}, **options}
    config: dict[str, Any] = {f"distributed.{server}.http.routes": [] for server in ("scheduler", "worker")}
    config |= {f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in _MALLOC.items()}
    config["distributed.worker.profile.enabled"] = False  # it serves only the dashboard
    config["distributed.admin.tick.interval"] = _TICK
    with _configuring, dask.config.set(config):
        return _PatientCluster(host=_LOOPBACK, processes=True, dashboard_address=None, **options)


class Cluster:
    """A given client, the current one, or else a local cluster that starts when it is first needed."""

    def __init__(self, client: Client | None) -> None:
        if client is None:
            with suppress(ValueError):
                client = Client.current()
        if client is not None and (not isinstance(client, Client) or client.asynchronous):
            raise TypeError(f"client must be a dask.distributed.Client that is not asynchronous, not {client!r}")
        self._client, self._closed = client, False
        self._stop: weakref.finalize | None = None
        self._futures: weakref.WeakSet[Future] = weakref.WeakSet()

    @property
    def client(self) -> Client:
        if self._closed:
            raise ValueError("this distributed form is closed, and its coefficients are gone; gather() it before that")
        if self._client is None:
            self._client = self._started()
        if self._client.status in ("closing", "closed"):
            raise ValueError("the client of this distributed form is closed, so its workers are out of reach")
        return self._client

    def _started(self) -> Client:
        try:
            local = local_cluster()
        except RuntimeError as error:
            raise RuntimeError(
                f"the local cluster did not start ({error}). Its workers import the main script, which must keep its "
                'work under `if __name__ == "__main__":`.'
            ) from error
        client = Client(local, set_as_default=False, direct_to_workers=True)
        # Garbage may be collected on the client's own thread, which cannot wait for itself. At exit, Dask closes all.
        self._stop = weakref.finalize(self, lambda: threading.Thread(target=_stop, args=(client,)).start())
        self._stop.atexit = False
        return client

    def close(self) -> None:
        """Free all that the workers hold, and stop them if they were started here."""
        self._closed = True
        for future in list(self._futures):
            future.release()
        if self._stop is not None and self._stop.detach():
            _stop(self._client)

    # The workers

    def threads(self) -> dict[str, int]:
        """Of each worker, by its address. If there is none, one may be starting, or taking the place of a lost one."""
        while not (found := self.client.nthreads()):
            try:
                self.client.wait_for_workers(1, _RESTART)
            except TimeoutError:
                raise RuntimeError(
                    "the cluster has no workers; add some, call client.wait_for_workers(n), and try again"
                ) from None
        return dict(sorted(found.items()))

    def places(self, turns: int = 1) -> list[str]:
        """A worker for each job, with some `turns` for each thread. Neighbours read much the same, and lie together."""
        threads = self.threads()
        self.client.register_plugin(_Preferences())
        return [worker for worker in threads for _ in range(max(_SHARDS, turns * max(threads.values())))]

    def room(self) -> Room:
        self.threads()
        answers = self.client.run(Supply.of, on_error="return").values()
        for answer in answers:
            if isinstance(answer, Exception) and not isinstance(answer, OSError):  # which is a worker that has left
                raise answer
        return Room.of([answer for answer in answers if not isinstance(answer, Exception)])

    def holders(self, futures: Sequence[Future]) -> list[str | None]:
        """A worker that has each result, or None while Dask computes it again."""
        found = self.client.who_has(futures)
        return [min(found.get(future.key, ()), default=None) for future in futures]

    # Tasks

    def submit(self, name: str, jobs: Sequence[Job], worker: str | None = None, quick: bool = False) -> list[Future]:
        """Start some jobs in one message. Dask prefers the `worker`, but may choose another. `quick` ones go first."""
        client, keys = self.client, [f"{_PREFIX}{name}-{uuid.uuid4().hex}" for _ in jobs]
        where: dict[str, Any] = {} if worker is None else {"workers": [worker], "allow_other_workers": True}
        functions, needs = [job.function for job in jobs], [list(job.needs) for job in jobs]
        call = _call if quick else _call_tidily
        # Dask advises to scatter large data, but could then not recover it.
        with _configuring, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            futures = client.map(call, functions, needs, key=keys, pure=False, priority=int(quick), **where)
            self._futures.update(futures)
        return futures

    def share(self, value: object) -> Future:
        """Something that many jobs need, and that may hold a user's callback. Only the workers unpickle it."""
        try:
            pickled = cloudpickle.dumps(value)
        except Exception as error:
            raise TypeError(
                f"the callback cannot be sent to the workers ({error}). Let it open files, locks and the like itself."
            ) from error
        return self.submit("plan", [Job(partial(pickle.loads, pickled))])[0]

    def results(self, futures: list[Future]) -> Iterator[tuple[int, Any]]:
        """The number and the result of each as it is done, after which it is freed. An exception is raised at once."""
        number = {future.key: k for k, future in enumerate(futures)}
        for future in self._completed(futures):
            yield number[future.key], future.result()
            future.release()

    def gather(self, futures: list[Future]) -> list[Any]:
        """All their results, with one message to each worker."""
        list(self._completed(futures))
        return self.client.gather(futures)

    def _completed(self, futures: Iterable[Future]) -> Iterator[Future]:
        """As they are done. Dask would wait for good on a cluster that has lost all its workers."""
        waiting = {future.key: future for future in futures}
        while waiting:
            with suppress(TimeoutError):
                for future in as_completed(waiting.values(), loop=self.client.loop, timeout=_RESTART):
                    yield waiting.pop(future.key)
            if waiting:
                self.threads()

    def then(self, name: str, function: Callable[[Any], Any], futures: Sequence[Future]) -> list[Future]:
        """A quick function of each result, ahead of all other work."""
        return self.submit(name, [Job(function, [future]) for future in futures], quick=True)

    def notes(self, futures: Sequence[Future]) -> Iterator[tuple[int, Any]]:
        """`results` for the notes of each `Held`."""
        return self.results(self.then("notes", attrgetter("notes"), futures))

    def even_out(self, futures: list[Future], sizes: Sequence[int]) -> None:
        """Replace some results by copies on other workers, until all hold about as many bytes."""
        for moves in rounds_of_moves(self.holders(futures), sizes, list(self.threads())):
            for k, worker in moves:
                (futures[k],) = self.submit("shard", [Job(same, [futures[k]])], worker)
            list(self._completed(futures[k] for k, _ in moves))
        self.client.run(return_pages, on_error="ignore")


def same(value: Any) -> Any:
    return value


def _call(function: Callable[..., Any], needs: list[Any]) -> Any:
    return function(*needs)


def _call_tidily(function: Callable[..., Any], needs: list[Any]) -> Any:
    return_pages()
    result = function(*needs)
    return_pages()
    return result


def _stop(client: Any) -> None:
    local = client.cluster
    client.close()
    local.close()
