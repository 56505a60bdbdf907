"""Solves convex quadratic programs: Clarabel first, then an active-set step to full precision."""

from collections.abc import Callable
from typing import Any

import clarabel
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridclear.market.case import Floats
from gridclear.solvers.convex.program import (
    Program,
    Solution,
    UnsolvedError,
    interruptible,
    solve_linear,
)
from gridclear.solvers.run import Run

_EXACT_MW = 1e-9


def solve(program: Program, run: Run) -> Solution | None:
    """The optimum of a linear or quadratic program, or None if it is infeasible."""
    if program.is_linear:
        return solve_linear(program, run)
    # A rough solution usually shows which bounds hold, and takes half the time.
    rough = _interior_point(program, run, precise=False)
    if rough is not None and (exact := _on_active_set(program, rough)):
        return exact
    precise = _interior_point(program, run, precise=True)
    if precise is not None:
        return _on_active_set(program, precise) or precise
    # The simplex method has the last word on feasibility.
    if solve_linear(program, run) is None:
        return None
    raise UnsolvedError("the QP solver did not converge")


def _interior_point(program: Program, run: Run, *, precise: bool) -> Solution | None:
    assert program.hessian is not None
    upper = sparse.triu(program.hessian, format="csc")
    rows, columns = program.matrix.shape
    stacked = sparse.vstack(
        [program.matrix.tocsr(), sparse.eye_array(columns, format="csr")], "csr"
    )
    lo, hi = np.append(program.row_lo, program.lo), np.append(program.row_hi, program.hi)
    equal = np.flatnonzero(lo == hi)
    below, above = (np.flatnonzero(np.isfinite(bound) & (lo < hi)) for bound in (hi, lo))
    index = np.concatenate([equal, below, above])
    sign = np.where(np.arange(len(index)) < len(equal) + len(below), 1.0, -1.0)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10 if precise else 1e-8
    settings.iterative_refinement_enable = precise

    def work(must_stop: Callable[[], bool]) -> Any:
        solver = clarabel.DefaultSolver(
            upper,
            program.cost,
            (sparse.diags_array(sign) @ stacked[index]).tocsc(),
            np.concatenate([hi[equal], hi[below], -lo[above]]),
            [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(index) - len(equal))],
            settings,
        )
        solver.set_termination_callback(lambda _: must_stop())
        return solver.solve()

    found = interruptible(run, work)
    z = np.clip(found.x, program.lo, program.hi)
    if "Infeasible" in str(found.status) or not program.row_excess(z).max(initial=0.0) < 1e-3:
        return None
    duals = np.bincount(index, -sign * np.array(found.z), rows + columns)
    return Solution(z, duals[:rows].astype(float))


def _on_active_set(program: Program, start: Solution) -> Solution | None:
    """Guesses which bounds hold, solves that system exactly, and mends the guess a few times."""
    z, duals = start
    tolerance = 1e-9 * max(float(np.abs(program.gradient(z)).mean()), 1e-3)
    equal = program.row_lo == program.row_hi
    for _ in range(8):
        reduced, activity = program.reduced_cost(Solution(z, duals)), program.matrix @ z
        at_lo, at_hi = z - program.lo < reduced, program.hi - z < -reduced
        row_lo = equal | (activity - program.row_lo < duals)
        row_hi = ~equal & (program.row_hi - activity < -duals)
        z = np.where(at_lo, program.lo, np.where(at_hi, program.hi, z))
        target = np.where(row_lo, program.row_lo, np.where(row_hi, program.row_hi, np.nan))
        z, duals = _stationary(program, Solution(z, duals), ~(at_lo | at_hi), target)
        reduced = program.reduced_cost(Solution(z, duals))
        wrong_way = np.where(at_lo, -reduced, np.where(at_hi, reduced, np.abs(reduced)))
        if (
            np.maximum(program.lo - z, z - program.hi).max() <= _EXACT_MW
            and program.row_excess(z).max(initial=0.0) <= _EXACT_MW
            and wrong_way.max() <= tolerance
            and (np.where(row_hi, duals, -duals)[~equal] <= tolerance).all()
        ):
            return Solution(np.clip(z, program.lo, program.hi), duals)
    return None


def _stationary(program: Program, start: Solution, free: Any, target: Floats) -> Solution:
    """The stationary point with the given columns free and the rows with a target held at it."""
    assert program.hessian is not None
    held = ~np.isnan(target)
    z, duals = start.z.copy(), np.where(held, start.duals, 0.0)
    columns, size = program.matrix[:, free], int(free.sum())
    held &= np.bincount(columns.indices, minlength=len(held)) > 0
    if not size:
        return Solution(z, duals)
    a = columns[held]
    # The shifts keep the system regular where the optimum or its duals are not unique.
    system = sparse.block_array(
        [
            [program.hessian[:, free][free] + 1e-8 * sparse.eye_array(size), a.T],
            [a, -1e-8 * sparse.eye_array(a.shape[0])],
        ],
        format="csc",
    )
    factors = splu(system, permc_spec="COLAMD")
    for _ in range(4):
        residual = -program.reduced_cost(Solution(z, duals))[free]
        step = factors.solve(np.append(residual, (target - program.matrix @ z)[held]))
        z[free] += step[:size]
        duals[held] -= step[size:]
    return Solution(z, duals)
