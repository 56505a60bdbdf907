"""The stage that searches for a better unit commitment, and dispatches the best that it finds."""

import math
from collections.abc import Callable
from functools import partial

from gridclear.solvers.bfde.core import EXACT_SHARE, Core, core_of
from gridclear.solvers.commitment.evolution import KERNELS
from gridclear.solvers.commitment.populations import CommitmentPopulations, Scale, Task
from gridclear.solvers.commitment.space import build_space
from gridclear.solvers.model.on_off import on_off_kind
from gridclear.solvers.model.subproblem import POWER
from gridclear.solvers.stages.dispatch import offer_dispatch
from gridclear.solvers.stages.state import State
from gridclear.solvers.units.committable import Committable
from gridclear.v1 import solve_pb2 as pb

_FIRST_STATES = 2_500.0  # in the core
_GROWTH = 1.5  # once every island's population has been eliminated twice
_MIN_STATES = 100  # a program that is too large is halved, down to this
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


def evolve(
    state: State, is_over: Callable[[State], bool] = lambda state: False, share: float = 1.0
) -> None:
    """Until the gap closes or it `is_over`. Of a limit on evaluations, it uses this `share`."""
    run = state.run
    search = state.search
    run.load(KERNELS)
    run.enter(pb.STAGE_SEARCH)

    def generation() -> bool:
        if (populations := _in_a_fitting_space(state)) is None:
            return True
        populations.generation(partial(_run_all, state))
        _count(state, populations, 1)
        waited = populations.gains.age - search.dispatched_at
        gain = search.dispatched_cost - populations.cost
        if gain > _LARGE_GAIN * populations.gap or waited > state.problem.size // _SIZE_PER_WAIT:
            _dispatch(state)
        if run.options.HasField("max_evaluations"):
            if run.progress.evaluations >= share * run.options.max_evaluations:
                search.stop_reason = pb.STOP_REASON_WORK_LIMIT
                return True
            if share == 1:  # no later stage would use the rest
                return run.progress.gap_closed
        return run.progress.gap_closed or is_over(state)

    run.repeat(generation)
    run.once(partial(_dispatch, state))


def evolve_beside(state: State, work: Callable[[State], object]) -> None:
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
        [rows] = search.commitments.best(1)
        on = search.commitments.core.with_rows(rows).on
        offer_dispatch(state, state.best.mw, on, pb.STAGE_SEARCH, polished=False)
        search.dispatched_cost = search.commitments.cost
        search.dispatched_at = search.commitments.gains.age


def _in_a_fitting_space(state: State) -> CommitmentPopulations | None:
    """The populations, founded anew if their space lacks rows, or is too large or too small."""
    search = state.search
    before = search.commitments
    if before is None:
        search.states = _FIRST_STATES
    elif before.has_failed:
        search.states = min(search.states, before.states) / 2
    elif before.is_exhausted and not before.core.is_whole:
        search.states *= _GROWTH
    elif before.rows == len(state.problem.shared):
        return before
    _dispatch(state)
    generations = before.gains.age if before else 0
    search.commitments = _founded(state, generations) if search.states >= _MIN_STATES else None
    search.dispatched_cost = math.inf
    return search.commitments


def _founded(state: State, generations: int) -> CommitmentPopulations | None:
    if (core := core_around_best(state, state.search.states)) is None:
        return None
    best = state.best
    lagrangian = state.lagrangian
    assert best.problem.on is not None
    relaxed_mw = lagrangian.combined(POWER).clip(core.problem.lo, core.problem.hi)
    space = build_space(core, lagrangian.duals, [best.mw, relaxed_mw], state.run)
    lower_bound = lagrangian.ascent.best.lower_bound
    least_gap = _LEAST_GAP if state.problem.convex.all() else _LEAST_NON_CONVEX_GAP
    scale = Scale(lower_bound, best.cost - lower_bound, least_gap * state.run.progress.gap_scale)
    return CommitmentPopulations(core, space, best.problem.on, scale, state.run, generations)


def core_around_best(state: State, states: float = _FIRST_STATES) -> Core | None:
    lagrangian = state.lagrangian
    if (on := state.best.problem.on) is None:
        return None
    gap = state.best.cost - lagrangian.ascent.best.lower_bound
    pricing = lagrangian.dual.pricing(lagrangian.duals)[0]
    reduced_costs = lagrangian.milp.reduced_costs(EXACT_SHARE * gap)
    return core_of(state.problem, pricing, reduced_costs, on, gap, states)
