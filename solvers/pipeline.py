"""The way through a non-convex case: relax, search, polish, bound."""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from gridclear.market.case import Floats
from gridclear.solvers.bound.ascent import Ascent
from gridclear.solvers.bound.dual import Dual
from gridclear.solvers.convex.descent import Step, relaxation
from gridclear.solvers.convex.pricing import lowest_prices
from gridclear.solvers.incumbent import Incumbent
from gridclear.solvers.kernels.schedule import Model
from gridclear.solvers.outcome import Outcome, Prices
from gridclear.solvers.polish import Polish
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run
from gridclear.solvers.search.islands import Islands, island_count
from gridclear.solvers.search.model import build_guide, build_model, repaired, unbalanced
from gridclear.v1 import solve_pb2 as pb

# By these shares of a time limit each stage ends. What is left then goes to more search.
_RELAX_BY, _FIRST_BOUND_BY, _SEARCH_BY, _POLISH_BY, _PRICES_BY = 0.4, 0.5, 0.85, 0.92, 0.96
_LAST_SEARCH_BY = 0.98


class Pipeline:
    """Improves a feasible schedule, and proves how far it can be from the best."""

    def __init__(self, problem: Problem, run: Run, best: Incumbent) -> None:
        self._problem, self._run, self._best = problem, run, best
        self._mostly_convex = problem.convex.mean() >= 0.5
        self._islands: Islands | None = None
        self._polished: Step | None = None
        self._polished_mw: Floats | None = None
        self._stop_reason = pb.STOP_REASON_TIME_LIMIT

    def solve(self, executor: Executor | None, *, from_random: bool) -> Outcome:
        problem, run, best = self._problem, self._run, self._best
        duals = self._relax() if self._mostly_convex and not from_random else None
        run.enter(pb.STAGE_BOUND)
        dual = Dual(problem, best.mw, run)
        ascent = Ascent(dual, run, duals)
        if not run.gap_closed:
            run.repeat(ascent.step, _FIRST_BOUND_BY)
        # Lost opportunity may take one more pricing, and settlement grows with the cells.
        run.keep_back(dual.slowest_seconds + 2e-6 * problem.cells.size)
        if from_random or not run.gap_closed:
            self._islands = self._found_islands(dual, ascent, from_random)
        threads = min(run.threads, island_count(run.options))
        with ThreadPoolExecutor(threads) as pool:
            executor = executor or (pool if threads > 1 else None)
            self._search(executor, _SEARCH_BY)
            self._polish(ascent.best.duals, _POLISH_BY)
            price = self._price(dual, ascent)
            if self._stop_reason == pb.STOP_REASON_TIME_LIMIT and not run.gap_closed:
                self._search(executor, _LAST_SEARCH_BY)
                self._polish(ascent.best.duals, 1.0)
        run.enter(pb.STAGE_BOUND)
        reason = pb.STOP_REASON_GAP_CLOSED if run.gap_closed else self._stop_reason
        return Outcome(best.mw, price(best.mw), best.stage, reason)

    def _relax(self) -> Floats | None:
        """Solves the case with chords for its non-convex orders, and returns the duals."""
        problem, run, best = self._problem, self._run, self._best
        found: list[Step | None] = []

        def solve() -> bool:
            found.append(relaxation(problem, best.mw, run))
            return True

        if not run.repeat(solve, _RELAX_BY) or (step := found[0]) is None:
            return None
        best.offer(step.mw, pb.STAGE_RELAX)
        if problem.convex.all() or problem.cells.size < 5_000:
            self._polish(step.duals, _RELAX_BY, start=step.mw if problem.convex.all() else None)
        return (self._polished if problem.convex.all() and self._polished else step).duals

    def _found_islands(self, dual: Dual, ascent: Ascent, from_random: bool) -> Islands | None:
        problem, best, response = self._problem, self._best, ascent.best
        self._run.enter(pb.STAGE_SEARCH)
        model, cap_price = build_model(problem, response.duals), float(response.duals[-1])
        start = None if from_random else self._from_mix(dual, ascent, model)
        if start is None:
            start = unbalanced(problem, model, best.mw, best.stream)
        if start is None:
            return None
        guide = build_guide(problem, model, response.mw, cap_price)
        cap_price = max(cap_price, 1e-3 * ascent.cap_scale)
        return Islands(problem, model, guide, start, cap_price, self._run, at_random=from_random)

    def _from_mix(self, dual: Dual, ascent: Ascent, model: Model) -> Floats | None:
        """Offers the dual's mixed schedule. Returns it if it is a better start than the best."""
        problem, best, mw = self._problem, self._best, ascent.mixed_schedule()
        start = repaired(model, mw, best.stream)
        if start is None:
            start = unbalanced(problem, model, dual.nearest_paths(mw), best.stream)
        if start is None:
            return None
        mw, before = start[:, : problem.shape[1]].copy(), best.mw
        if not best.offer(mw, pb.STAGE_RELAX) and self._run.gap > 0.01:
            # Under tight reserve or a cap, Newton steps mend it far sooner than the search does.
            self._polish(ascent.best.duals, _SEARCH_BY, start=mw)
            self._run.enter(pb.STAGE_SEARCH)
            if best.mw is not before:
                return None
        # Among non-convex units the mix is the better start, even when it costs more.
        return None if self._mostly_convex and self._run.gap <= 0.01 else start

    def _search(self, executor: Executor | None, until: float) -> None:
        run, options, islands = self._run, self._run.options, self._islands
        if islands is None:
            return

        def generation() -> bool:
            islands.generation(executor)
            self._best.offer_scored(*islands.record(), pb.STAGE_SEARCH)
            if options.HasField("max_evaluations"):
                if run.evaluations >= options.max_evaluations:
                    self._stop_reason = pb.STOP_REASON_WORK_LIMIT
            elif not run.timed and islands.stalled:
                self._stop_reason = pb.STOP_REASON_STALLED
            return run.gap_closed or self._stop_reason != pb.STOP_REASON_TIME_LIMIT

        run.enter(pb.STAGE_SEARCH)
        run.repeat(generation, until)

    def _polish(self, duals: Floats, until: float, start: Floats | None = None) -> None:
        best, run = self._best, self._run
        if start is None and best.mw is self._polished_mw:
            return
        run.enter(pb.STAGE_POLISH)
        starts = [best.mw if start is None else start]
        if self._islands and self._problem.capped:
            starts.insert(0, self._islands.elite())  # over the cap, it may still polish to less
        for mw in starts:
            polish = Polish(self._problem, mw, duals, run, best)
            if run.repeat(polish.step, until):
                self._polished, self._polished_mw = polish.last, best.mw

    def _price(self, dual: Dual, ascent: Ascent) -> Callable[[Floats], Prices]:
        """Settles the prices, and returns what adds a schedule's lost opportunity to them."""
        problem, run, best, step = self._problem, self._run, self._best, self._polished
        run.enter(pb.STAGE_BOUND)
        if run.satisfied:
            return ascent.prices
        if len(problem.lossy):
            dual.touch(best.mw)
            ascent = Ascent(dual, run, ascent.best.duals)
        if step is not None and run.gap < 1e-4:
            # Marginal prices are exact, and valid if the bound at them meets the schedule.
            marginal = lowest_prices(step.model.program, step.solution, len(best.mw), run)
            response = dual.respond(marginal.duals)
            run.report(floor=response.floor)
            if best.cost - response.floor <= 1e-9 * max(abs(best.cost), problem.price_scale):
                lost = partial(dual.lost_opportunity, response)
                return lambda mw: replace(marginal, lost_opportunity=lost(mw))
        if not ascent.finished:
            run.repeat(ascent.step, _PRICES_BY)
        return ascent.prices
