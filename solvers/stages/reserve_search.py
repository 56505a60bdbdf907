"""The stage that searches with BF-DE where there are reserve products.

It works in rounds. BF-DE sees the awards only at their prices, and a step of the polish finds the
true awards of its best schedule. The prices then move a little toward that step's marginal prices,
so that the next round sees which reserve is scarce.
"""

from collections.abc import Callable
from dataclasses import replace

from gridclear.market.case import Floats
from gridclear.solvers.bfde.colony import ELITE
from gridclear.solvers.bfde.populations import Populations
from gridclear.solvers.bfde.setting import Setting
from gridclear.solvers.bfde.stalling import Gains
from gridclear.solvers.heuristics.polish import Polish
from gridclear.solvers.model.on_off import committed
from gridclear.solvers.reserves.priced_in import priced_in
from gridclear.solvers.stages.search import has_spent_its_work, setting_of
from gridclear.solvers.stages.state import State
from gridclear.v1 import solve_pb2 as pb

_PRICE_STEP = 0.1  # the weight of one round's marginal prices
_LEAST_GAIN = 0.01  # of the gap
_GENERATIONS_PATIENCE = 2
_ROUNDS_PATIENCE = 6
_MAX_ROUNDS = 24  # if it may stall


class ReserveSearch:
    """It may be resumed."""

    def __init__(self, *, at_random: bool, switches: bool) -> None:
        self._at_random = at_random
        self._switches = switches
        self._rounds = Gains()
        self._duals: Floats | None = None
        self._populations: Populations | None = None
        self._generations = Gains()

    def evolve(self, state: State, may_stall: Callable[[State], bool] | None) -> None:
        """Until the gap closes, a limit is reached, or the search stalls where it may."""
        run = state.run
        search = state.search
        setting = setting_of(state, switches=self._switches)
        search.stop_reason = pb.STOP_REASON_TIME_LIMIT  # unless a step finds another reason
        self._populations = None

        def step() -> bool:
            if (populations := self._populations) is None:
                populations = self._populations = self._founded(state, setting)
            if not populations.colonies:
                return True
            is_spent = has_spent_its_work(state)
            if not (is_spent or self._generations.has_stalled(_GENERATIONS_PATIENCE)):
                populations.generation(search.executor)
                self._generations.note(populations.record_cost, _least_gain(state))
                run.progress.report()
                return False
            self._dispatch(state, populations)
            stalled = self._rounds.has_stalled(_ROUNDS_PATIENCE) or self._rounds.age >= _MAX_ROUNDS
            if is_spent:
                search.stop_reason = pb.STOP_REASON_WORK_LIMIT
            elif stalled and not run.options.max_evaluations and may_stall and may_stall(state):
                search.stop_reason = pb.STOP_REASON_STALLED
            return run.progress.gap_closed or search.stop_reason != pb.STOP_REASON_TIME_LIMIT

        run.repeat(step)

    def _latest_duals(self, state: State) -> Floats:
        duals = state.lagrangian.duals if self._duals is None else self._duals
        return state.problem.shared.padded(duals)

    def _founded(self, state: State, setting: Setting) -> Populations:
        best = state.best
        assert state.problem.products
        prices = state.problem.shared.prices(self._latest_duals(state))
        awards = state.problem.products.best_awards(best.problem, best.mw)
        if (core := setting.core) and best.problem.on is not None:
            core = core._replace(problem=priced_in(core.problem, prices, best.mw, awards))
            problem = core.with_rows(core.rows_of(best.problem.on))
        else:
            problem = priced_in(best.problem, prices, best.mw, awards)
        setting = replace(setting, problem=problem, prices=prices, around_mw=best.mw, core=core)
        self._generations = Gains()
        number = self._rounds.age
        at_random = self._at_random and not number
        return Populations(setting, best.mw, state.run, at_random=at_random, number=number)

    def _dispatch(self, state: State, populations: Populations) -> None:
        found, mw = populations.best(ELITE)
        duals = self._latest_duals(state)
        polish = Polish(committed(state.problem, found.on), mw, duals, state.run, state.best)
        polish.step(pb.STAGE_SEARCH)
        if polish.last:
            duals = state.problem.shared.padded(duals)
            self._duals = duals + _PRICE_STEP * (polish.last.duals - duals)
        self._rounds.note(state.best.cost, _least_gain(state))
        self._populations = None


def _least_gain(state: State) -> float:
    progress = state.run.progress
    return _LEAST_GAIN * (progress.cost - progress.lower_bound)
