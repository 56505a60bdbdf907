"""The incremental dual simplex against SciPy's LP solver, over changes that are kept or undone."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from gridclear.solvers.lp.program import Program
from gridclear.solvers.run.jit import kernel
from gridclear.solvers.simplex.pivoting import solve
from gridclear.solvers.simplex.presolve import presolved
from gridclear.solvers.simplex.state import keep, new_simplex, restart, set_parameter, undo

PARAMETERS, COLUMNS, ROWS = 8, 60, 45


def example():
    lp = presolved(*random_program(np.random.default_rng(0)))[0]
    return new_simplex(lp, 1), lp, np.zeros(1, np.int64), np.zeros(1), 0.0, True


@kernel(example)
def attempt(simplex, lp, parameters, values, cutoff, afresh):
    if afresh:
        restart(simplex, lp)
    for k in range(len(parameters)):
        set_parameter(simplex, parameters[k], values[k])
    cost = solve(simplex, cutoff, 10**8)
    if cost < np.inf:
        keep(simplex)
    else:
        undo(simplex)
    return cost


def random_program(rng):
    """It has a solution with every parameter at 1. Some rows are limits, and some columns twins."""
    size = PARAMETERS + COLUMNS
    scale = 10.0 ** rng.integers(-1, 4)
    a = rng.choice([-2.0, -1.0, 0.5, 1.0, 1.0], (ROWS, size)) * (rng.random((ROWS, size)) < 0.07)
    a[:, :PARAMETERS] *= scale / 10
    a[:, -3:] = 0
    a[0, -3:] = 1
    a[np.arange(ROWS), rng.integers(PARAMETERS, size - 3, size=ROWS)] = 1
    hi = np.r_[np.ones(PARAMETERS), rng.uniform(0.2, 1, COLUMNS) * scale]
    lo = np.r_[np.zeros(PARAMETERS), -hi[PARAMETERS:] * (rng.random(COLUMNS) < 0.2)]
    point = np.r_[np.ones(PARAMETERS), (hi * rng.random(size))[PARAMETERS:]]
    for row in range(ROWS - 10, ROWS):
        a[row] = 0
        own = rng.choice(np.arange(PARAMETERS, size - 3), rng.integers(1, 3), replace=False)
        a[row, own] = 1
        a[row, rng.integers(PARAMETERS)] = -point[own].sum() * 1.2
    activity = a @ point
    sort = np.where(np.arange(ROWS) < ROWS - 10, rng.integers(4, size=ROWS), 4)
    slack = rng.random(ROWS) * scale / 2
    row_lo = np.choose(sort, [activity, activity - slack, -np.inf, activity - slack, -np.inf])
    row_hi = np.choose(sort, [activity, np.inf, activity + slack, activity + slack, 0.0])
    cost = rng.integers(-3, 8, size) * 10.0 ** rng.integers(-3, 4)
    cost[-3:] = cost[-1]
    return Program(cost, lo, hi, sparse.csc_array(a), row_lo, row_hi), np.arange(size) < PARAMETERS


def least_cost(program, values):
    lo, hi = (np.r_[values, bound[PARAMETERS:]] for bound in (program.lo, program.hi))
    rows = LinearConstraint(program.matrix, program.row_lo, program.row_hi)
    solved = milp(program.cost, constraints=rows, bounds=Bounds(lo, hi))
    return solved.fun if solved.success else np.inf


def test_each_change_costs_what_a_fresh_solve_says_and_a_refused_one_leaves_no_trace():
    answers = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        program, is_parameter = random_program(rng)
        lp, variable = presolved(program, is_parameter)
        simplex, parameters = new_simplex(lp, ROWS + 1), variable[:PARAMETERS]
        close = 1e-5 * np.abs(program.cost) @ (program.hi - program.lo)
        values = np.ones(PARAMETERS)
        cost = attempt(simplex, lp, parameters, values, np.inf, True)
        assert cost == approx(least_cost(program, values), abs=close)
        for _ in range(20):
            changed = np.where(rng.random(PARAMETERS) < 0.25, 1 - values, values)
            expected = least_cost(program, changed)
            cutoff = rng.choice([np.inf, cost + 3 * close])
            found = attempt(simplex, lp, parameters, changed, cutoff, False)
            if expected == np.inf or abs(expected - cutoff) > close:
                assert found == approx(expected if expected < cutoff else np.inf, abs=close), seed
            answers.append("kept" if found < np.inf else "dear" if expected < np.inf else "none")
            if found < np.inf:
                values, cost = changed, found
    assert min(map(answers.count, ("kept", "dear", "none"))) > 20


@pytest.mark.parametrize("slots", [1, 5])
def test_a_basis_with_no_room_gives_no_answer(slots):
    program, is_parameter = random_program(np.random.default_rng(1))
    lp, variable = presolved(program, is_parameter)
    ones = np.ones(PARAMETERS)
    assert attempt(new_simplex(lp, slots), lp, variable[:PARAMETERS], ones, np.inf, True) == np.inf
