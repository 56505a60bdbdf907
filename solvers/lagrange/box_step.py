"""Column generation with box-step stabilisation, which finds the dual function's maximum.

The restricted master proposes the best multipliers within a box around the best so far, and the
units' pricing problems give new columns there. The box is a trust region: it grows or shrinks with
how well the master foresaw the dual function. The multipliers have converged once a solution of the
master keeps every row and costs no more than their bound. They are then convex-hull prices.

Source: Andrianesis, Bertsimas, Caramanis and Hogan, on computing convex hull prices by
Dantzig-Wolfe decomposition, arXiv:2012.13331.
"""

import math

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.lagrange.dual import DualPoint
from gridclear.solvers.lagrange.iterate import BOX_RADIUS, Iterate
from gridclear.solvers.lagrange.master import MasterSolution, RestrictedMaster
from gridclear.solvers.lagrange.perturbation import Perturbation
from gridclear.solvers.lp.program import UnsolvedError
from gridclear.solvers.run.progress import OPTIMAL_GAP

_NARROWEST_FIRST_BOX = 1e-3  # relative to a multiplier's scale
_GROWTH_IF_EXACT = 4.0  # where the box binds and the master foresaw the dual function exactly
_GROWTH = 2.0  # where it binds and half of the master's promise came true
_SHRINKING = 0.7
_ON_EDGE = 1e-6  # relative to the radius
_LATE_ROUNDS = 60


class BoxStep:
    """It has `finished` when no further round can gain, whether or not it has `converged`."""

    def __init__(self, iterate: Iterate, perturbation: Perturbation, tolerance: float) -> None:
        self.iterate = iterate
        self._perturbation = perturbation
        self._tolerance = tolerance
        self._shared = iterate.dual.problem.shared
        self.master: RestrictedMaster | None = None
        self.solution: MasterSolution | None = None
        self.upper_bound = math.inf  # on the dual function
        self.converged = self.finished = False

    def combined(self, table: int) -> Floats:
        """The relaxation's POWER or ON; until there is a solution, what the units would choose."""
        if self.master is None or self.solution is None:
            return np.asarray(self.iterate.best.paths[table])
        return self.master.combined(self.solution, table)

    def step(self) -> bool:
        """Does one round, and returns `finished`."""
        self.iterate.follow_rows()
        self._perturbation.follow_rows()
        try:
            self.finished = self._round()
        except UnsolvedError:
            self.finished = True  # the lower bound does not rest on the master
        return self.finished

    def _round(self) -> bool:
        iterate = self.iterate
        centre = self._shared.padded(iterate.best.duals)
        if self.master is None or self.master.abandoned:
            self.master = RestrictedMaster(iterate.dual, iterate.best, iterate.run)
            self.solution = None
            limits = _NARROWEST_FIRST_BOX * iterate.scale, BOX_RADIUS * iterate.scale
            iterate.radius = np.clip(iterate.radius, *limits)
        master = self.master
        lowest, highest = self._shared.lowest_dual, self._shared.violation_price
        lo, hi = (np.clip(centre + sign * iterate.radius, lowest, highest) for sign in (-1, 1))
        solution = master.solve(lo, hi, self._perturbation.mw)
        point = iterate.evaluate(solution.duals)
        self.solution = solution
        iterate.rounds += 1
        tolerance = max(abs(point.lower_bound), iterate.dual.problem.price_scale) * self._tolerance
        error = solution.value - self._perturbation.value(point)
        exact = error <= tolerance or not master.add(point, solution, tolerance / 4)
        if exact and error > self._allowance(point):
            return _distrust(master)  # its duals ask for a column that it already has
        near = _ON_EDGE * iterate.radius
        on_edge = (solution.duals <= lo + near) & (lo > lowest)
        on_edge |= (solution.duals >= hi - near) & (hi < highest)
        on_edge &= iterate.radius > 0

        # Among hundreds of prices some always lie on the box, so there it is kept from closing in.
        late = iterate.dual.problem.hours < 1 and iterate.rounds > _LATE_ROUNDS
        after, before = map(self._perturbation.value, (point, iterate.best))
        stalled = late and solution.value - max(after, before) <= tolerance
        if after > before or (exact and not stalled):
            iterate.best = point
        if stalled:
            exact = True
            iterate.radius = iterate.radius * _GROWTH
        promised = solution.value - before
        if exact or after - before > promised / 2:
            growth = _GROWTH_IF_EXACT if exact else _GROWTH
            iterate.radius = iterate.radius * np.where(on_edge, growth, 1.0)
        elif after < before - promised:
            period = self._shared.period[: len(iterate.radius)]
            trusted = late & ~master.changed_periods[period] & (period >= 0)
            iterate.radius = iterate.radius * np.where(trusted, 1.0, _SHRINKING)

        if self._shared.has_lazy_rows and self._shared.separate(master.totals(solution)):
            return False
        if on_edge.any() and solution.on_box:
            return exact and self._perturbation.turn_back(iterate, solution.duals - centre)
        self.upper_bound = min(self.upper_bound, master.upper_bound(solution))
        return exact and self._conclude(master, solution)

    def _conclude(self, master: RestrictedMaster, solution: MasterSolution) -> bool:
        """With the master exact and the box not binding, checks that the bounds meet."""
        iterate = self.iterate
        gap = self.upper_bound - iterate.best.lower_bound
        self.converged = gap <= self._allowance(iterate.best)
        if self.converged:
            return True
        if (violated := master.violations(solution) * (iterate.radius == 0)).any():
            # Prices with no bound on either side can still be tied to each other.
            iterate.radius[violated.argmax()] = BOX_RADIUS * iterate.scale[violated.argmax()]
            return False
        return _distrust(master)

    def _allowance(self, point: DualPoint) -> float:
        """How far a lower bound may lie under the master's value and still count as equal."""
        paid = np.abs(point.duals * self._shared.demand[: len(point.duals)]).sum()
        size = max(abs(point.lower_bound), self.iterate.dual.problem.price_scale, float(paid))
        return max(OPTIMAL_GAP, 2 * self._tolerance) * size


def _distrust(master: RestrictedMaster) -> bool:
    """Has the master refine its solutions from now on. Returns True if it already did."""
    gave_up = master.refines
    master.refines = True
    return gave_up
