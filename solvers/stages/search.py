"""The stages that found the BF-DE populations and evolve them."""

from collections.abc import Callable

from gridclear.market.case import Floats
from gridclear.solvers.bfde import evolution
from gridclear.solvers.bfde.populations import Populations
from gridclear.solvers.bfde.setting import Setting
from gridclear.solvers.lagrange.iterate import cap_scale
from gridclear.solvers.model.subproblem import POWER
from gridclear.solvers.stages.commitment import core_around_best
from gridclear.solvers.stages.dispatch import polish_from
from gridclear.solvers.stages.state import State
from gridclear.v1 import solve_pb2 as pb

_WATCHED_LOADING = 0.8  # the search carries the flows of the lines that come this near their limit
_OTHER_COMMITMENTS = 8
_MIN_CAP_PRICE = 1e-3  # relative to its scale: the search can raise a price, but not from 0


def start_from_relaxation(state: State, *, polish_gap: float, kept_gap: float) -> Floats:
    """Offers the Lagrangian relaxation's schedule, repaired, and returns the search's start.

    That is the incumbent if it has just improved or its gap is within `kept_gap`.
    """
    best = state.best
    before = best.mw
    state.run.enter(pb.STAGE_SEARCH)
    relaxed_mw = state.lagrangian.combined(POWER)
    mw = best.repairer.repair(relaxed_mw)
    mw = state.lagrangian.dual.project(relaxed_mw) if mw is None else mw
    if not best.offer(mw, pb.STAGE_RELAX) and state.run.progress.gap > polish_gap:
        # Under tight reserve or a cap, SQP repairs it far sooner than the search does.
        polish_from(state, [mw], state.lagrangian.duals)
    return best.mw if best.mw is not before or state.run.progress.gap <= kept_gap else mw


def populate(state: State, mw: Floats, *, at_random: bool, switches: bool) -> None:
    setting = setting_of(state, switches=switches)
    state.search.populations = Populations(setting, mw, state.run, at_random=at_random)


def setting_of(state: State, *, switches: bool) -> Setting:
    """Around the incumbent. It also begins the search."""
    run = state.run
    run.load([evolution.evolve])
    run.enter(pb.STAGE_SEARCH)
    problem = state.best.problem
    point = state.lagrangian.ascent.best
    if problem.shared.has_lazy_rows:
        for near in (state.best.mw, state.lagrangian.combined(POWER)):
            problem.shared.separate(problem.totals_of(near, 0 * near), _WATCHED_LOADING)
    least_cap_price = _MIN_CAP_PRICE * cap_scale(problem) if problem.capped else 0.0
    found = state.search.commitments
    core = found.core if found else core_around_best(state) if switches else None
    others = found.best(_OTHER_COMMITMENTS) if found else ()
    prices = problem.shared.prices(point.duals)
    return Setting(problem, prices, point.mw, state.best.mw, least_cap_price, core, others)


def has_spent_its_work(state: State) -> bool:
    options = state.run.options
    limited = options.HasField("max_evaluations")
    return limited and state.run.progress.evaluations >= options.max_evaluations


def evolve(state: State, may_stall: Callable[[State], bool] | None) -> None:
    """Until the gap closes, a limit is reached, or the search stalls where it may."""
    run = state.run
    search = state.search
    populations = search.populations
    assert populations
    search.stop_reason = pb.STOP_REASON_TIME_LIMIT  # unless a generation finds another reason

    def generation() -> bool:
        if populations.rows_seen < len(state.problem.shared):
            populations.follow_rows()
        if not populations.colonies:
            return True
        populations.generation(search.executor)
        problem, mw = populations.best()
        state.best.offer_from_search(problem, populations.record_cost, mw)
        if run.options.HasField("max_evaluations"):
            if has_spent_its_work(state):
                search.stop_reason = pb.STOP_REASON_WORK_LIMIT
        elif populations.stalled and may_stall and may_stall(state):
            search.stop_reason = pb.STOP_REASON_STALLED
        return run.progress.gap_closed or search.stop_reason != pb.STOP_REASON_TIME_LIMIT

    run.enter(pb.STAGE_SEARCH)
    run.repeat(generation)
