"""Sequential quadratic programming: the exact path on a convex case, the polish on any other."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.convex.formulation import Formulation, formulate
from gridclear.solvers.convex.pieces import Pieces, chords, whole_cells
from gridclear.solvers.convex.program import Solution, UnsolvedError
from gridclear.solvers.convex.quadratic import solve
from gridclear.solvers.convex.screening import linear_near_margin, quadratic_near_margin
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run

_SCREEN_FROM_COLUMNS = 1_000


class Step(NamedTuple):
    """One solved model."""

    model: Formulation
    solution: Solution
    mw: Floats

    @property
    def duals(self) -> Floats:
        """The multipliers."""
        return self.solution.duals[: 2 * len(self.mw) + 1]


def newton_step(
    problem: Problem,
    pieces: Pieces,
    mw: Floats,
    duals: Floats | None,
    run: Run,
    radius_mw: float = np.inf,
) -> Step | None:
    """Solves the model around `mw`, moving no curved piece further than the radius."""
    model = formulate(problem, pieces, mw, duals)
    program = model.program
    if radius_mw < np.inf:
        reach = np.where(problem.linear.ravel()[pieces.cell], np.inf, radius_mw)
        lo, hi = np.maximum(0.0, model.start - reach), np.minimum(program.hi, model.start + reach)
        program = replace(program, lo=lo, hi=hi)
    if len(program.cost) < _SCREEN_FROM_COLUMNS:
        solution = solve(program, run)
    elif program.is_linear:
        solution = linear_near_margin(program, len(mw), run)
    else:
        solution = quadratic_near_margin(program, run, solve)
    return solution and Step(model, solution, model.schedule(solution.z))


def converge(
    problem: Problem, pieces: Pieces, mw: Floats, run: Run, most_steps: int
) -> Step | None:
    """Newton steps over convex pieces until the model holds. None if a model is infeasible."""
    step = newton_step(problem, pieces, mw, None, run)
    for _ in range(most_steps - 1):
        if step is None or step.model.exact or np.abs(step.mw - mw).max() < 1e-8:
            break
        mw = step.mw
        step = newton_step(problem, pieces, mw, step.duals, run)
    return step


def relaxation(problem: Problem, mw: Floats, run: Run) -> Step | None:
    """The case with chords for its non-convex orders, around `mw`; None if that gives nothing."""
    pieces = whole_cells(problem, problem.convex).joined(chords(problem, ~problem.convex))
    try:
        return newton_step(problem, pieces, mw, None, run)
    except UnsolvedError:
        return None
