"""The best path of one unit through a run of periods in which it is on, within its ramps.

It is a dynamic program over piecewise-quadratic functions of power, with no grid:

    best(t, p) = cost(t, p) + min { best(t − 1, q) − price · reserve(q, p) : −down ≤ p − q ≤ up },

where reserve(q, p) = min(top − p, limit, q + reach − p). The function of period t stands in
`rows[ends[t]:ends[t + 1]]`.
"""

import math

from gridclear.market.case import Floats, Ints
from gridclear.solvers.model.envelope import Span, add, lower, lowest, room, spread, tilted
from gridclear.solvers.model.jit import compiled, inlined
from gridclear.solvers.model.paths import Market, priced, record
from gridclear.solvers.model.tolerances import EXACT_MW, ROUNDING

# Ramps are widened by this, so that a single allowed point is still met by its neighbours.
_RAMP_SLACK_MW = 2 * EXACT_MW
_TRACE_MW = 1e-11  # what tracing a path back may lose to rounding
_FUNCTIONS_A_STEP = 8  # that one step makes, each of which may fill its room


@inlined
def _ramps(market: Market, t: int, i: int) -> tuple[float, float]:
    cell, before = market.cells[t, i], market.cells[t - 1, i]
    slack_mw = _RAMP_SLACK_MW + 5 * ROUNDING * max(abs(cell.lo), abs(cell.hi))
    up_mw = min(cell.up, cell.reach, max(cell.hi - before.lo, 0.0) + 1) + slack_mw
    return up_mw, min(cell.down, max(before.hi - cell.lo, 0.0) + 1) + slack_mw


@inlined
def _reach_pays(market: Market, t: int, i: int) -> bool:
    return bool(market.reserve_prices[t] != 0 and market.cells[t, i].reach < math.inf)


@compiled
def follows(market: Market, t: int, i: int, before_mw: float, mw: float, top_mw: float) -> bool:
    """Whether a step keeps the ramps, and they cost it no reserve that is paid for."""
    (up_mw, down_mw), cell = _ramps(market, t, i), market.cells[t, i]
    whole = before_mw + cell.reach >= min(top_mw, mw + cell.reserve_limit)
    return -down_mw <= mw - before_mw <= up_mw and (whole or not _reach_pays(market, t, i))


@compiled
def _with_reserve(
    market: Market, t: int, i: int, top_mw: float, rows: Floats, f: Span, at: int
) -> Span:
    """The minimum over the period before, where its power limits the reserve."""
    cell, price, (up_mw, down_mw) = (
        market.cells[t, i],
        market.reserve_prices[t],
        _ramps(market, t, i),
    )
    reach_mw, limit_mw, inf = cell.reach, cell.reserve_limit, math.inf
    # Above the bend the limit never binds, and the reserve is min(top, q + reach) − p.
    end = tilted(rows, f, -inf, top_mw - reach_mw, -price * reach_mw, -price, at)
    end = tilted(rows, f, top_mw - reach_mw, inf, -price * top_mw, 0.0, end)
    g, bend_mw = spread(rows, (at, end), up_mw, down_mw, end), top_mw - limit_mw
    best = g[1], tilted(rows, g, bend_mw, inf, 0.0, price, g[1])
    if bend_mw <= cell.lo:
        return best
    # Below it, a steep step leaves q + reach − p, and any other the whole limit.
    end = tilted(rows, f, -inf, inf, -price * reach_mw, -price, best[1])
    g = spread(rows, (best[1], end), up_mw, min(down_mw, limit_mw - reach_mw), end)
    end = tilted(rows, g, -inf, bend_mw + EXACT_MW, 0.0, price, g[1])
    best = end, lower(rows, best, (g[1], end), end)
    if reach_mw - limit_mw > -down_mw:
        g = spread(rows, f, min(reach_mw - limit_mw + EXACT_MW, up_mw), down_mw, best[1])
        end = tilted(rows, g, -inf, bend_mw + EXACT_MW, -price * limit_mw, 0.0, g[1])
        best = end, lower(rows, best, (g[1], end), end)
    return best


@compiled
def extend(market: Market, t: int, i: int, top_mw: float, rows: Floats, ends: Ints) -> bool:
    """Writes period t's function after the one before it. False if `rows` is too short."""
    before, cell = (ends[t - 1], ends[t]), market.cells[t, i]
    # The sum goes right after the last one, and what it is made from further on.
    most = room(before[1] - before[0]) + cell.last - cell.first + 1
    if ends[t] + (_FUNCTIONS_A_STEP if _reach_pays(market, t, i) else 3) * most > len(rows):
        return False
    own = ends[t] + most
    if _reach_pays(market, t, i):
        own_end = priced(market, t, i, top_mw, 0.0, rows, own)
        reached = _with_reserve(market, t, i, top_mw, rows, before, own_end)
    else:
        own_end = priced(market, t, i, top_mw, market.reserve_prices[t], rows, own)
        up_mw, down_mw = _ramps(market, t, i)
        reached = spread(rows, before, up_mw, down_mw, own_end)
    ends[t + 1] = add(rows, reached, (own, own_end), ends[t])
    return True


@compiled
def trace(
    market: Market, i: int, run: Span, last_top_mw: float, rows: Floats, ends: Ints, mw: Floats
) -> None:
    """Fills `mw` from the run's last period back."""
    first, last = run
    mw[last] = lowest(rows, (ends[last], ends[last + 1]), -math.inf, math.inf)[1]
    for t in range(last, first, -1):
        (up_mw, down_mw), f, cell = _ramps(market, t, i), (ends[t - 1], ends[t]), market.cells[t, i]
        rounding_mw = _TRACE_MW + 2 * ROUNDING * (abs(mw[t]) + up_mw + down_mw)
        if _reach_pays(market, t, i):
            top_mw, price, at = (
                last_top_mw if t == last else cell.top,
                market.reserve_prices[t],
                ends[last + 1],
            )
            full_mw = min(top_mw, mw[t] + cell.reserve_limit) - cell.reach
            end = tilted(rows, f, -math.inf, full_mw, price * full_mw, -price, at)
            f = at, tilted(rows, f, full_mw, math.inf, 0.0, 0.0, end)
        mw[t - 1] = lowest(rows, f, mw[t] - up_mw - rounding_mw, mw[t] + down_mw + rounding_mw)[1]


@compiled
def record_run(
    market: Market, i: int, run: Span, tops: tuple[float, float], mw: Floats, paths: Floats
) -> None:
    for t in range(run[0], run[1] + 1):
        cell = market.cells[t, i]
        top_mw = min(tops[0] if t == run[0] else cell.top, tops[1] if t == run[1] else cell.top)
        if t > run[0] and market.ramped:
            top_mw = min(top_mw, mw[t - 1] + cell.reach)
        record(market, t, i, mw[t], top_mw, paths)
