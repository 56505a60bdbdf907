"""Finds the first feasible schedule. No time limit cuts this short: every result needs one."""

from collections.abc import Callable

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.incumbent import Incumbent
from gridclear.solvers.infeasibility import check_totals, refusal, unmet_balance
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run
from gridclear.solvers.search.islands import Islands
from gridclear.solvers.search.model import build_guide, build_model, repaired
from gridclear.v1.solve_pb2 import STAGE_RELAX, STAGE_SEARCH

_MOST_GENERATIONS = 40


def first_schedule(
    problem: Problem, run: Run, rescue: Callable[[Problem, Floats, Run], Floats]
) -> Incumbent:
    """Tries a plain guess, then the schedule that `rescue` works out, then a search from there."""
    check_totals(problem)
    best = Incumbent(problem, run)
    # All units at one share of their range: that asks the least of their ramps.
    short, spare = -problem.surplus_mw(problem.lo), problem.surplus_mw(problem.hi)
    share = np.clip(short / np.maximum(short + spare, 1e-9), 0.0, 1.0)
    mw = problem.lo + share[:, None] * (problem.hi - problem.lo)
    if best.offer(mw, STAGE_RELAX) or best.offer(mw := rescue(problem, mw, run), STAGE_RELAX):
        return best
    model = build_model(problem)
    schedule = repaired(model, mw, best.stream)
    if schedule is not None:
        guide = build_guide(problem, model, schedule[:, : problem.shape[1]], 0.0)
        islands = Islands(problem, model, guide, schedule, 0.0, run, at_random=False)
        for _ in range(_MOST_GENERATIONS):
            run.check()
            islands.generation(None)
            if best.offer(mw := islands.elite(), STAGE_SEARCH):
                return best
    raise refusal(unmet_balance(problem, mw), proven=False)
