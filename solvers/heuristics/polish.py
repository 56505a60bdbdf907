"""The polish: a local solve by SQP, with the schedule's discrete choices fixed."""

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.heuristics.incumbent import Incumbent
from gridclear.solvers.lp.pieces import around
from gridclear.solvers.lp.program import UnsolvedError
from gridclear.solvers.lp.sqp import SolvedModel, complementary_step
from gridclear.solvers.lp.ties import share_ties
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.run import Run
from gridclear.v1.solve_pb2 import STAGE_POLISH, Stage

# Exact prices need the last digits, which are not worth the time on a large case. There a step with
# a relative gain under `_LAST_GAIN` is the last. A very large case gets only a few steps.
_MAX_STEPS = 15
_LARGE_SIZE = 1_000
_LAST_GAIN = 1e-8
_VERY_LARGE_SIZE = 10_000
_FEW_STEPS = 3
_FEW_STEPS_IF_REFUSED = 8
_CONVERGED_MW = 1e-6
# Steps that shrink by less than the first overshoot, and the next may go only a fraction as far.
_CONVERGING = 0.7
_NEXT_RADIUS = 1 / 3


class Polish:
    """`step` solves one model of the market, and offers its schedule to the incumbent.

    The steps follow each other even through schedules that are a little off balance or over the
    cap, as Newton's method needs.
    """

    def __init__(
        self, problem: Problem, mw: Floats, duals: Floats, run: Run, best: Incumbent
    ) -> None:
        self._problem = problem
        self._mw = mw
        self._duals = duals
        self._run = run
        self._best = best
        self._steps = 0
        self._radius_mw = np.inf
        self._moved_mw = np.inf
        self.last: SolvedModel | None = None

    def _solved(self) -> SolvedModel | None:
        problem = self._problem
        mw = self._mw
        pieces = around(problem, mw, problem.unit_prices(problem.shared.prices(self._duals), mw))
        return complementary_step(
            problem, pieces, mw, self._duals, self._run, self._radius_mw, feasible=True
        )

    def step(self, stage: Stage.ValueType = STAGE_POLISH) -> bool:
        problem = self._problem
        mw = self._mw
        try:
            solved = self._best.dispatch if mw is self._best.mw else None
            solved = solved or self._solved()
        except UnsolvedError:
            return True
        if solved is None:
            return True
        moved_mw = float(np.abs(solved.mw - mw)[~problem.linear].max(initial=0.0))
        tied_mw = solved.model.schedule(share_ties(solved.model, solved.solution, self._run))
        before = self._best.cost
        kept = self._best.offer(tied_mw, stage, problem)
        if not kept and moved_mw > _CONVERGING * self._moved_mw:
            self._radius_mw = moved_mw * _NEXT_RADIUS
        self._mw = solved.mw
        self._duals = solved.duals
        self._moved_mw = moved_mw
        self.last = solved
        self._steps += 1
        max_steps = _MAX_STEPS
        if mw.size >= _VERY_LARGE_SIZE:
            max_steps = _FEW_STEPS if kept else _FEW_STEPS_IF_REFUSED
        converged = kept and before - self._best.cost < _LAST_GAIN * abs(before)
        return (
            (solved.model.exact and bool(problem.convex.all()))
            or (converged and mw.size > _LARGE_SIZE)
            or moved_mw < _CONVERGED_MW
            or self._steps >= max_steps
        )
