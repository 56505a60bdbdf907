"""Finds the first feasible schedule, by repairing ever dearer guesses."""

from collections.abc import Generator, Iterable, Iterator
from functools import cached_property

import numpy as np

from gridclear.market.case import Floats
from gridclear.market.errors import InfeasibleError
from gridclear.solvers.bfde.colony import ELITE
from gridclear.solvers.bfde.evolution import evolve
from gridclear.solvers.bfde.guidance import moving_costs
from gridclear.solvers.bfde.populations import Populations
from gridclear.solvers.bfde.repair import repair
from gridclear.solvers.bfde.setting import Setting
from gridclear.solvers.feasibility.checks import check_totals
from gridclear.solvers.feasibility.elastic_milp import (
    feasible_start,
    overturning,
    refined_elastic_milps,
)
from gridclear.solvers.feasibility.obstacles import cap_error, infeasibility_error, unmet_balance
from gridclear.solvers.heuristics.merit_order import proportional_dispatch
from gridclear.solvers.lagrange.dual import DualFunction
from gridclear.solvers.lp.sqp import relaxation
from gridclear.solvers.model.kind import Kind
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.packing import KINDS
from gridclear.solvers.reserves.directions import add_period
from gridclear.solvers.reserves.greedy import fill_ladders
from gridclear.solvers.run.jit import Kernel
from gridclear.solvers.stages.state import State
from gridclear.v1.solve_pb2 import STAGE_RELAX, STAGE_SEARCH, Stage

Guess = tuple[Floats, Stage.ValueType]
_LOSS_ROUNDS = 3  # each linearises the losses at the schedule of the one before
_REPAIRS = 10  # each balances with other units, and not all of them keep reserve and the cap
_GENERATIONS = 40


def core_kernels(problem: Problem | None = None) -> list[Kernel]:
    """Those that a problem needs if it is not convex, or that any may; slowest to compile first."""
    kinds: Iterable[Kind | type[Kind]] = KINDS if problem is None else problem.kinds
    return [
        *(kernel for kind in kinds for kernel in kind.kernels()),
        repair,
        moving_costs,
        *((add_period, fill_ladders) if problem is None or problem.products else ()),
    ]


def check_capacity(state: State) -> None:
    check_totals(state.problem)
    state.run.load(core_kernels(state.problem))


def find(state: State) -> None:
    for mw, stage in _Guesser(state).guesses():
        if state.best.offer(mw, stage):
            return
    raise infeasibility_error(unmet_balance(state.problem, mw), proven=False)


def phase_one(state: State, mw: Floats) -> Floats:
    """A feasible schedule, but for the losses' second order; else `InfeasibleError` with why."""
    problem = state.problem
    if not problem.capped:
        return feasible_start(problem, mw, state.run)
    run = state.run.for_side_problem(target_cost=problem.emission_cap)
    cleanest = state.solve_side_problem(problem.without_costs(emission_price=1.0), run)
    if not problem.score(cleanest).feasible:
        raise cap_error(problem, cleanest, proven=run.progress.lower_bound > problem.emission_cap)
    return cleanest


class _Guesser:
    def __init__(self, state: State) -> None:
        self._state = state
        self._problem = state.problem
        self._run = state.run

    @cached_property
    def _dual(self) -> DualFunction:
        return DualFunction(self._problem, self._problem.lo, self._run)

    def guesses(self) -> Iterator[Guess]:
        problem = self._problem
        mw = nearest = proportional_dispatch(problem)
        if not problem.features:  # a repair restores no state of charge and no island's balance
            nearest = yield from self._with_projection(mw)
        for _ in range(_LOSS_ROUNDS if len(problem.lossy) else 1):
            relaxed = self._state.convex_relaxation = relaxation(problem, mw, self._run)
            if relaxed is None:
                break
            mw = relaxed.mw
            nearest = yield from self._with_projection(mw)
        if relaxed and not problem.capped:
            yield from self._searched(nearest)
        try:
            mw = phase_one(self._state, mw)
        except InfeasibleError as error:
            last_tries = overturning(problem, mw, self._run, error)
        else:
            yield from self._searched((yield from self._with_projection(mw)))
            last_tries = refined_elastic_milps(problem, mw, self._run)
        for solved in last_tries:
            yield solved.mw, STAGE_RELAX

    def _with_projection(self, mw: Floats) -> Generator[Guess, None, Floats]:
        """A repair can fail where zones are wider than ramps; each unit's own path cannot."""
        yield mw, STAGE_RELAX
        if self._problem.has_zones().any():
            mw = self._dual.project(mw)
            yield from [(mw, STAGE_RELAX)] * _REPAIRS
        return mw

    def _searched(self, mw: Floats) -> Iterator[Guess]:
        """BF-DE penalises imbalance. On a large case with zones it is far quicker than a MILP."""
        self._run.load([evolve])
        setting = Setting(self._problem, self._problem.shared.prices(np.zeros(0)), mw, mw)
        populations = Populations(setting, mw, self._run, at_random=False)
        for _ in range(_GENERATIONS if populations.colonies else 0):
            self._run.check()
            populations.generation(None)
            yield populations.best(ELITE)[1], STAGE_SEARCH
