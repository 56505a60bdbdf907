"""Makes the smooth parts of a schedule exact, with its discrete choices fixed."""

from collections.abc import Callable

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.convex.descent import Step, newton_step
from gridclear.solvers.convex.pieces import around
from gridclear.solvers.convex.program import UnsolvedError
from gridclear.solvers.convex.ties import share_ties
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run

_MOST_STEPS = 15


class Polish:
    """`step` solves one model of the market, and offers its schedule to `keep`.

    The steps follow each other even through schedules that are a little off balance or over the
    cap, as Newton's method needs. `keep` decides which of them are any good.
    """

    def __init__(
        self, problem: Problem, mw: Floats, duals: Floats, run: Run, keep: Callable[[Floats], bool]
    ) -> None:
        self._problem, self._mw, self._duals, self._run, self._keep = problem, mw, duals, run, keep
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
        if not self._keep(shared) and moved_mw > 0.7 * self._moved_mw:
            self._radius_mw = moved_mw / 3  # the model overshoots
        self._mw, self._duals, self._moved_mw, self.last = step.mw, step.duals, moved_mw, step
        self._steps += 1
        return moved_mw < 1e-6 or self._steps >= _MOST_STEPS
