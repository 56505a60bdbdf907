"""Chemotaxis: tumble to three units, swim with them, and go on while that improves the trial."""

import math

from gridclear.market.case import Floats, Ints
from gridclear.solvers.kernels import swim
from gridclear.solvers.kernels.colony import MOST_STIRRED, Colony, Scratch
from gridclear.solvers.kernels.curves import Record, between_corners, corners
from gridclear.solvers.kernels.jit import compiled, inlined
from gridclear.solvers.kernels.knapsack import BUCKETS, MOST_ITEMS, repack
from gridclear.solvers.kernels.level import level
from gridclear.solvers.kernels.randoms import Stream, below, uniform
from gridclear.solvers.kernels.schedule import Guide, Model
from gridclear.solvers.kernels.selection import (
    cap_prices,
    crossing_cost,
    emission_weight,
    excess_emission,
)

_MOST_WORK = 400_000
_REPACKS_A_UNIT = 0.005
_SMOOTH_STEPS = 0.15  # the share of swims that also try small steps off the corners


@inlined
def promising_unit(guide: Guide, stream: Stream, t: int) -> int:
    """Any unit, but more often one that loses little by moving."""
    draw = uniform(stream)
    return int(guide.ranking[t, int(draw * draw * guide.ranking.shape[1])])


@compiled
def stir(status: Record, stirred: Ints, stream: Stream, i: int) -> None:
    for k in range(status.stirred):
        if stirred[k] == i:
            return
    if status.stirred < MOST_STIRRED:
        stirred[status.stirred] = i
        status.stirred += 1
    else:
        stirred[below(stream, MOST_STIRRED)] = i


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
            if found == 6:
                break
    status.work += units // 2


@compiled
def _partner(guide: Guide, c: Colony, s: Scratch, t: int, stirred_share: float) -> int:
    """A stirred unit, one that is not where it would choose to run, or a promising one."""
    status, stream = c.status[0], c.stream
    if status.stirred and uniform(stream) < stirred_share:
        return int(s.stirred[below(stream, status.stirred)])
    for _ in range(8 if uniform(stream) < 0.85 else 0):
        i = below(stream, guide.ranking.shape[1])
        if abs(s.trial[t, i] - guide.best_mw[t, i]) > 1e-6:
            return i
    return promising_unit(guide, stream, t)


@inlined
def _tumble(guide: Guide, c: Colony, s: Scratch, t: int) -> swim.Triple:
    a = b = third = _partner(guide, c, s, t, 1.0)
    while b == a:
        b = _partner(guide, c, s, t, 0.7)
    while third in (a, b):
        third = _partner(guide, c, s, t, 0.3)
    return a, b, third


@compiled
def _repack(m: Model, guide: Guide, c: Colony, s: Scratch, t: int, weight: float) -> None:
    status, x, count = c.status[0], s.trial, 0
    balancer = promising_unit(guide, c.stream, t)
    if status.stirred and uniform(c.stream) < 0.5:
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
        reach_mw = longest_mw * (1 + 2 * uniform(c.stream))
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
    # The more units, the more tumbles it takes to find the ones that fit together.
    patience = min(max(len(m.units), 10), 100)
    failures, stop = 0, status.work + _MOST_WORK
    while failures < patience and status.work < stop:
        if failures == 0 and uniform(stream) < status.smooth_share:
            for t in range(first, last + 1):
                status.work += len(m.units) + 8 * level(m, x, s.supply, stream, t, weight)
        begin = first + below(stream, max(last - first + 2 - swim.LONGEST_WINDOW, 1))
        end = min(last, begin + swim.LONGEST_WINDOW - 1)
        units = _tumble(guide, c, s, begin + below(stream, end - begin + 1))
        # Steps between corners come in all sizes up to one that shrinks as the search goes on.
        step_mw = (
            status.step_mw * math.exp(-7 * uniform(stream)) * (uniform(stream) < _SMOOTH_STEPS)
        )
        excess = excess_emission(m, x)
        weight = emission_weight(m, cap_prices(status), excess)
        better, work = swim.plan(
            m, guide, x, s.swimmers, s.states, s.layers, stream, units, begin, end, weight, step_mw
        )
        status.work += work
        if better and status.cap_price > 0:
            change, emission = swim.planned_change(m, x, s.states, units, begin, end)
            better = change + crossing_cost(cap_prices(status), excess, emission) < 0
        failures += 1
        if better:
            if s.states[end - begin, 0].total < -1e-4 * abs(m.periods[begin].price):
                failures = 0
            swim.follow(m, x, s.states, units, begin, end)
            for i in units:
                stir(status, s.stirred, stream, i)
