"""Chemotaxis: tumble to three units, swim with them, and go on while that improves the trial."""

import math

from gridclear.market.case import Floats
from gridclear.solvers.bfde import swim
from gridclear.solvers.bfde.colony import Colony, Scratch, stir
from gridclear.solvers.bfde.corners import MOVED_MW, between_corners, corners
from gridclear.solvers.bfde.guidance import promising_unit
from gridclear.solvers.bfde.knapsack import BUCKETS, MOST_ITEMS, repack
from gridclear.solvers.bfde.level import level
from gridclear.solvers.bfde.randoms import below, uniform
from gridclear.solvers.bfde.schedule import Guide, Model
from gridclear.solvers.bfde.selection import (
    cap_prices,
    crossing_cost,
    emission_weight,
    excess_emission,
)
from gridclear.solvers.bfde.states import Triple
from gridclear.solvers.model.jit import compiled, inlined

_MOST_WORK = 400_000
_REPACKS_A_UNIT = 0.005
# The share of swims that also try small steps off the corners, and the range of those, as ln.
_SMOOTH_STEPS, _STEP_RANGE = 0.15, 7
_UNSETTLED_A_PERIOD = 6
# The chances that a triple's second and third unit is a stirred one. The first always is.
_SECOND_STIRRED, _THIRD_STIRRED = 0.7, 0.3
_DISPLACED_SHARE, _DISPLACED_DRAWS = 0.85, 8  # of the other partners, and the draws to find one
_STIRRED_BALANCERS = 0.5
_REACH_RANGE = 2  # a knapsack's sums reach from its longest step to so many more
# The more units, the more tumbles it takes to find the ones that fit together.
_LEAST_PATIENCE, _MOST_PATIENCE = 10, 100
_WORTH_MW = 1e-4  # a swim renews the patience if it gains the price of this much
_LEVEL_WORK_A_UNIT = 8


@compiled
def _stir_unsettled(m: Model, c: Colony, s: Scratch, target: Floats, t: int) -> None:
    """Adds the units that the trial moved in a period, and the valve units between corners."""
    status, units = c.status[0], len(m.units)
    i, found = below(c.stream, units), 0
    for _ in range(units):
        i = i + 1 if i + 1 < units else 0
        cell, mw = m.cells[t, i], s.trial[t, i]
        if mw != target[t, i] or between_corners(m.segments, cell, mw):
            stir(status, s.stirred, c.stream, i)
            found += 1
            if found == _UNSETTLED_A_PERIOD:
                break
    status.work += units // 2


@compiled
def _partner(guide: Guide, c: Colony, s: Scratch, t: int, stirred_share: float) -> int:
    """A stirred unit, one that is not where it would choose to run, or a promising one."""
    status, stream = c.status[0], c.stream
    if status.stirred and uniform(stream) < stirred_share:
        return int(s.stirred[below(stream, status.stirred)])
    for _ in range(_DISPLACED_DRAWS if uniform(stream) < _DISPLACED_SHARE else 0):
        i = below(stream, guide.ranking.shape[1])
        if abs(s.trial[t, i] - guide.best_mw[t, i]) > MOVED_MW:
            return i
    return promising_unit(guide, stream, t)


@inlined
def _tumble(guide: Guide, c: Colony, s: Scratch, t: int) -> Triple:
    a = b = third = _partner(guide, c, s, t, 1.0)
    while b == a:
        b = _partner(guide, c, s, t, _SECOND_STIRRED)
    while third in (a, b):
        third = _partner(guide, c, s, t, _THIRD_STIRRED)
    return a, b, third


@compiled
def _repack(m: Model, guide: Guide, c: Colony, s: Scratch, t: int, weight: float) -> None:
    status, x, count = c.status[0], s.trial, 0
    balancer = promising_unit(guide, c.stream, t)
    if status.stirred and uniform(c.stream) < _STIRRED_BALANCERS:
        balancer = s.stirred[below(c.stream, status.stirred)]
    longest_mw = 0.0
    for attempt in range(status.stirred + min(2 * len(m.units), MOST_ITEMS)):
        i = s.stirred[attempt] if attempt < status.stirred else promising_unit(guide, c.stream, t)
        new = i != balancer and count < MOST_ITEMS
        for k in range(count):
            new &= s.items[k] != i
        if new:
            down, up = corners(m.segments, m.cells[t, i], x[t, i])
            longest_mw = max(longest_mw, up - x[t, i], x[t, i] - down)
            s.items[count] = i
            count += 1
    if longest_mw > 0:
        reach_mw = longest_mw * (1 + _REACH_RANGE * uniform(c.stream))
        if repack(m, guide, x, s.table, s.items[:count], t, balancer, weight, reach_mw):
            stir(status, s.stirred, c.stream, balancer)
        status.work += count * BUCKETS // 2


@compiled
def chemotaxis(
    m: Model, guide: Guide, c: Colony, s: Scratch, target: Floats, first: int, last: int
) -> None:
    """Improves the trial from period `first` to `last`."""
    status, x, stream = c.status[0], s.trial, c.stream
    excess = excess_emission(m, x)
    weight = emission_weight(m, cap_prices(status), excess)
    for t in range(first, last + 1):
        _stir_unsettled(m, c, s, target, t)
    if uniform(stream) < _REPACKS_A_UNIT * len(m.units) / (last - first + 1):
        _repack(m, guide, c, s, first + below(stream, last - first + 1), weight)
    patience = min(max(len(m.units), _LEAST_PATIENCE), _MOST_PATIENCE)
    failures, stop = 0, status.work + _MOST_WORK
    while failures < patience and status.work < stop:
        if failures == 0 and uniform(stream) < status.smooth_share:
            for t in range(first, last + 1):
                status.work += len(m.units) + _LEVEL_WORK_A_UNIT * level(
                    m, x, s.supply, stream, t, weight
                )
        begin = first + below(stream, max(last - first + 2 - swim.LONGEST_WINDOW, 1))
        end = min(last, begin + swim.LONGEST_WINDOW - 1)
        units = _tumble(guide, c, s, begin + below(stream, end - begin + 1))
        # Steps between corners come in all sizes up to one that shrinks as the search goes on.
        step_mw = (
            status.step_mw
            * math.exp(-_STEP_RANGE * uniform(stream))
            * (uniform(stream) < _SMOOTH_STEPS)
        )
        excess = excess_emission(m, x)
        weight = emission_weight(m, cap_prices(status), excess)
        better, work = swim.plan(
            m,
            guide,
            x,
            s.swimmers,
            s.states,
            s.layers,
            s.sides,
            stream,
            units,
            begin,
            end,
            weight,
            step_mw,
        )
        status.work += work
        if better and status.cap_price > 0:
            change, emission = swim.planned_change(m, x, s.states, units, begin, end)
            better = change + crossing_cost(cap_prices(status), excess, emission) < 0
        failures += 1
        if better:
            if s.states[end - begin, 0].total < -_WORTH_MW * abs(m.periods[begin].price):
                failures = 0
            swim.follow(m, x, s.states, units, begin, end)
            for i in units:
                stir(status, s.stirred, stream, i)
