"""Spreads the islands of a search, or the trials of a comparison, over a cluster."""

import asyncio
from collections import Counter
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any, TypeVar

from gridclear.service.cluster.connection import DaskConnection, Shared
from gridclear.solvers.bfde.schedule import Guide, Model
from gridclear.solvers.bfde.switching import Switching

T = TypeVar("T")
# A comparison submits all of its trials at once, each with a copy of its case.
_MAX_IN_FLIGHT = 1_000
_MAX_SHARED = 8


class ClusterPool(Executor):
    """An executor that runs the work of `clear`, `frontier` and `compare` on a Dask cluster.

    The constructor returns once the workers have loaded the kernels, so that no time limit pays for
    that. Use the pool in a `with` statement, or call `shutdown`.

    Args:
        address: The Dask scheduler, as `tcp://HOST:PORT` or `tls://HOST:PORT`.

    Raises:
        InvalidInputError: The address is malformed, Dask is not installed, or its TLS settings do
            not suit the address.
        ServiceError: `SOLVER_UNAVAILABLE` if the workers cannot load the kernels, or after 10
            seconds without a scheduler or workers. The pool's futures raise it too.
    """

    def __init__(self, address: str) -> None:
        self._connection = DaskConnection(address)
        self._slots = asyncio.Semaphore(_MAX_IN_FLIGHT)
        self._shared: dict[int, Shared] = {}
        self._busy: Counter[str | None] = Counter()
        self._pending: set[Future[Any]] = set()
        self._closed = False
        try:
            self._connection.start(self._connection.warm_up()).result()
        except BaseException:
            self._connection.close()
            raise

    def submit(self, function: Callable[..., T], /, *arguments: Any, **named: Any) -> Future[T]:
        if self._closed:
            raise RuntimeError("the pool is shut down")
        future = self._connection.start(self._run(partial(function, **named), arguments))
        self._pending.add(future)
        future.add_done_callback(self._pending.discard)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Without `wait`, what is pending is cancelled."""
        if self._closed:
            return
        self._closed = True
        pending = self._pending.copy()
        if wait and not cancel_futures:
            futures.wait(pending)
        for future in pending:
            future.cancel()
        self._connection.close()

    async def _run(self, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        sent = [
            self._share(a) if isinstance(a, Model | Guide | Switching) else a for a in arguments
        ]
        # Left to itself, Dask would put every island on the worker that has the model.
        worker = self._idlest() if any(isinstance(a, Shared) for a in sent) else None
        self._busy[worker] += 1
        try:
            async with self._slots:
                return await self._connection.run(function, sent, prefer=worker)
        finally:
            self._busy[worker] -= 1

    def _idlest(self) -> str | None:
        threads = self._connection.threads
        warm = self._connection.warm_workers()
        return min(warm, key=lambda w: self._busy[w] / threads.get(w, 1), default=None)

    def _share(self, value: object) -> Shared:
        # An entry keeps its value alive, so no other object can have its id.
        key = id(value)
        shared = self._shared.pop(key) if key in self._shared else Shared(value)
        self._shared[key] = shared
        if len(self._shared) > _MAX_SHARED:
            del self._shared[next(iter(self._shared))]
        return shared
