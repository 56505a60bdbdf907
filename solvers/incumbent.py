"""The best feasible schedule of a run so far."""

import math

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.kernels.randoms import new_stream
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run
from gridclear.solvers.search.model import build_model, repaired
from gridclear.v1.solve_pb2 import STAGE_UNSPECIFIED, Stage


class Incumbent:
    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run, self._model = problem, run, build_model(problem)
        self.stream = new_stream(run.options.seed, 0)
        self.cost, self.mw, self.stage = math.inf, np.zeros(problem.shape), STAGE_UNSPECIFIED

    def offer(self, mw: Floats, stage: Stage.ValueType) -> bool:
        """Keeps a schedule, repaired if need be, unless it is worse. Returns whether it did."""
        score = self._problem.score(mw)
        if not score.feasible or np.abs(self._problem.surplus_mw(mw)).max() > 2e-8:
            schedule = repaired(self._model, mw, self.stream)
            if schedule is None:
                return False
            mw = schedule[:, : mw.shape[1]].copy()
            score = self._problem.score(mw)
        # A tie goes to the newcomer: the polish shares equal prices, and the search does not.
        dust = 1e-12 * abs(score.cost) + 5e-8 * len(mw) * self._problem.price_scale
        if not (score.feasible and score.cost <= self.cost + dust):
            return False
        self._keep(score.cost, mw, stage if score.cost < self.cost - dust else self.stage)
        return True

    def offer_scored(self, cost: float, mw: Floats, stage: Stage.ValueType) -> None:
        """For a schedule that is known to be feasible."""
        if cost < self.cost - 1e-10 * abs(cost):
            self._keep(cost, mw, stage)
        else:
            self._run.report()

    def _keep(self, cost: float, mw: Floats, stage: Stage.ValueType) -> None:
        self.cost, self.mw, self.stage = cost, mw, stage
        self._run.report(cost)
