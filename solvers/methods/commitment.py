"""The stages that choose which units run: a first pattern from the prices, then better ones."""

import math
from collections.abc import Iterator

import numpy as np

from gridclear.market.case import Flags, Floats
from gridclear.market.errors import InfeasibleError
from gridclear.solvers.methods.proving import adopt, can_prove, is_small, to_beat
from gridclear.solvers.methods.stages import State
from gridclear.solvers.model.names import CAP
from gridclear.solvers.model.paths import ON, POWER, TABLES
from gridclear.solvers.model.tolerances import DUST_MW, FEASIBLE_MW, TINY
from gridclear.solvers.programs.branch_and_cut import Limits
from gridclear.solvers.programs.descent import Step
from gridclear.solvers.programs.mixed import Mixed
from gridclear.solvers.proof.branching import Scope
from gridclear.solvers.proof.dive import Dive
from gridclear.solvers.schedules.deciding import by_branching, ever_closer, in_doubt
from gridclear.solvers.schedules.infeasibility import check_relaxation, least_miss
from gridclear.solvers.schedules.obstacles import misses, refusal, unmet_balance
from gridclear.solvers.units.stoppable import Stoppable, stoppable_of
from gridclear.v1 import solve_pb2 as pb
from gridclear.v1.result_pb2 import CAUSE_COMMITMENT

# For each dive, the share of the whole cost that counts as cheap at first.
_CHEAP, _ONE_DIVE_CELLS = (1e-5, 3e-5, 3e-6), 40_000
# A window frees so many states, and more in each lap, and the blocks this near their price.
_WINDOW_HOURS, _WINDOW_STATES, _WINDOW_MARGIN, _MOST_LAPS = 8, 250, 0.15, 4
_WINDOW_NODES, _WINDOW_GAP = 30, 0.02  # the second as a share of the gap that is left
_GOOD_GAP = 3e-4  # below it, windows gain too little to spend time that nobody offered
_PARTLY_ON = 1e-6
# Where a pattern misses a row, that row's price moves by this share of a typical one, and then by
# ever more.
_FIRST_NUDGE, _NUDGE_GROWTH, _MOST_NUDGES = 0.02, 2.0, 12
_MOST_FILLS = 3  # a unit that is started may add less than its size, or in the wrong place


def first_pattern(s: State, until: float) -> None:
    """Only a strict time limit cuts this short: every result needs a schedule."""
    kind = stoppable_of(s.problem)
    assert kind
    s.run.enter(pb.STAGE_RELAX)
    if s.run.within_limit(lambda: _any_pattern(s, kind)) and s.run.timed and not s.ascent.finished:
        s.run.within_limit(lambda: _serve_more(s, kind))


def _serve_more(s: State, kind: Stoppable) -> None:
    """Prices that are far from settled start too few units. The cheapest others fill the gaps."""
    problem, shared = s.problem, s.problem.shared
    cost_a_mw = problem.rates(problem.hi)[0].sum(axis=0) / np.maximum(
        problem.hi.sum(axis=0), DUST_MW
    )
    for _ in range(_MOST_FILLS):
        mw, before = s.best.mw, s.best.problem.on
        short_mw = mw[:, problem.last_resort].clip(0.0).sum(axis=1)
        short_mw += (problem.reserve_mw - s.best.problem.held_reserve_mw(mw).sum(axis=1)).clip(0.0)
        if before is None or short_mw.max() <= FEASIBLE_MW:
            return
        pull = problem.steepest * shared.equality * (short_mw > FEASIBLE_MW)[shared.period]
        duals = shared.padded(s.ascent.best.duals) + pull
        eager, on = _pattern(s, kind, duals, before[:, kind.units]), before.copy()
        for i in np.argsort(cost_a_mw, kind="stable").tolist():
            more_mw = problem.hi[:, i] * (eager[:, i] & ~before[:, i])
            if more_mw[short_mw > FEASIBLE_MW].any():
                on[:, i], short_mw = eager[:, i], short_mw - more_mw
        adopt(s, mw, on, pb.STAGE_RELAX)
        if s.best.mw is mw or (on == before).all():
            return


def _any_pattern(s: State, kind: Stoppable) -> None:
    mw, duals = s.ascent.mixed(POWER), s.ascent.best.duals
    # Units that the mix has partly on are started, as too much is easier to mend than too little.
    wanted = s.ascent.mixed(ON)[:, kind.units] > _PARTLY_ON
    for nudge in range(_MOST_NUDGES):
        on = _pattern(s, kind, duals, wanted)
        adopt(s, mw, on, pb.STAGE_RELAX)
        if s.best.cost < math.inf:
            return
        problem = kind.settled(s.problem, on[:, kind.units])
        step = least_miss(problem, mw.clip(problem.lo, problem.hi), s.run)
        pull = np.zeros(len(s.problem.shared))
        for name in step.model.problem.shared.constraints:
            pull[s.problem.shared.rows_of(name)] = step.duals[
                step.model.problem.shared.rows_of(name)
            ]
        if not pull.any():
            break
        size = _FIRST_NUDGE * _NUDGE_GROWTH**nudge * s.problem.price_scale
        duals = s.problem.shared.padded(duals) + size * pull / max(np.abs(pull).max(), TINY)
        too_much = s.problem.cell_prices(s.problem.shared.prices(pull), mw) < -DUST_MW
        wanted = (on & ~too_much)[:, kind.units]
    _by_branching(s, mw)


def _pattern(s: State, kind: Stoppable, duals: Floats, wanted: Flags) -> Flags:
    """Each unit's best at the duals among those that are on where wanted, or else among all."""
    market, units = s.dual.market(duals)[0], kind.fleet.rules["unit"]
    paths, floors = np.ones((TABLES, *s.problem.shape)), np.zeros(s.problem.shape[1])
    kind.held(wanted).best_paths(market, units, paths, floors)
    kind.best_paths(market, np.flatnonzero(floors == np.inf), paths, floors)
    return np.asarray(paths[ON] > 0)


def _attempts(s: State, mw: Floats) -> Iterator[Step]:
    try:
        mw = check_relaxation(s.problem.without(CAP, *s.problem.shared.soft), mw, s.run).mw
    except InfeasibleError as refused:
        yield from in_doubt(s.problem, mw, s.run, refused)
    for _ in range(_MOST_NUDGES if len(s.problem.lossy) else 1):
        step = by_branching(s.problem, mw, s.run)
        mw = step.mw
        yield step
    yield from ever_closer(s.problem, mw, s.run)


def _by_branching(s: State, mw: Floats) -> None:
    for step in _attempts(s, mw):
        assert isinstance(step.model, Mixed)
        mw = step.mw
        adopt(s, mw, step.model.counts(step.solution.z) > 0, pb.STAGE_RELAX)
        if s.best.cost < math.inf:
            return
    raise refusal(
        list(misses(step, CAUSE_COMMITMENT)) or unmet_balance(s.problem, mw), proven=False
    )


def dive(s: State, until: float) -> None:
    """Dives through the dual's mix: once, or more often where branching would not follow."""
    kind, run = stoppable_of(s.problem), s.run
    assert kind
    if s.from_random or not s.ascent.master or not run.parameters.get("branching", 1):
        return
    run.enter(pb.STAGE_SEARCH)
    for cheap in _CHEAP[: 1 if can_prove(s) or s.problem.cells.size > _ONE_DIVE_CELLS else None]:
        if not run.gap_closed:
            _dive(s, Dive(s.ascent, kind, cheap), until)


def _dive(s: State, diver: Dive, until: float) -> None:
    run = s.run

    def step() -> bool:
        return diver.step() or diver.value - run.floor <= run.gap_tolerance * abs(diver.value)

    def take() -> bool:
        # With valve points a mix costs less than any schedule, so only its patterns compare.
        if diver.value < s.best.cost:
            adopt(s, diver.mw, diver.on, pb.STAGE_SEARCH)
        return True

    try:
        run.repeat(step, until)
    finally:
        diver.end()
    run.repeat(take)


def search_windows(s: State, until: float) -> None:
    """Branches on the cheapest changes of state in a few periods at a time."""
    run, periods = s.run, s.problem.shape[0]
    if not s.problem.convex.all() and s.islands:
        return  # straight lines under its costs would mislead the choice
    if run.gap_closed or (can_prove(s) and is_small(s)) or not run.parameters.get("branching", 1):
        return
    length = max(round(_WINDOW_HOURS / s.problem.hours), 2)
    windows = [slice(first, first + length) for first in range(0, periods, length // 2)]
    laps = range(1, _MOST_LAPS + 1 if run.timed and not can_prove(s) else 2)
    plan = ((lap, window) for lap in laps for window in windows)
    margin = _WINDOW_MARGIN * s.problem.price_scale

    def step() -> bool:
        lap, window = next(plan, (0, slice(0)))
        if not lap:
            return True
        best = to_beat(s)
        scope = Scope(
            s.branching.regret_that_frees(best, window, lap * _WINDOW_STATES), window, margin
        )
        limits = Limits(_WINDOW_GAP * (best.cost - run.floor), lap * _WINDOW_NODES)
        found = s.branching.solve(best, scope, limits)
        if found.mw is not None and np.any(found.on != best.on):
            adopt(s, found.mw, found.on, pb.STAGE_SEARCH)
        return run.gap_closed

    run.enter(pb.STAGE_SEARCH)
    if run.timed or run.gap > _GOOD_GAP:
        run.repeat(step, until)
