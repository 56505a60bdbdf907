"""The changes of a commitment that the search tries: a random tumble, and a DE difference.

Each writes new rows into the walker, and returns how many, and the first and last period changed.
"""

import math

import numpy as np

from gridclear.market.case import Flags
from gridclear.solvers.bfde.random_stream import Stream, below, uniform
from gridclear.solvers.commitment.space import Space
from gridclear.solvers.commitment.walker import NET, Walker, Window, costs_of_row, example_walker
from gridclear.solvers.run.jit import compiled, inlined, kernel

Change = tuple[int, int, int]
# How a unit's switch lies in its present stretch of being on or off: all of it, the part before or
# after a period, as short as the rules allow, or where the tumble's first switch lies.
_WHOLE, _BEFORE, _AFTER, _SHORT, _ALIKE = range(5)
_SHAPES = 6  # the last is drawn twice as often
_LONGER = 0.4  # the chance of each further period in a short switch
_BESIDE = 0.3  # the share of further switches that are drawn just outside the first
_MAX_DRAWS = 100
_DRAW_WORK = 8
_COSTING_WORK = 30


@inlined
def exponential(stream: Stream, mean: float) -> float:
    return -mean * math.log(1.0 - uniform(stream))


@inlined
def _switched_window(space: Space, w: Walker, k: int, t: int, like: Window) -> Window:
    """A window around t over which the unit could take its other state. It is empty if none."""
    row = w.on[k]
    rule = space.fleet.rules[k]
    begin = end = t
    while begin > 0 and row[begin - 1] == row[t]:
        begin -= 1
    while end < len(row) - 1 and row[end + 1] == row[t]:
        end += 1
    shortest, shortest_left = (
        (rule.min_down, rule.min_up) if row[t] else (rule.min_up, rule.min_down)
    )
    shape = min(below(w.stream, _SHAPES if like[0] >= 0 else _ALIKE), _ALIKE)
    first = t if shape == _AFTER else begin
    last = t if shape == _BEFORE else end
    if shape == _SHORT:
        while uniform(w.stream) < _LONGER:
            shortest += 1
        first = t - below(w.stream, shortest)
        last = first + shortest - 1
    elif shape == _ALIKE:
        first, last = like
        lacking = (shortest - (last - first + 1)) * (begin < first and last < end)
        if lacking > 0:
            first -= below(w.stream, lacking + 1)
            last = first + shortest - 1
    # What is left of the stretch on either side goes too, if it would be too short.
    first = begin if first < begin or (begin > 0 and first - begin < shortest_left) else first
    last = end if last > end or (end < len(row) - 1 and end - last < shortest_left) else last
    for period in range(first, last + 1):
        offer = space.fleet.offers[period, k]
        if offer.must or not offer.may:
            return 0, -1
    return first, last


@compiled
def tumble(
    space: Space, w: Walker, window: Window, wanted: int, tolerance: float, held: int
) -> Change:
    """Starts or stops up to `wanted` units, but not `held`. The second goes the other way.

    Together they may lose about the tolerance at the Lagrangian prices.
    """
    stream = w.stream
    periods = w.on.shape[1]
    allowed = exponential(stream, tolerance)
    count = 0
    like = changed = (-1, -1)
    first_starts = False
    for _ in range(_MAX_DRAWS):
        w.simplex.status[0].work += _DRAW_WORK
        first, last = like if count else window
        t = first + below(stream, last - first + 1)
        if count and uniform(stream) < _BESIDE:
            t = max(first - 1, 0) if below(stream, 2) else min(last + 1, periods - 1)
        starts = not first_starts if count == 1 else below(stream, 2) == 0
        k = space.free_units[t, below(stream, space.free_count[t])]
        is_able = space.free_count[t] > 0 and w.on[k, t] != starts and k != held
        for place in range(count):
            is_able &= w.new_units[place] != k
        if not is_able:
            continue
        first, last = _switched_window(space, w, k, t, like)
        if first > last:
            continue
        w.simplex.status[0].work += _COSTING_WORK
        row = w.new_rows[count]
        for t in range(periods):
            row[t] = starts if first <= t <= last else w.on[k, t]
        lost = costs_of_row(space, k, row)[NET] - w.row_costs[k, NET]
        if lost <= allowed:
            allowed -= lost
            if count == 0:
                like = changed = first, last
                first_starts = starts
            changed = min(changed[0], first), max(changed[1], last)
            w.new_units[count] = k
            count += 1
            if count == min(wanted, len(w.on)):
                break
    return count, changed[0], changed[1]


@kernel(lambda: (*example_walker(), 0.0))
def disperse(space: Space, w: Walker, tolerance: float) -> Change:
    """A tumble of one or two units, anywhere in the horizon."""
    return tumble(space, w, (0, w.on.shape[1] - 1), 1 + below(w.stream, 2), tolerance, -1)


@kernel(lambda: (*example_walker(), *np.zeros((2, 1, 1), dtype=bool), (0, 0)))
def add_difference(space: Space, w: Walker, plus: Flags, minus: Flags, window: Window) -> Change:
    """DE's mutation: where two donors differ in the window, the walker takes the first one's states.

    A stretch of differences is taken whole, and so is a row that would break its rules otherwise.
    """
    periods = w.on.shape[1]
    count = 0
    changed = periods, -1
    for k in range(len(w.on)):
        first, last = window
        while first > 0 and plus[k, first] != minus[k, first]:
            first -= 1
        while last < periods - 1 and plus[k, last] != minus[k, last]:
            last += 1
        row = w.new_rows[count]
        for t in range(periods):
            row[t] = plus[k, t] if first <= t <= last and plus[k, t] != minus[k, t] else w.on[k, t]
        takes_all = costs_of_row(space, k, row)[NET] == math.inf
        differs = False
        for t in range(periods):
            row[t] = plus[k, t] if takes_all else row[t]
            if row[t] != w.on[k, t]:
                differs = True
                changed = min(changed[0], t), max(changed[1], t)
        w.new_units[count] = k
        count += differs
    w.simplex.status[0].work += _COSTING_WORK * len(w.on)
    return count, changed[0], changed[1]
