"""Chemotaxis: tumble to three units, swim with them, and go on while that improves the trial."""

import math

from gridclear.market.case import Floats
from gridclear.solvers.bfde import swim
from gridclear.solvers.bfde.breakpoints import MOVED_MW, between_breakpoints, breakpoints
from gridclear.solvers.bfde.colony import Colony, Scratch, note_perturbed
from gridclear.solvers.bfde.guidance import promising_unit
from gridclear.solvers.bfde.knapsack import BUCKETS, MAX_ITEMS, repack
from gridclear.solvers.bfde.lambda_iteration import equalise_marginal_costs
from gridclear.solvers.bfde.random_stream import below, uniform
from gridclear.solvers.bfde.schedule import Guide, Model
from gridclear.solvers.bfde.selection import (
    cap_prices,
    crossing_cost,
    emission_weight,
    excess_emission,
)
from gridclear.solvers.bfde.states import Triple
from gridclear.solvers.run.jit import compiled, inlined

_REPACKS_PER_UNIT = 0.005
# The share of swims that also try small steps off the breakpoints, and the range of those, as ln.
_SMOOTH_STEPS = 0.15
_STEP_RANGE = 7
_NOTED_PER_PERIOD = 6
# The chances that a triple's second and third unit is a perturbed one. The first always is.
_SECOND_PERTURBED = 0.7
_THIRD_PERTURBED = 0.3
# This share of the other partners is away from its Lagrangian output, if so many draws find one.
_DISPLACED_SHARE = 0.85
_DISPLACED_DRAWS = 8
_PERTURBED_BALANCERS = 0.5
_REACH_RANGE = 2  # a knapsack's sums reach from its longest step to so many more
# The more units, the more tumbles it takes to find the ones that fit together.
_MIN_PATIENCE, _MAX_PATIENCE = 10, 100
_WORTH_MW = 1e-4  # a swim renews the patience if it gains the price of this much
_LAMBDA_WORK_PER_UNIT = 8


@compiled
def _note_off_breakpoint(m: Model, c: Colony, s: Scratch, target: Floats, t: int) -> None:
    """Adds the units that the trial moved in a period, and those between breakpoints."""
    status = c.status[0]
    units = len(m.units)
    i = below(c.stream, units)
    found = 0
    for _ in range(units):
        i = i + 1 if i + 1 < units else 0
        limits = m.unit_periods[t, i]
        mw = s.trial[t, i]
        if mw != target[t, i] or between_breakpoints(m.segments, limits, mw):
            note_perturbed(status, s.perturbed, c.stream, i)
            found += 1
            if found == _NOTED_PER_PERIOD:
                break
    status.work += units // 2


@compiled
def _partner(m: Model, guide: Guide, c: Colony, s: Scratch, t: int, perturbed_share: float) -> int:
    """A perturbed unit, one that is away from its Lagrangian output, or a promising one."""
    status = c.status[0]
    stream = c.stream
    if status.perturbed and uniform(stream) < perturbed_share:
        return int(s.perturbed[below(stream, status.perturbed)])
    for _ in range(_DISPLACED_DRAWS if uniform(stream) < _DISPLACED_SHARE else 0):
        i = below(stream, guide.ranking.shape[1])
        limits = m.unit_periods[t, i]
        if abs(s.trial[t, i] - min(max(guide.best_mw[t, i], limits.lo), limits.hi)) > MOVED_MW:
            return i
    return promising_unit(guide, stream, t)


@inlined
def _tumble(m: Model, guide: Guide, c: Colony, s: Scratch, t: int) -> Triple:
    a = b = third = _partner(m, guide, c, s, t, 1.0)
    while b == a:
        b = _partner(m, guide, c, s, t, _SECOND_PERTURBED)
    while third in (a, b):
        third = _partner(m, guide, c, s, t, _THIRD_PERTURBED)
    return a, b, third


@compiled
def _repack(m: Model, guide: Guide, c: Colony, s: Scratch, t: int, weight: float) -> None:
    status = c.status[0]
    x = s.trial
    count = 0
    balancer = promising_unit(guide, c.stream, t)
    if status.perturbed and uniform(c.stream) < _PERTURBED_BALANCERS:
        balancer = s.perturbed[below(c.stream, status.perturbed)]
    longest_mw = 0.0
    for attempt in range(status.perturbed + min(2 * len(m.units), MAX_ITEMS)):
        i = (
            s.perturbed[attempt]
            if attempt < status.perturbed
            else promising_unit(guide, c.stream, t)
        )
        new = i != balancer and count < MAX_ITEMS
        for k in range(count):
            new &= s.items[k] != i
        if new:
            down, up = breakpoints(m.segments, m.unit_periods[t, i], x[t, i])
            longest_mw = max(longest_mw, up - x[t, i], x[t, i] - down)
            s.items[count] = i
            count += 1
    if longest_mw > 0:
        reach_mw = longest_mw * (1 + _REACH_RANGE * uniform(c.stream))
        if repack(m, guide, x, s.table, s.items[:count], t, balancer, weight, reach_mw):
            note_perturbed(status, s.perturbed, c.stream, balancer)
        status.work += count * BUCKETS // 2


@compiled
def chemotaxis(
    m: Model,
    guide: Guide,
    c: Colony,
    s: Scratch,
    target: Floats,
    first: int,
    last: int,
    max_work: int,
) -> None:
    """Improves the trial from period `first` to `last`."""
    status = c.status[0]
    x = s.trial
    stream = c.stream
    excess = excess_emission(m, x)
    weight = emission_weight(m, cap_prices(status), excess)
    for t in range(first, last + 1):
        _note_off_breakpoint(m, c, s, target, t)
    if uniform(stream) < _REPACKS_PER_UNIT * len(m.units) / (last - first + 1):
        _repack(m, guide, c, s, first + below(stream, last - first + 1), weight)
    patience = min(max(len(m.units), _MIN_PATIENCE), _MAX_PATIENCE)
    failures = 0
    stop = status.work + max_work
    while failures < patience and status.work < stop:
        if failures == 0 and uniform(stream) < status.smooth_share:
            for t in range(first, last + 1):
                status.work += len(m.units) + _LAMBDA_WORK_PER_UNIT * equalise_marginal_costs(
                    m, x, s.supply, stream, t, weight
                )
        begin = first + below(stream, max(last - first + 2 - swim.LONGEST_WINDOW, 1))
        end = min(last, begin + swim.LONGEST_WINDOW - 1)
        units = _tumble(m, guide, c, s, begin + below(stream, end - begin + 1))
        # Steps off the breakpoints come in all sizes, up to one that shrinks as the search goes on.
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
                note_perturbed(status, s.perturbed, stream, i)
