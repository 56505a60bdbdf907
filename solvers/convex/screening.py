"""Solves a large quadratic program through the few columns that are near the margin.

The simplex method finds those columns in a fraction of the time that an interior point takes.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridclear.solvers.convex.program import Program, Solution, solve_linear
from gridclear.solvers.run import Run

Solver = Callable[[Program, Run], Solution | None]
_MOST_ROUNDS = 12


def solve_screened(program: Program, run: Run, solve_whole: Solver) -> Solution | None:
    assert program.hessian is not None
    middle = (program.lo + program.hi) / 2
    solution = solve_linear(replace(program, cost=program.gradient(middle), hessian=None), run)
    if solution is None:
        return None
    gradient = program.gradient(solution.z)
    scale = float(np.median(np.abs(gradient))) + 1e-6
    bend = program.hessian.diagonal() * (program.hi - program.lo)
    free = np.abs(program.reduced_cost(solution)) <= bend + 0.01 * scale
    free &= program.hi > program.lo
    for _ in range(_MOST_ROUNDS):
        if free.mean() > 0.5:
            break
        smaller, rows = program.restricted(free, solution.z)
        part = solve_whole(smaller, run)
        if part is None:
            break
        # A row without a free column keeps its dual, which still holds its columns in place.
        z, duals = solution.z.copy(), solution.duals.copy()
        z[free], duals[rows] = part
        solution = Solution(z, duals)
        reduced = program.reduced_cost(solution)
        pull = np.where(z > middle, reduced, -reduced)
        pull[free | (program.hi <= program.lo)] = -np.inf
        if pull.max() <= 1e-8 * scale:
            return solution
        free |= pull > -0.002 * scale
    return solve_whole(program, run)
