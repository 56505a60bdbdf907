"""Solves a large program through the few columns that are near the margin.

The others are fixed on a bound, and set free if the duals then show that they want to move.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridclear.market.case import Flags
from gridclear.solvers.convex.program import Program, Solution, solve_linear
from gridclear.solvers.problem import DUST_MW
from gridclear.solvers.run import Run

Solver = Callable[[Program, Run], Solution | None]
_MOST_ROUNDS = 8


def linear_near_margin(program: Program, periods: int, run: Run) -> Solution | None:
    """Guesses by merit order. The program's first rows must be the periods' balances."""
    a, width = program.matrix, program.hi - program.lo
    period, factor = a.indices[a.indptr[:-1]], a.data[a.indptr[:-1]]
    price = program.cost / factor
    # Where a ramp holds a unit, its own price says little.
    free = (a.indices[a.indptr[1:] - 1] > 2 * periods) & (width > 0)
    z, needed = program.lo.copy(), program.row_lo - a @ program.lo
    by_period = np.flatnonzero(width > 0)
    for t, columns in enumerate(
        np.split(by_period, np.searchsorted(period[by_period], np.arange(1, periods)))
    ):
        columns = columns[np.argsort(price[columns])]
        if len(columns):
            margin = int(np.searchsorted((width[columns] * factor[columns]).cumsum(), needed[t]))
            reach = 10 + int(0.25 * free[columns].sum() + 0.01 * len(columns))
            low, high = price[
                columns[np.clip([margin - reach, margin + reach], 0, len(columns) - 1)]
            ]
            z[columns] = np.where(price[columns] < low, program.hi[columns], z[columns])
            free[columns] |= (low <= price[columns]) & (price[columns] <= high)
    return _from_guess(program, Solution(z, np.zeros(len(needed))), free, run, solve_linear)


def quadratic_near_margin(program: Program, run: Run, solve_whole: Solver) -> Solution | None:
    """Guesses by the simplex method, which takes a fraction of an interior point's time."""
    assert program.hessian is not None
    middle = (program.lo + program.hi) / 2
    solution = solve_linear(replace(program, cost=program.gradient(middle), hessian=None), run)
    if solution is None:
        return None
    bend = program.hessian.diagonal() * (program.hi - program.lo)
    free = np.abs(program.reduced_cost(solution)) <= bend + 0.01 * _scale(program)
    free &= program.hi > program.lo
    if free.mean() > 0.5:
        return solve_whole(program, run)
    return _from_guess(program, solution, free, run, solve_whole)


def _scale(program: Program) -> float:
    return float(np.median(np.abs(program.cost[:: len(program.cost) // 500 + 1]))) + 1e-3


def _from_guess(
    program: Program, solution: Solution, free: Flags, run: Run, solve_whole: Solver
) -> Solution | None:
    scale = _scale(program)
    for _ in range(_MOST_ROUNDS):
        smaller, rows = program.restricted(free, solution.z)
        part = solve_whole(smaller, run)
        if part is None:
            break
        # A row without a free column keeps its dual, which still holds its columns in place.
        z, duals = solution.z.copy(), solution.duals.copy()
        z[free], duals[rows] = part
        solution = Solution(z, duals)
        if program.row_excess(z)[~rows].max(initial=0.0) > DUST_MW:
            break
        reduced = program.reduced_cost(solution)
        pull = np.where(2 * z > program.lo + program.hi, reduced, -reduced)
        pull[free | (program.hi <= program.lo)] = -np.inf
        if pull.max() <= 1e-10 * scale:
            return solution
        free = free | (pull > -0.02 * scale)
    return solve_whole(program, run)
