"""`auto`, `bfde` and `exact`, which follow the plan that `plan.py` makes for a case."""

import math
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from gridclear.market.case import Floats
from gridclear.market.errors import InvalidInputError, TimeLimitError
from gridclear.solvers.bfde.populations import population_count
from gridclear.solvers.heuristics.incumbent import Incumbent
from gridclear.solvers.heuristics.merit_order import merit_order, merit_order_schedule
from gridclear.solvers.methods.loading import warm_up_unless_convex
from gridclear.solvers.model.outcome import Outcome
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.plan import LATEST_STRICT_START, Stage, Traits, plan
from gridclear.solvers.run import Run
from gridclear.solvers.stages import pricing
from gridclear.solvers.stages.state import Search, State
from gridclear.v1 import solve_pb2 as pb

_PUBLISHING_SECONDS_PER_UNIT_PERIOD = 4e-7


def solve(
    problem: Problem, run: Run, executor: Executor | None, *, random_start: bool = False
) -> Outcome:
    traits = Traits(problem, run, random_start=random_start)
    if not traits.has_fallback:
        return _follow_plan(traits, problem, run, executor)
    run.check()
    merit = merit_order(problem)
    rows = len(problem.shared)
    fallback = merit_order_schedule(problem, merit.mw, run)
    run.budget.keep_back(_PUBLISHING_SECONDS_PER_UNIT_PERIOD * problem.size)
    try:
        if run.replay.has_no_work:
            raise run.budget.failure()
        return _follow_plan(traits, problem, run, executor)
    except TimeLimitError:
        if fallback is None:
            raise
    run.forget_work()
    problem.shared.truncate(rows)
    run.begin("merit_order")
    mw, cost = fallback
    run.progress.report(cost, merit.lower_bound)
    prices = replace(merit.prices, dual_gap=run.progress.cost - merit.lower_bound)
    return Outcome(mw, prices, pb.STAGE_RELAX, pb.STOP_REASON_TIME_LIMIT)


def solve_exactly(problem: Problem, run: Run, executor: Executor | None) -> Outcome:
    if problem.is_convex:
        return solve(problem, run, executor)
    causes = [f"it has {kind.feature}" for kind in problem.kinds if kind.discrete]
    for t, unit in np.argwhere(~problem.convex)[:1]:
        causes.append(f"the order of {problem.ids[unit]} in period {t + 1} is not convex")
    cause = causes[0] if causes else "it has a loss formula"
    message = f"exact needs a convex case, and {cause}; use auto"
    raise InvalidInputError.at("options.solver", message)


def _follow_plan(traits: Traits, problem: Problem, run: Run, executor: Executor | None) -> Outcome:
    def solve_side_problem(side: Problem, side_run: Run) -> Floats:
        warm_up_unless_convex(side, run)
        return solve(side, side_run, None).mw

    threads = min(run.threads, population_count(run.options))
    with ThreadPoolExecutor(threads) as pool:
        local = pool if threads > 1 else None
        search = Search(executor or local, local)
        state = State(problem, run, Incumbent(problem, run), search, solve_side_problem)
        ended = False  # by a strict time limit
        for stage in plan(traits):
            if ended or _is_too_late(stage, run):
                run.begin(stage.name, stage.until, pb.STAGE_STATUS_OUT_OF_TIME)
                ended = traits.strict
            elif not stage.when(state):
                run.begin(stage.name, stage.until, pb.STAGE_STATUS_NOT_NEEDED)
            else:
                run.begin(stage.name, stage.until)
                if outcome := stage.work(state):
                    return outcome
    return pricing.outcome(state)


def _is_too_late(stage: Stage, run: Run) -> bool:
    if not run.budget.strict:
        return not stage.needed and run.is_too_late_for(stage.name, 1.0)
    if run.progress.cost < math.inf:
        return run.is_too_late_for(stage.name, LATEST_STRICT_START)
    if run.is_too_late_for(stage.name, 1.0):
        raise run.budget.failure()
    return False
