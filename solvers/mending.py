"""Makes the schedule of a paper's method or a plug-in feasible, with no regard to its cost."""

import math

import numpy as np

from gridclear.market.case import Floats
from gridclear.market.errors import InfeasibleError
from gridclear.solvers.infeasibility import unmet_balance
from gridclear.solvers.kernels.randoms import new_stream
from gridclear.solvers.kernels.schedule import COST, EMISSION, SPARE_RESERVE, SURPLUS
from gridclear.solvers.problem import DUST_MW, Problem, Score
from gridclear.solvers.run import Run
from gridclear.solvers.search.model import build_model, repaired
from gridclear.v1 import result_pb2 as pb

_MOST_ATTEMPTS = 50


class Mender:
    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run, self._model = problem, run, build_model(problem)
        self._stream = new_stream(run.options.seed, 0)

    def mend(self, mw: Floats) -> tuple[Floats, Score]:
        """One try at limits, zones, ramps and balance. Reserve and the cap are only measured."""
        problem, schedule = self._problem, repaired(self._model, mw, self._stream)
        if schedule is None:
            return mw, Score(math.inf, math.inf)
        emission = float(schedule[:, EMISSION].sum())
        misses = [np.abs(schedule[:, SURPLUS]).max(), -schedule[:, SPARE_RESERVE].min()]
        if emission > problem.emission_cap:
            misses.append(1e3 * (emission / max(problem.emission_cap, 1e-300) - 1))
        cost = float(schedule[:, COST].sum()) + problem.emission_price * emission
        return schedule[:, : problem.shape[1]].copy(), Score(cost, float(max(misses)))

    def insist(self, mw: Floats) -> tuple[Floats, float]:
        """The first try that is feasible, with its cost; else `InfeasibleError`, not proven."""
        nearest, least = mw, math.inf
        for _ in range(_MOST_ATTEMPTS):
            self._run.check()
            mended, score = self.mend(mw)
            if score.feasible and (score := self._problem.score(mended)).feasible:
                return mended, score.cost
            if score.violation < least:
                nearest, least = mended, score.violation
        advice = f"{self._run.options.solver} ended on a schedule that cannot be repaired; try auto"
        obstacles = [pb.Obstacle(message=advice), *_misses(self._problem, nearest)]
        raise InfeasibleError(pb.Infeasibility(proven=False, obstacles=obstacles))


def _misses(problem: Problem, mw: Floats) -> list[pb.Obstacle]:
    misses = unmet_balance(problem, mw)
    short_mw = problem.reserve_mw - problem.held_reserve_mw(mw).sum(axis=1)
    for t in np.flatnonzero(short_mw > DUST_MW).tolist():
        text = f"period {t + 1}: the best attempt is {short_mw[t]:.6g} MW short of reserve"
        misses.append(
            pb.Obstacle(
                cause=pb.CAUSE_RESERVE, period=t + 1, shortfall_mw=short_mw[t], message=text
            )
        )
    if (excess := (problem.rates(mw)[1].sum() - problem.emission_cap) * problem.hours) > 0:
        text = f"the best attempt is {excess:.6g} over the emission cap"
        misses.append(pb.Obstacle(cause=pb.CAUSE_CAP, shortfall_mw=excess, message=text))
    return misses
