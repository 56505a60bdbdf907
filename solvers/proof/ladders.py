"""Lays the grid of `sweeps.py`: each cell gets a *ladder* of even levels of the power it delivers.

With losses a cell delivers its power less its part of their stand-in. What the stand-in leaves out
goes to one more ladder in each period, at the price of a loss.
"""

import math
from typing import Any

import numpy as np

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.model.envelope import C0, C1, C2, HI, LO, Quadratic, formula, minimum, value
from gridclear.solvers.model.jit import compiled, inlined, kernel
from gridclear.solvers.model.paths import Market, example_market, priced
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.tolerances import DUST_MW
from gridclear.solvers.proof.dual import Dual
from gridclear.solvers.proof.stand_in import StandIn

# A cell owns the levels `first:last`, from `origin_mw` up. At a power p between `lo` and `hi` it
# delivers d0 + d1·p + d2·p². The ladder of the losses' rest has no unit (-1), and costs `price`·p.
LADDER = np.dtype(
    [(name, np.int64) for name in ("unit", "first", "last")]
    + [(name, np.float64) for name in ("origin_mw", "lo", "hi", "d0", "d1", "d2", "price")]
)
WINDOW = np.dtype([("cell", np.int64), ("lo", np.float64), ("hi", np.float64)])
_LEAST_DELIVERED = 0.1  # of a further MW
_ON_LEVEL = 1e-9


def ladders_of(dual: Dual, duals: Floats, market: Market, gap: float) -> Records:
    """By period and unit, still without levels. No schedule within the gap leaves them."""
    problem = dual.problem
    units = np.flatnonzero(problem.units["from_bus"] < 0)
    ladders = np.zeros((problem.shape[0], len(units) + bool(len(problem.lossy))), LADDER)
    own, costly = ladders[:, : len(units)], dual.costly_losses(duals)
    own["unit"], own["lo"], own["hi"] = units, problem.lo[:, units], problem.hi[:, units]
    for name, term in zip(("d0", "d1", "d2"), dual.loss_terms(costly), strict=True):
        own[name] = -term[:, units]
    # Unserved and surplus energy can go only as far as the gap pays for.
    slope = (problem.segments["c1"][problem.cells["first"]] + market.linear)[:, units]
    own["price"] = slope * (problem.units["row"][units] < 0)
    if len(problem.lossy):
        rest = ladders[:, -1]
        rest["unit"], rest["price"] = -1, problem.shared.prices(duals).loss
        rest["lo"], rest["hi"] = np.where(costly, -np.inf, 0.0), np.where(costly, 0.0, np.inf)
    ladders["d1"] += 1.0
    price, lo, hi = ladders["price"], ladders["lo"], ladders["hi"]
    reach_mw = gap / np.maximum(np.abs(price), DUST_MW)
    ladders["lo"] = np.where(price < 0, np.maximum(lo, hi - reach_mw), lo)
    ladders["hi"] = np.where(price > 0, np.minimum(hi, lo + reach_mw), hi)
    return ladders


def narrow_rest(ladders: Records, stand_in: StandIn) -> None:
    """The narrower the units' ladders, the less the stand-in can miss."""
    problem, own, rest = stand_in.dual.problem, ladders[:, :-1], ladders[:, -1]
    lo_mw, hi_mw = problem.lo.copy(), problem.hi.copy()
    lo_mw[:, own["unit"][0]], hi_mw[:, own["unit"][0]] = own["lo"], own["hi"]
    most_mw = stand_in.most_missed_mw(lo_mw, hi_mw)
    rest["lo"], rest["hi"] = (rest[end].clip(-most_mw, most_mw) for end in ("lo", "hi"))


def all_rise(ladders: Records) -> bool:
    """Whether more power always delivers more."""
    slopes = [ladders["d1"] + 2 * ladders["d2"] * ladders[end] for end in ("lo", "hi")]
    return bool(np.min(slopes) >= _LEAST_DELIVERED)


def with_levels(ladders: Records, demand_mw: Floats, step_mw: float) -> tuple[Records, Ints]:
    """Also the sum of levels that meets each period's demand."""
    ladders, d = ladders.copy(), (ladders["d0"], ladders["d1"], ladders["d2"])
    lo, hi = (d[0] + (d[1] + d[2] * ladders[end]) * ladders[end] for end in ("lo", "hi"))
    origin_mw = np.floor(lo / step_mw) * step_mw
    # One unit's levels are shifted, so that some sum of levels is the demand.
    origin_mw[:, (hi - lo).sum(axis=0).argmax()] -= -demand_mw % step_mw
    counts = np.maximum(np.ceil((hi + DUST_MW - origin_mw) / step_mw), 1).astype(np.int64) + 1
    ladders["origin_mw"], ladders["last"] = origin_mw, counts.cumsum().reshape(counts.shape)
    ladders["first"] = ladders["last"] - counts
    return ladders, np.rint((demand_mw - origin_mw.sum(axis=1)) / step_mw).astype(np.int64)


def windows_of(ladders: Records, alive: Flags, step_mw: float) -> Records:
    """The ranges of power that only living levels border on, in the order of the ladders."""
    flat, found = ladders.ravel(), []
    for place, ladder in enumerate(flat.view(np.recarray)):
        edges = np.flatnonzero(np.diff(alive[ladder.first : ladder.last], prepend=0, append=0))
        height = _height(ladder, step_mw)
        for first, end in edges.reshape(-1, 2):
            lo, hi = (_mw_at(height, k, ladder.lo, ladder.hi) for k in (first, end - 1))
            found.append((place, lo, hi))
    return np.array(found, WINDOW)


@inlined
def _height(ladder: Any, step_mw: float) -> Quadratic:
    """The level at a power, counted from the ladder's first."""
    return (ladder.d0 - ladder.origin_mw) / step_mw, ladder.d1 / step_mw, ladder.d2 / step_mw


@inlined
def _mw_at(height: Quadratic, level: float, lo: float, hi: float) -> float:
    if level <= value(height, lo):
        return lo
    if level >= value(height, hi):
        return hi
    slope, rise = height[1] + 2 * height[2] * lo, level - value(height, lo)
    return lo + 2 * rise / (slope + math.sqrt(slope**2 + 4 * height[2] * rise))


@compiled
def _sample(ladder: Any, step_mw: float, rows: Floats, cost: Floats, over: Floats) -> None:
    """Takes the cost near each level, and notes how far the straight joins pass over the pieces."""
    height, count = _height(ladder, step_mw), ladder.last - ladder.first
    for lap in range(2):
        for row in range(len(rows)):
            f, lo, hi = formula(rows, row), rows[row, LO], rows[row, HI]
            low, high = value(height, lo), value(height, hi)
            first = max(math.floor(low), 0)
            for k in range(first, min(max(math.ceil(high), math.floor(low) + 1), count - 1)):
                at, a, b = (
                    ladder.first + k,
                    _mw_at(height, k, lo, hi),
                    _mw_at(height, k + 1, lo, hi),
                )
                if lap == 0:
                    for side, mw in ((0, a), (1, b)):
                        if low <= k + side <= high or cost[at + side] == math.inf:
                            cost[at + side] = value(f, mw)
                else:
                    rise = cost[at + 1] - cost[at]
                    constant = f[0] - cost[at] - rise * (height[0] - k)
                    rest = (constant, f[1] - rise * height[1], f[2] - rise * height[2])
                    above = -minimum(rest, a, max(a, b))[0]
                    over[at], over[at + 1] = max(over[at], above), max(over[at + 1], above)


@compiled
def _link(now: Any, then: Any, step_mw: float, ramp_mw: float, way: int, reach: Any) -> None:
    """Notes the furthest level that each can reach in the next period: up for `way` 1, else down.

    A power is rounded to a level next to it, so the move from any power that near counts.
    """
    here, there, count = _height(now, step_mw), _height(then, step_mw), now.last - now.first
    furthest = then.first - 1 if way > 0 else then.last
    shift_mw, end_mw = way * ramp_mw, then.hi if way > 0 else then.lo
    for j in range(count):
        k = j if way > 0 else count - 1 - j
        near, far = _mw_at(here, k - way, now.lo, now.hi), _mw_at(here, k + way, now.lo, now.hi)
        level = then.last - 1 if way > 0 else then.first
        if way * (end_mw - near) > ramp_mw:
            far = way * min(way * far, way * end_mw - ramp_mw)
            slope = there[1] + 2 * there[2] * shift_mw - here[1]
            back = (
                way * (here[0] - value(there, shift_mw)),
                -way * slope,
                way * (here[2] - there[2]),
            )
            most = -minimum(back, min(near, far), max(near, far))[0]
            level = then.first + k + way * math.ceil(most - _ON_LEVEL)
        furthest = way * max(way * furthest, way * level)
        reach[now.first + k] = furthest


def _example() -> tuple[Any, ...]:
    row = np.zeros(1)
    return (
        example_market(),
        np.zeros((1, 1), LADDER),
        1.0,
        row[None],
        row,
        row,
        np.zeros((1, 1), np.int32),
    )


@kernel(_example)
def fill(
    market: Market,
    ladders: Records,
    step_mw: float,
    rows: Floats,
    cost: Floats,
    over: Floats,
    reach: Any,
) -> None:
    """Finds costs whose straight joins, less `over`, lie below each cell's net cost.

    `reach` gets the lowest and the highest level that can follow each.
    """
    for t in range(len(ladders)):
        for i in range(ladders.shape[1]):
            own, up_mw, down_mw, end = ladders[t, i], math.inf, math.inf, 1
            if own.unit < 0:
                rows[0, LO], rows[0, HI] = own.lo, own.hi
                rows[0, C0], rows[0, C1], rows[0, C2] = 0.0, own.price, 0.0
            else:
                top_mw = market.cells[t, own.unit].top
                end = priced(market, t, own.unit, top_mw, market.reserve_prices[t], rows, 0)
            _sample(own, step_mw, rows[:end], cost, over)
            if t + 1 < len(ladders):
                if own.unit >= 0:
                    up_mw, down_mw = (
                        market.cells[t + 1, own.unit].up,
                        market.cells[t + 1, own.unit].down,
                    )
                _link(own, ladders[t + 1, i], step_mw, down_mw, -1, reach[0])
                _link(own, ladders[t + 1, i], step_mw, up_mw, 1, reach[1])
