"""The stages that close the gap which the dual leaves, by branching."""

import math
from functools import partial

from gridclear.market.case import Flags, Floats
from gridclear.solvers.methods.stages import State
from gridclear.solvers.model.compiling import load
from gridclear.solvers.model.tolerances import DUST_MW, OPTIMAL_GAP
from gridclear.solvers.programs.branch_and_cut import Limits
from gridclear.solvers.programs.descent import relaxation
from gridclear.solvers.proof import levels
from gridclear.solvers.proof.branching import Best, Scope
from gridclear.solvers.schedules.polish import Polish
from gridclear.solvers.units.stoppable import stoppable_of
from gridclear.v1 import solve_pb2 as pb

_MOST_ROUNDS = 12  # each with the costs made exact where the round before ended
# Without a time limit, HiGHS may ask whether to stop so often in all, over the case's cells.
_QUESTIONS_TIMES_CELLS, _LEAST_QUESTIONS = 100_000, 150
# HiGHS's floor is lowered by this share, and one above the best cost by more is not believed.
_TRUST = 1e-9
_MOST_STATES = 2_500  # in doubt; with more, HiGHS does not get past its first node in a minute
_MOST_BENT_CELLS = 40  # with valve points or zones, each of which needs several binaries
_FEW_STATES = 600  # up to here HiGHS also finds schedules quickly; beyond, it only proves
_ALL_NODES = 2**31 - 1


def to_beat(s: State) -> Best:
    return Best(s.best.cost, s.best.mw, s.best.problem.on)


def adopt(s: State, mw: Floats, on: Flags | None, stage: pb.Stage.ValueType) -> None:
    """Offers the best dispatch near a schedule that straight pieces led to."""
    problem, kind = s.problem, stoppable_of(s.problem)
    if kind and on is not None:
        problem = kind.settled(problem, on[:, kind.units])
        if not kind.allows(on[:, kind.units]).all() or (problem.lo > problem.hi + DUST_MW).any():
            return
    mw = mw.clip(problem.lo, problem.hi)
    if kind and problem.convex.all() and (step := relaxation(problem, mw, s.run)):
        mw = step.mw
        if s.best.offer(mw, stage, problem) or step.model.exact:
            return
    s.best.offer(mw, stage, problem)
    polish = Polish(problem, mw, s.ascent.best.duals, s.run, s.best)
    while not polish.step():
        s.run.check()


def prove_before_search(s: State, until: float) -> None:
    """Where only the stores' ways are in doubt, branching is quicker than any search."""
    if not s.from_random:
        prove_convex(s, until)


def prove_convex(s: State, until: float) -> None:
    if s.problem.convex.all() and s.problem.units["one_way"].any():
        prove(s, until)


def can_prove(s: State) -> bool:
    """Whether branching has a chance. The tangent of a loss is no floor."""
    small = s.branching.states_in_doubt(to_beat(s)) <= _MOST_STATES
    small &= bool((~s.problem.convex).sum() <= _MOST_BENT_CELLS)
    return small and not len(s.problem.lossy) and s.run.parameters.get("branching", 1) > 0


def is_small(s: State) -> bool:
    return s.branching.states_in_doubt(to_beat(s)) <= _FEW_STATES


def prove(s: State, until: float) -> None:
    run = s.run
    if run.gap_closed or not can_prove(s):
        return
    questions = (
        math.inf
        if run.timed
        else max(_QUESTIONS_TIMES_CELLS // s.problem.cells.size, _LEAST_QUESTIONS)
    )
    questions += s.branching.questions
    for _ in range(_MOST_ROUNDS):
        left = questions - s.branching.questions
        if run.gap_closed or left <= 0 or not _round(s, left, until):
            break


def _round(s: State, questions: float, until: float) -> bool:
    """Says whether another round can gain."""
    run, size = s.run, max(abs(s.best.cost), 1 / s.problem.hours)
    run.enter(pb.STAGE_BOUND)
    s.branching.refine(s.best.mw)
    limits, before = (
        Limits(size * max(run.gap_tolerance, OPTIMAL_GAP / 100) / 2, _ALL_NODES, questions),
        run.gap,
    )
    found = s.branching.solve(to_beat(s), Scope(), limits, until, sub_searches=is_small(s))
    if found.floor <= s.best.cost + OPTIMAL_GAP * size:
        run.report(floor=min(found.floor, s.best.cost) - _TRUST * size)
    if (mw := found.mw) is None:
        return False
    s.branching.refine(mw)

    def take() -> bool:
        adopt(s, mw, found.on, pb.STAGE_BOUND)
        return True

    return run.repeat(take) and found.finished and run.gap < before


def tighten(s: State, until: float) -> None:
    """Sweeps, if the search has left time or a gap was asked for."""
    run, sweeps = s.run, s.sweeps
    if sweeps is None or run.gap_closed:
        return
    run.off_the_clock(partial(load, [levels.step, levels.sample]))
    run.enter(pb.STAGE_BOUND)
    run.repeat(sweeps.step, until)
