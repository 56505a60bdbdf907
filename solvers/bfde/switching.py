"""Switching: a schedule has a commitment of its own, and the model's limits follow it.

The kernels read one table of limits. So before they work on a schedule, the limits of the units
that can be switched are rewritten for its commitment, as `Committable.fixed` would write them.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats
from gridclear.solvers.bfde.breakpoints import nearest_allowed
from gridclear.solvers.bfde.schedule import COST, TOTALS, TRANSITION_COST, Model
from gridclear.solvers.bfde.switches import (
    NET,
    Rows,
    Rules,
    Window,
    keep_new_rows,
    no_rules,
    transition_cost,
)
from gridclear.solvers.model.arrays import UNIT_PERIOD
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.tolerances import ZERO_MW
from gridclear.solvers.run.jit import compiled, inlined


class Switching(NamedTuple):
    rules: Rules
    limits: Records  # while on, by period and unit of the fleet
    off: Records


def no_switching(periods: int) -> Switching:
    return Switching(
        no_rules(periods), np.zeros((periods, 0), UNIT_PERIOD), np.zeros(1, UNIT_PERIOD)
    )


@inlined
def _first_state(sw: Switching, x: Floats) -> int:
    """The column of a schedule at which its commitment begins."""
    return int(x.shape[1] - TOTALS - sw.limits.shape[1])


@compiled
def same_commitment(sw: Switching, a: Floats, b: Floats) -> bool:
    same = True
    for t in range(len(a)):
        for k in range(_first_state(sw, a), a.shape[1] - TOTALS):
            same &= a[t, k] == b[t, k]
    return same


@compiled
def read_commitment(sw: Switching, x: Floats, on: Flags) -> None:
    for k in range(len(on)):
        for t in range(len(x)):
            on[k, t] = x[t, _first_state(sw, x) + k] > 0


@compiled
def _write_limits(m: Model, sw: Switching, k: int, row: Flags) -> bool:
    """False if the unit's ramps cannot follow the row."""
    rule = sw.rules.fleet.rules[k]
    column = m.unit_periods[:, rule.unit]
    lo = hi = rule.initial_mw
    for t in range(len(row)):
        column[t] = sw.limits[t, k] if row[t] else sw.off[0]
        limits = column[t]
        was_on = row[t - 1] if t else rule.was_on
        stops = t + 1 < len(row) and not row[t + 1] and sw.rules.fleet.offers[t + 1, k].offered
        most_mw = min(math.inf if was_on else rule.start_mw, rule.stop_mw if stops else math.inf)
        if row[t]:
            limits.hi = min(limits.hi, most_mw)
            limits.capacity = (
                min(limits.capacity, most_mw) if limits.reserve_limit > 0 else math.inf
            )
        is_linked = row[t] and was_on and not math.isnan(lo)
        if is_linked:
            limits.lo, limits.hi = max(limits.lo, lo - limits.down), min(limits.hi, hi + limits.up)
            if t == 0:
                limits.capacity = min(limits.capacity, hi + limits.reserve_ramp)
        if t == 0 or not is_linked:
            limits.up = limits.down = limits.reserve_ramp = math.inf
        lo, hi = limits.lo, limits.hi
        if lo > hi + ZERO_MW:
            return False
    for t in range(len(row) - 1, 0, -1):
        before = column[t - 1]
        before.hi = max(min(before.hi, column[t].hi + column[t].down), before.lo)
        before.lo = min(max(before.lo, column[t].lo - column[t].up), before.hi)
    return True


@compiled
def follow(m: Model, sw: Switching, rows: Rows, x: Floats, every: bool) -> None:
    """Makes the limits, and `rows`, those of a schedule. Unless `every`, only where they differ."""
    count = 0
    for k in range(len(rows.on)):
        differs = every
        for t in range(len(x)):
            rows.new[count, t] = x[t, _first_state(sw, x) + k] > 0
            differs |= rows.new[count, t] != rows.on[k, t]
        if differs:
            _write_limits(m, sw, k, rows.new[count])
            rows.new_units[count] = k
            count += 1
    keep_new_rows(sw.rules, rows, count)


@compiled
def charge_transitions(sw: Switching, rows: Rows, x: Floats) -> bool:
    """Gives each period the cost of its starts and stops. False if a row breaks its rules."""
    fleet = sw.rules.fleet
    for t in range(len(x)):
        x[t, COST] -= x[t, TRANSITION_COST]
        x[t, TRANSITION_COST] = 0.0
    for k in range(len(rows.on)):
        if rows.costs[k, NET] == math.inf:
            return False
        since = 0
        for t in range(len(x)):
            if rows.on[k, t] != (rows.on[k, t - 1] if t else fleet.rules[k].was_on):
                x[t, TRANSITION_COST] += transition_cost(fleet, k, since, t, rows.on[k, t])
                since = t
    for t in range(len(x)):
        x[t, COST] += x[t, TRANSITION_COST]
    return True


@compiled
def switch(m: Model, sw: Switching, rows: Rows, x: Floats, count: int) -> bool:
    """Gives a schedule and the limits the new rows. False if some unit cannot follow its row."""
    keep_new_rows(sw.rules, rows, count)
    can_follow = True
    for k in rows.new_units[:count]:
        can_follow &= _write_limits(m, sw, k, rows.on[k])
        for t in range(len(x)):
            x[t, _first_state(sw, x) + k] = rows.on[k, t]
    return charge_transitions(sw, rows, x) and can_follow


@compiled
def clip_to_limits(m: Model, x: Floats, changed: Window) -> Window:
    """Moves each unit within its limits, and widens `changed` to take in those that it moved."""
    first, last = changed
    for t in range(len(x)):
        for i in range(len(m.units)):
            limits = m.unit_periods[t, i]
            if not limits.lo - ZERO_MW <= x[t, i] <= limits.hi + ZERO_MW:
                x[t, i] = nearest_allowed(m.segments, limits, x[t, i], limits.lo, limits.hi)
                first, last = min(first, t), max(last, t)
    return first, last
