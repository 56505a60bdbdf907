"""The dual function: with balance, reserve and cap priced, each unit solves its own problem."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.bound.underestimates import underestimates
from gridclear.solvers.kernels.paths import Market, best_paths
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run

# Pieces that one call of the kernel visits, so that a cancel is seen soon.
_VISITS_A_CALL = 50_000


class Response(NamedTuple):
    """What the units would do at some duals, by period and unit; and the floor that this proves."""

    duals: Floats
    floor: float
    ramped: bool
    mw: Floats
    cost: Floats
    emission: Floats


class Dual:
    """Losses are replaced by a separable function that touches them at the schedule `around`.

    It lies below them where the price is positive and above them where it is negative. Either
    way the floor stays valid, whether the loss matrix is definite or not.
    """

    def __init__(self, problem: Problem, around: Floats, run: Run) -> None:
        self.problem, self._run = problem, run
        self._pieces, self._cells = underestimates(problem)
        self._under, self._over = problem.loss_diagonals
        self.touch(around)
        periods, units = problem.shape
        self.demands = np.concatenate([problem.demand_mw, problem.reserve_mw, [0.0]])
        self.demands[-1] = -problem.emission_cap if problem.capped else 0.0
        self.priced = np.concatenate([np.ones(periods), problem.reserve_mw, [problem.capped]]) > 0
        pieces = self._cells["last"] - self._cells["first"]
        self._visits = int(pieces.sum())
        calls = self._visits // _VISITS_A_CALL + (2 if periods > 1 and self._visits > 2_000 else 1)
        calls = min(calls, units)
        self._batches = [np.arange(k, units, calls) for k in range(calls)]
        self._rows = max(50_000, int(pieces.max()))
        self.work, self.slowest_seconds = 0, 0.0

    def touch(self, around: Floats) -> None:
        self._around, self._gradient = around, self.problem.loss_gradient(around)

    def _shift(self, positive: Flags) -> Floats:
        return np.where(positive[:, None], self._under, self._over)

    def delivered_mw(self, mw: Floats, positive: Flags) -> Floats:
        """Each cell's power less its part of the losses, given the sign of each period's price."""
        if not len(self.problem.lossy):
            return np.asarray(self.problem.share * mw)
        tangent = self._gradient * (2 * mw - self._around)
        return np.asarray(
            self.problem.share * mw - tangent - self._shift(positive) * (mw - self._around) ** 2
        )

    def shortfall(self, response: Response, positive: Flags) -> Floats:
        """What the response leaves unmet in each priced row: the dual's slope."""
        delivered = self.delivered_mw(response.mw, positive).sum(axis=1)
        held = self.problem.held_reserve_mw(response.mw).sum(axis=1)
        supplied = np.concatenate([delivered, held, [-response.emission.sum()]])
        return np.where(self.priced, self.demands - supplied, 0.0)

    def respond(self, duals: Floats, *, ramped: bool = True) -> Response:
        """Without ramps the floor is lower, but still a floor, and much quicker to find."""
        periods = self.problem.shape[0]
        duals = np.where(
            self.priced, np.append(duals[:periods], np.maximum(duals[periods:], 0.0)), 0.0
        )
        prices = duals[:periods, None]
        shift = self._shift(duals[:periods] >= 0)
        factor = self.problem.share - 2 * self._gradient + 2 * shift * self._around
        constant = prices * (self._gradient - shift * self._around) * self._around
        paths, floors = self._best_paths(duals, -prices * factor, prices * shift, ramped)
        paid = duals * self.demands
        rounding = 1e-11 * (np.abs(floors).sum() + np.abs(paid).sum())
        floor = floors.sum() - constant.sum() + paid.sum() - rounding
        return Response(duals, float(floor), ramped, *paths)

    def lost_opportunity(self, response: Response, mw: Floats) -> Floats:
        """By how much each cell's profit at `mw` falls short of its unit's best path."""
        problem, periods, duals = self.problem, len(mw), response.duals
        paid = duals[:periods, None] * (problem.share - 2 * problem.loss_gradient(mw))

        def net_cost(power: Floats) -> Floats:
            cost, emission = problem.rates(power)
            reserve = duals[periods:-1, None] * problem.held_reserve_mw(power)
            return np.asarray(cost + duals[-1] * emission - paid * power - reserve)

        best = response.mw
        if len(problem.lossy) or not response.ramped:
            best = self._best_paths(duals, -paid, np.zeros(mw.shape), True)[0][0]
        lost = net_cost(mw) - net_cost(best)
        matters = lost.sum(axis=0) > 1e-9 * (1 + np.abs(paid * mw).sum(axis=0))
        return np.where(matters, lost, 0.0)

    def nearest_paths(self, mw: Floats) -> Floats:
        """A schedule close to `mw` in which each unit keeps its zones and ramps together."""
        pull = np.full(mw.shape, 10 * self.problem.steepest)
        return np.array(
            self._best_paths(np.zeros(len(self.demands)), -2 * pull * mw, pull, True)[0][0]
        )

    def _best_paths(
        self, duals: Floats, linear: Floats, quadratic: Floats, ramped: bool
    ) -> tuple[Floats, Floats]:
        periods, units = self.problem.shape
        market = Market(
            self._pieces, self._cells, linear, quadratic, duals[periods:-1], float(duals[-1])
        )
        paths, floors = np.empty((3, periods, units)), np.empty(units)

        def solve(batch: Ints) -> int:
            self._run.check()
            ends, mw = np.empty(periods + 1, np.int64), np.empty(periods)
            while True:
                rows = np.empty((self._rows, 5))
                if (work := best_paths(market, batch, ramped, rows, ends, mw, paths, floors)) >= 0:
                    return work
                self._rows = 2 * len(rows)

        threads, began = min(self._run.threads, len(self._batches)), self._run.seconds
        with ThreadPoolExecutor(threads) as pool:
            made = sum((map if threads == 1 else pool.map)(solve, self._batches))
        self.work += made + self._visits // 4
        self.slowest_seconds = max(self.slowest_seconds, self._run.seconds - began)
        return paths, floors
