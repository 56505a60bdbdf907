"""Says why a case has no schedule, where its limits or its elastic LP show that.

An elastic (phase-one) program may violate its shared rows, and minimises that violation.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from gridclear.market.audit import valuation
from gridclear.market.case import Case, Floats
from gridclear.solvers.feasibility.obstacles import (
    infeasibility_error,
    loops,
    named,
    obstacle,
    obstacles_in,
    order_limits,
    unit_ids,
)
from gridclear.solvers.lagrange.dual import DualFunction
from gridclear.solvers.lp.backends import solve_model
from gridclear.solvers.lp.highs import HighsModel
from gridclear.solvers.lp.model import QpModel
from gridclear.solvers.lp.pieces import all_pieces, chords
from gridclear.solvers.lp.program import Program, UnsolvedError
from gridclear.solvers.lp.sqp import SolvedModel
from gridclear.solvers.milp.model import MilpModel, cut_smooth, linear_underestimator
from gridclear.solvers.model.names import BALANCE, CAP, LINES, REQUIREMENTS, RESERVE
from gridclear.solvers.model.on_off import on_off_kind
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.shared import Constraint, Rows, Shared
from gridclear.solvers.model.tolerances import ZERO_MW
from gridclear.solvers.run import Run
from gridclear.solvers.units.always_on import AlwaysOn
from gridclear.v1 import result_pb2 as pb

TANGENTS = 8  # under a curved emission
_LOSS_ROUNDS = 6  # each takes the losses to first order around the schedule of the one before
BALANCE_FIRST = 1e3  # a MW of imbalance weighs as much as so many of any other row


def check_units(case: Case, problem: Problem) -> None:
    """Refuses a case in which some unit has nowhere to run, whatever the others do."""
    empty = problem.unit_periods["first"] == problem.unit_periods["last"]
    stuck = problem.lo > problem.hi + ZERO_MW
    if any(case.units.zones_mw):
        with_zones = {r for r, zones in enumerate(case.units.zones_mw) if zones}
        zoned = np.tile([r in with_zones for r in problem.units["account"]], (len(empty), 1))
        reachable = np.bincount(all_pieces(problem, zoned).unit_period, minlength=empty.size)
        empty |= zoned & ~stuck.any(axis=0) & (reachable.reshape(empty.shape) == 0)
    obstacles = []
    for i in np.flatnonzero((empty | stuck).any(axis=0)):
        zones = empty[:, i].any()
        t = int(np.argmax((empty if zones else stuck)[:, i]))
        unit = problem.ids[i]
        distance_mw = 0.0 if zones else float(problem.lo[t, i] - problem.hi[t, i])
        min_mw, max_mw = (
            mw[problem.units["account"][i], t] for mw in valuation.order_limits_mw(case)
        )
        limits = f"its range of {min_mw:g} to {max_mw:g} MW"
        text = (
            f"prohibited zones cover all that {unit} can reach of {limits}"
            if zones
            else f"the ramp limits of {unit} leave it {distance_mw:.6g} MW away from {limits}"
        )
        cause = pb.CAUSE_ZONES if zones else pb.CAUSE_RAMPS
        obstacles.append(obstacle(cause, t, [unit], distance_mw, text))
    obstacles += [found for kind in problem.kinds for found in kind.obstacles(problem)]
    if obstacles:
        raise infeasibility_error(obstacles, proven=True)


def check_totals(problem: Problem) -> None:
    """Refuses a case with a period that no output within the orders' limits can balance."""
    lo, hi = order_limits(problem)
    # With losses the extremes are at the limits only if every further MW arrives in part.
    b_plus = np.maximum(problem.b, 0.0)
    b_minus = np.minimum(problem.b, 0.0)
    steepest = hi[:, problem.lossy] @ b_plus + lo[:, problem.lossy] @ b_minus
    monotone = (problem.delivery_factor[problem.lossy] <= 2 * steepest).sum(axis=1) == 0
    obstacles = []
    for t, (most, least) in enumerate(zip(*map(problem.surplus_mw, (hi, lo)), strict=True)):
        if monotone[t] and most < -ZERO_MW:
            firm = unit_ids(problem, hi[t] < 0)
            text = f"demand{named(' with the minimums of ', firm)} is {-most:.6g} MW"
            text += " above the capacity on offer"
            units = unit_ids(problem, hi[t] > 0) + firm
            obstacles.append(obstacle(pb.CAUSE_CAPACITY, t, units, -most, text))
        elif monotone[t] and least > ZERO_MW:
            units = unit_ids(problem, lo[t] > 0)
            text = f"the minimums{named(' of ', units)} are {least:.6g} MW above all demand"
            obstacles.append(obstacle(pb.CAUSE_MINIMUMS, t, units, -least, text))
    if obstacles:
        raise infeasibility_error(obstacles, proven=True)


def check_relaxation(problem: Problem, mw: Floats, run: Run) -> SolvedModel:
    """Refuses a case without a cap whose linear relaxation is infeasible."""
    solved = elastic_lp(problem, mw, run)
    if list(obstacles_in(solved, pb.CAUSE_UNSPECIFIED)):
        for cause, part in _ever_stricter(problem):
            solved = elastic_lp(part, mw, run)
            if obstacles := list(obstacles_in(solved, cause)):
                proven = not len(problem.lossy) or _separates(part, solved, run)
                raise infeasibility_error(obstacles, proven=proven)
    return solved


def _ever_stricter(problem: Problem) -> Iterator[tuple[pb.Cause.ValueType, Problem]]:
    """The rules come in one at a time, so the first that breaks is the cause."""
    islands = problem.without(RESERVE, REQUIREMENTS, LINES)
    matrix, demand, period = islands.shared.constraints[BALANCE].rows
    summed = sparse.csr_array((np.ones(len(period)), (period, np.arange(len(period)))))
    rows = Rows(summed @ matrix, np.asarray(summed @ demand), np.arange(problem.shape[0]))
    balance = Constraint(BALANCE, rows, equality=True)
    whole = replace(islands, shared=Shared(problem.shared.layout, [balance]))
    stateless = (AlwaysOn(kind.units) if kind.stateful else kind for kind in problem.kinds)
    kind = on_off_kind(problem)
    yield kind.cause if kind else pb.CAUSE_RAMPS, replace(whole, kinds=tuple(stateless))
    yield from ((kind.cause, whole) for kind in problem.kinds if kind.stateful)
    if len(period) > problem.shape[0]:
        yield pb.CAUSE_NETWORK, islands
    if RESERVE in problem.shared or REQUIREMENTS in problem.shared:
        yield pb.CAUSE_RESERVE, problem.without(LINES)
    if LINES in problem.shared:
        yield pb.CAUSE_NETWORK, problem


def elastic_problem(problem: Problem) -> Problem:
    """Nothing costs anything but to violate reserve or the cap. The model adds the balance."""
    blocks = [
        replace(block, violation_price=1.0) if name in (RESERVE, REQUIREMENTS, CAP) else block
        for name, block in problem.shared.constraints.items()
        if name not in problem.shared.soft
    ]
    free = problem.without_costs(0.0)
    return replace(free, shared=Shared(problem.shared.layout, blocks))


def elastic_lp(problem: Problem, mw: Floats, run: Run) -> SolvedModel:
    """The linear program that violates the shared rows by as little as it can."""
    elastic = elastic_problem(problem)
    discrete = problem.discrete.any()
    whole = np.tile(problem.complementary | discrete, (len(mw), 1))
    pieces = all_pieces(elastic, whole).joined(chords(elastic, ~whole))
    # Committable units may be partly on.
    kind, pieces = (
        (MilpModel, linear_underestimator(elastic, cut_smooth(pieces, TANGENTS)))
        if discrete
        else (QpModel, pieces)
    )
    for _ in range(_LOSS_ROUNDS if len(problem.lossy) else 1):
        model = kind(elastic, pieces, mw, violation_price=BALANCE_FIRST)
        if (solution := solve_model(model, run)) is None:
            if LINES not in problem.shared:
                raise UnsolvedError("the LP solver found no way to relax the case")
            raise infeasibility_error(list(_overloaded_loops(elastic, run)), proven=True)
        mw = model.schedule(solution.z)
    assert solution
    return SolvedModel(model, solution, mw)


def _overloaded_loops(problem: Problem, run: Run) -> Iterator[pb.Obstacle]:
    """The limits that no power at the buses can keep: those with a price in the least overload."""
    matrix, demand, _ = problem.shared.constraints[LINES].rows
    matrix = matrix[:, np.unique(matrix.indices)]
    rows, injections = matrix.shape
    overload = np.append(np.zeros(injections), np.ones(rows))
    program = Program(
        cost=overload,
        lo=np.where(overload, 0.0, -np.inf),
        hi=np.full(len(overload), np.inf),
        matrix=sparse.csc_array(sparse.hstack([matrix, sparse.eye_array(rows)])),
        row_lo=demand,
        row_hi=np.full(rows, np.inf),
    )
    solution = HighsModel(program, run).solve()
    assert solution is not None, "an overload of any size is allowed"
    yield from loops(problem.shared.constraints[LINES].binding(solution.duals.round(9)))


def _separates(problem: Problem, solved: SolvedModel, run: Run) -> bool:
    """Whether the duals prove infeasibility under the true losses: at no cost, a bound above 0."""
    dual = DualFunction(problem.without_costs(0.0), solved.mw, run)
    return dual.evaluate(solved.duals).lower_bound > ZERO_MW * BALANCE_FIRST
