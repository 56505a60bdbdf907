"""Says why a case has no schedule, or finds one where the search could not."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from gridclear.market import valuation
from gridclear.market.case import Case, Flags, Floats
from gridclear.market.errors import InfeasibleError
from gridclear.solvers.model.names import BALANCE, CAP, RESERVE
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.run import Run
from gridclear.solvers.model.tolerances import DUST_MW
from gridclear.solvers.programs.formulation import Formulation
from gridclear.solvers.programs.highs import Simplex
from gridclear.solvers.programs.linear import solve_linear
from gridclear.solvers.programs.pieces import end_to_end, whole_cells
from gridclear.solvers.programs.program import Program, Solution, UnsolvedError
from gridclear.solvers.proof.dual import Dual
from gridclear.v1 import result_pb2 as pb

_MOST_NODES = 5_000
_NAMED = 8
_LOSS_ROUNDS = 6  # each takes the losses to first order around the schedule of the one before
_BALANCE_FIRST = 1e3  # a MW of imbalance weighs as much as so many of any other row


def refusal(obstacles: list[pb.Obstacle], *, proven: bool) -> InfeasibleError:
    return InfeasibleError(pb.Infeasibility(proven=proven, obstacles=obstacles))


def check_units(case: Case, problem: Problem) -> None:
    """Refuses a case in which some unit has nowhere to run, whatever the others do."""
    empty = problem.cells["first"] == problem.cells["last"]
    stuck = problem.lo > problem.hi + DUST_MW
    if any(case.units.zones_mw):
        zoned = np.tile(
            [r >= 0 and bool(case.units.zones_mw[r]) for r in problem.units["row"]], (len(empty), 1)
        )
        reachable = np.bincount(whole_cells(problem, zoned).cell, minlength=empty.size)
        empty |= zoned & ~stuck.any(axis=0) & (reachable.reshape(empty.shape) == 0)
    obstacles = []
    for i in np.flatnonzero((empty | stuck).any(axis=0)):
        zones = empty[:, i].any()
        t, unit = int(np.argmax((empty if zones else stuck)[:, i])), problem.ids[i]
        miss_mw = 0.0 if zones else float(problem.lo[t, i] - problem.hi[t, i])
        min_mw, max_mw = (mw[problem.units["row"][i], t] for mw in valuation.order_limits_mw(case))
        limits = f"its range of {min_mw:g} to {max_mw:g} MW"
        text = (
            f"prohibited zones cover all that {unit} can reach of {limits}"
            if zones
            else f"the ramp limits of {unit} leave it {miss_mw:.6g} MW away from {limits}"
        )
        cause = pb.CAUSE_ZONES if zones else pb.CAUSE_RAMPS
        obstacles.append(_obstacle(cause, t, [unit], miss_mw, text))
    if obstacles:
        raise refusal(obstacles, proven=True)


def check_totals(problem: Problem) -> None:
    """Refuses a case with a period that no output within the orders' limits can balance."""
    lo, hi = _order_limits(problem)
    # With losses the extremes are at the limits only if every further MW arrives in part.
    b_plus, b_minus = np.maximum(problem.b, 0.0), np.minimum(problem.b, 0.0)
    steepest = hi[:, problem.lossy] @ b_plus + lo[:, problem.lossy] @ b_minus
    monotone = (problem.share[problem.lossy] <= 2 * steepest).sum(axis=1) == 0
    obstacles = []
    for t, (most, least) in enumerate(zip(*map(problem.surplus_mw, (hi, lo)), strict=True)):
        if monotone[t] and most < -DUST_MW:
            firm = _ids(problem, hi[t] < 0)
            text = f"demand{_listed(' with the minimums of ', firm)} is {-most:.6g} MW"
            text += " above the capacity on offer"
            units = _ids(problem, hi[t] > 0) + firm
            obstacles.append(_obstacle(pb.CAUSE_CAPACITY, t, units, -most, text))
        elif monotone[t] and least > DUST_MW:
            units = _ids(problem, lo[t] > 0)
            text = f"the minimums{_listed(' of ', units)} are {least:.6g} MW above all demand"
            obstacles.append(_obstacle(pb.CAUSE_MINIMUMS, t, units, -least, text))
    if obstacles:
        raise refusal(obstacles, proven=True)


def feasible_start(problem: Problem, mw: Floats, run: Run) -> Floats:
    """A schedule that meets all but the cap, with losses to first order; else `InfeasibleError`.

    Ramps, reserve and zones come in one at a time, so the first that breaks is the cause.
    """
    check_totals(problem)
    problem = problem.without(CAP, *problem.shared.soft)
    pieces = end_to_end(problem, np.ones(problem.shape, dtype=bool))
    unreserved = problem.without(RESERVE)
    for cause, part in ((pb.CAUSE_RAMPS, unreserved), (pb.CAUSE_RESERVE, problem)):
        for _ in range(_LOSS_ROUNDS if len(problem.lossy) else 1):
            model = Formulation(part, pieces, mw)
            if (solution := solve_linear(_elastic(model, _BALANCE_FIRST), run)) is None:
                raise UnsolvedError("the LP solver found no way to relax the case")
            mw = model.schedule(solution.z)
        assert solution
        if obstacles := list(_misses(part, cause, model, solution)):
            raise refusal(
                obstacles,
                proven=not len(problem.lossy)
                or _separates(part, mw, model.multipliers(solution), run),
            )
    return _outside_zones(problem, model, run) if problem.gaps().any() else mw


def _elastic(model: Formulation, balance_weight: float) -> Program:
    """Minimises what the shared rows miss, then what they exceed, in columns at the end."""
    program, shared = model.program, model.problem.shared
    eye = sparse.eye_array(len(program.row_lo), format="csc")[:, model.first_shared :]
    weight = np.where(shared.equality, balance_weight, 1.0)
    # Where either would do, a shortfall is the plainer account.
    cost = np.append(weight, 2 * weight)
    free = replace(program, cost=np.zeros(len(program.cost)), hessian=None)
    return free.with_columns(cost, 0 * cost, np.inf + cost, sparse.hstack([eye, -eye]))


def _misses(
    problem: Problem, cause: pb.Cause.ValueType, model: Formulation, solution: Solution
) -> Iterator[pb.Obstacle]:
    mw, (lo, hi), shared = model.schedule(solution.z), _order_limits(problem), problem.shared
    missing, beyond = solution.z[len(model.program.cost) :][: 2 * len(shared)].reshape(2, -1)
    short, excess, reserve = (
        np.bincount(shared.period[shared.rows_of(name)], misses[shared.rows_of(name)], len(mw))
        for name, misses in ((BALANCE, missing), (BALANCE, beyond), (RESERVE, missing))
    )
    for t in np.flatnonzero(np.maximum(np.maximum(short, excess), reserve) > DUST_MW).tolist():
        miss_mw = float(short[t] - excess[t])
        if abs(miss_mw) <= DUST_MW:
            units = _ids(problem, problem.cells["reserve_limit"][t] > 0)
            text = f"reserve is {reserve[t]:.6g} MW short of {problem.reserve_mw[t]:g} MW"
            kind = cause if cause == pb.CAUSE_ZONES else pb.CAUSE_RESERVE
            text += " once the prohibited zones are kept" * (cause == pb.CAUSE_ZONES)
            yield _obstacle(kind, t, units, float(reserve[t]), text)
            continue
        held = np.abs((hi if miss_mw > 0 else lo)[t] - mw[t]) > DUST_MW
        limits, kind = "ramp limits", pb.CAUSE_RAMPS
        if cause == pb.CAUSE_ZONES:
            held, limits, kind = problem.gaps().any(axis=0), "prohibited zones", cause
        units, side = _ids(problem, held), "short of" if miss_mw > 0 else "above"
        text = (
            f"the {limits}{_listed(' of ', units)} leave supply {abs(miss_mw):.6g} MW {side} demand"
        )
        yield _obstacle(kind, t, units, miss_mw, text)


def _outside_zones(problem: Problem, model: Formulation, run: Run) -> Floats:
    """Adds a binary for each zone, which picks the side that its unit runs on."""
    cell, s = whole_cells(problem, problem.gaps())
    gap = np.flatnonzero((cell[1:] == cell[:-1]) & (s["lo"][1:] > s["hi"][:-1]))
    cell, base_mw, size = cell[gap], model.sketch.base_mw.ravel()[cell[gap]], len(gap)
    from_mw, to_mw = s["hi"][gap] - base_mw, s["lo"][gap + 1] - base_mw
    program = _elastic(model, 1.0)
    columns = np.arange(len(model.start))
    shape = (model.sketch.base_mw.size, len(program.cost))
    rise = sparse.csr_array((np.ones(len(columns)), (model.pieces.cell, columns)), shape)[cell]
    above = sparse.diags_array(problem.hi.ravel()[cell] - base_mw - from_mw)
    lowest_mw = problem.lo.ravel()[cell] - base_mw
    rows = sparse.block_array([[rise, -above], [-rise, sparse.diags_array(to_mw - lowest_mw)]])
    binaries = sparse.csc_array((len(program.row_lo), size))
    program = program.with_columns(np.zeros(size), np.zeros(size), np.ones(size), binaries)
    milp = Simplex(program, run, integer=np.arange(len(program.cost)) >= shape[1])
    milp.add_rows(rows, np.full(2 * size, -np.inf), np.append(from_mw, -lowest_mw))
    milp.set_options(mip_max_nodes=_MOST_NODES, mip_abs_gap=DUST_MW)
    try:
        solution = milp.solve()
    except UnsolvedError:
        raise refusal([], proven=False) from None
    if solution is None:
        units = _zoned(problem)
        text = f"the ramps{_listed(' of ', units)} cannot cross the prohibited zones in their way"
        raise refusal([pb.Obstacle(cause=pb.CAUSE_ZONES, units=units, message=text)], proven=True)
    obstacles = list(_misses(problem, pb.CAUSE_ZONES, model, solution))
    if obstacles and not len(problem.lossy):
        raise refusal(obstacles, proven=milp.highs.getInfo().mip_dual_bound > DUST_MW)
    return model.schedule(solution.z)


def unmet_balance(problem: Problem, mw: Floats) -> list[pb.Obstacle]:
    """What the best attempt still misses, when nothing is proven."""
    units = _zoned(problem)
    cause = pb.CAUSE_ZONES if units else pb.CAUSE_UNSPECIFIED
    zones = _listed(", given the prohibited zones of ", units)
    return [
        _obstacle(
            cause, t, units, -miss, f"the best attempt is {abs(miss):.6g} MW off balance{zones}"
        )
        for t, miss in enumerate(problem.surplus_mw(mw).tolist())
        if abs(miss) > DUST_MW
    ]


def cap_refusal(problem: Problem, cleanest: Floats, *, proven: bool) -> InfeasibleError:
    emitted = problem.rates(cleanest)[1] * problem.hours
    least, cap = float(emitted.sum()), problem.emission_cap * problem.hours
    text = (
        f"the cleanest schedule emits {least:.8g}, which is {least - cap:.6g} over the emission cap"
    )
    units = _ids(problem, (emitted != 0).sum(axis=0) > 0)
    obstacle = pb.Obstacle(cause=pb.CAUSE_CAP, units=units, shortfall_mw=least - cap, message=text)
    return refusal([obstacle], proven=proven)


def _separates(problem: Problem, mw: Floats, duals: Floats, run: Run) -> bool:
    """Whether the duals prove infeasibility under the true losses: at no cost, a bound above 0."""
    return Dual(problem.without_costs(0.0), mw, run).respond(duals).floor > DUST_MW


def _order_limits(problem: Problem) -> tuple[Floats, Floats]:
    s, cells = problem.segments, problem.cells
    return s["lo"][cells["first"]], s["hi"][cells["last"] - 1]


def _ids(problem: Problem, chosen: Flags) -> list[str]:
    return [problem.ids[i] for i in np.flatnonzero(chosen & (problem.units["row"] >= 0))]


def _zoned(problem: Problem) -> list[str]:
    return _ids(problem, problem.gaps().sum(axis=0) > 0)


def _listed(lead: str, units: list[str]) -> str:
    more = f" and {len(units) - _NAMED} more" if len(units) > _NAMED else ""
    return f"{lead}{', '.join(units[:_NAMED])}{more}" if units else ""


def _obstacle(
    cause: pb.Cause.ValueType, t: int, units: list[str], shortfall_mw: float, text: str
) -> pb.Obstacle:
    message = f"period {t + 1}: {text}"
    return pb.Obstacle(
        cause=cause, period=t + 1, units=units, shortfall_mw=shortfall_mw, message=message
    )
