"""The best feasible schedule of a run so far."""

import math

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.run import Run
from gridclear.solvers.model.tolerances import DUST_MW
from gridclear.solvers.schedules.mending import Mender
from gridclear.v1.solve_pb2 import STAGE_UNSPECIFIED, Stage

# Shares of the cost: what two sums of one schedule can differ by, and what the kernels' can drift.
_SAME_COST, _KERNELS_DRIFT = 1e-12, 1e-10


class Incumbent:
    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run, self.mender = problem, run, Mender(problem, run)
        self.stream = self.mender.stream
        self.cost, self.mw, self.stage = math.inf, np.zeros(problem.shape), STAGE_UNSPECIFIED

    def offer(self, mw: Floats, stage: Stage.ValueType) -> bool:
        """Keeps a schedule, repaired if need be, unless it is worse. Returns whether it did."""
        mw, score = self.mender.scored(mw)
        # A tie goes to the newcomer: the polish shares equal prices, and the search does not.
        dust = _SAME_COST * abs(score.cost) + DUST_MW / 2 * len(mw) * self._problem.price_scale
        if not (score.feasible and score.cost <= self.cost + dust):
            return False
        self._keep(score.cost, mw, stage if score.cost < self.cost - dust else self.stage)
        return True

    def offer_scored(self, cost: float, mw: Floats, stage: Stage.ValueType) -> None:
        """For a schedule that is known to be feasible."""
        if cost < self.cost - _KERNELS_DRIFT * abs(cost):
            self._keep(cost, mw, stage)
        else:
            self._run.report()

    def _keep(self, cost: float, mw: Floats, stage: Stage.ValueType) -> None:
        self.cost, self.mw, self.stage = cost, mw, stage
        self._run.report(cost)
