"""Single-unit commitment: a shortest path over the intervals in which the unit is on.

`table[s, e]` is a lower bound on the net cost of running from period s to e and then stopping, at
first with the ramps left out. The best commitment by that table has its intervals costed exactly,
until it needs no new one.

What the unit could earn with reserve while it is off counts as a cost of each interval, together
with that of the periods after it in which it is not yet ready.

Source: `ThermalUnitDPSolver.h` of the SMS++ project, after Frangioni and Gentile (2006).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gridclear.market.case import Floats, Ints
from gridclear.solvers.model.ladders import OFFLINE, earned_offline
from gridclear.solvers.model.piecewise import add_line, lowest
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.subproblem import (
    COST,
    ON,
    TABLES,
    PricingProblem,
    example_pricing_problem,
    record_awards,
    unit_period_of,
    write_net_cost,
)
from gridclear.solvers.model.tolerances import EXACT_MW, ZERO_MW
from gridclear.solvers.run.jit import compiled, inlined, kernel
from gridclear.solvers.units.ramp_dp import extend, follows, record_interval, trace

BORDER_HOURS = 1e-9
# Times count periods. The unit stays as it was for the first `initial_lock` of them. `initial_mw`
# may be NaN. After a stop, it holds no reserve for `rest` periods.
RULES = np.dtype(
    [(name, np.int64) for name in ("unit", "min_up", "min_down", "rest", "initial_lock", "count")]
    + [(name, np.float64) for name in ("start_mw", "stop_mw", "initial_mw", "hours_off")]
    + [("was_on", np.bool_)],
    align=True,
)
# One unit in one period. It owns the rows `first:last` of the start-up costs.
# `stop_cost`, as an hourly rate, is due if this is its first period off.
OFFER = np.dtype(
    [("first", np.int64), ("last", np.int64), ("stop_cost", np.float64)]
    + [(name, np.bool_) for name in ("offered", "may", "must")],
    align=True,
)
_STARTS, _STOPS = 1, 2  # the transitions that can lower a period's capacity, as flags
_NEVER = -1
_LOOK_AHEAD = 4  # periods costed past an interval's end, as the next is often longer


class Fleet(NamedTuple):
    rules: Records
    offers: Records  # by period and own unit
    start_costs: Floats  # (entry, [after_hours, cost as an hourly rate])
    hours: float


class Work(NamedTuple):
    table: Floats
    least: Floats  # (transitions, period): the least cost of a period alone, and at what power
    least_mw: Floats
    costed: Ints  # for each start, the period up to which the table is exact
    # Least costs to the end: from a start, and from a stop; and what follows each.
    onward: Floats
    after: Floats
    interval_end: Ints
    next_start: Ints
    began: Floats  # and from the beginning: up to a start, and up to a stop
    ended: Floats
    offline: Floats  # what it would earn with reserve while off, before each period
    ends: Ints
    mw: Floats


def new_work(periods: int) -> Work:
    onward, after, began, ended, offline = np.empty((5, periods + 1))
    costed, interval_end, next_start, ends = np.empty((4, periods + 1), np.int64)
    least, least_mw = np.empty((2, 4, periods))
    table = np.empty((periods, periods))
    mw = np.empty(periods)
    return Work(
        table,
        least,
        least_mw,
        costed,
        onward,
        after,
        interval_end,
        next_start,
        began,
        ended,
        offline,
        ends,
        mw,
    )


@inlined
def _capacity_mw(pricing: PricingProblem, rule: Any, t: int, transitions: int) -> float:
    limits = pricing.unit_periods[t, rule.unit]
    capacity_mw = min(limits.capacity, rule.stop_mw) if transitions & _STOPS else limits.capacity
    if not transitions & _STARTS:
        return float(capacity_mw)
    if t > 0 or not rule.was_on:
        return float(min(capacity_mw, rule.start_mw))
    return float(
        capacity_mw
        if math.isnan(rule.initial_mw)
        else min(capacity_mw, rule.initial_mw + limits.reserve_ramp)
    )


@inlined
def _stops(fleet: Fleet, k: int, t: int) -> int:
    """Whether an interval that ends with period t falls under the rules of a stop."""
    return _STOPS if t + 1 < len(fleet.offers) and fleet.offers[t + 1, k].offered else 0


@compiled
def _alone(pricing: PricingProblem, rule: Any, t: int, transitions: int, rows: Floats) -> int:
    """Writes a period's net cost from row 0, and returns its end."""
    limits = pricing.unit_periods[t, rule.unit]
    capacity_mw = _capacity_mw(pricing, rule, t, transitions)
    end = write_net_cost(pricing, t, rule.unit, capacity_mw, pricing.reserve_prices[t], rows, 0)
    if t == 0 and transitions & _STARTS and rule.was_on and not math.isnan(rule.initial_mw):
        lo, hi = (rule.initial_mw - limits.down - EXACT_MW, rule.initial_mw + limits.up + EXACT_MW)
        end = add_line(rows, (0, end), lo, hi, 0.0, 0.0, 0)
    return end


@inlined
def _forgone(rule: Any, w: Work, start: int, stop: int) -> float:
    """The earnings of offline reserve that it loses from a start until it is ready after a stop."""
    return float(w.offline[min(stop + rule.rest, len(w.mw))] - w.offline[start])


@compiled
def _cost_intervals(
    pricing: PricingProblem, fleet: Fleet, k: int, s: int, exact_to: int, w: Work, rows: Floats
) -> int:
    """Fills a row of the table. Returns the pieces made, or -1 if `rows` is too short."""
    rule = fleet.rules[k]
    so_far = 0.0
    shortest = rule.initial_lock if s == 0 and rule.was_on else rule.min_up
    w.costed[s] = exact_to
    w.ends[s] = 0
    for t in range(s, len(w.mw)):
        starts, stops = _STARTS if t == s else 0, _stops(fleet, k, t)
        ending = so_far + w.least[starts | stops, t]
        so_far += w.least[starts, t]
        if t == s and t < exact_to:
            w.ends[t + 1] = _alone(pricing, rule, t, _STARTS, rows)
        elif s < t <= exact_to and so_far < math.inf:
            capacity_mw = _capacity_mw(pricing, rule, t, 0)
            stop_mw = _capacity_mw(pricing, rule, t, stops)
            lowered = stop_mw < min(
                capacity_mw,
                pricing.unit_periods[t, rule.unit].hi
                + pricing.unit_periods[t, rule.unit].reserve_limit,
            )
            for last in range(1 - lowered, 2):
                if not extend(
                    pricing, t, rule.unit, capacity_mw if last else stop_mw, rows, w.ends
                ):
                    return -1
                so_far = lowest(rows, (w.ends[t], w.ends[t + 1]), -math.inf, math.inf)[0]
                ending = ending if last and lowered else so_far
        if stops:
            ending += fleet.offers[t + 1, k].stop_cost
        ending += _forgone(rule, w, s, t + 1)
        w.table[s, t] = ending if t - s + 1 >= shortest or not stops else math.inf
    return max(exact_to - s, 0)


@inlined
def cost_of_start(fleet: Fleet, k: int, off_from: int, s: int) -> float:
    """Infinite if the unit has not been off for long enough."""
    rule = fleet.rules[k]
    offer = fleet.offers[s, k]
    hours_off = (s - off_from) * fleet.hours
    if off_from == 0 and not rule.was_on:
        hours_off += rule.hours_off
        if s < rule.initial_lock:
            return math.inf
    elif s - off_from < rule.min_down:
        return math.inf
    entry = offer.last - 1
    while entry > offer.first and fleet.start_costs[entry, 0] > hours_off + BORDER_HOURS:
        entry -= 1
    return float(fleet.start_costs[entry, 1]) if entry >= offer.first else 0.0


@inlined
def begin_off_cost(fleet: Fleet, k: int) -> float:
    """Of being off in the first period. Infinite if the unit may not stop there."""
    rule = fleet.rules[k]
    offer = fleet.offers[0, k]
    if not rule.was_on or not offer.offered:
        return 0.0
    can_stop = rule.initial_lock == 0 and not rule.initial_mw > rule.stop_mw + ZERO_MW
    return float(offer.stop_cost) if can_stop else math.inf


@inlined
def _begin_off(fleet: Fleet, k: int, w: Work) -> float:
    rule = fleet.rules[k]
    return begin_off_cost(fleet, k) + (_forgone(rule, w, 0, 0) if rule.was_on else 0.0)


@compiled
def _backward(fleet: Fleet, k: int, w: Work) -> tuple[float, int]:
    """The least cost by the table, and the first start."""
    periods = len(w.mw)
    w.after[periods] = 0.0
    w.next_start[periods] = _NEVER
    for t in range(periods - 1, -1, -1):
        best = math.inf
        choice = t
        for e in range(t, periods):
            if w.table[t, e] + w.after[e + 1] < best:
                best = w.table[t, e] + w.after[e + 1]
                choice = e
        w.onward[t] = best
        w.interval_end[t] = choice
        best = math.inf
        choice = _NEVER
        must = False
        for s in range(t, periods):
            if w.onward[s] < math.inf and cost_of_start(fleet, k, t, s) + w.onward[s] < best:
                best = cost_of_start(fleet, k, t, s) + w.onward[s]
                choice = s
            must = fleet.offers[s, k].must
            if must:
                break
        w.after[t], w.next_start[t] = (0.0, _NEVER) if best >= 0 and not must else (best, choice)
    off = _begin_off(fleet, k, w) + w.after[0]
    return (
        (w.onward[0], 0) if fleet.rules[k].was_on and w.onward[0] <= off else (off, w.next_start[0])
    )


@compiled
def _forward(fleet: Fleet, k: int, w: Work, values: Floats) -> None:
    """Fills `values[on, t, k]` with the least cost by the table, if off or on in period t."""
    periods = len(w.mw)
    for t in range(periods):
        w.began[t] = w.ended[t + 1] = values[0, t, k] = values[1, t, k] = math.inf
    w.ended[0] = _begin_off(fleet, k, w)
    w.began[0] = 0.0 if fleet.rules[k].was_on else math.inf
    for t in range(periods):
        end = t
        while end < periods and not fleet.offers[end, k].must:
            end += 1
        rest = 0.0 if end == periods else math.inf
        for s in range(min(end, periods - 1), t - 1, -1):
            values[0, s, k] = min(values[0, s, k], w.ended[t] + rest - w.offline[periods])
            w.began[s] = min(w.began[s], w.ended[t] + cost_of_start(fleet, k, t, s))
            rest = min(rest, cost_of_start(fleet, k, t, s) + w.onward[s])
        rest = math.inf
        for e in range(periods - 1, t - 1, -1):
            w.ended[e + 1] = min(w.ended[e + 1], w.began[t] + w.table[t, e])
            rest = min(rest, w.table[t, e] + w.after[e + 1])
            values[1, e, k] = min(values[1, e, k], w.began[t] + rest - w.offline[periods])


@compiled
def _ramps_are_slack(
    pricing: PricingProblem, fleet: Fleet, k: int, s: int, e: int, w: Work
) -> bool:
    """Puts each period's own best power in `w.mw`, and says if those keep the ramps."""
    rule = fleet.rules[k]
    slack = True
    for t in range(s, e + 1):
        transitions = (_STARTS if t == s else 0) | (_stops(fleet, k, t) if t == e else 0)
        w.mw[t] = w.least_mw[transitions, t]
        if t > s and slack and pricing.ramped:
            slack = follows(
                pricing,
                t,
                rule.unit,
                w.mw[t - 1],
                w.mw[t],
                _capacity_mw(pricing, rule, t, transitions),
            )
    return slack


@compiled
def _record(
    pricing: PricingProblem, fleet: Fleet, k: int, s: int, w: Work, rows: Floats, paths: Floats
) -> None:
    rule = fleet.rules[k]
    off_from = 0
    for table in range(len(paths)):
        for t in range(len(w.mw)):
            paths[table, t, rule.unit] = 0.0
    if rule.was_on and s != 0:
        paths[COST, 0, rule.unit] = fleet.offers[0, k].stop_cost
    while s != _NEVER:
        e = w.interval_end[s]
        capacities = (
            _capacity_mw(pricing, rule, s, _STARTS),
            _capacity_mw(pricing, rule, e, _stops(fleet, k, e)),
        )
        if not _ramps_are_slack(pricing, fleet, k, s, e, w):
            w.ends[s] = 0
            w.ends[s + 1] = _alone(pricing, rule, s, _STARTS, rows)
            for t in range(s + 1, e + 1):
                extend(
                    pricing,
                    t,
                    rule.unit,
                    capacities[1] if t == e else _capacity_mw(pricing, rule, t, 0),
                    rows,
                    w.ends,
                )
            trace(pricing, rule.unit, (s, e), capacities[1], rows, w.ends, w.mw)
        record_interval(pricing, rule.unit, (s, e), capacities, w.mw, paths)
        if s > 0 or not rule.was_on:
            paths[COST, s, rule.unit] += cost_of_start(fleet, k, off_from, s)
        if _stops(fleet, k, e):
            paths[COST, e + 1, rule.unit] = fleet.offers[e + 1, k].stop_cost
        off_from = e + 1
        s = w.next_start[e + 1]
    ready_from = rule.rest if rule.was_on else 0
    for t in range(len(w.mw) if len(paths) > TABLES else 0):
        if paths[ON, t, rule.unit]:
            ready_from = t + 1 + rule.rest
        elif t >= ready_from:
            record_awards(pricing, t, rule.unit, OFFLINE, math.inf, paths)


@compiled
def _uncosted(pricing: PricingProblem, fleet: Fleet, k: int, s: int, w: Work) -> int:
    """An interval whose cost is not yet exact, of the commitment that begins at s."""
    while s != _NEVER:
        if w.costed[s] < w.interval_end[s] and not _ramps_are_slack(
            pricing, fleet, k, s, w.interval_end[s], w
        ):
            break
        s = w.next_start[w.interval_end[s] + 1]
    return s


def _example() -> tuple[Any, ...]:
    table = np.zeros((1, 1))
    fleet = Fleet(np.zeros(1, RULES), np.zeros((1, 1), OFFER), np.zeros((1, 2)), 1.0)
    units = np.zeros(1, np.int64)
    return (
        example_pricing_problem(),
        fleet,
        units,
        new_work(1),
        table,
        table[None],
        table[0],
        table[None],
        0.0,
    )


@kernel(_example)
def best_commitments(
    pricing: PricingProblem,
    fleet: Fleet,
    own: Ints,
    w: Work,
    rows: Floats,
    paths: Floats,
    lower_bounds: Floats,
    values: Floats,
    margin: float,
) -> int:
    """Returns the periods costed exactly, or -1 if `rows` is too short.

    With a margin it also fills `values`, exactly for all that come within it of the best.
    """
    periods = len(w.mw)
    work = 0
    for k in own:
        rule = fleet.rules[k]
        w.offline[0] = 0.0
        for t in range(periods):
            earned = earned_offline(pricing.ladders, unit_period_of(pricing, t, rule.unit))
            w.offline[t + 1] = w.offline[t] + earned
            for transitions in range(4):
                same = (
                    transitions > 0
                    and t > 0
                    and _capacity_mw(pricing, rule, t, transitions)
                    == _capacity_mw(pricing, rule, t, 0)
                )
                if same or not fleet.offers[t, k].may:
                    w.least[transitions, t] = w.least[0, t] if fleet.offers[t, k].may else math.inf
                    w.least_mw[transitions, t] = w.least_mw[0, t]
                else:
                    end = _alone(pricing, rule, t, transitions, rows)
                    w.least[transitions, t], w.least_mw[transitions, t] = lowest(
                        rows, (0, end), -math.inf, math.inf
                    )
        for s in range(periods):
            _cost_intervals(pricing, fleet, k, s, s, w, rows)
        made = 1
        while made:
            best, first = _backward(fleet, k, w)
            made = 0
            if best == math.inf:
                first = _NEVER
            s = _uncosted(pricing, fleet, k, first, w)
            if s != _NEVER:
                made = _cost_intervals(
                    pricing, fleet, k, s, min(w.interval_end[s] + _LOOK_AHEAD, periods - 1), w, rows
                )
            elif margin > 0:
                _forward(fleet, k, w, values)
                for s in range(periods - 1):
                    near = w.began[s] + w.onward[s] < best + margin
                    if made >= 0 and near and w.costed[s] < periods - 1:
                        made = _cost_intervals(pricing, fleet, k, s, periods - 1, w, rows)
            if made < 0:
                return -1
            work += made
        lower_bounds[rule.unit] = best - w.offline[periods]
        _record(pricing, fleet, k, first, w, rows, paths)
    return work
