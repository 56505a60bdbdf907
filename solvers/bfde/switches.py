"""The changes of a commitment that BF-DE tries: a random tumble, and a DE difference.

Each writes new rows, and returns how many, with the first and the last period that they change.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.bfde.random_stream import Stream, below, uniform
from gridclear.solvers.run.jit import compiled, inlined
from gridclear.solvers.units.commitment_dp import OFFER, RULES, Fleet, begin_off_cost, cost_of_start

Change = tuple[int, int, int]
Window = tuple[int, int]  # a first and a last period
# How a unit's switch lies in its present stretch of being on or off: all of it, the part before or
# after a period, as short as the rules allow, or where the tumble's first switch lies.
_WHOLE, _BEFORE, _AFTER, _SHORT, _ALIKE = range(5)
_SHAPES = 6  # the last is drawn twice as often
_LONGER = 0.4  # the chance of each further period in a short switch
_BESIDE = 0.3  # the share of further switches that are drawn just outside the first
_MAX_DRAWS = 100
TUMBLE_WORK = 500  # what its draws take, in entries that the simplex visits
# Of a unit's row: what its starts and stops cost, and its net cost at the Lagrangian prices.
TRANSITIONS, NET = 0, 1


class Rules(NamedTuple):
    """What may be switched. A commitment has one row of flags for each unit of `fleet`."""

    fleet: Fleet
    interval_costs: NDArray[np.float32]  # net, at the Lagrangian prices; by unit, start and end
    free_units: Ints  # by period, those first whose state may change
    free_count: Ints


class Rows(NamedTuple):
    """A commitment, and a change that gives new rows to some of its units."""

    on: Flags
    costs: Floats  # `TRANSITIONS` and `NET` of each row
    new: Flags
    new_units: Ints


def no_rules(periods: int) -> Rules:
    fleet = Fleet(np.zeros(0, RULES), np.zeros((periods, 0), OFFER), np.zeros((0, 2)), 1.0)
    none = np.zeros((periods, 0), np.int64)
    return Rules(fleet, np.zeros((0, 0, 0), np.float32), none, np.zeros(periods, np.int64))


def new_rows(rules: Rules) -> Rows:
    periods, units = rules.free_units.shape
    on, new = np.zeros((2, units, periods), dtype=bool)
    return Rows(on, np.zeros((units, 2)), new, np.zeros(units, np.int64))


@inlined
def transition_cost(fleet: Fleet, k: int, since: int, t: int, starts: bool) -> float:
    """Of a start or a stop in period t, after a change in the period `since`."""
    if starts:
        return cost_of_start(fleet, k, since, t)
    return float(fleet.offers[t, k].stop_cost) if t else begin_off_cost(fleet, k)


@compiled
def costs_of_row(rules: Rules, k: int, row: Flags) -> tuple[float, float]:
    """`TRANSITIONS` and `NET`. The second is infinite if the row breaks an up or down time."""
    fleet = rules.fleet
    transitions = net = 0.0
    since = 0
    before = fleet.rules[k].was_on
    for t in range(len(row)):
        if row[t] != before:
            cost = transition_cost(fleet, k, since, t, row[t])
            transitions += cost
            net += cost if row[t] or t == 0 else rules.interval_costs[k, since, t - 1]
            since = t
            before = row[t]
    return transitions, net + (rules.interval_costs[k, since, len(row) - 1] if before else 0.0)


@inlined
def keep_new_rows(rules: Rules, rows: Rows, count: int) -> None:
    for place in range(count):
        k = rows.new_units[place]
        rows.costs[k, TRANSITIONS], rows.costs[k, NET] = costs_of_row(rules, k, rows.new[place])
        for t in range(rows.on.shape[1]):
            rows.on[k, t] = rows.new[place, t]


@inlined
def exponential(stream: Stream, mean: float) -> float:
    return -mean * math.log(1.0 - uniform(stream))


@inlined
def _switched_window(
    rules: Rules, rows: Rows, stream: Stream, k: int, t: int, like: Window
) -> Window:
    """A window around t over which the unit could take its other state. It is empty if none."""
    row = rows.on[k]
    rule = rules.fleet.rules[k]
    begin = end = t
    while begin > 0 and row[begin - 1] == row[t]:
        begin -= 1
    while end < len(row) - 1 and row[end + 1] == row[t]:
        end += 1
    shortest, shortest_left = (
        (rule.min_down, rule.min_up) if row[t] else (rule.min_up, rule.min_down)
    )
    shape = min(below(stream, _SHAPES if like[0] >= 0 else _ALIKE), _ALIKE)
    first = t if shape == _AFTER else begin
    last = t if shape == _BEFORE else end
    if shape == _SHORT:
        while uniform(stream) < _LONGER:
            shortest += 1
        first = t - below(stream, shortest)
        last = first + shortest - 1
    elif shape == _ALIKE:
        first, last = like
        lacking = (shortest - (last - first + 1)) * (begin < first and last < end)
        if lacking > 0:
            first -= below(stream, lacking + 1)
            last = first + shortest - 1
    # What is left of the stretch on either side goes too, if it would be too short.
    first = begin if first < begin or (begin > 0 and first - begin < shortest_left) else first
    last = end if last > end or (end < len(row) - 1 and end - last < shortest_left) else last
    for period in range(first, last + 1):
        offer = rules.fleet.offers[period, k]
        if offer.must or not offer.may:
            return 0, -1
    return first, last


@compiled
def tumble(
    rules: Rules,
    rows: Rows,
    stream: Stream,
    window: Window,
    wanted: int,
    tolerance: float,
    held: int,
) -> Change:
    """Starts or stops up to `wanted` units, but not `held`. The second goes the other way.

    Together they may lose about the tolerance at the Lagrangian prices.
    """
    periods = rows.on.shape[1]
    allowed = exponential(stream, tolerance)
    count = 0
    like = changed = (-1, -1)
    first_starts = False
    for _ in range(_MAX_DRAWS):
        first, last = like if count else window
        t = first + below(stream, last - first + 1)
        if count and uniform(stream) < _BESIDE:
            t = max(first - 1, 0) if below(stream, 2) else min(last + 1, periods - 1)
        starts = not first_starts if count == 1 else below(stream, 2) == 0
        k = rules.free_units[t, below(stream, rules.free_count[t])]
        is_able = rules.free_count[t] > 0 and rows.on[k, t] != starts and k != held
        for place in range(count):
            is_able &= rows.new_units[place] != k
        if not is_able:
            continue
        first, last = _switched_window(rules, rows, stream, k, t, like)
        if first > last:
            continue
        row = rows.new[count]
        for t in range(periods):
            row[t] = starts if first <= t <= last else rows.on[k, t]
        lost = costs_of_row(rules, k, row)[NET] - rows.costs[k, NET]
        if lost <= allowed:
            allowed -= lost
            if count == 0:
                like = changed = first, last
                first_starts = starts
            changed = min(changed[0], first), max(changed[1], last)
            rows.new_units[count] = k
            count += 1
            if count == min(wanted, len(rows.on)):
                break
    return count, changed[0], changed[1]


@compiled
def add_difference(rules: Rules, rows: Rows, plus: Flags, minus: Flags, window: Window) -> Change:
    """DE's mutation: where two donors differ in the window, the first one's states are taken.

    A stretch of differences is taken whole, and so is a row that would break its rules otherwise.
    """
    periods = rows.on.shape[1]
    count = 0
    changed = periods, -1
    for k in range(len(rows.on)):
        first, last = window
        while first > 0 and plus[k, first] != minus[k, first]:
            first -= 1
        while last < periods - 1 and plus[k, last] != minus[k, last]:
            last += 1
        row = rows.new[count]
        for t in range(periods):
            row[t] = (
                plus[k, t] if first <= t <= last and plus[k, t] != minus[k, t] else rows.on[k, t]
            )
        takes_all = costs_of_row(rules, k, row)[NET] == math.inf
        differs = False
        for t in range(periods):
            row[t] = plus[k, t] if takes_all else row[t]
            if row[t] != rows.on[k, t]:
                differs = True
                changed = min(changed[0], t), max(changed[1], t)
        rows.new_units[count] = k
        count += differs
    return count, changed[0], changed[1]
