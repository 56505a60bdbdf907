"""How little each unit loses, at the prices, by leaving the place that it would choose."""

import math

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.bfde.corners import MOVED_MW, between_corners, charged_cost, corners
from gridclear.solvers.bfde.randoms import Stream, uniform
from gridclear.solvers.bfde.schedule import Guide, Model, example_model
from gridclear.solvers.model.jit import inlined, kernel


@inlined
def promising_unit(guide: Guide, stream: Stream, t: int) -> int:
    """Any unit, but more often one that loses little by moving."""
    draw = uniform(stream)
    return int(guide.ranking[t, int(draw * draw * guide.ranking.shape[1])])


@kernel(lambda: (example_model(), np.zeros((1, 1)), 0.0, np.zeros((1, 1))))
def reluctance(m: Model, best_mw: Floats, weight: float, losses: Floats) -> None:
    for t in range(len(best_mw)):
        for i in range(len(m.units)):
            cell, mw = m.cells[t, i], best_mw[t, i]
            cost = charged_cost(m.segments, cell, mw, weight)
            loss = 0.0 if between_corners(m.segments, cell, mw) else math.inf
            for corner in corners(m.segments, cell, mw):
                if abs(corner - mw) > MOVED_MW:
                    change = charged_cost(m.segments, cell, corner, weight) - cost
                    loss = min(loss, abs(change - m.prices[t, i] * (corner - mw)))
            losses[t, i] = loss
