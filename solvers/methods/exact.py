"""The exact path: a convex case is one linear or quadratic program.

The duality gap decides when it is solved. Each way to solve it is tried only if the one before
has failed that test: Newton steps on the program itself, then linear programs over chords.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.model.curves import cost_at
from gridclear.solvers.model.outcome import Outcome
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.run import Run
from gridclear.solvers.model.segments import Pieces
from gridclear.solvers.programs.chords import by_chords, judge
from gridclear.solvers.programs.descent import Step, converge
from gridclear.solvers.programs.pieces import whole_cells
from gridclear.solvers.programs.pricing import lowest_prices
from gridclear.solvers.programs.program import UnsolvedError
from gridclear.solvers.programs.ties import share_ties
from gridclear.v1.solve_pb2 import STAGE_BOUND, STAGE_RELAX, STOP_REASON_GAP_CLOSED

_MOST_NEWTON_STEPS = 30
_PATIENCE = 6  # attempts without a smaller gap, after which only rounding is left


def solve_convex(problem: Problem, run: Run, start_mw: Floats) -> Outcome | None:
    """The optimum of a convex problem with its proof, or None if no feasible schedule came out.

    That is also so if a store gains by charging and discharging at once.
    """
    pieces = whole_cells(problem, problem.convex)
    best = _best(_attempts(problem, pieces, start_mw, run))
    if best is None:
        return None
    gap, (model, solution, mw) = best
    cost = _cost(pieces, best[1])
    if (z := share_ties(model, solution, run)) is not solution.z:
        mw = model.schedule(z)
    if model.both_ways(z).any():
        return None
    run.enter(STAGE_BOUND)
    prices = lowest_prices(model, solution, run)
    run.report(cost, cost - max(gap, 0.0))
    return Outcome(mw, prices, STAGE_RELAX, STOP_REASON_GAP_CLOSED)


def _best(attempts: Iterator[Step]) -> tuple[float, Step] | None:
    """The first that is exact, or the feasible one with the least gap; and that gap."""
    best, in_vain = None, 0
    for step in attempts:
        verdict, in_vain = judge(step), in_vain + 1
        # An exact solution of an exact model needs no second opinion before the audit's.
        trusted = step.model.exact or step.model.both_ways(step.solution.z).any()
        if (verdict.exact and trusted) or step.model.problem.score(step.mw).feasible:
            if verdict.exact:
                return verdict.gap, step
            if best is None or abs(verdict.gap) < best[0]:
                best, in_vain = (abs(verdict.gap), step), 0
        if in_vain > _PATIENCE:
            break
    return best


def _attempts(problem: Problem, pieces: Pieces, start_mw: Floats, run: Run) -> Iterator[Step]:
    # A cell with no room needs no column.
    pieces = pieces.where(pieces.segments["hi"] > pieces.segments["lo"])
    start_mw = start_mw.clip(problem.lo, problem.hi)
    starts = [start_mw]
    with suppress(UnsolvedError):
        step = converge(problem, pieces, start_mw, run, _MOST_NEWTON_STEPS)
        if step is not None:
            starts.insert(0, step.mw)
            yield step
        elif problem.linear.all():
            return
    with suppress(UnsolvedError):
        yield from by_chords(problem, pieces, starts, run)


def _cost(pieces: Pieces, step: Step) -> float:
    """Each cell's cost by the last piece that it has entered, and that of the other columns."""
    (cell, s), others = pieces, slice(len(step.model.start), None)
    p = step.mw.ravel()[cell]
    left_behind = np.append((cell[1:] == cell[:-1]) & (s["lo"][1:] < p[1:]), False)
    entered = (s["lo"] < p) | pieces.first
    cells = cost_at(s, p, step.model.problem.emission_price, p).value[entered & ~left_behind].sum()
    return float(cells + step.model.program.cost[others] @ step.solution.z[others])
