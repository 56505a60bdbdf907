"""The pricing problem of Lagrangian relaxation: one unit's best path at given prices.

A path is the unit's output through the horizon. Its cost in a period is a chain of quadratic pieces
that lie below the true one. Every rounding errs toward more freedom for the unit, so that the cost
of its best path is a true lower bound.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.model.arrays import UNIT_PERIOD
from gridclear.solvers.model.ladders import (
    DOWN,
    NO_LADDERS,
    UP,
    Ladders,
    steps_of,
    subtract_earnings,
)
from gridclear.solvers.model.piecewise import append, value
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.tolerances import BORDER_MW, EXACT_MW, ROUNDING, ZERO_MW
from gridclear.solvers.run.jit import compiled, inlined

# Under-estimators of hourly cost (with the emission charge) and of emission, from `lo` to `hi`.
PIECE = np.dtype([(name, np.float64) for name in ("lo", "hi", "c0", "c1", "c2", "e0", "e1", "e2")])
# The tables of a set of paths, each by period and unit. One for the awards of each reserve product
# may follow them. The cost then includes those, and the spinning reserve is what they leave.
POWER, COST, EMISSION, RESERVE_MW, ON = range(5)
TABLES = 5
_FIRST_ROWS = 50_000
# Makes a piece that contains a power win over one that only comes near it.
_COST_PER_MW_OFF = 1e9


class PricingProblem(NamedTuple):
    """A unit at power p pays `linear·p + quadratic·p²` on top of its cost, less its reserve."""

    pieces: Records
    unit_periods: Records  # `first` and `last` count pieces
    linear: Floats
    quadratic: Floats
    reserve_prices: Floats
    emission_prices: Floats
    ramped: bool  # without ramps the bound is weaker, but much quicker to find
    ladders: Ladders = NO_LADDERS


def example_pricing_problem() -> PricingProblem:
    table = np.zeros((1, 1))
    row = np.zeros(1)
    return PricingProblem(
        np.zeros(1, PIECE), np.zeros((1, 1), UNIT_PERIOD), table, table, row, row, True
    )


def with_enough_rows(pricing: PricingProblem, solve: Callable[[Floats], int]) -> int:
    """Calls `solve` with a work array for functions, a longer one as long as it returns -1."""
    pieces = (pricing.unit_periods["last"] - pricing.unit_periods["first"]).max()
    steps = np.diff(pricing.ladders.start).max(initial=0)
    size = _FIRST_ROWS + 2 * int(pieces + 2 * steps)
    while (work := solve(np.empty((size, 5)))) < 0:
        size *= 4
    return work


@inlined
def unit_period_of(pricing: PricingProblem, t: int, i: int) -> int:
    return int(t * pricing.unit_periods.shape[1] + i)


@inlined
def most_pieces(pricing: PricingProblem, t: int, i: int) -> int:
    """Of a unit's net cost. To write it takes up to twice as many rows."""
    limits = pricing.unit_periods[t, i]
    first = steps_of(pricing.ladders, unit_period_of(pricing, t, i), UP)[0]
    end = steps_of(pricing.ladders, unit_period_of(pricing, t, i), DOWN)[1]
    return int(limits.last - limits.first + 1 + end - first)


@compiled
def write_net_cost(
    pricing: PricingProblem,
    t: int,
    i: int,
    capacity_mw: float,
    reserve_price: float,
    rows: Floats,
    start: int,
) -> int:
    """Writes a unit's net cost in one period, with reserve up to `capacity_mw`. Returns its end."""
    limits = pricing.unit_periods[t, i]
    weight = pricing.emission_prices[t]
    end = start
    edge = -math.inf
    reserve_price = reserve_price if limits.reserve_limit > 0 else 0.0
    most_mw = min(limits.hi, capacity_mw)
    kink_mw = capacity_mw - limits.reserve_limit
    if most_mw < limits.lo - ZERO_MW:
        return start
    for k in range(limits.first, limits.last):
        s = pricing.pieces[k]
        if s.lo > most_mw + ZERO_MW or s.hi < limits.lo - ZERO_MW:
            continue
        lo, hi = min(max(limits.lo, s.lo), s.hi), max(min(most_mw, s.hi), s.lo)
        c0, c1 = s.c0 + weight * s.e0, s.c1 + weight * s.e1 + pricing.linear[t, i]
        c2 = s.c2 + weight * s.e2 + pricing.quadratic[t, i]
        # A single point becomes a sliver, which the slack on the ramps makes up for.
        lo = max(lo, edge)
        edge = max(hi, lo + BORDER_MW + ROUNDING * abs(lo))
        if reserve_price != 0:
            split = min(max(kink_mw, lo), edge)
            if split > lo:
                whole = (c0 - reserve_price * limits.reserve_limit, c1, c2)
                end = append(rows, start, end, lo, split, whole)
            lo = split
            c0 = c0 - reserve_price * capacity_mw
            c1 = c1 + reserve_price
        end = append(rows, start, end, lo, edge, (c0, c1, c2))
    unit_period = unit_period_of(pricing, t, i)
    return subtract_earnings(pricing.ladders, unit_period, capacity_mw, rows, (start, end))


@compiled
def record_output(
    pricing: PricingProblem, t: int, i: int, mw: float, capacity_mw: float, paths: Floats
) -> None:
    """Notes the piece's own cost and emission at the power nearest to `mw`."""
    limits = pricing.unit_periods[t, i]
    best = math.inf
    for k in range(limits.first, limits.last):
        s = pricing.pieces[k]
        if s.lo - ZERO_MW <= mw <= s.hi + ZERO_MW:
            at = min(max(mw, s.lo), s.hi)
            if at - s.lo < EXACT_MW or s.hi - at < EXACT_MW:
                at = s.lo if at - s.lo < s.hi - at else s.hi
            cost = value((s.c0, s.c1, s.c2), at)
            emission = value((s.e0, s.e1, s.e2), at)
            off = _COST_PER_MW_OFF * max(abs(at - mw) - EXACT_MW, 0.0)
            if cost + pricing.emission_prices[t] * emission + off < best:
                best = cost + pricing.emission_prices[t] * emission + off
                paths[POWER, t, i] = at
                paths[COST, t, i] = cost
                paths[EMISSION, t, i] = emission
                paths[RESERVE_MW, t, i] = min(max(capacity_mw - at, 0.0), limits.reserve_limit)
                paths[ON, t, i] = 1.0
    if len(paths) > TABLES:
        record_awards(pricing, t, i, UP, capacity_mw, paths)
        record_awards(pricing, t, i, DOWN, capacity_mw, paths)


@compiled
def record_awards(
    pricing: PricingProblem, t: int, i: int, side: int, capacity_mw: float, paths: Floats
) -> None:
    """Adds the awards on one side that the path's power leaves room for."""
    first, end = steps_of(pricing.ladders, unit_period_of(pricing, t, i), side)
    mw = paths[POWER, t, i]
    for step in pricing.ladders.steps[first:end]:
        room_mw = mw - step.edge_mw if side == DOWN else min(step.edge_mw, capacity_mw) - mw
        held_mw = max(min(room_mw, step.to_mw) - step.from_mw, 0.0)
        paths[TABLES + step.product, t, i] += held_mw
        paths[COST, t, i] += held_mw * step.price
        paths[RESERVE_MW, t, i] -= held_mw * step.spinning
