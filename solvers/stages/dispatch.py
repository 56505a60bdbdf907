"""The stages that dispatch by continuous programs: the convex relaxation, and the polish."""

import numpy as np

from gridclear.market.case import Flags, Floats
from gridclear.solvers.bfde.colony import ELITE
from gridclear.solvers.heuristics.polish import Polish
from gridclear.solvers.lp.sqp import relaxation
from gridclear.solvers.model.on_off import on_off_kind
from gridclear.solvers.model.tolerances import ZERO_MW
from gridclear.solvers.stages.state import State
from gridclear.v1 import solve_pb2 as pb


def relax(state: State, *, polishes: bool) -> None:
    """Solves the case with a chord in place of each non-convex cost."""
    best = state.best
    solved = state.run.once(
        lambda: state.convex_relaxation or relaxation(state.problem, best.mw, state.run), until=None
    )
    if solved is None:
        return
    best.offer(solved.mw, pb.STAGE_RELAX)
    convex = state.problem.convex.all()
    if polishes:
        polish_from(state, [solved.mw if convex else best.mw], solved.duals)
    state.first_duals = ((convex and best.last_polish) or solved).duals


def polish(state: State) -> None:
    starts = [state.best.mw]
    populations = state.search.populations
    if state.problem.capped and populations and populations.colonies:
        problem, mw = populations.best(ELITE)
        if np.all(problem.on == state.best.problem.on):
            starts.insert(0, mw)  # over the cap, it may still polish to less
    polish_from(state, starts, state.lagrangian.duals)


def polish_from(state: State, starts: list[Floats], duals: Floats) -> None:
    state.run.enter(pb.STAGE_POLISH)
    for mw in starts:
        steps = Polish(state.best.problem, mw, duals, state.run, state.best)
        if state.run.repeat(steps.step):
            state.best.note_polish(steps.last)


def offer_dispatch(
    state: State, mw: Floats, on: Flags | None, stage: pb.Stage.ValueType, *, polished: bool = True
) -> float:
    """Offers the best dispatch near a schedule and for its commitment. Returns the best cost.

    Unless it is to be `polished`, a dispatch over the chords of any non-convex costs will do.
    """
    best = state.best
    problem = state.problem
    if (kind := on_off_kind(problem)) and on is not None:
        problem = kind.fixed(problem, on[:, kind.units])
        if not kind.allows(on[:, kind.units]).all() or (problem.lo > problem.hi + ZERO_MW).any():
            return best.cost
    mw = mw.clip(problem.lo, problem.hi)
    convex = problem.convex.all()
    complementary = problem.complementary.any()
    if kind and (convex or not polished):
        if solved := relaxation(problem, mw, state.run):
            if (complementary or not convex) and problem.score(mw).feasible:
                best.offer(mw, stage, problem)  # the relaxation may choose worse sides
            mw = solved.mw
            exact = convex and solved.model.exact
            kept = best.offer(mw, stage, problem)
            if kept and exact and not complementary:
                best.dispatch = solved
            if kept or exact:
                return best.cost
        elif problem.linear.all() and not complementary:
            return best.cost  # the commitment has no dispatch
    best.offer(mw, stage, problem)
    steps = Polish(problem, mw, state.lagrangian.duals, state.run, best)
    while (polished or best.problem is not problem) and not steps.step():
        state.run.check()
    return best.cost
