"""The Lagrangian dual function: with the shared constraints priced, each unit is solved alone.

For multipliers y of the right signs, no feasible schedule costs less than

    y · demand + Σ units  min over its paths ( cost − what it earns at the prices of y ).

Source: Frangioni, Gentile and Lacalandra, "Solving unit commitment problems with general ramp
constraints", 2008.
"""

import copy
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.lagrange.underestimators import underestimators
from gridclear.solvers.model.kind import Kind
from gridclear.solvers.model.ladders import NO_LADDERS
from gridclear.solvers.model.on_off import committed
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.shared import Totals
from gridclear.solvers.model.subproblem import (
    EMISSION,
    ON,
    POWER,
    RESERVE_MW,
    TABLES,
    PricingProblem,
)
from gridclear.solvers.run import Run

# Pieces that one call of a kernel visits, so that a cancel is seen soon; and the fewest for which
# a second thread pays.
_VISITS_PER_CALL = 50_000
_VISITS_FOR_THREADS = 2_000
_VISITS_PER_PIECE_MADE = 4  # as work, by their time
# What the bound gives away for the rounding in the dynamic programs, relative to its terms.
_ROUNDING_MARGIN = 1e-11
_LOSS_TOLERANCE = 1e-9  # of a unit's turnover: lost opportunity that is only rounding
_PROJECTION_WEIGHT = 10.0  # times the steepest cost, for each MW squared of distance


class DualPoint(NamedTuple):
    """The units' best paths at some multipliers, and the lower bound that they prove."""

    duals: Floats
    lower_bound: float
    ramped: bool
    paths: Floats  # the tables of `model/subproblem.py`

    @property
    def mw(self) -> Floats:
        return np.asarray(self.paths[POWER])


class DualFunction:
    """Losses are replaced by a separable function that touches them at the schedule `around`.

    It lies below them where they have a positive cost and above them where it is negative. So the
    bound is valid whether the loss matrix is definite or not.
    """

    def __init__(self, problem: Problem, around: Floats, run: Run) -> None:
        self.problem = problem
        self._run = run
        self.pieces, self.unit_periods = underestimators(problem)
        self._under, self._over = problem.loss_diagonals
        self.linearise_losses_at(around)
        visits = (self.unit_periods["last"] - self.unit_periods["first"]).sum(axis=0)
        self._batches: list[tuple[Kind, Ints]] = []
        products = self._products = problem.products
        self._tables = TABLES + (products.count if products else 0)
        for kind in products.pricing_kinds(problem, problem.kinds) if products else problem.kinds:
            units = np.arange(len(visits))[kind.units]
            own = int(visits[kind.units].sum())
            threaded = len(around) > 1 and own > _VISITS_FOR_THREADS
            calls = min(own // _VISITS_PER_CALL + 1 + threaded, len(units))
            self._batches += [(kind, units[k::calls].copy()) for k in range(calls)]
        self._visits = int(visits.sum())
        self.work = 0
        self.slowest_seconds = 0.0

    def with_kind(self, kind: Kind) -> "DualFunction":
        """With other rules for the units of one kind."""
        other = copy.copy(self)
        other._batches = [
            (kind if type(own) is type(kind) else own, units) for own, units in self._batches
        ]
        return other

    def linearise_losses_at(self, around: Floats) -> None:
        self._around, self._gradient = around, self.problem.loss_gradient(around)

    def with_loss_estimator(self, around: Floats, under: Floats) -> "DualFunction":
        """With the losses linearised at another schedule, and another diagonal under them."""
        other = copy.copy(self)
        other.linearise_losses_at(around)
        other._under = under
        return other

    def costly_losses(self, duals: Floats) -> Flags:
        """The periods in which a loss costs money."""
        return np.asarray(self.problem.shared.prices(duals).loss <= 0)

    def loss_terms(self, costly: Flags) -> tuple[Floats, Floats, Floats]:
        """The constant, linear and quadratic coefficient of each unit's separable loss."""
        shift = np.where(costly[:, None], self._under, self._over)
        around = self._around
        linear = self.problem.units["b0"] + 2 * self._gradient - 2 * shift * around
        return (shift * around - self._gradient) * around, linear, shift

    def loss_mw(self, mw: Floats, costly: Flags) -> Floats:
        if not len(self.problem.lossy):
            return np.asarray(self.problem.units["b0"] * mw)
        constant, linear, quadratic = self.loss_terms(costly)
        return np.asarray(constant + (linear + quadratic * mw) * mw)

    def totals(self, paths: Floats, costly: Flags) -> Totals:
        loss_mw = self.loss_mw(paths[POWER], costly)
        totals = self.problem.totals(paths[POWER], loss_mw, paths[RESERVE_MW], paths[EMISSION])
        products = self.problem.products
        return totals._replace(awards=products.totals(paths[TABLES:])) if products else totals

    def pricing(self, duals: Floats, *, ramped: bool = True) -> tuple[PricingProblem, float]:
        """The pricing problem at the duals, and the constant that its costs leave out."""
        prices = self.problem.shared.prices(duals)
        constant, linear, quadratic = (
            -prices.loss[:, None] * term for term in self.loss_terms(prices.loss <= 0)
        )
        linear -= (self.problem.injection @ prices.power.T).T
        return self.pricing_at(prices, linear, quadratic, ramped=ramped), float(constant.sum())

    def pricing_at(
        self, prices: Totals, linear: Floats, quadratic: Floats, *, ramped: bool = True
    ) -> PricingProblem:
        """With these terms in place of the prices of power and of the loss."""
        linear = np.ascontiguousarray(linear)
        quadratic = np.ascontiguousarray(quadratic)
        reserve = prices.reserve.copy()
        emission = -prices.emission
        ladders = self._products.ladders(prices) if self._products else NO_LADDERS
        return PricingProblem(
            self.pieces, self.unit_periods, linear, quadratic, reserve, emission, ramped, ladders
        )

    def evaluate(self, duals: Floats, *, ramped: bool = True) -> DualPoint:
        shared = self.problem.shared
        duals = np.clip(shared.padded(duals), shared.lowest_dual, shared.violation_price)
        return self._priced(duals, ramped=ramped)

    def _priced(self, duals: Floats, *, ramped: bool) -> DualPoint:
        pricing, constant = self.pricing(duals, ramped=ramped)
        paths, lower_bounds = self.solve_pricing(pricing)
        paid = duals * self.problem.shared.demand
        rounding = _ROUNDING_MARGIN * (np.abs(lower_bounds).sum() + np.abs(paid).sum())
        return DualPoint(
            duals, float(lower_bounds.sum() + constant + paid.sum() - rounding), ramped, paths
        )

    def recession(self, direction: Floats) -> float:
        """The slope of the dual function infinitely far along a direction, or a little less.

        That far out the units' own costs count for nothing beside the prices.
        """
        free = copy.copy(self)
        free.pieces = self.pieces.copy()
        free.pieces["c0"] = free.pieces["c1"] = free.pieces["c2"] = 0.0
        free._products = self._products and self._products.without_costs()
        free._batches = [(kind.without_costs(), units) for kind, units in self._batches]
        return free._priced(self.problem.shared.padded(direction), ramped=True).lower_bound

    def lost_opportunity(self, point: DualPoint, mw: Floats, on: Flags | None = None) -> Floats:
        """By how much each unit's profit at `mw` falls short of its best path's, by period."""
        prices = self.problem.shared.prices(point.duals)
        paid = self.problem.unit_prices(prices, mw)

        def net_cost(power: Floats, commitment: Flags | None, award_mw: Floats | None) -> Floats:
            problem = committed(self.problem, commitment)
            cost, emission = problem.rates(power)
            earned = prices.reserve[:, None] * problem.available_reserve_mw(power) + paid * power
            if products := problem.products:
                if award_mw is None:
                    award_mw = products.best_awards(problem, power, shares_ties=True).mw
                awards = products.valued(problem, award_mw)
                earned += (products.prices(prices) * awards.mw).sum(axis=0)
                earned -= awards.cost + prices.reserve[:, None] * awards.spinning_mw
            return np.asarray(cost - prices.emission[:, None] * emission - earned)

        best = point.paths
        if len(self.problem.lossy) or not point.ramped:
            best = self.solve_pricing(self.pricing_at(prices, -paid, 0 * paid))[0]
        lost = net_cost(mw, on, None) - net_cost(best[POWER], best[ON] > 0, best[TABLES:])
        matters = lost.sum(axis=0) > _LOSS_TOLERANCE * (1 + np.abs(paid * mw).sum(axis=0))
        return np.where(matters, lost, 0.0)

    def project(self, mw: Floats) -> Floats:
        """A schedule close to `mw` in which each unit keeps its zones and ramps together."""
        weight = np.full(mw.shape, _PROJECTION_WEIGHT * self.problem.steepest)
        free = self.problem.shared.prices(np.zeros(0))
        nearest = self.solve_pricing(self.pricing_at(free, -2 * weight * mw, weight))[0][POWER]
        return np.where(self.problem.stateful, mw, nearest)

    def solve_pricing(self, pricing: PricingProblem) -> tuple[Floats, Floats]:
        """The best paths, and a lower bound on each unit's net cost."""
        paths = np.zeros((self._tables, *self.problem.shape))
        lower_bounds = np.empty(self.problem.shape[1])

        def solve(batch: tuple[Kind, Ints]) -> int:
            self._run.check()
            return batch[0].solve_pricing(pricing, batch[1], paths, lower_bounds)

        threads = min(self._run.threads, len(self._batches))
        began = self._run.budget.seconds
        if threads > 1 and self._visits > _VISITS_FOR_THREADS:
            with ThreadPoolExecutor(threads) as pool:
                made = sum(pool.map(solve, self._batches))
        else:
            made = sum(map(solve, self._batches))
        self.work += made + self._visits // _VISITS_PER_PIECE_MADE
        self.slowest_seconds = max(self.slowest_seconds, self._run.budget.seconds - began)
        return paths, lower_bounds
