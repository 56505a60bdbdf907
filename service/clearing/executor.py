"""The one interface behind which solves execute, and a version's solve on top of it."""

from dataclasses import replace
from threading import Event
from typing import Protocol

from gridclear.market import InfeasibleError
from gridclear.service.clearing.jobs import Listener
from gridclear.service.rules import overruling
from gridclear.service.rules.joining import renumber, spliced
from gridclear.service.rules.redispatch import rest_of
from gridclear.service.store.versions import Task
from gridclear.v1.case_pb2 import Case
from gridclear.v1.result_pb2 import CAUSE_CAP, Result
from gridclear.v1.solve_pb2 import SolveOptions

_ALWAYS_CLEARS = {"shortage_price", "surplus_price", "reserve_shortage_price"}
# A cap at exactly the least emission would leave the solver no room.
_CAP_MARGIN = 1e-6


class SolveExecutor(Protocol):
    """Runs `gridclear.solvers.clear` somewhere. Several threads call `solve` at once."""

    def warm_up(self, cancel: Event) -> None:
        """Return once the kernels are compiled. Health says SERVING after this."""

    def solve(self, case: Case, options: SolveOptions, cancel: Event, progress: Listener) -> Result:
        """Raises what `clear` raises, or `ServiceError` SOLVER_UNAVAILABLE."""

    def close(self) -> None:
        """Free what the executor holds. All solves have been cancelled before."""


def solve_task(
    executor: SolveExecutor, task: Task, cancel: Event, progress: Listener
) -> tuple[Case, Result]:
    """A version's book as it is stored, and its result. A run and its replay both come here."""
    first, notes = task.from_period, []
    if task.past is None:
        book = overruling.within_reach(task.case)
        result = executor.solve(book, task.options, cancel, progress)
    else:
        rest = overruling.within_reach(rest_of(task.case, task.past, first))
        try:
            result = executor.solve(rest, task.options, cancel, progress)
        except InfeasibleError as error:
            renumber(error.report, first)
            raise
        result = spliced(task.case, task.past, result, first)
        book = overruling.admitting(task.case, result)
        notes = overruling.noted(task.past, before=first)
    if book != task.case:
        notes += overruling.notes_on(task.case, result, first)
    result.notes.extend(notes)
    return book, result


def clear_task(
    executor: SolveExecutor, task: Task, cancel: Event, progress: Listener
) -> tuple[Case, Result]:
    """As `solve_task`. In a market that is set to always clear, minimums win over the cap too."""
    try:
        return solve_task(executor, task, cancel, progress)
    except InfeasibleError as error:
        excess = sum(o.shortfall_mw for o in error.report.obstacles if o.cause == CAUSE_CAP)
        stated = {field.name for field, _ in task.case.ListFields()}
        if excess <= 0 or not stated >= _ALWAYS_CLEARS:
            raise
    case = Case()
    case.CopyFrom(task.case)
    case.emission_cap = (case.emission_cap + excess) * (1 + _CAP_MARGIN)
    book, result = solve_task(executor, replace(task, case=case), cancel, progress)
    result.notes.append(
        f"The units' minimums win over the emission cap of {task.case.emission_cap:g}, "
        f"which is raised to {case.emission_cap:g}."
    )
    return book, result
