"""The stage that closes the duality gap by branch and cut, on a MILP that is refined in rounds."""

from functools import partial
from typing import NamedTuple

from gridclear.solvers.milp.branch_and_cut import Limits
from gridclear.solvers.milp.losses import TOWARD_THE_BEST
from gridclear.solvers.run.progress import OPTIMAL_GAP
from gridclear.solvers.stages.dispatch import offer_dispatch
from gridclear.solvers.stages.state import State
from gridclear.v1 import solve_pb2 as pb

BOUND_MARGIN = 1e-9  # a bound from branching is lowered by this much, relative to the cost
_NEAR_GAP = 1e-3  # above it, the MILP's schedules are far from the best
_ALL_NODES = 2**31 - 1


class BranchingEffort(NamedTuple):
    max_rounds: int
    max_callbacks: float  # HiGHS's interrupt callbacks, over all rounds
    target_gap: float
    persists_above_gap: float  # below it, a round that gains nothing is the last
    max_states_for_sub_mips: int
    tiny: bool


def branch(state: State, effort: BranchingEffort) -> None:
    """Each round has the costs made exact at the schedule with which the one before ended."""
    progress = state.run.progress
    milp = state.lagrangian.milp
    last_callback = milp.callbacks + effort.max_callbacks
    for _ in range(effort.max_rounds):
        before = progress.gap
        if not _round(state, effort, last_callback - milp.callbacks):
            return
        in_vain = before <= progress.gap <= effort.persists_above_gap
        reached = progress.gap_closed or progress.gap <= effort.target_gap
        if in_vain or reached or milp.callbacks >= last_callback:
            return


def _round(state: State, effort: BranchingEffort, callbacks: float) -> bool:
    """Says whether the MILP was solved, and its schedule dispatched."""
    run = state.run
    best = state.best
    milp = state.lagrangian.milp
    scale = run.progress.gap_scale
    run.enter(pb.STAGE_BOUND)
    milp.refine(best.mw)
    tolerance = scale * max(run.progress.gap_tolerance, OPTIMAL_GAP / 100) / 2
    sub_mips = milp.free_states(state.cutoff) <= effort.max_states_for_sub_mips
    limits = Limits(tolerance, _ALL_NODES, callbacks, effort.tiny, sub_mips, counted=True)
    found = milp.solve(state.cutoff, limits)
    # A bound above a known schedule's cost is not believed.
    if found.lower_bound <= best.cost + OPTIMAL_GAP * scale and milp.gives_bounds:
        run.progress.report(lower_bound=min(found.lower_bound, best.cost) - BOUND_MARGIN * scale)
    if (mw := found.mw) is None:
        return False
    for fraction in TOWARD_THE_BEST[: None if effort.tiny and run.progress.gap < _NEAR_GAP else 1]:
        milp.refine(mw + (1 - fraction) * (best.mw - mw))
    cost = run.once(partial(offer_dispatch, state, mw, found.on, pb.STAGE_BOUND))
    return cost is not None and found.finished
