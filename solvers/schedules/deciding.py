"""Finds a schedule by branching where the search could not, or proves that there is none."""

from collections.abc import Iterator

import numpy as np

from gridclear.market.case import Floats
from gridclear.market.errors import InfeasibleError
from gridclear.solvers.model.names import CAP
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.run import Run
from gridclear.solvers.model.segments import Pieces
from gridclear.solvers.model.tolerances import DUST_MW
from gridclear.solvers.programs.branch_and_cut import Limits, branch_and_cut
from gridclear.solvers.programs.descent import Step
from gridclear.solvers.programs.lossy import Lossy, Squares
from gridclear.solvers.programs.mixed import Mixed, below, cut, smooth
from gridclear.solvers.programs.pieces import whole_cells
from gridclear.solvers.programs.program import Solution
from gridclear.solvers.schedules.infeasibility import (
    BALANCE_FIRST,
    TANGENTS,
    check_relaxation,
    check_totals,
    with_misses,
)
from gridclear.solvers.schedules.obstacles import misses, named, refusal, zoned
from gridclear.v1 import result_pb2 as pb

_MOST_NODES, _MOST_ROUNDS = 5_000, 40


def feasible_start(problem: Problem, mw: Floats, run: Run) -> Floats:
    """A schedule that meets all but the cap, with losses to first order; else `InfeasibleError`."""
    check_totals(problem)
    problem = problem.without(CAP, *problem.shared.soft)
    step = check_relaxation(problem, mw, run)
    if problem.gaps().any() or step.model.both_ways(step.solution.z).any():
        return by_branching(problem, step.mw, run).mw
    return step.mw


def by_branching(problem: Problem, mw: Floats, run: Run) -> Step:
    """Misses the shared rows by as little as zones, the ways of stores and states of units let it.

    Losses are taken to first order, so with them a miss proves nothing.
    """
    elastic = with_misses(problem)
    model = Mixed(elastic, below(elastic, _pieces(elastic)), mw, miss_price=BALANCE_FIRST)
    return _least_miss(model, run, proves=not len(problem.lossy))


def ever_closer(problem: Problem, mw: Floats, run: Run) -> Iterator[Step]:
    """The same with true losses and emissions: each attempt is exact where the others ended."""
    squares = Squares(problem) if Squares.suit(problem) else None
    if not squares and (len(problem.lossy) or not problem.capped):
        return
    elastic = with_misses(problem)
    pieces = _pieces(elastic)
    for _ in range(_MOST_ROUNDS):
        lines, count = below(elastic, pieces), len(pieces.cell)
        model = (
            Lossy(elastic, lines, mw, squares, miss_price=BALANCE_FIRST)
            if squares
            else Mixed(elastic, lines, mw, miss_price=BALANCE_FIRST)
        )
        step = _least_miss(model, run, proves=True)
        yield step
        mw = step.mw
        if problem.capped:
            pieces = cut(pieces, np.arange(mw.size), mw.ravel())
        learnt = isinstance(model, Lossy) and model.learn(step.solution.z)
        if not learnt and len(pieces.cell) == count:
            return


def in_doubt(problem: Problem, mw: Floats, run: Run, refused: InfeasibleError) -> Iterator[Step]:
    """Attempts that may overturn a refusal with no proof. After the last, it stands."""
    if not refused.report.proven:
        try:
            yield from ever_closer(problem, mw, run)
        except InfeasibleError as error:
            # The first refusal knows better which rule is to blame.
            obstacles = refused.report.obstacles or error.report.obstacles
            raise refusal(obstacles, proven=error.report.proven) from None
    raise refused


def _pieces(elastic: Problem) -> Pieces:
    return smooth(whole_cells(elastic, np.ones(elastic.shape, dtype=bool)), TANGENTS)


def _least_miss(model: Mixed, run: Run, *, proves: bool) -> Step:
    problem, limits = model.problem, Limits(DUST_MW, _MOST_NODES)
    while (found := branch_and_cut(model.explicit(), model.integer, limits, run)).z is not None:
        if not model.watch(found.z):
            break
    if found.z is None:
        units = zoned(problem)
        text = f"the ramps{named(' of ', units)} cannot cross the prohibited zones in their way"
        blocked = [pb.Obstacle(cause=pb.CAUSE_ZONES, units=units, message=text)]
        raise refusal(blocked if found.finished else [], proven=found.finished)
    duals = np.zeros(len(model.program.row_lo))
    step = Step(model, Solution(found.z, duals), model.schedule(found.z))
    if proves and (obstacles := list(misses(step, _cause(problem)))):
        raise refusal(obstacles, proven=found.floor > DUST_MW)
    return step


def _cause(problem: Problem) -> pb.Cause.ValueType:
    if problem.units["may_stop"].any():
        return pb.CAUSE_COMMITMENT
    if problem.gaps().any():
        return pb.CAUSE_ZONES
    return pb.CAUSE_STORAGE if problem.units["one_way"].any() else pb.CAUSE_RAMPS
