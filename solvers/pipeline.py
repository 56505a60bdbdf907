"""The way through a non-convex case: relax, search, polish, bound."""

from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.bound.ascent import Ascent
from gridclear.solvers.bound.dual import Dual
from gridclear.solvers.convex.descent import Step, newton_step
from gridclear.solvers.convex.pieces import chords, whole_cells
from gridclear.solvers.convex.pricing import lowest_prices
from gridclear.solvers.convex.program import UnsolvedError
from gridclear.solvers.incumbent import Incumbent
from gridclear.solvers.outcome import Outcome, Prices
from gridclear.solvers.polish import Polish
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run
from gridclear.solvers.search.islands import Islands, island_count
from gridclear.solvers.search.model import build_guide, build_model, repaired
from gridclear.v1 import solve_pb2 as pb

# By these shares of a time limit each stage ends. What is left then goes to more search.
_RELAX_BY, _FIRST_BOUND_BY, _SEARCH_BY, _POLISH_BY, _PRICES_BY = 0.4, 0.5, 0.85, 0.92, 0.96


class Pipeline:
    """Improves a feasible schedule, and proves how far it can be from the best."""

    def __init__(self, problem: Problem, run: Run, best: Incumbent) -> None:
        self._problem, self._run, self._best = problem, run, best
        self._polished: Step | None = None
        self._polished_mw: Floats | None = None
        self._stop_reason = pb.STOP_REASON_TIME_LIMIT

    def solve(self, executor: Executor | None, *, from_random: bool) -> Outcome:
        problem, run, best = self._problem, self._run, self._best
        duals = None if from_random or problem.convex.mean() < 0.5 else self._relax()
        run.enter(pb.STAGE_BOUND)
        began = run.seconds
        dual = Dual(problem, best.mw, run)
        ascent = Ascent(dual, run, duals)
        # Lost opportunity takes about as long as this did, and settlement grows with the cells.
        run.keep_back(3 * (run.seconds - began) + 2e-6 * problem.cells.size)
        if not run.gap_closed:
            run.repeat(ascent.step, _FIRST_BOUND_BY if duals is not None else 0.3)
        with ExitStack() as stack:
            threads = min(run.threads, island_count(run.options))
            if executor is None and threads > 1:
                executor = stack.enter_context(ThreadPoolExecutor(threads))
            islands = (
                self._found_islands(ascent, from_random)
                if from_random or not run.gap_closed
                else None
            )
            self._search(islands, executor, _SEARCH_BY)
            self._polish(ascent.best.duals, _POLISH_BY, islands)
            run.enter(pb.STAGE_BOUND)
            if len(problem.lossy) and not run.satisfied:
                dual.touch(best.mw)
                ascent = Ascent(dual, run, ascent.best.duals)
            prices = self._marginal_prices(dual)
            if prices is None and not (ascent.finished or run.satisfied):
                run.repeat(ascent.step, _PRICES_BY)
            if self._stop_reason == pb.STOP_REASON_TIME_LIMIT and not run.gap_closed:
                self._search(islands, executor, 0.98)
                self._polish(ascent.best.duals, 1.0, islands)
        run.enter(pb.STAGE_BOUND)
        if prices is None:
            prices = ascent.prices(best.mw)
        else:
            prices = replace(prices, lost_opportunity=dual.lost_opportunity(prices.duals, best.mw))
        reason = pb.STOP_REASON_GAP_CLOSED if run.gap_closed else self._stop_reason
        return Outcome(best.mw, prices, best.stage, reason)

    def _relax(self) -> Floats | None:
        """Solves the case with chords for its non-convex orders, and returns the duals."""
        problem, run, best = self._problem, self._run, self._best
        found: list[Step | None] = []

        def solve() -> bool:
            pieces = whole_cells(problem, problem.convex).joined(chords(problem, ~problem.convex))
            try:
                found.append(newton_step(problem, pieces, best.mw, None, run))
            except UnsolvedError:
                found.append(None)
            return True

        if not run.repeat(solve, _RELAX_BY) or (step := found[0]) is None:
            return None
        best.offer(step.mw, pb.STAGE_RELAX)
        if problem.convex.all() or problem.cells.size < 5_000:
            self._polish(step.duals, _RELAX_BY, start=step.mw if problem.convex.all() else None)
        return (self._polished if problem.convex.all() and self._polished else step).duals

    def _found_islands(self, ascent: Ascent, from_random: bool) -> Islands | None:
        problem, best, response = self._problem, self._best, ascent.best
        self._run.enter(pb.STAGE_SEARCH)
        model, cap_price = build_model(problem, response.duals), float(response.duals[-1])
        start = None if from_random else repaired(model, ascent.mixed_schedule(), best.stream)
        if start is not None:
            best.offer(start[:, : problem.shape[1]].copy(), pb.STAGE_RELAX)
        # Among non-convex units the mix is the better start, even when it costs more.
        if start is None or problem.convex.mean() >= 0.5:
            start = repaired(model, best.mw, best.stream)
        if start is None:
            return None
        guide = build_guide(problem, model, response.mw, cap_price)
        cap_price = max(cap_price, 1e-3 * ascent.cap_scale)
        return Islands(problem, model, guide, start, cap_price, self._run, at_random=from_random)

    def _search(self, islands: Islands | None, executor: Executor | None, until: float) -> None:
        run, options = self._run, self._run.options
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

    def _polish(
        self,
        duals: Floats,
        until: float,
        islands: Islands | None = None,
        start: Floats | None = None,
    ) -> None:
        best, run = self._best, self._run
        if best.mw is self._polished_mw:
            return
        run.enter(pb.STAGE_POLISH)
        starts = [best.mw if start is None else start]
        if islands and self._problem.capped:
            starts.insert(0, islands.elite())  # a little over the cap, it can still polish to less
        for mw in starts:
            polish = Polish(self._problem, mw, duals, run, best)
            if run.repeat(polish.step, until):
                self._polished, self._polished_mw = polish.last, best.mw

    def _marginal_prices(self, dual: Dual) -> Prices | None:
        """The polish's prices, if they support the schedule, which is then the proven optimum."""
        run, best, step = self._run, self._best, self._polished
        if step is None or run.gap > 1e-4:
            return None
        prices = lowest_prices(step.model.program, step.solution, len(best.mw), run)
        floor = dual.respond(prices.duals).floor
        run.report(floor=floor)
        return (
            prices
            if best.cost - floor <= 1e-9 * np.abs([best.cost, self._problem.price_scale]).max()
            else None
        )
