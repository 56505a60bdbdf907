"""A lower bound for valve points and prohibited zones, over a grid of each unit's output.

It is tighter than the Lagrangian bound, since it keeps each period's balance as a constraint. The
code calls that grid a mesh, as the grid is the power network. These are its stages.
"""

from gridclear.solvers.accelerators.grid_bound import discretisation, min_marginals
from gridclear.solvers.accelerators.grid_bound.message_passing import MeshEffort, MessagePassing
from gridclear.solvers.accelerators.grid_bound.tightening import BoundTightening
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.subproblem import POWER
from gridclear.solvers.stages.state import State
from gridclear.v1.solve_pb2 import STAGE_BOUND

__all__ = ["KERNELS", "MeshEffort", "Thorough", "suits", "tighten_ranges"]
KERNELS = (min_marginals.step, discretisation.fill)


def suits(problem: Problem) -> bool:
    """Only ramps may tie a unit's periods together, and it has no awards."""
    if problem.products:
        return False
    return not (problem.stateful.any() or problem.discrete.any() or problem.convex.all())


def _prepared(state: State, effort: MeshEffort) -> MessagePassing:
    lagrangian = state.lagrangian
    around_mw = state.best.mw
    if effort.thorough:  # its bound will rest on schedules between these two
        around_mw = (around_mw + lagrangian.combined(POWER)) / 2
    return MessagePassing(lagrangian.dual, lagrangian.ascent.best, state.run, around_mw, effort)


def _run(state: State, root: MessagePassing, max_splits: int) -> BoundTightening:
    tightening = BoundTightening(root, state.run, max_splits)
    state.run.load(KERNELS)
    state.run.enter(STAGE_BOUND)
    state.run.repeat(tightening.step)
    return tightening


def tighten_ranges(state: State, effort: MeshEffort, max_splits: int) -> None:
    """Leaves the MILP only the ranges of output in which a cheaper schedule may lie."""
    if (root := _prepared(state, effort)).usable:
        state.lagrangian.milp.keep_to(_run(state, root, max_splits).intervals())


class Thorough:
    """Its meshes are set up once, around the incumbent at the time that `suits` is first asked."""

    def __init__(self, effort: MeshEffort) -> None:
        self._effort = effort
        self._root: MessagePassing | None = None

    def suits(self, state: State) -> bool:
        self._root = self._root or _prepared(state, self._effort)
        return self._root.usable

    def raise_bound(self, state: State) -> None:
        assert self._root
        _run(state, self._root, max_splits=0)
