"""Makes the smooth parts of a schedule exact, with its discrete choices fixed."""

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.convex.descent import Step, newton_step
from gridclear.solvers.convex.pieces import around
from gridclear.solvers.convex.program import UnsolvedError
from gridclear.solvers.convex.ties import share_ties
from gridclear.solvers.incumbent import Incumbent
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run
from gridclear.v1.solve_pb2 import STAGE_POLISH

_MOST_STEPS = 15


class Polish:
    """`step` solves one model of the market, and offers its schedule to the incumbent.

    The steps follow each other even through schedules that are a little off balance or over the
    cap, as Newton's method needs.
    """

    def __init__(
        self, problem: Problem, mw: Floats, duals: Floats, run: Run, best: Incumbent
    ) -> None:
        self._problem, self._mw, self._duals, self._run, self._best = problem, mw, duals, run, best
        self._steps, self._radius_mw, self._moved_mw = 0, np.inf, np.inf
        self.last: Step | None = None

    def step(self) -> bool:
        problem, mw, run = self._problem, self._mw, self._run
        try:
            pieces = around(problem, mw, self._duals)
            step = newton_step(problem, pieces, mw, self._duals, run, self._radius_mw)
        except UnsolvedError:
            return True
        if step is None:
            return True
        moved_mw = float(np.abs(step.mw - mw)[~problem.linear].max(initial=0.0))
        shared = step.model.schedule(share_ties(problem, step.model, step.solution, run))
        before = self._best.cost
        kept = self._best.offer(shared, STAGE_POLISH)
        if not kept and moved_mw > 0.7 * self._moved_mw:
            self._radius_mw = moved_mw / 3  # the model overshoots
        self._mw, self._duals, self._moved_mw, self.last = step.mw, step.duals, moved_mw, step
        self._steps += 1
        # Exact prices need the last digits, which are not worth the time on a large case.
        settled = kept and before - self._best.cost < 1e-8 * abs(before) and mw.size > 1_000
        return (
            settled
            or moved_mw < 1e-6
            or self._steps >= (_MOST_STEPS if mw.size < 10_000 else 3 if kept else 8)
        )
