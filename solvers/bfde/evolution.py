"""BF-DE in one population: each bacterium in turn makes trials, and the elite takes their best.

A bacterium is a whole schedule. Its trials make small changes. Two large changes give offspring: a
bacterium has units switched, or the elite is crossed with a bacterium, alive or dead.

Source for the three phases: Amiri, Hatami and Deihimi (2016); see `docs/papers.md`.
"""

import math
from typing import Any

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.bfde.breakpoints import Record, breakpoints
from gridclear.solvers.bfde.colony import (
    COLONY_STATUS,
    CROSSED,
    ELITE,
    FIRST_BACTERIUM,
    MIGRANT,
    PARTNER,
    RECORD,
    START,
    SWITCHED,
    Colony,
    Scratch,
    new_scratch,
)
from gridclear.solvers.bfde.offspring import cross, rear, start_or_stop
from gridclear.solvers.bfde.random_stream import below, new_stream, uniform
from gridclear.solvers.bfde.repair import make_feasible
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
    refresh,
    reserve_cost,
    violation_mw,
)
from gridclear.solvers.bfde.selection import cap_prices, excess_emission, select
from gridclear.solvers.bfde.switching import (
    Switching,
    charge_transitions,
    follow,
    no_switching,
    same_commitment,
)
from gridclear.solvers.bfde.trial import try_change
from gridclear.solvers.model.tolerances import ZERO_MW
from gridclear.solvers.run.jit import compiled, inlined, kernel

_RECORD_GAIN = 1e-12  # of the cost: less is rounding
_CAP_PRICE_STEP = 1.01  # after each turn, up if over the cap and else down
# Work that other steps count as, by their time: a unit-period at birth and at the end of a turn.
# Then the work of one turn.
_BIRTH_WORK = 4
_REVIEW_WORK = 2
_TURN_WORK = 20_000
_TURN_WORK_PER_UNIT_PERIOD = 100
_CHEMOTAXIS_WORK = 400_000
_ELITE_TURNS = 0.15  # the share of the turns that the elite takes, once a bacterium has died
# The shares of the work for offspring. Each halves after so many failures in a row, which are gains
# under this share of the tolerance.
_SWITCHING, _CROSSING = 0.6, 0.25
_FAILURES = (60.0, 200.0)
_SUCCESS = 0.1
_LEAST_OFFSPRING_WORK = 10  # for each unit-period
_MAX_OFFSPRING = 8  # after each turn


@compiled
def _keep_if_record(m: Model, c: Colony, x: Floats) -> None:
    cost = violated_mw = 0.0
    for t in range(len(x)):
        cost += (
            x[t, COST] + m.emission_price * x[t, EMISSION] + reserve_cost(m, x[t, SPARE_RESERVE])
        )
        violated_mw = max(
            violated_mw, violation_mw(m, x[t, SURPLUS], x[t, SPARE_RESERVE]) + x[t, OVERLOAD]
        )
    status = c.status[0]
    if (
        violated_mw < 2 * ZERO_MW
        and excess_emission(m, x) <= 0
        and cost < status.record_cost - _RECORD_GAIN * abs(cost)
    ):
        status.record_cost = cost
        copy_periods(x, c.schedules[RECORD], 0, len(x) - 1)


@compiled
def _give_birth(m: Model, sw: Switching, c: Colony, s: Scratch, x: Floats, at_random: bool) -> None:
    """A new bacterium with the start's commitment, on random breakpoints or else like the start."""
    last = len(x) - 1
    copy_periods(c.schedules[START], x, 0, last)
    follow(m, sw, s.rows, x, False)
    for t in range(len(x) if at_random else 0):
        for i in range(len(m.units)):
            limits = m.unit_periods[t, i]
            mw = limits.lo + uniform(c.stream) * (limits.hi - limits.lo)
            down, up = breakpoints(m.segments, limits, mw)
            if m.units[i].storage < 0:
                x[t, i] = down if mw - down < up - mw else up
    if not (at_random and make_feasible(m, x, c.stream)):
        copy_periods(c.schedules[START], x, 0, last)
    c.status[0].work += _BIRTH_WORK * x.size


@compiled
def _merge(m: Model, sw: Switching, c: Colony, s: Scratch, target: Floats, other: Floats) -> float:
    """The target takes the better periods of another schedule, or all if it cannot be crossed."""
    status = c.status[0]
    horizon = 0, len(target) - 1
    cap = cap_prices(status)
    follow(m, sw, s.rows, target, False)
    if not status.reproduction or same_commitment(sw, target, other):
        return select(m, target, other, s.crossovers, horizon, cap, status.reproduction)
    # Their crossover may break an up or down time, or change what a start costs.
    copy_periods(target, s.trial, 0, horizon[1])
    if select(m, s.trial, other, s.crossovers, horizon, cap, True) <= 0:
        return 0.0
    follow(m, sw, s.rows, s.trial, False)
    better = s.trial if charge_transitions(sw, s.rows, s.trial) else other
    return select(m, target, better, s.crossovers, horizon, cap, False)


@inlined
def _due(status: Record) -> int:
    """The sort of offspring that has not had its share of the work, or -1."""
    # Bacteria that were born of one schedule differ too little until one has died.
    has_donors = status.dead > 0 or not (status.has_partner or status.switching)
    crosses = status.reproduction and has_donors
    if crosses and status.offspring_work[CROSSED] < _CROSSING * status.work:
        return CROSSED
    is_due = status.switching and status.offspring_work[SWITCHED] < _SWITCHING * status.work
    return SWITCHED if is_due else -1


@compiled
def _breed(
    m: Model,
    relaxed: Model,
    guide: Guide,
    sw: Switching,
    c: Colony,
    s: Scratch,
    x: Floats,
    sort: int,
) -> None:
    """One offspring: the elite crossed with a donor, or bacterium x with units switched."""
    status = c.status[0]
    before = status.work
    parent = c.schedules[ELITE] if sort == CROSSED else x
    follow(m, sw, s.rows, parent, False)
    copy_periods(parent, s.offspring, 0, len(x) - 1)
    if sort == CROSSED:
        donor = MIGRANT + below(c.stream, 1 + status.born + status.dead)
        changed = cross(m, sw, c, s, parent, c.schedules[donor])
    else:
        changed = start_or_stop(m, sw, c, s)
    status.offspring_failures[sort] += 1
    if changed[1] >= 0 and rear(m, relaxed, guide, c, s, parent, changed, sort == CROSSED):
        gain = _merge(m, sw, c, s, parent, s.offspring)
        status.offspring_failures[sort] *= gain <= _SUCCESS * status.tolerance
    work = max(status.work - before, _LEAST_OFFSPRING_WORK * x.size)
    status.offspring_work[sort] += work * (1 + status.offspring_failures[sort] / _FAILURES[sort])


def _example() -> tuple[Any, ...]:
    guide = Guide(np.zeros((1, 1)), np.zeros((1, 1), np.int64))
    colony = Colony(np.zeros((1, 1, 1)), np.zeros(1, COLONY_STATUS), new_stream(0, 0))
    sw = no_switching(1)
    return example_model(), example_model(), guide, sw, colony, new_scratch(1, 1, sw.rules), 0


@kernel(_example)
def evolve(
    m: Model, relaxed: Model, guide: Guide, sw: Switching, c: Colony, s: Scratch, work: int
) -> None:
    """One generation: about `work` evaluations of a unit's cost, spread over the bacteria.

    `relaxed` is the model with one storage unit, if there is any, as an ordinary unit. The two
    share their limits, which it rewrites if units can be switched.
    """
    status = c.status[0]
    elite = c.schedules[ELITE]
    last = len(s.trial) - 1
    follow(m, sw, s.rows, elite, True)
    _merge(m, sw, c, s, elite, c.schedules[MIGRANT])
    if status.has_partner and status.born:
        _merge(m, sw, c, s, c.schedules[FIRST_BACTERIUM], c.schedules[PARTNER])
    stop = status.work + work
    while status.work < stop:
        status.turn = (status.turn + 1) % status.bacteria
        x = c.schedules[FIRST_BACTERIUM + status.turn]
        if status.turn >= status.born:
            _give_birth(m, sw, c, s, x, status.at_random or status.turn > 0)
            status.born = status.turn + 1
            status.offspring_failures[SWITCHED] = status.offspring_failures[CROSSED] = 0
        if status.dead and uniform(c.stream) < _ELITE_TURNS:
            x = elite
        follow(m, sw, s.rows, x, False)
        copy_periods(x, s.trial, 0, last)
        turn_ends = min(stop, status.work + _TURN_WORK + _TURN_WORK_PER_UNIT_PERIOD * x.size)
        while status.work < turn_ends:
            try_change(m, relaxed, guide, c, s, x, (status.first, status.last), _CHEMOTAXIS_WORK)
            if m.emission_cap < math.inf:
                _keep_if_record(m, c, x)
        for t in range(last + 1):
            refresh(m, x, t)  # totals drift by rounding
        _merge(m, sw, c, s, elite, x)
        for _ in range(_MAX_OFFSPRING if last else 0):
            sort = _due(status)
            if sort >= 0 and status.work < stop:
                _breed(m, relaxed, guide, sw, c, s, x, sort)
        _keep_if_record(m, c, elite)
        status.work += _REVIEW_WORK * x.size
        if m.emission_cap < math.inf:
            status.cap_price *= (
                _CAP_PRICE_STEP if excess_emission(m, x) > 0 else 1 / _CAP_PRICE_STEP
            )
