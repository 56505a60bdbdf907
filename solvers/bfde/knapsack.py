"""Moves many units of one period between corners at once, which no three of them could do.

Sums of steps fall into buckets, and each bucket keeps the sum that loses least at the period's
price. One more unit takes up what is left.
"""

import math

import numpy as np

from gridclear.market.case import Floats, Ints
from gridclear.solvers.bfde.corners import charged_cost, corners
from gridclear.solvers.bfde.repair import absorb
from gridclear.solvers.bfde.schedule import (
    SPARE_RESERVE,
    SURPLUS,
    Guide,
    Model,
    held_mw,
    loss_factor,
    move,
    reserve_cost,
    window,
)
from gridclear.solvers.model.jit import compiled
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.tolerances import EXACT_MW

MOST_ITEMS = 48
BUCKETS = 256
_INSIDE = 0.99  # of the reach, so that rounding picks no bucket past the last
_NOISE = 1e-10  # of the balancer's cost

# The best sum in a bucket after an item: where it put the item, and the bucket that it came from.
BUCKET = np.dtype(
    [(name, np.float64) for name in ("loss", "step", "held", "mw")] + [("parent", np.int64)]
)


@compiled
def repack(
    m: Model,
    guide: Guide,
    x: Floats,
    table: Records,
    items: Ints,
    t: int,
    balancer: int,
    weight: float,
    reach_mw: float,
) -> bool:
    """Applies the best packing of the items, whose steps sum to within `reach_mw`, if it gains."""
    price, reserve_price = m.periods[t].price, m.periods[t].reserve_price
    per_mw = BUCKETS / (2 * reach_mw)
    for row in range(len(items) + 1):
        for k in range(BUCKETS):
            table[row, k].loss = math.inf
    start = table[0, BUCKETS // 2]
    start.loss = start.step = start.held = 0.0
    for row, i in enumerate(items):
        cell, now, factor = m.cells[t, i], x[t, i], loss_factor(m, x, t, i)
        lo, hi = window(m, x, t, i, True, True)
        down, up = corners(m.segments, cell, now)
        wished = min(max(guide.best_mw[t, i], lo), hi)
        cost = charged_cost(m.segments, cell, now, weight)
        for option, mw in enumerate((now, max(down, lo), min(up, hi), wished)):
            if (option > 0 and abs(mw - now) < EXACT_MW) or (option == 3 and mw in (down, up)):
                continue
            step, held = factor * (mw - now), held_mw(m, x, t, i, mw) - held_mw(m, x, t, i, now)
            loss = charged_cost(m.segments, cell, mw, weight) - cost
            loss -= price * step + reserve_price * held + (m.prices[t, i] - price) * (mw - now)
            for k in range(BUCKETS):
                source = table[row, k]
                if source.loss < math.inf and abs(source.step + step) < _INSIDE * reach_mw:
                    target = table[row + 1, int((source.step + step + reach_mw) * per_mw)]
                    if source.loss + loss < target.loss:
                        target.loss, target.step = source.loss + loss, source.step + step
                        target.held, target.mw, target.parent = source.held + held, mw, k

    cell, now, factor = m.cells[t, balancer], x[t, balancer], loss_factor(m, x, t, balancer)
    lo, hi = window(m, x, t, balancer, True, True)
    cost = charged_cost(m.segments, cell, now, weight)
    best, lowest = -1, -_NOISE * (1 + abs(cost))
    for k in range(BUCKETS):
        end = table[len(items), k]
        mw = now - (end.step + x[t, SURPLUS]) / factor
        if end.loss < math.inf and lo <= mw <= hi:
            change = end.loss + price * end.step + reserve_price * end.held
            change += charged_cost(m.segments, cell, mw, weight) - cost
            spare_mw = x[t, SPARE_RESERVE] + end.held
            spare_mw += held_mw(m, x, t, balancer, mw) - held_mw(m, x, t, balancer, now)
            change += reserve_cost(m, spare_mw) - reserve_cost(m, x[t, SPARE_RESERVE])
            if change < lowest and (spare_mw >= 0 or m.short_reserve_price < math.inf):
                best, lowest = k, change
    if best < 0:
        return False
    for row in range(len(items), 0, -1):
        if table[row, best].mw != x[t, items[row - 1]]:
            move(m, x, t, items[row - 1], table[row, best].mw)
        best = table[row, best].parent
    absorb(m, x, t, balancer, True, True)
    return True
