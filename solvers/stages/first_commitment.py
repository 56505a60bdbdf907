"""The first unit commitment: a Lagrangian heuristic, with an elastic MILP behind it.

Each unit takes its best commitment at the Lagrangian prices. Where the units that are on cannot
keep a shared row, its multiplier is raised until enough others start.
"""

import math
from collections.abc import Iterator

import numpy as np

from gridclear.market.case import Flags, Floats
from gridclear.market.errors import InfeasibleError
from gridclear.solvers.feasibility.checks import check_relaxation, elastic_lp
from gridclear.solvers.feasibility.elastic_milp import (
    elastic_milp,
    overturning,
    refined_elastic_milps,
)
from gridclear.solvers.feasibility.obstacles import infeasibility_error, obstacles_in, unmet_balance
from gridclear.solvers.lagrange.ascent import DualAscent
from gridclear.solvers.lp.sqp import SolvedModel, relaxation
from gridclear.solvers.milp.model import MilpModel
from gridclear.solvers.model.names import CAP
from gridclear.solvers.model.on_off import OnOffKind, on_off_kind
from gridclear.solvers.model.subproblem import ON, POWER, RESERVE_MW, TABLES
from gridclear.solvers.model.tolerances import FEASIBLE_MW, TINY, ZERO_MW
from gridclear.solvers.stages.dispatch import offer_dispatch
from gridclear.solvers.stages.state import State
from gridclear.v1 import solve_pb2 as pb

_PARTLY_ON = 1e-6
# Where a commitment violates a row, the row's multiplier moves by this many typical prices, and
# then by ever more.
_FIRST_ADJUSTMENT = 0.02
_ADJUSTMENT_GROWTH = 2.0
_MAX_ADJUSTMENTS = 12
# Ramps and lines keep some capacity from counting, so a little more than is needed is started.
_SPARE_CAPACITY = 0.01
# A unit that is started may add less than it seemed to, so each round starts twice as much.
_MAX_FILLS = 6
_FILL_GROWTH = 2.0


def find(state: State, *, hurried: bool) -> None:
    """Only a strict time limit cuts this short, as every result needs a schedule."""
    run = state.run
    run.enter(pb.STAGE_RELAX)
    began = run.budget.seconds
    cost = run.attempt(lambda: _any_commitment(state, polished=not hurried))
    if cost is not None and hurried and not state.lagrangian.ascent.exhausted:
        run.budget.keep_back(run.budget.seconds - began)  # marginal prices may need a dispatch
        run.attempt(lambda: serve_shortage(state))


def _any_commitment(state: State, *, polished: bool) -> float:
    """Returns its cost."""
    kind, ascent = _without_oversized(state)
    shared = state.problem.shared
    mw = ascent.box_step.combined(POWER)
    duals = ascent.best.duals
    # Units that are partly on are started, as too much is easier to repair than too little.
    wanted = ascent.box_step.combined(ON)[:, kind.units] > _PARTLY_ON
    if not ascent.box_step.converged:
        wanted = _with_enough_capacity(state, kind, duals, wanted)
    for adjustment in range(_MAX_ADJUSTMENTS):
        on = np.asarray(_best_paths(state, kind, duals, wanted)[0][ON] > 0)
        if offer_dispatch(state, mw, on, pb.STAGE_RELAX, polished=polished) < math.inf:
            return state.best.cost
        problem = kind.fixed(state.problem, on[:, kind.units])
        elastic = elastic_lp(problem, mw.clip(problem.lo, problem.hi), state.run)
        rows = elastic.model.problem.shared
        direction = np.zeros(len(shared))
        for name in rows.constraints:
            direction[shared.rows_of(name)] = elastic.duals[rows.rows_of(name)]
        if not direction.any():
            break
        size = _FIRST_ADJUSTMENT * _ADJUSTMENT_GROWTH**adjustment * state.problem.price_scale
        duals = shared.padded(duals) + size * direction / max(np.abs(direction).max(), TINY)
        too_much = state.problem.unit_prices(shared.prices(direction), mw) < -ZERO_MW
        wanted = (on & ~too_much)[:, kind.units]
    for solved in _elastic_milps(state, mw):
        assert isinstance(solved.model, MilpModel)
        on = solved.model.counts(solved.solution.z) > 0
        if offer_dispatch(state, solved.mw, on, pb.STAGE_RELAX) < math.inf:
            return state.best.cost
    obstacles = list(obstacles_in(solved, kind.cause)) or unmet_balance(state.problem, solved.mw)
    raise infeasibility_error(obstacles, proven=False)


def _without_oversized(state: State) -> tuple[OnOffKind, DualAscent]:
    """The units' rules and the prices, with no start whose minimum is more than all demand.

    A tiny fraction of such a unit can set every Lagrangian price, and would then be started whole.
    """
    kind = on_off_kind(state.problem)
    assert kind
    oversized = _oversized(state, kind)
    if not oversized.any():
        return kind, state.lagrangian.ascent
    restricted = kind.restricted(np.zeros_like(oversized), ~oversized)
    if not (state.lagrangian.ascent.box_step.combined(ON)[:, kind.units] > 0)[oversized].any():
        return restricted, state.lagrangian.ascent
    guide = DualAscent(state.lagrangian.dual.with_kind(restricted), state.run, proves=False)
    guide.do_least_work()
    return restricted, guide


def _oversized(state: State, kind: OnOffKind) -> Flags:
    """By period and committable unit. It leaves out what a unit's own rules force."""
    problem = state.problem
    buyers = problem.has_account & (problem.delivery_factor > 0)
    most_demand_mw = problem.demand_mw - problem.lo[:, buyers].clip(max=0.0).sum(axis=1)
    delivered_mw = (problem.lo * (problem.delivery_factor - problem.loss_gradient(problem.lo)))[
        :, kind.units
    ]
    oversized = (delivered_mw > most_demand_mw[:, None].clip(0.0)) & ~kind.must_be_on
    if oversized.any():
        none = np.zeros_like(oversized)
        oversized &= _net_costs(state, kind.restricted(none, ~oversized), np.zeros(0)) < np.inf
    return np.asarray(oversized)


def _with_enough_capacity(state: State, kind: OnOffKind, duals: Floats, wanted: Flags) -> Flags:
    """Raises the price of each period that lacks capacity. That is far quicker than a dispatch."""
    problem = state.problem
    shared = state.problem.shared
    needed_mw = (problem.demand_mw + problem.reserve_mw) * (1 + _SPARE_CAPACITY)
    duals = shared.padded(duals)
    wanted = _best_paths(state, kind, duals, wanted)[0][ON][:, kind.units] > 0
    for adjustment in range(_MAX_ADJUSTMENTS):
        paths = state.lagrangian.dual.with_kind(kind.restricted(wanted)).solve_pricing(
            state.lagrangian.dual.pricing(duals)[0]
        )[0]
        wanted = paths[ON][:, kind.units] > 0
        # Load counts as shed once its price has passed the shortage price.
        sellers = np.where(problem.is_imbalance, paths[POWER] > 0, problem.lo >= 0)
        most_mw = np.where(sellers, kind.fixed(problem, wanted).hi, paths[POWER])
        lacking = most_mw @ problem.delivery_factor < needed_mw
        if not lacking.any():
            break
        size = _FIRST_ADJUSTMENT * _ADJUSTMENT_GROWTH**adjustment * problem.price_scale
        duals = duals + size * (shared.equality & lacking[shared.period])
    return wanted


def serve_shortage(state: State) -> None:
    """Starts more units where load is shed or reserve is short, for as long as that pays."""
    if (kind := on_off_kind(state.problem)) is None:
        return
    for fill in range(_MAX_FILLS):
        if (on := _with_more_units(state, kind, _FILL_GROWTH**fill)) is None:
            return
        before = state.best.cost
        if offer_dispatch(state, state.best.mw, on, pb.STAGE_RELAX, polished=False) >= before:
            return


def _with_more_units(state: State, kind: OnOffKind, times: float) -> Flags | None:
    """The incumbent's commitment, with enough further units for so many times its shortage.

    At the dispatch's marginal prices, no start saves more than the unit would gain by it. So the
    units that gain most for each MW come first, and None means that no start can pay.
    """
    problem = state.best.problem
    mw = state.best.mw
    before = state.best.problem.on
    short_mw = times * problem.shortage_mw(mw, state.lagrangian.duals)
    if before is None or short_mw.max() <= times * FEASIBLE_MW:
        return None
    solved = state.best.dispatch or relaxation(problem, mw, state.run)
    if solved is None:
        return None
    on = before[:, kind.units].copy()
    kind = kind.restricted(on, on | ~_oversized(state, kind))
    eager, eager_costs = _best_paths(state, kind, solved.duals, on)
    eager = eager[:, :, kind.units]
    gain = _net_costs(state, kind.restricted(on, on), solved.duals) - eager_costs
    more_mw = (eager[POWER] + eager[RESERVE_MW]) * ~on * (short_mw > FEASIBLE_MW)[:, None]
    useful = np.flatnonzero((gain > 0) & (gain < np.inf) & more_mw.any(axis=0))
    if not len(useful):
        return None
    for k in useful[np.argsort(-gain[useful] / more_mw.sum(axis=0)[useful], kind="stable")]:
        if more_mw[short_mw > FEASIBLE_MW, k].any():
            on[:, k] = eager[ON, :, k] > 0
            short_mw = short_mw - more_mw[:, k]
    after = before.copy()
    after[:, kind.units] = on
    return after


def _best_paths(
    state: State, kind: OnOffKind, duals: Floats, wanted: Flags
) -> tuple[Floats, Floats]:
    """Each unit's best path at the duals among those that are on where wanted, or else among all.

    Also the net cost of each committable unit.
    """
    pricing = state.lagrangian.dual.pricing(duals)[0]
    paths = np.ones((TABLES, *state.problem.shape))
    lower_bounds = np.zeros(state.problem.shape[1])
    kind.restricted(wanted).solve_pricing(pricing, kind.units, paths, lower_bounds)
    kind.solve_pricing(pricing, np.flatnonzero(lower_bounds == np.inf), paths, lower_bounds)
    return paths, lower_bounds[kind.units]


def _net_costs(state: State, kind: OnOffKind, duals: Floats) -> Floats:
    """Of each committable unit, on its best path at the duals; infinite if it has none."""
    paths = np.empty((TABLES, *state.problem.shape))
    lower_bounds = np.zeros(state.problem.shape[1])
    kind.solve_pricing(state.lagrangian.dual.pricing(duals)[0], kind.units, paths, lower_bounds)
    return np.asarray(lower_bounds[kind.units])


def _elastic_milps(state: State, mw: Floats) -> Iterator[SolvedModel]:
    try:
        mw = check_relaxation(
            state.problem.without(CAP, *state.problem.shared.soft), mw, state.run
        ).mw
    except InfeasibleError as error:
        yield from overturning(state.problem, mw, state.run, error)
    for _ in range(_MAX_ADJUSTMENTS if len(state.problem.lossy) else 1):
        solved = elastic_milp(state.problem, mw, state.run)
        mw = solved.mw
        yield solved
    yield from refined_elastic_milps(state.problem, mw, state.run)
