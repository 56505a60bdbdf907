"""BF-DE on one island: each bacterium in turn makes trials, and keeps their better periods.

A trial is a change by DE reproduction or dispersal, a repair, and chemotaxis on what changed.
"""

import math

from gridclear.market.case import Floats
from gridclear.solvers.kernels.chemotaxis import chemotaxis, promising_unit, stir
from gridclear.solvers.kernels.colony import (
    ELITE,
    FIRST_BACTERIUM,
    MIGRANT,
    RECORD,
    STRATEGIES,
    Colony,
    Scratch,
)
from gridclear.solvers.kernels.curves import charged_cost, corners, nearest_allowed
from gridclear.solvers.kernels.jit import compiled, inlined, kernel
from gridclear.solvers.kernels.randoms import Stream, below, uniform
from gridclear.solvers.kernels.repair import adopt, sweep
from gridclear.solvers.kernels.schedule import (
    COST,
    EMISSION,
    SPARE_RESERVE,
    SURPLUS,
    Guide,
    Model,
    copy_periods,
    miss_mw,
    move,
    refresh,
)
from gridclear.solvers.kernels.selection import cap_prices, excess_emission, select
from gridclear.solvers.kernels.swim import LONGEST_WINDOW

DE_RAND, DE_BEST, DE_RAND_TO_BEST = range(STRATEGIES)
# Shares of the trials; the rest are chemotaxis alone.
_REPRODUCE, _DISPERSE = 0.45, 0.45
_BY_PRICES = 0.7  # of the dispersals
_LONG_CHANGES = 0.15


@compiled
def _place(m: Model, x: Floats, t: int, i: int, mw: float) -> None:
    cell = m.cells[t, i]
    move(m, x, t, i, nearest_allowed(m.segments, cell, mw, cell.lo, cell.hi))


@inlined
def _draw_strategy(success: Floats, stream: Stream) -> int:
    """Each strategy in proportion to its recent success, with a floor so that none dies out."""
    floor = 0.1 * (success[0] + success[1] + success[2]) + 1e-9
    draw = uniform(stream) * (success[0] + success[1] + success[2] + 3 * floor)
    return int((draw > success[0] + floor) + (draw > success[0] + success[1] + 2 * floor))


@compiled
def _reproduce(m: Model, c: Colony, s: Scratch, strategy: int, first: int, last: int) -> None:
    """Crosses some units over the window with a DE mutant."""
    status, x, stream, units = c.status[0], s.trial, c.stream, len(m.units)
    donors = FIRST_BACTERIUM + status.born - MIGRANT
    base = c.schedules[ELITE if strategy == DE_BEST else MIGRANT + below(stream, donors)]
    plus = c.schedules[ELITE if strategy == DE_RAND_TO_BEST else MIGRANT + below(stream, donors)]
    minus = c.schedules[MIGRANT + below(stream, donors)]
    # A whole difference keeps a unit on its lattice of valve points.
    scale = 1.0 if uniform(stream) < 0.5 else uniform(stream)
    i, stride, wanted = (
        below(stream, units),
        1 if below(stream, 2) else units - 1,
        1 + below(stream, 4),
    )
    for _ in range(units):
        i, crossed = (i + stride) % units, False
        if uniform(stream) < 0.3:
            continue
        for t in range(first, last + 1):
            mw = base[t, i] + scale * (plus[t, i] - minus[t, i])
            if abs(mw - x[t, i]) > 1e-6:
                _place(m, x, t, i, mw)
                crossed = True
        if crossed:
            stir(status, s.stirred, stream, i)
            if status.stirred >= wanted:
                break


@compiled
def _disperse(m: Model, guide: Guide, c: Colony, s: Scratch, first: int, last: int) -> None:
    """Throws a unit or two to other corners, from where the best schedule has them."""
    x, stream = s.trial, c.stream
    rise = uniform(stream) < 0.5
    for _ in range(1 + below(stream, 2)):
        i, draw = (
            promising_unit(guide, stream, first + below(stream, last - first + 1)),
            uniform(stream),
        )
        share, rise = uniform(stream), not rise
        for t in range(first, last + 1):
            cell = m.cells[t, i]
            mw = x[t, i] if draw < 0.5 else c.schedules[ELITE, t, i]
            if draw > 0.75:
                mw = cell.lo + share * (cell.hi - cell.lo)
            down, up = corners(m.segments, cell, mw)
            _place(m, x, t, i, up if rise else down)
        stir(c.status[0], s.stirred, stream, i)


@compiled
def _follow_prices(m: Model, guide: Guide, c: Colony, s: Scratch, first: int, last: int) -> None:
    """Of a few units, sends the one that has most to gain to where it would choose to run."""
    x, status = s.trial, c.status[0]
    weight, chosen, most = m.emission_price + status.cap_price, -1, 1e-6
    for _ in range(min(len(m.units), 16)):
        i, regret = below(c.stream, len(m.units)), 0.0
        for t in range(first, last + 1):
            cell, wish = m.cells[t, i], guide.best_mw[t, i]
            regret += charged_cost(m.segments, cell, x[t, i], weight)
            regret -= charged_cost(m.segments, cell, wish, weight)
            regret -= m.periods[t].price * (x[t, i] - wish)
        if regret > most:
            chosen, most = i, regret
    if chosen >= 0:
        for t in range(first, last + 1):
            _place(m, x, t, chosen, guide.best_mw[t, chosen])
        stir(status, s.stirred, c.stream, chosen)


@compiled
def _try(m: Model, guide: Guide, c: Colony, s: Scratch, target: Floats) -> None:
    """One trial. `s.trial` equals the target before and after."""
    status, stream, periods = c.status[0], c.stream, len(target)
    length = 1 + below(stream, LONGEST_WINDOW if uniform(stream) < _LONG_CHANGES else 4)
    first = below(stream, periods + length - 1) - length + 1
    first, last = max(first, 0), min(first + length, periods) - 1
    status.stirred, strategy, draw = 0, -1, uniform(stream)
    if status.reproduction and draw < _REPRODUCE:
        strategy = _draw_strategy(status.success, stream)
        _reproduce(m, c, s, strategy, first, last)
    if status.dispersal and status.stirred == 0 and draw < _REPRODUCE + _DISPERSE:
        if uniform(stream) < _BY_PRICES:
            _follow_prices(m, guide, c, s, first, last)
        if status.stirred == 0:
            _disperse(m, guide, c, s, first, last)
    first, last = sweep(m, s.trial, stream, first, last, s.stirred[0] if status.stirred else -1)
    if first < 0:
        first = -1 - first
    else:
        first, last = max(first - 1, 0), min(last + 1, periods - 1)
        if status.chemotaxis:
            chemotaxis(m, guide, c, s, target, first, last)
        gain = select(m, target, s.trial, s.switches, first, last, cap_prices(status))
        if strategy >= 0:
            status.success[strategy] += 0.01 * ((gain > 0) - status.success[strategy])
    copy_periods(target, s.trial, first, last)
    status.work += (last - first + 1) * (20 + len(m.units))


@compiled
def _keep_if_record(m: Model, c: Colony, x: Floats) -> None:
    cost = missed_mw = 0.0
    for t in range(len(x)):
        cost += x[t, COST] + m.emission_price * x[t, EMISSION]
        missed_mw = max(missed_mw, miss_mw(x[t, SURPLUS], x[t, SPARE_RESERVE]))
    status = c.status[0]
    if (
        missed_mw < 2e-7
        and excess_emission(m, x) <= 0
        and cost < status.record_cost - 1e-12 * abs(cost)
    ):
        status.record_cost = cost
        copy_periods(x, c.schedules[RECORD], 0, len(x) - 1)


@compiled
def _give_birth(m: Model, guide: Guide, c: Colony, x: Floats, at_random: bool) -> None:
    """A new bacterium on random corners, or else a copy of the elite."""
    for t in range(len(x) if at_random else 0):
        for i in range(len(m.units)):
            cell = m.cells[t, i]
            mw = cell.lo + uniform(c.stream) * (cell.hi - cell.lo)
            down, up = corners(m.segments, cell, mw)
            x[t, i] = down if mw - down < up - mw else up
    if not (at_random and adopt(m, x, c.stream)):
        copy_periods(c.schedules[ELITE], x, 0, len(x) - 1)
    c.status[0].work += 4 * x.size


@kernel
def evolve(m: Model, guide: Guide, c: Colony, s: Scratch, work: int, at_random: bool) -> None:
    """One generation: about `work` evaluations of a unit's cost, spread over the bacteria."""
    status, elite, last = c.status[0], c.schedules[ELITE], len(s.trial) - 1
    select(m, elite, c.schedules[MIGRANT], s.switches, 0, last, cap_prices(status))
    stop = status.work + work
    while status.work < stop:
        status.turn = (status.turn + 1) % status.bacteria
        x = c.schedules[FIRST_BACTERIUM + status.turn]
        if status.turn >= status.born:
            _give_birth(m, guide, c, x, at_random or status.turn > 0)
            status.born = status.turn + 1
        copy_periods(x, s.trial, 0, last)
        turn_ends = min(stop, status.work + 20_000 + 100 * x.size)
        while status.work < turn_ends:
            _try(m, guide, c, s, x)
            if m.emission_cap < math.inf:
                _keep_if_record(m, c, x)
        for t in range(last + 1):
            refresh(m, x, t)  # totals drift by rounding
        select(m, elite, x, s.switches, 0, last, cap_prices(status))
        _keep_if_record(m, c, elite)
        status.work += 2 * x.size
        if m.emission_cap < math.inf:
            status.cap_price *= 1.01 if excess_emission(m, x) > 0 else 1 / 1.01
