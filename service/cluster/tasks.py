"""What runs on a worker. No task has a side effect, so Dask may run any of them again."""

import asyncio
import hashlib
import pickle
from pathlib import Path

from gridclear import market, solvers
from gridclear.service.clearing.jobs import Job, Reply, reply_to
from gridclear.service.errors import ServiceError
from gridclear.v1.solve_pb2 import Progress


def _digest() -> str:
    folders = (Path(package.__path__[0]) for package in (market, solvers))
    sources = (path.read_text("utf-8") for f in folders for path in sorted(f.rglob("*.py")))
    return hashlib.sha256("".join(sources).encode()).hexdigest()


# Of the code that decides a result. Two checkouts can differ under one version number.
DIGEST = _digest()
# One topic for all solves, as the scheduler never forgets a topic.
PROGRESS_TOPIC = "gridclear-progress"


def call(digest: str, *parts: bytes) -> bytes:
    """Calls a pickled function on pickled arguments.

    Dask's own transport can make arrays read-only, for which numba would compile anew.
    """
    if digest != DIGEST:
        problem = "a Dask worker has another version of gridclear; install the same on all"
        raise ServiceError("SOLVER_UNAVAILABLE", problem)
    function, *arguments = map(pickle.loads, parts)
    return pickle.dumps(function(*arguments))


async def load_kernels() -> None:
    """Runs beside the worker's tasks, and leaves its heartbeat free."""
    await asyncio.to_thread(solvers.warm_up)


class _CurrentTask:
    def __init__(self) -> None:
        from distributed import get_worker

        self._worker = get_worker()
        self._state = self._worker.state.tasks[self._worker.get_current_task()]

    def is_set(self) -> bool:
        """Whether nobody waits for the task any more: its client cancelled it, or died."""
        return bool(self._state.state == "cancelled")

    def report(self, name: str, progress: Progress) -> None:
        self._worker.log_event(PROGRESS_TOPIC, [name, progress.SerializeToString()])


def solve(name: str, job: Job) -> Reply:
    task = _CurrentTask()
    return reply_to(job, task, lambda progress: task.report(name, progress))
