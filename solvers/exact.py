"""The exact path: a convex case is one linear or quadratic program."""

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.convex.descent import Step, converge
from gridclear.solvers.convex.formulation import formulate
from gridclear.solvers.convex.pieces import Pieces, whole_cells
from gridclear.solvers.convex.pricing import lowest_prices
from gridclear.solvers.convex.ties import share_ties
from gridclear.solvers.curves import cost_at
from gridclear.solvers.outcome import Outcome
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run
from gridclear.v1.solve_pb2 import STAGE_BOUND, STAGE_RELAX, STOP_REASON_GAP_CLOSED

_MOST_NEWTON_STEPS = 60


def solve_convex(problem: Problem, run: Run) -> Outcome | None:
    """The proven optimum of a convex problem, or None if no feasible schedule came out."""
    pieces = whole_cells(problem, problem.convex)
    step = converge(problem, pieces, (problem.lo + problem.hi) / 2, run, _MOST_NEWTON_STEPS)
    if step is None:
        return None
    mw = step.model.schedule(share_ties(problem, step.model, step.solution, run))
    # An exact model needs no second opinion before the audit's.
    if not step.model.exact and not problem.score(mw).feasible:
        return None
    run.enter(STAGE_BOUND)
    prices = lowest_prices(step.model.program, step.solution, len(mw), run)
    cost = _cost(problem, pieces, mw)
    run.report(cost, cost - _duality_gap(problem, step, mw))
    return Outcome(mw, prices, STAGE_RELAX, STOP_REASON_GAP_CLOSED)


def _cost(problem: Problem, pieces: Pieces, mw: Floats) -> float:
    """Each cell's cost by the last piece that it has entered."""
    cell, s = pieces
    p = mw.ravel()[cell]
    left_behind = np.append((cell[1:] == cell[:-1]) & (s["lo"][1:] < p[1:]), False)
    entered = (s["lo"] < p) | (np.diff(cell, prepend=-1) != 0)
    return float(cost_at(s, p, problem.emission_price, p).value[entered & ~left_behind].sum())


def _duality_gap(problem: Problem, step: Step, mw: Floats) -> float:
    """How far any schedule can cost less than `mw`, by weak duality on the tangent problem.

    Tangents lie below convex costs and emissions, so this holds for any duals, however rough.
    """
    model = step.model if step.model.exact else formulate(problem, step.model.pieces, mw)
    program, (cell, s) = model.program, model.pieces
    z = np.clip(mw.ravel()[cell] - s["lo"], 0.0, program.hi)
    side = np.where(step.solution.duals > 0, program.row_lo, program.row_hi)
    duals = np.where(np.isfinite(side), step.solution.duals, 0.0)
    slack = np.where(duals != 0, program.matrix @ z - side, 0.0)
    reduced = program.gradient(z) - program.matrix.T @ duals
    return float((duals * slack).sum() + np.maximum(reduced * z, reduced * (z - program.hi)).sum())
