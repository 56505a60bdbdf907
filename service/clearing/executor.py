"""The one interface behind which solves execute, and a version's solve on top of it."""

from threading import Event
from typing import Protocol

from gridclear.market import InfeasibleError
from gridclear.service.clearing.jobs import Listener
from gridclear.service.rules.redispatch import renumber, rest_of, spliced
from gridclear.service.store.versions import Task
from gridclear.v1.case_pb2 import Case
from gridclear.v1.result_pb2 import Result
from gridclear.v1.solve_pb2 import SolveOptions


class SolveExecutor(Protocol):
    """Runs `gridclear.solvers.clear` somewhere. Several threads call `solve` at once."""

    def warm_up(self, cancel: Event) -> None:
        """Return once the kernels are compiled. Health says SERVING after this."""

    def solve(self, case: Case, options: SolveOptions, cancel: Event, progress: Listener) -> Result:
        """Raises what `clear` raises, or `ServiceError` SOLVER_UNAVAILABLE."""

    def close(self) -> None:
        """Free what the executor holds. All solves have been cancelled before."""


def solve_task(executor: SolveExecutor, task: Task, cancel: Event, progress: Listener) -> Result:
    """The result of a version. A run and its replay both come through here."""
    if task.past is None:
        return executor.solve(task.case, task.options, cancel, progress)
    rest = rest_of(task.case, task.past, task.from_period)
    try:
        result = executor.solve(rest, task.options, cancel, progress)
    except InfeasibleError as error:
        renumber(error.report, task.from_period)
        raise
    return spliced(task.case, task.past, result, task.from_period)
