"""Right-hand-side perturbation, which picks the lowest of the optimal prices.

Demand is lowered by a trifle, so that of two optimal prices the lower is better. A price that then
has no lowest value gets its highest instead, and one that has neither gets 0.
"""

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.lagrange.dual import DualPoint
from gridclear.solvers.lagrange.iterate import BOX_RADIUS, Iterate
from gridclear.solvers.model.shared import Shared

_DEMAND_MW = 1e-5
_OTHER_ROWS = 0.01  # of that, which then picks the lowest multipliers of the other rows
# A price past so many times the periods and the steepest cost is tested for being unbounded.
_SUSPECT = 10.0
_RAY_NOISE = 1e-7  # relative to a ray's largest part: smaller parts are the LP solver's rounding
_LARGEST_RADIUS = 1e18  # HiGHS takes a little more for infinite


class Perturbation:
    """`mw` is taken off the demand of each shared row."""

    def __init__(self, shared: Shared, first_duals: Floats) -> None:
        self._shared = shared
        self._first_duals = first_duals
        self.mw = self._turns = np.zeros(0)

    def follow_rows(self) -> None:
        """Makes room for the lazy rows that have been added."""
        shared = self._shared
        if (count := len(self.mw)) < len(shared):
            more = (
                shared.matrix[count:][:, shared.layout.at_buses].sum(axis=1) / shared.layout.buses
            )
            more += _OTHER_ROWS / shared.layout.buses * ~shared.equality[count:]
            self.mw = np.append(self.mw, _DEMAND_MW * more)
            self._turns = shared.padded(self._turns)

    def value(self, point: DualPoint) -> float:
        """The perturbed dual function."""
        return point.lower_bound - float(self.mw[: len(point.duals)] @ point.duals)

    def turn_back(self, iterate: Iterate, move: Floats) -> bool:
        """Brings back the prices that are unbounded along a move. Returns True if it cannot."""
        problem = iterate.dual.problem
        shared = self._shared
        duals = shared.padded(iterate.best.duals)
        far = _SUSPECT * problem.shape[0] * problem.steepest * iterate.scale / problem.price_scale
        if not (np.abs(duals) > far).any():
            return False
        ray = np.where(np.abs(move) > _RAY_NOISE * np.abs(move).max(), move, 0.0)
        ray[(ray < 0) & ~shared.equality] = ray[shared.violation_price < np.inf] = 0.0
        if iterate.dual.recession(ray) - self.mw @ ray <= 0:
            return bool(iterate.radius.max() > _LARGEST_RADIUS)  # they are only large
        unbounded = self.mw * ray < 0
        self._turns = self._turns + unbounded
        free = unbounded & (self._turns > 1)  # on both sides
        self.mw = np.where(free, 0.0, np.where(unbounded, -self.mw, self.mw))
        iterate.radius = np.where(ray != 0, BOX_RADIUS * iterate.scale * ~free, iterate.radius)
        duals = np.where(ray != 0, shared.padded(self._first_duals), duals)
        iterate.best = iterate.evaluate(np.where(free, 0.0, duals))
        return not unbounded.any()  # then the master is infeasible, and so is the case
