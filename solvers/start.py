"""Finds the first feasible schedule. No time limit cuts this short: every result needs one."""

from collections.abc import Callable, Iterator

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.bound.dual import Dual
from gridclear.solvers.convex.descent import relaxation
from gridclear.solvers.incumbent import Incumbent
from gridclear.solvers.infeasibility import check_totals, refusal, unmet_balance
from gridclear.solvers.kernels.randoms import new_stream
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run
from gridclear.solvers.search.islands import Islands
from gridclear.solvers.search.model import build_guide, build_model, unbalanced
from gridclear.v1.solve_pb2 import STAGE_RELAX, STAGE_SEARCH, Stage


def first_schedule(
    problem: Problem, run: Run, rescue: Callable[[Problem, Floats, Run], Floats]
) -> Incumbent:
    """Repairs ever dearer guesses until one is feasible. `rescue` gives the last, or refuses."""
    check_totals(problem)
    best = Incumbent(problem, run)
    for mw, stage in _guesses(problem, run, rescue):
        if best.offer(mw, stage):
            return best
    raise refusal(unmet_balance(problem, mw), proven=False)


def _guesses(
    problem: Problem, run: Run, rescue: Callable[[Problem, Floats, Run], Floats]
) -> Iterator[tuple[Floats, Stage.ValueType]]:
    # All units at one share of their range: that asks the least of their ramps.
    short, spare = -problem.surplus_mw(problem.lo), problem.surplus_mw(problem.hi)
    share = np.clip(short / np.maximum(short + spare, 1e-9), 0.0, 1.0)
    mw = problem.lo + share[:, None] * (problem.hi - problem.lo)
    yield from _with_projections(problem, mw, run)
    # Each round takes the losses to first order around the schedule of the round before.
    for _ in range(3 if len(problem.lossy) else 1):
        if relaxed := relaxation(problem, mw, run):
            mw = relaxed.mw
            yield from _with_projections(problem, mw, run)
    if relaxed and not problem.capped:
        yield from _searched(problem, mw, run, 40)
    mw = rescue(problem, mw, run)
    yield mw, STAGE_RELAX
    yield from _searched(problem, mw, run, 40)


def _with_projections(
    problem: Problem, mw: Floats, run: Run
) -> Iterator[tuple[Floats, Stage.ValueType]]:
    """A repair can fail where zones are wider than ramps; each unit's own path cannot."""
    yield mw, STAGE_RELAX
    if problem.gaps().any():
        # Each repair balances with other units, and not all of them keep reserve and the cap.
        yield from [(Dual(problem, mw, run).nearest_paths(mw), STAGE_RELAX)] * 10


def _searched(
    problem: Problem, mw: Floats, run: Run, generations: int
) -> Iterator[tuple[Floats, Stage.ValueType]]:
    """The search penalises imbalance, so it can mend what a repair cannot."""
    model = build_model(problem)
    mw = Dual(problem, mw, run).nearest_paths(mw)
    schedule = unbalanced(problem, model, mw, new_stream(run.options.seed, 0))
    if schedule is not None:
        guide = build_guide(problem, model, schedule[:, : problem.shape[1]], 0.0)
        islands = Islands(problem, model, guide, schedule, 0.0, run, at_random=False)
        for _ in range(generations):
            run.check()
            islands.generation(None)
            yield islands.elite(), STAGE_SEARCH
