"""The way through a non-convex case: relax, search, polish, bound."""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.bound.ascent import Ascent
from gridclear.solvers.bound.dual import Dual
from gridclear.solvers.convex.descent import Step, newton_step
from gridclear.solvers.convex.pieces import chords, whole_cells
from gridclear.solvers.convex.pricing import lowest_prices
from gridclear.solvers.convex.program import UnsolvedError
from gridclear.solvers.incumbent import Incumbent
from gridclear.solvers.infeasibility import check_totals, refuse, unmet_balance
from gridclear.solvers.outcome import Outcome, Prices
from gridclear.solvers.polish import Polish
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run
from gridclear.solvers.search.islands import DEFAULT_ISLANDS, Islands
from gridclear.solvers.search.model import build_guide, build_model, repaired
from gridclear.v1 import solve_pb2 as pb

Rescue = Callable[[Problem, Floats, Run], Floats]


class Pipeline:
    """Under a time limit each stage has its share; what the first schedule takes is not cut."""

    def __init__(self, problem: Problem, run: Run, rescue: Rescue) -> None:
        self._problem, self._run, self._rescue = problem, run, rescue
        self._best = Incumbent(problem, run)
        self._polished: Step | None = None
        self._polished_mw: Floats | None = None
        self._stop_reason = pb.STOP_REASON_TIME_LIMIT
        self._improved_at, self._improved_cost = 0, np.inf

    def solve(
        self, executor: Executor | None, *, from_random: bool, start: Floats | None
    ) -> Outcome:
        problem, run, best = self._problem, self._run, self._best
        self._find_first_schedule(start)
        duals = None
        if not from_random and problem.convex.mean() >= 0.5:
            duals = self._relax()
        run.enter(pb.STAGE_BOUND)
        dual = Dual(problem, best.mw, run)
        ascent = Ascent(dual, run, duals)
        if not run.gap_closed:
            run.repeat(ascent.step, until=0.3)
        with ExitStack() as stack:
            threads = min(run.threads, run.options.islands or DEFAULT_ISLANDS)
            if executor is None and threads > 1:
                executor = stack.enter_context(ThreadPoolExecutor(threads))
            islands = self._settle_islands(ascent, from_random)
            self._search(islands, executor, 0.85, at_least_once=from_random)
            self._polish(ascent.best.duals, 0.92, islands)
            if len(problem.lossy):
                run.enter(pb.STAGE_BOUND)
                dual.touch(best.mw)
                ascent = Ascent(dual, run, ascent.best.duals)
            prices = self._price(dual, ascent)
            if run.timed and self._stop_reason == pb.STOP_REASON_TIME_LIMIT:
                before = best.mw
                self._search(islands, executor, 0.98)
                self._polish(ascent.best.duals, 1.0, islands)
                if best.mw is not before:
                    prices = Prices(
                        prices.duals,
                        prices.unset,
                        dual.lost_opportunity(prices.duals, best.mw),
                        prices.converged,
                    )
        reason = pb.STOP_REASON_GAP_CLOSED if run.gap_closed else self._stop_reason
        return Outcome(best.mw, prices, best.stage, reason)

    def _find_first_schedule(self, start: Floats | None) -> None:
        problem, best = self._problem, self._best
        check_totals(problem)
        if start is None:
            # All units at one share of their range: that asks the least of their ramps.
            short, spare = -problem.surplus_mw(problem.lo), problem.surplus_mw(problem.hi)
            share = np.clip(short / np.maximum(short + spare, 1e-9), 0.0, 1.0)
            start = problem.lo + share[:, None] * (problem.hi - problem.lo)
            if best.offer(start, pb.STAGE_RELAX):
                return
            start = self._rescue(problem, start, self._run)
        if best.offer(start, pb.STAGE_RELAX):
            return
        model = build_model(problem)
        schedule = repaired(model, start, best.stream)
        if schedule is not None:
            guide = build_guide(problem, model, schedule[:, : problem.shape[1]], 0.0)
            islands = Islands(problem, model, guide, schedule, 0.0, self._run, at_random=False)
            for _ in range(40):
                self._run.check()
                islands.generation(None)
                if best.offer(start := islands.elite(), pb.STAGE_SEARCH):
                    return
        refuse(unmet_balance(problem, start), proven=False)

    def _relax(self) -> Floats | None:
        """Solves the case with chords for its non-convex orders, and polishes that."""
        problem, run, best = self._problem, self._run, self._best
        found: list[Step] = []

        def solve() -> bool:
            pieces = whole_cells(problem, problem.convex).joined(chords(problem, ~problem.convex))
            try:
                step = newton_step(problem, pieces, best.mw, None, run)
            except UnsolvedError:
                return True
            found.extend([step] if step else [])
            return True

        run.repeat(solve, until=0.5)
        if not found:
            return None
        best.offer(found[0].mw, pb.STAGE_RELAX)
        self._polish(found[0].duals, 0.5)
        smooth = problem.convex.all() and self._polished is not None
        return self._polished.duals if smooth and self._polished else found[0].duals

    def _settle_islands(self, ascent: Ascent, from_random: bool) -> Islands:
        problem, best, response = self._problem, self._best, ascent.best
        self._run.enter(pb.STAGE_SEARCH)
        model, cap_price = build_model(problem, response.duals), float(response.duals[-1])
        start = None
        if not from_random:
            best.offer(ascent.mixed_schedule(), pb.STAGE_RELAX)
            start = repaired(model, ascent.mixed_schedule(), best.stream)
        if start is None:
            start = repaired(model, best.mw, best.stream)
        assert start is not None
        guide = build_guide(problem, model, response.mw, cap_price)
        cap_price = max(cap_price, 1e-3 * ascent.cap_scale)
        return Islands(problem, model, guide, start, cap_price, self._run, at_random=from_random)

    def _search(
        self,
        islands: Islands,
        executor: Executor | None,
        until: float,
        *,
        at_least_once: bool = False,
    ) -> None:
        run, options = self._run, self._run.options

        def generation() -> bool:
            islands.generation(executor)
            cost, mw = islands.record()
            self._best.offer_scored(cost, mw, pb.STAGE_SEARCH)
            if cost < self._improved_cost - 1e-6 * abs(cost):
                self._improved_at, self._improved_cost = run.generations, cost
            if options.HasField("max_evaluations"):
                if run.evaluations >= options.max_evaluations:
                    self._stop_reason = pb.STOP_REASON_WORK_LIMIT
            elif not run.timed and run.generations >= self._patience():
                self._stop_reason = pb.STOP_REASON_STALLED
            return run.gap_closed or self._stop_reason != pb.STOP_REASON_TIME_LIMIT

        if at_least_once or not run.gap_closed:
            run.enter(pb.STAGE_SEARCH)
            run.repeat(generation, until)

    def _patience(self) -> float:
        return min(self._improved_at * 1.5 + 30, 2000)

    def _polish(self, duals: Floats, until: float, islands: Islands | None = None) -> None:
        best, run = self._best, self._run
        if best.mw is self._polished_mw:
            return
        run.enter(pb.STAGE_POLISH)
        starts = [best.mw] + ([islands.elite()] if islands and self._problem.capped else [])
        for mw in starts:
            polish = Polish(
                self._problem, mw, duals, run, lambda mw: best.offer(mw, pb.STAGE_POLISH)
            )
            if run.repeat(polish.step, until):
                self._polished, self._polished_mw = polish.last, best.mw

    def _price(self, dual: Dual, ascent: Ascent) -> Prices:
        """Marginal prices if they support the schedule, which is then optimal; else the dual's."""
        run, best, step = self._run, self._best, self._polished
        run.enter(pb.STAGE_BOUND)
        if step is not None and run.gap < 1e-4:
            local = lowest_prices(step.model.program, step.solution, len(best.mw), run)
            floor = dual.respond(local.duals).floor
            run.report(floor=floor)
            if best.cost - floor <= 1e-9 * max(abs(best.cost), self._problem.price_scale):
                return Prices(local.duals, local.unset, dual.lost_opportunity(local.duals, best.mw))
        if not ascent.finished:
            run.repeat(ascent.step, until=0.96)
        return ascent.prices(best.mw)
