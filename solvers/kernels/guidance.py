"""How little each unit loses, at the prices, by leaving the place that it would choose."""

import math

from gridclear.market.case import Floats
from gridclear.solvers.kernels.curves import between_corners, charged_cost, corners
from gridclear.solvers.kernels.jit import kernel
from gridclear.solvers.kernels.schedule import Model


@kernel
def reluctance(m: Model, best_mw: Floats, weight: float, losses: Floats) -> None:
    for t in range(len(best_mw)):
        for i in range(len(m.units)):
            cell, mw = m.cells[t, i], best_mw[t, i]
            cost = charged_cost(m.segments, cell, mw, weight)
            loss = 0.0 if between_corners(m.segments, cell, mw) else math.inf
            for corner in corners(m.segments, cell, mw):
                if abs(corner - mw) > 1e-6:
                    change = charged_cost(m.segments, cell, corner, weight) - cost
                    loss = min(loss, abs(change - m.periods[t].price * (corner - mw)))
            losses[t, i] = loss
