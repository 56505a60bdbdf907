"""Finds the first feasible schedule, by repairing ever dearer guesses."""

from collections.abc import Callable, Generator, Iterator
from functools import cached_property, partial

import numpy as np

from gridclear.market.case import Floats
from gridclear.market.errors import InfeasibleError
from gridclear.solvers.bfde.evolution import evolve
from gridclear.solvers.bfde.islands import Islands, Setting
from gridclear.solvers.model.compiling import load
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.run import Run
from gridclear.solvers.programs.descent import Step, relaxation
from gridclear.solvers.proof.dual import Dual
from gridclear.solvers.schedules.deciding import ever_closer, in_doubt
from gridclear.solvers.schedules.incumbent import Incumbent
from gridclear.solvers.schedules.infeasibility import check_totals
from gridclear.solvers.schedules.obstacles import refusal, unmet_balance
from gridclear.solvers.schedules.rough import at_one_share
from gridclear.v1.solve_pb2 import STAGE_RELAX, STAGE_SEARCH, Stage

Rescue = Callable[[Problem, Floats, Run], Floats]
Guesses = Iterator[tuple[Floats, Stage.ValueType]]
_LOSS_ROUNDS = 3  # each takes the losses to first order around the schedule of the one before
_REPAIRS = 10  # each balances with other units, and not all of them keep reserve and the cap
_GENERATIONS = 40


def first_schedule(problem: Problem, run: Run, rescue: Rescue) -> tuple[Incumbent, Step | None]:
    """Also the relaxation, if it came to that. `rescue` gives the last guess, or refuses."""
    check_totals(problem)
    best, guesser = Incumbent(problem, run), _Guesser(problem, run)
    for mw, stage in guesser.guesses(rescue):
        if best.offer(mw, stage):
            return best, guesser.relaxed
    raise refusal(unmet_balance(problem, mw), proven=False)


class _Guesser:
    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run = problem, run
        self.relaxed: Step | None = None

    @cached_property
    def _dual(self) -> Dual:
        return Dual(self._problem, self._problem.lo, self._run)

    def guesses(self, rescue: Rescue) -> Guesses:
        problem = self._problem
        mw = nearest = at_one_share(problem)
        if not problem.features:  # a repair mends no level and no island
            nearest = yield from self._with_projection(mw)
        for _ in range(_LOSS_ROUNDS if len(problem.lossy) else 1):
            self.relaxed = relaxation(problem, mw, self._run)
            if self.relaxed is None:
                break
            mw = self.relaxed.mw
            nearest = yield from self._with_projection(mw)
        if self.relaxed and not problem.capped:
            yield from self._searched(nearest)
        try:
            mw = rescue(problem, mw, self._run)
        except InfeasibleError as refused:
            last_tries = in_doubt(problem, mw, self._run, refused)
        else:
            yield from self._searched((yield from self._with_projection(mw)))
            last_tries = ever_closer(problem, mw, self._run)
        for step in last_tries:
            yield step.mw, STAGE_RELAX

    def _with_projection(
        self, mw: Floats
    ) -> Generator[tuple[Floats, Stage.ValueType], None, Floats]:
        """A repair can fail where zones are wider than ramps; each unit's own path cannot."""
        yield mw, STAGE_RELAX
        if self._problem.gaps().any():
            mw = self._dual.nearest_paths(mw)
            yield from [(mw, STAGE_RELAX)] * _REPAIRS
        return mw

    def _searched(self, mw: Floats) -> Guesses:
        """The search penalises imbalance, so it can mend what a repair cannot."""
        problem, run = self._problem, self._run
        run.off_the_clock(partial(load, [evolve]))
        islands = Islands(Setting.of(problem, np.zeros(0), mw), mw, run, at_random=False)
        for _ in range(_GENERATIONS if islands.islands else 0):
            run.check()
            islands.generation(None)
            yield islands.leader.elite(), STAGE_SEARCH
