"""BF-DE on one island: each bacterium in turn makes trials, and keeps their better periods.

A trial is a change by DE reproduction or dispersal, a repair, and chemotaxis on what changed.
"""

import math
from typing import Any

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.bfde.chemotaxis import chemotaxis
from gridclear.solvers.bfde.colony import (
    ELITE,
    FIRST_BACTERIUM,
    MIGRANT,
    RECORD,
    STATUS,
    Colony,
    Scratch,
    new_scratch,
)
from gridclear.solvers.bfde.corners import corners
from gridclear.solvers.bfde.dispersal import disperse, follow_prices
from gridclear.solvers.bfde.randoms import below, new_stream, uniform
from gridclear.solvers.bfde.repair import adopt, sweep
from gridclear.solvers.bfde.reproduction import credit, draw_strategy, reproduce
from gridclear.solvers.bfde.schedule import (
    COST,
    EMISSION,
    OVERLOAD,
    SPARE_RESERVE,
    SURPLUS,
    Guide,
    Model,
    copy_periods,
    example_model,
    miss_mw,
    refresh,
    reserve_cost,
)
from gridclear.solvers.bfde.selection import cap_prices, excess_emission, select
from gridclear.solvers.bfde.shifting import make_up
from gridclear.solvers.bfde.swim import LONGEST_WINDOW
from gridclear.solvers.model.jit import compiled, kernel
from gridclear.solvers.model.tolerances import DUST_MW

# Shares of the trials; the rest are chemotaxis alone.
_REPRODUCE, _DISPERSE = 0.45, 0.45
_SHIFTS = 0.8  # of all trials, where there are stores
_BY_PRICES = 0.7  # of the dispersals
_LONG_CHANGES, _SHORT_WINDOW = (
    0.15,
    4,
)  # the share of changes that may span more than so many periods
_RECORD_GAIN = 1e-12  # of the cost: less is rounding
_CAP_PRICE_STEP = 1.01  # after each turn, up if over the cap and else down
# Work that other steps count as, by their time: a period of a trial besides its units, a cell at
# birth and at the end of a turn; and the work of one turn.
_PERIOD_WORK, _BIRTH_WORK, _REVIEW_WORK = 20, 4, 2
_TURN_WORK, _TURN_WORK_A_CELL = 20_000, 100


@compiled
def _change(m: Model, guide: Guide, c: Colony, s: Scratch) -> tuple[int, int, int]:
    """Reproduction or dispersal over a random window. Returns it, and DE's strategy or -1."""
    status, stream, periods = c.status[0], c.stream, len(s.trial)
    length = 1 + below(stream, LONGEST_WINDOW if uniform(stream) < _LONG_CHANGES else _SHORT_WINDOW)
    first = below(stream, periods + length - 1) - length + 1
    first, last = max(first, 0), min(first + length, periods) - 1
    strategy, draw = -1, uniform(stream)
    if status.reproduction and draw < _REPRODUCE:
        strategy = draw_strategy(status.success, stream)
        reproduce(m, c, s, strategy, first, last)
    if status.dispersal and status.stirred == 0 and draw < _REPRODUCE + _DISPERSE:
        if uniform(stream) < _BY_PRICES:
            follow_prices(m, guide, c, s, first, last)
        if status.stirred == 0:
            disperse(m, guide, c, s, first, last)
    return first, last, strategy


@compiled
def _try(m: Model, loose: Model, guide: Guide, c: Colony, s: Scratch, target: Floats) -> None:
    """One trial. `s.trial` equals the target before and after."""
    status, end_of_day = c.status[0], len(target) - 1
    shifts = len(loose.stores) > 0 and uniform(c.stream) < _SHIFTS
    status.stirred, model = 0, loose if shifts else m
    begin, end, strategy = _change(model, guide, c, s)
    first, last = begin, end
    for turn in range(1 + shifts):
        if turn:
            model, begin = m, make_up(m, s.trial, c.stream, loose.stores[0], first, last)
            end, status.stirred = begin, 0
        if begin >= 0:
            begin, end = sweep(
                model, s.trial, c.stream, begin, end, s.stirred[0] if status.stirred else -1
            )
            first = min(first, max(begin - 1, 0) if begin >= 0 else -1 - begin)
            last = max(last, min(end + 1 + m.looks_back, end_of_day))
        if begin < 0:
            break
        if status.chemotaxis:
            chemotaxis(model, guide, c, s, target, max(begin - 1, 0), min(end + 1, end_of_day))
    if begin >= 0:
        gain = select(m, target, s.trial, s.switches, first, last, cap_prices(status))
        if strategy >= 0:
            credit(status.success, strategy, gain > 0)
    copy_periods(target, s.trial, first, last)
    status.work += (last - first + 1) * (_PERIOD_WORK + len(m.units))


@compiled
def _keep_if_record(m: Model, c: Colony, x: Floats) -> None:
    cost = missed_mw = 0.0
    for t in range(len(x)):
        cost += (
            x[t, COST] + m.emission_price * x[t, EMISSION] + reserve_cost(m, x[t, SPARE_RESERVE])
        )
        missed_mw = max(missed_mw, miss_mw(m, x[t, SURPLUS], x[t, SPARE_RESERVE]) + x[t, OVERLOAD])
    status = c.status[0]
    if (
        missed_mw < 2 * DUST_MW
        and excess_emission(m, x) <= 0
        and cost < status.record_cost - _RECORD_GAIN * abs(cost)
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
            if m.units[i].store < 0:
                x[t, i] = down if mw - down < up - mw else up
    if not (at_random and adopt(m, x, c.stream)):
        copy_periods(c.schedules[ELITE], x, 0, len(x) - 1)
    c.status[0].work += _BIRTH_WORK * x.size


def _example() -> tuple[Any, ...]:
    guide = Guide(np.zeros((1, 1)), np.zeros((1, 1), np.int64))
    colony = Colony(np.zeros((1, 1, 1)), np.zeros(1, STATUS), new_stream(0, 0))
    return example_model(), example_model(), guide, colony, new_scratch(1, 1), 0, True


@kernel(_example)
def evolve(
    m: Model, loose: Model, guide: Guide, c: Colony, s: Scratch, work: int, at_random: bool
) -> None:
    """One generation: about `work` evaluations of a unit's cost, spread over the bacteria.

    `loose` is the model with one store, if there is any, as an ordinary unit.
    """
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
        turn_ends = min(stop, status.work + _TURN_WORK + _TURN_WORK_A_CELL * x.size)
        while status.work < turn_ends:
            _try(m, loose, guide, c, s, x)
            if m.emission_cap < math.inf:
                _keep_if_record(m, c, x)
        for t in range(last + 1):
            refresh(m, x, t)  # totals drift by rounding
        select(m, elite, x, s.switches, 0, last, cap_prices(status))
        _keep_if_record(m, c, elite)
        status.work += _REVIEW_WORK * x.size
        if m.emission_cap < math.inf:
            status.cap_price *= (
                _CAP_PRICE_STEP if excess_emission(m, x) > 0 else 1 / _CAP_PRICE_STEP
            )
