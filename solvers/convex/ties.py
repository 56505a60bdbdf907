"""Among the optimal schedules, picks the one that shares equal prices pro rata."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gridclear.market.case import Floats
from gridclear.solvers.convex.formulation import Formulation
from gridclear.solvers.convex.program import Program, Solution, UnsolvedError
from gridclear.solvers.convex.quadratic import solve
from gridclear.solvers.problem import DUST_MW, Problem
from gridclear.solvers.run import Run


def share_ties(problem: Problem, model: Formulation, solution: Solution, run: Run) -> Floats:
    """The columns after sharing. Each tied block is filled to the same share, as far as allowed.

    That is the minimum of Σ filled² / size over the optimal face. Where a bid ties with an
    offer, a linear term makes them trade as much as they can. Unserved energy comes last.
    """
    program, (cell, s), units = model.program, model.pieces, problem.shape[1]
    tolerance = 1e-10 * problem.price_scale + 1e-12 * np.abs(program.cost)
    tied = (np.abs(program.reduced_cost(solution)) <= tolerance) & (program.hi > DUST_MW)
    tied &= (s["c2"] == 0) & (s["ripple"] == 0) & ~np.isin(cell % units, problem.lossy)
    tied &= (s["e2"] == 0) & (s["e_scale"] == 0)
    if np.bincount(cell[tied] // units).max(initial=0) < 2:
        return solution.z

    activity = program.matrix @ solution.z
    priced = np.abs(solution.duals) > 1e-10 * problem.price_scale
    face = replace(
        program,
        row_lo=np.where(priced, activity, np.minimum(program.row_lo, activity)),
        row_hi=np.where(priced, activity, np.maximum(program.row_hi, activity)),
    )
    face, _ = face.restricted(tied, solution.z)
    s, unit = s.compress(tied), cell[tied] % units
    slack = problem.rows[unit] < 0
    size_mw = np.where(slack, s["hi"] - s["lo"], s["block_hi"] - s["block_lo"])
    buying = np.where(problem.sellers[unit], 0.0, 1.0)
    filled = (s["lo"] - s["block_lo"]) / size_mw
    cost = np.where(slack, 6.0 - 12.0 * buying, filled + 2.0 * buying)
    face = replace(face, cost=cost, hessian=sparse.diags_array(1 / size_mw, format="csc"))
    shared = _filled_evenly(face, size_mw)
    if face.row_excess(shared).max() > 1e-9:
        try:
            held_back = solve(face, run)
        except UnsolvedError:
            held_back = None
        if held_back is None or face.row_excess(held_back.z).max() > DUST_MW:
            return solution.z
        shared = held_back.z
    z = solution.z.copy()
    z[tied] = shared
    return z


def _filled_evenly(face: Program, size_mw: Floats) -> Floats:
    """The optimum under the balances alone, by bisection on each period's level."""
    first = face.matrix.indptr[:-1]
    period, factor = face.matrix.indices[first], face.matrix.data[first]
    needed_mw = face.row_lo[: period.max() + 1]
    level, step = np.zeros(len(needed_mw)), 16.0
    for _ in range(60):
        z = np.clip((factor * level[period] - face.cost) * size_mw, face.lo, face.hi)
        level += step * np.sign(needed_mw - np.bincount(period, factor * z))
        step /= 2
    return np.asarray(z)
