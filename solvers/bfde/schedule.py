"""A schedule as the kernels keep it, and the model that they read.

A schedule has one row a period: each unit's power, then `b·p` for each lossy unit, then the slack
of each side row (see `side_rows.py`), then each state of charge, then the state of each unit that
can be switched, and then the period's totals. Moving one unit keeps all of them up to date.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Floats, Ints
from gridclear.solvers.bfde.breakpoints import Record, rates
from gridclear.solvers.model.arrays import UNIT_PERIOD
from gridclear.solvers.model.segments import SEGMENT, Records
from gridclear.solvers.model.tolerances import ROUNDING_MW
from gridclear.solvers.run.jit import compiled, inlined
from gridclear.solvers.units.storage import STORAGE

TRANSITION_COST = -6  # of the starts and stops that can be switched
OVERLOAD = -5
COST = -4
EMISSION = -3
SURPLUS = -2
SPARE_RESERVE = -1
TOTALS = 6
_MIN_FACTOR = 1e-9  # keeps a step finite for a unit whose next MW is all lost

# `next_twin` is the next unit that is identical, or 0 if there is none.
SEARCH_UNIT = np.dtype(
    [("delivery_factor", np.float64)]
    + [(name, np.int64) for name in ("loss_row", "storage", "next_twin")]
)
PERIOD = np.dtype([(name, np.float64) for name in ("demand", "reserve", "price", "reserve_price")])


class Model(NamedTuple):
    """A `Problem` for the kernels. Prices only guide the moves; they never judge a schedule."""

    segments: Records
    unit_periods: Records
    units: Records
    periods: Records
    b: Floats
    prices: Floats  # by period and unit
    # Side rows say `factors · power ≥ needs`: by period, unit and row, and by period and row.
    factors: Floats
    needs: Floats
    storages: Records
    ramps_limit_reserve: bool  # whether a period's reserve depends on the power in the one before
    emission_price: float
    emission_cap: float
    penalty: float  # for each MW of imbalance or missing reserve
    short_reserve_price: float  # infinite if the whole requirement must be met


class Guide(NamedTuple):
    """What the prices say, by period."""

    best_mw: Floats  # each unit's Lagrangian output, which it would choose at the prices
    ranking: Ints  # the units, those that lose least by moving first


def example_model() -> Model:
    table = np.zeros((1, 1))
    records = (
        np.zeros(1, SEGMENT),
        np.zeros((1, 1), UNIT_PERIOD),
        np.zeros(1, SEARCH_UNIT),
        np.zeros(1, PERIOD),
    )
    return Model(
        *records, table, table, table[None], table, np.zeros(1, STORAGE), False, 0.0, 0.0, 0.0, 0.0
    )


@inlined
def side_column(m: Model, k: int) -> int:
    return len(m.units) + len(m.b) + k


@inlined
def soc_column(m: Model, i: int) -> int:
    return int(side_column(m, m.needs.shape[1]) + m.units[i].storage)


@inlined
def reserve_of(m: Model, x: Floats, t: int, i: int, mw: float) -> float:
    """The reserve of a unit at a power. In the first period no ramp limits it."""
    limits = m.unit_periods[t, i]
    capacity_mw = (
        min(limits.capacity, x[t - 1, i] + limits.reserve_ramp)
        if m.ramps_limit_reserve
        else limits.capacity
    )
    return float(min(capacity_mw - mw, limits.reserve_limit))


@inlined
def drained(storage: Record, mw: float) -> float:
    return float(mw * (storage.discharging if mw > 0 else storage.charging))


@compiled
def refresh_soc(m: Model, x: Floats, first: int, last: int) -> None:
    for storage in m.storages:
        k = soc_column(m, storage.unit)
        for t in range(first, last + 1):
            x[t, k] = (x[t - 1, k] if t > 0 else 0.0) - drained(storage, x[t, storage.unit])


@inlined
def violation_of(slack_mw: float) -> float:
    return max(-slack_mw - ROUNDING_MW, 0.0)


@compiled
def refresh(m: Model, x: Floats, t: int) -> None:
    """Computes a period's totals from its power alone."""
    units = len(m.units)
    for r in range(len(m.b)):
        x[t, units + r] = 0.0
    cost = x[t, TRANSITION_COST]
    emission = 0.0
    surplus = -m.periods[t].demand
    spare = -m.periods[t].reserve
    for i in range(units):
        mw = x[t, i]
        row = m.units[i].loss_row
        own_cost, own_emission = rates(m.segments, m.unit_periods[t, i], mw)
        cost += own_cost
        emission += own_emission
        spare += reserve_of(m, x, t, i, mw)
        surplus += m.units[i].delivery_factor * mw
        if row >= 0:
            surplus -= mw * (2 * x[t, units + row] + m.b[row, row] * mw)
            for r in range(len(m.b)):
                x[t, units + r] += m.b[row, r] * mw
    x[t, COST] = cost
    x[t, EMISSION] = emission
    x[t, SURPLUS] = surplus
    x[t, SPARE_RESERVE] = spare
    x[t, OVERLOAD] = 0.0
    for k in range(m.needs.shape[1]):
        slack_mw = -m.needs[t, k]
        for i in range(units):
            slack_mw += m.factors[t, i, k] * x[t, i]
        x[t, side_column(m, k)] = slack_mw
        x[t, OVERLOAD] += violation_of(slack_mw)


@inlined
def loss_factor(m: Model, x: Floats, t: int, i: int) -> float:
    """The share of a unit's next MW that arrives."""
    unit = m.units[i]
    return float(
        unit.delivery_factor - (2 * x[t, len(m.units) + unit.loss_row] if unit.loss_row >= 0 else 0)
    )


@inlined
def loss_term(m: Model, i: int, j: int) -> float:
    row, column = m.units[i].loss_row, m.units[j].loss_row
    return float(m.b[row, column]) if row >= 0 and column >= 0 else 0.0


@inlined
def balancing_step(surplus_mw: float, factor: float, own_loss: float) -> float:
    """The step d that solves surplus + factor·d − own_loss·d² = 0, or comes nearest."""
    if own_loss == 0.0:
        return -surplus_mw / max(factor, _MIN_FACTOR)
    root = math.sqrt(max(factor * factor + 4 * own_loss * surplus_mw, 0.0))
    return -2 * surplus_mw / max(factor + root, _MIN_FACTOR)


@compiled
def move(m: Model, x: Floats, t: int, i: int, mw: float) -> None:
    """Sets one unit's power, which must be in no zone."""
    limits = m.unit_periods[t, i]
    before = x[t, i]
    step = mw - before
    row = m.units[i].loss_row
    old_cost, old_emission = rates(m.segments, limits, before)
    cost, emission = rates(m.segments, limits, mw)
    if m.ramps_limit_reserve and t + 1 < len(x):
        x[t + 1, SPARE_RESERVE] -= reserve_of(m, x, t + 1, i, x[t + 1, i])
        x[t, i] = mw
        x[t + 1, SPARE_RESERVE] += reserve_of(m, x, t + 1, i, x[t + 1, i])
    x[t, i] = mw
    x[t, COST] += cost - old_cost
    x[t, EMISSION] += emission - old_emission
    x[t, SPARE_RESERVE] += reserve_of(m, x, t, i, mw) - reserve_of(m, x, t, i, before)
    x[t, SURPLUS] += step * (loss_factor(m, x, t, i) - loss_term(m, i, i) * step)
    if row >= 0:
        for r in range(len(m.b)):
            x[t, len(m.units) + r] += m.b[row, r] * step
    x[t, OVERLOAD] = 0.0
    for k in range(m.needs.shape[1]):
        x[t, side_column(m, k)] += m.factors[t, i, k] * step
        x[t, OVERLOAD] += violation_of(x[t, side_column(m, k)])


@inlined
def violation_mw(m: Model, surplus_mw: float, spare_reserve_mw: float) -> float:
    """What makes a period infeasible, besides its side rows."""
    short_mw = (
        max(-spare_reserve_mw - ROUNDING_MW, 0.0) if m.short_reserve_price == math.inf else 0.0
    )
    return max(abs(surplus_mw) - ROUNDING_MW, 0.0) + short_mw


@inlined
def reserve_cost(m: Model, spare_reserve_mw: float) -> float:
    """What the reserve that is short costs, if it may be."""
    priced = spare_reserve_mw < 0 and m.short_reserve_price < math.inf
    return -spare_reserve_mw * m.short_reserve_price if priced else 0.0


@inlined
def merit(m: Model, x: Floats, t: int, emission_price: float) -> float:
    """A period's cost, with a penalty on its violations."""
    penalty = m.penalty * (violation_mw(m, x[t, SURPLUS], x[t, SPARE_RESERVE]) + x[t, OVERLOAD])
    penalty += reserve_cost(m, x[t, SPARE_RESERVE])
    return float(x[t, COST] + emission_price * x[t, EMISSION] + penalty)


@inlined
def window(m: Model, x: Floats, t: int, i: int, back: bool, ahead: bool) -> tuple[float, float]:
    """A unit's limits, narrowed by its ramps from the period before and to the one after."""
    if m.units[i].storage >= 0:
        return x[t, i], x[t, i]
    limits: Record = m.unit_periods[t, i]
    lo, hi = limits.lo, limits.hi
    if back and t > 0:
        lo, hi = max(lo, x[t - 1, i] - limits.down), min(hi, x[t - 1, i] + limits.up)
    if ahead and t + 1 < len(x):
        limits = m.unit_periods[t + 1, i]
        lo, hi = max(lo, x[t + 1, i] - limits.up), min(hi, x[t + 1, i] + limits.down)
    return lo, hi


@compiled
def copy_periods(source: Floats, target: Floats, first: int, last: int) -> None:
    for t in range(first, last + 1):
        row = source[t]
        copy = target[t]
        for k in range(len(row)):
            copy[k] = row[k]
