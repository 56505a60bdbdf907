"""The stage that searches for a better unit commitment, and dispatches the best that it finds."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from gridclear.market.case import Flags
from gridclear.solvers.commitment.evolution import KERNELS
from gridclear.solvers.commitment.populations import CommitmentPopulations, Scale, Task
from gridclear.solvers.commitment.space import Guidance, build_space
from gridclear.solvers.model.on_off import on_off_kind
from gridclear.solvers.model.subproblem import POWER
from gridclear.solvers.stages.dispatch import offer_dispatch
from gridclear.solvers.stages.state import State
from gridclear.solvers.units.committable import Committable
from gridclear.v1 import solve_pb2 as pb

# The search may change the states whose reduced costs are lowest, at first so many. Those of a unit
# whose ramps never bind count less, as they add no rows to its program.
_FIRST_STATES = 2_500.0
_WITHOUT_RAMPS = 0.25
_GROWTH = 1.5  # once every island's population has been eliminated twice
_MIN_STATES = 100  # a program that is too large is halved, down to this
_EXACT_SHARE = 0.1  # of the gap: higher reduced costs need not be exact
# The least gap that the search reckons with, relative to the cost. Where costs are not convex,
# its program lies under them, and may even lie under the bound.
_LEAST_GAP = 1e-6
_LEAST_NON_CONVEX_GAP = 1e-3
# A dispatch holds up the search. So it waits for this share of the gap to be gained, or else for
# one generation for so many unit-periods.
_LARGE_GAIN = 0.5
_SIZE_PER_WAIT = 2_000
_WORK_PER_EVALUATION = 2  # of one unit's cost in BF-DE, by their time


def suits(state: State) -> bool:
    return isinstance(on_off_kind(state.problem), Committable)


def evolve(state: State, has_stalled: Callable[[State], bool], budget_share: float = 1.0) -> None:
    """Until the gap closes, it stalls, or it has used its share of a limit on evaluations."""
    run = state.run
    search = state.search
    run.load(KERNELS)
    run.enter(pb.STAGE_SEARCH)

    def generation() -> bool:
        if (populations := _in_a_fitting_space(state)) is None:
            return True
        populations.generation(partial(_run_all, state))
        _count(state, populations, 1)
        waited = populations.generations - search.dispatched_at
        gain = search.dispatched_cost - populations.cost
        if gain > _LARGE_GAIN * populations.gap or waited > state.problem.size // _SIZE_PER_WAIT:
            _dispatch(state)
        if run.options.HasField("max_evaluations"):
            if run.progress.evaluations >= budget_share * run.options.max_evaluations:
                search.stop_reason = pb.STOP_REASON_WORK_LIMIT
                return True
            return run.progress.gap_closed
        return run.progress.gap_closed or has_stalled(state)

    run.repeat(generation)
    run.once(partial(_dispatch, state))


def evolve_beside(state: State, work: Callable[[State], None]) -> None:
    """Does work that needs one thread. Under a time limit, the search goes on with the others."""
    if (populations := state.search.commitments) is None:
        work(state)
        return

    def run_all(tasks: list[Task]) -> None:
        pool = state.search.threads if state.run.threads > len(tasks) else None
        list((pool.map if pool else map)(lambda task: task(), tasks))

    done = state.run.beside(partial(work, state), partial(populations.generation, run_all))
    _count(state, populations, done)
    if done and not state.run.progress.gap_closed:
        state.run.once(partial(_dispatch, state))


def _run_all(state: State, tasks: list[Task]) -> None:
    """A population's simplex is too large to send to a cluster, so these stay on local threads."""
    if pool := state.search.threads:
        state.run.budget.gather([pool.submit(task) for task in tasks])
        return
    for task in tasks:
        state.run.check()
        task()


def _count(state: State, populations: CommitmentPopulations, generations: int) -> None:
    progress = state.run.progress
    work = generations * populations.work * len(populations.members)
    progress.generations += generations
    progress.evaluations += math.ceil(work / _WORK_PER_EVALUATION / state.problem.size)
    progress.report()


def _dispatch(state: State) -> None:
    search = state.search
    if search.commitments and search.commitments.cost < search.dispatched_cost:
        [on] = search.commitments.best(1)
        offer_dispatch(state, state.best.mw, on, pb.STAGE_SEARCH, polished=False)
        search.dispatched_cost = search.commitments.cost
        search.dispatched_at = search.commitments.generations


def _in_a_fitting_space(state: State) -> CommitmentPopulations | None:
    """The populations, founded anew if their space lacks rows, or is too large or too small."""
    search = state.search
    before = search.commitments
    if before is None:
        search.states = _FIRST_STATES
    elif before.has_failed:
        search.states = min(search.states, before.states) / 2
    elif before.is_exhausted and search.has_more_states:
        search.states *= _GROWTH
    elif before.rows == len(state.problem.shared):
        return before
    if search.states < _MIN_STATES:
        return None
    _dispatch(state)
    search.commitments = _founded(state, before.generations if before else 0)
    search.dispatched_cost = math.inf
    return search.commitments


def _founded(state: State, generations: int) -> CommitmentPopulations | None:
    problem = state.problem
    lagrangian = state.lagrangian
    kind = on_off_kind(problem)
    on = state.best.problem.on
    assert kind and on is not None
    lower_bound = lagrangian.ascent.best.lower_bound
    gap = state.best.cost - lower_bound
    free = _free_states(state, on[:, kind.units], gap)
    if not free.any():
        return None
    pricing = lagrangian.dual.pricing(lagrangian.duals)[0]
    guidance = Guidance(lagrangian.duals, pricing, lagrangian.combined(POWER), _EXACT_SHARE * gap)
    space, units = build_space(problem, guidance, state.best.mw, on[:, kind.units], free, state.run)
    least_gap = _LEAST_GAP if problem.convex.all() else _LEAST_NON_CONVEX_GAP
    scale = Scale(lower_bound, gap, least_gap * state.run.progress.gap_scale)
    return CommitmentPopulations(
        space, units, on, scale, len(problem.shared), state.run, generations
    )


def _free_states(state: State, on: Flags, gap: float) -> Flags:
    problem = state.problem
    flip_costs = np.where(on, *state.lagrangian.milp.reduced_costs(_EXACT_SHARE * gap))
    limits = problem.unit_periods[:, problem.discrete]
    has_ramps = np.minimum(limits["up"], limits["down"]) < limits["hi"] - limits["lo"]
    ranked = np.argsort(flip_costs, axis=None, kind="stable")
    counted = np.where(has_ramps, 1.0, _WITHOUT_RAMPS).ravel()[ranked].cumsum()
    last = ranked[min(np.searchsorted(counted, state.search.states), len(ranked) - 1)]
    threshold = flip_costs.ravel()[last]
    state.search.has_more_states = threshold < gap and last != ranked[-1]
    return np.asarray(flip_costs <= min(threshold, gap))
