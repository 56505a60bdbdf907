"""Ramp-constrained dispatch of one unit through an interval in which it is on.

It is an exact dynamic program over piecewise-quadratic functions of power:

    best(t, p) = cost(t, p) + min { best(t − 1, q) − price · reserve(q, p) : −down ≤ p − q ≤ up },

where reserve(q, p) = min(capacity − p, limit, q + reserve_ramp − p). The function of period t
stands in `rows[ends[t]:ends[t + 1]]`.

Source: `ThermalUnitDPSolver.h` of the SMS++ project, after Frangioni and Gentile (2006).
"""

import math

from gridclear.market.case import Floats, Ints
from gridclear.solvers.model.piecewise import (
    Span,
    add,
    add_line,
    lower_envelope,
    lowest,
    max_rows,
    min_over_ramp,
)
from gridclear.solvers.model.subproblem import (
    PricingProblem,
    most_pieces,
    record_output,
    write_net_cost,
)
from gridclear.solvers.model.tolerances import EXACT_MW, ROUNDING
from gridclear.solvers.run.jit import compiled, inlined

# Ramps are widened by this, so that a single allowed point is still met by its neighbours.
_RAMP_SLACK_MW = 2 * EXACT_MW
_TRACE_MW = 1e-11  # what tracing a path back may lose to rounding
_FUNCTIONS_PER_STEP = 8  # that one step makes, each of which may take its `max_rows`


@inlined
def _ramps(pricing: PricingProblem, t: int, i: int) -> tuple[float, float]:
    limits = pricing.unit_periods[t, i]
    before = pricing.unit_periods[t - 1, i]
    slack_mw = _RAMP_SLACK_MW + 5 * ROUNDING * max(abs(limits.lo), abs(limits.hi))
    up_mw = min(limits.up, limits.reserve_ramp, max(limits.hi - before.lo, 0.0) + 1) + slack_mw
    return up_mw, min(limits.down, max(before.hi - limits.lo, 0.0) + 1) + slack_mw


@inlined
def _ramp_limits_reserve(pricing: PricingProblem, t: int, i: int) -> bool:
    return bool(
        pricing.reserve_prices[t] != 0 and pricing.unit_periods[t, i].reserve_ramp < math.inf
    )


@compiled
def follows(
    pricing: PricingProblem, t: int, i: int, before_mw: float, mw: float, capacity_mw: float
) -> bool:
    """Whether a step keeps the ramps, and they cost it no reserve that is paid for."""
    up_mw, down_mw = _ramps(pricing, t, i)
    limits = pricing.unit_periods[t, i]
    whole = before_mw + limits.reserve_ramp >= min(capacity_mw, mw + limits.reserve_limit)
    return -down_mw <= mw - before_mw <= up_mw and (
        whole or not _ramp_limits_reserve(pricing, t, i)
    )


@compiled
def _with_reserve(
    pricing: PricingProblem, t: int, i: int, capacity_mw: float, rows: Floats, f: Span, at: int
) -> Span:
    """The minimum over the period before, where its power limits the reserve."""
    limits = pricing.unit_periods[t, i]
    price = pricing.reserve_prices[t]
    up_mw, down_mw = _ramps(pricing, t, i)
    ramp_mw = limits.reserve_ramp
    limit_mw = limits.reserve_limit
    inf = math.inf
    # Above the kink the limit never binds, and the reserve is min(capacity, q + reserve_ramp) − p.
    end = add_line(rows, f, -inf, capacity_mw - ramp_mw, -price * ramp_mw, -price, at)
    end = add_line(rows, f, capacity_mw - ramp_mw, inf, -price * capacity_mw, 0.0, end)
    g = min_over_ramp(rows, (at, end), up_mw, down_mw, end)
    kink_mw = capacity_mw - limit_mw
    best = g[1], add_line(rows, g, kink_mw, inf, 0.0, price, g[1])
    if kink_mw <= limits.lo:
        return best
    # Below it, a steep step leaves q + reserve_ramp − p, and any other the whole limit.
    end = add_line(rows, f, -inf, inf, -price * ramp_mw, -price, best[1])
    g = min_over_ramp(rows, (best[1], end), up_mw, min(down_mw, limit_mw - ramp_mw), end)
    end = add_line(rows, g, -inf, kink_mw + EXACT_MW, 0.0, price, g[1])
    best = end, lower_envelope(rows, best, (g[1], end), end)
    if ramp_mw - limit_mw > -down_mw:
        g = min_over_ramp(rows, f, min(ramp_mw - limit_mw + EXACT_MW, up_mw), down_mw, best[1])
        end = add_line(rows, g, -inf, kink_mw + EXACT_MW, -price * limit_mw, 0.0, g[1])
        best = end, lower_envelope(rows, best, (g[1], end), end)
    return best


@compiled
def extend(
    pricing: PricingProblem, t: int, i: int, capacity_mw: float, rows: Floats, ends: Ints
) -> bool:
    """Writes period t's function after the one before it. False if `rows` is too short."""
    before = ends[t - 1], ends[t]
    # The sum goes right after the last one, and what it is made from further on.
    most = max_rows(before[1] - before[0]) + most_pieces(pricing, t, i)
    if ends[t] + (_FUNCTIONS_PER_STEP if _ramp_limits_reserve(pricing, t, i) else 3) * most > len(
        rows
    ):
        return False
    own = ends[t] + most
    if _ramp_limits_reserve(pricing, t, i):
        own_end = write_net_cost(pricing, t, i, capacity_mw, 0.0, rows, own)
        reached = _with_reserve(pricing, t, i, capacity_mw, rows, before, own_end)
    else:
        own_end = write_net_cost(pricing, t, i, capacity_mw, pricing.reserve_prices[t], rows, own)
        up_mw, down_mw = _ramps(pricing, t, i)
        reached = min_over_ramp(rows, before, up_mw, down_mw, own_end)
    ends[t + 1] = add(rows, reached, (own, own_end), ends[t])
    return True


@compiled
def trace(
    pricing: PricingProblem,
    i: int,
    interval: Span,
    last_capacity_mw: float,
    rows: Floats,
    ends: Ints,
    mw: Floats,
) -> None:
    """Fills `mw` from the interval's last period back."""
    first, last = interval
    mw[last] = lowest(rows, (ends[last], ends[last + 1]), -math.inf, math.inf)[1]
    for t in range(last, first, -1):
        up_mw, down_mw = _ramps(pricing, t, i)
        f = ends[t - 1], ends[t]
        limits = pricing.unit_periods[t, i]
        rounding_mw = _TRACE_MW + 2 * ROUNDING * (abs(mw[t]) + up_mw + down_mw)
        if _ramp_limits_reserve(pricing, t, i):
            capacity_mw = last_capacity_mw if t == last else limits.capacity
            price = pricing.reserve_prices[t]
            at = ends[last + 1]
            full_mw = min(capacity_mw, mw[t] + limits.reserve_limit) - limits.reserve_ramp
            end = add_line(rows, f, -math.inf, full_mw, price * full_mw, -price, at)
            f = at, add_line(rows, f, full_mw, math.inf, 0.0, 0.0, end)
        mw[t - 1] = lowest(rows, f, mw[t] - up_mw - rounding_mw, mw[t] + down_mw + rounding_mw)[1]


@compiled
def record_interval(
    pricing: PricingProblem,
    i: int,
    interval: Span,
    capacities: tuple[float, float],
    mw: Floats,
    paths: Floats,
) -> None:
    for t in range(interval[0], interval[1] + 1):
        limits = pricing.unit_periods[t, i]
        capacity_mw = min(
            capacities[0] if t == interval[0] else limits.capacity,
            capacities[1] if t == interval[1] else limits.capacity,
        )
        if t > interval[0] and pricing.ramped:
            capacity_mw = min(capacity_mw, mw[t - 1] + limits.reserve_ramp)
        record_output(pricing, t, i, mw[t], capacity_mw, paths)
