"""The policy of `auto`, `bfde` and `exact`: which stages run, when, and with what budgets.

`Traits` holds what is known of the case and the options before any work. From those, `plan` lists
the stages in order. A stage's `when` is asked as its turn comes, as it depends on the gap so far.
The stages only do their work, to tolerances of their own. `methods/auto.py` follows the plan, and
falls back on the merit order if a strict time limit leaves it no schedule.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from gridclear.solvers.accelerators import grid_bound, single_period
from gridclear.solvers.accelerators.grid_bound import MeshEffort
from gridclear.solvers.model.outcome import Outcome
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.run import Run
from gridclear.solvers.run.progress import OPTIMAL_GAP
from gridclear.solvers.stages import (
    branching,
    commitment,
    dispatch,
    exact,
    first_commitment,
    first_schedule,
    pricing,
    search,
)
from gridclear.solvers.stages.branching import BranchingEffort
from gridclear.solvers.stages.reserve_search import ReserveSearch
from gridclear.solvers.stages.state import State
from gridclear.v1.solve_pb2 import STOP_REASON_WORK_LIMIT

SINGLE_PERIOD_KERNEL = single_period.descend
ACCELERATOR_KERNELS = (SINGLE_PERIOD_KERNEL, *grid_bound.KERNELS)
# Under a strict limit no stage starts after this share of it, as its set-up cannot be cut short.
LATEST_STRICT_START = 0.95
# The share of a time limit for a published method or a plug-in, whose bound has to follow it.
SEARCH_SHARE = 0.85

_POOR_GAP = 0.01  # above it, more work is done unasked
_MARGINAL_PRICES_GAP = 1e-4  # below it, marginal prices may be convex-hull prices too
_PROVABLE_GAP = 2.5e-3  # above it, branching on many states needs tens of seconds to gain
_NEAR_GAP = 3e-5  # below it, a commitment search has too little to gain for a default run

# A size is a number of unit-periods.
_MOSTLY_CONVEX = 0.5  # with this share of them convex, the relaxation nearly solves a case
_FEW_NON_CONVEX = 40  # HiGHS needs several binaries for each
_QUICK_POLISH_SIZE = 5_000
_TINY_UNITS = {1: 40, 2: 8, 3: 8}  # by the number of periods

# The dual ascent's work, in pieces of the units' dynamic programs: some 20 million a second.
_ASCENT_WORK = 60_000_000
_ASCENT_WORK_PER_UNIT_PERIOD = 2_000
_MAX_PERIODS_PER_HOUR = 12.0

# These count generations of the commitment search. The second holds without a time limit.
_COMMITMENT_PATIENCE = 10
_MAX_COMMITMENT_GENERATIONS = 140
_COMMITMENT_SHARE = 0.2  # of the search's budget, where the dispatch needs a search too

# On/off states that reduced-cost fixing leaves free. With more than the first, HiGHS does not get
# past its root node in a minute. With more than the second it still proves, but finds little.
_MAX_FREE_STATES = 2_500
_FEW_FREE_STATES = 600
_VERY_FEW_FREE_STATES = 100  # it is then quicker than any search
# Without a time limit, HiGHS's work is counted in its interrupt callbacks.
_CALLBACKS_TIMES_SIZE = 100_000
_MIN_CALLBACKS = 150
_CALLBACKS_IF_TINY = 3_000
_MILP_ROUNDS = 12
_MILP_ROUNDS_IF_TINY = 60

# Steps of the single-period tree without a time limit. Many units leave little gap to close.
_TREE_STEPS = 300
_MANY_UNITS = 200
_TREE_STEPS_FOR_MANY = 10
_MAX_MESH_SPLITS = 40
# The grid bound to the end of a time limit, and just far enough to leave little for branching.
THOROUGH_MESH = MeshEffort(2e8, 6e9, refines_from_gain=-math.inf, last_gain=9e-4, thorough=True)
BRIEF_MESH = MeshEffort(1e7, 3e8, refines_from_gain=0.2, last_gain=1.0, thorough=False)


class Stage(NamedTuple):
    """Its loops end by the share `until` of a time limit. If it returns an outcome, that is final.

    Once an ordinary time limit has passed, only the `needed` stages still run.
    """

    name: str
    work: Callable[[State], Outcome | None]
    until: float = 1.0
    when: Callable[[State], bool] = lambda state: True
    needed: bool = False


# Goes on with a search. The second argument says if it may end when it stalls.
Evolve = Callable[[State, Callable[[State], bool] | None], None]
# The stages of the search, whose polish ends by the given share of a time limit.
Searching = Callable[[float], Iterator[Stage]]


class Traits:
    def __init__(self, problem: Problem, run: Run, *, random_start: bool) -> None:
        self.size = problem.size
        self.periods, self.units = problem.shape
        self.convex = problem.is_convex
        self.convex_costs = bool(problem.convex.all())
        self.mostly_convex = bool(problem.convex.mean() >= _MOSTLY_CONVEX)
        self.few_non_convex = bool((~problem.convex).sum() <= _FEW_NON_CONVEX)
        self.commitment = bool(problem.discrete.any())
        self.complementarity = bool(problem.complementary.any())
        self.only_complementarity = self.convex_costs and self.complementarity
        self.products = problem.products is not None
        self.losses = bool(len(problem.lossy))
        self.suits_grid_bound = grid_bound.suits(problem)
        # A proof is so near that it is sought unasked.
        self.tiny = int(problem.has_account.sum()) <= _TINY_UNITS.get(self.periods, -1)

        self.random_start = random_start
        self.timed = run.budget.timed
        self.strict = run.budget.strict
        self.may_branch = run.parameters.get("branching", 1) > 0
        self.may_switch = run.parameters.get("switching", 1) > 0
        # Such a limit compares searches, and a proof would find schedules outside it.
        self.limits_evaluations = bool(run.options.max_evaluations)
        has_goal = self.timed or run.options.HasField("gap_tolerance")
        self.proof_wanted = has_goal and not self.limits_evaluations
        # A strict limit falls back on the merit order, where that can give a schedule.
        self.has_fallback = self.strict and not (self.commitment or self.losses)


def plan(traits: Traits) -> Iterator[Stage]:
    if traits.convex and not traits.random_start:
        yield Stage("exact", exact.solve, needed=True)
        if not traits.complementarity:
            yield Stage("exact_from_feasible_start", exact.solve_from_feasible_start, needed=True)
        # It goes on only if storage gains by cycling, or an emission cap has no finite price.
    yield Stage("capacity_check", first_schedule.check_capacity, needed=True)
    thorough = grid_bound.Thorough(THOROUGH_MESH)
    evolve: Evolve = search.evolve
    if traits.products:
        evolve = ReserveSearch(at_random=traits.random_start, switches=traits.may_switch).evolve
    searching = partial(_search, traits, thorough, evolve)
    yield from (_unit_commitment if traits.commitment else _economic_dispatch)(traits, searching)
    yield from _prices(traits)
    # What is left of a time limit goes to a tighter bound and to more search.
    if traits.proof_wanted and traits.suits_grid_bound:
        yield Stage(
            "grid_bound", thorough.raise_bound, 0.98, lambda s: _unproven(s) and thorough.suits(s)
        )
    if traits.timed and _searches(traits):
        yield Stage("further_search", lambda s: evolve(s, None), 0.98, _can_search_on)
    yield Stage("final_polish", dispatch.polish, 1.0, _unpolished)
    if not traits.strict:
        yield from _completion(traits)


def _economic_dispatch(traits: Traits, searching: Searching) -> Iterator[Stage]:
    yield Stage("first_schedule", first_schedule.find, needed=True)
    if traits.mostly_convex and not traits.random_start:
        relax = partial(
            dispatch.relax, polishes=traits.convex_costs or traits.size < _QUICK_POLISH_SIZE
        )
        yield Stage("convex_relaxation", relax, 0.4)
    yield _lagrangian_relaxation(traits)
    if traits.only_complementarity and traits.may_branch and not traits.random_start:
        # With nothing else to decide, branching is quicker than any search.
        yield _branch_and_cut(traits, 0.85)._replace(name="early_branch_and_cut")
    yield from searching(0.92)
    if traits.may_branch and (traits.only_complementarity or not traits.limits_evaluations):
        yield from _dispatch_proofs(traits)


def _dispatch_proofs(traits: Traits) -> Iterator[Stage]:
    def is_wanted(state: State) -> bool:
        asked = (traits.only_complementarity or traits.proof_wanted) and not single_period.suits(
            state
        )
        return asked or _poor(state) or (traits.tiny and _unproven(state))

    if traits.periods == 1:
        steps = _TREE_STEPS if traits.units <= _MANY_UNITS else _TREE_STEPS_FOR_MANY
        yield Stage(
            "single_period_branch_and_bound",
            partial(single_period.prove, max_steps=math.inf if traits.timed else steps),
            0.93,
            lambda s: not _closed(s) and single_period.suits(s),
        )
    if not traits.few_non_convex:
        return
    if traits.suits_grid_bound:
        splits = _MAX_MESH_SPLITS if traits.tiny or traits.proof_wanted else 0
        yield Stage(
            "bound_tightening",
            partial(grid_bound.tighten_ranges, effort=BRIEF_MESH, max_splits=splits),
            0.93,
            lambda s: is_wanted(s) and _unproven(s) and _can_branch(traits, s),
        )
    proof = _branch_and_cut(traits, 0.93)
    yield proof._replace(when=lambda s: is_wanted(s) and proof.when(s))
    if traits.losses:
        # A MILP with too many losses to bound the cost can still find a schedule.
        effort = _branching_effort(traits)._replace(max_rounds=1, max_callbacks=_MIN_CALLBACKS)
        yield Stage(
            "milp_heuristic",
            partial(branching.branch, effort=effort),
            0.93,
            lambda s: _poor(s) and not _closed(s) and not s.lagrangian.milp.gives_bounds,
        )


def _unit_commitment(traits: Traits, searching: Searching) -> Iterator[Stage]:
    def needs_search(state: State) -> bool:
        if _closed(state) or not commitment.suits(state):
            return False
        is_tiny = traits.may_branch and _can_branch(traits, state, _VERY_FEW_FREE_STATES)
        return traits.random_start or not is_tiny

    def needs_proof(state: State) -> bool:
        is_asked = traits.timed or traits.proof_wanted or _poor(state)
        return proof.when(state) and (is_asked or _proves_soon(traits, state))

    # The prices come first, since they lead to the first commitment.
    yield _lagrangian_relaxation(traits)
    yield Stage(
        "first_commitment", partial(first_commitment.find, hurried=traits.timed), needed=True
    )
    if traits.may_switch:
        share = 1.0 if traits.convex_costs else _COMMITMENT_SHARE
        evolve = partial(commitment.evolve, is_over=partial(_has_searched, traits), share=share)
        yield Stage("commitment_search", evolve, 0.6 * share, needs_search)
    yield from searching(0.88)
    proof = _branch_and_cut(traits, 0.93)
    if traits.may_branch and traits.few_non_convex:
        work = partial(commitment.evolve_beside, work=proof.work)
        yield proof._replace(work=work, when=needs_proof)
    if traits.may_switch and traits.timed and traits.convex_costs:
        yield Stage(
            "further_commitment_search",
            commitment.evolve,
            0.94,
            lambda s: _unproven(s) and commitment.suits(s),
        )


def _has_searched(traits: Traits, state: State) -> bool:
    """A commitment search that stalls is over if another stage can go on, or little is left."""
    populations = state.search.commitments
    assert populations
    if populations.gains.has_stalled(_COMMITMENT_PATIENCE):
        is_near = not traits.timed and state.run.progress.gap <= _NEAR_GAP
        if is_near or not traits.convex_costs or _proves_soon(traits, state):
            return True
    is_spent = populations.gains.age >= _MAX_COMMITMENT_GENERATIONS or populations.is_exhausted
    return is_spent and not traits.timed


def _proves_soon(traits: Traits, state: State) -> bool:
    most = _MAX_FREE_STATES if state.run.progress.gap <= _PROVABLE_GAP else _FEW_FREE_STATES
    return traits.may_branch and _can_branch(traits, state, most)


def ascent_work(problem: Problem, *, final: bool = True) -> float:
    """Shorter periods need more, but only for the prices that are published."""
    work = _ASCENT_WORK + _ASCENT_WORK_PER_UNIT_PERIOD * problem.size
    return work * (min(max(1 / problem.hours, 1.0), _MAX_PERIODS_PER_HOUR) if final else 1.0)


def _lagrangian_relaxation(traits: Traits) -> Stage:
    def relax(state: State) -> Outcome | None:
        max_work = ascent_work(state.problem, final=not traits.losses)
        # The first commitment is only as good as these prices.
        return pricing.maximise_dual(
            state, max_work, may_overrun=traits.commitment and not traits.strict
        )

    return Stage("lagrangian_relaxation", relax, 0.5, needed=True)


def _searches(traits: Traits) -> bool:
    """With convex costs, a program dispatches each commitment exactly, and sooner than BF-DE."""
    return not (traits.commitment and traits.convex_costs)


def _search(
    traits: Traits, thorough: grid_bound.Thorough, evolve: Evolve, polish_until: float
) -> Iterator[Stage]:
    def may_stall(state: State) -> bool:
        """Under a time limit, only if a proof can use the rest of it."""
        if not traits.timed or traits.few_non_convex or traits.periods == 1:
            return True
        return traits.proof_wanted and traits.suits_grid_bound and thorough.suits(state)

    def populate(state: State) -> None:
        start = state.best.mw
        if not (traits.random_start or traits.commitment):
            # Among non-convex units the relaxation is the better start, even when it costs more.
            kept_gap = _POOR_GAP if traits.mostly_convex else -math.inf
            start = search.start_from_relaxation(state, polish_gap=_POOR_GAP, kept_gap=kept_gap)
        if not traits.products:  # each round of that search founds its own
            search.populate(state, start, at_random=traits.random_start, switches=traits.may_switch)

    if _searches(traits):
        yield Stage(
            "initial_population", populate, 0.85, lambda s: traits.random_start or not _closed(s)
        )
        yield Stage("search", lambda s: evolve(s, may_stall), 0.85, _can_search)
    yield Stage("polish", dispatch.polish, polish_until, _unpolished)


def _can_branch(traits: Traits, state: State, max_states: int = _MAX_FREE_STATES) -> bool:
    milp = state.lagrangian.milp
    return (
        milp.free_states(state.cutoff) <= max_states and traits.few_non_convex and milp.gives_bounds
    )


def _branch_and_cut(traits: Traits, until: float) -> Stage:
    work = partial(branching.branch, effort=_branching_effort(traits))
    return Stage("branch_and_cut", work, until, lambda s: not _closed(s) and _can_branch(traits, s))


def _branching_effort(traits: Traits) -> BranchingEffort:
    callbacks: float = _CALLBACKS_IF_TINY if traits.tiny else _MIN_CALLBACKS
    if traits.timed:
        callbacks = math.inf
    elif traits.proof_wanted or traits.convex_costs:
        callbacks = max(_CALLBACKS_TIMES_SIZE // traits.size, _MIN_CALLBACKS)
    # Unasked, a larger case with valve points branches only to close a poor gap.
    target_gap = _POOR_GAP if traits.suits_grid_bound and not traits.tiny else OPTIMAL_GAP / 2
    return BranchingEffort(
        max_rounds=_MILP_ROUNDS_IF_TINY if traits.tiny else _MILP_ROUNDS,
        max_callbacks=callbacks,
        target_gap=-math.inf if traits.proof_wanted else target_gap,
        persists_above_gap=-math.inf if traits.tiny else _POOR_GAP,
        max_states_for_sub_mips=_FEW_FREE_STATES,
        tiny=traits.tiny,
    )


def _prices(traits: Traits) -> Iterator[Stage]:
    def relinearise(state: State) -> None:
        pricing.relinearise_losses(state, ascent_work(state.problem))

    def may_be_marginal(state: State) -> bool:
        near = state.run.progress.gap < _MARGINAL_PRICES_GAP
        return near and state.best.last_polish is not None and _needs_prices(state)

    if traits.losses:
        yield Stage("relinearise_losses", relinearise, 0.96, _needs_prices, needed=True)
    if not traits.commitment:  # marginal prices leave out the units that are off
        yield Stage("try_marginal_prices", pricing.try_marginal, 0.96, may_be_marginal, needed=True)
    yield Stage(
        "convex_hull_prices",
        partial(pricing.convex_hull, limits_work=not traits.timed, may_overrun=not traits.strict),
        0.96,
        lambda s: _needs_prices(s) and s.lagrangian.marginal is None,
        needed=True,
    )


def _completion(traits: Traits) -> Iterator[Stage]:
    """What an ordinary time limit waits for: the best dispatch, and prices that belong to it."""

    def is_worth_waiting(state: State) -> bool:
        # A polish near valve points or zones is slow.
        return _needs_prices(state) and (not traits.timed or traits.convex_costs or _poor(state))

    if traits.commitment:
        serve = first_commitment.serve_shortage
        yield Stage("serve_shortage", serve, when=_unproven, needed=True)
    yield Stage("final_dispatch", pricing.final_dispatch, when=is_worth_waiting, needed=True)


def _closed(state: State) -> bool:
    """The gap is as small as the options ask, which by default is tighter than `optimal`."""
    return state.run.progress.gap_closed


def _unproven(state: State) -> bool:
    """The gap is not closed, and the schedule would not count as optimal either."""
    return not state.run.progress.solved


def _poor(state: State) -> bool:
    return state.run.progress.gap > _POOR_GAP


def _needs_prices(state: State) -> bool:
    """False for a side problem that has reached its target, and so needs no prices."""
    return not state.run.progress.on_target


def _unpolished(state: State) -> bool:
    return not state.best.is_polished


def _can_search(state: State) -> bool:
    if state.problem.products:
        return not _closed(state)
    return bool(state.search.populations and state.search.populations.colonies)


def _can_search_on(state: State) -> bool:
    spent = state.search.stop_reason == STOP_REASON_WORK_LIMIT
    return _can_search(state) and _unproven(state) and not spent
