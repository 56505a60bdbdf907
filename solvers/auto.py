"""Chooses between the exact path and the search, and ends in a schedule or a reason."""

from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from gridclear.market.case import Floats
from gridclear.market.errors import InvalidInputError
from gridclear.solvers.convex.program import UnsolvedError
from gridclear.solvers.exact import solve_convex
from gridclear.solvers.infeasibility import cap_refusal, feasible_start
from gridclear.solvers.outcome import Outcome
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run
from gridclear.v1.solve_pb2 import Progress, SolveOptions


def solve(problem: Problem, run: Run, executor: Executor | None) -> Outcome:
    if problem.is_convex:
        return solve_exactly(problem, run, executor)
    return _search(problem, run, executor, from_random=False)


def solve_from_random(problem: Problem, run: Run, executor: Executor | None) -> Outcome:
    return _search(problem, run, executor, from_random=True)


def solve_exactly(problem: Problem, run: Run, executor: Executor | None) -> Outcome:
    if not problem.is_convex:
        bent = np.argwhere(~problem.convex)
        cause = "it has a loss formula"
        if len(bent):
            cause = f"the order of {problem.ids[bent[0, 1]]} in period {bent[0, 0] + 1} is not"
        message = f"exact needs a convex case, and {cause}; use auto"
        raise InvalidInputError.at("options.solver", message)
    if outcome := solve_convex(problem, run):
        return outcome
    rescue(problem, (problem.lo + problem.hi) / 2, run)
    if not problem.capped:
        raise UnsolvedError("the case is feasible, but its numbers defeat the LP solver")
    # A cap on the very edge of the possible has no finite price, and Newton's method fails.
    warm_up_always(problem, run)
    return _search(problem, run, executor, from_random=False)


def rescue(problem: Problem, mw: Floats, run: Run) -> Floats:
    """A feasible schedule, but for the losses' second order; else `InfeasibleError` with why."""
    if not problem.capped:
        return feasible_start(problem, mw, run)
    aside, clean = run.aside(enough=problem.emission_cap), problem.without_costs(1.0)
    warm_up_unless_convex(clean, run)
    cleanest = solve(clean, aside, None).mw
    if not problem.score(cleanest).feasible:
        raise cap_refusal(problem, cleanest, proven=aside.floor > problem.emission_cap)
    return cleanest


def _search(problem: Problem, run: Run, executor: Executor | None, *, from_random: bool) -> Outcome:
    # Imported here, as they load numba.
    from gridclear.solvers.pipeline import Pipeline
    from gridclear.solvers.start import first_schedule

    best = first_schedule(problem, run, rescue)
    return Pipeline(problem, run, best).solve(executor, from_random=from_random)


def warm_up_always(problem: Problem, run: Run) -> None:
    run.off_the_clock(_load_kernels)


def warm_up_unless_convex(problem: Problem, run: Run) -> None:
    if not problem.is_convex:
        warm_up_always(problem, run)


def _load_kernels(announce: Callable[[], None]) -> None:
    from gridclear.solvers.kernels.loading import load

    load(announce)


def warm_up(progress: Callable[[Progress], None] | None = None) -> None:
    """Compiles the kernels of `auto` and `bfde`, or loads them from their cache."""
    Run(SolveOptions(), 1.0, None, progress).off_the_clock(_load_kernels)
